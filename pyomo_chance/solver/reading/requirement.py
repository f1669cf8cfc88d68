"""One chance constraint as the solver sees it, and how a point fares against all of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...approximations.inequality import Inequality, PlainColumns
from ...arrays import Array, Matrix, dense, row_norms
from ...components.chance.enforcement import nominal_level
from ...distributions.laws.law import Law
from ...distributions.laws.zonoid import Zonoid
from ...errors import blaming
from ...lazy import scipy
from ...limits import check_joint_size
from ...subproblems.planes import OfFeatures
from .deterministic import Deterministic

#: A constraint within this many spreads of its limit counts as nearly violated.
NEAR = 0.5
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
    #: The subclass of ``Bilinear`` whose statistic must be at most zero, if that is no quantile.
    statistic: Any = None
    #: Given if only the entries of (b, a) that can be nonzero are stored: the place of each.
    stored: Array | None = None
    #: By inequality, what it has been multiplied by, where that may not be one.
    scales: Mapping[int, float] = field(default_factory=dict)
    #: Given if it is known only outcome by outcome: the form that says how.
    form: Any = None

    @property
    def is_term(self) -> bool:
        """Whether it ties a shortage or a tail average to the Var that bounds it."""
        return isinstance(self.law, Zonoid)

    @property
    def is_by_outcome(self) -> bool:
        """Whether it is known only outcome by outcome, as a subproblem or any expression is."""
        return isinstance(self.law, OfFeatures)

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
    def places(self) -> Array:
        """For each coefficient that is stored, its place in its row (b, a). Each row has its b."""
        return _all_places(self.count, self.law.dimension) if self.stored is None else self.stored

    @property
    def stop(self) -> int:
        return self.start + len(self.places)

    def row(self, number: int) -> Requirement:
        """One of its inequalities by itself."""
        alone = [self.inequalities[number]]
        if self.stored is None:
            start = self.start + number * (self.law.dimension + 1)
            return replace(self, inequalities=alone, start=start)
        first, last = self._ends[number : number + 2]
        law = self.law.select((self.stored[first + 1 : last] - 1).tolist())
        return replace(self, inequalities=alone, start=self.start + first, law=law, stored=None)

    @cached_property
    def _ends(self) -> list[int]:
        return [*np.flatnonzero(self.places == 0).tolist(), len(self.places)]

    def rows(self, coefficients: Array) -> Array:
        """Its rows (b, a), from the coefficients of all requirements."""
        if self.stored is None:
            return coefficients[self.start : self.stop].reshape(self.count, -1)
        return self.sparse_rows(coefficients).toarray()

    def sparse_rows(self, coefficients: Array) -> Matrix:
        entries = coefficients[self.start : self.stop], self.places, self._ends
        return scipy.sparse.csr_array(entries, (self.count, self.law.dimension + 1))


@lru_cache(maxsize=256)
def _all_places(count: int, dimension: int) -> Array:
    return np.tile(np.arange(dimension + 1), count)


class Assessment(NamedTuple):
    """A point, and for each requirement how it fares under its law."""

    x: Array
    coefficients: Array
    #: The quantile of the violation; only an upper bound where that is well below zero.
    excess: Array
    spread: Array
    #: The excess that is no more than a solver's rounding.
    rounding: Array
    #: Whether it comes from an elastic round, and how far the rows then gave way.
    is_elastic: bool = False
    give: float = 0.0
    #: The engine's values of all the columns, if the point came from one.
    columns: Array | None = None

    @property
    def is_verified(self) -> bool:
        return bool((self.excess <= self.rounding).all())

    def of(self, numbers: Array) -> Assessment:
        """The same with the figures of some requirements only."""
        excess, spread, rounding = (x[numbers] for x in (self.excess, self.spread, self.rounding))
        return self._replace(excess=excess, spread=spread, rounding=rounding)

    @property
    def is_far_inside(self) -> Array:
        return self.excess <= -NEAR * self.spread


class Shape:
    """One requirement as a matrix over the columns that it uses."""

    def __init__(self, requirement: Requirement, matrix: Matrix, model: Deterministic):
        self.law, self.p, self.count = requirement.law, requirement.p, requirement.count
        bounds = matrix.indptr[requirement.start : requirement.stop + 1]
        entries, starts = slice(bounds[0], bounds[-1]), bounds - bounds[0]
        if requirement.stored is not None:  # The rows that are not stored are empty.
            with blaming(requirement.constraint):
                check_joint_size(self.count * (self.law.dimension + 1))
            lengths = np.zeros((self.count, self.law.dimension + 1), int)
            lengths[np.cumsum(requirement.stored == 0) - 1, requirement.stored] = np.diff(bounds)
            bounds = starts = np.r_[0, np.cumsum(lengths)]
        #: The columns that it uses. The constant comes first.
        self.columns, local = np.unique(np.append(matrix.indices[entries], 0), return_inverse=True)
        self._model, size = model, (len(bounds) - 1, len(self.columns))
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
            features = PlainColumns(
                self._model.lower[self.columns], self._model.upper[self.columns]
            )
            fixed = dense(part[:1])[0]
            self._inequalities[number] = Inequality(self.law, self.p, fixed, part[1:].T, features)
        return self._inequalities[number]

    @cached_property
    def units(self) -> Array:
        """For each inequality, the spread that decisions of about one give it.

        A function of the Vars may have any size. With one it is zero, so nothing counts as noise.
        """
        if not self._model.nonlinear.features.keys().isdisjoint(self.columns.tolist()):
            return np.zeros(self.count)
        sizes = row_norms(self.block[:, 1:]).reshape(self.count, -1)[:, 1:]
        return (sizes * row_norms(self.law.frame.factor)).max(axis=1, initial=0)

    @cached_property
    def is_right_hand_side(self) -> bool:
        """Whether no random quantity multiplies a decision."""
        rows, columns = self.block.nonzero()
        return not columns[rows % (self.law.dimension + 1) > 0].any()
