"""Models of a requirement on finitely many points, where the quantile is jagged.

The search first follows a smoothed quantile with a narrowing window. It then picks which points to
give up, and holds the rest exactly.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..arrays import Array
from .bundle import Bundle
from .joint import JointBundle
from .problem import Assessment, row_scales
from .verification import largest_row

# In spreads: enough to swap a few points near the quantile.
_SHAKE = 0.1


class DataBundle(Bundle):
    """A Bundle that can switch from the smoothed quantile to a chosen set of points."""

    _kept: Array | None = None

    @cached_property
    def _held(self) -> dict[tuple[int, int], int]:
        """The handle of the row for each (point, inequality)."""
        return {}

    def smooth(self, window: float, seen: Assessment) -> None:
        """Follow the quantile averaged over this window, starting from a point."""
        self.window = window
        self.forget_cuts()
        self.update(seen)

    def choose(self, seen: Assessment, rng: np.random.Generator | None = None) -> None:
        """Give up the points that are worst at this solution, or nearly so with ``rng``."""
        atoms = self.law.atoms
        assert atoms is not None
        if self._kept is None:
            self.forget_cuts()
            self.forget_curvature()
            self.drop_norms()
            self.master.fix(self.margin_column, 0)
        values = largest_row(self._scaled(seen), atoms.points)
        noise = 0 if rng is None else _SHAKE * rng.standard_normal(len(values))
        self._kept = ~atoms.tail(self.p).worst(values + noise)
        for key in [key for key in self._held if not self._kept[key[0]]]:
            self.master.retire([self._held.pop(key)])
        self._hold(seen, values, 2 * len(self.columns) + 5)

    def _scaled(self, seen: Assessment) -> Array:
        rows = self.requirement.rows(seen.coefficients)
        return rows / row_scales(self.law, rows, self.unit)[:, None]

    def _hold(self, seen: Assessment, values: Array, most: int) -> int:
        """Write rows for the kept points that are worst here. Returns how many were new."""
        assert self._kept is not None and self.law.atoms is not None
        candidates = np.flatnonzero(self._kept)
        if len(candidates) > most:
            candidates = candidates[np.argpartition(values[candidates], -most)[-most:]]
        points, rows = self.law.atoms.points[candidates], self._scaled(seen)
        worst = (points @ rows[:, 1:].T + rows[:, 0]).argmax(axis=1)
        before = len(self._held)
        for key, point in zip(zip(candidates.tolist(), worst.tolist()), points):
            if key not in self._held:
                self._held[key] = self.add_row(self.row_at(point, key[1]))
        return len(self._held) - before

    def update(self, seen: Assessment) -> bool:
        if self._kept is None:
            is_settled = super().update(seen)
            self.set_margin(0)
            return is_settled
        assert self.law.atoms is not None
        values = largest_row(self._scaled(seen), self.law.atoms.points)
        give = seen.give * self.unit / max(seen.spread[self.number], 1e-300)
        if values[self._kept].max() > give + 1e-9 and self._hold(
            seen, values, len(self.columns) + 5
        ):
            return False
        self.set_margin(self.exact_margin(seen))
        return True


class JointDataBundle(DataBundle, JointBundle):
    """The same for a joint requirement."""
