"""The directions in which a whitened law has been asked for its quantile."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..distributions.laws.law import Law
from ..progress import report_progress

# A quantile is also taken at this much less risk, to price each unit of slack in risk.
_RISK_STEP = 0.1
_COARSENESS = 30
# The angle from a touching direction at which the error may double, and the most that it may grow.
_FINE_ANGLE, _MOST_GRADING = 0.1, 16


class Probes:
    """Directions with their quantiles, and how much error each can bear.

    ``focus`` holds rows f with f·c ≥ 0 for the directions that the variables' bounds allow. The
    others get safe rows too, but coarse ones. Along ``axes``, a single term of the sum is left.
    Given a direction to ``touch`` in, the error may also grow with the angle from it.
    """

    def __init__(
        self, law: Law, p: float, tol: float, focus: Array, axes: Array, touch: Array | None = None
    ) -> None:
        self.law, self.p, self.tol, self.focus, self.axes = law, p, tol, focus, axes
        self.touch = touch
        self.directions = np.empty((0, law.dimension))
        self.quantiles = np.empty(0)
        #: How far the quantile moves if the risk falls by a tenth.
        self.strides = np.empty(0)

    def under(self, law: Law) -> Probes:
        """Blank ones with the same aims, for a law that stands in for this one."""
        return Probes(law, self.p, self.tol, self.focus, self.axes)

    def add(self, directions: Array) -> Array:
        """Ask the law about more directions, and return their positions."""
        first = len(self.directions)
        if not len(directions):
            return np.empty(0, int)
        report_progress(f"quantiles in {first + len(directions):,} directions")
        if self.law.continuous:
            levels = [self.p, self.p + _RISK_STEP * (1 - self.p)]
            quantiles, higher = self.law.quantiles(directions, levels)
            strides = np.maximum(higher - quantiles, 1e-8)
        else:
            quantiles = self.law.quantiles(directions, [self.p])[0]
            strides = _RISK_STEP / 2 * _spreads(quantiles)
        self.directions = np.vstack([self.directions, directions])
        self.quantiles = np.r_[self.quantiles, quantiles]
        self.strides = np.r_[self.strides, strides]
        return np.arange(first, len(self.directions))

    @property
    def spreads(self) -> Array:
        """The unit in which ``tol`` is measured."""
        return _spreads(self.quantiles)

    @property
    def in_focus(self) -> Array:
        return (self.directions @ self.focus.T >= -1e-9).all(axis=1)

    def allowances(self, chosen: Array, neighbours: Array) -> Array:
        """How far a polytope may pass some quantiles, each in the cone of some other probes."""
        in_focus = self.in_focus
        is_fine = in_focus[chosen] | in_focus[neighbours].any(axis=1)
        allowed = self.tol * self.spreads[chosen] * np.where(is_fine, 1, _COARSENESS)
        grading: Array | float = 1.0
        if self.touch is not None:
            turned = 2 - 2 * self.directions[chosen] @ self.touch
            grading = np.minimum(1 + turned / _FINE_ANGLE**2, _MOST_GRADING)
            allowed *= np.where(is_fine, grading, _MOST_GRADING / 4)
        if not self.law.continuous:
            return allowed
        # Where the density is high, an error within tol would still waste much of the risk.
        strides = 400 if self.law.dimension == 2 else 1500
        return np.minimum(allowed, self.tol * strides * grading * self.strides[chosen])

    def share_of_risk(self, share: float) -> Array:
        """How far each quantile moves if the risk falls by this share of itself."""
        return self.strides * share / _RISK_STEP


def _spreads(quantiles: Array) -> Array:
    # In a heavy tail the quantile itself, not the body of the law, sets the scale.
    return np.maximum(1, np.abs(quantiles) / 4)
