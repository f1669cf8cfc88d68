"""The law of a function of one continuous quantity, from its values on a fine grid."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from ...arrays import Array
from ...lazy import scipy
from ..numerics.terms import Term, evaluate
from .families import family_of
from .law import Law, has_moment
from .marginal import Marginal

# The grid is even in normal scores, out to where a tail holds about 1e-12.
_SCORES = 7.0, 2**16 + 1
# Outcomes in which the function is undefined are passed over if they are rarer than this.
_NEGLIGIBLE = 1e-8


def tabulated(source: Law, term: Term) -> Law | None:
    """None if the function is undefined in places, or flat and so has atoms."""
    scores = np.linspace(-_SCORES[0], *_SCORES)
    levels, frame = scipy.special.ndtr(scores), source.frame
    if isinstance(source, Marginal):
        points, ends = source.table.ppf(levels[:, None]), source.support
    else:
        points = frame.centre + source.radius(levels)[:, None] * frame.spread(np.ones((1, 1)))  # type: ignore[attr-defined]
        ends = np.array([-np.inf, np.inf])
    values, masses = evaluate(term, points), np.diff(levels)
    is_defined = np.isfinite(values[1:]) & np.isfinite(values[:-1])
    low, high = (f(values[1:], values[:-1])[is_defined] for f in (np.minimum, np.maximum))
    masses, is_flat = masses[is_defined], low == high
    if masses.sum() < 1 - _NEGLIGIBLE or masses[is_flat].sum() > 1e-3:
        return None
    if (np.diff(values[np.isfinite(values)]) >= 0).all() or (
        np.diff(values[np.isfinite(values)]) <= 0
    ).all():
        knots = np.sort(values[np.isfinite(values)])
        below = np.r_[0, np.cumsum(masses[np.argsort(low, kind="stable")])]
    else:
        # Each cell's mass sits at its middle, which is exact to within the mass of a cell.
        order = np.argsort(low + high)
        knots, below = (low + high)[order] / 2, np.cumsum(masses[order]) - masses[order] / 2
        knots, below = np.r_[low.min(), knots, high.max()], np.r_[0, below, masses.sum()]
        kept = np.unique(np.searchsorted(below / below[-1], levels[::8]).clip(0, len(below) - 1))
        knots, below = knots[np.r_[0, kept, -1]], below[np.r_[0, kept, -1]]
    below /= below[-1]
    limits = np.r_[knots[[0, -1]], evaluate(term, ends[:, None])]
    # A pole inside the support shows as a tail too heavy to have a mean.
    if not has_moment(lambda q: np.interp(q, below, knots), 1, 1e-5):
        limits = np.array([-np.inf, np.inf])
    generator = _generator()(knots, below, np.nanmin(limits), np.nanmax(limits))
    return Marginal(family_of(generator()), 0)


@lru_cache(maxsize=1)
def _generator() -> Any:
    """The class is made on demand, since importing ``scipy.stats`` is slow."""

    class Derived(scipy.stats.rv_continuous):  # type: ignore[name-defined]
        def __init__(self, knots: Array, below: Array, a: float, b: float) -> None:
            self.knots, self.below = knots, below
            super().__init__(a=a, b=b, name="derived")

        def _updated_ctor_param(self) -> dict[str, Any]:
            return {"knots": self.knots, "below": self.below, "a": self.a, "b": self.b}

        def _cdf(self, x: Array) -> Array:
            return np.interp(x, self.knots, self.below)

        def _ppf(self, q: Array) -> Array:
            return np.interp(q, self.below, self.knots)

        def _stats(self) -> tuple[float, ...]:
            masses, middles = np.diff(self.below), (self.knots[1:] + self.knots[:-1]) / 2
            mean = masses @ middles if has_moment(self._ppf, 1, 1e-5) else np.nan
            variance = masses @ (middles - mean) ** 2 if has_moment(self._ppf, 2, 1e-5) else np.inf
            return mean, variance, np.nan, np.nan

    return Derived
