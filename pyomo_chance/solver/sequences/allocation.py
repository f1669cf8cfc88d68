"""A joint requirement of many rows, by giving each row a radius of its own.

Each row is held by itself over an ellipsoid, which is a convex problem. The radii start equal. Then
risk moves to the rows that pay most for it, until every row's share of the risk is its share of the
price. The law itself measures the risk, so rows that fail together are counted once.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...approximations.cuts import Boundary
from ...approximations.shares import CERTAIN, Standard, owned_shares, standardised
from ...arrays import Array
from ...distributions.laws.elliptical import Elliptical
from ...lazy import scipy
from .. import budgets
from ..engines.choice import Setup
from ..loop.incumbent import Incumbent
from ..loop.outcome import Outcome, Stop
from ..loop.refinement import Refinement
from ..reading.problem import Problem
from ..reading.requirement import Requirement
from ..reading.verifier import joint_window
from ..results.duals import with_room
from .certify import Solve

# The probability whose ellipsoid has radius one.
_UNIT_LEVEL = 0.8413447460685429
# The part of the way to a balance that a step goes, and the most that it moves, in decays.
_DAMPING, _LONGEST_STEP = 0.6, 1.5
# Shares of the risk and of the price below this, over all rows, are too small to go by.
_NEGLIGIBLE = 0.03
# In spreads: how far inside its limit the answer aims to be, and how far it may be.
_AIM, _CLOSE_ENOUGH = 5e-4, 2e-3
_LEAST_RADIUS = 0.05
# The steps after which a step is half as long, since prices jump as rows come to bind.
_HALVING = 3
# In spreads: a point that is left this far out is not worth the draws that verify.
_HOPELESS = 0.1


def crowded(problem: Problem) -> list[int]:
    """The joint requirements whose rows are too many, and too free, for a descent from afar."""
    found = []
    for number in problem.joint:
        count, columns = problem.requirements[number].count, problem.shape(number).columns
        size = count * (problem.is_risky & ~problem.model.integer)[columns].sum()
        if count > budgets.JOINT_ROWS and size > budgets.JOINT_SIZE:
            found.append(number)
    return found


def leaves_room(problem: Problem) -> bool:
    """Whether ellipsoids only stand in for the laws, and a descent on those can be afforded."""
    joint = [problem.requirements[number] for number in crowded(problem)]
    is_inexact = not all(isinstance(each.law, Elliptical) for each in joint)
    return is_inexact and sum(each.count for each in joint) <= budgets.POLISHED_ROWS


def run(problem: Problem, setup: Setup, best: Incumbent, solve: Solve) -> Outcome:
    search = _Search(problem, setup, best, solve)
    if problem.model.integer.any():
        search.try_plans()
    else:
        search.allocate(problem)
    if search.is_unbounded:
        return Outcome(Stop.UNBOUNDED)
    last = None if search.x is None else problem.assess(search.x)
    return Outcome(Stop.NO_POINT if best.x is None else Stop.STALLED, last, search.priced)


class _Point(NamedTuple):
    x: Array
    #: For each row that has a radius, the gain from a unit of room; None if there are no duals.
    prices: Array | None


class _Estimate(NamedTuple):
    """What the guide expects once a point's radii are shifted to the right risk."""

    cost: float
    #: The most spreads by which the point itself is past a limit.
    level: float
    radii: Array
    x: Array


