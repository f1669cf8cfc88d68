"""The law of a sum of independent terms, by FFT convolution on a lattice.

Each term's mass is shared between neighbouring nodes so that its mean is kept, which makes the
error second order in the step. A term is clipped where clipping cannot change, but by a tiny share
of the risk, which side of the quantile the sum falls on. That keeps heavy tails affordable and
zooms in on the edge of a bounded law.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array, row_norms
from ...lazy import scipy
from ..laws.law import Law

_MOST_SPREADS = 512
_ZOOMS = 3
_SPLITS = np.linspace(0, 1, 9)


class Term(NamedTuple):
    """An independent part of ξ, and its coefficients in each direction."""

    law: Law
    directions: Array


class Lattice(NamedTuple):
    """For each direction a step, and for each term and direction a window."""

    step: Array
    low: Array
    high: Array
    #: How far the lattice may misplace an atom that no continuous term smooths.
    blur: Array
    can_zoom: Array

    def rows(self, chosen: Array) -> Lattice:
        return Lattice(*(field[..., chosen] for field in self))


def sum_quantiles(terms: Sequence[Term], levels: Sequence[float], fineness: float) -> Array:
    """Quantiles of the sum, with one row a level."""
    floor, roof = _bracket(terms, levels)
    risk = min(1 - max(levels), min(levels))
    found, finest = np.empty((len(levels), len(floor))), np.full(len(floor), np.inf)
    todo = np.arange(len(floor))
    for _ in range(_ZOOMS):
        part = _only(terms, todo)
        lattice = _lattice(part, floor[todo], roof[todo], risk, fineness, finest[todo])
        for chosen, first, cumulative in _convolutions(part, lattice):
            rows, step = todo[chosen], lattice.step[chosen]
            places = np.array([_place_of(cumulative, level) for level in levels])
            found[:, rows] = first + step * places + lattice.blur[chosen]
            finest[rows] = step * _zoom(cumulative, places[0], risk)
            slack = (len(terms) + 1) * step
            floor[rows] = np.maximum(floor[rows], first + step * places.min(axis=0) - slack)
            roof[rows] = np.minimum(roof[rows], first + step * places.max(axis=0) + slack)
        todo = todo[(finest[todo] < lattice.step) & lattice.can_zoom]
        if not len(todo):
            break
    return found


def sum_probabilities(terms: Sequence[Term], limits: Array, fineness: float) -> Array:
    """P(sum ≤ limit) for each direction."""
    found, finest = np.empty(len(limits)), np.full(len(limits), np.inf)
    todo = np.arange(len(limits))
    risk = 1e-2
    for _ in range(_ZOOMS):
        part = _only(terms, todo)
        lattice = _lattice(part, limits[todo], limits[todo], risk, fineness, finest[todo])
        for chosen, first, cumulative in _convolutions(part, lattice):
            rows, step, nodes = todo[chosen], lattice.step[chosen], np.arange(cumulative.shape[1])
            places = (limits[rows] - first) / step
            found[rows] = [np.interp(x, nodes, row, 0, 1) for x, row in zip(places, cumulative)]
            finest[rows] = step * _zoom(cumulative, places, 0.5 - np.abs(found[rows] - 0.5))
        tails = np.minimum(found[todo], 1 - found[todo])
        blurred = (finest[todo] < lattice.step) & lattice.can_zoom
        again = (tails > 1e-9) & (blurred | (tails < risk / 10))
        if not again.any():
            break
        todo, risk = todo[again], max(min(tails[again].min(), 1e-2), 1e-6)
    return np.clip(found, 0, 1)


def _only(terms: Sequence[Term], chosen: Array) -> list[Term]:
    return [Term(law, rows[chosen]) for law, rows in terms]


def _zoom(cumulative: Array, places: Array, tail: Array | float) -> Array:
    """By how much to shrink the step where the tail lies in too few cells, else infinity."""
    cells = np.clip(places, 0, cumulative.shape[1] - 2).astype(int)
    rows = np.arange(len(cells))
    resolved = tail / np.maximum(cumulative[rows, cells + 1] - cumulative[rows, cells], 1e-18)
    return np.where(resolved < 20, np.maximum(resolved, 0.5) / 50, np.inf)


def sum_gradient(terms: Sequence[Term], p: float, fineness: float) -> list[Array]:
    """For one direction, the derivative of the p-quantile in each term's coefficients."""
    lattice = _lattice(terms, *_bracket(terms, [p]), min(p, 1 - p), fineness, np.inf)
    room = 8 * lattice.step  # for a term with no weight yet to move in
    lattice = lattice._replace(low=lattice.low - room, high=lattice.high + room)
    masses = _masses(terms, lattice)
    size, turn = _circle(masses)
    total = _total_spectrum(masses, size)
    sums = np.roll(scipy.fft.irfft(total[0], size), -turn[0])
    place = _place_of(np.cumsum(sums)[None], p)[0]
    density = np.interp(place + 0.5, np.arange(size), sums) / lattice.step[0]
    holds = np.roll(np.clip(place + 1 - np.arange(size), 0, 1), turn[0])
    slopes = _slopes(terms, lattice, masses, total[0], holds)
    return [law.frame.centre - x / max(density, 1e-300) for (law, _), x in zip(terms, slopes)]


