"""``confidence=``: a path of answers that is learnt on some observations, and tested on the rest.

The path runs from safest to cheapest, and does not depend on the rows that test it. Its points are
tested in that order until one fails, which costs no confidence.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...approximations.pinned import ROOM, pinned_rows
from ...arrays import Array, largest_row, stacked
from ...components.chance.observations import Tables
from ...distributions.inference.holdout import learning_size, shrunk_frame
from ...distributions.laws.elliptical import WorstCase
from ...distributions.numerics.binomial import allowed_failures, observations_needed
from ...lazy import scipy
from ..engines.choice import Setup
from ..loop.incumbent import Incumbent
from ..loop.outcome import Outcome, Stop
from ..reading.problem import Problem
from ..reading.requirement import Requirement

Solve = Callable[[Problem, Setup, Incumbent], Outcome]

# What a radius shrinks by from one solve to the next: while the learnt rows show next to no risk,
# after that, and where integers allow no points in between.
_STRIDE, _STEP, _INTEGER_STEP = 0.65, 0.87, 0.97
# The path starts this many leaps beyond what seems safe, in case the learnt rows were mild.
_LEAP, _LEAPS = 0.3, 2
_POINTS_BETWEEN, _BISECTIONS, _LEAST_SCALE = 15, 4, 0.02
# A row's radius follows the mean of at least this share of its learnt tail. With this many points
# there, it follows it half way.
_TAIL, _HALF_TRUSTED = 0.1, 10


class Holdout(NamedTuple):
    """A requirement whose observations are split."""

    requirement: Requirement
    shape: WorstCase
    learnt: Array
    held_out: Array
    allowed: int

    def failures(self, coefficients: Array, points: Array, rounding: float = 0.0) -> int:
        rows = self.requirement.rows(coefficients).copy()
        rows[:, 0] += ROOM * self.shape.frame.spread(rows[:, 1:])
        return int((largest_row(rows, points) > rounding).sum())


class Point(NamedTuple):
    x: Array
    #: The problem with the ellipsoids that gave this point, or the next one.
    problem: Problem


def applies(problem: Problem) -> bool:
    return any(requirement.confidence for requirement in problem.requirements)


def run(problem: Problem, setup: Setup, best: Incumbent, solve: Solve) -> Outcome:
    path, priced = Path(problem, setup, best, solve), None
    for point in path.points():
        if not path.passes(point.x):
            break
        if best.keep(problem, point.x, problem.model.objective_at(point.x)):
            priced = point.problem
    if best.x is None:
        if path.is_infeasible:
            best.offer_bound(math.inf)
        return Outcome(Stop.UNBOUNDED if path.is_unbounded else Stop.NOT_VOUCHED_FOR)
    if not all(holdout.requirement.confidence for holdout in path.holdouts.values()):
        # The others were split only to keep the path apart from the held-out rows.
        solve(_pinned(problem, best.x), setup, best.within())
    return Outcome(Stop.VOUCHED_FOR, priced=priced)


class Path:
    def __init__(self, problem: Problem, setup: Setup, best: Incumbent, solve: Solve) -> None:
        self.problem, self.setup, self.best, self.solve = problem, setup, best, solve
        self.holdouts = _holdouts(self.problem)
        self.is_unbounded = self.is_infeasible = False
        #: The last optimum, which shows the rows that the next one will need.
        self._latest: Array | None = None
        self._radii = {
            number: np.full(r.count, max(float(scipy.special.ndtri(r.p)), 0.5))
            for number, (r, *_) in self.holdouts.items()
        }

    def passes(self, x: Array) -> bool:
        """Whether the held-out rows vouch for each requirement, or all its rows where they can."""
        seen = self.problem.assess(x)
        return all(
            holdout.failures(seen.coefficients, holdout.held_out, seen.rounding[k])
            <= holdout.allowed
            if holdout.requirement.confidence
            else seen.excess[k] <= seen.rounding[k]
            for k, holdout in self.holdouts.items()
        )

    def points(self) -> Iterator[Point]:
        """From the safest that is feasible to the cheapest."""
        usual, last, too_safe = self._calibrated(), None, None
        scale = usual / _LEAP**_LEAPS
        while scale > _LEAST_SCALE and not self.is_unbounded:
            point = self._solved(scale)
            if point is None:
                too_safe, scale = scale, scale * (_LEAP if scale > 1.01 * usual else _STEP)
                continue
            if last is None and too_safe is not None:
                last = self._safest(point, scale, too_safe)
                yield last
            yield from () if last is None else self._between(last, point)
            yield (last := point)
            scale *= _LEAP if scale > 1.01 * usual else self._step(point.x)

    def _step(self, x: Array) -> float:
        coefficients = self.problem.matrix @ x
        risk = max(
            holdout.failures(coefficients, holdout.learnt, 1e-9)
            / len(holdout.learnt)
            / (1 - holdout.requirement.p)
            for holdout in self.holdouts.values()
        )
        if self.problem.model.integer.any() or self.problem.model.nonlinear:
            return _INTEGER_STEP if risk else _STEP
        return _STEP if risk > 0.2 else _STRIDE

    def _safest(self, point: Point, feasible: float, infeasible: float) -> Point:
        for _ in range(_BISECTIONS):
            middle = math.sqrt(feasible * infeasible)
            if (found := self._solved(middle)) is None:
                infeasible = middle
            else:
                point, feasible = found, middle
        return point

    def _between(self, first: Point, second: Point) -> Iterator[Point]:
        model = self.problem.model
        if model.nonlinear or (first.x != second.x)[model.integer].any():
            return
        is_alone = len(self.holdouts) == len(self.problem.requirements)
        for share in np.arange(1, _POINTS_BETWEEN + 1) / (_POINTS_BETWEEN + 1):
            x = model.cleaned(first.x + share * (second.x - first.x))
            if is_alone or second.problem.assess(x).is_verified:
                yield Point(x, second.problem)

    def _solved(self, scale: float) -> Point | None:
        """The optimum with each row of a holdout held over its ellipsoid."""
        requirements = [
            r for k, r in enumerate(self.problem.requirements) if k not in self.holdouts
        ]
        for number, (r, shape, *_) in self.holdouts.items():
            for k, radius in enumerate(scale * self._radii[number]):
                row = replace(r.row(k), confidence=None, is_rough=True)
                requirements.append(replace(row, law=shape, p=shape.level(radius)))
        requirements.sort(key=lambda requirement: requirement.start)
        problem, found = self.problem.changed(requirements=requirements), self.best.aside()
        found.hint = self._latest
        outcome = self.solve(problem, self.setup, found)
        self._latest = self._latest if found.x is None else found.x
        self.is_unbounded = outcome.stop is Stop.UNBOUNDED
        self.is_infeasible = found.is_infeasible and outcome.last is None
        return None if found.x is None or self.is_unbounded else Point(found.x, problem)

    def _calibrated(self) -> float:
        """Widen the rows whose tails are long. Returns a scale that seems safe."""
        point = self._solved(1.0) if sum(map(len, self._radii.values())) > 1 else None
        x = np.eye(1, len(self.problem.model.cost))[0] if point is None else point.x
        coefficients, start, self.is_unbounded = self.problem.matrix @ x, 3.0, False
        for number, (requirement, shape, learnt, *_) in self.holdouts.items():
            directions, offsets = requirement.rows(coefficients)[:, 1:], learnt - shape.frame.centre
            spreads, share = (
                shape.frame.spread(directions),
                max(min(2 - 2 * requirement.p, 0.5), _TAIL),
            )
            scores, count = np.sort(directions @ offsets.T), math.ceil(share * len(learnt))
            normal = scipy.stats.norm.pdf(scipy.special.ndtri(share)) / share
            ratios = np.divide(
                scores[:, -count:].mean(axis=1),
                normal * spreads,
                out=np.ones(len(spreads)),
                where=spreads > 0,
            )
            self._radii[number] *= 1 + (np.maximum(ratios, 0.3) - 1) * count / (
                count + _HALF_TRUSTED
            )
            scales = shape.frame.spread(np.eye(shape.dimension))
            farthest = (np.abs(offsets).max(axis=0) / np.where(scales > 0, scales, 1)).max()
            start = max(
                start, 1.5 * min(farthest, math.sqrt(len(learnt))) / self._radii[number].min()
            )
        return start


def _holdouts(problem: Problem) -> dict[int, Holdout]:
    """The requirements to be tested, and any other that may rest on the same rows."""
    requirements = problem.requirements
    forms = {k: r.constraint.form for k, r in enumerate(requirements) if r.law.observations}
    tables = Tables(forms.values())
    samples = {k: tables.sample(form) for k, form in forms.items()}
    asked = {
        (n, r.law.dimension, r.p, r.confidence)
        for k, r in enumerate(requirements)
        if r.confidence
        for n in samples[k].lengths
    }
    learnt: dict[int, int] = {}
    for count, *rest in sorted(asked):
        size, (_, p, confidence) = learning_size(count, *rest), rest  # type: ignore[arg-type]
        can_test = count - learnt.get(count, 0) >= observations_needed(p, confidence)
        learnt[count] = max(learnt.get(count, 0), size) if can_test else size
    holdouts, splits = {}, {}
    for number, sample in samples.items():
        requirement = requirements[number]
        if sample.lengths & learnt.keys() and requirement.constraint.p < 1:
            if requirement.law not in splits:
                parts = sample.split(
                    lambda count: learnt.get(count, count // 2), problem.verifier.seed
                )
                splits[requirement.law] = WorstCase(*shrunk_frame(parts[0])), *parts
            shape, first, second = splits[requirement.law]
            allowed = allowed_failures(len(second), requirement.p, requirement.confidence or 0.5)
            holdouts[number] = Holdout(requirement, shape, first, second, allowed)
    return holdouts


def _pinned(problem: Problem, x: Array) -> Problem:
    """Plain rows in place of the tested requirements, which keep what the test has shown."""
    model, blocks, kept = copy.copy(problem.model), [], []
    for number, requirement in enumerate(problem.requirements):
        if not requirement.confidence:
            kept.append(number)
            continue
        for row in map(requirement.row, range(requirement.count)):
            block = problem.matrix[row.start : row.stop]
            blocks.append(pinned_rows(block[[0]].toarray()[0], block[1:].T, x, row.law))
    model.matrix = scipy.sparse.csr_array(stacked(model.matrix, *blocks))
    added = np.zeros(model.matrix.shape[0] - len(model.row_lower))
    model.row_lower, model.row_upper = (
        np.r_[model.row_lower, added - np.inf],
        np.r_[model.row_upper, added],
    )
    return problem.only(kept).changed(model=model)
