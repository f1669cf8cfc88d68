"""Polytopes as half-spaces and as vertices, through Qhull."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Array, chunks, row_norms, unit_rows
from ..lazy import scipy
from .nets import axes, cube_net

# From this many vertices and directions, it pays to sort the directions into so many sectors.
_MANY, _SECTORS = 2000, 218


def support(vertices: Array, directions: Array) -> tuple[Array, Array]:
    """The largest cᵀv for each direction c, and the vertex that gives it."""
    if min(len(vertices), len(directions)) < _MANY or vertices.shape[1] > 3:
        return _among_all(vertices, directions)
    values, owners = np.empty(len(directions)), np.empty(len(directions), int)
    middles = cube_net(vertices.shape[1], _SECTORS)
    sectors, columns = _among_all(middles, directions)[1], np.ascontiguousarray(vertices.T)
    for sector in np.unique(sectors).tolist():
        inside, middle = np.flatnonzero(sectors == sector), middles[sector]
        # If w is best for the middle m, v beats it for a unit c only if mᵀ(w - v) ≤ ‖c - m‖‖w - v‖.
        gaps = columns[:, [np.argmax(middle @ columns)]] - columns
        reach = row_norms(unit_rows(directions[inside]) - middle).max() + 1e-9
        rivals = np.flatnonzero(middle @ gaps <= reach * np.sqrt((gaps * gaps).sum(axis=0)))
        values[inside], best = _among_all(vertices[rivals], directions[inside])
        owners[inside] = rivals[best]
    return values, owners


def _among_all(vertices: Array, directions: Array) -> tuple[Array, Array]:
    values, owners = np.empty(len(directions)), np.empty(len(directions), int)
    for part in chunks(len(directions), len(vertices), 200_000):
        products = directions[part] @ vertices.T
        owners[part] = products.argmax(axis=1)
        values[part] = products[np.arange(len(products)), owners[part]]
    return values, owners


def deepest_point(
    normals: Array, offsets: Array, scales: Array | None = None
) -> tuple[Array, float]:
    """The point with most room inside every half-space, and that room: negative if none fits."""
    scales = np.ones(len(offsets)) if scales is None else scales
    cost = np.r_[np.zeros(normals.shape[1]), -1]
    rows = np.column_stack([normals, scales])
    tight = {"primal_feasibility_tolerance": 1e-10, "presolve": False}
    point = scipy.optimize.linprog(cost, rows, offsets, bounds=(None, None), options=tight).x[:-1]
    return point, float(np.min((offsets - normals @ point) / scales))


def corners(normals: Array, offsets: Array, inside: Array) -> tuple[Array, Array]:
    """The vertices of an intersection of half-spaces, and the half-spaces that meet at each.

    A vertex where more meet than the dimension comes once for each simplex of its normal cone.
    """
    hull = _hull(normals / (offsets - normals @ inside)[:, None])
    return inside - hull.equations[:, :-1] / hull.equations[:, -1:], hull.simplices


def facets(vertices: Array) -> tuple[Array, Array]:
    """The unit normals and offsets of the hull, which is given a little width if it is flat."""
    widths = np.linalg.svd(vertices - vertices.mean(axis=0), compute_uv=False)
    dimension = vertices.shape[1]
    if len(vertices) <= dimension or widths[-1] < 1e-5 * max(widths[0], 1):
        vertices = (vertices[:, None] + 1e-5 * axes(dimension)).reshape(-1, dimension)
    equations = _hull(vertices).equations
    equations = equations[np.unique(equations.round(12), axis=0, return_index=True)[1]]
    return equations[:, :-1], -equations[:, -1]


def extreme(points: Array, merge_within: float = 1e-10) -> Array:
    """The points that are vertices of their hull, each once, in order around it if it is plane."""
    pairs = scipy.spatial.KDTree(points).query_pairs(merge_within, output_type="ndarray")
    points = np.delete(points, pairs[:, 1], axis=0)
    if len(points) <= 2:
        return points
    centred = points - points.mean(axis=0)
    _, widths, span = np.linalg.svd(centred, full_matrices=False)
    span = span[widths > max(merge_within, 1e-12 * widths[0])]
    coordinates = centred @ span.T
    if len(span) <= 1:
        return points[np.unique([coordinates.argmin(), coordinates.argmax()])]
    return points[_hull(coordinates / widths[: len(span)]).vertices]


def _hull(points: Array) -> Any:
    try:
        return scipy.spatial.ConvexHull(points)
    except scipy.spatial.QhullError:
        # Nearly coplanar points defeat facet merging; joggling them does not fail.
        return scipy.spatial.ConvexHull(points, qhull_options="QJ")
