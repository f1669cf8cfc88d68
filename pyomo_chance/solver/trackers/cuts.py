"""Cuts on the quantile, with a model of its curvature where cuts alone would be slow.

A cut is the inequality at the point of ξ that binds. It is valid where the quantile is convex, and
is withdrawn once a later point shows that it is not. The curvature is that of the ellipsoid from
the covariance, moved to match the quantile and its gradient at the last point.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...approximations.cuts import norm_slope, onto_quantile
from ...approximations.inequality import VANISHED
from ...arrays import Array
from ...distributions.laws.elliptical import Elliptical
from ...lazy import scipy
from ..reading.problem import Problem
from ..reading.requirement import LOW_RANK, NEAR, Assessment, Shape
from .base import Relation, Tracker

# In spreads: what a sampled quantile cannot resolve, and the most margin that an error earns.
_SAMPLE_NOISE = 5e-4
_MOST_MARGIN = 0.05
_HAIR = 0.01
# Where the random term has vanished, cuts alone get a few tries.
_RETRIES = 5
# Among many requirements, a spread below this share of the unit counts as none.
_FLAT = 1e-3
_KEPT_CUTS = 2


class Cut(NamedTuple):
    handle: int
    values: Array


def needs_curvature(problem: Problem, shape: Shape) -> bool:
    """Whether cuts alone would take too many rounds."""
    is_worth_it = problem.is_large and not problem.model.integer.any()
    return shape.rank > (1 if is_worth_it else LOW_RANK)


class Cuts(Tracker):
    """For any individual requirement."""

    #: The share of the risk, either side of the quantile, that a sampled gradient averages over.
    window = 0.3

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.cuts: list[Cut] = []
        #: Rows that last until the next point.
        self.provisional: list[int] = []
        self.curvature = self._first_curvature = max(float(scipy.special.ndtri(self.p)), 0.5)
        self._curved: tuple[Array, Array] | None = None
        self._is_relaxed, self._retries, self._caution = False, 0, 1.0
        #: How far the law itself lies above the sample that the cuts follow.
        self._offset = 0.0

    @classmethod
    def applies(cls, problem: Problem, shape: Shape) -> bool:
        return shape.count == 1

    @classmethod
    def relation_to(cls, problem: Problem, shape: Shape) -> Relation:
        law = shape.law
        if shape.is_smoothed:
            return Relation.NEITHER
        if law.is_known_regular(shape.p) or shape.is_right_hand_side or shape.rank == 0:
            return Relation.OUTER
        if not shape.is_piecewise_linear or shape.basis is None or len(shape.basis) > 1:
            return Relation.NEITHER
        both = np.vstack([shape.basis, -shape.basis])
        is_convex = problem.verifier.quantiles(law, both, shape.p).sum() >= 0
        return Relation.OUTER if is_convex or shape.inequality().sign != 0 else Relation.NEITHER

    @cached_property
    def is_passive(self) -> bool:  # type: ignore[override]
        return self.shape.is_piecewise_linear and Relation.OUTER in self.relation

    @property
    def is_concave(self) -> bool:
        """Whether the quantile is known to lie below each of its cuts."""
        return isinstance(self.law, Elliptical) and not self.law.is_known_regular(self.p)

    @property
    def is_curved(self) -> bool:
        is_wanted = self.shape.count == 1 and not self._is_relaxed and not self.is_concave
        return is_wanted and needs_curvature(self.problem, self.shape)

    @property
    def is_costly(self) -> bool:
        """Whether it is one of many of high rank, whose old cuts slow every round."""
        return self.problem.is_large and self.is_curved and self.shape.rank > LOW_RANK

    @property
    def is_relaxation(self) -> bool:
        return super().is_relaxation and not self.provisional

    def seed(self) -> None:
        for number in range(self.shape.count):
            row = self.shape.row_at(self.law.frame.centre, number)
            self.provisional.append(
                self.add_row(row, *[self._norm_term() for _ in range(self.is_curved)])
            )

    def relax(self) -> None:
        self._is_relaxed = True
        self.forget_curvature()
        self.drop_cones()

    def shed_margin(self) -> None:
        self.margin = min(self._offset, self.margin)

    def forget_curvature(self) -> None:
        self.subproblem.retire(self.provisional)
        self.provisional.clear()
        self._curved = None

    def restart(self, window: float, seen: Assessment) -> None:
        """Follow the quantile averaged over another window, starting from a point."""
        self.window = window
        self.forget_cuts()
        self.update(seen._replace(columns=None))  # The rows have changed since the engine's point.

    def forget_cuts(self) -> None:
        self.subproblem.retire([cut.handle for cut in self.cuts])
        self.cuts.clear()

    def _norm_term(self) -> tuple[int, float]:
        return self.norm(max(self.tol / 8, 1e-7)), self.curvature

    def tangent(self, seen: Assessment) -> Array:
        """The coefficients of x in the cut at this point."""
        rows, law, verifier = (
            self.requirement.rows(seen.coefficients),
            self.law,
            self.problem.verifier,
        )
        if self.shape.is_smoothed:
            boundary = verifier.boundary(law, rows, self.p, self.window)
            self._offset = seen.excess[self.number] - boundary.level
            return self.shape.row_at(boundary.weights @ boundary.points)
        direction, point = rows[0, 1:], law.frame.centre
        if seen.spread[self.number] <= 1e-13 * self.unit:
            return self._row_at_zero()
        if not self.shape.is_piecewise_linear:
            point = law.gradient(direction, self.p)
        if self.shape.is_piecewise_linear or not isinstance(law, Elliptical):
            quantile = seen.excess[self.number] - rows[0, 0]
            if self._is_far_inside(seen):  # The excess is then only a bound.
                quantile = verifier.quantiles(law, direction[None], self.p)[0]
            point = onto_quantile(law, point, direction, quantile)
        return self.shape.row_at(point)

    def _row_at_zero(self) -> Array:
        """With no random term at the point, a line of a rank-one quantile, or else the centre."""
        law, basis = self.law, self.shape.basis
        if (
            not self.shape.is_piecewise_linear
            or basis is None
            or len(basis) != 1
            or not law.frame.spread(basis)[0]
        ):
            return self.shape.row_at(law.frame.centre)
        direction = basis * (self.shape.inequality().sign or 1)
        quantile = self.problem.verifier.quantiles(law, direction, self.p)[0]
        return self.shape.row_at(onto_quantile(law, law.frame.centre, direction[0], quantile))

    def _is_far_inside(self, seen: Assessment) -> bool:
        return bool(seen.excess[self.number] <= -NEAR * seen.spread[self.number])

    def predicted(self, seen: Assessment) -> float:
        """What the rows written so far say that the quantile is."""
        x = seen.x[self.columns]
        values = [cut.values @ x for cut in self.cuts]
        if self._curved is not None:
            values.append(self._curved[0] @ x + self.curvature * self._bend(x))
        return max(values, default=-np.inf)

    def _bend(self, x: Array) -> float:
        assert self._curved is not None
        return self.unit * (np.linalg.norm(self.factor() @ x) - self._curved[1] @ x)

    def update(self, seen: Assessment) -> bool:
        excess, spread = seen.excess[self.number], float(seen.spread[self.number])
        predicted, margin, is_first = self.predicted(seen), self.margin, not self.cuts
        share = max(self.tol, _SAMPLE_NOISE) if self.shape.is_smoothed else self.tol
        noise = share * spread + seen.rounding[self.number]
        if self.is_costly and spread <= _FLAT * self.unit:
            return self._hold_flat(seen)
        # An interior point stops a hair short of a row that its margin holds it back by.
        has_room = predicted + margin < -noise - _HAIR * abs(margin)
        is_idle = self._is_far_inside(seen) and has_room and not is_first
        if is_idle and self.shape.count == 1:
            return True
        tangent = self.tangent(seen)
        value = tangent @ seen.x[self.columns]
        is_slack = has_room and excess < -noise and not is_first
        error, held_back = abs(value - predicted), self.learn(seen, tangent, noise, predicted)
        if self.shape.is_piecewise_linear:
            self.margin = self.exact_margin(seen)
            return is_slack or error <= noise
        if error <= noise and excess > noise * 1e-3 and not self.subproblem.is_elastic:
            self._caution = min(self._caution * 1.5, 100)
        least = self._caution * self.least_margin(seen) * share / self.tol
        # A margin that shrinks with the error gives verified points along the way.
        wanted = min(error / 4, _MOST_MARGIN * spread) if least and error > noise else 0
        if is_slack and self.shape.count > 1:
            # The rows that hold each inequality alone may bind by the margin, and are no cuts.
            wanted, is_slack = 0, margin <= self._offset + least + noise
        self.margin = 0 if self.shape.is_on_points else self._offset + max(least, wanted)
        if self.is_curved and spread <= VANISHED * self.unit and self._retries < _RETRIES:
            self._retries += 1  # At a = 0 the curvature may hide a better direction.
            return False
        return is_slack or (max(error, held_back) <= noise and margin - self.margin <= noise)

    def _hold_flat(self, seen: Assessment) -> bool:
        """What is left of the random term is an engine's noise, so it has no direction to learn."""
        excess, was_flat = seen.excess[self.number], self._curved is None and self.provisional
        self.margin = (
            2 * (self.margin + excess)
            if was_flat and excess > 0
            else self.margin
            if was_flat
            else 0
        )
        if not was_flat:
            self.forget_curvature()
            self.curvature = self._first_curvature
            self.seed()
        return bool(was_flat and excess <= seen.rounding[self.number])

    def learn(self, seen: Assessment, tangent: Array, noise: float, predicted: float) -> float:
        """Write the rows for this point. Returns how far the old ones held the last step back."""
        x = seen.x[self.columns]
        value = tangent @ x
        if self._curved is not None and (bend := self._bend(x)) > noise:
            measured = (value - self._curved[0] @ x) / bend
            least, most = max(self.curvature / 2, 0.1), 3 * self.curvature
            self.curvature = float(np.clip(measured, least, most))
        self.forget_curvature()
        is_new = self.withdraw_wrong_cuts(seen, value, noise) or predicted < value - 1e-3 * noise
        if self.is_costly and self.subproblem.takes_cones:
            # The curved row says as much as the old cuts, near this point.
            self.subproblem.retire([cut.handle for cut in self.cuts[:-_KEPT_CUTS]])
            del self.cuts[:-_KEPT_CUTS]
            self.cuts.append(Cut(self.add_row(tangent), tangent))
        elif is_new or self.is_curved:
            self.cuts.append(Cut(self.add_row(tangent), tangent))
        if self.is_curved and seen.spread[self.number] > VANISHED * self.unit:
            slope = norm_slope(self.factor(), x)
            row = self.add_row(tangent - self.curvature * self.unit * slope, self._norm_term())
            self.provisional.append(row)
            self._curved = tangent, slope
        return 0.0

    def withdraw_wrong_cuts(self, seen: Assessment, value: float, noise: float) -> bool:
        """A cut goes only when it binds and the quantile lies below it. True if any went."""
        limit = max(value + noise / 2, seen.give * self.unit - self.margin - noise)
        is_wrong = [cut.values @ seen.x[self.columns] > limit for cut in self.cuts]
        self.subproblem.retire([cut.handle for cut, wrong in zip(self.cuts, is_wrong) if wrong])
        self.cuts = [cut for cut, wrong in zip(self.cuts, is_wrong) if not wrong]
        return any(is_wrong)
