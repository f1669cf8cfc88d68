"""The walk: from one plan of the integers to the next, with a descent for the continuous Vars."""

from __future__ import annotations

import math

from ...arrays import Array
from .. import budgets
from ..engines.choice import Setup
from ..loop.incumbent import Incumbent
from ..loop.outcome import Outcome, Stop
from ..reading.problem import Problem
from ..reading.requirement import Assessment
from . import descent
from .neighbourhood import Neighbourhood


def run(problem: Problem, setup: Setup, best: Incumbent, patience: int | None = None) -> Outcome:
    """It goes to each plan, feasible or not, so a poor model delays a good plan and bars none."""
    near = Neighbourhood(problem, setup, best)
    seen: Assessment | None
    if (first := best.hint if best.x is None else best.x) is not None:
        near.learn(seen := problem.assess(first))
    else:
        relaxed = near.on_draws().with_integers(None)
        start = descent.approach(relaxed, setup.for_continuous(), best.aside(), None)
        if start.stop is Stop.UNBOUNDED:  # Only the refinement can tell if the integers are too.
            return descent.run(problem, setup, best)
        seen = None if start.last is None else near.rounded(start.last)
    closest, idle, to_beat = None, 0, best.to_beat(setup.tol / 10)
    for _ in range(budgets.STEPS):
        if seen is None:
            return Outcome(Stop.NO_POINT if best.x is None else Stop.NO_PLAN_LEFT, closest)
        if near.is_promising(seen):
            seen = _completed(problem, setup, best, seen.x) or seen
            near.learn(seen)
        if _shortfall(problem, seen) < _shortfall(problem, closest):
            closest = seen
        idle = (
            0
            if best.cost < to_beat
            else idle + (budgets.CONVINCING if near.is_convincing and best.x is not None else 1)
        )
        to_beat = best.to_beat(setup.tol / 10)
        if best.x is None and idle > budgets.LOST_STEPS:
            return Outcome(Stop.NO_POINT, closest)
        if best.x is not None and idle > (patience or budgets.IDLE_STEPS.at(near.size)):
            break
        if best.is_closed(setup.tol / 10):
            return Outcome(Stop.CLOSED)
        seen = near.step(seen, idle)
    return Outcome(Stop.STALLED, closest)


def _completed(problem: Problem, setup: Setup, best: Incumbent, x: Array) -> Assessment | None:
    """The same plan, with the continuous Vars at their best."""
    found = best.within()
    last = descent.run(problem.with_integers(x), setup.for_continuous(), found).last
    if found.x is not None:
        return problem.assess(found.x)
    return None if last is None else problem.assess(last.x)


def _shortfall(problem: Problem, seen: Assessment | None) -> float:
    return math.inf if seen is None else float((seen.excess / problem.units).max())
