"""Cuts on the quantile, with a model of its curvature where cuts alone would be slow.

A cut is the inequality at the point of ξ that binds. It is valid where the quantile is convex, and
is withdrawn once a later point shows that it is not. The curvature is that of the ellipsoid from
the covariance, moved to match the quantile and its gradient at the last point.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..distributions.elliptical import Elliptical
from ..lazy import scipy
from .problem import NEAR, Assessment
from .smoothing import boundary_weights
from .tracker import Tracker, unit_direction


class Cut(NamedTuple):
    handle: int
    values: Array


class Bundle(Tracker):
    """The model of an individual requirement."""

    #: The share of the risk, either side of the quantile, that a sampled gradient averages over.
    window = 0.3
    _curved: tuple[Array, Array] | None = None
    _norm: int | None = None
    _relaxed = False
    _retries = 0
    _caution = 1.0
    _offset = 0.0

    @cached_property
    def cuts(self) -> list[Cut]:
        return []

    @cached_property
    def provisional(self) -> list[int]:
        """Rows that last until the next point."""
        return []

    @cached_property
    def curvature(self) -> float:
        return max(float(scipy.special.ndtri(self.p)), 0.5)

    @cached_property
    def is_exact(self) -> bool:
        """Whether a cut is the quantile itself on its side of zero."""
        return self.requirement.count == 1 and self.rank <= 1

    @cached_property
    def is_smoothed(self) -> bool:
        """Whether it follows a sample, and so needs the law itself to correct its level."""
        has_gradient = self.law.continuous and self.law.method != "sampling"
        return self.requirement.count > 1 or not (has_gradient or self.is_exact)

    @cached_property
    def is_outer(self) -> bool:  # type: ignore[override]
        if self.requirement.count > 1 or (self.is_smoothed and not self.is_exact):
            return False
        if self.law.is_known_regular(self.p) or self.is_right_hand_side or self.rank == 0:
            return True
        if not self.is_exact or self.basis is None or len(self.basis) > 1:
            return False
        both = np.vstack([self.basis, -self.basis])
        return bool(self.problem.verifier.quantiles(self.law, both, self.p).sum() >= 0)

    @cached_property
    def is_passive(self) -> bool:  # type: ignore[override]
        return self.is_exact and self.is_outer

    @property
    def is_curved(self) -> bool:
        return self.requirement.count == 1 and self.needs_curvature and not self._relaxed

    def seed(self) -> None:
        for inequality in range(self.requirement.count):
            row = self.row_at(self.law.frame.centre, inequality)
            self.provisional.append(
                self.add_row(row, *([self._norm_term()] if self.is_curved else []))
            )

    def relax(self) -> None:
        self._relaxed = True
        self.forget_curvature()
        self.drop_norms()

    def shed_margin(self) -> None:
        self.set_margin(min(self._offset, self.margin))

    @property
    def is_relaxed(self) -> bool:
        return super().is_relaxed and not self.provisional

    def drop_norms(self) -> None:
        """Take its cone out of the master, so that a linear engine can take over."""
        if self.master.norms.pop(self._norm, None) is not None:  # type: ignore[arg-type]
            self._norm = None

    def forget_curvature(self) -> None:
        self.master.retire(self.provisional)
        self.provisional.clear()
        self._curved = None

    def forget_cuts(self) -> None:
        self.master.retire([cut.handle for cut in self.cuts])
        self.cuts.clear()

    def _norm_term(self) -> tuple[int, float]:
        if self._norm is None:
            self._norm = self.master.add_norm(self.columns, self.factor, max(self.tol / 8, 1e-7))
        return self._norm, self.curvature

    def tangent(self, seen: Assessment) -> Array:
        """The coefficients of x in the cut at this point."""
        row, law = self.requirement.rows(seen.coefficients)[0], self.law
        if self.is_smoothed:
            guide = self.problem.verifier.guide(law, self.p)
            chosen, weights = boundary_weights(
                guide.points @ row[1:], guide.weights, self.p, self.window
            )
            return self.row_at(weights @ guide.points[chosen])
        direction, (centre, factor) = row[1:], law.frame
        whitened = direction @ factor
        length = whitened @ whitened
        if length <= (1e-13 * self.unit) ** 2:
            return self.row_at(centre)
        point = centre if self.is_exact else law.gradient(direction, self.p)
        if self.is_exact or not isinstance(law, Elliptical):
            quantile = seen.excess[self.number] - row[0]
            if self._is_far_inside(seen):  # The excess is then only a bound.
                quantile = self.problem.verifier.quantiles(law, direction[None], self.p)[0]
            point = point + (quantile - point @ direction) / length * (factor @ whitened)
        return self.row_at(point)

    def _is_far_inside(self, seen: Assessment) -> bool:
        return bool(seen.excess[self.number] <= -NEAR * seen.spread[self.number])

    def predicted(self, x: Array) -> float:
        """What the rows written so far say that the quantile is."""
        values = [cut.values @ x for cut in self.cuts]
        if self._curved is not None:
            values.append(self._curved[0] @ x + self.curvature * self._bend(x))
        return max(values, default=-np.inf)

    def _bend(self, x: Array) -> float:
        assert self._curved is not None
        return self.unit * (np.linalg.norm(self.factor @ x) - self._curved[1] @ x)

    def update(self, seen: Assessment) -> bool:
        x, spread = seen.x[self.columns], float(seen.spread[self.number])
        predicted, margin = self.predicted(x), self.margin
        noise = self.noise * spread + seen.rounding[self.number]
        is_first = not self.cuts
        if self._is_far_inside(seen) and predicted + margin < -noise and not is_first:
            return True
        tangent = self.tangent(seen)
        value = tangent @ x
        self._offset = seen.excess[self.number] - value if self.is_smoothed else 0.0
        is_slack = max(predicted + margin, seen.excess[self.number]) < -noise and not is_first
        error = abs(value - predicted)
        self._learn(seen, tangent, noise, is_new=predicted < value - 1e-3 * noise)
        if self.is_exact:
            self.set_margin(self.exact_margin(seen))
            return is_slack or error <= noise
        if (
            error <= noise
            and seen.excess[self.number] > noise * 1e-3
            and not self.master.is_elastic
        ):
            self._caution = min(self._caution * 1.5, 100)
        least = self._caution * self.least_margin(seen) * self.noise / self.tol
        # A margin that shrinks with the error gives verified points along the way.
        wanted = max(least, min(error / 4, 0.05 * spread)) if least and error > noise else least
        self.set_margin(self._offset + wanted)
        if self._has_vanished(spread):
            return False
        return is_slack or (error <= noise and margin - self.margin <= noise)

    @property
    def noise(self) -> float:
        """The share of the spread below which differences in the quantile mean nothing."""
        return max(self.tol, 5e-4) if self.is_smoothed else self.tol

    def _learn(self, seen: Assessment, tangent: Array, noise: float, is_new: bool) -> None:
        x, spread = seen.x[self.columns], seen.spread[self.number]
        value = tangent @ x
        if self._curved is not None and (bend := self._bend(x)) > noise:
            measured = (value - self._curved[0] @ x) / bend
            self.curvature = float(
                np.clip(measured, max(self.curvature / 2, 0.1), 3 * self.curvature)
            )
        self.forget_curvature()
        # A cut is withdrawn only when it binds and the quantile lies below it.
        limit = max(value + noise / 2, seen.give * self.unit - self.margin - noise)
        is_wrong = [cut.values @ x > limit for cut in self.cuts]
        self.master.retire([cut.handle for cut, wrong in zip(self.cuts, is_wrong) if wrong])
        self.cuts[:] = [cut for cut, wrong in zip(self.cuts, is_wrong) if not wrong]
        if is_new or any(is_wrong) or self.is_curved or self.requirement.count > 1:
            self.cuts.append(Cut(self.add_row(tangent), tangent))
        if self.is_curved and spread > 1e-7 * self.unit:
            self.bend_around(x, tangent)

    def bend_around(self, x: Array, tangent: Array) -> None:
        """Write the moved ellipsoid that has this tangent at x."""
        slope = unit_direction(self.factor, x)
        row = self.add_row(tangent - self.curvature * self.unit * slope, self._norm_term())
        self.provisional.append(row)
        self._curved = tangent, slope

    def _has_vanished(self, spread: float) -> bool:
        """At a = 0 the curvature may hide a better direction, so cuts alone get a few tries."""
        if not self.is_curved or spread > 1e-7 * self.unit or self._retries == 5:
            return False
        self._retries += 1
        return True
