"""One requirement on a subproblem: its outcomes, what they have shown, and its verification."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...components.tails.by_outcome import RecourseCost
from ...distributions.laws.atoms import Atoms
from ...distributions.numerics.order_statistics import Tail
from ...errors import ChanceError
from ...limits import LEAST_SUBPROBLEM_RISK, check_draws
from ...subproblems import estimates
from ...subproblems.estimates import Cost, Draws, Estimate
from ...subproblems.outcomes import HAIR, AtFeatures, Results
from ...subproblems.planes import PlaneModel, Planes
from ...subproblems.statistics import Statistic, deviation
from .. import budgets
from ..reading.problem import Problem

_ALWAYS = Statistic(1.0, is_quantile=True)
# The planes are right once they miss this share of the risk, or of the spread of a cost.
_MISSED_RISK, _MISSED_COST = 0.02, 1e-3
# A plan is sought again once the spread of its cost has fallen by this factor.
_COARSE = 10
# A verified plan that leaves this share of the risk unused is good enough.
_UNUSED_RISK = 0.025
# The planes that show in which direction failures get worse.
_GUIDING_PLANES = 256


class Variant(NamedTuple):
    """What takes the place of a requirement's own probability or outcomes, if anything."""

    p: float | None = None
    table: Atoms | None = None


class Verdict(NamedTuple):
    holds: bool
    #: Whether another round could gain nothing notable.
    is_tight: bool


class Aim:
    """The risk that a search is held to on its own draws, so that other draws just verify it."""

    def __init__(self, asked: float, first: float, unused: float) -> None:
        """A verified plan that leaves the share ``unused`` of the risk is good enough."""
        self.risk, self._asked, self._unused, self._failures = first, asked, unused, 0

    def is_met_by(self, verified: float) -> bool:
        return verified >= self._asked * (1 - self._unused)

    def correct(self, own: float, verified: float) -> None:
        """From the risks of one plan on the search's own draws, and on the others."""
        holds = verified <= self._asked
        self._failures += not holds
        # All the constraints must pass at once, so one that has failed keeps more room for good.
        wanted = self._asked * (1 - min(self._unused / 2 * 2**self._failures, 0.5))
        ratio = np.clip(own * wanted / verified / self.risk, 0.3, 1.5 if holds else 1)
        self.risk = min(self.risk * ratio, (1 + self._asked) / 2)


class Stage:
    """A requirement that is known only outcome by outcome."""

    statistic: Statistic
    #: Where a Var stands for its statistic: that column, and its coefficient in the last row.
    column: int
    weight: float
    #: What its latest verification has to tell the user.
    remark: str | None = None

    def __init__(self, problem: Problem, number: int, share: float, variant: Variant) -> None:
        """``share`` is its part of the work that the whole model may take."""
        requirement, verifier = problem.requirements[number], problem.verifier
        self.number, self.constraint, self.form = number, requirement.constraint, requirement.form
        self.law = variant.table or self.form.law()
        self.features = problem.features[problem.feature_rows[id(self.constraint)]]
        self.table, self.share = estimates.table_of(self.law), share
        self.draws = Draws(verifier.seed, verifier.samples, share * estimates.WORK)

    def _column_and_weight(self) -> tuple[int, float]:
        """For one whose last row is a figure, less a Var that stands for its statistic."""
        bound = getattr(self.constraint, "objective", self.constraint).bound
        place = next(k for k, f in enumerate(self.form.features) if f and f[0] is bound)
        last, in_columns = self.form.inequalities[-1], self.features[[place]]
        (column,) = in_columns.indices.tolist()
        return column, last.values[last.features == place].sum() * in_columns.sum()


