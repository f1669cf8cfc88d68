"""The choice among the searches."""

from __future__ import annotations

from ...errors import blaming
from ..engines.choice import Setup
from ..loop.incumbent import Incumbent
from ..loop.outcome import Outcome, Stop
from ..reading.problem import Problem
from . import exact, held_out, likeliest, sampled
from .search import Decomposition, Solve

# Data below this are lost in an engine's tolerance, so its bounds prove nothing.
_TINY = 1e-4


def applies(problem: Problem) -> bool:
    return any(requirement.is_by_outcome for requirement in problem.requirements)


def run(problem: Problem, setup: Setup, best: Incumbent, solve: Solve) -> Outcome:
    work = Decomposition(problem, setup, best, solve)
    best.takes_bounds = not any(
        0 < x.size_at(work.start) < _TINY for x in work.stages if x.form.recourse
    )
    if (stage := likeliest.stage_of(work)) is not None:
        outcome = likeliest.run(work, stage, _tested_search)
    else:
        outcome = _tested_search(work)
    is_lost = best.x is None and outcome.stop is not Stop.UNBOUNDED and not held_out.tested(work)
    if is_lost:
        outcome = outcome._replace(culprits=_culprits(work))
    if best.x is None:
        work.warnings += work.remarks
    work.conclude(outcome.stop)
    return outcome._replace(has_subproblems=True)


def _culprits(work: Decomposition) -> dict[str, tuple[float, float]]:
    """The expressions that fail at the last plan, each with its p and what it has there."""
    found = {}
    for stage in work.expressions if work.latest is not work.start else ():
        with blaming(stage.constraint):
            if stage in work.costs:  # This says so if it has no value.
                stage.verified_cost(work.latest)
            elif (risk := stage.risk_at(work.latest, stage.statistic.p).upper) > stage.risk:
                found[stage.constraint.name] = stage.statistic.p, 1 - risk
    return found


def _tested_search(work: Decomposition) -> Outcome:
    return held_out.run(work, _search) if held_out.tested(work) else _search(work)


def _search(work: Decomposition) -> Outcome:
    """Planes give a good plan. Copies of scenarios prove one, and soon if few of those may fail."""
    searches = [sampled.run]
    if exact.applies(work):
        searches.insert(0 if exact.is_quick(work) else 1, exact.run)
    outcome, best = Outcome(Stop.NO_POINT), work.best
    for search in searches:
        found = search(work)
        outcome = outcome if found.stop is Stop.TOO_LARGE else found
        if best.is_infeasible or best.is_closed(work.setup.tol) or found.stop is Stop.UNBOUNDED:
            break
    return outcome