def sum_shortage(
    terms: Sequence[Term], limit: float, fineness: float
) -> tuple[float, float, Array]:
    """For one direction: E max(sum - limit, 0), P(sum > limit) and E[ξ; sum > limit].

    The last is the gradient of the first. What is clipped off the top of a term counts in full.
    """
    limits = np.array([limit])
    spread = math.hypot(*(law.frame.spread(rows)[0] for law, rows in terms))
    # Outcomes that are too rare to matter to a quantile may hold all of a small shortage.
    lattice = _lattice(terms, limits, limits, 1e-7, fineness, spread / 32)
    masses, step = _masses(terms, lattice), lattice.step[0]
    size, turn = _circle(masses)
    total = _total_spectrum(masses, size)[0]
    cells = np.roll(np.arange(size) + turn[0] + (lattice.low.sum() - limit) / step, turn[0])
    fails, shortages = np.clip(cells + 0.5, 0, 1), np.maximum(cells, 0)
    if lattice.blur[0]:  # An atom on the kink is rounded off, so that its slopes agree.
        fails = scipy.special.ndtr(cells / 3)
        shortages = cells * fails + 3 * scipy.stats.norm.pdf(cells / 3)
    value, risk = np.array([step * shortages, fails]) @ scipy.fft.irfft(total, size)
    risk, moments = min(max(risk, 0), 1), []
    slopes = _slopes(terms, lattice, masses, total, step * shortages)
    for (law, rows), mass, low, slope in zip(terms, masses, lattice.low, slopes):
        top = low + step * (mass.shape[1] - 1)
        clipped = law.tail_moments(rows, top)[0]
        value += clipped @ np.r_[-top, rows[0]]
        moments.append(slope + clipped[1:] + (risk - clipped[0]) * law.frame.centre)
    return max(value, 0), risk, np.concatenate(moments)


def _slopes(
    terms: Sequence[Term], lattice: Lattice, masses: Sequence[Array], total: Array, values: Array
) -> Iterator[Array]:
    """The derivative of E values[sum] in each term's coefficients, with the term centred."""
    size = len(values)
    against = scipy.fft.rfft(values) * np.conj(total)
    for (law, direction), mass, low in zip(terms, masses, lattice.low):
        # The mean of the values, given where on the lattice this term falls.
        given = scipy.fft.irfft(against / np.conj(_spectrum(mass, size)[0]), size)
        scales = row_norms(law.frame.factor)
        nudges = np.diag(lattice.step[0] / 4 / np.where(scales > 0, scales, 1))
        nudges = np.vstack([nudges, -nudges])
        steps, count = np.full(len(nudges), lattice.step[0]), mass.shape[1] - 1
        means = law.cell_means(direction + nudges, low + nudges @ law.frame.centre, steps, count)
        ahead, behind = np.split(means @ -np.diff(given[: count + 1]), 2)
        yield (ahead - behind) / (2 * np.diag(nudges))


