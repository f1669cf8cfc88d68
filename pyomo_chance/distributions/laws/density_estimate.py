"""SciPy's ``gaussian_kde``: weighted points, each blurred by the same normal law."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...arrays import Array, chunks, square_factor
from ...stored import stored_as
from ..numerics.bisection import bisect
from ..numerics.frame import Frame
from .atoms import Atoms
from .elliptical import Elliptical
from .law import Law

_BISECTIONS = 45


@stored_as("density estimate")
class Blurred(Law):
    """The sum of a draw from ``centres`` and an independent one from ``blur``."""

    method = "formula"
    continuous = True

    def __init__(self, centres: Atoms, blur: Elliptical) -> None:
        self.centres, self.blur = centres, blur
        self.dimension, self.uniform_width = blur.dimension, blur.uniform_width + 1

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return self.centres.sample(size, rng) + self.blur.sample(size, rng)

    def from_uniform(self, uniforms: Array) -> Array:
        return self.centres.from_uniform(uniforms) + self.blur.from_uniform(uniforms[:, 1:])

    def probabilities(self, directions: Array, limits: Array) -> Array:
        found, points = np.empty(len(directions)), self.centres.points
        for part in chunks(len(directions), len(points)):
            room = limits[part, None] - directions[part] @ points.T
            spreads = self.blur.frame.spread(directions[part])[:, None]
            found[part] = self.blur.cdf_of(room, spreads) @ self.centres.masses
        return found

    def quantiles(self, directions: Array, levels: Sequence[float]) -> Array:
        values, shifts = directions @ self.centres.points.T, self.blur.quantiles(directions, levels)

        def holds(limits: Array) -> Array:
            return np.array(
                [self.probabilities(directions, y) >= p for y, p in zip(limits, levels)]
            )

        low, high = values.min(axis=1) + shifts, values.max(axis=1) + shifts
        return bisect(holds, low, high, _BISECTIONS)[1]

    has_tail_moments = True

    def tail_moments(self, directions: Array, limits: Array) -> Array:
        points, masses, found = self.centres.points, self.centres.masses, []
        for direction, limit in zip(directions, limits):
            blurs = np.tile(direction, (len(points), 1))
            each = self.blur.tail_moments(blurs, limit - points @ direction)
            found.append(masses @ np.column_stack([each[:, 0], each[:, 1:] + each[:, :1] * points]))
        return np.array(found)

    def gradients(self, directions: Array, p: float) -> Array:
        spreads = self.blur.frame.spread(directions)[:, None]
        gaps = self.quantiles(directions, [p]).T - directions @ self.centres.points.T
        scores = gaps / np.where(spreads > 0, spreads, 1)
        weights = self.centres.masses * np.exp(((scores**2).min(axis=1)[:, None] - scores**2) / 2)
        weights /= weights.sum(axis=1)[:, None]
        outward = (weights * scores).sum(axis=1)[:, None] * self.blur.frame.steepest(directions)
        return weights @ self.centres.points + outward

    @cached_property
    def moments(self) -> Frame:
        centre, factor = self.centres.moments
        return Frame(centre, square_factor(np.hstack([factor, self.blur.frame.factor])))

    @cached_property
    def frame(self) -> Frame:
        return self.moments

    def project(self, matrix: Array, origin: Array) -> Law:
        blur = self.blur.project(matrix, np.zeros(self.dimension)).compact()
        return Blurred(self.centres.project(matrix, origin), blur)
