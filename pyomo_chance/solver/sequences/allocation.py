"""A joint requirement of many rows, by giving each row a radius of its own.

Each row is held by itself over an ellipsoid, which is a convex problem. The radii start equal. Then
risk moves to the rows that pay most for it, until every row's share of the risk is its share of the
price. The law itself measures the risk, so rows that fail together are counted once.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from ...approximations.shares import CERTAIN
from ...arrays import Array
from .. import budgets
from ..engines.choice import Setup
from ..loop.incumbent import Incumbent
from ..loop.outcome import Outcome, Stop
from ..loop.refinement import Refinement
from ..reading.problem import Problem
from ..reading.verifier import joint_window
from .certify import Solve
from .radii import Ellipsoids, rebalance

# In spreads: how far inside its limit the answer aims to be, and how far it may be.
_AIM, _CLOSE_ENOUGH = 5e-4, 2e-3
# In spreads past the limit: a point that is as good as there, and one not worth verifying.
_SURE, _HOPELESS = 0.005, 0.1
# The steps in which the radii stay equal, and those after which a step is half as long, since
# prices jump as rows come to bind.
_EQUAL_STEPS, _HALVING = 3, 3
# How many times its own level a point may be shifted by, where rows do not follow their radii.
_MOST_GAIN = 4.0


def leaves_room(problem: Problem) -> bool:
    """Whether ellipsoids only stand in for the laws, and a descent on those can be afforded."""
    joint = [problem.requirements[number] for number in problem.large_joint]
    is_inexact = not all(each.law.is_elliptical for each in joint)
    return is_inexact and sum(each.count for each in joint) <= budgets.POLISHED_ROWS


def run(problem: Problem, setup: Setup, best: Incumbent, solve: Solve) -> Outcome:
    search = _Search(problem, setup, best, solve)
    if problem.model.integer.any():
        search.try_plans()
    else:
        search.allocate(Ellipsoids(problem, problem))
    if search.is_unbounded:
        return Outcome(Stop.UNBOUNDED)
    last = None if search.closest is None else problem.assess(search.closest)
    return Outcome(Stop.NO_POINT if best.x is None else Stop.STALLED, last, search.priced)


class _Estimate(NamedTuple):
    """What the guide expects once a point's radii are shifted to the right risk."""

    cost: float
    #: The most spreads by which the point itself is past a limit.
    level: float
    radii: dict[int, Array]
    x: Array


