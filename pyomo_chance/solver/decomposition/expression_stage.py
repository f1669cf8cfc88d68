"""One requirement on any expression: its draws, its smooth stand-in, and its verification."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Array
from ...components.tails.term import TailTermData
from ...distributions.inference.importance import Mixture, aimed
from ...distributions.numerics.order_statistics import Tail, near_quantile
from ...expressions import estimates
from ...expressions.inequalities import HAIR, AtFeatures, Worst
from ...lazy import scipy
from ...subproblems.estimates import Cost, Estimate, affordable
from ...subproblems.statistics import Statistic
from .. import budgets
from ..engines.slsqp import Rows
from ..reading.problem import Problem
from .stage import Aim, Stage, Variant, Verdict

# A verified plan that leaves this share of the risk unused is good enough.
_UNUSED_RISK = 0.015
# In spreads: how closely a quantile of draws is met, and the room left in each scenario that holds.
_TOLERANCE, _ROOM = 5e-4, 1e-6
# In spreads: a limit that is further off than this needs few draws.
_FAR = 2.0
# In spreads: the room that is gained in one round, while too many outcomes have no value.
_DETOUR = 2.0
# Draws are aimed anew once their tail is worth this share of what it was.
_WORN = 0.4
# The factor by which a spread may change before the tolerances that rest on it are wrong.
_SAME_SPREAD = 5
# As a share of what its features add: a rule may cancel all the spread that there is.
_LEAST_SPREAD = 1e-3
# In spreads: a plan that is this near to one with no mean is held back by that.
_BESIDE = 0.05
_NEEDS_A_VALUE = (
    "holds the plan back, whatever any p allows: a mean needs a value, and so any state in it, in "
    "all but one outcome in a million. If that is more than you ask, leave this term out, or use "
    "a QuantileObjective."
)


class ExpressionStage(Stage):
    """Its draws stay as they are while a plan is sought, so that its statistic is smooth."""

    def __init__(self, problem: Problem, number: int, share: float, variant: Variant) -> None:
        super().__init__(problem, number, share, variant)
        estimates.check_is_in_reach(self.law, self.statistic.p)
        self.count, self._tail = self.form.compiled.rows, 1 - self.statistic.p
        self.outcomes, self.masses = np.empty((0, self.law.dimension)), np.empty(0)
        if self.table is not None:
            self.outcomes, self.masses = self.table.points, self.table.masses
        #: For each output; zero for the domain of a function that has had a value everywhere.
        self.spreads = np.zeros(len(self.form.compiled.tape.outputs))
        self._mixture: Mixture | None = None
        self._rng = np.random.default_rng([self.draws.seed, 0x5F])
        self._part, self._worth, self._to_columns = 1.0, 0.0, self.features.T.tocsr()
        #: Those at the latest point, from which Newton's method starts.
        self._states: Array | None = None
        #: The least spread that is allowed, as a share of the present one.
        self._least = 0.0

    def use(self, part: float) -> None:
        self._part = part

    def at(self, x: Array) -> AtFeatures:
        return self.form.at(self.law, self.features @ x)

    def _worst(self, at: AtFeatures) -> Worst:
        found = at.worst(self.outcomes, self.spreads, self._states)
        self._states = found.states
        return found

    def learn(self, x: Array) -> bool:
        """Suit its spreads and its draws to a point. True if they did so already."""
        at, before = self.at(x), self.spreads[: self.count].copy()
        self._learn_spreads(at)
        ratios = before / self.spreads[: self.count]
        is_right = bool(((ratios < _SAME_SPREAD) & (ratios > 1 / _SAME_SPREAD)).all())
        if self.table is None:
            is_right &= self._learn_draws(at)
        return self._learn_domains(at) and is_right

    def _learn_spreads(self, at: AtFeatures) -> None:
        is_used = (np.arange(len(self.spreads)) < self.count) | (self.spreads > 0)
        self.spreads = at.spreads()
        centres = np.tile(self.law.frame.centre, (self.count, 1))
        slopes = at.gradients(centres, np.arange(self.count), at.states(centres))
        least = _LEAST_SPREAD * np.abs(slopes[:, 1:]) @ np.abs(at.features[1:])
        self.spreads[: self.count] = np.maximum(self.spreads[: self.count], least)
        self._least = float((least / self.spreads[: self.count]).max())
        self.spreads *= is_used

    def _learn_domains(self, at: AtFeatures) -> bool:
        """Where a function has no value, the distance to where it has one shows the way back."""
        return True

    def _learn_draws(self, at: AtFeatures, is_forced: bool = False) -> bool:
        values = self._worst(at).values if len(self.masses) else np.empty(0)
        is_worn = is_forced or not len(values) or self._worth_of(values) < _WORN * self._worth
        if is_worn or self._mixture is None or self._mixture.has_missed:
            mixture = aimed(
                self.law,
                lambda outcomes: at.worst(outcomes, self.spreads).values,
                self._tail,
                budgets.PARTICLES * (1 + 3 * is_forced),
                self._rng,
            )
            # Where the figure is flat, the way to fail that was last seen is the one to watch.
            if self._mixture is None or not mixture.has_missed:
                self._mixture, is_worn = estimates.for_statistic(mixture, self.statistic), True
        size = self._size(self._mixture, values)
        if is_worn or size > len(values):
            self.outcomes, self.masses = next(self._mixture.samples(size, 1, self._rng))
            self._states = None
            self._worth = self._worth_of(self._worst(at).values) if self._mixture.is_aimed else 0
        return not is_worn and size <= len(values)

    def _worth_of(self, values: Array) -> float:
        """How many draws of equal weight those in its tail are worth."""
        masses = self.masses[np.argsort(-values)]
        masses = masses[: np.searchsorted(np.cumsum(masses), self._tail) + 1]
        return float(masses.sum() ** 2 / (masses @ masses))

    def _size(self, mixture: Mixture, values: Array) -> int:
        tail = 0.25 if mixture.is_aimed or mixture.has_missed else min(self._tail, 0.25)
        fewest, least, most = (count / tail for count in budgets.SMOOTHING_DRAWS)
        each = self.form.compiled.work + budgets.SORTING_WORK
        size = affordable(self.share * budgets.SMOOTHING_WORK, each, least, most) * self._part
        size = fewest if self._is_far(values) else max(size, fewest)
        return max(2 ** math.ceil(math.log2(size)), mixture.least_size)

    def _is_far(self, values: Array) -> bool:
        return False

    def _average(
        self, at: AtFeatures, worst: Worst, chosen: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Of some outcomes, in spreads, and its gradient in the columns."""
        rows = worst.rows[chosen]
        gradients = at.gradients(self.outcomes[chosen], rows, worst.states[chosen])
        slopes = self._to_columns @ ((weights / self.spreads[rows]) @ gradients)
        return np.array([weights @ worst.values[chosen]]), slopes[None]

    def models(self) -> list:
        return []

    def _without_bound(self, x: Array) -> AtFeatures:
        return self.at(np.where(np.arange(len(x)) == self.column, 0, x))


