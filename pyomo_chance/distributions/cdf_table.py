"""A continuous cdf as a piecewise-linear table, which is cheap to integrate and invert."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Array
from ..lazy import scipy

# The nodes are even in log-odds, so the relative error is as small in the tails as in the body.
_COARSE_LOG_ODDS = np.concatenate(
    [np.arange(-28, -12, 2.0), np.arange(-12, 12, 0.75), np.arange(12, 29, 2.0)]
)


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

    def ppf(self, levels: Array) -> Array:
        """The quantiles of X."""
        return self.median + np.interp(levels, self.levels, self.nodes)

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