class _Search:
    def __init__(self, problem: Problem, setup: Setup, best: Incumbent, solve: Solve) -> None:
        self.problem, self.setup, self.best, self.solve = problem, setup, best, solve
        self.numbers = crowded(problem)
        self.joint = [problem.requirements[number] for number in self.numbers]
        ends = np.cumsum([each.count for each in self.joint]).tolist()
        self.places = [slice(end - each.count, end) for each, end in zip(self.joint, ends)]
        # No row can fail more often than all together.
        alone = [max(float(scipy.special.ndtri(each.p)), _LEAST_RADIUS) for each in self.joint]
        self.radii = np.repeat(alone, [each.count for each in self.joint])
        #: The last point, the radii that gave it, and the problem behind the best point.
        self.x: Array | None = None
        self._feasible = np.full(len(self.radii), _LEAST_RADIUS)
        self.priced: Problem | None = None
        self.is_unbounded = False

    def try_plans(self) -> None:
        """Integers are chosen under equal radii, on the way to those that give the right risk."""
        tried, brief = set(), replace(self.setup, node_limit=budgets.BRIEF_NODES)
        for _ in range(budgets.ALLOCATED_PLANS):
            found = self.best.aside()
            stop = self.solve(self._apart(self.problem), brief, found).stop
            self.is_unbounded = stop is Stop.UNBOUNDED
            if self.is_unbounded:
                return
            if not self._take(found.x) or found.x is None:
                continue
            self._move(_Point(found.x, None), 0.0)
            if (plan := found.x[self.problem.model.integer].tobytes()) not in tried:
                tried.add(plan)
                equal = self.radii.copy(), self._feasible.copy()
                self.allocate(self.problem.with_integers(found.x))
                self.radii, self._feasible = equal

    def allocate(self, problem: Problem) -> None:
        """For a problem with no free integers. The guide shows the way, and the law the end."""
        estimates = []
        for number in range(budgets.ALLOCATIONS.at(problem.matrix.nnz)):
            point = self._rough_optimum(problem)
            if self.is_unbounded:
                return
            if self._take(point and point.x) and point is not None:
                estimates.append(self._move(point, 1 / (1 + number / _HALVING)))
        near = [each for each in estimates if each.level < _HOPELESS]
        if near:
            _, _, self.radii, self.x = min(near, key=lambda each: each.cost)
            self._feasible = self.radii - _HOPELESS
        for _ in range(budgets.SHIFTS if near else 0):
            if self._is_settled(problem):
                return

    def _take(self, x: Array | None) -> bool:
        """Note the point that the radii gave. With none, go half the way back."""
        if x is None:
            self.radii = (self.radii + self._feasible) / 2
        else:
            self.x, self._feasible = x, self.radii.copy()
        return x is not None

    def _move(self, point: _Point, step: float) -> _Estimate:
        coefficients, shifted = self.problem.matrix @ point.x, self.radii.copy()
        cost, farthest = self.problem.model.objective_at(point.x), 0.0
        for number, places in zip(self.numbers, self.places):
            requirement, standard = (
                self.problem.requirements[number],
                self._standard(number, coefficients),
            )
            if not len(standard.rows):
                continue
            law, window = requirement.law, joint_window(len(standard.rows))
            boundary = self.problem.verifier.boundary(law, standard.rows, requirement.p, window)
            shifted[places] += boundary.level
            farthest = max(farthest, boundary.level)
            if point.prices is None:
                self.radii[places] += boundary.level
                continue
            worth = np.abs(point.prices[places][standard.varying]) * standard.scales
            # A shift moves only the rows that bind, so it goes less far than it seems to.
            cost += worth.sum() * boundary.level * (2 if boundary.level > 0 else 0.5)
            _rebalance(self.radii[places], worth, standard, boundary, step)
        np.maximum(self.radii, _LEAST_RADIUS, out=self.radii)
        return _Estimate(cost, farthest, np.maximum(shifted, _LEAST_RADIUS), point.x)

    def _is_settled(self, problem: Problem) -> bool:
        """Offer the optimum, and shift all radii alike to where the law says it would just hold."""
        found = self.best.aside()
        found.hint = self.x
        self.solve(self._apart(problem), self.setup.for_continuous(), found)
        if not self._take(found.x) or found.x is None:
            return False
        seen = self.problem.assess(found.x)
        if self.best.offer(self.problem, seen) <= self.best.cost < math.inf:
            self.priced = self._apart(self.problem)
        levels = [self._shift(*each, seen.coefficients) for each in zip(self.numbers, self.places)]
        return seen.is_verified and min(levels) >= -_CLOSE_ENOUGH

    def _standard(self, number: int, coefficients: Array) -> Standard:
        requirement, unit = self.problem.requirements[number], self.problem.units[number]
        return standardised(requirement.law, requirement.rows(coefficients), unit)

    def _shift(self, number: int, places: slice, coefficients: Array) -> float:
        """Returns how many spreads the requirement is past its limit."""
        requirement, standard = (
            self.problem.requirements[number],
            self._standard(number, coefficients),
        )
        radii, level = self.radii[places], 0.0
        if len(standard.rows):
            level = self.problem.verifier.joint_level(requirement.law, standard.rows, requirement.p)
            radii += level + _AIM
        # What is left of a flat row's random term is noise, which must never fail it.
        radii[standard.flat] = CERTAIN
        np.maximum(radii, _LEAST_RADIUS, out=radii)
        return level

    def _rough_optimum(self, problem: Problem) -> _Point | None:
        apart = self._apart(problem)
        roomy, width = with_room(apart), len(problem.model.cost)
        setup = replace(self.setup.for_continuous(), tol=max(self.setup.tol, _CLOSE_ENOUGH))
        loop = Refinement(roomy, setup, self.best.aside())
        loop.subproblem.wants_duals = True
        padding = 0, len(roomy.model.cost) - width
        loop.begin(None if self.x is None else np.pad(self.x, padding))
        stop = loop.run(4 * budgets.ROUGH_ROUNDS, needs_verified=False)
        self.is_unbounded = stop is Stop.UNBOUNDED
        if loop.seen is None or loop.seen.give or stop in (Stop.NO_POINT, Stop.UNBOUNDED):
            return None
        if (duals := loop.solution.duals()) is None:
            return _Point(loop.seen.x[:width], None)
        has_radius = [each.is_rough for each in apart.requirements for _ in each.inequalities]
        return _Point(loop.seen.x[:width], duals.columns[width : width + padding[1]][has_radius])

    def _apart(self, problem: Problem) -> Problem:
        radii = [self.radii[places] for places in self.places]
        return over_ellipsoids(problem, dict(zip(self.numbers, radii)))


