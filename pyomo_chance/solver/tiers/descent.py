"""Descent: refine the rows from one start, to a local optimum of the continuous Vars."""

from __future__ import annotations

import math

from ...arrays import Array
from .. import budgets
from ..engines.choice import Setup
from ..loop.incumbent import Incumbent
from ..loop.outcome import Outcome, Stop
from ..loop.refinement import Refinement
from ..reading.problem import Problem
from ..reading.requirement import Assessment
from . import exchanges, smoothing


def run(problem: Problem, setup: Setup, best: Incumbent) -> Outcome:
    """From the optimum without chance constraints."""
    loop = Refinement(problem, setup, best)
    loop.begin()
    stop = _until_on_points(loop)
    if loop.tracking.on_points and stop is not Stop.UNBOUNDED:
        stop = exchanges.run(loop, _smoothed(loop))
    return loop.outcome(stop)


def finish(problem: Problem, setup: Setup, best: Incumbent, start: Array) -> Outcome:
    """From a point that is close to a local optimum already."""
    loop = Refinement(problem, setup, best)
    loop.tracking.hold_points()
    loop.tracking.window = budgets.WINDOWS[-1]
    loop.begin(start)
    stop = exchanges.run(loop, problem.assess(start)) if loop.tracking.held else loop.run()
    return loop.outcome(stop)


def approach(problem: Problem, setup: Setup, best: Incumbent, start: Array | None) -> Outcome:
    """Come close to a local optimum in few rounds. The last point may not be verified."""
    loop = Refinement(problem, setup, best)
    loop.begin(start)
    stop = _until_on_points(loop, 3 * budgets.ROUGH_ROUNDS)
    if loop.tracking.on_points and stop is not Stop.UNBOUNDED:
        return Outcome(stop, _smoothed(loop))
    return Outcome(stop, loop.seen)


def _until_on_points(loop: Refinement, rounds: int = budgets.ROUNDS) -> Stop:
    """On finitely many points the quantile is jagged, so its cuts only show the way."""
    if all(requirement.law.atoms is None for requirement in loop.problem.requirements):
        return loop.run(rounds)
    stop = loop.run(2, needs_verified=False)
    for _ in range(rounds):
        if loop.tracking.on_points or stop is not Stop.OUT_OF_ROUNDS:
            break
        stop = loop.run(1, needs_verified=False)
    is_short = stop is Stop.SETTLED and loop.cost == math.inf and not loop.tracking.on_points
    return loop.run(rounds) if is_short else stop


def _smoothed(loop: Refinement) -> Assessment:
    """The optimum under quantiles that are averaged over ever narrower windows."""
    problem, seen = loop.problem, loop.seen
    assert seen is not None
    if smoothing.fits(problem):
        smoothed = smoothing.Smoothed(problem, seen.x, budgets.SMOOTH_POINTS)
        cost, x = smoothed.descend(seen.x, budgets.WINDOWS)
        if cost < math.inf:
            return problem.assess(x)
    lowest = math.inf
    for window in budgets.WINDOWS:
        for tracker in loop.tracking.on_points:
            tracker.restart(window, loop.seen)
        for _ in range(budgets.ROUGH_ROUNDS):
            stop = loop.run(1, needs_verified=False)
            if loop.cost <= lowest:
                lowest, seen = loop.cost, loop.seen
            if stop is not Stop.OUT_OF_ROUNDS:
                break
    assert seen is not None
    return seen
