"""A shortage or a tail average, in the place of a law.

Each is the most that rᵀz can be over a convex set, the zonoid, where r is the row (b, a) of
b + aᵀξ. So it is to that set what a quantile is to a regular kernel, and a bound t on it reads as
the inequality -t + rᵀz ≤ 0. The largest of several branches has their rows side by side in r.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...arrays import Array, block_diagonal
from ...lazy import scipy
from ..inference.tail_averages import largest_tail, sampling_margin, stand_in, tail_gradients
from ..numerics.frame import Frame
from .atoms import Atoms
from .elliptical import Elliptical
from .law import Law, onto_values


class Zonoid(Law):
    """CVaR at level ``p``, or the mean at zero, of the largest of ``count`` branches.

    With ``is_floored``, zero is one more branch. At every level, its quantile is that statistic.
    """

    has_gradient = True
    #: The level that it is asked for, which makes no difference.
    LEVEL = 0.9

    def __init__(
        self, law: Law, p: float, count: int, is_floored: bool, samples: int | None, seed: int
    ) -> None:
        self.law, self.p, self.count, self.is_floored = law, p, count, is_floored
        self.dimension, self._draws = count * (1 + law.dimension), (samples, seed)
        is_certain = not law.frame.factor.shape[1]
        self._points = Atoms(law.frame.centre[None]) if is_certain else law.atoms
        is_exact = self._points is not None or (count == 1 and law.has_tail_moments)
        #: How its values are found.
        self.basis = law.method if is_exact else "simulation"
        self.method, self.continuous = "formula", law.continuous

    @classmethod
    def of(
        cls, law: Law, p: float, count: int, is_floored: bool, samples: int | None, seed: int
    ) -> Zonoid:
        """Equal requests return the same object."""
        arguments = p, count, is_floored, samples, seed
        return law.remember((cls, *arguments), lambda: cls(law, *arguments))

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        raise TypeError("A zonoid has no outcomes of its own.")

    @property
    def rests_on_draws(self) -> bool:
        return self.basis == "simulation"

    @cached_property
    def table(self) -> Atoms | None:
        """The points that its values come from, if they do: the law's own, or draws."""
        return stand_in(self.law, self.p, *self._draws) if self.rests_on_draws else self._points

    @cached_property
    def frame(self) -> Frame:
        """The centre gives the mean of the branches, which the statistic is never below."""
        (width, factor), count = (1 + self.law.dimension, self.law.frame.factor), self.count
        centre = np.tile(np.append(1, self.law.mean), count) / count
        places = [k * width + np.arange(1, width) for k in range(count)]
        return Frame(centre, block_diagonal([factor] * count, places, self.dimension))

    def branches(self, row: Array) -> Array:
        """The rows (b, a) in one of its own, with that of zero last if it is floored."""
        rows = row.reshape(self.count, -1)
        return np.vstack([rows, 0 * rows[:1]]) if self.is_floored else rows

    def values(self, rows: Array) -> Array:
        """The statistic for each row. On draws, it is an upper confidence bound."""
        return np.einsum("ij,ij->i", rows, self.gradients(rows))

    def quantiles(self, directions: Array, levels: Sequence[float]) -> Array:
        return np.tile(self.values(directions), (len(levels), 1))

    def gradients(self, directions: Array, p: float = LEVEL) -> Array:
        found = self.estimates(directions)
        if not self.rests_on_draws:
            return found
        values = np.einsum("ij,ij->i", directions, found) + self.margins(directions)
        return onto_values(self, found, directions, values)

    def estimates(self, rows: Array) -> Array:
        """The gradients, with no margin for the error of draws."""
        if self.count == 1:
            return tail_gradients(self.table or self.law, rows, self.p, self.is_floored)
        assert self.table is not None
        found = (largest_tail(self.table, self.branches(row), self.p)[1] for row in rows)
        return np.array([each[: self.count].ravel() for each in found])

    def margins(self, rows: Array) -> Array:
        if self.table is None or not self.rests_on_draws:
            return np.zeros(len(rows))
        margins = [sampling_margin(self.table, self.branches(row), self.p) for row in rows]
        # Replicates that all miss the tail agree, and so show no error.
        return np.maximum(margins, 2 * self.frame.spread(rows) / len(self.table.points))

    def is_known_regular(self, p: float) -> bool:
        return True

    @property
    def is_radial(self) -> bool:
        """Whether it depends only on the mean and the spread of its one branch."""
        return self.count == 1 and isinstance(self.law, Elliptical)

    def conic_radius(self, p: float) -> float:
        """CVaR under an elliptical law is so many spreads above the centre."""
        if self.is_floored or self.count > 1 or not isinstance(self.law, Elliptical):
            return math.nan
        return float(tail_gradients(self.law.standard, np.array([[0.0, 1.0]]), self.p, False)[0, 1])

    @property
    def usual_radius(self) -> float:
        """Under a normal law, the most by which it grows with the spread."""
        edge = scipy.special.ndtri(self.p) if self.p else 0
        return math.exp(-(edge**2) / 2) / math.sqrt(2 * math.pi) / (1 - self.p)
