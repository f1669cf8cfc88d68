"""Cutting planes for all the terms of a batch at once.

A cut is valid where its term is convex. Elsewhere it is withdrawn once a later point shows that it
is not. A model of the curvature saves most of the rounds that cuts alone would take.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from .. import budgets
from ..batches.batch import Batch
from ..reading.requirement import Assessment
from .chance_rows import MOST_MARGIN, ChanceRows
from .curvature import CurvatureModel
from .pool import CutPool

# In spreads: what a sampled quantile cannot resolve.
_SAMPLE_NOISE = 5e-4
# An interior point stops short of a row by this share of the margin that holds it back.
_HAIR = 0.01
_MOST_CAUTION = 100


class Tangents:
    """Marks are by term."""

    def __init__(self, batch: Batch, rows: ChanceRows, model: CurvatureModel) -> None:
        self.batch, self.rows, self.model, self.pool = batch, rows, model, CutPool(batch, rows)
        self._tols = np.where(batch.is_sampled, max(rows.tol, _SAMPLE_NOISE), rows.tol)
        #: Grows while points fail though the rows are right, to within the noise.
        self._caution = np.ones(batch.size)

    def release(self, is_chosen: Array) -> None:
        """Take out all that was written for some terms."""
        self.pool.withdraw(is_chosen[self.pool.terms])
        self.model.drop(is_chosen)
        self.model.drop_cones(is_chosen)

    def update(self, point: Assessment, is_chosen: Array, window: float | None) -> bool:
        """Learn from a point. True if the rows were already right there, with the least margins."""
        batch, numbers, seen = self.batch, self.batch.numbers, point.of(self.batch.numbers)
        margins, noise = self.rows.margins(numbers), self._tols * seen.spread + seen.rounding
        cut_values = self.pool.values(seen.x)
        by_cuts, by_model = self.pool.largest(cut_values), self.model.predicted(seen)
        predicted = np.maximum(by_cuts, by_model)
        has_room = (predicted > -np.inf) & (predicted + margins < -noise - _HAIR * np.abs(margins))
        is_chosen = is_chosen & ~(has_room & seen.is_far_inside)

        is_held, was_held = self.model.hold(seen, is_chosen)
        if was_held and is_held.any():
            was_held = not self.rows.widen_margins(numbers[is_held], seen.of(is_held))
        is_chosen &= ~is_held
        if not is_chosen.any():
            return was_held

        # The tangents here, for the terms that have turned.
        is_fresh = is_chosen & ~self.model.is_unturned(seen, self._tols * seen.spread)
        cuts, offsets = batch.cuts(seen, is_fresh, window)
        values = np.where(is_fresh, batch.pattern.at(cuts, seen.x), by_model)
        self.rows.offsets[numbers[is_fresh]] = offsets[is_fresh]

        # A cut goes only when it binds, and the term lies below it.
        limits = np.maximum(values + noise / 2, seen.give * batch.units - margins - noise)
        is_wrong = is_chosen[self.pool.terms] & (cut_values > limits[self.pool.terms])
        has_lost = np.bincount(self.pool.terms[is_wrong], minlength=batch.size) > 0
        self.pool.withdraw(is_wrong)
        if self.rows.master.takes_cones:
            kept = budgets.KEPT_CUTS.at(len(batch.pattern.terms))
            self.pool.keep_newest(is_fresh & self.model.is_matched, kept)
        is_cut = is_fresh & (has_lost | (by_cuts < values - 1e-3 * noise))
        self.pool.add(is_cut, cuts)
        held_back = self.model.match(seen, is_fresh, cuts, noise, window)

        errors = np.zeros(batch.size)
        is_tight = is_chosen & ~(has_room & (seen.excess < -noise))
        errors[is_tight] = np.abs(values[is_tight] - predicted[is_tight])
        self._set_margins(seen, is_chosen & ~batch.is_piecewise_linear, errors, noise)
        self._set_margins_of_lines(seen, is_chosen & batch.is_piecewise_linear, is_cut)
        is_wrong = is_tight & (np.maximum(errors, held_back) > noise)
        has_fallen = is_chosen & (margins - self.rows.margins(numbers) > noise)
        return was_held and not (is_wrong | has_fallen).any()

    def _set_margins(self, seen: Assessment, is_chosen: Array, errors: Array, noise: Array) -> None:
        """A margin that shrinks with the error gives verified points along the way."""
        numbers, is_right = self.batch.numbers, errors <= noise
        if not seen.is_elastic:
            is_failing = is_chosen & is_right & (seen.excess > 1e-3 * noise)
            self._caution[is_failing] = np.minimum(1.5 * self._caution[is_failing], _MOST_CAUTION)
        least = self.rows.least_margins(numbers, seen.spread) * self._tols / self.rows.tol
        wanted = np.minimum(errors / 4, MOST_MARGIN * seen.spread) * (~is_right & (least > 0))
        margins = self.rows.offsets[numbers] + np.maximum(self._caution * least, wanted)
        self.rows.set_margins(numbers[is_chosen], margins[is_chosen])

    def _set_margins_of_lines(self, seen: Assessment, is_chosen: Array, is_cut: Array) -> None:
        """Their cuts are exact, so only an engine's tolerance needs covering."""
        if is_chosen.any():
            numbers, is_right = self.batch.numbers, is_chosen & ~is_cut
            self.rows.widen_margins(numbers[is_right], seen.of(is_right))
            is_discrete = is_chosen & self.batch.is_discrete
            self.rows.keep_hair(numbers[is_discrete], seen.of(is_discrete))
