"""``p=1``: the convex hull of all outcomes, in the place of a law."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...arrays import Array, beside, row_norms
from ...lazy import scipy
from ..numerics.frame import Frame
from .law import Law

# The most spreads by which a hull reaches past its centre, before it sets the scale itself.
_FURTHEST = 1e3


class Support(Law):
    """At every level, its quantile is the largest value that cᵀξ can take."""

    method = "formula"
    has_gradient = is_support = True
    #: The level that stands in for 1, so that no formula divides by a risk of zero.
    LEVEL = 0.999

    def __init__(self, law: Law, factors: Sequence[tuple[Array, Array]]) -> None:
        self.law, self.dimension, self.frame = law, law.dimension, _widened(law.frame, factors)
        #: The hull is a product: for each factor, its places in ξ and points that span it.
        self.factors = factors

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return self.law.sample(size, rng)

    def largest(self, directions: Array) -> Array:
        parts = ((directions[:, places] @ points.T).max(axis=1) for places, points in self.factors)
        return sum(parts, np.zeros(len(directions)))

    def quantiles(self, directions: Array, levels: Sequence[float]) -> Array:
        return np.tile(self.largest(directions), (len(levels), 1))

    def probabilities(self, directions: Array, limits: Array) -> Array:
        shares = np.minimum(self.law.probabilities(directions, limits), 1 - 1e-16)
        return np.where(self.largest(directions) <= limits, 1, shares)

    def gradients(self, directions: Array, p: float) -> Array:
        found = np.tile(self.frame.centre, (len(directions), 1))
        for places, points in self.factors:
            used = np.flatnonzero(directions[:, places].any(axis=1))
            worst = (directions[np.ix_(used, places)] @ points.T).argmax(axis=1)
            found[np.ix_(used, places)] = points[worst]
        return found

    def is_known_regular(self, p: float) -> bool:
        return True


def _widened(frame: Frame, factors: Sequence[tuple[Array, Array]]) -> Frame:
    """An outcome that is all but impossible counts in full, but adds nothing to the spread."""
    reach = np.zeros(len(frame.centre))
    for places, points in factors:
        reach[places] = np.abs(points - frame.centre[places]).max(axis=0)
    narrow = np.flatnonzero(reach > _FURTHEST * row_norms(frame.factor) + 1e-12 * abs(frame.centre))
    if not len(narrow):
        return frame
    entries = reach[narrow] / _FURTHEST, (narrow, np.arange(len(narrow)))
    extra = scipy.sparse.csr_array(entries, (len(reach), len(narrow)))
    is_sparse = scipy.sparse.issparse(frame.factor)
    return Frame(
        frame.centre,
        beside(frame.factor, extra) if is_sparse else np.c_[frame.factor, extra.toarray()],
    )
