"""What both searches do: find a plan on what is known of the subproblems, and verify one."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import ChanceError, blaming, warn
from ...limits import MAX_SUBPROBLEM_REQUIREMENTS
from ..engines.choice import Setup
from ..loop.incumbent import Incumbent
from ..loop.outcome import Outcome, Stop
from ..reading.problem import Problem
from .stage import Costing, Holding, SecondStage, Variant, Verdict

Solve = Callable[[Problem, Setup, Incumbent], Outcome]

# While the planes leave the plan unbounded, it is sought within so many times the model's size.
_BOXES = 1e1, 1e3, 1e5, 1e7
# In spreads: what keeping a chance constraint may add to a cost without a warning.
_NOTABLE_EXTRA = 1e-6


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
        own = [k for k, each in enumerate(problem.requirements) if each.is_subproblem]
        #: The numbers of the other requirements.
        self.others = sorted(set(range(len(problem.requirements))).difference(own))
        forms: dict[int, Any] = {k: problem.requirements[k].constraint.form for k in own}
        numbers = [k for k in own if not forms[k].is_implied]
        if len(numbers) > MAX_SUBPROBLEM_REQUIREMENTS:
            raise ChanceError(
                f"its {len(numbers):,} costs and chance constraints on subproblems are past the "
                f"limit of {MAX_SUBPROBLEM_REQUIREMENTS:,}. Make the periods the scenarios of one "
                "subproblem."
            )
        self.stages: list[Any] = []
        for k in numbers:
            with blaming(problem.requirements[k].constraint):
                variant = (variants or {}).get(k, Variant())
                kind = Costing if forms[k].subproblem.costs else Holding
                self.stages.append(kind(problem, k, 1 / len(numbers), variant))
        self.costings: list[Costing] = [x for x in self.stages if isinstance(x, Costing)]
        self.holdings: list[Holding] = [x for x in self.stages if isinstance(x, Holding)]
        self._box, self._has_extra = 0, False
        #: Whether the latest plan was sought within a box.
        self.is_boxed = False

    @property
    def start(self) -> Array:
        return np.clip(0, self.problem.model.lower, self.problem.model.upper)

    def use(self, part: float) -> None:
        for stage in self.stages:
            stage.use(part)

    def learn(self, x: Array) -> bool:
        """True if the planes were already right at this point."""
        return all([_blamed(stage, stage.learn, x) for stage in self.stages])  # noqa: C419

    def planned(
        self, problem: Problem, setup: Setup, found: Incumbent, solve: Solve, unknown: list[int]
    ) -> Outcome:
        """Solve a stand-in. The columns of costs that are still ``unknown`` are left at zero."""
        lower, upper = problem.model.lower.copy(), problem.model.upper.copy()
        lower[unknown] = upper[unknown] = 0
        outcome = solve(_bounded(problem, lower, upper), setup, found)
        self.is_boxed = outcome.stop is Stop.UNBOUNDED
        if not self.is_boxed:
            return outcome
        reach = np.full(len(lower), np.inf)
        reach[: len(self.start)] = _BOXES[self._box] * self._size
        reach[[stage.column for stage in self.costings]] = np.inf
        found.forget_point()
        found.cost = math.inf
        return solve(_bounded(problem, lower.clip(-reach), upper.clip(None, reach)), setup, found)

    def widen_box(self) -> bool:
        """False if it is already as wide as an engine can bear."""
        self._box += 1
        return self._box < len(_BOXES)

    @property
    def _size(self) -> float:
        """That of the model's numbers, and of the data in its subproblems."""
        sizes = [self.problem.model.size]
        for stage in self.stages:
            sides = abs(stage.form.subproblem.sides(stage.features @ self.start))
            sizes.append((sides @ np.r_[1, np.abs(stage.points).max(axis=0)]).max())
        return max(sizes)

    def verify(self, x: Array) -> Verdict:
        """Offer the point that was last learnt from, with its costs at their estimates."""
        verdicts = [_blamed(stage, stage.verify, x) for stage in self.holdings]
        costs = [_blamed(stage, stage.verified_cost, x) for stage in self.costings]
        likely, cautious, error = x.copy(), x.copy(), 0.0
        for stage, (cost, _) in zip(self.costings, costs):
            if math.isnan(cost.estimate.value):
                if stage.table is None:
                    raise _must_always_hold(stage)
                return Verdict(False, False)
            cautious[stage.column] = -cost.estimate.upper / stage.weight
            likely[stage.column] = -cost.estimate.value / stage.weight
            likely[stage.column] = (cautious if stage.statistic.is_quantile else likely)[
                stage.column
            ]
            error += abs(self.problem.model.cost[stage.column] / stage.weight) * cost.estimate.error
        others = self.problem.only(self.others)
        holds = all(each.holds for each in verdicts) and others.model.holds(cautious)
        holds = holds and others.assess(cautious).is_verified
        if holds and self.best.keep(self.problem, likely, self.problem.model.objective_at(likely)):
            self.best.error = error
            self._has_extra = any(x.extra > _NOTABLE_EXTRA * x.spread + 1e-12 for x, _ in costs)
            for stage, (cost, features) in zip(self.costings, costs):
                stage.form.solved = stage.law, stage.statistic, features, cost
        is_tight = all(each.is_tight for each in verdicts) and all(
            abs(cautious[stage.column] - x[stage.column]) * abs(stage.weight) <= 0.01 * cost.spread
            for stage, (cost, _) in zip(self.costings, costs)
            if self.is_limited[stage.column]
        )
        return Verdict(holds, is_tight)

    @property
    def is_limited(self) -> Array:
        """Marks the columns that are in more than the objective and one requirement."""
        places = np.r_[self.problem.matrix.indices, self.problem.model.matrix.indices]
        return np.bincount(places, minlength=len(self.start)) > 1

    def conclude(self) -> None:
        """Refuse or point out what the best point shows of the model."""
        if self.best.x is None:
            return
        for stage in self.costings:
            if stage.is_restricting(self.best.x) and not self._is_asked_always(stage):
                raise _must_always_hold(stage)
        if self._has_extra:
            warn(
                "The chance solver: in some outcomes, keeping a ChanceConstraint on recourse Vars "
                "costs more than breaking it. The cost counts that, but the search did not, so the "
                "plan may be too dear. Put a price on breaking it that makes that a last resort."
            )

    def _is_asked_always(self, stage: SecondStage) -> bool:
        own = set(map(id, stage.form.recourse))
        around = [x for x in self.problem.parts.values() if x[0].is_subproblem]
        constraints = (x[0].constraint for x in around if not x[0].constraint.form.subproblem.costs)
        plain = (x for x in constraints if not x.form.subproblem.kept)
        levels = [x.p for x in plain if not own.isdisjoint(map(id, x.form.recourse))]
        return stage.table is not None and min(levels, default=0) == 1


def _blamed(stage: SecondStage, step: Callable[[Array], Any], x: Array) -> Any:
    with blaming(stage.constraint):
        return step(x)


def _bounded(problem: Problem, lower: Array, upper: Array) -> Problem:
    is_same = (lower == problem.model.lower).all() and (upper == problem.model.upper).all()
    return problem if is_same else problem.within(lower, upper)


def _must_always_hold(stage: SecondStage) -> ChanceError:
    return ChanceError(
        f"{stage.constraint.title}: a failure has no cost to count, so its subproblem must hold in "
        "every outcome, which asks more of the plan than p does. Add a slack with a price, such as "
        "unserved demand, and a ChanceConstraint that keeps the slack at zero."
    )
