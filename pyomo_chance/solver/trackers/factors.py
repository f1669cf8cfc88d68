"""A joint requirement on independent right-hand sides, whose probability is a product.

Each row takes a share s of the budget -log p, and must hold at the level p ** s. Where the density
is log-concave, that quantile is convex in s (Prékopa), so its tangents exclude no true solution.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, dense, unit_rows
from ...distributions.inference.joint_probability import are_independent, distinct_rows
from ..reading.problem import Problem
from ..reading.requirement import Assessment, Shape
from .base import MOST_MARGIN, Relation, Tracker

# A tangent's slope is taken over this part of the share, either side.
_STEP = 0.005
# No row's share is followed below this part of an equal one, nor below a risk that tables can show.
_LEAST_SHARE, _LEAST_RISK = 1e-5, 1e-9
# With less than this for each row, the risk that is left out would show in the answer.
_LEAST_EQUAL_RISK = 1e4 * _LEAST_RISK


class _Sums(NamedTuple):
    """The distinct random terms. Rows whose terms differ only in size have the same one."""

    directions: Array
    #: For each row: which of them it has, and the multiple of it.
    owners: Array
    lengths: Array


def _sums_of(shape: Shape) -> _Sums:
    terms = dense(shape.block[:, :1]).reshape(shape.count, -1)[:, 1:]
    firsts, owners = distinct_rows(unit_rows(terms))
    return _Sums(unit_rows(terms)[firsts], owners, np.linalg.norm(terms, axis=1))


class Factors(Tracker):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.sums = _sums_of(self.shape)
        self.spreads = self.law.frame.spread(self.sums.directions)
        count = len(self.spreads)
        #: The part of the budget that a share of 1 stands for. The shares sum to their count.
        self._equal = -np.log(self.p) / count
        self._least = max(_LEAST_SHARE, _LEAST_RISK / self._equal)
        self._share_columns = self.subproblem.add_columns(count, 0, count)
        self.define(np.r_[self._share_columns, 0], np.r_[np.ones(count), -count][None])
        self._knots: list[list[float]] = [[] for _ in range(count)]
        #: The part of the usual margin that it keeps. A row that cannot move pays for any in risk.
        self._caution = 1 / 64
        # The margin is in the spreads of the widest row, and each row takes it in its own.
        own = self.sums.lengths * self.spreads[self.sums.owners]
        self._widenings = own.max() / own
        for number in range(count):
            self._add_tangent(number, 1.0)

    @classmethod
    def applies(cls, problem: Problem, shape: Shape) -> bool:
        law = shape.law
        if shape.count == 1 or not (law.is_log_concave and shape.is_right_hand_side):
            return False
        directions = _sums_of(shape).directions
        is_resolved = (1 - shape.p) / len(directions) > _LEAST_EQUAL_RISK
        all_vary = bool(law.frame.spread(directions).all())
        return is_resolved and all_vary and are_independent(law, directions)

    @classmethod
    def relation_to(cls, problem: Problem, shape: Shape) -> Relation:
        return Relation.OUTER

    def update(self, seen: Assessment) -> bool:
        margin, least = self.margin, self._caution * self.least_margin(seen)
        shares, count = self._shares_at(seen, seen.give * self.unit - margin), len(self._knots)
        taken = np.zeros(count) if seen.columns is None else self._taken(seen.columns)
        written = len(self._handles)
        for number in np.flatnonzero(shares > taken).tolist():
            self._add_tangent(number, float(np.clip(shares[number], self._least, count)))
        has_learnt = len(self._handles) > written
        is_right = bool(shares.sum() <= count * (1 + self._caution * self.tol))
        is_failing = seen.excess[self.number] > seen.rounding[self.number]
        if is_failing and not (has_learnt or self.subproblem.is_elastic):
            self._caution = min(2 * self._caution, 1)
        # A margin that shrinks with the error gives verified points along the way.
        error = min(seen.excess[self.number] + margin, MOST_MARGIN * seen.spread[self.number])
        self.margin = least if is_right or self.subproblem.is_elastic else max(least, error)
        return is_right and margin <= least * (1 + self.tol)

    def _taken(self, columns: Array) -> Array:
        """The shares in the engine's point, which may be older than these columns."""
        is_known = self._share_columns[-1] < len(columns)
        return columns[self._share_columns] if is_known else np.zeros(len(self._knots))

    def _shares_at(self, seen: Assessment, allowed: float) -> Array:
        """What each sum takes of the budget, if the rows may pass their limits by so much."""
        room = allowed / self._widenings - self.requirement.rows(seen.coefficients)[:, 0]
        limits = np.full(len(self._knots), np.inf)
        np.minimum.at(limits, self.sums.owners, room / self.sums.lengths)
        held = self.law.probabilities(self.sums.directions, limits)
        return -np.log(np.maximum(held, 1e-300)) / self._equal

    def _add_tangent(self, number: int, share: float) -> None:
        knots = self._knots[number]
        if any(abs(share - knot) <= _STEP / 10 * knot for knot in knots):
            return
        knots.append(share)
        levels = np.exp(-self._equal * share * np.array([1 - _STEP, 1, 1 + _STEP]))
        above, quantile, below = self.law.quantiles(self.sums.directions[[number]], levels)[:, 0]
        slope = (below - above) / (2 * _STEP * share)
        for k in np.flatnonzero(self.sums.owners == number).tolist():
            row, length = self.shape.row_at(np.zeros(self.law.dimension), k), self.sums.lengths[k]
            row[0] += length * (quantile - slope * share)
            weight = self._widenings[k] * length * slope / self.unit
            self.add_row(row * self._widenings[k], (self._share_columns[number], weight))