class SecondStage(Stage):
    """On a subproblem. Its planes for failing lie below zero in any outcome that holds."""

    def __init__(self, problem: Problem, number: int, share: float, variant: Variant) -> None:
        super().__init__(problem, number, share, variant)
        self.failing = Planes.none(len(self.form.features))
        self.points = self._all_points()
        self.masses = np.empty(0) if self.table is None else self.table.masses
        self._features, self._solves = np.empty(0), 0.0

    def _all_points(self) -> Array:
        if self.table is not None:
            return self.table.points
        if self.statistic.p > 1 - LEAST_SUBPROBLEM_RISK * 0.99:
            raise ChanceError(
                f"p={self.statistic.p:.10g} needs a finite distribution, since draws can confirm "
                f"no risk below {LEAST_SUBPROBLEM_RISK:g}. Lower p, or give scenarios."
            )
        size, width = self._size(0.0), self.law.dimension + len(self.form.features)
        check_draws(size, width, "p, or give scenarios")
        return self.law.even_sample(size, np.random.default_rng([self.draws.seed, 0x5A]))

    def _size(self, solves: float) -> int:
        tail, each = 1 - self.statistic.p, estimates.work_of(self.form.subproblem, solves)
        least, most = (count / tail for count in budgets.DRAWS_IN_TAIL)
        least, most = max(least, budgets.GUIDING_DRAWS[0]), max(most, budgets.GUIDING_DRAWS[1])
        return estimates.affordable(self.share * budgets.GUIDING_WORK, each, least, most)

    def use(self, part: float) -> None:
        """Work with this part of the draws from now on."""
        if self.table is None:
            most = min(len(self.points), self._size(self._solves))
            count = max(
                int(part * most), min(most, int(20 / (1 - self.statistic.p)), 256), len(self.masses)
            )
            self.masses = np.full(count, 1 / count)

    @property
    def outcomes(self) -> Array:
        return self.points[: len(self.masses)]

    def at(self, x: Array) -> AtFeatures:
        return AtFeatures(self.form.subproblem, self.features @ x, self.law.frame)

    def size_at(self, x: Array) -> float:
        """The largest right-hand side."""
        sides = abs(self.form.subproblem.sides(self.features @ x))
        return float((sides @ np.r_[1, np.abs(self.points).max(axis=0)]).max())

    def learn(self, x: Array) -> bool:
        """Solve its outcomes at a point, and keep their planes. True if those were right."""
        raise NotImplementedError

    def models(self) -> list[PlaneModel]:
        raise NotImplementedError

    def _added(self, planes: Planes, found: Results, owners: Array, is_new: Array) -> Planes:
        new = Planes(owners, found.planes, found.is_random).where(is_new)
        if self.table is not None and len(self.points) <= budgets.EXACT_SCENARIOS:
            return planes.joined(new)  # Without them all, the rounds might not end.
        return planes.joined(new).highest(self._features, budgets.PLANES_KEPT)

    def _learn_failures(self, at: AtFeatures, owners: Array) -> tuple[Array, Array]:
        """For these outcomes: by how much each fails, and whether the planes had missed that."""
        found = at.violations(self.outcomes[owners])
        if np.isinf(found.values).any():
            raise ChanceError("the bounds of one of its recourse Vars cross. Correct them.")
        known = self.failing.values(at.features, len(self.masses))[owners]
        is_new = found.values > np.maximum(known, 0) + HAIR
        self.failing = self._added(self.failing, found, owners, is_new)
        self._solves = (
            float(found.solves.mean()) if len(owners) == len(self.masses) else self._solves
        )
        return found.values, (found.values > HAIR) & (known <= HAIR)

    def _model_of_failing(
        self, statistic: Statistic, is_held: Array | None = None, offset: float = 0.0
    ) -> list[PlaneModel]:
        """None, if the outcomes that have planes may all fail."""
        planes = (
            self.failing if is_held is None else self.failing.where(is_held[self.failing.owners])
        )
        if self.masses[np.unique(planes.owners)].sum() <= 1 - statistic.p:
            return []
        return [self._model_of(planes, statistic, offset)]

    def _model_of(self, planes: Planes, statistic: Statistic, offset: float = 0.0) -> PlaneModel:
        window = budgets.QUANTILE_WINDOW
        return PlaneModel(planes, self.masses, statistic, self._features, window, offset)


