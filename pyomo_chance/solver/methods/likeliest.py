"""A ProbabilityObjective, by Dinkelbach's method.

Each step finds the plan with the most room at the probability of the last. A plan with room to
spare has a higher probability, and one with none is the likeliest.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from ...components.chance.probability_objective import ProbabilityBound
from ..loop.search import Stop
from .attempt import Attempt
from .blame import probability

NAME = "likeliest"
_FIRST_LEVEL, _LOWEST_LEVEL, _STEPS = 0.75, 1e-3, 25
# The least risk that is pursued: under a formula, and where quantiles are computed or sampled.
_LEAST_RISKS = {"formula": 1e-10, "enumeration": 1e-10, "convolution": 1e-6, "sampling": 1e-4}
# A gain below this share of the risk ends the steps.
_GAIN = 2e-5


def _number(attempt: Attempt) -> int | None:
    """The requirement that the objective stands for."""
    for number, requirement in enumerate(attempt.problem.requirements):
        constraint = requirement.constraint
        if isinstance(constraint, ProbabilityBound) and constraint.is_random(
            requirement.inequalities
        ):
            return number
    return None


def applies(attempt: Attempt) -> bool:
    return attempt.level is None and _number(attempt) is not None


def run(attempt: Attempt, solve: Callable[[Attempt], Attempt]) -> Stop:
    problem, incumbent, number = attempt.problem, attempt.incumbent, _number(attempt)
    assert number is not None
    requirement, level, best, stop = (
        problem.requirements[number],
        _FIRST_LEVEL,
        -1.0,
        Stop.OUT_OF_ROUNDS,
    )
    room, highest = (
        problem.model.column(requirement.constraint.objective.bound),
        1 - _LEAST_RISKS[requirement.law.method],
    )
    endless, beyond = 0.0, 1.0
    for _ in range(_STEPS):
        step = Attempt(problem.at_level(number, level), attempt.setup, incumbent.aside())
        step.level = level
        solve(step)
        incumbent.rounds = step.incumbent.rounds
        if step.stop is Stop.UNBOUNDED and level < highest:
            endless, level = (
                level,
                min((level + beyond) / 2 if beyond < 1 else 1 - (1 - level) / 30, highest),
            )
            continue
        if step.incumbent.x is None or step.stop is Stop.UNBOUNDED:
            attempt.is_infeasible = step.is_infeasible and incumbent.x is None
            return step.stop if incumbent.x is None else Stop.STALLED
        x = step.incumbent.x.copy()
        x[room] = 0
        reached = probability(requirement, problem.assess(x))
        gain, beyond = reached - best, level if reached < level else beyond
        if gain > 0:
            best, incumbent.x, incumbent.cost = reached, x, -reached
            attempt.priced, attempt.level = step.problem, min(max(reached, _LOWEST_LEVEL), highest)
        # On atoms the next probability is a step above the present one.
        wanted = min(max(best + 1e-9 * (not requirement.law.continuous), _LOWEST_LEVEL), highest)
        wanted = wanted if wanted > endless else (endless + beyond) / 2
        if (
            (gain <= _GAIN * (1 - best) and best > endless)
            or math.isclose(wanted, level, abs_tol=1e-12)
            or best >= 1
        ):
            attempt.is_optimal = (
                best >= 1 or step.is_optimal or step.incumbent.is_closed(step.setup.tol)
            )
            stop = Stop.SETTLED
            break
        level = wanted
    return stop
