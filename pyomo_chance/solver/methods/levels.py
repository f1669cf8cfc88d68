"""Random right-hand sides on scenarios have an exact model so strong that it is tried first."""

from __future__ import annotations

from ..loop.search import Stop
from ..trackers.scenarios import separate_levels
from . import scenarios
from .attempt import Attempt

NAME = "levels"


def applies(attempt: Attempt) -> bool:
    problem = attempt.problem
    if not problem.joint or problem.model.hessian is not None or not problem.model.is_linear:
        return False
    are_listed = (
        x.law.atoms is not None or separate_levels(x) for x in map(problem.shape, problem.joint)
    )
    shapes = map(problem.shape, range(len(problem.requirements)))
    return all(are_listed) and all(shape.is_right_hand_side for shape in shapes)


def run(attempt: Attempt) -> Stop:
    return scenarios.solve_exactly(attempt, attempt.problem.joint)[0]
