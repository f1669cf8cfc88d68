"""The choice among the searches."""

from __future__ import annotations

from ..engines.choice import Setup
from ..loop.incumbent import Incumbent
from ..loop.outcome import Outcome, Stop
from ..reading.problem import Problem
from . import exact, held_out, likeliest, sampled
from .search import Decomposition, Solve


def applies(problem: Problem) -> bool:
    return any(requirement.is_subproblem for requirement in problem.requirements)


def run(problem: Problem, setup: Setup, best: Incumbent, solve: Solve) -> Outcome:
    work = Decomposition(problem, setup, best, solve)
    if (stage := likeliest.stage_of(work)) is not None:
        outcome = likeliest.run(work, stage, _tested_search)
    else:
        outcome = _tested_search(work)
    work.conclude(outcome.stop)
    return outcome._replace(has_subproblems=True)


def _tested_search(work: Decomposition) -> Outcome:
    return held_out.run(work, _search) if held_out.tested(work) else _search(work)


def _search(work: Decomposition) -> Outcome:
    outcome = exact.run(work) if exact.applies(work) else Outcome(Stop.TOO_LARGE)
    is_undecided = work.best.x is None and outcome.stop not in (Stop.NO_POINT, Stop.UNBOUNDED)
    return sampled.run(work) if outcome.stop is Stop.TOO_LARGE or is_undecided else outcome
