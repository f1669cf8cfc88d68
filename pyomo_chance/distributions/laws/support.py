"""``p=1``: the convex hull of all outcomes, in the place of a law."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from .law import Law


class Support(Law):
    """At every level, its quantile is the largest value that cᵀξ can take."""

    method = "formula"
    #: The level that stands in for 1, so that no formula divides by a risk of zero.
    LEVEL = 0.999

    def __init__(self, law: Law, factors: Sequence[tuple[Array, Array]]) -> None:
        self.law, self.dimension, self.frame = law, law.dimension, law.frame
        #: The hull is a product: for each factor, its places in ξ and points that span it.
        self.factors = factors

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return self.law.sample(size, rng)

    def largest(self, directions: Array) -> Array:
        parts = ((directions[:, places] @ points.T).max(axis=1) for places, points in self.factors)
        return sum(parts, np.zeros(len(directions)))

    def quantiles(self, directions: Array, levels: Sequence[float]) -> Array:
        return np.tile(self.largest(directions), (len(levels), 1))

    def probabilities(self, directions: Array, limits: Array) -> Array:
        shares = np.minimum(self.law.probabilities(directions, limits), 1 - 1e-16)
        return np.where(self.largest(directions) <= limits, 1, shares)

    def gradient(self, direction: Array, p: float) -> Array:
        point = self.frame.centre.copy()
        for places, points in self.factors:
            if direction[places].any():
                point[places] = points[np.argmax(points @ direction[places])]
        return point

    def is_known_regular(self, p: float) -> bool:
        return True
