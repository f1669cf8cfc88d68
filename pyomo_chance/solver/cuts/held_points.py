"""A law on finitely many points, with some of them given up and the rest held exactly."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from ...arrays import Array, largest_row
from ...distributions.numerics.order_statistics import padded
from ..reading.requirement import Assessment
from .approximation import Approximation
from .chance_rows import ChanceRows

# Rows written at a time, beyond those that are likely to bind.
_SPARE_ROWS = 5


class HeldPoints(Approximation):
    def __init__(self, rows: ChanceRows, number: int) -> None:
        super().__init__(rows, number)
        self.columns = self.shape.columns
        self.atoms = self.law.atoms
        self._kept = np.ones(len(self.atoms.points), bool)
        #: The handle of the row for each (point, inequality).
        self._held: dict[tuple[int, int], int] = {}

    def prices(self, duals: Mapping[int, float]) -> dict[int, float]:
        """For each point that has rows, what they cost for each unit of its mass."""
        prices: dict[int, float] = defaultdict(float)
        masses = self.atoms.masses
        for (point, _), handle in self._held.items():
            if masses[point] <= padded(1 - self.p):
                prices[point] += abs(duals.get(handle, 0)) / masses[point]
        return prices

    def choose(self, seen: Assessment, first: int | None = None) -> bool:
        """Give up the point ``first``, and those that are worst here. False if nothing changed."""
        rows = self._scaled(seen)
        values = largest_row(rows, self.atoms.points)
        if first is not None:
            values[first] = np.inf
        before, self._kept = self._kept, ~self.atoms.tail(self.p).worst(values)
        if self._held and np.array_equal(before, self._kept):
            return False
        for key in [key for key in self._held if not self._kept[key[0]]]:
            self.master.retire([self._held.pop(key)])
        self._hold(rows, values, self._likely_to_bind(seen) + _SPARE_ROWS * self.shape.count)
        return True

    def _likely_to_bind(self, seen: Assessment) -> int:
        """No more rows bind than columns are off their bounds. Twice that leaves a reserve."""
        model, columns = self.problem.model, self.columns
        x, hair = seen.x[columns], 1e-5 * np.abs(seen.x[columns[1:]]).max(initial=0)
        return 2 * int(
            ((x > model.lower[columns] + hair) & (x < model.upper[columns] - hair)).sum()
        )

    def _scaled(self, seen: Assessment) -> Array:
        rows = self.requirement.rows(seen.coefficients)
        spreads = self.law.frame.spread(rows[:, 1:])
        floor = 1e-3 * min(self.unit, spreads.max() or self.unit)
        # A row that is at its limit in every outcome must not hide the others.
        rows = rows - np.eye(1, rows.shape[1]) * floor * (spreads[:, None] < floor) * 1e-6
        return rows / np.maximum(spreads, floor)[:, None]

    def _hold(self, rows: Array, values: Array, most: int) -> int:
        """Write rows for the kept points that are worst here. Returns how many were new."""
        candidates = np.flatnonzero(self._kept)
        if len(candidates) > most:
            candidates = candidates[np.argpartition(values[candidates], -most)[-most:]]
        points, before = self.atoms.points[candidates], len(self._held)
        worst = (points @ rows[:, 1:].T + rows[:, 0]).argmax(axis=1)
        for key, point in zip(zip(candidates.tolist(), worst.tolist()), points):
            if key not in self._held:
                self._held[key] = self.add_row(self.shape.row_at(point, key[1]))
        return len(self._held) - before

    def update(self, seen: Assessment) -> bool:
        if not self._held:
            self.choose(seen)
            return False
        rows = self._scaled(seen)
        values = largest_row(rows, self.atoms.points)
        give = seen.give * self.unit / max(seen.spread[self.number], 1e-300)
        is_broken = values[self._kept].max() > give + 1e-9
        if is_broken and self._hold(rows, values, len(self.columns) + _SPARE_ROWS):
            return False
        self.keep_exact_margin(seen)
        return True
