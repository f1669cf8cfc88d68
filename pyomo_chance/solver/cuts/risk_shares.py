"""Independent right-hand sides, with a column for each one's share of the risk.

Each sum takes a share s of the budget -log p, and must hold at the level p ** s. Where the density
is log-concave that quantile is convex in s, so its tangents exclude no true solution. Tangents in
one variable each need far fewer rounds than cuts in all the rows together.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ..batches.independent import IndependentRows
from ..engines.master import Entries
from ..reading.requirement import Assessment
from .approximation import Approximation
from .chance_rows import MOST_MARGIN, ChanceRows

# A tangent's slope is taken over this part of the share, either side.
_STEP = 0.005
# No share is followed below this part of an equal one.
_LEAST_SHARE = 1e-5
# The first tangents are at shares this many times apart, so that no sum can hoard the budget.
_FIRST_RATIO = 8
_MOST_FOR_SIMPLEX = 200


class _Layer(NamedTuple):
    """At most one tangent for each sum. NaN stands for none."""

    knots: Array
    quantiles: Array
    slopes: Array
    #: For each row of the requirement, the handle of its tangent.
    handles: Array


class RiskShares(Approximation):
    def __init__(self, rows: ChanceRows, batch: IndependentRows) -> None:
        super().__init__(rows, int(batch.numbers[0]))
        self.batch, self.count, self.is_outer = batch, batch.sums.count, bool(batch.is_convex[0])
        #: The part of the budget that a share of 1 stands for. The shares sum to their count.
        self._equal = -np.log(self.p) / self.count
        self._least = max(_LEAST_SHARE, batch.sums.least_risk / self._equal)
        self._columns = self.master.add_columns(self.count, 0, self.count)
        self.define(np.r_[self._columns, 0], np.r_[np.ones(self.count), -self.count][None])
        self._layers: list[_Layer] = []
        #: The part of the usual margin that it keeps. A row that cannot move pays for any in risk.
        self._caution = 1 / 64
        self.master.prefers_interior |= self.count > _MOST_FOR_SIMPLEX
        for power in range(-1, 1 + int(math.log(self.count, _FIRST_RATIO))):
            self._add_tangents(np.full(self.count, float(_FIRST_RATIO) ** power))

    def update(self, seen: Assessment) -> bool:
        excess, spread, margin = seen.excess[self.number], self.batch.spread, self.margin
        least = self._caution * float(self.rows.least_margins(self.number, spread))
        limits = self.batch.limits(seen.x) + (seen.give * self.unit - margin) / spread
        shares = self.batch.risks(limits) / self._equal
        has_lost = not self.is_outer and self._withdraw_wrong(shares, limits)
        is_short = has_lost | (shares > self._taken(seen) * (1 + self._caution * self.rows.tol / 2))
        wanted = np.where(is_short, shares.clip(self._least, self.count), np.nan)
        has_learnt = self._add_tangents(wanted)
        is_right = bool(shares.sum() <= self.count * (1 + self._caution * self.rows.tol))
        if excess > seen.rounding[self.number] and not (has_learnt or seen.is_elastic):
            self._caution = min(2 * self._caution, 1)
        # A margin that shrinks with the error gives verified points along the way.
        error = min(excess + margin, MOST_MARGIN * spread)
        is_cautious = not (is_right or seen.is_elastic)
        self.rows.set_margins(self.number, max(least, error) if is_cautious else least)
        return is_right and not np.any(has_lost) and margin <= least * (1 + self.rows.tol)

    def _taken(self, seen: Assessment) -> Array:
        """The shares in the engine's point, which may be older than these columns."""
        if seen.columns is None or self._columns[-1] >= len(seen.columns):
            return np.zeros(self.count)
        return seen.columns[self._columns]

    def _withdraw_wrong(self, shares: Array, limits: Array) -> Array:
        """Take out the tangents that pass above these points of the curves. Marks their sums."""
        has_lost, is_on_curve = (
            np.zeros(self.count, bool),
            (shares > self._least) & (shares < self.count),
        )
        for knots, quantiles, slopes, handles in self._layers:
            is_wrong = is_on_curve & (
                quantiles + slopes * (shares - knots) > limits + self.rows.tol
            )
            self.master.retire(handles[is_wrong[self.batch.owners]])
            knots[is_wrong] = np.nan
            has_lost |= is_wrong
        return has_lost

    def _add_tangents(self, knots: Array) -> bool:
        """b + quantile + slope × (s - knot) ≤ 0, in spreads. False if all were there already."""
        for layer in self._layers:
            knots = np.where(np.abs(knots - layer.knots) <= _STEP / 10 * knots, np.nan, knots)
        if np.isnan(knots).all():
            return False
        levels = np.exp(-self._equal * np.outer([1 - _STEP, 1, 1 + _STEP], knots))
        above, quantiles, below = self.batch.sums.quantiles(levels)
        slopes = (below - above) / (2 * _STEP * knots)
        chosen = np.flatnonzero(~np.isnan(knots[self.batch.owners]))
        sums, rows = self.batch.owners[chosen], np.arange(len(chosen))
        entries = Entries.joined(
            Entries.of(self.batch.fixed[chosen], np.arange(self.batch.fixed.shape[1])),
            Entries(rows, np.zeros_like(rows), (quantiles - slopes * knots)[sums]),
            Entries(rows, self._columns[sums], slopes[sums]),
        )
        handles = np.full(len(self.batch.owners), -1)
        in_unit = entries._replace(values=entries.values * self.batch.spread / self.unit)
        handles[chosen] = self.add_rows(len(chosen), in_unit)
        self._layers.append(_Layer(knots, quantiles, slopes, handles))
        return True
