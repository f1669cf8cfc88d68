"""Rows for a term that depends only on the mean m and the spread s of its one branch.

So it does in rank one, and under an elliptical law. Then T = s·g(m / s), where g is the loss
function of a quantity with a mean of zero and unit spread. g is convex, and its slope is between 0
and 1. So it lies below the largest of its secants, and each of those gives a row t ≥ w·m + v·s.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array, beside, unit_rows
from ..distributions.inference.tail_averages import thinner_side
from ..distributions.laws.law import Law
from ..distributions.laws.zonoid import Zonoid
from .big_m import largest
from .ellipsoid import ball_plan
from .plan import Plan
from .terms import TermInequality

# In spreads: the first nodes on either side of the centre, and how near g is to an asymptote at
# the last one that is kept.
_FIRST_NODES, _NEGLIGIBLE = 3.0 ** np.arange(14), 1e-9
# In spreads: the nodes beside the optimum, and the least step that leaves a slope its digits.
_BESIDE, _LEAST_STEP = 0.2, 1e-4
# Beyond a tail this thin, the secants grow further apart, as the root of its probability.
_FAR_TAIL = 1e-3


class Secants(NamedTuple):
    #: A row (w, v) for each.
    lines: Array
    #: The most by which they pass g, or more.
    accuracy: float


def secant_plan(term: TermInequality, features: Array | None, tol: float, most: int) -> Plan:
    """In rank one, by about ``most`` rows for each sign of s. They are exact at ``features``."""
    direction, law = term.direction, term.law.law
    assert direction is not None
    # a(u) = s·direction, so this z gives rᵀz = s.
    reader = np.append(0, direction / (direction @ direction))
    along, lines, accuracy = term.random @ reader, [], 0.0
    for sign in (1, -1):
        if largest(sign * along[None], *term.features.lasting_box)[0] <= 0:
            continue
        at = None if features is None else _ratio(term.means[0] @ features, sign * along @ features)
        found = secants(term.law, sign * direction, at, tol, most)
        lines.append(found.lines * [1, sign])
        accuracy = max(accuracy, found.accuracy)
    embedding = np.column_stack([np.append(1, law.mean), reader])
    plan = term.rows_at("", 0 * reader, embedding, np.vstack(lines or [[1.0, 0.0]]))
    plan.is_focused = features is not None and accuracy > 0
    return term.described(plan, "secants" if term.law.is_floored else "vertices", accuracy)


def elliptical_plan(term: TermInequality, features: Array | None, tol: float, most: int) -> Plan:
    """The same in any rank, with a lifted polytope that bounds s = ‖factorᵀf‖."""
    law, mean, at, touch = term.law.law, term.means[0], None, None
    if features is not None and (coordinates := features @ term.factor).any():
        at, touch = _ratio(mean @ features, math.hypot(*coordinates)), unit_rows(coordinates)
    spreads = law.frame.spread(axes := np.eye(law.dimension))
    found = secants(term.law, axes[spreads.argmax()] / spreads.max(), at, tol / 2, most)
    # A shortage in a thin tail is some four times as sensitive to s as to m.
    radius = 4.0 if term.law.is_floored else float(found.lines[0, 1])
    plan = ball_plan(term, 0 * term.law.frame.centre, term.factor, radius, tol / 2, touch)
    norm, (weights, radii) = plan.rows[0, len(mean) :] / radius, found.lines.T
    middles = (term.fixed + np.outer(weights, mean)) * term.row_scale
    plan.rows, plan.is_focused = beside(middles, np.outer(radii, norm)), touch is not None
    return term.described(plan, "lifted", found.accuracy + (plan.accuracy or 0))


def _ratio(mean: float, spread: float) -> float | None:
    """None where g is on an asymptote, or s has the other sign."""
    return mean / spread if spread * _FIRST_NODES[-1] > abs(mean) else None


def secants(zonoid: Zonoid, direction: Array, at: float | None, tol: float, most: int) -> Secants:
    """Those of g for one direction. ``at`` is a node.

    This is the sandwich algorithm: g lies between its secants and its tangents, so the intervals in
    which those differ most are split where the tangents cross.
    """
    mean = direction @ zonoid.law.mean

    def evaluated(nodes: Array) -> Array:
        """Three rows: the nodes, and the value and the slope of g at each."""
        rows = np.column_stack([nodes - mean, np.tile(direction, (len(nodes), 1))])
        gradients = zonoid.gradients(rows)
        return np.array([nodes, (rows * gradients).sum(axis=1), gradients[:, 0]])

    if not zonoid.is_floored:
        return Secants(np.array([[1.0, evaluated(np.zeros(1))[1, 0]]]), 0.0)
    if zonoid.table is not None and not zonoid.rests_on_draws:
        kinks = np.unique(mean - zonoid.table.points @ direction)
        if len(kinks) <= most and np.diff(kinks).min(initial=1) > _LEAST_STEP:
            return Secants(_lines(*evaluated(kinks)[:2]), 0.0)
    steps = _FIRST_NODES if at is None else np.append(_BESIDE, _FIRST_NODES)
    first = (at or 0) + np.r_[-steps[::-1], 0, steps]
    known = _without_flat_ends(evaluated(_with_ends(first, zonoid.law, direction, at)), at)
    while True:
        errors, crossings = _gaps(known, is_mean=not zonoid.p)
        wide = np.flatnonzero((errors > tol) & (np.diff(known[0]) > 4 * _LEAST_STEP))
        wide = wide[np.argsort(-errors[wide])][: max(most - known.shape[1], 0)]
        if not len(wide):
            break
        known = np.hstack([known, evaluated(crossings[wide])])
        known = known[:, np.argsort(known[0])]
    nodes, values, _ = known
    beyond_ends = max(values[0], 0 if zonoid.p else values[-1] - nodes[-1])
    return Secants(_lines(nodes, values), max(errors.max(initial=0), beyond_ends, _NEGLIGIBLE))


def _with_ends(nodes: Array, law: Law, direction: Array, at: float | None) -> Array:
    """And those at which a bounded law lets g meet its asymptotes."""
    is_used = direction != 0
    ends = np.sort(np.array(law.limits)[:, is_used] * direction[is_used], axis=0).sum(axis=1)
    ends = (direction @ law.mean - ends)[np.isfinite(ends)]
    ends = ends[np.abs(ends - (np.inf if at is None else at)) > _LEAST_STEP]
    is_apart = (np.abs(nodes[:, None] - ends) > _LEAST_STEP).all(axis=1)
    return np.unique(np.r_[nodes[is_apart], ends])


def _without_flat_ends(known: Array, at: float | None) -> Array:
    """Past the first node on an asymptote, the others add nothing."""
    nodes, values, _ = known
    rises, falls = values - values[0], (values - nodes) - (values[-1] - nodes[-1])
    first, last = (rises <= _NEGLIGIBLE).sum() - 1, len(nodes) - (falls <= _NEGLIGIBLE).sum()
    is_kept = (first <= np.arange(len(nodes))) & (np.arange(len(nodes)) <= last)
    return known[:, is_kept | (nodes == at)]


def _gaps(known: Array, is_mean: bool) -> tuple[Array, Array]:
    """For each interval: the most by which its secant passes the tangents, and where that is.

    That is measured against the probability of the thinner side of the kink, as the solver does, so
    that it tells how far m must move to make up for it.
    """
    nodes, values, slopes = known
    widths = np.diff(nodes)
    secant = np.diff(values) / widths
    below, above = (secant - slopes[:-1]).clip(0), (slopes[1:] - secant).clip(0)
    shares = above / (below + above).clip(1e-300)
    offsets = np.clip(shares * widths, _LEAST_STEP, widths - _LEAST_STEP)
    sides = thinner_side(secant, is_mean)
    scales = np.maximum(sides, _FAR_TAIL * np.sqrt(sides / _FAR_TAIL).clip(max=1))
    return below * shares * widths / scales, nodes[:-1] + offsets


def _lines(nodes: Array, values: Array) -> Array:
    """The lower hull of the points, and the asymptotes. Rounding may put a point above that."""
    while True:
        slopes = np.r_[0, np.diff(values) / np.diff(nodes), 1]
        is_corner = np.diff(slopes) > 0
        if is_corner.all():
            starts = np.r_[0, np.arange(len(nodes))]
            return np.column_stack([slopes, values[starts] - slopes * nodes[starts]])
        nodes, values = nodes[is_corner], values[is_corner]
