"""The choice between the two searches."""

from __future__ import annotations

from ..engines.choice import Setup
from ..loop.incumbent import Incumbent
from ..loop.outcome import Outcome, Stop
from ..reading.problem import Problem
from . import exact, sampled
from .search import Decomposition, Solve


def applies(problem: Problem) -> bool:
    return any(requirement.is_subproblem for requirement in problem.requirements)


def run(problem: Problem, setup: Setup, best: Incumbent, solve: Solve) -> Outcome:
    work, outcome = Decomposition(problem, setup, best, solve), Outcome(Stop.TOO_LARGE)
    if exact.applies(work):
        outcome = exact.run(work)
    is_undecided = best.x is None and outcome.stop not in (Stop.NO_POINT, Stop.UNBOUNDED)
    if outcome.stop is Stop.TOO_LARGE or is_undecided:
        outcome = sampled.run(work)
    work.conclude()
    return outcome._replace(has_subproblems=True)
