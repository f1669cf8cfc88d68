"""With no point found: which chance constraints conflict, and how near each can come."""

from __future__ import annotations

import numpy as np

from ...distributions.inference.joint_probability import (
    exact_joint_probability,
    simulated_probabilities,
)
from .. import budgets
from ..engines.choice import Setup
from ..loop.incumbent import Incumbent
from ..loop.outcome import Outcome, Stop
from ..loop.refinement import Refinement
from ..reading.problem import Problem
from ..reading.requirement import Assessment, Requirement

# How many culprits are examined, with how many levels each, and the rounds for each level.
_MOST_EXAMINED, _LEVELS, _ROUNDS = 5, 8, 40
# A constraint is a culprit if its excess is at least this share of the worst.
_SHARE = 0.8
_DRAWS = 100_000


def run(problem: Problem, setup: Setup, best: Incumbent, seen: Assessment) -> Outcome:
    culprits = {}
    # At the point that is least infeasible, the conflicting constraints share the worst excess.
    shares = seen.excess / problem.units
    worst = np.flatnonzero(
        (seen.excess > seen.rounding) & (shares >= _SHARE * shares.max(initial=0))
    )
    for rank, number in enumerate(worst[np.argsort(-shares[worst], kind="stable")].tolist()):
        requirement = problem.requirements[number]
        reach = probability(requirement, seen)
        if rank < _MOST_EXAMINED:
            reach = _highest_probability(problem, setup, best, number, reach)
        if best.x is not None:
            return Outcome(Stop.SETTLED)
        if reach < requirement.constraint.p:
            culprits[requirement.constraint.name] = requirement.constraint.p, reach
    return Outcome(Stop.NO_POINT, culprits=culprits)


def _highest_probability(
    problem: Problem, setup: Setup, best: Incumbent, number: int, compromise: float
) -> float:
    """With the others kept, by Dinkelbach's method; at the compromise if they cannot be kept."""
    highest, level = None, compromise
    requirement = problem.requirements[number]
    for _ in range(_LEVELS):
        changed = problem.at_level(number, min(max(level, 0.01), requirement.p))
        trial = Refinement(changed, setup, best.aside(), only=number)
        trial.subproblem.node_limit = budgets.BRIEF_NODES
        trial.tracking.seed([number])
        trial.run(_ROUNDS)
        if (seen := trial.seen) is None:
            break
        best.offer(problem, problem.assess(seen.x))
        others = np.delete(seen.excess - 0.01 * seen.spread - seen.rounding, number)
        level = probability(requirement, seen)
        if (others > 0).any() or (highest is not None and level < highest + 1e-5):
            break
        highest = level
    return compromise if highest is None else highest


def probability(requirement: Requirement, seen: Assessment) -> float:
    """The probability that a requirement achieves at a point."""
    rows = requirement.rows(seen.coefficients).copy()
    rows[:, 0] -= seen.rounding.min()
    exact = exact_joint_probability(requirement.law, rows)
    return (exact or simulated_probabilities(requirement.law, [rows], _DRAWS, 0)[0]).probability
