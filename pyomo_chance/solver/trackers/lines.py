"""A quantile of rank one, which is a line on each side of zero."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...approximations.cuts import onto_quantile
from ...arrays import Array
from ..reading.problem import Problem
from ..reading.requirement import Assessment, Shape
from .base import Relation
from .cuts import Cuts


class Lines(Cuts):
    @classmethod
    def applies(cls, problem: Problem, shape: Shape) -> bool:
        return shape.is_piecewise_linear

    @classmethod
    def relation_to(cls, problem: Problem, shape: Shape) -> Relation:
        law = shape.law
        if law.is_known_regular(shape.p) or shape.is_right_hand_side or shape.rank == 0:
            return Relation.OUTER
        if shape.basis is None or len(shape.basis) > 1:
            return Relation.NEITHER
        both = np.vstack([shape.basis, -shape.basis])
        is_convex = problem.verifier.quantiles(law, both, shape.p).sum() >= 0
        return Relation.OUTER if is_convex or shape.inequality().sign != 0 else Relation.NEITHER

    @cached_property
    def is_passive(self) -> bool:  # type: ignore[override]
        return Relation.OUTER in self.relation

    def next_margin(self, seen: Assessment, error: float, noise: float) -> float:
        return self.exact_margin(seen)

    def tangent(self, seen: Assessment) -> Array:
        law, basis = self.law, self.shape.basis
        if seen.spread[self.number] > 1e-13 * self.unit:
            return self.cut_from(law.frame.centre, seen)
        if basis is None or len(basis) != 1 or not law.frame.spread(basis)[0]:
            return self.shape.row_at(law.frame.centre)
        # With no random term at the point, take the side that the bounds allow.
        direction = basis * (self.shape.inequality().sign or 1)
        quantile = self.problem.verifier.quantiles(law, direction, self.p)[0]
        return self.shape.row_at(onto_quantile(law, law.frame.centre, direction[0], quantile))
