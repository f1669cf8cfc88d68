"""Bisection on many brackets at once, which the oldest SciPy that is supported lacks."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...arrays import Array


def bisect(
    is_past: Callable[[Array], Array], low: Array | float, high: Array | float, steps: int
) -> Array:
    """The last points found at which a condition is false, and the first at which it is true."""
    ends = np.array([low, high], float)
    for _ in range(steps):
        middle = ends.mean(axis=0)
        ends = np.where(is_past(middle), (ends[0], middle), (middle, ends[1]))
    return ends