def _bracket(terms: Sequence[Term], levels: Sequence[float]) -> tuple[Array, Array]:
    """Bounds on the quantiles of the sum, from those of its terms."""
    count, lowest, highest = len(terms), min(levels), max(levels)
    # Either every term is a little high, or one is very high and the rest are not low.
    marks = [
        highest ** (1 / count),
        1 - (1 - lowest) ** (1 / count),
        1 - (1 - lowest) ** 0.75,
        1 - (1 - lowest) ** (0.25 / (count - 1)),
    ]
    roof, shared, alone, rest = _term_quantiles(terms, marks)
    floor = np.maximum(shared.sum(axis=0), (alone - rest).max(axis=0) + rest.sum(axis=0))
    return floor, roof.sum(axis=0)


def _term_quantiles(terms: Sequence[Term], levels: Sequence[float]) -> Array:
    """Indexed by level, term and direction."""
    return np.stack([law.rough_quantiles(rows, levels) for law, rows in terms], axis=1)


def _lattice(
    terms: Sequence[Term],
    floor: Array,
    roof: Array,
    risk: float,
    fineness: float,
    finest: Array | float,
) -> Lattice:
    """A lattice on which the cdf of the sum is accurate between ``floor`` and ``roof``."""
    spreads = np.array([law.frame.spread(rows) for law, rows in terms])
    centre = sum(rows @ law.frame.centre for law, rows in terms)
    distance = np.maximum(np.maximum(floor - centre, centre - roof), 0)
    cells = fineness * math.sqrt(len(terms))
    step = np.maximum(row_norms(spreads.T), distance / 4) / cells
    low, high = _windows(terms, floor, roof, 1e-6 * risk)
    heavy = (high - low).max(axis=0) > 32 * cells * np.minimum(step, finest)
    if heavy.any():
        narrow_low, narrow_high = _windows(terms, floor, roof, 2e-4 * risk)
        low, high = np.where(heavy, narrow_low, low), np.where(heavy, narrow_high, high)
    width = (high - low).max(axis=0)
    # A heavy tail is first tried on a short lattice, and zoomed in on only if that blurs it.
    step = np.minimum(np.maximum(step, width / (32 * cells)), finest)
    step = np.minimum(step, np.where(width > 0, width / (4 * cells), np.inf))
    smooth = row_norms(spreads[[law.continuous for law, _ in terms]].T)
    has_atoms = spreads[[not law.continuous for law, _ in terms]].any(axis=0)
    rough = has_atoms & (smooth < 8 * step * math.sqrt(len(terms)))
    shortest = width / (_MOST_SPREADS * fineness)
    step = np.maximum(np.where(rough, step / 8, step), shortest)
    step = np.where(step > 0, step, 1e-12 * (np.abs(centre) + 1e-12))
    blur = np.where(rough, (np.count_nonzero(spreads, axis=0) + 1) * step, 0)
    # Two spare cells keep mass that was clipped from being shared across the quantile.
    return Lattice(step, low - 2 * step, high + 2 * step, blur, ~rough & (step > shortest))


