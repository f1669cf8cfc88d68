"""Which chance constraints make a model infeasible, and how near they can come."""

from __future__ import annotations

import contextlib

import numpy as np

from ..analysis.probability import exact_joint_probability, simulated_probabilities
from .problem import Assessment, Requirement
from .record import OutOfTime, Record
from .search import Search

_MOST_EXAMINED = 5


def blame(search: Search) -> dict[str, tuple[float, float]]:
    """For each constraint in the conflict: the probability asked for, and the most found for it.

    Empty if the ordinary constraints are infeasible by themselves.
    """
    seen, problem = search.seen, search.problem
    if seen is None:
        return {}
    # At the point that is least infeasible, the conflicting constraints share the worst excess.
    shares = seen.excess / problem.units
    culprits = np.flatnonzero((seen.excess > seen.rounding) & (shares >= 0.8 * shares.max()))
    found = {}
    for rank, number in enumerate(culprits[np.argsort(-shares[culprits], kind="stable")].tolist()):
        requirement = problem.requirements[number]
        reach = _probability(requirement, seen)
        if rank < _MOST_EXAMINED:
            reach = _highest_probability(search, number, reach)
        found[requirement.constraint.name] = requirement.constraint.p, reach
    return found


def _highest_probability(search: Search, number: int, compromise: float) -> float:
    """With the others kept, by Dinkelbach's method; at the compromise if they cannot be kept."""
    requirement, best, level = search.problem.requirements[number], None, compromise
    quiet = Record(min(max(search.record.seconds_left, 1e-3), 10), tee=False)
    with contextlib.suppress(OutOfTime):
        for _ in range(8):
            problem = search.problem.at_level(number, min(max(level, 0.01), requirement.p))
            trial = Search(problem, search.setup, quiet, only=number)
            trial.seed([number])
            trial.run(40)
            if trial.seen is None:
                break
            excess = np.delete(
                trial.seen.excess - 0.01 * trial.seen.spread - trial.seen.rounding, number
            )
            level = _probability(requirement, trial.seen)
            if (excess > 0).any() or (best is not None and level < best + 1e-5):
                break
            best = level
    return compromise if best is None else best


def _probability(requirement: Requirement, seen: Assessment) -> float:
    rows = requirement.rows(seen.coefficients).copy()
    rows[:, 0] -= seen.rounding.min()
    exact = exact_joint_probability(requirement.law, rows)
    return (exact or simulated_probabilities(requirement.law, [rows], 100_000, 0)[0]).probability
