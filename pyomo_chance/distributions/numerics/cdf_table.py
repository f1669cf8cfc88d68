"""A continuous cdf as a piecewise-linear table, which is cheap to integrate and invert."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...lazy import scipy

# The nodes are even in log-odds, so the relative error is as small in the tails as in the body.
_COARSE_LOG_ODDS = np.concatenate(
    [np.arange(-28, -12, 2.0), np.arange(-12, 12, 0.75), np.arange(12, 29, 2.0)]
)
# A cdf that is integrated numerically means nothing past this tail.
_LEAST_TAIL = 1e-9
_TAIL_STEPS = 120
#: The spacing of the nodes of a characteristic function, in reciprocal spreads.
SPECTRUM_STEP = 0.05
_SPECTRUM_CELLS, _SPECTRUM_NODES = 2**13, 1900
_GUIDE_CELLS = 2**14


class CdfTable:
    """The cdf of a scalar X, to about 2e-5 of the smaller tail."""

    def __init__(self, cdf: Callable, ppf: Callable) -> None:
        with np.errstate(all="ignore"):
            nodes = np.asarray(ppf(np.r_[0, scipy.special.expit(_COARSE_LOG_ODDS), 1]), float)
            nodes = np.unique(nodes[np.isfinite(nodes)])
            levels = _monotone(cdf(nodes))
            for most in (6, 16, 8):
                nodes, levels = _subdivided(nodes, levels, cdf, most)
        levels[0], levels[-1] = 0, 1
        middle = min(int(np.searchsorted(levels, 0.5)), len(nodes) - 1)
        self.median = nodes[middle]
        self.nodes, self.levels = nodes - self.median, levels
        widths = np.diff(nodes)
        areas = widths * (levels[1:] + levels[:-1]) / 2
        # Summing outward from the median keeps far tails from swamping the body.
        below, above = -np.cumsum(areas[:middle][::-1])[::-1], np.cumsum(areas[middle:])
        self._integrals = np.r_[below, 0, above]
        self._half_slopes = np.r_[np.diff(levels) / np.maximum(widths, 1e-300) / 2, 0]
        self._positions = np.arange(len(nodes), dtype=float)

    def moved(self, shift: float, scale: float) -> CdfTable:
        """The table of ``shift + scale * X``, for a positive scale."""
        table = copy.copy(self)
        table.median, table.nodes = shift + scale * self.median, scale * self.nodes
        table._integrals, table._half_slopes = scale * self._integrals, self._half_slopes / scale
        return table

    def spectrum(self) -> Array:
        """The characteristic function of (X - mean) / sd, as a quartic about each node in turn."""
        # The table's own moments, since its error in them would add up over a long sum.
        shares, widths = np.diff(self.levels), np.diff(self.nodes)
        middles = self.nodes[:-1] + widths / 2
        mean = shares @ middles
        mean, sd = mean + self.median, np.sqrt(shares @ ((middles - mean) ** 2 + widths**2 / 12))
        step = 2 * np.pi / SPECTRUM_STEP / _SPECTRUM_CELLS
        x = (np.arange(_SPECTRUM_CELLS) - _SPECTRUM_CELLS // 2) * step
        ends = (self.ppf(np.array([1e-13, 1 - 1e-13])) - mean) / sd
        first, last = np.clip(np.searchsorted(x, ends) + np.r_[-2, 2], 0, len(x) - 1)
        start, masses = np.r_[mean + sd * x[first]], np.zeros(len(x))
        cells = self.cell_means(np.ones(1), start, np.r_[sd * step], last - first)[0]
        masses[first : last + 1] = np.diff(np.r_[0, cells, 1])
        powers = masses * np.vander(x, 5, increasing=True).T
        found = scipy.fft.rfft(scipy.fft.ifftshift(powers, axes=1))[:, :_SPECTRUM_NODES].conj()
        found *= ((1j * SPECTRUM_STEP) ** np.arange(5) / [1, 1, 2, 6, 24])[:, None]
        # Sharing mass between the nodes of x has blurred it by a tent, which is undone here.
        t = np.arange(_SPECTRUM_NODES) * SPECTRUM_STEP
        undo = np.sinc(t * step / (2 * np.pi)) ** -2
        found[2] += found[0] * (step * SPECTRUM_STEP) ** 2 / 12
        found[1] += found[0] * t * step**2 / 6 * SPECTRUM_STEP
        return found * undo

    def ppf(self, levels: Array) -> Array:
        """The quantiles of X."""
        if np.size(levels) < _GUIDE_CELLS:
            return self.median + np.interp(levels, self.levels, self.nodes)
        # A guide table (Chen and Asau) finds most segments without a binary search.
        levels = np.clip(levels, 0, 1 - 2.0**-53)
        segments = self._guide[(levels * _GUIDE_CELLS).astype(np.intp)]
        is_past = self.levels[1:][segments] <= levels
        segments[is_past] = np.searchsorted(self.levels, levels[is_past], "right") - 1
        slopes = np.diff(self.nodes) / np.maximum(np.diff(self.levels), 1e-200)
        found = (levels - self.levels[segments]) * slopes[segments]
        return self.median + (found + self.nodes[segments])

    @cached_property
    def _guide(self) -> Array:
        """The segment in which each of some equal cells of the unit interval begins."""
        return np.searchsorted(self.levels, np.arange(_GUIDE_CELLS) / _GUIDE_CELLS, "right") - 1

    def scaled_quantiles(self, scales: Array, levels: Sequence[float]) -> Array:
        """The quantiles of ``scale * X``, with one row a level."""
        column = np.asarray(levels)[:, None]
        return scales * np.where(scales > 0, self.ppf(column), self.ppf(1 - column))

    def cell_means(self, scales: Array, start: Array, step: Array, count: int) -> Array:
        """The mean of the cdf of ``scale * X`` over each cell of a lattice."""
        start = start - scales * self.median
        scales = np.where(np.abs(scales) > 0, scales, 1e-12 * step / np.ptp(self.nodes))
        stride = (step / scales)[:, None]
        edges = (start / scales)[:, None] + stride * np.arange(count + 1)
        np.maximum(edges, self.nodes[0], out=edges)
        cells = np.interp(edges, self.nodes, self._positions).astype(np.intp)
        edges -= self.nodes[cells]
        integrals = self._half_slopes[cells] * edges
        integrals += self.levels[cells]
        integrals *= edges
        integrals += self._integrals[cells]
        means = np.diff(integrals, axis=1)
        means /= np.abs(stride)
        means += (scales < 0)[:, None]
        return means


def _monotone(levels: Array) -> Array:
    return np.maximum.accumulate(np.clip(np.nan_to_num(levels), 0, 1))


def _subdivided(nodes: Array, levels: Array, cdf: Callable, most: int) -> tuple[Array, Array]:
    log_odds = scipy.special.logit(np.clip(levels, 1e-13, 1 - 1e-13))
    depth = np.minimum(np.abs(log_odds[1:]), np.abs(log_odds[:-1]))
    spacing = np.interp(depth, [5, 14, 20], [0.012, 0.04, 0.4])
    pieces = np.clip(np.ceil(np.diff(log_odds) / spacing - 0.25), 1, most).astype(int)
    if pieces.max() == 1:
        return nodes, levels
    cells = np.repeat(np.arange(len(pieces)), pieces - 1)
    order = np.arange(len(cells)) - np.repeat(np.cumsum(pieces - 1) - pieces, pieces - 1)
    added = nodes[cells] + np.diff(nodes)[cells] * order / pieces[cells]
    nodes, first = np.unique(np.r_[nodes, added], return_index=True)
    return nodes, _monotone(np.r_[levels, cdf(added)][first])


def table_without_quantiles(cdf: Callable, landmarks: Array, support: Array) -> CdfTable:
    """The table of a law whose cdf is costly, and unreliable far out, from few calls to it.

    ``landmarks`` are five quantiles from 2% to 98%. Between the points at which the cdf is
    called, its log-odds are interpolated.
    """
    body = np.interp(np.linspace(0, 4, 49), range(5), landmarks)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        below = _tail(cdf, landmarks[0], landmarks[0] - landmarks[1], support[0])
        above = _tail(lambda x: 1 - cdf(x), landmarks[4], landmarks[4] - landmarks[3], support[1])
        nodes = np.r_[below[0][::-1], body, above[0]]
        log_odds = scipy.special.logit(np.r_[below[1][::-1], cdf(body), 1 - above[1]])
    is_known = np.isfinite(log_odds)
    nodes, log_odds = nodes[is_known], np.maximum.accumulate(log_odds[is_known])
    nodes, first = np.unique(nodes, return_index=True)
    curve = scipy.interpolate.PchipInterpolator(nodes, log_odds[first])
    return CdfTable(
        lambda x: scipy.special.expit(curve(np.clip(x, nodes[0], nodes[-1]))),
        lambda p: np.interp(scipy.special.logit(p), log_odds[first], nodes),
    )


def _tail(mass_beyond: Callable, start: float, step: float, end: float) -> tuple[Array, Array]:
    """Points outward from ``start`` with the mass beyond each, for as long as that falls."""
    points, masses, step = [start], [float(mass_beyond(start))], step / 4
    for _ in range(_TAIL_STEPS):
        point = points[-1] + np.sign(step) * min(abs(step), abs(end - points[-1]) / 3)
        mass = float(mass_beyond(point))
        if not _LEAST_TAIL < mass < masses[-1]:
            if masses[-1] < 1e-7 or abs(point - points[-1]) < 1e-6 * abs(point - start):
                break
            step = (point - points[-1]) / 4  # It has stepped over the end of the tail.
            continue
        # Each step aims to take about a third off the mass.
        step = (point - points[-1]) * min(0.4 / np.log(masses[-1] / mass), 2)
        points.append(point)
        masses.append(mass)
    return np.array(points[1:]), np.array(masses[1:])