class ExpressionHolding(ExpressionStage):
    """Its inequalities hold together with probability p."""

    def __init__(self, problem: Problem, number: int, share: float, variant: Variant) -> None:
        p = problem.requirements[number].constraint.p if variant.p is None else variant.p
        self.statistic = Statistic(p, is_quantile=True)
        super().__init__(problem, number, share, variant)
        self.risk = 1 - p
        self._aim = Aim(
            self.risk, self.risk * (1 if self.table else 1 - _UNUSED_RISK), _UNUSED_RISK
        )
        #: On a table, once the scenarios that may fail have been chosen: marks of the others.
        self._is_held = np.ones(len(self.masses), bool) if self._must_all_hold else None
        #: Of those, the pairs of a scenario and an output that have been near their limits.
        self._watched = np.empty((0, 2), int)
        #: In spreads: how closely its quantile is met. That is closer where its tail is flat.
        self._tolerance = _TOLERANCE
        #: While the outcomes about its quantile have no value: a risk and a level to meet instead.
        self.detour: tuple[float, float] | None = None

    @property
    def _must_all_hold(self) -> bool:
        return self.table is not None and self.masses.min() > self.risk * (1 + 1e-10)

    def _is_far(self, values: Array) -> bool:
        return len(values) > 0 and self.statistic.of(values, self.masses) < -_FAR

    def _learn_domains(self, at: AtFeatures) -> bool:
        chosen = np.flatnonzero(np.isinf(self._worst(at).values))[:256]
        if not len(chosen) or self.spreads.all():
            return True
        # A function in a branch that is not taken may have no value where the whole has one.
        outputs = at.outputs(np.vstack([self.outcomes[chosen], self.outcomes[:2048]]))[0]
        is_undefined = np.isnan(outputs[:, : self.count]).any(axis=1)
        is_cause = (outputs[is_undefined] > 0).any(axis=0) & ~(outputs[~is_undefined] > 0).any(
            axis=0
        )
        is_new = is_cause & (self.spreads == 0)
        self.spreads[is_new] = at.spreads()[is_new]
        return not is_new.any()

    def learn(self, x: Array) -> bool:
        is_right = super().learn(x)
        if self._is_held is not None:
            self.detour = None
            return self.watch(x) and is_right
        worst, before = self._worst(self.at(x)), self._tolerance
        self.detour = self._detour_from(worst.values)
        if self.detour is not None:
            return False
        values = _finite(worst).values
        width = np.ptp(values[self._window(values, self._aim.risk)[0]])
        self._tolerance = _TOLERANCE * float(np.clip(4 * width, max(self._least, 1e-6), 1))
        return is_right and before < _SAME_SPREAD * self._tolerance

    def _detour_from(self, values: Array) -> tuple[float, float] | None:
        """More room for the worst outcomes that have a value is likely to give others one."""
        missing, window = self._missing(values), budgets.QUANTILE_WINDOW
        if not (1 + window) * self._aim.risk <= missing < 0.99:
            return None
        risk = min(missing / (1 - window), (1 + missing) / 2)
        chosen, weights = self._window(values, risk)
        level = float(weights @ values[chosen])
        return (risk, level - _DETOUR) if math.isfinite(level) else None

    def _missing(self, values: Array) -> float:
        return float(self.masses @ np.isinf(values))

    def is_astray(self, before: Array, x: Array) -> bool:
        """Whether a step of its detour has given no more outcomes a value."""
        if self.detour is None:
            return False
        earlier, now = (self._missing(self._worst(self.at(each)).values) for each in (before, x))
        return now >= earlier

    def watch(self, x: Array) -> bool:
        """Add the held scenarios that are nearest their limits. True if none that fails was new."""
        if self._is_held is None:
            return True
        worst = self._worst(at := self.at(x))
        order = np.argsort(-worst.values, kind="stable")
        order = order[self._is_held[order]][: budgets.WATCHED_SCENARIOS + len(at.features)]
        pairs = np.column_stack([order, worst.rows[order]])
        known = set(map(tuple, self._watched.tolist()))
        is_new = np.array([tuple(pair) not in known for pair in pairs.tolist()], bool)
        self._watched = np.vstack([self._watched, pairs[is_new]])
        return not (worst.values[order][is_new] > HAIR).any()

    def rows(self) -> Rows:
        """In spreads. On a table they come to be the scenarios that hold, each by itself."""
        if self._is_held is not None:
            return Rows(self._in_scenarios, -np.inf, -_ROOM, _ROOM)
        risk, level = self.detour or (self._aim.risk, -self._tolerance)
        # Zero passes, as a flat limit needs. Any more would fail in all the outcomes that tie.
        return Rows(partial(self._quantile, risk), -np.inf, level, self._tolerance + HAIR / 10)

    def _quantile(self, risk: float, x: Array) -> tuple[Array, Array]:
        at = self.at(x)
        worst = _finite(self._worst(at))
        value, slopes = self._average(at, worst, *self._window(worst.values, risk))
        # Where it fails and is flat, nothing shows the way out. So a step to there is taken back.
        return (np.array([np.nan]) if value[0] > 0 and not slopes[0, 1:].any() else value), slopes

    def _window(self, values: Array, risk: float) -> tuple[Array, Array]:
        is_even = not np.ptp(self.masses)
        return near_quantile(
            values, None if is_even else self.masses, 1 - risk, budgets.QUANTILE_WINDOW
        )

    def _in_scenarios(self, x: Array) -> tuple[Array, Array]:
        at, (scenarios, rows) = self.at(x), self._watched.T
        outputs, states = at.outputs(self.outcomes[scenarios])
        values = outputs[np.arange(len(rows)), rows] / self.spreads[rows]
        gradients = at.gradients(self.outcomes[scenarios], rows, states) / self.spreads[rows, None]
        return values, (self._to_columns @ gradients.T).T

    def risk_at(self, x: Array, p: float) -> Estimate:
        found = estimates.risk_of(self.at(x), p, self.draws)
        self._note_unsolved(found.unsolved)
        return found.estimate

    def failures(self, x: Array, outcomes: Array) -> int:
        at = self.at(x)
        worst = at.worst(outcomes, at.spreads() * self._ones)
        self._note_unsolved(
            estimates.Unsolved.of(worst.is_unsolved, np.full(len(outcomes), 1 / len(outcomes)))
        )
        return int((worst.values > HAIR).sum())

    def _note_unsolved(self, unsolved: estimates.Unsolved) -> None:
        self.remark = self.form.unsolved_message(unsolved) if unsolved.number else None

    @property
    def _ones(self) -> Array:
        """One for each inequality, and zero for each domain."""
        return (np.arange(len(self.spreads)) < self.count) * 1.0

    def verify(self, x: Array) -> Verdict:
        """It then aims so that the next point may just pass."""
        risk = self.risk_at(x, self.statistic.p).upper
        holds = risk <= self.risk + 1e-12 * (self.table is not None and self.risk > 0)
        if self.table is not None:
            return Verdict(holds, self._hold_the_best(x))
        at = self.at(x)
        seen = self._risk_on_own_draws(at)
        if holds and seen < self._aim.risk / 2:
            return Verdict(True, True)
        if risk > 1.5 * seen:  # Its own draws miss some way to fail.
            self._learn_draws(at, is_forced=True)
            seen = self._risk_on_own_draws(at)
        self._aim.correct(seen, risk)
        return Verdict(holds, self._aim.is_met_by(risk))

    def _hold_the_best(self, x: Array) -> bool:
        """Choose the scenarios that may fail. True if they are those of before."""
        at, before = self.at(x), self._is_held
        self._is_held = ~Tail(self.outcomes, self.masses, self.risk).worst(self._worst(at).values)
        self._watched = self._watched[self._is_held[self._watched[:, 0]]]
        self.watch(x)
        return before is not None and bool((before == self._is_held).all())

    def _risk_on_own_draws(self, at: AtFeatures) -> float:
        """The aim that a point just meets."""
        values = _finite(self._worst(at)).values

        def excess(logarithm: float) -> float:
            chosen, weights = self._window(values, math.exp(logarithm))
            return float(weights @ values[chosen]) + self._tolerance

        aim = self._aim.risk
        low, high = np.log([aim / 30, 0.5 + aim / 2])
        if excess(low) <= 0 or excess(high) >= 0:
            return math.exp(low if excess(low) <= 0 else high)
        return math.exp(scipy.optimize.brentq(excess, low, high, xtol=1e-4))

    def binding_outcome(self, x: Array) -> tuple[Array, float]:
        """The outcome at the quantile, and the rise of the quantile with p, in its own unit.

        It is the mean of those about the quantile, unless they lie apart in several ways to fail.
        """
        at = self.at(x)
        worst = _finite(self._worst(at))
        risk = max(self.risk, self.masses.min() / 2)
        chosen, weights = self._window(worst.values, risk)
        level, outcome = weights @ worst.values[chosen], weights @ self.outcomes[chosen]
        if abs(at.worst(outcome[None], self.spreads).values[0] - level) > 0.25:
            scales = self.outcomes.std(axis=0).clip(1e-300)
            distances = (((self.outcomes[chosen] - outcome) / scales) ** 2).sum(axis=1)
            outcome = self.outcomes[chosen[np.argmin(distances / weights)]]
        step = 0.2 * min(risk, 1 - risk)
        ends = (self._window(worst.values, risk + sign * step) for sign in (-1, 1))
        higher, lower = (weights @ worst.values[chosen] for chosen, weights in ends)
        return outcome, float((higher - lower) / (2 * step) * self.spreads[0])


