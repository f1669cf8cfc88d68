"""The rows of a joint constraint, with its risk shared as it is at the optimum."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..approximations.ellipsoid import lifted_plan
from ..approximations.inequality import VANISHED, Inequality, PlainColumns
from ..approximations.plan import Plan
from ..arrays import Array, stacked
from ..distributions.laws.atoms import drawn
from ..distributions.laws.elliptical import Elliptical, WorstCase
from ..distributions.laws.law import Law, default_sample_size

# The share of the risk that goes equally to all rows, so that none is left with nothing. A law
# that is only sampled cannot resolve so little.
_SPREAD_EVENLY, _SPREAD_IF_SAMPLED = 0.01, 0.2
# The share of the risk that is left for directions other than that of the optimum.
_FOR_TURNING = 1e-5
# Rows whose own risks sum to more than this many times their joint risk fail together too often
# for any split.
_OVERLAP = 1.05


def own_risks(inequalities: Sequence[Inequality], features: Array) -> Array:
    """The risk of each inequality by itself, at the optimum."""
    law, p = inequalities[0].law, inequalities[0].p
    law = drawn(law, default_sample_size(law, p), 0) if law.method == "sampling" else law
    directions = np.array([features @ each.random for each in inequalities])
    room = np.array([VANISHED * each.unit - features @ each.fixed for each in inequalities])
    return np.maximum(1 - law.probabilities(directions, room), 0)


def split(inequalities: Sequence[Inequality], own: Array) -> tuple[float, ...] | None:
    """Each one's share of the risk; None if no split comes near the optimum."""
    law, risk = inequalities[0].law, 1 - inequalities[0].p
    is_random = np.array([each.rank > 0 for each in inequalities])
    if can_keep_half_spaces(inequalities) and own.sum() > risk * (1 - _SPREAD_EVENLY):
        is_exact = all(each.is_right_hand_side for each in inequalities)
        if is_exact or own.sum() > _OVERLAP * risk:
            return None
    even = _SPREAD_IF_SAMPLED if law.method == "sampling" else _SPREAD_EVENLY
    fitted = own * min(1, (1 - even) * risk / max(own.sum(), 1e-300))
    return tuple((fitted + (risk - fitted.sum()) * is_random / is_random.sum()).tolist())


def can_keep_half_spaces(inequalities: Sequence[Inequality]) -> bool:
    law = inequalities[0].law
    is_bounded = isinstance(law, Elliptical) or law.moments is not None
    return is_bounded or all(each.is_right_hand_side for each in inequalities)


def half_space_plan(inequality: Inequality, features: Array, count: int) -> Plan:
    """Keep the outcomes in which it holds at the optimum, and nearly all those across them.

    The optimum was verified, so those half-spaces together have probability p.
    """
    law, level = inequality.law, 1 - _FOR_TURNING * (1 - inequality.p) / count
    if inequality.is_right_hand_side:
        row = inequality.fixed - (features @ inequality.fixed) * np.eye(1, len(features)) * bool(
            inequality.rank
        )
        plan = Plan(
            "",
            "",
            row * inequality.row_scale,
            np.empty((0, law.dimension)),
            inequality.rank,
            is_focused=True,
        )
        if law.method == "formula" and inequality.rank:  # No row needs more than near certainty.
            far = law.quantiles((features @ inequality.random)[None], [level])[0, 0]
            plan.rows[0, 0] = min(
                plan.rows[0, 0], (inequality.fixed[0] + far) * inequality.row_scale
            )
        plan.formulation, plan.guarantee = "half-spaces", _guarantee(law)
        return plan
    # One more variable s ≥ 0 says how much of the optimum's own row is in this one.
    wide, box = _elliptical(law), inequality.features.lasting_box
    fixed = np.r_[inequality.fixed, -features @ inequality.fixed]
    random = stacked(inequality.random, -(features @ inequality.random)[None])
    columns = PlainColumns(np.r_[box[0], 0], np.r_[box[1], np.inf])
    columns.sizes = np.r_[inequality.features.sizes, 1]
    widened = Inequality(wide, level, fixed, random, columns)
    plan = lifted_plan(
        widened, wide, 0.1 * float(wide.radius(level)) / max(1, float(wide.radius(level)) / 4)
    )
    plan.rows = plan.rows * inequality.row_scale / widened.row_scale
    plan.bounds, plan.accuracy, plan.is_regular = np.vstack([[0, np.inf], plan.bounds]), None, None
    plan.formulation, plan.guarantee, plan.is_focused = "half-spaces", _guarantee(law), True
    return plan


def _elliptical(law: Law) -> Elliptical:
    if isinstance(law, Elliptical):
        return law
    assert law.moments is not None
    return WorstCase(*law.moments)


def _guarantee(law: Law) -> str:
    return "safe" if law.method != "sampling" and not law.observations else "estimated"
