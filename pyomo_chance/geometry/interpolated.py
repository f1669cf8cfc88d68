"""A quick stand-in for a law in three dimensions, on which a net can be grown."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array, unit_rows
from ..distributions.laws.law import Law
from ..lazy import scipy

# The nodes along each angle of an octant: where the net is to be fine, and elsewhere.
_FINE_NODES, _COARSE_NODES = 15, 7


class Interpolated(Law):
    """Its quantiles are splines through those of ``law``, one for each octant of the ``axes``.

    On a side of an octant a term fades out, and the quantile may turn sharply. So the nodes crowd
    towards the sides, as Chebyshev's do. ``focus`` is as in :class:`Probes`.
    """

    dimension, continuous = 3, True

    def __init__(self, law: Law, axes: Array, focus: Array) -> None:
        self.law, self.axes, self.focus = law, axes, focus

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return self.law.sample(size, rng)

    def quantiles(self, directions: Array, levels: Sequence[float]) -> Array:
        weights = np.linalg.solve(self.axes.T, directions.T).T
        x, y, z = np.abs(weights).T
        polar, azimuth = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
        octants, found = (weights < 0) @ [1, 2, 4], np.empty((len(levels), len(directions)))
        for octant in np.unique(octants).tolist():
            inside = octants == octant
            splines = self.remember((octant, *levels), partial(self._splines, octant, levels))
            found[:, inside] = [each.ev(polar[inside], azimuth[inside]) for each in splines]
        return found

    def _splines(self, octant: int, levels: Sequence[float]) -> list[Any]:
        edges = self.axes * np.where(octant & np.array([[1], [2], [4]]), -1, 1)
        count = _FINE_NODES if (self.focus @ edges.sum(axis=0) >= 0).all() else _COARSE_NODES
        angles = math.pi / 4 * (1 - np.cos(np.linspace(0, math.pi, count)))
        sin, cos, ones = np.sin(angles), np.sin(angles[::-1]), np.ones(count)
        weights = np.dstack([np.outer(sin, cos), np.outer(sin, sin), np.outer(cos, ones)])
        found = self.law.quantiles(unit_rows(weights.reshape(-1, 3) @ edges), levels)
        spline = partial(scipy.interpolate.RectBivariateSpline, angles, angles)
        return [spline(each.reshape(count, count)) for each in found]