class _Search:
    def __init__(self, problem: Problem, setup: Setup, best: Incumbent, solve: Solve) -> None:
        self.problem, self.setup, self.best, self.solve = problem, setup, best, solve
        #: The problem behind the best point.
        self.priced: Problem | None = None
        self.is_unbounded = False
        #: The point that the guide saw nearest to holding, and how far out that was.
        self.closest: Array | None = None
        self._least_level = math.inf

    def try_plans(self) -> None:
        """Integers are chosen under equal radii, on the way to those that give the right risk."""
        tried, brief = set(), self.setup.without_proof()
        equal = Ellipsoids(self.problem, self.problem)
        for _ in range(budgets.ALLOCATED_PLANS):
            x = self._optimum(equal, brief, None)
            if x is None:
                return
            self._move(equal, x, {}, 0.0)
            if (plan := x[self.problem.model.integer].tobytes()) not in tried:
                tried.add(plan)
                self.allocate(Ellipsoids(self.problem, self.problem.with_integers(x)))

    def allocate(self, rows: Ellipsoids) -> None:
        """With no integers free. The guide shows the way, and the law itself the end."""
        estimates, x = [], None
        for number in range(budgets.ALLOCATIONS.at(self.problem.matrix.nnz)):
            x, prices = self._rough_optimum(rows, x)
            if x is None:
                return
            step = (number >= _EQUAL_STEPS) / (1 + max(number - _EQUAL_STEPS, 0) / _HALVING)
            estimates.append(self._move(rows, x, prices, step))
        near = [each for each in estimates if each.level < _HOPELESS]
        # Where there is little room, the cheapest may not bear its shift.
        cheapest = min(near, key=lambda each: each.cost, default=None)
        surest = min(near, key=lambda each: (max(each.level, _SURE), each.cost), default=None)
        for each in (cheapest,) if surest is cheapest else (cheapest, surest):
            if each is not None and each.cost < self.best.cost:
                rows.radii = each.radii
                self._settle(rows, each.x)

    def _move(self, rows: Ellipsoids, x: Array, prices: dict[int, Array], step: float) -> _Estimate:
        """Change the radii for the next point. With no ``step`` they all shift alike."""
        cost, farthest, shifted = self.problem.model.objective_at(x), 0.0, {}
        for number, standard in rows.seen_at(x).items():
            requirement, radii = self.problem.requirements[number], rows.radii[number]
            shifted[number] = radii.copy()
            if not len(standard.rows):
                continue
            law, window = requirement.law, joint_window(len(standard.rows))
            boundary = self.problem.verifier.boundary(law, standard.rows, requirement.p, window)
            shifted[number] += boundary.level
            farthest = max(farthest, boundary.level)
            worth = prices.get(number, 0 * radii)[standard.varying] * standard.scales
            # A shift moves only the rows that bind, so it goes less far than it seems to.
            cost += 2 * worth.sum() * max(boundary.level, 0)
            if step and worth.any():
                rebalance(radii, worth, standard, boundary, step)
            else:
                radii += boundary.level
        if farthest < self._least_level:
            self.closest, self._least_level = x, farthest
        return _Estimate(cost, farthest, shifted, x)

    def _settle(self, rows: Ellipsoids, start: Array) -> None:
        """Shift all radii alike, until the law says that the point just holds."""
        x, shifts = start, dict[int, tuple[float, float]]()
        for _ in range(budgets.SHIFTS):
            if (found := self._optimum(rows, self.setup.for_continuous(), x)) is None:
                return
            x, seen, levels = found, self.problem.assess(found), [0.0]
            standards = rows.seen_at(x)
            if self.best.offer(self.problem, seen) <= self.best.cost < math.inf:
                self.priced = rows.apart(self.problem)
            for number, standard in standards.items():
                r, radii = self.problem.requirements[number], rows.radii[number]
                if len(standard.rows):
                    levels.append(self.problem.verifier.joint_level(r.law, standard.rows, r.p))
                    shifts[number] = _shift(levels[-1] + _AIM, *shifts.get(number, (0, 0)))
                    radii += shifts[number][1]
                # What is left of a flat row's random term is noise, which must never fail it.
                radii[standard.flat] = CERTAIN
            if seen.is_verified and min(levels) >= -_CLOSE_ENOUGH:
                return

    def _optimum(self, rows: Ellipsoids, setup: Setup, hint: Array | None) -> Array | None:
        problem, found = rows.problem(), self.best.aside()
        found.hint = None if hint is None else rows.padded(hint)
        outcome = self.solve(problem, setup, found)
        if found.x is None and outcome.stop is not Stop.UNBOUNDED and rows.soften():
            return self._optimum(rows, setup, hint)
        return self._point(outcome, found.x, rows)

    def _rough_optimum(
        self, rows: Ellipsoids, start: Array | None
    ) -> tuple[Array | None, dict[int, Array]]:
        """Also what a unit of room is worth to each row, if the engine has duals."""
        setup = replace(self.setup.for_continuous(), tol=max(self.setup.tol, _CLOSE_ENOUGH))
        loop = Refinement(rows.problem(), setup, self.best.aside())
        loop.master.wants_duals = True
        loop.begin(None if start is None else rows.padded(start))
        stop = loop.run(4 * budgets.ROUGH_ROUNDS, needs_verified=False)
        if loop.seen is not None and loop.seen.give > 0 and rows.soften():
            return self._rough_optimum(rows, start)
        has_point = loop.seen is not None and loop.seen.give <= 0 and stop is not Stop.NO_POINT
        x = self._point(loop.outcome(stop), loop.seen.x if loop.seen and has_point else None, rows)
        duals = None if x is None or stop is Stop.UNBOUNDED else loop.solution.duals()
        return x, {} if duals is None else rows.prices(duals.columns)

    def _point(self, outcome: Outcome, x: Array | None, rows: Ellipsoids) -> Array | None:
        """Radii that are too small can leave a model unbounded, so the law must confirm that."""
        last = None if outcome.last is None else outcome.last.x[: rows.width]
        self.closest = last if self.closest is None else self.closest
        if outcome.stop is Stop.UNBOUNDED and last is not None:
            self.is_unbounded |= self.problem.assess(last).is_verified
            return None if self.is_unbounded else last
        return None if x is None else x[: rows.width]


def _shift(level: float, earlier: float, moved: float) -> tuple[float, float]:
    """A level, and by a secant the shift that takes it to zero."""
    gain = moved / (earlier - level) if moved * (earlier - level) > 0 else 1.0
    return level, level * min(max(gain, 1 / _MOST_GAIN), _MOST_GAIN)
