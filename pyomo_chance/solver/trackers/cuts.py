"""Cuts on the quantile.

A cut is the inequality at the point of ξ that binds. It is valid where the quantile is convex, and
is withdrawn once a later point shows that it is not.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...approximations.cuts import onto_quantile
from ...arrays import Array
from ...distributions.laws.elliptical import Elliptical
from ..reading.problem import Problem
from ..reading.requirement import NEAR, Assessment, Shape
from .base import MOST_MARGIN, Relation, Tracker

# In spreads: what a sampled quantile cannot resolve.
_SAMPLE_NOISE = 5e-4
# An interior point stops short of a row by this share of the margin that holds it back.
_HAIR = 0.01


class Cut(NamedTuple):
    handle: int
    values: Array


class Cuts(Tracker):
    """For any individual requirement."""

    #: The share of the risk, either side of the quantile, that a sampled gradient averages over.
    window = 0.3

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.cuts: list[Cut] = []
        #: Rows that last until the next point.
        self.provisional: list[int] = []
        self._tol = max(self.tol, _SAMPLE_NOISE) if self.shape.is_smoothed else self.tol
        #: Grows while points fail though the rows are right, to within the noise.
        self._caution = 1.0
        #: How far the law itself lies above the sample that the cuts follow.
        self._offset = 0.0

    @classmethod
    def applies(cls, problem: Problem, shape: Shape) -> bool:
        return shape.count == 1

    @classmethod
    def relation_to(cls, problem: Problem, shape: Shape) -> Relation:
        is_outer = not shape.is_smoothed and shape.law.is_known_regular(shape.p)
        return Relation.OUTER if is_outer else Relation.NEITHER

    @property
    def is_relaxation(self) -> bool:
        return super().is_relaxation and not self.provisional

    def seed(self) -> None:
        for number in range(self.shape.count):
            self.provisional.append(self.add_row(self.shape.row_at(self.law.frame.centre, number)))

    def relax(self) -> None:
        self.forget_model()
        self.drop_cones()

    def shed_margin(self) -> None:
        self.margin = min(self._offset, self.margin)

    def forget_model(self) -> None:
        """Keep only the cuts."""
        self.subproblem.retire(self.provisional)
        self.provisional.clear()

    def restart(self, window: float, seen: Assessment) -> None:
        """Follow the quantile averaged over another window, starting from a point."""
        self.window = window
        self.subproblem.retire([cut.handle for cut in self.cuts])
        self.cuts.clear()
        self.update(seen._replace(columns=None))  # The rows have changed since the engine's point.

    def update(self, seen: Assessment) -> bool:
        excess, spread = seen.excess[self.number], float(seen.spread[self.number])
        noise, margin = self._tol * spread + seen.rounding[self.number], self.margin
        predicted = self.predicted(seen)
        has_room = bool(self.cuts) and predicted + margin < -noise - _HAIR * abs(margin)
        if has_room and self.is_far_inside(seen):
            return True
        tangent = self.tangent(seen)
        error = abs(tangent @ seen.x[self.columns] - predicted)
        held_back = self.learn(seen, tangent, noise, predicted)
        is_slack = has_room and excess < -noise
        self.margin = self.next_margin(seen, 0 if is_slack else error, noise)
        is_right = max(error, held_back) <= noise or is_slack
        return is_right and margin - self.margin <= noise

    def next_margin(self, seen: Assessment, error: float, noise: float) -> float:
        """A margin that shrinks with the error gives verified points along the way."""
        is_failing = seen.excess[self.number] > noise * 1e-3 and not self.subproblem.is_elastic
        if error <= noise and is_failing:
            self._caution = min(self._caution * 1.5, 100)
        least = self._caution * self.least_margin(seen) * self._tol / self.tol
        wanted = min(error / 4, MOST_MARGIN * seen.spread[self.number])
        return self._offset + (max(least, wanted) if least and error > noise else least)

    def predicted(self, seen: Assessment) -> float:
        """What the rows written so far say that the quantile is."""
        x = seen.x[self.columns]
        return max((cut.values @ x for cut in self.cuts), default=-np.inf)

    def tangent(self, seen: Assessment) -> Array:
        """The coefficients of x in the cut at this point."""
        rows, law = self.requirement.rows(seen.coefficients), self.law
        if self.shape.is_smoothed:
            boundary = self.problem.verifier.boundary(law, rows, self.p, self.window)
            self._offset = seen.excess[self.number] - boundary.level
            return self.shape.row_at(boundary.weights @ boundary.points)
        if seen.spread[self.number] <= 1e-13 * self.unit:
            return self.shape.row_at(law.frame.centre)
        point = law.gradient(rows[0, 1:], self.p)
        return (
            self.shape.row_at(point) if isinstance(law, Elliptical) else self.cut_from(point, seen)
        )

    def cut_from(self, point: Array, seen: Assessment) -> Array:
        """The cut at a point of ξ, moved so that it gives the quantile exactly."""
        row = self.requirement.rows(seen.coefficients)
        quantile = seen.excess[self.number] - row[0, 0]
        if self.is_far_inside(seen):  # The excess is then only a bound.
            quantile = self.problem.verifier.quantiles(self.law, row[:, 1:], self.p)[0]
        return self.shape.row_at(onto_quantile(self.law, point, row[0, 1:], quantile))

    def is_far_inside(self, seen: Assessment) -> bool:
        return bool(seen.excess[self.number] <= -NEAR * seen.spread[self.number])

    def learn(self, seen: Assessment, tangent: Array, noise: float, predicted: float) -> float:
        """Write the rows for this point. Returns how far the old ones held the last step back."""
        value = tangent @ seen.x[self.columns]
        self.forget_model()
        if self.withdraw_wrong_cuts(seen, value, noise) or predicted < value - 1e-3 * noise:
            self.add_cut(tangent)
        return 0.0

    def add_cut(self, tangent: Array) -> None:
        self.cuts.append(Cut(self.add_row(tangent), tangent))

    def withdraw_wrong_cuts(self, seen: Assessment, value: float, noise: float) -> bool:
        """A cut goes only when it binds and the quantile lies below it. True if any went."""
        limit = max(value + noise / 2, seen.give * self.unit - self.margin - noise)
        is_wrong = [cut.values @ seen.x[self.columns] > limit for cut in self.cuts]
        self.subproblem.retire([cut.handle for cut, wrong in zip(self.cuts, is_wrong) if wrong])
        self.cuts = [cut for cut, wrong in zip(self.cuts, is_wrong) if not wrong]
        return any(is_wrong)
