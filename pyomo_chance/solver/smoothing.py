"""A smooth stand-in for the quantile of a sample: the mean of the values ranked near it."""

from __future__ import annotations

import math

import numpy as np

from ..arrays import Array


def boundary_weights(
    values: Array, masses: Array | None, p: float, window: float
) -> tuple[Array, Array]:
    """The points ranked within ``window`` times the risk of the quantile, with tent weights."""
    count, risk = len(values), 1 - p
    if masses is None:
        centre, width = risk + 0.5 / count, max(window * min(risk, p), 1 / count)
        kept = min(count, math.ceil((centre + width) * count))
        top = np.argpartition(values, count - kept)[count - kept :]
        order = top[np.argsort(-values[top])]
        above = np.arange(kept + 1) / count
    else:
        centre, width = risk, window * min(risk, p)
        order = np.argsort(-values)
        above = np.r_[0, np.cumsum(masses[order])]
    place = np.clip((above - centre) / width, -1, 1)
    weights = np.diff(place - place * np.abs(place) / 2)
    return order[weights > 0], weights[weights > 0] / weights.sum()
