"""Statistics of subproblems, as far as their planes show them. Each law is a ``PlaneModel``."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...arrays import Array
from ...distributions.laws.law import Law
from .bilinear import Bilinear


class PlaneStatistics(Bilinear):
    def statistic(self, law: Law, p: float, rows: Array) -> Array:
        return rows[:, 0] + law.quantiles(rows[:, 1:], [p])[0]

    def gradients(self, law: Law, p: float, rows: Array) -> Array:
        return np.column_stack([np.ones(len(rows)), law.gradients(rows[:, 1:], p)])

    @cached_property
    def is_convex(self) -> Array:
        """An averaged quantile is nearly so. The decomposition takes no bound from one."""
        return np.ones(self.size, bool)
