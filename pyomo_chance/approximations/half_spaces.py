"""Rows that hold on the outcomes in a box on which the optimum holds. They suit any law.

Write the random term y as a multiple λ ≥ 0 of the optimum's direction e, plus a remainder. On the
half-space eᵀz ≤ t within the box, yᵀz is at most λt plus the most that the remainder has on the
box. That takes a row for each coordinate, and one more. At the optimum there is no remainder.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Matrix, beside, dense, row_norms, unit_rows
from ..distributions.inference.boxes import box, sum_limits
from ..distributions.laws.elliptical import Elliptical
from ..distributions.laws.law import Law
from ..lazy import scipy
from .inequality import Inequality
from .plan import Plan

# The shares of the risk that the box may take, the most first. The last is taken even from an
# optimum that has none to spare: it is less than the tolerance of a solver would let through.
_FOR_THE_BOX = np.array([0.5, 0.03, 1e-3, 1e-5])
# In spreads: a side of the box that is farther out counts as endless, and its way is barred.
_ENDLESS = 1e6


class _Outcomes(NamedTuple):
    """The random term is fᵀ(random @ centre + terms @ z), with z between ``ends``."""

    terms: Matrix
    ends: Array
    #: The most that the optimum's own random term is, less its value at the centre.
    height: float


def half_space_plan(inequality: Inequality, optimum: Array, give: float, count: int = 1) -> Plan:
    """The rows of one of ``count`` inequalities, which were verified together at the ``optimum``.

    They would have been with its limit lower by ``give``, which rounding can make negative.
    """
    law, direction = inequality.law, optimum @ inequality.random
    middle = inequality.fixed + inequality.random @ law.frame.centre
    if count == 1 and isinstance(law, Elliptical) and law.radius(inequality.p) >= 0:
        kept = _around_ball(inequality, law, direction)
    else:
        kept = _on_box(inequality, direction, -give - optimum @ middle, count)
    if inequality.is_right_hand_side or not inequality.rank:
        middle[0] += kept.height * bool(inequality.rank)
        plan = _plan(inequality, middle)
    else:
        plan = _with_remainder(inequality, middle, kept, optimum)
    plan.overshoot = optimum @ middle + kept.height * (plan.definitions is not None)
    return plan


def frozen(plan: Plan, optimum: Array) -> Plan:
    """The same rows with the optimum's own random term. A presolve takes out nearly all of them."""
    if plan.definitions is None:
        return plan
    count = len(optimum)
    rows, definitions = (matrix[:, : count + 1] for matrix in plan.matrices)
    terms, along = definitions[:, :count] @ optimum, dense(definitions[:, [count]]).ravel()
    stretch = float(np.linalg.norm(terms) / (np.linalg.norm(along) or 1))
    bounds = np.array([[stretch, stretch]])
    changes = {"rows": rows, "definitions": definitions, "bounds": bounds}
    # They leave the optimum no room for rounding, so only a solve can show that they allow it.
    return replace(plan, formulation="frozen", overshoot=np.inf, **changes)


def _around_ball(inequality: Inequality, law: Elliptical, direction: Array) -> _Outcomes:
    """The quantile is convex, so it is enough to enclose the kernel."""
    radius = float(law.radius(inequality.p))
    ends = np.outer([-radius, radius], np.ones(inequality.factor.shape[1]))
    return _Outcomes(inequality.factor, ends, radius * float(law.frame.spread(direction)))


def _on_box(inequality: Inequality, direction: Array, room: float, count: int) -> _Outcomes:
    law, risk = inequality.law, 1 - inequality.p
    outside, is_known = risk * _FOR_THE_BOX[-1], count == 1 and not law.is_sampled
    if is_known:
        outside, room = _spared(law, direction, inequality.p, room)
    # Half goes to the quantities themselves, and half to sums of them.
    within = box(law, outside / 2, inequality.p)
    each = outside / 2 / count / (2 * law.dimension + 1)
    height = min(room, sum_limits(law, direction[None], within, each)[1, 0])
    if law.is_elliptical:
        radius = law.conic_radius(1 - each)
        ends = np.outer([-radius, radius], np.ones(inequality.factor.shape[1]))
        return _Outcomes(inequality.factor, ends, height)
    return _Outcomes(*_coordinates(inequality, within, each), height)


