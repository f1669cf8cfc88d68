"""A law on finitely many points, with some of them given up and the rest held exactly."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...approximations.cuts import largest_row
from ...arrays import Array
from ..reading.requirement import Assessment
from .base import Tracker

# In spreads: enough noise to swap a few points near the quantile.
_SHAKE = 0.05
# Rows written at a time, beyond one for each column.
_SPARE_ROWS = 5


class HeldPoints(Tracker):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.atoms = self.law.atoms
        self._kept = np.ones(len(self.atoms.points), bool)
        #: The handle of the row for each (point, inequality).
        self._held: dict[tuple[int, int], int] = {}

    def choose(self, seen: Assessment, rng: np.random.Generator | None = None) -> None:
        """Give up the points that are worst at this solution, or nearly so with ``rng``."""
        rows = self._scaled(seen)
        values = largest_row(rows, self.atoms.points)
        noise = 0 if rng is None else _SHAKE * rng.standard_normal(len(values))
        self._kept = ~self.atoms.tail(self.p).worst(values + noise)
        for key in [key for key in self._held if not self._kept[key[0]]]:
            self.subproblem.retire([self._held.pop(key)])
        self._hold(rows, values, 2 * len(self.columns) + _SPARE_ROWS)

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
        rows = self._scaled(seen)
        values = largest_row(rows, self.atoms.points)
        give = seen.give * self.unit / max(seen.spread[self.number], 1e-300)
        is_broken = values[self._kept].max() > give + 1e-9
        if is_broken and self._hold(rows, values, len(self.columns) + _SPARE_ROWS):
            return False
        self.margin = self.exact_margin(seen)
        return True
