"""What the searches share: find a plan on what is known of the outcomes, and verify one."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...components.chance.quantile_objective import QuantileBound
from ...components.forms.subproblem_form import implied_among
from ...components.tails.term import TailTermData
from ...errors import ChanceError, blaming, warn
from ...limits import LEAST_SUBPROBLEM_RISK, MAX_SUBPROBLEM_REQUIREMENTS
from ...subproblems import estimates
from ...subproblems.estimates import KEEPING_IS_DEARER, Cost
from ..engines.choice import Setup
from ..loop.incumbent import Incumbent
from ..loop.outcome import Outcome, Stop
from ..reading.problem import Problem
from ..reading.requirement import Requirement
from .expression_stage import (
    ExpressionAverage,
    ExpressionHolding,
    ExpressionQuantile,
    ExpressionStage,
)
from .stage import Costing, Holding, SecondStage, Variant, Verdict

Solve = Callable[[Problem, Setup, Incumbent], Outcome]

# While the planes leave the plan unbounded, it is sought within so many times the model's size.
_BOXES = 1e1, 1e3, 1e5, 1e7
_ENDLESS = 1e15
# What the search's draws may miss of a cost: in their mean deviation, or as a share of the whole.
_NOTABLE_MISS, _NOTABLE_SHARE = 0.2, 0.01
_RESTS_ON_RARE_OUTCOMES = (
    "much of the cost comes from outcomes that are too rare for the search's draws. So the plan "
    "may guard too little against them and be too dear, and its cost is only rough: see "
    "objective_error. Lower the price of failing, and limit its probability by a ChanceConstraint."
)


class Decomposition:
    def __init__(
        self,
        problem: Problem,
        setup: Setup,
        best: Incumbent,
        solve: Solve,
        variants: Mapping[int, Variant] | None = None,
    ) -> None:
        self.problem, self.setup, self.best, self.solve = problem, setup, best, solve
        own = [k for k, each in enumerate(problem.requirements) if each.is_by_outcome]
        #: The numbers of the other requirements.
        self.others = sorted(set(range(len(problem.requirements))).difference(own))
        forms: dict[int, Any] = {k: problem.requirements[k].form for k in own}
        implied = implied_among(list(forms.values()))
        needs = {k: _draws_that_settle(problem, k) for k in own if id(forms[k]) in implied}
        numbers = [k for k in own if needs.get(k) is None]
        if len(numbers) > MAX_SUBPROBLEM_REQUIREMENTS:
            raise ChanceError(
                f"its {len(numbers):,} costs and chance constraints that are not bilinear are past "
                f"the limit of {MAX_SUBPROBLEM_REQUIREMENTS:,}. Make the periods the scenarios of "
                "one."
            )
        self.stages: list[Any] = []
        for k in numbers:
            with blaming(problem.requirements[k].constraint):
                variant = (variants or {}).get(k, Variant())
                kind = _kind_of(problem.requirements[k])
                self.stages.append(kind(problem, k, 1 / len(numbers), variant))
        #: Those that verify a probability, and those that set a Var to a statistic.
        self.holdings = self._of_kind(Holding, ExpressionHolding)
        self.costs = self._of_kind(Costing, ExpressionQuantile, ExpressionAverage)
        self.expressions = self._of_kind(ExpressionStage)
        #: The costs of subproblems.
        self.costings: list[Costing] = self._of_kind(Costing)
        for stage in self.costings:
            stage.draws = stage.draws._replace(least=max(filter(None, needs.values()), default=0))
        self._box = 0
        #: What is to be said of the best plan, or of why there is none.
        self.warnings: list[str] = []
        #: Whether the latest plan was sought within a box.
        self.is_boxed = False
        #: Where the search starts, and the plan that it has last found, feasible or not.
        self.start = self.latest = np.clip(0, problem.model.lower, problem.model.upper)

    def _of_kind(self, *kinds: type) -> list[Any]:
        return [each for each in self.stages if isinstance(each, kinds)]

    def use(self, part: float) -> None:
        for stage in self.stages:
            stage.use(part)

    def learn(self, x: Array) -> bool:
        """True if the planes were already right at this point."""
        return all([_blamed(stage, stage.learn, x) for stage in self.stages])  # noqa: C419

    def stand_in(self) -> Problem:
        """The problem with the planes in the place of its subproblems, and with no expressions."""
        pairs = [(stage.number, model) for stage in self.stages for model in stage.models()]
        problem = self.problem.only([*self.others, *(number for number, _ in pairs)])
        count = len(self.others)
        kept, own = problem.requirements[:count], problem.requirements[count:]
        modelled = [replace(requirement, law=model) for requirement, (_, model) in zip(own, pairs)]
        return problem.changed(requirements=[*kept, *modelled])

    @property
    def unknown_costs(self) -> list[int]:
        """The columns of those that have no plane yet."""
        return [stage.column for stage in self.costings if not len(stage.planes.owners)]

    def planned(
        self, problem: Problem, setup: Setup, found: Incumbent, solve: Solve, unknown: list[int]
    ) -> Outcome:
        """Solve a stand-in. Costs that are still ``unknown`` are left out of the objective."""
        problem = self.without_costs(problem, unknown)
        outcome = solve(problem, setup, found)
        self.is_boxed = outcome.stop is Stop.UNBOUNDED
        lower, upper = problem.model.lower, problem.model.upper
        while self.is_boxed:
            reach = np.full(len(lower), np.inf)
            reach[: len(self.start)] = _BOXES[self._box] * self._size
            reach[[stage.column for stage in self.costings]] = np.inf
            found.forget_point()
            found.cost, found.bound = math.inf, -math.inf
            boxed = problem.within(lower.clip(-reach), upper.clip(None, reach))
            outcome = solve(boxed, setup, found)
            if found.x is not None or outcome.stop is not Stop.NO_POINT or not self.widen_box():
                break
        return outcome

    def without_costs(self, problem: Problem, columns: list[int]) -> Problem:
        """Those that nothing limits stay at zero."""
        if not columns:
            return problem
        model = copy.copy(problem.model)
        model.cost, lower, upper = model.cost.copy(), model.lower.copy(), model.upper.copy()
        alone = [column for column in columns if not self.is_limited[column]]
        model.cost[columns] = lower[alone] = upper[alone] = 0
        return problem.changed(model=model).within(lower, upper)

    def widen_box(self) -> bool:
        """False if it is already as wide as an engine can bear."""
        is_wider = self._box + 1 < len(_BOXES)
        self._box += is_wider
        return is_wider

    @property
    def _size(self) -> float:
        """That of the model's numbers, and of the data in its subproblems."""
        sizes = [self.problem.model.size]
        for stage in self._of_kind(SecondStage):
            sizes.append(stage.size_at(self.start))
            ends = np.abs(stage.form.bounds)
            sizes.append(ends[ends < _ENDLESS].max(initial=0))
        return max(sizes)

    def verify(self, x: Array) -> Verdict:
        """Offer the point that was last learnt from, with its costs at their estimates."""
        costs = [_blamed(stage, stage.verified_cost, x) for stage in self.costs]
        likely, cautious, errors = x.copy(), x.copy(), np.zeros(len(x))
        for stage, (cost, _) in zip(self.costs, costs):
            if math.isnan(cost.estimate.value):
                if stage.table is None:
                    raise _must_always_hold(stage)
                return Verdict(False, False)
            value, _, upper, _ = cost.estimate
            cautious[stage.column] = -upper / stage.weight
            likely[stage.column] = -(upper if stage.statistic.is_quantile else value) / stage.weight
            errors[stage.column] = cost.estimate.error / stage.weight
        verdicts = [_blamed(stage, stage.verify, cautious) for stage in self.holdings]
        others, objective = self.problem.only(self.others), self.problem.model.objective_at
        holds = all(each.holds for each in verdicts) and others.model.holds(cautious)
        holds = holds and others.assess(cautious).is_verified
        if holds and self.best.keep(self.problem, likely, objective(likely)):
            moves = (errors * (np.arange(len(x)) == stage.column) for stage in self.costs)
            self.best.error = sum(abs(objective(likely + each) - self.best.cost) for each in moves)
            self.warnings = self._doubts([cost for cost, _ in costs])
            for stage, (cost, features) in zip(self.costs, costs):
                stage.form.solved = stage.law, stage.statistic, features, cost
        elif self.best.x is None and any(cost.has_extra for cost, _ in costs):
            self.warnings = [KEEPING_IS_DEARER]
        is_tight = all(each.is_tight for each in verdicts) and all(
            abs(cautious[stage.column] - x[stage.column]) * abs(stage.weight) <= 0.01 * cost.spread
            for stage, (cost, _) in zip(self.costs, costs)
            if self.is_limited[stage.column]
        )
        return Verdict(holds, is_tight)

    @property
    def remarks(self) -> list[str]:
        return [stage.remark for stage in self.stages if stage.remark]

    def _doubts(self, costs: list[Cost]) -> list[str]:
        """Why the best plan may be too dear."""
        found = [KEEPING_IS_DEARER] if any(cost.has_extra for cost in costs) else []
        found += self.remarks
        for stage in (each for each in self.costings if not each.statistic.is_quantile):
            price = abs(self.problem.model.cost[stage.column] / stage.weight)
            deviation = np.abs(stage.excesses - stage.excesses.mean()).mean()
            is_missed = stage.missed > _NOTABLE_MISS * deviation
            if is_missed and price * stage.missed > _NOTABLE_SHARE * abs(self.best.cost):
                return [*found, _RESTS_ON_RARE_OUTCOMES]
        return found

    def decisions_in(self, stages: list[Any]) -> Array:
        """Marks the columns that some stages depend on, but for the constant and the statistics."""
        is_used = np.zeros(len(self.start), bool)
        is_used[np.concatenate([[0], *(stage.features.indices for stage in stages)])] = True
        is_used[[0, *(stage.column for stage in self.costs)]] = False
        return is_used

    @property
    def is_limited(self) -> Array:
        """Marks the columns that are in more than the objective and one requirement."""
        places = np.r_[self.problem.matrix.indices, self.problem.model.matrix.indices]
        has_others = bool(self.problem.model.nonlinear.constraints)
        return np.bincount(places, minlength=len(self.start)) + has_others > 1

    def conclude(self, stop: Stop) -> None:
        """Refuse or point out what the search has shown of the model."""
        x = self.best.x
        for stage in self.costings:
            has_failed = stop is Stop.NO_POINT and stage.failing.is_random.any()
            is_held_back = has_failed if x is None else stage.is_restricting(x)
            if is_held_back and not self._is_asked_always(stage):
                raise _must_always_hold(stage)
        for message in self.warnings:
            warn(f"The chance solver: {message}")

    def _is_asked_always(self, stage: SecondStage) -> bool:
        own = set(map(id, stage.form.recourse))
        around = [x for x in self.problem.parts.values() if x[0].constraint.form.recourse]
        constraints = (x[0].constraint for x in around if not x[0].constraint.form.subproblem.costs)
        plain = (x for x in constraints if not x.form.subproblem.kept)
        levels = [x.p for x in plain if not own.isdisjoint(map(id, x.form.recourse))]
        return stage.table is not None and min(levels, default=0) == 1


