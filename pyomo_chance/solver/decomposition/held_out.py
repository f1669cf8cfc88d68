"""``confidence=`` outcome by outcome, by a sequence of tests.

Plans are made on some of the observations, for ever higher risks. The others test them in that
order, until one fails. So the chance of accepting a plan that is too risky is that of one test.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ...components.chance.observations import Tables, check_rows_are_draws
from ...distributions.inference.holdout import LEAST_TO_LEARN
from ...distributions.laws.atoms import Atoms
from ...distributions.numerics.binomial import allowed_failures, observations_needed
from ...errors import ChanceError, blaming
from ..loop.outcome import Outcome, Stop
from .search import Decomposition
from .stage import Variant

# The risks that the plans have on the rows that they are made on, as shares of those asked for.
_SHARES = 0.0, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9, 1.0


def tested(work: Decomposition) -> list[Any]:
    return [x for x in work.stages if x.constraint.confidence and x.law.observations]


def run(work: Decomposition, search: Callable[[Decomposition], Outcome]) -> Outcome:
    stages, seed = tested(work), work.problem.verifier.seed
    needed = max(_rows_needed(work, stage) for stage in stages)
    observed = [stage for stage in work.stages if stage.law.observations]
    tables = Tables(stage.form for stage in observed)
    splits = {
        stage.number: tables.sample(stage.form).split(
            lambda n: min(n // 2, max(n - needed, 1)), seed
        )
        for stage in observed
    }
    accepted, setup = None, replace(work.setup.without_proof(), max_scenarios=0)
    for share in _SHARES:
        variants = {number: Variant(table=Atoms(learnt)) for number, (learnt, _) in splits.items()}
        for stage in stages:
            variants[stage.number] = variants[stage.number]._replace(p=1 - share * stage.risk)
        step = Decomposition(work.problem, setup, work.best.aside(), work.solve, variants)
        if search(step).stop is Stop.UNBOUNDED and accepted is None:
            return Outcome(Stop.UNBOUNDED)
        if step.best.x is None or not all(
            _passes(x, step.best.x, splits[x.number][1]) for x in stages
        ):
            break
        accepted, remarks = step.best.x, [stage.remark for stage in stages]
    if accepted is not None:  # Its cost is that on all the observations.
        work.holdings = [each for each in work.holdings if each not in stages]
        for stage, remark in zip(stages, remarks):  # A later plan has been tested since.
            stage.remark = remark
        work.use(1.0)
        work.learn(accepted)
        work.verify(accepted)
    return Outcome(Stop.NOT_VOUCHED_FOR if work.best.x is None else Stop.VOUCHED_FOR)


def _passes(stage: Any, x: Any, rows: Any) -> bool:
    failures = stage.failures(x, rows)
    return failures <= allowed_failures(len(rows), stage.statistic.p, stage.constraint.confidence)


def _rows_needed(work: Decomposition, stage: Any) -> int:
    constraint = stage.constraint
    with blaming(constraint):
        check_rows_are_draws(stage.form)
        others = (work.problem.requirements[k].constraint for k in work.others)
        for other in (each for each in others if each.form.law().observations):
            raise ChanceError(
                f"its confidence cannot be tested beside {other.title}, which also rests on "
                "observations. Give that a distribution, or make it part of a subproblem."
            )
        if stage in work.costs or constraint.p == 1:
            raise ChanceError(
                "confidence= covers neither p=1 nor the quantile of what is not bilinear. "
                "Leave it out, and test the plan with check() on held-out observations."
            )
        needed = observations_needed(constraint.p, constraint.confidence)
        if stage.law.observations < needed + LEAST_TO_LEARN:
            raise ChanceError(
                f"{stage.law.observations:,} observations are too few for p={constraint.p:.10g} "
                f"with confidence={constraint.confidence:.10g}: at least "
                f"{needed + LEAST_TO_LEARN:,} are needed. Add data, or ask for less."
            )
    return needed
