"""A tail average on a table, by a Var for each group of scenarios (Espinoza and Moreno, 2014).

CVaR is the least z + E max(η - z, 0) / (1 - p) over z. With each scenario replaced by the mean of
its group, that can only fall. It stays the same at a point where no group straddles z or a kink.
So each round splits the groups that do, and few are ever needed.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...arrays import Array, beside, stacked
from ...lazy import scipy
from ..engines.master import Entries
from ..reading.requirement import Assessment
from .approximation import Approximation
from .chance_rows import ChanceRows

# In spreads: scenarios that are this near to the threshold count as on it.
_TIE = 1e-7


class Partition(Approximation):
    is_outer = is_passive = True
    law: Any

    def __init__(self, rows: ChanceRows, number: int) -> None:
        super().__init__(rows, number)
        self.table = self.law.table
        self._labels = np.zeros(len(self.table.points), int)
        #: The columns of z and of each group's excess, in the requirement's unit.
        self._threshold, self._excesses = np.empty((2, 0), int)
        self._average: int | None = None
        #: For each group, the handles of its rows.
        self._rows_of: list[list[int]] = []

    def seed(self) -> None:
        """A mean has no threshold. Under a floor, no threshold is below zero."""
        lowest = 0.0 if self.law.is_floored or not self.law.p else -np.inf
        self._threshold = self.master.add_columns(1, lowest, np.inf if self.law.p else 0.0)
        self._write(np.zeros(1, int))

    def update(self, seen: Assessment) -> bool:
        if is_first := self._average is None:
            self.seed()
        changed = self._split(self._sides(seen))
        if len(changed):
            self._write(changed)
        elif not is_first:
            self.keep_exact_margin(seen)
        return not (is_first or len(changed))

    def _sides(self, seen: Assessment) -> Array:
        """For each scenario: which branch is largest, and whether that is past the threshold."""
        law, table = self.law, self.table
        branches = law.branches(self.requirement.rows(seen.coefficients)[0, 1:])
        values = branches[:, :1] + branches[:, 1:] @ table.points.T
        owners, largest = values.argmax(axis=0), values.max(axis=0)
        if not law.p:
            return owners
        gaps, tie = largest - table.tail(law.p).quantile(largest), _TIE * seen.spread[self.number]
        return np.where(gaps < -tie, 0, 1 + 2 * owners + (gaps > tie))

    def _split(self, sides: Array) -> Array:
        """One part of each group keeps its number. Returns the groups that are new or smaller."""
        keys, parts = np.unique(self._labels * (sides.max() + 1) + sides, return_inverse=True)
        numbers = keys // (sides.max() + 1)
        is_new = np.r_[False, numbers[1:] == numbers[:-1]]
        smaller = np.unique(numbers[is_new])
        numbers[is_new] = len(self._rows_of) + np.arange(is_new.sum())
        self._labels = numbers[parts]
        return np.r_[smaller, numbers[is_new]]

    def _write(self, groups: Array) -> None:
        """For each group g and branch: the branch at the mean of g ≤ z + u(g)."""
        law, table, master = self.law, self.table, self.master
        added, least = (
            groups.max() + 1 - len(self._rows_of),
            0 if law.p or law.is_floored else -np.inf,
        )
        self._excesses = np.r_[self._excesses, master.add_columns(added, least, np.inf)]
        self._rows_of += [[] for _ in range(added)]
        master.retire([handle for group in groups.tolist() for handle in self._rows_of[group]])
        members = scipy.sparse.csr_array((table.masses, (self._labels, range(len(self._labels)))))
        masses = np.bincount(self._labels, table.masses)
        means = np.c_[np.ones(len(groups)), members[groups] @ table.points / masses[groups, None]]
        height, block = means.shape[1], self.shape.block
        branches = (means @ block[1 + k * height : 1 + (k + 1) * height] for k in range(law.count))
        slack = beside(np.ones((len(groups), 1)), scipy.sparse.identity(len(groups)))
        matrix = stacked(*(beside(each / self.unit, -slack) for each in branches))
        columns = np.r_[self.shape.columns, self._threshold, self._excesses[groups]]
        handles = np.reshape(self.define(columns, matrix), (law.count, -1))
        for group, own in zip(groups.tolist(), handles.T.tolist()):
            self._rows_of[group] = own
        self._write_average(masses)

    def _write_average(self, masses: Array) -> None:
        """z + Σ P(g) u(g) / (1 - p) ≤ t."""
        self.master.retire([] if self._average is None else [self._average])
        columns = np.r_[self.shape.columns, self._threshold, self._excesses]
        bound = self.shape.row_at(np.zeros(self.law.dimension)) / self.unit
        values = np.r_[bound, 1, masses / (1 - self.law.p)]
        self._average = self.add_rows(1, Entries(np.zeros(len(columns), int), columns, values))[0]
