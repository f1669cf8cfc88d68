"""Cuts with a model of the quantile's curvature, where cuts alone would take too many rounds.

The curvature is that of the ellipsoid from the covariance, moved to match the quantile and its
gradient at the last point.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...approximations.cuts import norm_slope
from ...approximations.inequality import VANISHED
from ...arrays import Array
from ...distributions.laws.elliptical import Elliptical
from ...lazy import scipy
from ..reading.problem import Problem
from ..reading.requirement import LOW_RANK, Assessment, Shape
from .cuts import Cuts

# Where the random term has vanished, cuts alone get this many tries to find a way out.
_TRIES = 5
# Among many requirements, a spread below this share of the unit is an engine's noise.
_FLAT = 1e-3
_KEPT_CUTS = 2


def needs_curvature(problem: Problem, shape: Shape) -> bool:
    is_worth_it = problem.is_large and not problem.model.integer.any()
    return shape.count == 1 and shape.rank > (1 if is_worth_it else LOW_RANK)


class Curved(Cuts):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.curvature = self._first_curvature = max(float(scipy.special.ndtri(self.p)), 0.5)
        #: The tangent of the quantile and that of the norm, where the model was matched.
        self._matched: tuple[Array, Array] | None = None
        self._is_relaxed = False
        #: One of many of high rank can afford neither old cuts nor tries.
        self._is_frugal = self.problem.is_large and self.shape.rank > LOW_RANK
        self._tries = 0 if self._is_frugal else _TRIES

    @classmethod
    def applies(cls, problem: Problem, shape: Shape) -> bool:
        # A concave quantile lies below each of its cuts, so a whole step is safe.
        is_concave = isinstance(shape.law, Elliptical) and not shape.law.is_known_regular(shape.p)
        return needs_curvature(problem, shape) and not is_concave

    def seed(self) -> None:
        row = self.shape.row_at(self.law.frame.centre)
        self.provisional.append(self.add_row(row, self._norm_term()))

    def relax(self) -> None:
        self._is_relaxed = True
        super().relax()

    def resume(self, problem: Problem) -> None:
        super().resume(problem)
        self._is_relaxed = False

    def forget_model(self) -> None:
        super().forget_model()
        self._matched = None

    def update(self, seen: Assessment) -> bool:
        if self._is_relaxed:
            return super().update(seen)
        spread = seen.spread[self.number] / self.unit
        if self._is_frugal and spread <= _FLAT:
            return self._hold_flat(seen)
        is_settled = super().update(seen)
        if spread <= VANISHED and self._tries and not self.is_far_inside(seen):
            self._tries -= 1
            return False
        return is_settled

    def _hold_flat(self, seen: Assessment) -> bool:
        """With no direction to learn from, hold the ellipsoid itself."""
        if self._matched is not None or not self.provisional:
            self.forget_model()
            self.curvature, self.margin = self._first_curvature, 0
            self.seed()
            return False
        excess = seen.excess[self.number]
        if excess > 0:
            self.margin = 2 * (self.margin + excess)
        return bool(excess <= seen.rounding[self.number])

    def predicted(self, seen: Assessment) -> float:
        if self._matched is None:
            return super().predicted(seen)
        x = seen.x[self.columns]
        return max(super().predicted(seen), self._matched[0] @ x + self.curvature * self._bend(x))

    def tangent(self, seen: Assessment) -> Array:
        if self._matched is not None and not self.shape.is_smoothed:
            noise = self.tol * seen.spread[self.number]
            if self._bend(seen.x[self.columns]) < 1e-3 * noise:  # It has not turned.
                return self._matched[0]
        return super().tangent(seen)

    def learn(self, seen: Assessment, tangent: Array, noise: float, predicted: float) -> float:
        if self._is_relaxed:
            return super().learn(seen, tangent, noise, predicted)
        x = seen.x[self.columns]
        value = tangent @ x
        self.withdraw_wrong_cuts(seen, value, noise)
        if self._matched is not None and tangent is self._matched[0]:
            return 0.0
        if self._matched is not None and (bend := self._bend(x)) > noise:
            measured = (value - self._matched[0] @ x) / bend
            self.curvature = min(max(measured, self.curvature / 2, 0.1), 3 * self.curvature)
        self.forget_model()
        if self._is_frugal and self.subproblem.takes_cones:
            # The curved row says as much as the old cuts, near this point.
            self.subproblem.retire([cut.handle for cut in self.cuts[:-_KEPT_CUTS]])
            del self.cuts[:-_KEPT_CUTS]
        self.add_cut(tangent)
        if seen.spread[self.number] > VANISHED * self.unit:
            slope = norm_slope(self.factor(), x)
            row = tangent - self.curvature * self.unit * slope
            self.provisional.append(self.add_row(row, self._norm_term()))
            self._matched = tangent, slope
        return 0.0

    def _norm_term(self) -> tuple[int, float]:
        return self.norm(max(self.tol / 8, 1e-7)), self.curvature

    def _bend(self, x: Array) -> float:
        """How far the norm lies above its tangent, which grows as the point turns."""
        assert self._matched is not None
        return self.unit * (np.linalg.norm(self.factor() @ x) - self._matched[1] @ x)
