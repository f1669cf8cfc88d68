"""Other starts: each Var alone, and the best point with one Var forced in, out or up."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from ...arrays import Array
from ...deadline import check_time
from .. import budgets
from ..engines.choice import Setup
from ..loop.incumbent import Incumbent
from ..loop.outcome import Outcome, Stop
from ..loop.refinement import Refinement
from ..reading.problem import Problem
from ..reading.requirement import NEAR, Assessment
from . import descent, smoothing

Bounds = tuple[Array, Array]
#: A quick descent from a point, first within some bounds and then free: its cost and its end.
Trial = Callable[[Array, Bounds], tuple[float, Array]]

# Shares of the cost: ends closer than this are one optimum, and draws misjudge one by at most that.
_SAME, _MISJUDGED = 3e-4, 5e-3
# The share of its size by which a Var may move as an end is refined.
_REACH = 0.15
# In spreads: a second difference that is more than a convolution's error.
_BEND = 1e-4


def applies(problem: Problem, best: Incumbent) -> bool:
    """Discrete laws, joint rows and quantiles that bend down make many local optima."""
    model = problem.model
    if not (problem.is_risky & ~model.integer).any() or (best.x is None and model.integer.any()):
        return False
    if best.x is None:
        return True
    seen = problem.assess(best.x)
    binding = np.flatnonzero(seen.excess > -NEAR * seen.spread - seen.rounding)
    requirements = (problem.requirements[number] for number in binding)
    is_rugged = any(not r.law.continuous or r.count > 1 or r.p < 0.5 for r in requirements)
    return is_rugged or _bends_down(problem, seen, binding[~problem.is_convex[binding]])


def _bends_down(problem: Problem, seen: Assessment, numbers: Array) -> bool:
    """Whether f(x + d) + f(x - d) < 2 f(x) for one of some requirements, along a random d.

    Among like Vars a descent can rest on the even mix, though that is the worst of all.
    """
    if not len(numbers) or _restarts_afforded(problem) < 2:
        return False
    turns = problem.is_risky & ~problem.model.integer
    sizes = np.where(turns, _reach(problem, seen.x), 0)
    step = sizes * np.random.default_rng(0).standard_normal(len(sizes))
    ahead, behind = (problem.assess(seen.x + sign * step).excess for sign in (1, -1))
    return bool((ahead + behind - 2 * seen.excess < -_BEND * seen.spread)[numbers].any())


def _restarts_afforded(problem: Problem) -> int:
    """At most, before any estimate is built."""
    if problem.is_small:
        return budgets.DENSE_STARTS.most
    are_exact = (r.count == 1 and r.law.has_formula for r in problem.requirements)
    draws = 1 if all(are_exact) else budgets.DRAWS.most
    return budgets.SPARSE_STARTS.at(problem.matrix.nnz * draws)


def run(problem: Problem, setup: Setup, best: Incumbent) -> Outcome:
    if problem.model.integer.any():
        assert best.x is not None
        problem, setup = problem.with_integers(best.x), setup.for_continuous()
    model = problem.model
    first = best.x if best.x is not None else np.clip(0, model.lower, model.upper)
    columns = _favoured(problem, setup, best, first)
    room = np.minimum(first - model.lower, model.upper - first)
    is_inside = room > _reach(problem, first) / 100
    is_held = np.isin(np.arange(len(first)), columns[~is_inside[columns]][budgets.FAVOURED :])
    smaller = problem.within(*(np.where(is_held, first, x) for x in (model.lower, model.upper)))
    ends = _ends(smaller, setup, best, first, columns[~is_held[columns]])
    refined = [] if best.x is None else [best.x]
    for cost, end in sorted(ends, key=lambda each: each[0]):
        is_poor = cost == math.inf or cost > best.cost + _share(problem, cost, _MISJUDGED)
        if is_poor or len(refined) > budgets.FINALISTS:
            break
        is_new = all((np.abs(end - x) > _reach(problem, x) / 2).any() for x in refined)
        if is_new or (len(refined) == 1 and cost < ends[0][0] - _share(problem, cost, _SAME)):
            refined.append(end)
            if _refine(problem, setup, best, end) is Stop.UNBOUNDED:
                return Outcome(Stop.UNBOUNDED)
    return Outcome(Stop.STALLED if ends else Stop.TOO_LARGE)


def _ends(
    problem: Problem, setup: Setup, best: Incumbent, first: Array, columns: Array
) -> list[tuple[float, Array]]:
    """The estimated cost and the end of each quick descent, beginning with that from ``first``."""
    trial, count = _trials(problem, setup, best, first)
    if count < 2:
        return []
    ends = [trial(first, (problem.model.lower, problem.model.upper))]
    lowest, starts = ends[0][0], _starts(problem, first, columns)
    for _ in range(count):
        check_time()
        if (start := next(starts, None)) is None:
            break
        cost, end = trial(*start)
        if cost < math.inf:
            ends.append((cost, end))
            if cost < lowest - _share(problem, cost, _SAME):
                lowest = cost
                starts = itertools.chain(_starts(problem, end, columns, alone=False), starts)
    return ends


def _reach(problem: Problem, x: Array) -> Array:
    """How far each Var may move for a point to count as near this one."""
    sizes = np.maximum(np.abs(x), np.abs(x[problem.is_risky]).mean())
    return np.where(problem.is_risky, _REACH * sizes, np.inf)


def _refine(problem: Problem, setup: Setup, best: Incumbent, x: Array) -> Stop:
    """In a box around the point at first, since one cut alone would send it anywhere."""
    model, reach = problem.model, _reach(problem, x)
    lower, upper = np.maximum(model.lower, x - reach), np.minimum(model.upper, x + reach)
    found = best.within()
    stop = descent.finish(problem.within(lower, upper), setup, found, x).stop
    if found.x is not None and (np.abs(found.x - x) <= 0.99 * reach).all():
        return stop
    return descent.finish(problem, setup, best.within(), x if found.x is None else found.x).stop


def _share(problem: Problem, cost: float, share: float) -> float:
    return share * abs(cost - problem.model.cost[0])


def _trials(problem: Problem, setup: Setup, best: Incumbent, near: Array) -> tuple[Trial, int]:
    """How to try a start, and how many can be afforded."""
    if problem.is_small:
        smoothed = smoothing.Smoothed(problem, near, budgets.RESTART_POINTS)
        windows = budgets.RESTART_WINDOWS

        def by_smoothing(start: Array, bounds: Bounds) -> tuple[float, Array]:
            held = smoothed.descend(start, windows[:-1], bounds)[1]
            return smoothed.descend(held, windows[-1:])

        return by_smoothing, budgets.DENSE_STARTS.at(smoothed.size)

    def by_refining(start: Array, bounds: Bounds) -> tuple[float, Array]:
        held = descent.approach(problem.within(*bounds), setup, best.within(), start).last
        found = best.within()
        descent.approach(problem, setup, found, start if held is None else held.x)
        return (math.inf, start) if found.x is None else (found.cost, found.x)

    return by_refining, _restarts_afforded(problem)


def _favoured(problem: Problem, setup: Setup, best: Incumbent, x: Array) -> Array:
    """The Vars that carry risk, by their reduced costs for each spread that they add."""
    risky, loop = np.flatnonzero(problem.is_risky), Refinement(problem, setup, best.within())
    loop.master.wants_duals = True
    loop.separation.hold_points()
    loop.begin(x)
    loop.run(1)
    if (duals := loop.solution.duals()) is None:
        return risky
    return risky[np.argsort(np.abs(duals.columns[risky]) / problem.spreads[risky], kind="stable")]


def _starts(
    problem: Problem, x: Array, risky: Array, alone: bool = True
) -> Iterator[tuple[Array, Bounds]]:
    """Points, each with the bounds that hold it at first."""
    lower, upper = problem.model.lower, problem.model.upper
    rest = np.clip(0, lower, upper)
    used = np.abs(x - rest)[risky]
    is_used = used > 1e-3 * used.max()
    usual = used[is_used].mean() if is_used.any() else 1.0

    def forced(columns: Array | int, values: Array | float) -> tuple[Array, Bounds]:
        start, low, high = x.copy(), lower.copy(), upper.copy()
        start[columns] = low[columns] = high[columns] = np.clip(
            values, lower[columns], upper[columns]
        )
        return start, (low, high)

    for column, is_in in zip(risky.tolist(), is_used):
        if alone:
            start, bounds = forced(risky[risky != column], rest[risky[risky != column]])
            start[column] = np.clip(rest[column] + used.sum(), lower[column], upper[column])
            yield start, bounds
        away = 1 if upper[column] > rest[column] else -1
        values = (rest[column], 2 * x[column] - rest[column]) if is_in else ()
        for value in values or rest[column] + away * usual * np.array([1, 0.5]):
            yield forced(column, value)
