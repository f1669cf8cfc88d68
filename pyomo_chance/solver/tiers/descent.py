"""Descent: refine the rows from one start, to a local optimum of the continuous Vars."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ...arrays import Array
from .. import budgets
from ..engines.choice import Setup
from ..loop.incumbent import Incumbent
from ..loop.outcome import Outcome, Stop
from ..loop.refinement import Refinement
from ..reading.problem import Problem
from ..reading.requirement import Assessment
from . import exchanges, smoothing

# In spreads: a constraint that is this close to its limit binds.
_BINDING = 0.02


def run(problem: Problem, setup: Setup, best: Incumbent) -> Outcome:
    """From the optimum without chance constraints."""
    loop = Refinement(problem, setup, best)
    loop.begin()
    stop = _until_on_points(loop)
    if loop.separation.follows_points and stop is not Stop.UNBOUNDED:
        starts = _smoothed(loop, budgets.WINDOWS, budgets.SMOOTH_POINTS)[-budgets.FINALISTS :]
        if best.x is not None:
            starts.insert(0, problem.assess(best.x))
        stop = exchanges.run(loop, *starts)
    return loop.outcome(stop)


def finish(problem: Problem, setup: Setup, best: Incumbent, start: Array) -> Outcome:
    """From a point that is close to a local optimum already."""
    loop = Refinement(problem, setup, best)
    loop.separation.hold_points()
    loop.separation.window = budgets.WINDOWS[-1]
    loop.begin(start)
    stop = exchanges.run(loop, problem.assess(start)) if loop.separation.held else loop.run()
    return loop.outcome(stop)


def polish(problem: Problem, setup: Setup, best: Incumbent) -> Outcome:
    """From the best point, with its integers."""
    assert best.x is not None
    return finish(problem.with_integers(best.x), setup.for_continuous(), best.within(), best.x)


def has_stopped_early(problem: Problem, best: Incumbent) -> bool:
    """Whether no chance constraint binds at the best point, and no bound shows it to be optimal."""
    if best.x is None or not problem.model.is_linear or problem.model.integer[1:].all():
        return False
    seen = problem.assess(best.x)
    return bool((seen.excess < -_BINDING * seen.spread - seen.rounding).all())


def resume(problem: Problem, setup: Setup, best: Incumbent) -> Outcome:
    """Go towards the optimum without chance constraints until one binds, and descend from there."""
    assert best.x is not None
    held, continuous, free = problem.with_integers(best.x), setup.for_continuous(), best.aside()
    Refinement(held.only([]), continuous, free).run(1)
    if free.x is None or free.cost >= best.to_beat(setup.tol):
        return Outcome(Stop.STALLED)
    holding, failing = best.x, free.x
    for _ in range(budgets.BISECTIONS):
        middle = (holding + failing) / 2
        if best.offer(problem, problem.assess(middle)) < math.inf:
            holding = middle
        else:
            failing = middle
    return polish(problem, setup, best)


def approach(problem: Problem, setup: Setup, best: Incumbent, start: Array | None) -> Outcome:
    """Come close to a local optimum in few rounds. The last point may not be verified."""
    loop = Refinement(problem, setup, best)
    loop.begin(start)
    stop = _until_on_points(loop, 3 * budgets.ROUGH_ROUNDS)
    if loop.separation.follows_points and stop is not Stop.UNBOUNDED:
        return Outcome(stop, _smoothed(loop, budgets.WINDOWS[1:3], budgets.RESTART_POINTS)[-1])
    return Outcome(stop, loop.seen)


def _until_on_points(loop: Refinement, rounds: int = budgets.ROUNDS) -> Stop:
    """On finitely many points the quantile is jagged, so its cuts only show the way."""
    if all(requirement.law.atoms is None for requirement in loop.problem.requirements):
        return loop.run(rounds)
    stop = loop.run(2, needs_verified=False)
    for _ in range(rounds):
        if loop.separation.follows_points or stop is not Stop.OUT_OF_ROUNDS:
            break
        stop = loop.run(1, needs_verified=False)
    is_short = stop is Stop.SETTLED and loop.cost == math.inf and not loop.separation.follows_points
    return loop.run(rounds) if is_short else stop


def _smoothed(loop: Refinement, windows: Sequence[float], points: int) -> list[Assessment]:
    """The optima under quantiles that are averaged over ever narrower windows."""
    problem, ends = loop.problem, []
    assert loop.seen is not None
    if problem.is_small:
        x = loop.seen.x
        smoothed = smoothing.Smoothed(problem, x, points)
        for window in windows if smoothed.sees_every_point else ():
            cost, x = smoothed.descend(x, [window])
            ends += [problem.assess(x)] if cost < math.inf else []
        if ends:
            return ends
    for window in windows:
        loop.separation.restart_on_points(window, loop.seen)
        loop.run(budgets.ROUGH_ROUNDS, needs_verified=False)
        ends.append(loop.seen)
    return ends
