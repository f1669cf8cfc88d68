"""The greatest probability with which a subproblem, or any expression, can hold."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...components.chance.probability_objective import ProbabilityBound
from ...errors import ChanceError
from ..loop.outcome import Outcome, Stop
from .search import Decomposition
from .stage import Variant

# The least risk that is pursued on draws, and the share of the risk to which it is then found.
_LEAST_RISK, _PRECISION = 1e-3, 0.02
_LEAST_AIMED, _STEPS = 1e-6, 20


def stage_of(work: Decomposition) -> Any:
    """That of a ProbabilityObjective, if there is one."""
    constraints = (each.constraint for each in work.problem.requirements)
    for constraint in (x for x in constraints if isinstance(x, ProbabilityBound)):
        if not any(stage.constraint is constraint for stage in work.stages):
            raise ChanceError(
                f"{constraint.title} cannot stand beside subproblems, unless it holds their Vars. "
                "Use frontier() on a ChanceConstraint."
            )
        return next(stage for stage in work.stages if stage.constraint is constraint)
    return None


def run(work: Decomposition, stage: Any, search: Callable[[Decomposition], Outcome]) -> Outcome:
    if not stage.form.recourse:
        return _by_most_room(work, stage, search)
    return _by_bisection(work, stage, search)


def _by_most_room(
    work: Decomposition, stage: Any, search: Callable[[Decomposition], Outcome]
) -> Outcome:
    """Dinkelbach's method: find the most room at the risk of the last plan, and repeat."""
    least = (
        0.0 if stage.table is not None else _LEAST_AIMED if stage.law.has_scores else _LEAST_RISK
    )
    risk, outcome = 0.25, Outcome(Stop.NO_POINT)
    for _ in range(_STEPS):
        variants = {stage.number: Variant(p=1 - risk)}
        trial = Decomposition(work.problem, work.setup, work.best.aside(), work.solve, variants)
        outcome = search(trial)
        if trial.best.x is None:
            break
        x, before = (
            np.where(np.arange(len(work.start)) == stage.column, 0, trial.best.x),
            work.best.cost,
        )
        found, error, *_ = stage.risk_at(x, 1 - risk)
        if work.best.keep(work.problem, x, found - 1):
            work.warnings, work.best.error = trial.warnings, error
        if found <= least or found >= (1 + before) * (1 - _PRECISION):
            break
        risk = min(max(found * (1 - _PRECISION), least), 0.98)
    return outcome if work.best.x is None else Outcome(Stop.SETTLED)


def _by_bisection(
    work: Decomposition, stage: Any, search: Callable[[Decomposition], Outcome]
) -> Outcome:
    """Each step looks for any plan with some risk, so its bound has no room to spare."""
    best, model = work.best, work.problem.model
    is_room = np.arange(len(model.cost)) == model.column(stage.constraint.objective.bound)
    problem = work.problem.within(*(np.where(is_room, 0, x) for x in (model.lower, model.upper)))
    # A risk that has been reached, one that has not, and the least by which two can differ.
    is_table = stage.table is not None
    reached, missed, step = 1.0, None, stage.masses.min() if is_table else 0.0
    best.offer_bound(-1)
    for _ in range(_STEPS):
        if missed is None:
            risk = 0.0 if is_table else _LEAST_RISK
        else:
            risk = (reached + missed) / 2 if is_table else math.sqrt(reached * missed)
        trial = Decomposition(
            problem, work.setup, best.aside(), work.solve, {stage.number: Variant(p=1 - risk)}
        )
        search(trial)
        if trial.best.x is not None:
            found = stage.risk_at(trial.best.x, 1 - risk)
            if best.keep(work.problem, trial.best.x, found.value - 1):
                work.warnings, best.error = trial.warnings, found.error
            reached = risk if found.draws else found.value
        else:
            missed = risk
            if trial.best.is_infeasible:  # Then no plan has a risk between that and the next step.
                is_even = stage.table.weights is None
                best.offer_bound((step * (risk // step + 1) if is_even else risk) - 1)
        if missed is None or reached - missed <= (step / 2 if is_table else _PRECISION * reached):
            break
        if best.is_optimal(work.setup.tol):
            break
    return Outcome(Stop.NO_POINT if best.x is None else Stop.SETTLED)
