"""The cuts of one batch that are in the master problem."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ..batches.batch import Batch
from ..engines.master import Entries
from .chance_rows import ChanceRows


def entries_of(batch: Batch, is_chosen: Array, cuts: Array) -> Entries:
    """The cuts of the marked terms as consecutive rows, each in its own unit."""
    terms, columns, _ = batch.pattern
    used = np.flatnonzero(is_chosen[terms])
    owners = terms[used]
    return Entries(
        (np.cumsum(is_chosen) - 1)[owners], columns[used], cuts[used] / batch.units[owners]
    )


class CutPool:
    def __init__(self, batch: Batch, rows: ChanceRows) -> None:
        self.batch, self.rows = batch, rows
        #: For each cut, oldest first: its term and its handle.
        self.terms, self._handles = np.empty(0, int), np.empty(0, int)
        self._entries = Entries.joined()

    def add(self, is_chosen: Array, cuts: Array) -> None:
        if not is_chosen.any():
            return
        new, terms = entries_of(self.batch, is_chosen, cuts), np.flatnonzero(is_chosen)
        handles = self.rows.write(self.batch.numbers[terms], new)
        self._entries = Entries.joined(self._entries, new._replace(rows=new.rows + len(self.terms)))
        self.terms = np.concatenate([self.terms, terms])
        self._handles = np.concatenate([self._handles, handles])

    def values(self, x: Array) -> Array:
        """That of each cut at a point."""
        rows, columns, values = self._entries
        return (
            np.bincount(rows, values * x[columns], len(self.terms)) * self.batch.units[self.terms]
        )

    def largest(self, values: Array) -> Array:
        """For each term, the largest of its cuts' values; minus infinity if it has no cut."""
        found = np.full(self.batch.size, -np.inf)
        np.maximum.at(found, self.terms, values)
        return found

    def withdraw(self, is_gone: Array) -> None:
        """Take out the marked cuts."""
        if not is_gone.any():
            return
        self.rows.master.retire(self._handles[is_gone])
        kept = self._entries.where(~is_gone[self._entries.rows])
        self._entries = kept._replace(rows=(np.cumsum(~is_gone) - 1)[kept.rows])
        self.terms, self._handles = self.terms[~is_gone], self._handles[~is_gone]

    def keep_newest(self, is_chosen: Array, count: int) -> None:
        """Take out all but so many cuts of each marked term."""
        counts = np.bincount(self.terms, minlength=self.batch.size)
        if (counts[is_chosen] > count).any():
            order, newer = np.argsort(self.terms, kind="stable"), np.empty(len(self.terms), int)
            newer[order] = np.cumsum(counts)[self.terms[order]] - np.arange(len(order)) - 1
            self.withdraw(is_chosen[self.terms] & (newer >= count))
