"""With no point found: which chance constraints conflict, and how near each can come."""

from __future__ import annotations

import numpy as np

from ...distributions.inference.joint_probability import (
    exact_joint_probability,
    simulated_probabilities,
)
from ..loop.search import Search, Stop
from ..reading.requirement import Assessment, Requirement
from . import polish, refine
from .attempt import Attempt, apply

NAME = "blame"
# How many culprits are examined, with how many levels each, and the rounds for each level.
_MOST_EXAMINED, _LEVELS, _ROUNDS = 5, 8, 40
# A constraint is a culprit if its excess is at least this share of the worst.
_SHARE = 0.8
_DRAWS = 100_000


def applies(attempt: Attempt) -> bool:
    return attempt.incumbent.x is None and attempt.search.seen is not None


def run(attempt: Attempt) -> Stop:
    seen, problem, incumbent = attempt.search.seen, attempt.problem, attempt.incumbent
    assert seen is not None
    # At the point that is least infeasible, the conflicting constraints share the worst excess.
    shares = seen.excess / problem.units
    worst = np.flatnonzero(
        (seen.excess > seen.rounding) & (shares >= _SHARE * shares.max(initial=0))
    )
    for rank, number in enumerate(worst[np.argsort(-shares[worst], kind="stable")].tolist()):
        requirement = problem.requirements[number]
        reach = probability(requirement, seen)
        if rank < _MOST_EXAMINED:
            reach = _highest_probability(attempt, number, reach)
        if incumbent.x is not None:  # Looking for the most that it can reach has met them all.
            attempt.culprits, attempt.is_infeasible = {}, False
            again = Attempt(problem, attempt.setup, incumbent)
            again.search.tracking.start_at(problem.assess(incumbent.x))
            attempt.stop = apply((refine, polish), again).stop
            return attempt.stop
        if reach < requirement.constraint.p:
            attempt.culprits[requirement.constraint.name] = requirement.constraint.p, reach
    return Stop.NO_POINT


def _highest_probability(attempt: Attempt, number: int, compromise: float) -> float:
    """With the others kept, by Dinkelbach's method; at the compromise if they cannot be kept."""
    problem, best, level = attempt.problem, None, compromise
    requirement = problem.requirements[number]
    for _ in range(_LEVELS):
        changed = problem.at_level(number, min(max(level, 0.01), requirement.p))
        trial = Search(changed, attempt.setup, attempt.incumbent.aside(), only=number)
        trial.subproblem.node_limit = 1000
        trial.tracking.seed([number])
        trial.run(_ROUNDS)
        if (seen := trial.seen) is None:
            break
        attempt.incumbent.offer(problem, problem.assess(seen.x))
        others = np.delete(seen.excess - 0.01 * seen.spread - seen.rounding, number)
        level = probability(requirement, seen)
        if (others > 0).any() or (best is not None and level < best + 1e-5):
            break
        best = level
    return compromise if best is None else best


def probability(requirement: Requirement, seen: Assessment) -> float:
    """The probability that a requirement achieves at a point."""
    rows = requirement.rows(seen.coefficients).copy()
    rows[:, 0] -= seen.rounding.min()
    exact = exact_joint_probability(requirement.law, rows)
    return (exact or simulated_probabilities(requirement.law, [rows], _DRAWS, 0)[0]).probability
