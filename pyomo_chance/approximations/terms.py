"""A shortage or a tail average to be written as rows, and the rows that are exact."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..arrays import Array, Matrix, beside, dense, stacked
from ..distributions.laws.zonoid import Zonoid
from ..geometry.span import spanning_rows
from ..lazy import scipy
from .inequality import Inequality
from .plan import Plan


class TermInequality(Inequality):
    """T(r) ≤ t, where ``fixed`` gives -t and ``random`` gives r, the rows (b, a) of branches."""

    law: Zonoid

    @cached_property
    def branches(self) -> list[Matrix]:
        """For each branch, the map from the features to its (b, a)."""
        width = self.law.dimension // self.law.count
        return [self.random[:, k * width : (k + 1) * width] for k in range(self.law.count)]

    @cached_property
    def means(self) -> Array:
        """The mean of each branch, as a row over the features."""
        return np.array([branch @ np.append(1, self.law.law.mean) for branch in self.branches])

    @cached_property
    def direction(self) -> Array | None:
        """If there is one branch, and its a(u) keeps to one line: that line, with unit spread."""
        law, random = self.law.law, self.random[:, 1:]
        if self.law.count > 1 or not self.rank:
            return None
        basis = spanning_rows(random, 1)
        if basis is None or len(basis) > 1:
            return None
        return basis[0] / law.frame.spread(basis[0])

    @cached_property
    def rank(self) -> int:
        """Of the random terms alone, without the b of each branch."""
        return self.factor.shape[1]

    def plan(self, formulation: str, rows: Matrix, is_exact: bool) -> Plan:
        """From rows that are not yet scaled."""
        plan = Plan(formulation, "", rows * self.row_scale, np.empty((0, 0)), self.rank)
        return self.described(plan, formulation, 0.0 if is_exact else None)

    def described(self, plan: Plan, formulation: str, accuracy: float | None) -> Plan:
        is_estimate = self.law.rests_on_draws or self.law.law.observations
        plan.guarantee = "estimated" if is_estimate else "exact" if accuracy == 0 else "safe"
        plan.formulation, plan.accuracy, plan.scales = formulation, accuracy, self.row_scale
        plan.points, plan.rank = np.empty((0, 0)), self.rank
        return plan


def certain_plan(term: TermInequality) -> Plan:
    """With nothing random, t is at least each branch. A floor of zero is its own bound."""
    return term.plan("vertices", term.fixed + term.means, is_exact=True)


def table_plan(term: TermInequality) -> Plan:
    """The linear program of Rockafellar and Uryasev, on a finite law.

    With a threshold q, and e ≥ max(branch - q, 0) in each scenario: t ≥ q + E[e] / (1 - p). A floor
    of zero is q ≥ 0. A plain mean has q = 0, and e may be negative unless there is a floor.
    """
    zonoid, unit = term.law, term.unit
    assert zonoid.table is not None
    masses, count = zonoid.table.masses, len(zonoid.table.masses)
    outcomes = scipy.sparse.csr_array(np.column_stack([np.ones(count), zonoid.table.points]))
    average = np.r_[term.fixed, unit, unit * masses / (1 - zonoid.p)]
    plan = term.plan("scenario", average[None], is_exact=True)
    excesses = beside(np.ones((count, 1)), scipy.sparse.identity(count))
    in_scenarios = (outcomes @ scipy.sparse.csr_array(dense(x).T) / unit for x in term.branches)
    plan.definitions = stacked(*(beside(x, -excesses) for x in in_scenarios))
    plan.definitions = plan.definitions * term.definition_scale
    floor = 0 if zonoid.is_floored else -np.inf
    threshold, excess = ([floor, np.inf], [0, np.inf]) if zonoid.p else ([0, 0], [floor, np.inf])
    plan.bounds = np.vstack([threshold, np.tile(excess, (count, 1))])
    return plan
