"""Polytopes as half-spaces and as vertices, through Qhull."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Array, chunks
from ..lazy import scipy
from .nets import axes


def support(vertices: Array, directions: Array) -> tuple[Array, Array]:
    """The largest cᵀv for each direction c, and the vertex that gives it."""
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