def _windows(terms: Sequence[Term], floor: Array, roof: Array, loss: float) -> tuple[Array, Array]:
    """Clipping a term matters only if it is far out and the others are far out the other way."""
    tails = np.clip(loss**_SPLITS / len(terms), 1e-13, 0.5)
    lows, highs = np.split(_term_quantiles(terms, [*tails, *(1 - tails)]), 2)
    lows[0], highs[0] = np.inf, -np.inf
    with np.errstate(invalid="ignore"):
        others_high = (highs.sum(axis=1, keepdims=True) - highs)[::-1]
        others_low = (lows.sum(axis=1, keepdims=True) - lows)[::-1]
    low = np.fmin(lows, floor - others_high).max(axis=0)
    high = np.fmax(highs, roof - others_low).min(axis=0)
    low, high = np.minimum(low, highs[-1]), np.maximum(high, lows[-1])
    return np.minimum(low, high), np.maximum(low, high)


def _convolutions(terms: Sequence[Term], lattice: Lattice) -> Iterator[tuple[Array, Array, Array]]:
    """Batches of directions, each with where its cdf starts and the cdf at every step."""
    cells = (lattice.high - lattice.low) / lattice.step
    # Directions that need lattices of like shape go together, so that little is padding.
    shapes = np.ceil(np.log2(cells.sum(axis=0))) * len(terms)
    if len(terms) <= 4:
        shapes += cells.argmax(axis=0)
    for shape in np.unique(shapes):
        alike = np.flatnonzero(shapes == shape)
        batches = math.ceil(len(alike) * cells[:, alike].max(axis=1).sum() / 150_000)
        for chosen in np.array_split(alike, min(batches, len(alike))):
            part = lattice.rows(chosen)
            masses = _masses(_only(terms, chosen), part)
            size, turn = _circle(masses)
            sums = scipy.fft.irfft(_total_spectrum(masses, size), size)
            if turn.any():
                sums = np.take_along_axis(sums, (np.arange(size) + turn[:, None]) % size, axis=1)
            yield chosen, part.low.sum(axis=0) + (turn + 0.5) * part.step, np.cumsum(sums, axis=1)


def _masses(terms: Sequence[Term], lattice: Lattice) -> list[Array]:
    counts = np.ceil((lattice.high - lattice.low) / lattice.step).max(axis=1).astype(int)
    masses = []
    for (law, rows), low, count in zip(terms, lattice.low, counts):
        mass = np.ones((len(rows), count + 1))
        means = law.cell_means(rows, low, lattice.step, count)
        mass[:, :-1] = means
        mass[:, 1:] -= means
        masses.append(mass)
    return masses


def _circle(masses: Sequence[Array]) -> tuple[int, Array]:
    """The length of the FFT, and the node at which each direction's sum starts on it.

    Many terms together stay far inside the sum of their windows, so the circle can be shorter.
    """
    full, turn = sum(mass.shape[1] for mass in masses), np.zeros(len(masses[0]), int)
    if len(masses) > 4:
        mean, variance = np.zeros((2, len(turn)))
        for mass in masses:
            nodes = np.arange(mass.shape[1], dtype=float)
            first = mass @ nodes
            mean += first
            variance += mass @ nodes**2 - first**2
        reach = int(2 * max(mass.shape[1] for mass in masses) + 7 * math.sqrt(variance.max()))
        if 2 * reach < full:
            full, turn = 2 * reach, np.maximum(mean.astype(int) - reach, 0)
    return scipy.fft.next_fast_len(full, real=True), turn


def _spectrum(mass: Array, size: int) -> Array:
    # The offset lets the gradient divide by a spectrum that has a zero.
    return scipy.fft.rfft(mass, size) + 1e-30


def _total_spectrum(masses: Sequence[Array], size: int) -> Array:
    total = _spectrum(masses[0], size)
    for mass in masses[1:]:
        total *= _spectrum(mass, size)
    return total


def _place_of(cumulative: Array, level: float) -> Array:
    """Where each row reaches ``level``, in fractional steps."""
    rows = np.arange(len(cumulative))
    after = np.maximum(np.argmax(cumulative >= level - 1e-13, axis=1), 1)
    high, low = cumulative[rows, after], cumulative[rows, after - 1]
    return after - np.clip((high - level) / np.maximum(high - low, 1e-300), 0, 1)
