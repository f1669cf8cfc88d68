"""A proof that a polytope is safe in every direction for a law on finitely many points.

The normal cones of the vertices cover the sphere. If a point lies beyond vertex v in some direction
of a cone, it lies beyond v in the direction of one of the cone's edges. So the mass beyond v along
any edge bounds the risk throughout the cone. Cones are halved until that bound is tight, and v is
moved out as far as the bound demands.
"""

from __future__ import annotations

import heapq
import itertools

import numpy as np

from ..arrays import Array, unit_rows
from ..distributions.numerics.order_statistics import Tail, neighbourhoods
from ..progress import report_progress
from .nets import compass
from .polytope import corners, extreme, facets, support

_WIDEST_EDGE = 0.5
# Work is counted in products of a point and a direction.
_TOTAL_WORK = 4e8
_OVERHEAD = 10_000
# Keeps an atom that lies on a row from failing it by rounding.
_CLEARANCE = 1e-9


def certified(tail: Tail, vertices: Array, slack: float) -> tuple[Array, float]:
    """Vertices proved safe, and the largest shortfall found in the given ones."""
    cones = _narrow_cones(vertices)
    middles = unit_rows(cones.sum(axis=1))
    sectors = compass(vertices.shape[1])
    keys = support(vertices, middles)[1] * len(sectors) + support(sectors, middles)[1]
    order = np.argsort(keys, kind="stable")
    distinct, starts = np.unique(keys[order], return_index=True)
    groups, moved = np.split(cones[order], starts[1:]), vertices[distinct // len(sectors)]
    pushes = unit_rows(np.array([group.sum(axis=(0, 1)) for group in groups]))
    angles = np.arccos([min((group @ push).min(), 1) for group, push in zip(groups, pushes)])
    worst, done = 0.0, 0
    for members, near in neighbourhoods(tail, pushes, angles, 4):
        for k in members:
            rays = groups[k] / (groups[k] @ pushes[k])[..., None]
            about = Tail(near.points - moved[k], near.weights, near.allowance)
            work = _TOTAL_WORK / len(groups) + 40 * rays[..., 0].size * len(near.points)
            found, bound = _shortfall(about, rays, slack, work)
            moved[k] += max(bound + _CLEARANCE, 0) * pushes[k]
            worst = max(worst, found)
        done += len(members)
        report_progress(f"verified {done:,} of {len(groups):,} cones")
    return extreme(moved), worst


def _narrow_cones(vertices: Array) -> Array:
    """Simplicial cones that cover the sphere, each inside the normal cone of one vertex."""
    normals, offsets = facets(vertices)
    cones = normals[corners(normals, offsets, vertices.mean(axis=0))[1]]
    narrow = []
    while len(cones):
        wide = _edges(cones)[1].max(axis=1) > _WIDEST_EDGE
        narrow.append(cones[~wide])
        cones = unit_rows(_halved(cones[wide]))
    return np.concatenate(narrow)


def _edges(cones: Array) -> tuple[Array, Array]:
    ends = np.array(list(itertools.combinations(range(cones.shape[1]), 2)))
    return ends, np.linalg.norm(cones[:, ends[:, 0]] - cones[:, ends[:, 1]], axis=2)


def _halved(cones: Array) -> Array:
    ends, lengths = _edges(cones)
    rows, (first, second) = np.arange(len(cones)), ends[lengths.argmax(axis=1)].T
    left, right = cones.copy(), cones.copy()
    left[rows, first] = right[rows, second] = (cones[rows, first] + cones[rows, second]) / 2
    return np.stack([left, right], axis=1).reshape(-1, *cones.shape[1:])


def _shortfall(tail: Tail, cones: Array, slack: float, work: float) -> tuple[float, float]:
    """Lower and upper bounds on the largest quantile over the cones, by branch and bound."""
    found = settled = -np.inf
    # Batches of neighbouring cones with the points undecided there, the highest bound first.
    queue, ticket = [(-np.inf, 0, cones, tail)], itertools.count(1)
    while queue and -queue[0][0] > max(found + slack, -_CLEARANCE / 2):
        if work < 0 and queue[0][0] > -np.inf:
            break
        _, _, cones, tail = heapq.heappop(queue)
        values = (cones.reshape(-1, cones.shape[2]) @ tail.points.T).reshape(*cones.shape[:2], -1)
        highest = values.max(axis=1)
        bounds = tail.quantile(highest)
        found = max(found, tail.quantile(values[bounds.argmax()].mean(axis=0)).item())
        undecided = bounds > max(found + slack, -_CLEARANCE / 2)
        settled = max(settled, bounds[~undecided].max(initial=-np.inf))
        work -= values.size + _OVERHEAD
        open_cones = np.flatnonzero(undecided)
        apart = values.size > _OVERHEAD * 4 and len(open_cones) > 1
        for batch in np.array_split(open_cones, 2 if apart else 1) if len(open_cones) else ():
            near = tail.between(values[batch].min(axis=(0, 1)), highest[batch].max(axis=0))
            heapq.heappush(queue, (-bounds[batch].max(), next(ticket), _halved(cones[batch]), near))
    return found, max(settled, -queue[0][0] if queue else -np.inf)