class Holding(SecondStage):
    """The subproblem holds with probability p."""

    def __init__(self, problem: Problem, number: int, share: float, variant: Variant) -> None:
        p = problem.requirements[number].constraint.p if variant.p is None else variant.p
        self.statistic = Statistic(p, is_quantile=True)
        super().__init__(problem, number, share, variant)
        self.risk = 1 - self.statistic.p
        # Draws leave room for their own error.
        self._aim = Aim(self.risk, self.risk * (1 if self.table else 0.95), _UNUSED_RISK)
        #: At the latest point, by how much each outcome fails.
        self.violations = np.empty(0)
        #: On a table, once the scenarios that may fail have been chosen: marks of the others.
        self._is_held: Array | None = None
        self._offset, self._bounds = 0.0, (problem.model.lower, problem.model.upper)

    def learn(self, x: Array) -> bool:
        at = self.at(x)
        self._features = at.features
        self.violations, is_missed = self._learn_failures(at, np.arange(len(self.masses)))
        if self._is_held is not None:
            return not (is_missed & self._is_held).any()
        if not self._fill_window(self.violations):
            self._learn_near_failures(x)
        self._learn_offset()
        return bool(self.masses @ is_missed <= _MISSED_RISK * self.risk)

    def _learn_offset(self) -> None:
        """Where many outcomes tie at zero, as counts do, the window's average is above it.

        So what it comes to about the plan's own risk is taken off, if that risk is near the aim.
        """
        risk = float(self.masses @ (self.violations > HAIR))
        if 0.3 * self._aim.risk < risk < min(1.3 * self._aim.risk, 1):
            model = self._model_of(self.failing, Statistic(1 - risk, is_quantile=True))
            self._offset = min(-model.value_at(self._features), 0.0)

    def _fill_window(self, violations: Array) -> bool:
        """Whether so many outcomes fail that the window about the quantile holds no others."""
        needed = (1 + budgets.QUANTILE_WINDOW) * self._aim.risk
        return bool(self.masses @ (violations > HAIR) >= needed)

    def _learn_near_failures(self, x: Array) -> None:
        """An outcome that holds gives no plane, but the window about the quantile needs some.

        So those are solved again where the others fail by about twice as much.
        """
        values = self.failing.slopes @ self._features
        is_active = values > np.maximum(self.violations[self.failing.owners] - HAIR, HAIR)
        if is_active.any():
            slopes = self.failing.slopes[is_active][:_GUIDING_PLANES] @ self.features
            lower, upper = self._bounds
            can_move = np.where(slopes.sum(axis=0) > 0, x < upper, x > lower)
            step = _raising_all(slopes * can_move) * values[is_active].mean()
            worse = self.at(np.clip(x + step, lower, upper))
            if not self._fill_window(self.failing.values(worse.features, len(self.masses))):
                self._learn_failures(worse, np.flatnonzero(self.violations <= HAIR))

    def models(self) -> list[PlaneModel]:
        if self._is_held is not None:
            return self._model_of_failing(_ALWAYS, self._is_held)
        statistic = Statistic(1 - self._aim.risk, is_quantile=True)
        return self._model_of_failing(statistic, offset=self._offset)

    def verify(self, x: Array) -> Verdict:
        """It then aims so that the next point may just pass."""
        _, _, risk, draws = self.risk_at(x, self.statistic.p)
        # With fewer draws the next margin would be wider than the one that the aim allows for.
        self.draws = self.draws._replace(least=draws)
        holds = risk <= self.risk + 1e-12 * (self.risk > 0)
        if self.table is not None:
            before, values = self._is_held, self.failing.values(self._features, len(self.masses))
            self._is_held = ~Tail(self.points, self.masses, self.risk).worst(values)
            return Verdict(holds, before is not None and (before == self._is_held).all())
        models = self.models()
        binds = bool(models) and models[0].binds_at(self._features)
        if binds or not holds:
            self._aim.correct(self._aim.risk, risk)
        return Verdict(holds, not binds or self._aim.is_met_by(risk))

    def risk_at(self, x: Array, p: float) -> Estimate:
        return estimates.risk_of(self.at(x), self.law, p, self.draws)

    def failures(self, x: Array, outcomes: Array) -> int:
        return int((self.at(x).violations(outcomes).values > HAIR).sum())


