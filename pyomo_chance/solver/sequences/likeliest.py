"""A ProbabilityObjective, by Dinkelbach's method.

Each step finds the plan with the most room at the probability of the last. A plan with room to
spare has a higher probability, and one with none is the likeliest. Only a step that may be the last
needs a full search.
"""

from __future__ import annotations

import math
from dataclasses import replace

from ...arrays import Array
from ...components.chance.probability_objective import ProbabilityBound
from ...distributions.inference.joint_probability import exact_joint_probability
from ...errors import ChanceError
from ..engines.choice import Setup
from ..loop.incumbent import Incumbent
from ..loop.outcome import Outcome, Stop
from ..reading.problem import Problem
from ..reading.requirement import Requirement
from .blame import probability
from .certify import Solve

_FIRST_LEVEL, _LOWEST_LEVEL, _STEPS = 0.75, 1e-3, 25
# The least risk that is pursued: under a formula, and where quantiles are computed or sampled.
_LEAST_RISKS = {"formula": 1e-10, "enumeration": 1e-10, "convolution": 1e-6, "sampling": 1e-4}
# A gain below this share of the risk ends the steps.
_GAIN = 2e-5
# In spreads: the step of a difference on draws or atoms, and where the probability is smooth.
_DIFFERENCES = 0.1, 1e-3


def _number(problem: Problem) -> int | None:
    """The requirement that the objective stands for."""
    for number, requirement in enumerate(problem.requirements):
        constraint = requirement.constraint
        if isinstance(constraint, ProbabilityBound) and constraint.is_random(
            requirement.inequalities
        ):
            return number
    return None


def applies(problem: Problem) -> bool:
    return _number(problem) is not None


def level_reached(problem: Problem, best: Incumbent) -> float | None:
    """The probability of the best point, kept within the levels that rows can be written for."""
    number = _number(problem)
    if number is None:
        return None
    return min(max(-best.cost, _LOWEST_LEVEL), _highest(problem.requirements[number]))


def worth_of_room(problem: Problem, x: Array) -> float:
    """What a unit of a step's objective is in the user's: the density at the limit, or else one."""
    number = _number(problem)
    if number is None:
        return 1.0
    requirement, x = problem.requirements[number], x.copy()
    room = problem.model.column(requirement.constraint.objective.bound)
    x[room] = 0
    rows = requirement.rows(problem.matrix @ x)
    spreads = requirement.law.frame.spread(rows[:, 1:])
    if not spreads.any():
        return 0.0
    is_smooth = requirement.law.continuous and exact_joint_probability(requirement.law, rows)
    step, found = _DIFFERENCES[bool(is_smooth)] * spreads[spreads > 0].min(), []
    for sign in (-1, 1):
        x[room] = sign * step / problem.model.scales[room]
        found.append(probability(requirement, problem.assess(x)))
    return (found[0] - found[1]) / (2 * step)


def _highest(requirement: Requirement) -> float:
    return 1 - _LEAST_RISKS[requirement.law.method]


def run(problem: Problem, setup: Setup, best: Incumbent, solve: Solve) -> Outcome:
    number = _number(problem)
    assert number is not None
    requirement, level, priced = problem.requirements[number], _FIRST_LEVEL, None
    if requirement.share is not None:
        raise ChanceError(
            f"{requirement.constraint.title} has several inequalities under Moments, which do not "
            "say how likely they are together. Give a distribution, or a single inequality."
        )
    room = problem.model.column(requirement.constraint.objective.bound)
    highest = _highest(requirement)
    # Levels that are known to have endless room, and to be out of reach.
    endless, beyond, wants_global = 0.0, 1.0, False
    best.offer_bound(-1)
    for _ in range(_STEPS):
        step, found = problem.at_level(number, level), best.aside()
        found.hint = best.x
        outcome = solve(step, replace(setup, wants_global=wants_global), found)
        if outcome.stop is Stop.UNBOUNDED and level < highest:
            endless = level
            level = min((level + beyond) / 2 if beyond < 1 else 1 - (1 - level) / 30, highest)
            continue
        if found.x is None and not wants_global and not found.is_infeasible:
            wants_global = True
            continue
        if found.x is None or outcome.stop is Stop.UNBOUNDED:
            if found.is_infeasible:
                best.offer_bound(math.inf)
            stop = outcome.stop if best.x is None else Stop.STALLED
            return Outcome(stop, priced=priced)
        x = found.x.copy()
        x[room] = 0
        reached = probability(requirement, problem.assess(x))
        gain, beyond = reached - max(-best.cost, -1), level if reached < level else beyond
        if best.keep(problem, x, -reached):
            priced = step
        most = -best.cost
        # On atoms the next probability is a step above the present one.
        wanted = min(max(most + 1e-9 * (not requirement.law.continuous), _LOWEST_LEVEL), highest)
        wanted = wanted if wanted > endless else (endless + beyond) / 2
        is_level = gain <= _GAIN * (1 - most) and most > endless
        is_last = is_level or math.isclose(wanted, level, abs_tol=1e-12) or most >= 1
        has_no_room = reached < level + _GAIN * (1 - level) * requirement.law.continuous
        if has_no_room and found.is_optimal(setup.tol):
            best.offer_bound(-max(level, most))
        if is_last and (best.is_optimal(setup.tol) or wants_global):
            return Outcome(Stop.SETTLED, priced=priced)
        level, wants_global = wanted, is_last
    return Outcome(Stop.OUT_OF_ROUNDS, priced=priced)