class ExpressionQuantile(ExpressionHolding):
    """The same where a Var is to be the quantile. Verifying sets that Var, so it always holds."""

    def __init__(self, problem: Problem, number: int, share: float, variant: Variant) -> None:
        super().__init__(problem, number, share, variant)
        self._aim.risk = self.risk
        self.column, self.weight = self._column_and_weight()

    def _is_far(self, values: Array) -> bool:
        return False

    def settled(self, x: Array) -> Array:
        """The point with its Var at the quantile of its own draws."""
        values = self._without_bound(x).worst(self.outcomes, self._ones).values
        level = self.statistic.of(values, self.masses)
        return (
            np.where(np.arange(len(x)) == self.column, -level / self.weight, x)
            if level < np.inf
            else x
        )

    def verify(self, x: Array) -> Verdict:
        return Verdict(True, self.table is None or self._hold_the_best(x))

    def verified_cost(self, x: Array) -> tuple[Cost, Array]:
        at = self._without_bound(x)
        return estimates.cost_of(at, self.statistic, self.draws), at.features


class ExpressionAverage(ExpressionStage):
    """A Var equals the mean, or the CVaR, of an expression."""

    def __init__(self, problem: Problem, number: int, share: float, variant: Variant) -> None:
        self.statistic = problem.requirements[number].constraint.statistic
        super().__init__(problem, number, share, variant)
        self.column, self.weight = self._column_and_weight()
        #: What is added to its statistic on its own draws, to give the verified one.
        self._model, self.offset = problem.model, 0.0
        #: The latest points that were ruled out, since it has no value in too many outcomes.
        self._ruled_out: deque[Array] = deque(maxlen=budgets.SLSQP_POINTS)

    def value(self, x: Array) -> tuple[Array, Array]:
        """That of its column, and the gradient of that in the others."""
        at = self._without_bound(x)
        worst = self._worst(at)
        if self.table is None:
            worst = worst._replace(
                values=estimates.without_far_gaps(worst.values, self.masses / self._tail)
            )
        if np.isinf(worst.values).any():
            self._ruled_out.append(at.features)
            return np.array([np.nan]), np.zeros((1, len(x)))
        value, slopes = self._average(at, worst, *self.statistic.weights(worst.values, self.masses))
        slopes[:, self.column], factor = 0, -self.spreads[0] / self.weight
        return factor * value - self.offset / self.weight, factor * slopes

    def _is_held_back(self, at: AtFeatures) -> bool:
        """Whether it is nearly the same, where it has a value, at a point that was ruled out."""
        if not self._ruled_out:
            return False
        sizes = np.abs(at.features).clip(1e-9)
        nearest = min(self._ruled_out, key=lambda x: (np.abs(x - at.features) / sizes).max())
        here, there = (
            each.worst(self.outcomes, self.spreads).values
            for each in (at, self.form.at(self.law, nearest))
        )
        is_known = np.isfinite(here) & np.isfinite(there)
        masses, changes = self.masses[is_known], np.abs(here[is_known] - there[is_known])
        return bool(masses @ changes < _BESIDE * masses.sum())

    def settled(self, x: Array) -> Array:
        return np.where(np.arange(len(x)) == self.column, np.nan_to_num(self.value(x)[0]), x)

    def verified_cost(self, x: Array) -> tuple[Cost, Array]:
        """Its margin lies on the side where a constraint limits it. Its own draws then agree."""
        at, planned = self._without_bound(x), -self.weight * x[self.column]
        cost = estimates.cost_of(at, self.statistic, self.draws)
        self.remark = (
            f"{self.constraint.title} {_NEEDS_A_VALUE}" if self._is_held_back(at) else None
        )
        value, _, upper, _ = cost.estimate
        margin, reach = upper - value, upper - value + abs(value - planned) + 1e-3 * cost.spread
        moves = reach / -self.weight * (np.arange(len(x)) == self.column)
        side = self._model.holds(x - moves) - self._model.holds(x + moves)
        is_met = not side and abs(value - planned) <= margin  # As by an equality.
        cautious = planned if is_met else value + side * margin
        self.offset += value + 1.5 * side * margin - planned
        return cost._replace(estimate=cost.estimate._replace(upper=cautious)), at.features


def binding_outcomes(problem: Problem, x: Array) -> Iterator[tuple[Any, tuple[Array, float]]]:
    """For each chance constraint on an expression."""
    for number, each in enumerate(problem.requirements):
        if each.is_by_outcome and not (
            each.form.recourse or isinstance(each.constraint, TailTermData)
        ):
            stage = ExpressionHolding(problem, number, 1.0, Variant())
            stage.learn(x)
            yield each.constraint, stage.binding_outcome(x)


def _finite(worst: Worst) -> Worst:
    """An outcome with no value ranks above all others."""
    is_known = np.isfinite(worst.values)
    top = max(worst.values[is_known].max(initial=0), 0) + 1
    return worst if is_known.all() else worst._replace(values=np.where(is_known, worst.values, top))