def _spared(law: Law, direction: Array, p: float, room: float) -> tuple[float, float]:
    """How much probability the optimum can spare, and the height that leaves that much."""
    spares, at_centre = (1 - p) * _FOR_THE_BOX, float(direction @ law.frame.centre)

    def height_at(level: float) -> float:
        return float(law.quantiles(direction[None], [level])[0, 0]) - at_centre

    # Most constraints have slack, and one quantile shows that.
    is_resolved = 1 - p - spares[0] >= law.least_risk
    if is_resolved and (height := height_at(p + spares[0])) <= room:
        return float(spares[0]), height
    surplus = law.probabilities(direction[None], np.array([at_centre + room]))[0] - p
    if surplus >= spares[-1] or not is_resolved:
        return float(spares[spares <= surplus].max(initial=spares[-1])), room
    return float(spares[-1]), max(height_at(p), room)


def _coordinates(inequality: Inequality, within: Array, each: float) -> tuple[Matrix, Array]:
    """The quantities that it uses, or fewer sums of them; each in its own spreads."""
    law, random, basis = inequality.law, inequality.random, inequality.basis
    used, scales = np.unique(random.nonzero()[1]), row_norms(law.frame.factor)
    scales = np.where(scales > 0, scales, 1)
    if basis is None or len(basis) >= len(used):
        scaling = np.diag(scales[used]) if len(used) < 50 else scipy.sparse.diags(scales[used])
        return random[:, used] @ scaling, within[:, used] / scales[used]
    basis = basis / row_norms(basis * scales)[:, None]
    terms = random @ (scales[:, None] * np.linalg.pinv(basis * scales))
    terms[np.abs(terms) < 1e-13 * np.abs(terms).max(axis=1, keepdims=True)] = 0
    return terms, sum_limits(law, basis, within, each)


def _with_remainder(inequality: Inequality, middle: Array, kept: _Outcomes, optimum: Array) -> Plan:
    """The variables are λ, then the remainder's negative parts, then its positive ones."""
    at_optimum, size = optimum @ kept.terms, kept.terms.shape[1]
    length = float(np.linalg.norm(at_optimum))
    sides = (kept.ends * [[-1], [1]]).ravel()
    is_open = sides < _ENDLESS
    # A part is measured by what it adds to the row, so that a solver's tolerance on it stays small.
    sizes = np.where(is_open, np.maximum(sides, 1), 1)
    costs = np.r_[kept.height / length if length else 0, np.where(is_open, sides, 0) / sizes]
    plan = _plan(inequality, np.r_[middle, inequality.unit * costs])
    terms, weights = kept.terms.T / inequality.unit, np.repeat([1, -1], size) / sizes
    if size < 50:
        parts = np.tile(np.eye(size), 2) * weights
    else:
        parts = scipy.sparse.csr_array(
            (weights, (np.tile(np.arange(size), 2), np.arange(2 * size)))
        )
    definitions = beside(terms, -unit_rows(at_optimum)[:, None], parts)
    plan.definitions, plan.equalities = definitions * inequality.definition_scale, size
    reach = inequality.reach(terms)
    longest = float(row_norms(reach))
    tops = np.r_[
        longest if length else 0, np.where(is_open, np.tile(reach + longest, 2) * sizes, 0)
    ]
    plan.bounds = np.column_stack([np.zeros(len(tops)), tops])
    return plan


def _plan(inequality: Inequality, row: Array) -> Plan:
    law = inequality.law
    guarantee = "estimated" if law.is_sampled or law.observations else "safe"
    rows, points = row[None] * inequality.row_scale, np.empty((0, law.dimension))
    return Plan("half-spaces", guarantee, rows, points, inequality.rank, is_focused=True)
