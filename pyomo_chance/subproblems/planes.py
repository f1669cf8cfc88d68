"""What is known of a subproblem's figure in each outcome: the largest of some planes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..distributions.laws.law import Law
from ..distributions.numerics.frame import Frame
from .statistics import Statistic, deviation

# In spreads: a statistic that is this near to zero holds the plan back.
_BINDING = 0.01
# As shares of a figure's terms: a spread that is only rounding, and what is then taken for it.
_ROUNDING, _FLAT = 1e-10, 1e-5


class Planes(NamedTuple):
    """Sorted by outcome. An outcome may have none."""

    owners: Array
    slopes: Array
    is_random: Array

    @classmethod
    def none(cls, feature_count: int) -> Planes:
        return cls(np.empty(0, int), np.empty((0, feature_count)), np.empty(0, bool))

    def where(self, is_kept: Array) -> Planes:
        return Planes(*(each[is_kept] for each in self))

    def joined(self, other: Planes) -> Planes:
        both = Planes(*map(np.concatenate, zip(self, other)))
        return both.where(np.argsort(both.owners, kind="stable"))

    def highest(self, features: Array, most: int) -> Planes:
        """At most so many for each outcome: those that are highest at these features."""
        order = np.lexsort((-(self.slopes @ features), self.owners))
        ranks = np.arange(len(order)) - np.searchsorted(self.owners, self.owners)
        return self.where(order[ranks < most])

    def values(self, features: Array, count: int) -> Array:
        """For each of ``count`` outcomes; minus infinity for one that has no plane."""
        found, starts = np.full(count, -np.inf), _starts(self.owners)
        if len(starts):
            found[self.owners[starts]] = np.maximum.reduceat(self.slopes @ features, starts)
        return found


def _starts(owners: Array) -> Array:
    return np.flatnonzero(np.diff(owners, prepend=-1))


class OfFeatures(Law):
    """In the place of a law, for a subproblem. Its directions are the subproblem's features."""

    method, has_gradient = "formula", True
    #: The level that it is asked for, which makes no difference.
    LEVEL = 0.9

    def __init__(self, dimension: int) -> None:
        self.dimension, self.spread = dimension, 0.0

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        raise TypeError("It has no outcomes of its own.")

    @cached_property
    def frame(self) -> Frame:
        return Frame(np.zeros(self.dimension), self.spread * np.eye(self.dimension, 1))


class PlaneModel(OfFeatures):
    """A statistic of those planes.

    A quantile is averaged over a ``window``, as a share of its risk. Outcomes that have no plane
    count as the lowest; in a mean, they are left out. ``offset`` is added.
    """

    def __init__(
        self,
        planes: Planes,
        masses: Array,
        statistic: Statistic,
        features: Array,
        window: float = 0.0,
        offset: float = 0.0,
    ) -> None:
        self.planes, self.statistic, self.window, self.offset = planes, statistic, window, offset
        self.dimension, self._starts = planes.slopes.shape[1], _starts(planes.owners)
        values = np.maximum.reduceat(planes.slopes @ features, self._starts)
        size = (np.abs(planes.slopes) @ np.abs(features).clip(1)).max() or 1.0
        is_varied = values.std() > _ROUNDING * size
        #: That of the figure over the outcomes, at the ``features`` where it was last worked out.
        #: Where the figure does not vary, the size of its terms stands in.
        self.spread = float(values.std() if is_varied else _FLAT * size)
        #: The features that were last asked for, and the gradient there.
        self._latest = np.empty(0), np.empty(0)
        self._masses = masses
        if not statistic.is_quantile:
            known = masses[planes.owners[self._starts]]
            self._masses = known / known.sum()
            if is_varied:  # A huge penalty in very light outcomes must not set the tolerances.
                self.spread = max(deviation(values, self._masses), _ROUNDING * size)
        elif len(self._starts) < len(masses):
            has_plane = np.isin(np.arange(len(masses)), planes.owners)
            self._masses = np.r_[masses[has_plane], masses[~has_plane]]

    def value_at(self, features: Array) -> float:
        return float(self._gradient(features) @ features)

    def binds_at(self, features: Array) -> bool:
        return self.value_at(features) > -_BINDING * self.spread

    def quantiles(self, directions: Array, levels: Sequence[float]) -> Array:
        values = np.einsum("ij,ij->i", directions, self.gradients(directions, 0.0))
        return np.tile(values, (len(levels), 1))

    def gradients(self, directions: Array, p: float) -> Array:
        return np.array([self._gradient(features) for features in directions])

    def _gradient(self, features: Array) -> Array:
        if not np.array_equal(features, self._latest[0]):
            self._latest = features.copy(), self._new_gradient(features)
        return self._latest[1]

    def _new_gradient(self, features: Array) -> Array:
        each, count = self.planes.slopes @ features, len(self._starts)
        values = np.maximum.reduceat(each, self._starts)
        padded = np.r_[values, np.full(len(self._masses) - count, values.min() - 1)]
        chosen, weights = self.statistic.weights(padded, self._masses, self.window)
        # The lowest outcome that has a plane stands for those that have none.
        chosen = np.where(chosen < count, chosen, values.argmin())
        is_top = each == np.repeat(values, np.diff(self._starts, append=len(each)))
        tops = np.maximum.reduceat(np.arange(len(each)) * is_top, self._starts)
        gradient = weights @ self.planes.slopes[tops[chosen]]
        gradient[0] += self.offset
        return gradient
