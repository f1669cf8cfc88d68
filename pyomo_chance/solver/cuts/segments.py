"""Shortages whose spread is fixed, each as a sum of segments.

Such a shortage is s·g(z), where z is the mean of its branch in spreads, and g is convex. The
largest of some tangents of g is the least Σ slopeₖ·δₖ with z = Σ δₖ, where each δₖ is bounded by
the width of its segment. As rows, those tangents would cost a simplex method a pivot for each that
it passes. As bounds, it passes those of all the terms in one step.
"""

from __future__ import annotations

import math

import numpy as np

from ...arrays import Array
from ..batches.tail_averages import TailAverages
from ..engines.master import Entries
from ..reading.requirement import Assessment
from .chance_rows import ChanceRows
from .norm_model import NormModel
from .pool import entries_of

# The nodes on each side of a point, at growing distances up to this many spreads.
_BESIDE, _REACH = 5, 2.5
# Those, the point itself, and the two that were beside it before.
_NODES = 2 * _BESIDE + 3
# Slopes that differ by less than this are equal, and a kink this many spreads away is at no risk.
_FLAT, _FAR = 1e-12, 1e6


class Segments(NormModel):
    """It holds the terms that suit it, and leaves the others their cuts and norms."""

    def __init__(self, batch: TailAverages, rows: ChanceRows) -> None:
        super().__init__(batch, rows)
        self._shortages, model = batch, self.master.model
        # Branch and bound needs all its old tangents, and a nonlinear engine pays for each column.
        is_plain = model.is_linear and model.hessian is None and not model.integer.any()
        self._is_suited = (batch.fixed_spreads > 0) & is_plain
        self._nodes = np.full((batch.size, _NODES), np.nan)
        #: For each term: the columns δ, the slope of each, and the handle of its row or -1.
        self._columns = np.zeros((batch.size, _NODES + 2), int)
        self._segment_slopes, self._rows = np.zeros(self._columns.shape), np.full(batch.size, -1)

    def hold(self, seen: Assessment, is_chosen: Array) -> tuple[Array, bool]:
        is_held, was_held = super().hold(seen, is_chosen & ~self._is_suited)
        is_own = is_chosen & self._is_suited
        if not is_own.any():
            return is_held, was_held
        batch, is_new = self._shortages, is_own & (self._rows < 0)
        self._add_columns(is_new)
        at = self.pattern.at(batch.standard_means, seen.x)
        errors = seen.excess - self.pattern.at(batch.bound_parts, seen.x)
        errors -= batch.fixed_spreads * self._largest_tangents(at)
        # A margin covers errors up to its own size. A bound on the optimum has no margin.
        covered = self.rows.tol / 2 * seen.spread * ~batch.is_piecewise_linear
        allowed = covered * (0.01 if self._is_relaxed else 0.9) + seen.rounding / 10
        is_wrong = is_new | (is_own & (errors > allowed))
        if is_wrong.any():
            self._centre_on(at, is_wrong)
        numbers, is_curved = batch.numbers, is_own & ~batch.is_piecewise_linear
        least = self.rows.least_margins(numbers, seen.spread)
        is_set = is_curved & (is_wrong | (self.rows.margins(numbers) < errors))
        self.rows.set_margins(numbers[is_set], least[is_set])
        return is_held | is_own, was_held and not (is_wrong | is_set & (least > 0)).any()

    def _add_columns(self, is_new: Array) -> None:
        """With the equality z = Σ δ, which never changes."""
        count, batch = int(is_new.sum()), self._shortages
        self.drop(is_new)
        added = self.master.add_columns(count * self._columns.shape[1], 0, 0)
        self._columns[is_new] = added.reshape(self._columns[is_new].shape)
        means = batch.standard_means * batch.units[self.pattern.terms]
        parts = entries_of(batch, is_new, means), self._sums(is_new, -np.ones(self._columns.shape))
        self.master.add_entries(count, Entries.joined(*parts), equalities=count)

    def _sums(self, is_chosen: Array, weights: Array) -> Entries:
        """Σ weight·δ for each marked term, as consecutive rows."""
        columns = self._columns[is_chosen]
        rows = np.repeat(np.arange(len(columns)), columns.shape[1])
        return Entries(rows, columns.ravel(), weights[is_chosen].ravel())

    def _largest_tangents(self, at: Array) -> Array:
        """The first δ reaches up to the first kink, and each other to the next."""
        kinks = np.cumsum(self.master.upper[self._columns[:, :-1]], axis=1)
        return (np.diff(self._segment_slopes) * np.maximum(at[:, None] - kinks, 0)).sum(axis=1)

    def _centre_on(self, at: Array, is_chosen: Array) -> None:
        """The tangents beside the point are kept, so that no later round can come back to it."""
        batch, offsets = self._shortages, self._nodes[is_chosen] - at[is_chosen, None]
        before = np.where(offsets <= 0, offsets, -_FAR).max(axis=1)
        after = np.where(offsets >= 0, offsets, _FAR).min(axis=1)
        # Between nodes this close, a normal tail bends by about the tolerance.
        least = np.clip((after - before) / 4, 1e-6, math.sqrt(self.rows.tol))
        steps = np.geomspace(least, _REACH, _BESIDE, axis=1)
        kept = [np.where(np.abs(each) < _FAR, each, 0) for each in (before, after)]
        nodes = at[is_chosen, None] + np.sort(np.column_stack([-steps, 0 * least, steps, *kept]))
        self._nodes[is_chosen] = nodes
        values, slopes = (x[is_chosen] for x in batch.losses(np.nan_to_num(self._nodes)))
        self._segment_slopes[is_chosen], kinks = _segments(nodes, values, slopes)

        columns = self._columns[is_chosen]
        self.master.lower[columns[:, 0]] = -np.inf
        self.master.upper[columns] = np.diff(kinks, prepend=0, append=np.inf)
        weights = self._segment_slopes * (batch.fixed_spreads / batch.units)[:, None]
        parts = entries_of(batch, is_chosen, batch.bound_parts), self._sums(is_chosen, weights)
        old, new = (
            self._rows[is_chosen],
            self.rows.write(batch.numbers[is_chosen], Entries.joined(*parts)),
        )
        self.master.succeed(old[old >= 0], new[old >= 0])
        self._rows[is_chosen] = new


def _segments(nodes: Array, values: Array, slopes: Array) -> tuple[Array, Array]:
    """For each row of tangents, with the asymptotes 0 and z: their slopes, and where they cross."""

    def with_ends(inner: Array, first: float, last: float) -> Array:
        return np.pad(inner, ((0, 0), (1, 1)), constant_values=((0, 0), (first, last)))

    heights = with_ends(values - slopes * nodes, 0, 0)
    slopes = with_ends(np.maximum.accumulate(slopes.clip(0, 1), axis=1), 0, 1)
    rises, spans = np.diff(slopes), with_ends(nodes, -_FAR, _FAR)
    kinks = np.column_stack([nodes[:, 0], nodes])
    np.divide(-np.diff(heights), rises, out=kinks, where=rises > _FLAT)
    return slopes, np.maximum.accumulate(kinks.clip(spans[:, :-1], spans[:, 1:]), axis=1)
