"""The walk: from one plan of the integers to the next, with a descent for the continuous Vars."""

from __future__ import annotations

import math

import numpy as np

from ...arrays import Array
from .. import budgets
from ..engines.choice import Setup
from ..loop.incumbent import Incumbent
from ..loop.outcome import Outcome, Stop
from ..reading.problem import Problem
from ..reading.requirement import Assessment
from . import descent
from .neighbourhood import Neighbourhood

# A point this many times the model's largest number may be running off without limit.
_FAR = 1e6


def run(problem: Problem, setup: Setup, best: Incumbent, patience: int | None = None) -> Outcome:
    """From the hint if there is one, and else from the rounded optimum of the continuous Vars."""
    near = Neighbourhood(problem, setup, best)
    if best.hint is not None:
        return _walk(near, near.started_at(best.hint), setup, patience)
    relaxed = near.on_draws().with_integers(None)
    start = descent.approach(relaxed, setup.for_continuous(), best.aside(), None)
    is_far = start.last is not None and np.abs(start.last.x).max() > _FAR * problem.model.size
    if start.stop is Stop.UNBOUNDED or is_far:
        # Only the refinement can tell if the integers are unbounded too.
        outcome = descent.run(problem, setup, best)
        is_over = outcome.stop is Stop.UNBOUNDED or best.x is None
        return outcome if is_over else resume(problem, setup, best, patience)
    return _walk(near, None if start.last is None else near.rounded(start.last), setup, patience)


def resume(problem: Problem, setup: Setup, best: Incumbent, patience: int | None = None) -> Outcome:
    """From the best point that an earlier tier has found, if there is one."""
    if best.x is None:
        return run(problem, setup, best, patience)
    near = Neighbourhood(problem, setup, best)
    return _walk(near, near.started_at(best.x), setup, patience)


def _walk(
    near: Neighbourhood, seen: Assessment | None, setup: Setup, patience: int | None
) -> Outcome:
    outcome = _steps(near, seen, setup, patience)
    if patience is not None or outcome.stop is Stop.CLOSED:
        return outcome
    if (relaxed := _relaxed_optimum(near.problem, setup, near.best)) is not None:
        _steps(near, near.rounded_to_hold(relaxed), setup, budgets.BRIEF_IDLE_STEPS)
    return outcome


def _relaxed_optimum(problem: Problem, setup: Setup, best: Incumbent) -> Assessment | None:
    """A cheaper point that keeps the best plan's binaries, if the other integers need not be whole.

    Steps move few Vars, by lengths that grow fourfold, so they cannot tune large numbers. A descent
    can, and rounding those loses next to nothing.
    """
    model = problem.model
    is_binary = model.integer & (np.floor(model.upper) - np.ceil(model.lower) <= 1)
    if best.x is None or (is_binary == model.integer).all():
        return None
    bounds = (np.where(is_binary, best.x, each) for each in (model.lower, model.upper))
    relaxed, found = problem.within(*bounds).with_integers(None), best.aside()
    stop = descent.finish(relaxed, setup.for_continuous(), found, best.x).stop
    if found.x is None or stop is Stop.UNBOUNDED or found.cost >= best.to_beat(setup.tol / 10):
        return None
    return problem.assess(found.x)


def _steps(
    near: Neighbourhood, seen: Assessment | None, setup: Setup, patience: int | None
) -> Outcome:
    """It goes to each plan, feasible or not, so a poor model delays a good plan and bars none."""
    problem, best = near.problem, near.best
    closest, idle, to_beat = None, 0, best.to_beat(setup.tol / 10)
    for _ in range(budgets.STEPS):
        if seen is None:
            return Outcome(Stop.NO_POINT if best.x is None else Stop.NO_PLAN_LEFT, closest)
        if near.is_promising(seen):
            seen = _completed(problem, setup, best, seen.x) or seen
            near.learn(seen)
        if _shortfall(problem, seen) < _shortfall(problem, closest):
            closest = seen
        if best.cost < to_beat:
            idle = 0
        else:
            idle += budgets.CONVINCING if near.is_convincing and best.x is not None else 1
        to_beat = best.to_beat(setup.tol / 10)
        if best.x is None and idle > budgets.LOST_STEPS:
            return Outcome(Stop.NO_POINT, closest)
        if best.x is not None and idle > (patience or budgets.IDLE_STEPS.at(near.size)):
            return Outcome(Stop.STALLED, closest)
        if best.is_closed(setup.tol / 10):
            return Outcome(Stop.CLOSED)
        seen = near.step(seen, idle)
    return Outcome(Stop.OUT_OF_ROUNDS, closest)


def _completed(problem: Problem, setup: Setup, best: Incumbent, x: Array) -> Assessment | None:
    """The same plan, with the continuous Vars at their best."""
    found = best.within()
    last = descent.run(problem.with_integers(x), setup.for_continuous(), found).last
    if found.x is not None:
        return problem.assess(found.x)
    return None if last is None else problem.assess(last.x)


def _shortfall(problem: Problem, seen: Assessment | None) -> float:
    return math.inf if seen is None else float((seen.excess / problem.units).max())
