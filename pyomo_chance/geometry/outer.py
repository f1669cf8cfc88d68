"""The paper's polytope: the half-spaces of a net, which grows where the error is largest."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array, unit_rows
from .nets import vertices_per_direction
from .polytope import corners, deepest_point, extreme, support
from .probes import Probes

# A probe may sit beside the worst direction of its cone, so it must show less than the allowance.
_PROBE_MARGIN = {2: 0.5, 3: 0.7}


class Outer(NamedTuple):
    """The probes that form the net, and the vertices of their half-spaces: none if empty."""

    net: Array
    vertices: Array


def intersect(probes: Probes, net: Array) -> Outer:
    """The polytope of a fixed net."""
    found = _corners(probes, net)
    return Outer(net, np.empty((0, probes.law.dimension)) if found is None else _tidy(found[0]))


def grow(probes: Probes, net: Array, max_vertices: int) -> Outer:
    """Add directions to the net until every probe is within its allowance."""
    dimension = probes.law.dimension
    is_ball = probes.law.is_elliptical
    margin = 1 if is_ball else _PROBE_MARGIN.get(dimension, 0.6)
    audit = np.setdiff1d(np.arange(len(probes.directions)), net)
    probe_of: dict[bytes, int] = {}
    best = None
    for _ in range(200):
        found = _corners(probes, net)
        if found is None:
            return intersect(probes, net)
        vertices, meeting = found[0], np.sort(net[found[1]], axis=1)
        count = len(np.unique(vertices.round(9), axis=0))
        if count > max_vertices and best is not None:
            break
        best = Outer(net, vertices)
        keys = [row.tobytes() for row in meeting]
        new = [k for k, key in enumerate(keys) if key not in probe_of]
        widest = unit_rows(vertices[new]) if is_ball else _middles(probes.directions[meeting[new]])
        probe_of.update(zip((keys[k] for k in new), probes.add(widest)))
        tried = np.array([probe_of[key] for key in keys])
        reach = np.einsum("ij,ij->i", vertices, probes.directions[tried])
        errors = (reach - probes.quantiles[tried]) / probes.allowances(tried, meeting) / margin
        if errors.max() <= 1 and len(audit):
            reach, owners = support(vertices, probes.directions[audit])
            tried, meeting = audit, meeting[owners]
            errors = (reach - probes.quantiles[audit]) / probes.allowances(audit, meeting)
        room = int((max_vertices - count) / vertices_per_direction(dimension))
        added = np.setdiff1d(tried[_apart(errors, meeting)][:room], net)
        if not len(added):
            break
        net = np.r_[net, added]
    assert best is not None
    return Outer(best.net, _tidy(best.vertices))


def _corners(probes: Probes, net: Array) -> tuple[Array, Array] | None:
    normals, offsets = probes.directions[net], probes.quantiles[net]
    inside = np.zeros(normals.shape[1])
    if offsets.min() < 1e-3 * max(offsets.max(), 1):
        inside, room = deepest_point(normals, offsets)
        if room < -1e-8:
            return None
        # Qhull needs an interior, which a kernel of one point or one edge lacks.
        offsets = offsets + max(1e-8 - room, 0)
    return corners(normals, offsets, inside)


def _tidy(vertices: Array) -> Array:
    widths = np.linalg.svd(vertices - vertices.mean(axis=0), compute_uv=False)
    if widths[0] < 1e-6 * math.sqrt(len(vertices)):
        return vertices.mean(axis=0, keepdims=True)
    return extreme(vertices, 1e-6 if widths[-1] < 1e-6 else 1e-9)


def _middles(cones: Array) -> Array:
    """The direction in each cone that is farthest from its edges' directions, or near it."""
    gram = cones @ cones.transpose(0, 2, 1) + 1e-13 * np.eye(cones.shape[1])
    weights = np.maximum(np.linalg.solve(gram, np.ones((*cones.shape[:2], 1))), 0)
    return unit_rows((weights * cones).sum(axis=1))


def _apart(errors: Array, meeting: Array) -> list[int]:
    """The cones past their allowance, worst first, skipping those beside one already taken."""
    order = np.argsort(-errors.round(9), kind="stable")[: np.count_nonzero(errors > 1)]
    if meeting.shape[1] == 2:
        return order.tolist()
    taken, used = [], set()
    for cone, planes in zip(order.tolist(), meeting[order].tolist()):
        if sum(plane in used for plane in planes) < len(planes) - 1:
            taken.append(cone)
            used.update(planes)
    return taken
