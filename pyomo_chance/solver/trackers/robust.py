"""The exact rows of a requirement that must hold over its whole support."""

from __future__ import annotations

import numpy as np

from ...approximations.robust import robust_plan
from ...distributions.laws.support import Support
from ..reading.problem import Problem
from ..reading.requirement import Assessment, Shape
from .base import Relation, Tracker


class Robust(Tracker):
    is_passive = True

    @classmethod
    def applies(cls, problem: Problem, shape: Shape) -> bool:
        return isinstance(shape.law, Support)

    @classmethod
    def relation_to(cls, problem: Problem, shape: Shape) -> Relation:
        return Relation.EXACT

    def seed(self) -> None:
        inequality = self.shape.inequality()
        plan = robust_plan(inequality)
        columns, row = self.add_definitions(plan), plan.rows[0] / inequality.row_scale / self.unit
        self.define(np.r_[columns, self._row_columns[-2:]], np.r_[row, self._row_end][None])

    def update(self, seen: Assessment) -> bool:
        if not self._handles:
            self.seed()
            return False
        self.margin = self.exact_margin(seen)
        return True