class Costing(SecondStage):
    """A Var bounds a statistic of the subproblem's cost, so it must hold in every outcome."""

    def __init__(self, problem: Problem, number: int, share: float, variant: Variant) -> None:
        constraint = problem.requirements[number].constraint
        if isinstance(constraint, RecourseCost):
            constraint.check_has_mean()
            self.statistic = constraint.statistic
        else:
            self.statistic = Statistic(constraint.p, is_quantile=True)
        super().__init__(problem, number, share, variant)
        self.column, self.weight = self._column_and_weight()
        self.planes, self.offset = Planes.none(len(self.form.features)), 0.0
        #: At the latest verified point, by how much the planes fell short of the cost.
        self.missed = 0.0
        #: At the latest point, for each outcome: by how much it fails, and the last row.
        self.violations = self.excesses = np.empty(0)

    @property
    def is_complete(self) -> bool:
        """Whether each outcome has a plane for its cost."""
        return len(np.unique(self.planes.owners)) == len(self.masses)

    def learn(self, x: Array) -> bool:
        at, count = self.at(x).without(kept=True), len(self.masses)
        self._features = at.features
        with self.form.naming_what_is_unbounded():
            found = at.costs(self.outcomes)
        # The plan was sought to a share of the spread at the point before.
        is_coarse = len(self.excesses) > 0 and self.excesses.std() > _COARSE * found.values.std()
        self._solves, self.excesses = float(found.solves.mean()), found.values
        is_failed, known = np.isnan(found.values), self.planes.values(at.features, count)
        rounding = 1e-10 * (np.abs(found.planes) @ np.abs(at.features))
        self.planes = self._added(
            self.planes, found, np.arange(count), found.values > known + rounding
        )
        self.violations = np.zeros(count)
        if is_failed.any():
            self.violations[is_failed] = self._learn_failures(at, np.flatnonzero(is_failed))[0]
        if is_failed.any() or np.isinf(known).any() or is_coarse:
            return False
        missed = self.statistic.of(found.values, self.masses) - self.statistic.of(
            known, self.masses
        )
        allowed = (
            _MISSED_COST
            * deviation(found.values, self.masses)
            * (1 if self.table is None else 0.01)
        )
        return bool(missed <= allowed + rounding.max())

    def models(self) -> list[PlaneModel]:
        found = self._model_of_failing(_ALWAYS)
        if len(self.planes.owners):
            found.append(self._model_of(self.planes, self.statistic, self.offset))
        return found

    def is_restricting(self, x: Array) -> bool:
        """Whether the point is held back by an outcome that would have no decision."""
        models = self._model_of_failing(_ALWAYS, None) if self.failing.is_random.any() else []
        random = self.failing.where(self.failing.is_random).slopes @ (self.features @ x)
        return bool(models) and random.max() > -1e-3 * models[0].spread

    def verified_cost(self, x: Array) -> tuple[Cost, Array]:
        """With its bound at zero, and the features there. The planes are then shifted to agree."""
        plain = np.where(np.arange(len(x)) == self.column, 0, x)
        at = self.at(plain)
        with self.form.naming_what_is_unbounded():
            cost = estimates.cost_of(at, self.law, self.statistic, self.draws)
        is_exact = self.table is not None and not self.statistic.is_quantile and not cost.extra
        if not (is_exact or math.isnan(cost.estimate.value)):
            planned = self.models()[-1].value_at(at.features)
            self.missed = cost.estimate.value - cost.extra - (planned - self.offset)
            self.offset += cost.estimate.upper - planned
        return cost, at.features


def _raising_all(slopes: Array) -> Array:
    """A short step d with slopes @ d ≈ 1, by least squares, whatever the units of the columns."""
    sizes, step = np.linalg.norm(slopes, axis=0), np.zeros(slopes.shape[1])
    is_used = sizes > 0
    scaled = slopes[:, is_used] / sizes[is_used]
    step[is_used] = np.linalg.lstsq(scaled, np.ones(len(slopes)), 1e-2)[0] / sizes[is_used]
    return step
