"""One chance constraint as the solver sees it, and how a point fares against all of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...approximations.inequality import Inequality, PlainColumns
from ...arrays import Array, Matrix, dense
from ...components.chance.standing import nominal_level
from ...distributions.laws.law import Law
from ...geometry.span import spanning_rows
from ...lazy import scipy

#: A constraint within this many spreads of its limit counts as nearly violated.
NEAR = 0.5
#: Up to this rank, cuts alone converge in few rounds. Past it they need a model of the curvature.
LOW_RANK = 3
_MOST_DENSE = 100_000


@dataclass(frozen=True, eq=False)
class Requirement:
    """Some inequalities of a chance constraint that must hold together with probability ``p``."""

    constraint: Any
    law: Law
    p: float
    inequalities: Sequence[int]
    #: Where its rows (b, a) start among all coefficients.
    start: int
    #: Given if it must be tested on observations that are held out.
    confidence: float | None = None
    #: Given if it is one row of a joint constraint whose risk is split: its share of that risk.
    share: float | None = None
    #: Whether its law is only a shape that was learnt, which rows need not follow closely.
    is_rough: bool = False
    #: The Kullback–Leibler radius for which ``p`` is above what the user asked for.
    divergence: float = 0.0

    @property
    def is_stricter(self) -> bool:
        """Whether it rules out points that truly hold: by a split, or by a margin on draws."""
        return self.share is not None or self.law.rests_on_draws

    def at_level(self, p: float) -> Requirement:
        """The same when its constraint asks for another probability."""
        p = nominal_level(self.law, p, self.divergence)
        return replace(self, p=p if self.share is None else 1 - self.share * (1 - p))

    @property
    def asked(self) -> float:
        """The probability that its whole constraint is held to."""
        return self.p if self.share is None else 1 - (1 - self.p) / self.share

    @property
    def count(self) -> int:
        return len(self.inequalities)

    @property
    def stop(self) -> int:
        return self.start + self.count * (self.law.dimension + 1)

    def row(self, number: int) -> Requirement:
        """One of its inequalities by itself."""
        start = self.start + number * (self.law.dimension + 1)
        return replace(self, inequalities=[self.inequalities[number]], start=start)

    def rows(self, coefficients: Array) -> Array:
        return coefficients[self.start : self.stop].reshape(self.count, -1)


class Assessment(NamedTuple):
    """A point, and for each requirement how it fares under its law."""

    x: Array
    coefficients: Array
    #: The quantile of the violation; only an upper bound where that is well below zero.
    excess: Array
    spread: Array
    #: The excess that is no more than a solver's rounding.
    rounding: Array
    #: How far the rows were allowed to give way, in an elastic round.
    give: float = 0.0
    #: The engine's values of all the columns, if the point came from one.
    columns: Array | None = None

    @property
    def is_verified(self) -> bool:
        return bool((self.excess <= self.rounding).all())


class Shape:
    """The structure of a requirement, which decides what can stand in for it."""

    def __init__(self, requirement: Requirement, matrix: Matrix, lower: Array, upper: Array):
        self.law, self.p, self.count = requirement.law, requirement.p, requirement.count
        bounds = matrix.indptr[requirement.start : requirement.stop + 1]
        entries, starts = slice(bounds[0], bounds[-1]), bounds - bounds[0]
        #: The columns that it uses. The constant comes first.
        self.columns, local = np.unique(np.append(matrix.indices[entries], 0), return_inverse=True)
        self._bounds, size = (lower, upper), (len(bounds) - 1, len(self.columns))
        #: The map from those columns to its rows (b, a).
        self.block: Matrix
        if size[0] * size[1] > _MOST_DENSE:
            self.block = scipy.sparse.csr_array((matrix.data[entries], local[:-1], starts), size)
        else:
            self.block = np.zeros(size)
            rows = np.repeat(np.arange(size[0]), np.diff(bounds))
            self.block[rows, local[:-1]] = matrix.data[entries]
        self._inequalities: dict[int, Inequality] = {}

    def part(self, number: int) -> Matrix:
        """The block of one inequality."""
        height = self.law.dimension + 1
        return (
            self.block if self.count == 1 else self.block[number * height : (number + 1) * height]
        )

    def row_at(self, point: Array, number: int = 0) -> Array:
        """The coefficients of the columns in one inequality, with ξ at ``point``."""
        return np.concatenate([[1.0], point]) @ self.part(number)

    def inequality(self, number: int = 0) -> Inequality:
        if number not in self._inequalities:
            part = self.part(number)
            features = PlainColumns(*(bounds[self.columns] for bounds in self._bounds))
            fixed = dense(part[:1])[0]
            self._inequalities[number] = Inequality(self.law, self.p, fixed, part[1:].T, features)
        return self._inequalities[number]

    @cached_property
    def basis(self) -> Array | None:
        """Rows that span a(x) in a single inequality, if its rank is low."""
        return spanning_rows(self.block[1:].T, LOW_RANK)

    @cached_property
    def rank(self) -> int:
        width = self.law.frame.factor.shape[1]
        return min(width, LOW_RANK + 1 if self.basis is None else len(self.basis))

    @cached_property
    def is_right_hand_side(self) -> bool:
        """Whether no random quantity multiplies a decision."""
        rows, columns = self.block.nonzero()
        return not columns[rows % (self.law.dimension + 1) > 0].any()

    @property
    def is_piecewise_linear(self) -> bool:
        """Whether a cut is the quantile itself on its side of zero."""
        return self.count == 1 and self.rank <= 1

    @cached_property
    def is_smoothed(self) -> bool:
        """Whether its cuts must follow a sample, since the law gives no gradient."""
        has_gradient = self.law.continuous and self.law.method != "sampling"
        return self.count > 1 or not (has_gradient or self.is_piecewise_linear)

    @property
    def is_on_points(self) -> bool:
        """Whether that sample is the law itself, which has finitely many points."""
        return self.law.atoms is not None and self.is_smoothed
