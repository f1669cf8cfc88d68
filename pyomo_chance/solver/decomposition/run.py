"""The choice among the searches."""

from __future__ import annotations

from ..engines.choice import Setup
from ..loop.incumbent import Incumbent
from ..loop.outcome import Outcome, Stop
from ..reading.problem import Problem
from . import exact, held_out, likeliest, sampled
from .search import Decomposition, Solve

# Data below this are lost in an engine's tolerance, so its bounds prove nothing.
_TINY = 1e-4


def applies(problem: Problem) -> bool:
    return any(requirement.is_subproblem for requirement in problem.requirements)


def run(problem: Problem, setup: Setup, best: Incumbent, solve: Solve) -> Outcome:
    work = Decomposition(problem, setup, best, solve)
    best.takes_bounds = not any(0 < x.size_at(work.start) < _TINY for x in work.stages)
    if (stage := likeliest.stage_of(work)) is not None:
        outcome = likeliest.run(work, stage, _tested_search)
    else:
        outcome = _tested_search(work)
    work.conclude(outcome.stop)
    return outcome._replace(has_subproblems=True)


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
