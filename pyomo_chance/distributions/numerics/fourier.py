"""The law of a sum of independent smooth terms, by inverting its characteristic function.

This is some thirty times faster than a lattice. It serves a direction only where the function has
died away and the tails are short, and says so; the lattice takes the rest.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array, chunks
from ...lazy import scipy
from .cdf_table import SPECTRUM_STEP
from .frame import Frame

# In spreads: the period of the inversion, and how far out a term's tail may reach within it.
_PERIOD, _REACH = 32.0, 22.0
# How many frequencies are tried in turn.
_COUNTS = (40, 144, 480)
# The error that cutting off the frequencies, or folding in the tails, may add, in risks.
_CUT_OFF, _FOLDED = 1e-3, 1e-4
_NEWTON_STEPS = 40


class Terms(NamedTuple):
    """Scalar terms with tables, and a normal part, at their positions in ξ."""

    positions: Array
    laws: Sequence
    normal_positions: Array
    normal: Frame | None


class Fourier:
    def __init__(self, terms: Terms, centre: Array) -> None:
        self.terms, self.centre = terms, centre
        self.scales = np.array([law.frame.factor[0, 0] for law in terms.laws])
        spectra = [law.spectrum for law in terms.laws]
        distinct = {id(each): each for each in spectra}
        order = {key: k for k, key in enumerate(distinct)}
        width = spectra[0].shape[1]
        self.table = np.concatenate(list(distinct.values()), axis=1)
        self.starts = width * np.array([order[id(each)] for each in spectra])
        self._reaches: dict[float, Array] = {}

    def _reach(self, risk: float) -> Array:
        """How many of its own spreads out each term can matter."""
        risk = 10.0 ** math.floor(math.log10(risk))
        if risk not in self._reaches:
            tail = _FOLDED * risk / min(len(self.scales), 10)
            ends = np.array([law.table.ppf(np.array([tail, 1 - tail])) for law in self.terms.laws])
            apart = np.abs(ends - self.centre[self.terms.positions, None])
            self._reaches[risk] = apart.max(axis=1) / self.scales
        return self._reaches[risk]

    def _standard(self, directions: Array) -> tuple[Array, Array, Array]:
        """The spread of each sum, and in it the weights of the terms and of the normal part."""
        weights, normal = directions[:, self.terms.positions] * self.scales, self.terms.normal
        variances = np.zeros(len(directions))
        if normal is not None:
            variances = normal.spread(directions[:, self.terms.normal_positions]) ** 2
        spreads = np.sqrt((weights**2).sum(axis=1) + variances)
        units = np.where(spreads > 0, spreads, 1)
        return spreads, weights / units[:, None], variances / units**2

    def _each(self, weights: Array, t: Array, slope: bool = False) -> Array:
        """Each term's characteristic function at ``weights * t``, or its derivative."""
        places = np.abs(weights)[..., None] * (t / SPECTRUM_STEP)
        nodes = (places + 0.5).astype(np.intp)
        places -= nodes
        nodes += self.starts[:, None]
        values = self.table[4][nodes] * (4 if slope else 1)
        for power in (3, 2, 1) if slope else (3, 2, 1, 0):
            values *= places
            values += self.table[power][nodes] * power if slope else self.table[power][nodes]
        values.imag *= np.where(weights < 0, -1, 1)[..., None]
        return (
            values * (np.where(weights < 0, -1, 1)[..., None] / SPECTRUM_STEP) if slope else values
        )

    def _sums(self, directions: Array, risk: float) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Batches of the directions served: their spreads, frequencies and function."""
        spreads, weights, variances = self._standard(directions)
        is_short = (np.abs(weights) * self._reach(risk)).max(axis=1) <= _REACH
        todo = np.flatnonzero(is_short & (spreads > 0))
        # For two terms, a lattice is as quick as the most frequencies.
        for count in _COUNTS[: 2 if weights.shape[1] <= 2 else None]:
            t, left = (np.arange(count) + 0.5) * (2 * math.pi / _PERIOD), [todo[:0]]
            if count > _COUNTS[0] and len(todo):
                # A few of the highest frequencies show most of the hopeless directions cheaply.
                last = np.abs(self._each(weights[todo], t[:: -count // 24][:6])).prod(axis=1)
                last *= np.exp(-variances[todo, None] * t[-1] ** 2 / 2)
                is_hopeless = last.max(axis=1) > 4 * _CUT_OFF * risk
                left, todo = [todo[is_hopeless]], todo[~is_hopeless]
            for part in chunks(len(todo), count * weights.shape[1], 30_000):
                chosen = todo[part]
                function = self._each(weights[chosen], t).prod(axis=1)
                function *= np.exp(-variances[chosen, None] * t**2 / 2)
                is_done = np.abs(function[:, -count // 4 :]).max(axis=1) <= 4 * _CUT_OFF * risk
                left.append(chosen[~is_done])
                if is_done.any():
                    yield chosen[is_done], spreads[chosen[is_done]], t, function[is_done]
            todo = np.concatenate(left)

    def quantiles(self, directions: Array, levels: Sequence[float]) -> Array:
        """One row a level, with NaN where a direction is not served."""
        found = np.full((len(levels), len(directions)), np.nan)
        for chosen, spreads, t, function in self._sums(directions, _risk(levels)):
            for row, level in zip(found, levels):
                row[chosen] = spreads * _solved(t, function, level)
        return found + directions @ self.centre

    def probabilities(self, directions: Array, limits: Array) -> Array:
        """NaN where a direction is not served, or its tail is too small for these frequencies."""
        found, todo = np.full(len(limits), np.nan), np.arange(len(limits))
        limits = limits - directions @ self.centre
        for risk in (1e-2, 1e-4):
            for chosen, spreads, t, function in self._sums(directions[todo], risk):
                scores = limits[todo[chosen]] / spreads
                values = _cdf(t, function, scores)[0]
                found[todo[chosen]] = np.where(np.abs(scores) < _PERIOD - _REACH, values, np.nan)
            todo = todo[np.minimum(found[todo], 1 - found[todo]) < risk / 2]
            if risk > 1e-3:
                found[todo] = np.nan
        found[todo] = np.where(np.abs(found[todo] - 0.5) > 0.5 - 1e-7, found[todo], np.nan)
        return np.clip(found, 0, 1)

    def gradients(self, directions: Array, p: float) -> Array:
        """The mean of ξ where each sum is at its quantile; NaN where a direction is not served."""
        terms, points = self.terms, np.full(directions.shape, np.nan)
        # An error in the gradient costs the optimum only its square.
        for chosen, spreads, t, function in self._sums(directions, min(10 * _risk([p]), 0.5)):
            scores, weights = _solved(t, function, p), self._standard(directions[chosen])[1]
            waves = _waves(t, function, scores)
            densities = waves.real.sum(axis=1)
            waves /= np.where(densities > 0, densities, 1)[:, None]
            ratios = self._each(weights, t, slope=True) / (self._each(weights, t) + 1e-150)
            found = np.tile(self.centre, (len(chosen), 1))
            found[:, terms.positions] += self.scales * np.einsum("ikt,it->ik", ratios, waves).imag
            if terms.normal is not None:
                factor, own = terms.normal.factor, directions[chosen][:, terms.normal_positions]
                pulls = -(waves @ t).imag / spreads
                found[:, terms.normal_positions] += pulls[:, None] * (own @ factor @ factor.T)
            points[chosen[densities > 0]] = found[densities > 0]
        return points


def _risk(levels: Sequence[float]) -> float:
    return max(min(1 - max(levels), min(levels)), 1e-12)


def _waves(t: Array, function: Array, scores: Array) -> Array:
    """φ(t) exp(-itx). The frequencies are odd multiples of the first, so these are its powers."""
    first = np.exp(-1j * t[0] * scores)[:, None]
    factors = np.repeat(first**2, len(t), axis=1)
    factors[:, :1] = first
    return function * np.cumprod(factors, axis=1)


def _cdf(t: Array, function: Array, scores: Array) -> tuple[Array, Array]:
    """Gil-Pelaez's formula, and the density."""
    waves = _waves(t, function, scores)
    step = 2 / _PERIOD
    return 0.5 - step * (waves.imag @ (1 / t)), step * waves.real.sum(axis=1)


def _solved(t: Array, function: Array, level: float) -> Array:
    """The quantiles, by Newton's method within a bracket. NaN past the bracket."""
    limit = _PERIOD - _REACH
    low, high = np.full(len(function), -limit), np.full(len(function), limit)
    scores = np.full(len(function), float(scipy.special.ndtri(level)))
    for _ in range(_NEWTON_STEPS):
        values, densities = _cdf(t, function, scores)
        low, high = np.where(values < level, (scores, high), (low, scores))
        steps = (level - values) / np.maximum(densities, 1e-12)
        is_inside = (scores + steps >= low) & (scores + steps <= high)
        scores = np.where(is_inside, scores + steps, (low + high) / 2)
        if np.abs(steps).max() < 1e-5:
            break
    return np.where(np.abs(steps) < 1e-4, scores, np.nan)
