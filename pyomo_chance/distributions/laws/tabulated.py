"""The law of a function of one continuous quantity, from its values on a fine grid."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from ...arrays import Array
from ...lazy import scipy
from ..numerics.intervals import enclosure
from ..numerics.terms import Term, evaluate
from .extremes import NEGLIGIBLE
from .families import family_of
from .law import Law, has_moment
from .marginal import Marginal

# The grid is even in normal scores, out to where a tail holds about 1e-12.
_SCORES = 7.0, 2**16 + 1
# A cell is split while it holds more than this share of the tail beyond it, down to that tail.
_COARSE, _THINNEST, _SPLITS, _PIECES = 2e-3, 1e-10, 12, 8
# A cell is resolved if its chord is this near the function, in spreads. Kinks and jumps never are.
_CHORD_ERROR, _MOST_UNRESOLVED = 2e-4, 1e-3
# Where in a cell that is looked at: an irrational part of it, which no period keeps step with.
_INSIDE = (3 - 5**0.5) / 2


def tabulated(source: Law, term: Term) -> Law | None:
    """None if the function is undefined in places, flat and so has atoms, or too wavy for it."""
    levels = scipy.special.ndtr(np.linspace(-_SCORES[0], *_SCORES))
    low, high, masses, _ = _cells(source, term, levels)
    if masses.sum() < 1 - NEGLIGIBLE or masses[low == high].sum() > 1e-3:
        return None
    if _unresolved_mass(source, term, levels) > _MOST_UNRESOLVED:
        return None
    if (low[1:] >= high[:-1]).all() or (high[1:] <= low[:-1]).all():
        order = np.argsort(low, kind="stable")
        knots, below = np.r_[low[order], high.max()], np.r_[0, np.cumsum(masses[order])]
    else:
        knots, below = _folded(source, term, levels)
    below /= below[-1]
    limits = enclosure(term, *(end[None] for end in source.limits))
    generator = _generator()(knots, below, *np.ravel(limits))
    return Marginal(family_of(generator()), 0)


def _values(source: Law, term: Term, levels: Array) -> Array:
    if isinstance(source, Marginal):
        return evaluate(term, source.table.ppf(levels[:, None]))
    return evaluate(term, source.quantiles(np.ones((1, 1)), levels))  # type: ignore[arg-type]


def _unresolved_mass(source: Law, term: Term, levels: Array) -> float:
    """The probability of the cells whose ends do not show what the function does between them."""
    ends, masses = _values(source, term, levels), np.diff(levels)
    inside = _values(source, term, levels[:-1] + _INSIDE * masses)
    low, middle, high = np.nanquantile(ends[(levels > 0.1) & (levels < 0.9)], [0, 0.5, 1])
    with np.errstate(invalid="ignore", over="ignore"):
        errors = np.abs(inside - ends[:-1] - _INSIDE * np.diff(ends))
        return float(masses[errors > _CHORD_ERROR * (high - low + np.abs(inside - middle))].sum())


def _cells(source: Law, term: Term, levels: Array) -> tuple[Array, Array, Array, Array]:
    """For each cell in which it is defined: its least and greatest value, mass, and first level."""
    values = _values(source, term, levels)
    is_defined = np.isfinite(values[1:]) & np.isfinite(values[:-1])
    low, high = (f(values[1:], values[:-1])[is_defined] for f in (np.minimum, np.maximum))
    return low, high, np.diff(levels)[is_defined], levels[:-1][is_defined]


def _folded(source: Law, term: Term, grid: Array) -> tuple[Array, Array]:
    """For a function that turns. A tail of it can lie in the thick of its quantity's outcomes."""
    levels = grid
    for _ in range(_SPLITS):
        low, high, masses, starts = _cells(source, term, levels)
        order = np.argsort(low + high)
        masses, starts = masses[order], starts[order]
        # Each cell's mass sits at its middle, which is exact to within the mass of a cell.
        below = np.cumsum(masses) - masses / 2
        tails = np.maximum(np.minimum(below, masses.sum() - below), _THINNEST)
        is_coarse = masses > _COARSE * tails
        if not is_coarse.any():
            break
        added = starts[is_coarse, None] + masses[is_coarse, None] * np.arange(_PIECES) / _PIECES
        levels = np.union1d(levels, added)
    knots, below = (
        np.r_[low.min(), (low + high)[order] / 2, high.max()],
        np.r_[0, below, masses.sum()],
    )
    kept = np.unique(np.searchsorted(below / below[-1], grid[::8]).clip(0, len(below) - 1))
    return knots[np.r_[0, kept, -1]], below[np.r_[0, kept, -1]]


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
