"""With no point found: which chance constraints conflict, and how near they can come."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...components.tails.uses import limits_on
from ...distributions.inference.joint_probability import (
    Achieved,
    confidence_interval,
    exact_joint_probability,
    simulated_probabilities,
)
from ...distributions.laws.law import Law
from ...distributions.laws.support import Support
from ...distributions.numerics.divergence import worst_probability
from ...lazy import scipy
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
_DRAWS, _CONFIDENCE = 100_000, 0.999
_LOWEST_LEVEL, _GAIN = 0.01, 1e-5


def run(problem: Problem, setup: Setup, best: Incumbent, seen: Assessment) -> Outcome:
    if not problem.model.holds(seen.x):
        return Outcome(Stop.NO_POINT)
    culprits: dict[str, tuple[float, float]] = {}
    compromised: list[str] = []
    # At the point that is least infeasible, the conflicting constraints share the worst excess.
    shares = seen.excess / problem.units
    worst = np.flatnonzero(
        (seen.excess > seen.rounding) & (shares >= _SHARE * shares.max(initial=0))
    )
    terms = [each.constraint for k in worst.tolist() if (each := problem.requirements[k]).is_term]
    worst = np.intersect1d(worst, _of_probabilities(problem)).astype(int)
    for rank, number in enumerate(worst[np.argsort(-shares[worst], kind="stable")].tolist()):
        constraint = problem.requirements[number].constraint
        if constraint.name in culprits:
            continue
        reach, alone = _reached(problem, constraint, seen), None
        if rank < _MOST_EXAMINED and constraint.p < 1:
            alone = _highest_alone(problem, setup, best, number, reach)
        if best.x is not None:
            return Outcome(Stop.SETTLED)
        if (reach := reach if alone is None else alone) < constraint.p:
            culprits[constraint.name] = constraint.p, reach
            if alone is None:
                compromised.append(constraint.name)
    reachable = _highest_together(problem, setup, best, seen) if culprits or not terms else None
    # Where the others had to give way too, the level that all reach is a better compromise.
    for name in compromised:
        p, reach = culprits[name]
        if reachable is not None and reach < reachable < p:
            culprits[name] = p, reachable
    stop = Stop.NO_POINT if best.x is None else Stop.SETTLED
    return Outcome(stop, culprits=culprits, reachable=reachable, limits=limits_on(terms))


def _of_probabilities(problem: Problem) -> list[int]:
    """The requirements other than those of terms, which have no level that could give way."""
    return np.flatnonzero(~problem.is_term).tolist()


def _highest_alone(
    problem: Problem, setup: Setup, best: Incumbent, number: int, compromise: float
) -> float | None:
    """With the others kept, by Dinkelbach's method; None if they cannot be kept."""
    highest, level = None, compromise
    requirement = problem.requirements[number]
    most = worst_probability(requirement.asked, requirement.divergence)
    for _ in range(_LEVELS):
        changed = problem.at_level(number, min(max(level, _LOWEST_LEVEL), most))
        if (seen := _roomiest(changed, setup, best, [number])) is None:
            break
        best.offer(problem, problem.assess(seen.x))
        others = np.delete(seen.excess - 0.01 * seen.spread - seen.rounding, number)
        level = _reached(problem, requirement.constraint, seen)
        if (others > 0).any() or (highest is not None and level < highest + _GAIN):
            break
        highest = level
    return highest


def _highest_together(problem: Problem, setup: Setup, best: Incumbent, seen: Assessment) -> float:
    """The same for the least of all the probabilities."""
    most, highest = _most_asked(problem), _least_reached(problem, seen)
    # From one half up the problem is often convex, so that is the place to start.
    level = max(highest, min(0.5, most))
    for _ in range(_LEVELS):
        found = _roomiest(_all_at(problem, level), setup, best, _of_probabilities(problem))
        if found is None:
            break
        best.offer(problem, problem.assess(found.x))
        highest, tried = max(highest, _least_reached(problem, found)), level
        level = max(highest, _LOWEST_LEVEL)
        if abs(level - tried) < _GAIN:
            break
    return highest


def _roomiest(
    problem: Problem, setup: Setup, best: Incumbent, numbers: list[int]
) -> Assessment | None:
    """The point that leaves some requirements the most room, and keeps the others."""
    if problem.large_joint:  # The allocation has looked for it already.
        return None
    trial = Refinement(problem, setup, best.aside(), only=numbers)
    trial.master.node_limit = budgets.BRIEF_NODES
    trial.separation.seed(trial.separation.marked(numbers))
    trial.run(_ROUNDS)
    return trial.seen if trial.seen is not None and problem.model.holds(trial.seen.x) else None


def _all_at(problem: Problem, level: float) -> Problem:
    requirements = [replace(r, law=_true_law(r)).at_level(level) for r in problem.requirements]
    return problem.changed(requirements=requirements)


def _true_law(requirement: Requirement) -> Law:
    return requirement.law.law if isinstance(requirement.law, Support) else requirement.law


def _least_reached(problem: Problem, seen: Assessment) -> float:
    """Only a constraint that fails at the least probability so far can lower it."""
    numbers = _of_probabilities(problem)
    terms_over = np.delete(seen.excess - 0.01 * seen.spread - seen.rounding, numbers)
    if not numbers or (terms_over > 0).any():
        return 0.0
    # At p=1 the rows of a constraint are judged apart, which says nothing of a lower level.
    certain = [
        parts[0].constraint for parts in problem.parts.values() if parts[0].constraint.p == 1
    ]
    least = min((_reached(problem, each, seen) for each in certain), default=1.0)
    for _ in numbers:
        if least < _LOWEST_LEVEL / 100:
            return 0.0
        judged = _all_at(problem, min(least, _most_asked(problem))).assess(seen.x)
        shares = (judged.excess - judged.rounding) / np.maximum(judged.spread, judged.rounding)
        worst = problem.requirements[numbers[int(np.argmax(shares[numbers]))]].constraint
        if (reach := _reached(problem, worst, seen)) >= least:
            break
        least = reach
    return min(least, _most_asked(problem))


def _most_asked(problem: Problem) -> float:
    asked = (r.constraint.p for r in problem.requirements if not r.is_term)
    return min(max(asked, default=0), 1 - _GAIN)


def _reached(problem: Problem, constraint: Any, seen: Assessment) -> float:
    """A probability that a whole constraint surely has at a point."""
    parts = problem.parts[id(constraint)]
    achieved, observations = _achieved(parts, seen), parts[0].law.observations
    confidence = _CONFIDENCE
    if constraint.confidence and observations:
        achieved, confidence = achieved._replace(trials=observations), constraint.confidence
    return worst_probability(confidence_interval(achieved, confidence)[0], parts[0].divergence)


def probability(requirement: Requirement, seen: Assessment) -> float:
    """The probability that a requirement achieves at a point, or an estimate of it."""
    return worst_probability(_achieved([requirement], seen).probability, requirement.divergence)


def _achieved(parts: list[Requirement], seen: Assessment) -> Achieved:
    law, eased = _true_law(parts[0]), seen.coefficients.copy()
    for each in parts:
        eased[each.start : each.stop] -= seen.rounding.min() * (each.places == 0)
    blocks = [each.sparse_rows(eased) for each in parts]
    for block in blocks:  # An inequality that does not vary has only its b.
        block.resize((block.shape[0], law.dimension + 1))
    rows = scipy.sparse.csr_array(scipy.sparse.vstack(blocks))
    exact = exact_joint_probability(law, rows)
    return exact or simulated_probabilities(law, [rows.toarray()], _DRAWS, 0)[0]