def _rebalance(
    radii: Array, worth: Array, standard: Standard, boundary: Boundary, step: float
) -> None:
    """Widen the rows that have more of the risk than of the price, and keep the total right."""
    rows, varying = standard.rows, standard.varying
    shares, decay = owned_shares(rows, boundary)
    floor = _NEGLIGIBLE / len(rows)
    ratios = (shares + floor) / (worth / worth.sum() + floor) if worth.any() else np.ones(len(rows))
    moves = step * np.clip(_DAMPING * np.log(ratios), -_LONGEST_STEP, _LONGEST_STEP)
    # A row that has room brings its risk from where it is, and not from its radius.
    distances = -standard.at_centre[varying] / standard.scales
    present = np.where(shares > floor, np.maximum(distances, radii[varying]), radii[varying])
    shift = boundary.level + decay * math.log(shares @ np.exp(-moves) or 1)
    radii[varying] = present + decay * moves + shift
    radii[standard.flat] = np.maximum(radii[standard.flat], np.median(radii[varying]))


def over_ellipsoids(problem: Problem, radii: dict[int, Array]) -> Problem:
    """Each row (b, a) of some requirements becomes (b + aᵀ centre, radius × a), on a unit ball."""
    requirements: list[Requirement] = []
    blocks = []
    for number, requirement in enumerate(problem.requirements):
        if number not in radii:
            requirements.append(requirement)
            blocks.append(scipy.sparse.identity(requirement.stop - requirement.start))
            continue
        (centre, factor), height = requirement.law.frame, requirement.law.dimension + 1
        ball = Elliptical(0 * centre, factor)
        for row in map(requirement.row, range(requirement.count)):
            requirements.append(replace(row, law=ball, p=_UNIT_LEVEL, is_rough=True))
        first_row = scipy.sparse.csr_array(np.r_[1, centre][None])
        first_row.resize((height, height))
        at_centre = scipy.sparse.kron(scipy.sparse.identity(requirement.count), first_row)
        scales = np.outer(radii[number], np.arange(height) > 0).ravel()
        blocks.append(at_centre + scipy.sparse.diags(scales))
    matrix = scipy.sparse.csr_array(scipy.sparse.block_diag(blocks, "csr") @ problem.matrix)
    matrix.sort_indices()
    return problem.changed(requirements=requirements, matrix=matrix)
