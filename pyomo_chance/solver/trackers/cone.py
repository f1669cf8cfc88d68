"""The exact cone of an elliptical law."""

from __future__ import annotations

from ...distributions.laws.elliptical import Elliptical
from ..reading.problem import Problem
from ..reading.requirement import Assessment, Shape
from .base import Relation, Tracker
from .curved import needs_curvature

# In spreads. A simplex method is several times faster on a lifted polytope that is this coarse.
_ROUGH = 0.05


class Cone(Tracker):
    @classmethod
    def applies(cls, problem: Problem, shape: Shape) -> bool:
        is_ball = isinstance(shape.law, Elliptical) and shape.law.is_known_regular(shape.p)
        return is_ball and needs_curvature(problem, shape)

    @classmethod
    def relation_to(cls, problem: Problem, shape: Shape) -> Relation:
        return Relation.OUTER

    def seed(self) -> None:
        assert isinstance(self.law, Elliptical)
        radius = float(self.law.radius(self.p))
        if self.requirement.is_rough and not self.subproblem.takes_cones:
            self.tol = max(self.tol, _ROUGH)
        norm = self.norm(self.tol / 4 / max(radius, 1))
        self.add_row(self.shape.row_at(self.law.frame.centre), (norm, radius))

    def update(self, seen: Assessment) -> bool:
        if not self._norms:
            self.seed()
            return False
        excess = seen.excess[self.number]
        if self.number not in self.problem.free_columns and excess > seen.rounding[self.number]:
            # What is left is the error of the lifted polytope, or of the engine.
            usual = self.least_margin(seen) + 1e-6 * self.unit
            is_stuck = self.margin >= usual and not self.subproblem.is_elastic
            error = min(self.margin + excess, 2 * self.margin if is_stuck else usual)
            self.margin = max(1.5 * error, self.margin)
        return True
