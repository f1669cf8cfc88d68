"""The curvature of individual constraints, as a row for each: a tangent plus a multiple of a norm.

With g the gradient at the last point x₀, and the spread ‖Wx‖ with gradient e there, the row is

    gᵀx + κ (‖Wx‖ - eᵀx) ≤ -margin.

It has the value and the gradient of the term at x₀, and bends like the ellipsoid of the covariance.
Before there is a point, g is the cut at the centre and e is zero. Under an elliptical law that row
is exact, and stays.
"""

from __future__ import annotations

import numpy as np

from ...approximations.inequality import VANISHED
from ...arrays import Array
from .. import budgets
from ..batches.batch import Batch
from ..engines.master import Entries
from ..reading.requirement import Assessment
from .chance_rows import ChanceRows
from .pool import entries_of

# With integers a norm costs many rows in every node. Up to this rank, cuts alone are then quicker.
_LOW_RANK = 3
# A spread below this share of the batch's largest is an engine's noise.
_FLAT = 1e-3
# Where the spread has vanished, this share of the radius shows whether there is a way out.
_HOPEFUL = 0.5
# In spreads. A simplex method is several times faster on a lifted polytope that is this coarse.
_ROUGH = 0.05
_LEAST_CURVATURE = 0.1


class NormModel:
    limits_steps = False

    def __init__(self, batch: Batch, rows: ChanceRows) -> None:
        self.batch, self.rows, self.master, self.pattern = batch, rows, rows.master, batch.pattern
        model, count = self.master.model, batch.size
        takes_norms = self.master.takes_norms and batch.centre_cuts is not None
        least_rank = _LOW_RANK if model.integer.any() else 1
        self.is_curved = (batch.radii > 0) & (batch.ranks > least_rank) & takes_norms
        self._is_conic, self._is_relaxed = self.is_curved & batch.is_conic, False
        self.is_matched, self._is_ellipsoid = np.zeros((2, count), bool)
        #: For each term: the handle of its row and the column of its norm, or -1; and its κ.
        self._handles, self._norm_columns = np.full((2, count), -1)
        self._weights = np.zeros(count)
        #: κ where the spread is the whole norm.
        self._curvatures = batch.radii.copy()
        self._tries = np.full(count, budgets.WAYS_OUT.at(len(self.pattern.terms)))
        #: On the pattern: g and e of the matched rows.
        self._tangents, self._slopes = np.zeros((2, len(self.pattern.terms)))
        #: The rows of each known W, with places in the pattern for columns; and their terms.
        self._factors, self._factor_terms = Entries.joined(), np.empty(0, int)

    @property
    def is_guessed(self) -> Array:
        return (self._handles >= 0) & ~(self._is_conic & self._is_ellipsoid)

    def write_centres(self, is_chosen: Array) -> None:
        """The cuts at the centre alone, which are cheap enough for every term."""
        if self.batch.centre_cuts is not None:
            self._write(is_chosen, self.batch.centre_cuts[0], np.zeros(self.batch.size))

    def seed(self, is_chosen: Array, radii: Array | None = None) -> None:
        if self.batch.centre_cuts is not None:
            radii = self.is_curved * (self.batch.radii if radii is None else radii)
            self._write(is_chosen, self.batch.centre_cuts[0], radii)
            self._is_ellipsoid |= is_chosen & self.is_curved

    def predicted(self, seen: Assessment) -> Array:
        if not self.is_matched.any():
            return np.full(self.batch.size, -np.inf)
        values = self.pattern.at(self._tangents, seen.x) + self._weights * self._bends(seen)
        return np.where(self.is_matched, values, -np.inf)

    def _bends(self, seen: Assessment) -> Array:
        """How far each norm lies above its tangent, which grows as the point turns."""
        return self.batch.norms(seen) - self.pattern.at(self._slopes, seen.x)

    def _shares(self, seen: Assessment) -> Array:
        norms = self.batch.norms(seen)
        return np.divide(seen.spread, norms, out=np.ones(len(norms)), where=norms > 0)

    def hold(self, seen: Assessment, is_chosen: Array) -> tuple[Array, bool]:
        """A cone needs no cut. Nor does a term with no spread, which has no direction to learn.

        If that stays without spread under a small ellipsoid, no direction would have paid.
        """
        spreads = self.batch.norms(seen) / self.batch.units
        is_flat = spreads <= max(VANISHED, _FLAT * min(spreads.max(), 1))
        is_held = is_chosen & (self._is_conic | (self.is_curved & is_flat & (not self._is_relaxed)))
        is_new = is_held & ~self._is_ellipsoid
        if is_new.any():
            is_hopeful = is_new & ~self._is_conic & (self._tries > 0)
            self._tries -= is_hopeful
            self.seed(
                is_new, self.batch.radii * self._shares(seen) * np.where(is_hopeful, _HOPEFUL, 1)
            )
            self.rows.set_margins(self.batch.numbers[is_new], 0.0)
        return is_held, not is_new.any()

    def is_unturned(self, seen: Assessment, noise: Array) -> Array:
        if not self.is_matched.any():
            return self.is_matched
        # A shortage also bends as its limit moves, which only its value shows.
        is_met = np.abs(seen.excess - self.predicted(seen)) < noise / 10
        return is_met & ~self.batch.is_sampled & (self._bends(seen) < 1e-3 * noise)

    def match(
        self, seen: Assessment, is_chosen: Array, cuts: Array, noise: Array, window: float | None
    ) -> Array:
        is_curved = is_chosen & self.is_curved & (not self._is_relaxed)
        if (was_matched := is_curved & self.is_matched).any():
            # A secant: the curvature with which the old row would have been right here.
            bends, known = self._bends(seen) * self._shares(seen), self._curvatures
            rises = self.pattern.at(cuts - self._tangents, seen.x)
            measured = np.divide(
                rises, bends, out=known.copy(), where=was_matched & (bends > noise)
            )
            bounded = np.clip(measured, np.maximum(known / 2, _LEAST_CURVATURE), 3 * known)
            self._curvatures = np.where(was_matched, bounded, known)
        self.drop(is_chosen)
        if is_curved.any():
            self._add_norms(is_curved)
            own = is_curved[self.pattern.terms]
            self._tangents[own], self._slopes[own] = cuts[own], self._norm_slopes(seen.x)[own]
            self._weights[is_curved] = (self._curvatures * self._shares(seen))[is_curved]
            linear = self._tangents - self._weights[self.pattern.terms] * self._slopes
            self._write(is_curved, linear, self._weights)
            self.is_matched |= is_curved
        return np.zeros(self.batch.size)

    def _norm_slopes(self, x: Array) -> Array:
        """On the pattern: WᵀWx / ‖Wx‖."""
        rows, places, values = self._factors
        images = np.bincount(
            rows, values * x[self.pattern.columns[places]], len(self._factor_terms)
        )
        norms = np.sqrt(np.bincount(self._factor_terms, images**2, self.batch.size))
        directions = images / np.where(norms > 0, norms, 1)[self._factor_terms]
        return np.bincount(places, values * directions[rows], len(self.pattern.terms))

    def _write(self, is_chosen: Array, linear: Array, weights: Array) -> None:
        """In the place of each marked term's row: linear part + weight × norm."""
        if not is_chosen.any():
            return
        self.drop(is_chosen)
        self._add_norms(is_chosen & (weights > 0))
        terms = np.flatnonzero(is_chosen)
        curved = np.flatnonzero(weights[terms] > 0)
        norms = Entries(curved, self._norm_columns[terms[curved]], weights[terms[curved]])
        entries = Entries.joined(entries_of(self.batch, is_chosen, linear), norms)
        self._handles[terms] = self.rows.write(self.batch.numbers[terms], entries)

    def _add_norms(self, is_chosen: Array) -> None:
        is_new = is_chosen & (self._norm_columns < 0)
        if not is_new.any():
            return
        terms, (sizes, rows, places, values) = np.flatnonzero(is_new), self.batch.factors(is_new)
        owners = np.repeat(terms, sizes)
        in_units = values / self.batch.units[owners[rows]]
        factors = Entries(rows, self.pattern.columns[places], in_units)
        self._norm_columns[terms] = self.master.add_norms(sizes, factors, self._errors(terms))
        if not self._is_relaxed:
            kept = Entries(rows + len(self._factor_terms), places, values)
            self._factors = Entries.joined(self._factors, kept.where(~self._is_conic[owners[rows]]))
            self._factor_terms = np.concatenate([self._factor_terms, owners])

    def _errors(self, terms: Array) -> Array:
        """The share by which a polytope in the place of each norm may fall short."""
        requirements, tol = self.rows.problem.requirements, self.rows.tol
        is_rough = np.array([requirements[k].is_rough for k in self.batch.numbers[terms].tolist()])
        of_cones = (
            np.where(is_rough, max(tol, _ROUGH), tol) / 4 / np.maximum(self.batch.radii[terms], 1)
        )
        return np.where(self._is_conic[terms], of_cones, max(tol / 8, 1e-7))

    def drop(self, is_chosen: Array) -> None:
        self.master.retire(self._handles[is_chosen & (self._handles >= 0)])
        self._handles[is_chosen] = -1
        self.is_matched[is_chosen] = self._is_ellipsoid[is_chosen] = False

    def drop_cones(self, is_chosen: Array) -> None:
        """So that a linear engine can take over."""
        is_dropped = is_chosen & (self._norm_columns >= 0)
        if self.master.takes_cones and is_dropped.any():
            self.master.drop_cones(self._norm_columns[is_dropped])
            self._norm_columns[is_dropped] = -1
            self._factors = self._factors.where(~is_dropped[self._factor_terms[self._factors.rows]])

    def relax(self) -> None:
        self._is_relaxed = True
        self.drop(self.is_guessed)
        self.drop_cones(~self._is_conic)
