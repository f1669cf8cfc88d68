"""The curvature of a joint requirement: a model of how its rows share the risk.

The model has a level for each row that comes near, in that row's own spreads. Each row's share of
the risk grows exponentially with its level, and a quadratic term prices one row overtaking another.
Both come from points on the boundary, where rows that fail together are counted once.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...approximations.cuts import norm_slope
from ...arrays import Array, Matrix
from ...lazy import scipy
from ..batches.joint import FAR_OUT, JointQuantile, Linearised
from ..engines.master import Entries
from ..reading.requirement import Assessment
from .approximation import OwnRows
from .chance_rows import ChanceRows

# Where the exponential and the square are matched by tangents: densest near the last point.
_STEPS = 0.006 * 2.5 ** np.arange(8)
_KNOTS = np.r_[-_STEPS, 0, _STEPS]
# A row gets a level once it is within this many spreads of taking the lead.
_NEAR_THE_LEAD = 2.0
# In decays: how far past the quantile a row may leap in one round. One that has hardly any share
# shows nothing of how soon it would take over from its neighbours.
_LEAP, _LEAP_OF_SMALL, _SMALL_SHARE = 2.0, 0.5, 1e-3
_MOST_STIFFNESS = 1e3
_MOST_FOR_SIMPLEX = 50
# A flat row needs only a small share of the margin, and may have no room for more.
_FLAT_WEIGHT = 100.0


class _Model(NamedTuple):
    """The model at one point, for the rows that have levels."""

    rows: Array
    #: For each row: its coefficients at its own part of the boundary, its spread and its level.
    tangents: Array
    scales: Array
    levels: Array
    shares: Array
    decay: float
    #: R such that the quadratic term is ‖R @ moves‖² / 2, for moves in decays.
    ridges: Array
    #: For each row whose direction turns: the weight of its bend, and the tangent of its norm.
    bends: dict[int, tuple[float, Array]]
    size: float
    #: The gradient in the levels.
    slopes: Array

    def value(self, levels: Array) -> float:
        top = levels.max()
        total = self.shares @ np.exp((levels - top) / self.decay)
        overtaking = np.sum((self.ridges @ (levels - self.levels)) ** 2) / 2 / self.decay
        return self.size * (top + self.decay * np.log(total) + overtaking)

    def tangent_value(self, levels: Array) -> float:
        return self.value(self.levels) + self.size * self.slopes @ (levels - self.levels)


class RiskModel(OwnRows):
    """A ``CurvatureModel`` for a batch of one term."""

    def __init__(self, batch: JointQuantile, rows: ChanceRows) -> None:
        super().__init__(rows, int(batch.numbers[0]))
        self.batch, self.columns, self.is_matched = batch, batch.shape.columns, np.zeros(1, bool)
        #: The rows that last until the next point, and the column of each inequality's norm.
        self.provisional: list[int] = []
        self._norms: dict[int, int] = {}
        self._model: _Model | None = None
        #: How much more curved than the boundary suggests the model is made. It damps the steps.
        self._stiffness = 1.0
        #: For each row with a level, the columns u, r ≥ exp(u), y and s ≥ y² / 2.
        self._level_columns: dict[int, Array] = {}
        #: How many spreads from its limit each row was when it last had a random term.
        self._radii: dict[int, float] = {}
        self._held_flat: list[int] = []
        self._was_clipped, self.limits_steps = False, not self.problem.is_on_points[self.number]
        # The dense rows of a long model change every round, which costs a simplex its basis.
        self.master.prefers_interior |= self.shape.count > _MOST_FOR_SIMPLEX
        if self.shape.is_right_hand_side:
            self._hold_each_alone()

    def _hold_each_alone(self) -> None:
        """No row can fail more often than all together."""
        count, constant = self.shape.count, np.eye(1, len(self.columns))[0]
        rows = (self.shape.block @ constant).reshape(count, -1)
        alone = self.problem.verifier.rough_quantiles(self.law, rows[:, 1:], self.p)
        if not self.law.has_formula and self.law.atoms is None:
            alone -= FAR_OUT * self.law.frame.spread(rows[:, 1:])
        for k, quantile in enumerate(alone):
            self.add_row(self.shape.row_at(np.zeros(self.law.dimension), k) + quantile * constant)

    @property
    def is_guessed(self) -> Array:
        return np.array([bool(self.provisional)])

    def write_centres(self, is_chosen: Array) -> None:
        """It has too many rows for that."""

    def seed(self, is_chosen: Array) -> None:
        for number in range(self.shape.count):
            self.provisional.append(self.add_row(self.shape.row_at(self.law.frame.centre, number)))

    def hold(self, seen: Assessment, is_chosen: Array) -> tuple[Array, bool]:
        return np.zeros(1, bool), True

    def is_unturned(self, seen: Assessment, noise: Array) -> Array:
        return np.zeros(1, bool)

    def drop(self, is_chosen: Array) -> None:
        self.master.retire(self.provisional)
        self.provisional, self._model = [], None

    def drop_cones(self, is_chosen: Array) -> None:
        if self.master.takes_cones:
            self.master.drop_cones(np.array(list(self._norms.values()), int))
            self._norms.clear()

    def relax(self) -> None:
        self.drop(self.is_guessed)
        self.drop_cones(self.is_guessed)

    def factor(self, number: int) -> Matrix:
        """W such that the spread of an inequality's random term is ``unit * ‖W @ x[columns]‖``."""
        return self.shape.inequality(number).factor.T / self.unit

    def norm(self, number: int) -> int:
        """A column that is at least that norm."""
        if number not in self._norms:
            factor = self.factor(number)
            entries, sizes = Entries.of(factor, self.columns), np.array(factor.shape[:1])
            self._norms[number] = int(self.master.add_norms(sizes, entries, np.array([1e-4]))[0])
        return self._norms[number]

    def predicted(self, seen: Assessment) -> Array:
        return np.array([-np.inf if self._model is None else self._modelled(self._model, seen)])

    def _modelled(self, model: _Model, seen: Assessment) -> float:
        x = seen.x[self.columns]
        values = model.tangents @ x
        for place, (weight, slope) in model.bends.items():
            turned = np.linalg.norm(self.factor(model.rows[place]) @ x) - slope @ x
            values[place] += weight * self.unit * turned
        levels = values / model.scales
        if seen.columns is None:
            return model.value(levels)
        # A level may stand above its row, where that lowers the quadratic term.
        chosen = model.decay * seen.columns[[self._level_columns[k][0] for k in model.rows]]
        lifted = np.maximum(levels, chosen + (seen.give * self.unit - self.margin) / model.size)
        return min(model.value(levels), model.value(lifted))

    def match(
        self, seen: Assessment, is_chosen: Array, cuts: Array, noise: Array, window: float | None
    ) -> Array:
        x, here, held_back = seen.x[self.columns], self.batch.linearised(seen.x, window), 0.0
        if (model := self._model) is not None:
            modelled = self._modelled(model, seen)
            held_back = modelled - model.tangent_value(model.tangents @ x / model.scales)
            surprise = cuts @ x - modelled
            if surprise > max(noise[0], held_back / 2) and not self._was_clipped:
                self._stiffness = min(self._stiffness * 2, _MOST_STIFFNESS)
            elif surprise < max(noise[0], held_back) / 4:
                self._stiffness = max(self._stiffness / 1.5, 1)
        self.drop(is_chosen)
        if here.shares is not None:
            self._model, self._was_clipped = self._modelled_at(x, here), here.is_clipped
            self._write(self._model)
        # A row that has gained a random term was held by a guess.
        was_guessed = np.isin(self._held_flat, here.standard.varying).any()
        failure = self._hold_flat_rows(here)
        return np.array([np.inf if was_guessed else max(held_back, failure, 0)])

    def _modelled_at(self, x: Array, here: Linearised) -> _Model:
        standard, shares = here.standard, here.shares
        assert shares is not None
        is_known = np.isin(standard.varying, list(self._level_columns))
        near = np.flatnonzero((shares.gaps < _NEAR_THE_LEAD) | is_known)
        rows, scales, bends = standard.varying[near], standard.scales[near], {}
        radii = (standard.rows[near, 1:] * (shares.points[near] - self.law.frame.centre)).sum(
            axis=1
        )
        for place, k in enumerate(rows.tolist()):
            self._radii[k] = max(float(radii[place]), 0.5)
            if not self.shape.inequality(k).is_right_hand_side:
                weight = self._radii[k] * self._stiffness**0.5
                bends[place] = weight, norm_slope(self.factor(k), x)
        decay = shares.decay / self._stiffness**0.5
        sizes, axes = np.linalg.eigh(shares.ridges[np.ix_(near, near)] * decay * self._stiffness)
        ridges = (axes * np.sqrt(np.maximum(sizes, 0))).T[sizes > 1e-6]
        floored = np.maximum(shares.shares[near], shares.least)
        slopes = floored * np.exp(-shares.gaps[near] / decay)
        return _Model(
            rows,
            here.tangents[near],
            scales,
            shares.level - shares.gaps[near],
            floored / slopes.sum(),
            decay,
            ridges,
            bends,
            standard.size,
            slopes / slopes.sum(),
        )

    def _write(self, model: _Model) -> None:
        exponents, risks, turns, squares = np.array([self._columns_of(k) for k in model.rows]).T
        for place, k in enumerate(model.rows.tolist()):
            # The margin is in the spreads of the widest row, and this row takes it in its own.
            row, widening = model.tangents[place], model.size / model.scales[place]
            extra = [(exponents[place], -model.decay * model.size / self.unit)]
            is_small = model.slopes[place] < _SMALL_SHARE
            self.master.upper[exponents[place]] = _LEAP_OF_SMALL if is_small else _LEAP
            if place in model.bends:
                weight, slope = model.bends[place]
                row = row - weight * self.unit * slope
                extra.append((self.norm(k), weight * widening))
            self.provisional.append(self.add_row(row * widening, *extra))
        count = len(model.ridges)
        constants = -model.ridges @ model.levels / model.decay
        matrix = np.column_stack([model.ridges, constants, -np.eye(count)])
        self.provisional += self.define(np.r_[exponents, 0, turns[:count]], matrix, count)
        total = np.r_[model.shares, np.ones(count), -1][None]
        self.provisional += self.define(np.r_[risks, squares[:count], 0], total)

    def _columns_of(self, row: int) -> Array:
        if row not in self._level_columns:
            endless = [[-np.inf, _STEPS[-1]], [0, np.inf], [-np.inf, np.inf], [0, np.inf]]
            u, r, y, s = self._level_columns[row] = self.master.add_bounded_columns(
                np.array(endless)
            )
            ones = np.ones(len(_KNOTS))
            self.define(np.r_[u, r, 0], np.column_stack([ones, -np.exp(-_KNOTS), 1 - _KNOTS]))
            self.define(np.r_[y, s, 0], np.column_stack([_KNOTS, -ones, -(_KNOTS**2) / 2]))
        return self._level_columns[row]

    def _hold_flat_rows(self, here: Linearised) -> float:
        """Rows with no random term here must hold outright. Returns the most that one fails by."""
        standard, centre, self._held_flat = here.standard, self.law.frame.centre, []
        usual = np.median(list(self._radii.values()) or [max(scipy.special.ndtri(self.p), 0.5)])
        for k in standard.flat.tolist():
            if k in self._radii or standard.at_centre[k] > -_NEAR_THE_LEAD * standard.size:
                radius, inequality = self._radii.setdefault(k, usual), self.shape.inequality(k)
                turns = inequality.factor.shape[1] and not inequality.is_right_hand_side
                extra = [(self.norm(k), radius * _FLAT_WEIGHT)] if turns else []
                row = self.shape.row_at(centre, k) * _FLAT_WEIGHT
                self._held_flat.append(k)
                self.provisional.append(self.add_row(row, *extra))
        return standard.at_centre[standard.flat].max(initial=0)
