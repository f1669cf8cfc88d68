"""How far along a rising curve the area under it reaches a given size."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...arrays import Array

#: From parameters to x, with a column for each curve, and to the y that the curves share.
Curves = Callable[[Array], tuple[Array, Array]]

# Cells are split until the corners of the polyline enclose less than this share of the area.
_CORNERS = 1e-3
_MOST_ROUNDS, _PARTS = 8, np.arange(1, 8) / 8


def reach_area(curves: Curves, parameters: Array, areas: Array) -> tuple[Array, Array]:
    """For each curve, the x and y at which ∫ y dx is its area. Past its end, y stays level."""
    x, y = curves(parameters)
    for _ in range(_MOST_ROUNDS):
        cells = _bent_cells(x, y, _on_polyline(x, y, areas)[0], areas)
        if not len(cells):
            break
        more = (parameters[cells, None] + np.diff(parameters)[cells, None] * _PARTS).ravel()
        more_x, more_y = curves(more)
        order = np.argsort(np.r_[parameters, more])
        parameters = np.r_[parameters, more][order]
        x, y = np.vstack([x, more_x])[order], np.r_[y, more_y][order]
    return _on_polyline(x, y, areas)


def _on_polyline(x: Array, y: Array, areas: Array) -> tuple[Array, Array]:
    widths, columns = np.maximum(np.diff(x, axis=0), 0), np.arange(len(areas))
    sums = np.cumsum(widths * ((y[1:] + y[:-1]) / 2)[:, None], axis=0)
    cells = (sums <= areas).sum(axis=0)
    left = areas - np.vstack([0 * areas, sums])[cells, columns]
    last_widths = np.vstack([widths, np.full(len(areas), np.inf)])[cells, columns]
    slopes = np.r_[np.diff(y), 0][cells] / last_widths
    heights = np.sqrt(np.maximum(y[cells] ** 2 + 2 * slopes * left, 0))
    return x[cells, columns] + 2 * left / np.maximum(y[cells] + heights, 1e-300), heights


def _bent_cells(x: Array, y: Array, ends: Array, areas: Array) -> Array:
    """The cells before the ends in which a line may be far from the curve, as at a jump."""
    widths, rises = np.diff(x, axis=0), np.diff(y)[:, None]
    corners = np.abs(widths[1:] * rises[:-1] - widths[:-1] * rises[1:]) / 2
    corners *= (x[:-2] < ends) & (areas > 0)
    corners = corners[:, corners.sum(axis=0) > _CORNERS * areas]
    bent = np.flatnonzero((corners > corners.max(axis=0, initial=0) / 8).any(axis=1))
    return np.union1d(bent, bent + 1)