def _kind_of(requirement: Requirement) -> Any:
    if requirement.form.recourse:
        return Costing if requirement.form.subproblem.costs else Holding
    if isinstance(requirement.constraint, TailTermData):
        return ExpressionAverage
    is_quantile = isinstance(requirement.constraint, QuantileBound)
    return ExpressionQuantile if is_quantile else ExpressionHolding


def _draws_that_settle(problem: Problem, number: int) -> int | None:
    """A subproblem keeps its p if so many draws all have a cost. None if it needs its own test."""
    constraint = problem.requirements[number].constraint
    law = constraint.form.law()
    if constraint.confidence and law.observations:
        return None
    if estimates.table_of(law) is not None:
        return 0
    if 1 - constraint.p < LEAST_SUBPROBLEM_RISK:
        return None
    needed = estimates.draws_to_confirm(constraint.p)
    return needed if needed <= (problem.verifier.samples or needed) else None


def _blamed(stage: Any, step: Callable[[Array], Any], x: Array) -> Any:
    with blaming(stage.constraint):
        return step(x)


def _must_always_hold(stage: SecondStage) -> ChanceError:
    return ChanceError(
        f"{stage.constraint.title}: a failure has no cost to count, so its subproblem must hold in "
        "every outcome, which is more than p asks. Add a slack with a price, such as "
        "unserved demand, and a ChanceConstraint that keeps the slack at zero."
    )
