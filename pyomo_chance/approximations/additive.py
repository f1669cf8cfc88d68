"""Binaries that each choose an independent quantity. Mean and variance are then linear in them."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, beside, dense, row_norms
from ..geometry.touching import touching_ball
from ..lazy import scipy
from .inequality import Inequality
from .plan import Plan


def variances(inequality: Inequality, is_binary: Array) -> Array | None:
    """What each feature adds to the square of the spread; None if those do not simply add up."""
    features, scores = inequality.factor.nonzero()
    is_additive = (
        len(scores) == len(set(scores.tolist())) and is_binary[features[features > 0]].all()
    )
    return row_norms(inequality.factor) ** 2 if is_additive and features.any() else None


def spread_row(added: Array, variance: float) -> Array:
    """The tangent of the spread at this variance, which lies above it on the whole unit cube."""
    row = added / (2 * variance**0.5)
    row[0] += variance**0.5 / 2
    return row


def additive_plan(
    inequality: Inequality,
    added: Array,
    features: Array,
    tol: float,
    samples: int | None,
    seed: int,
) -> Plan:
    """The touching ellipsoid with that tangent for its norm: one row, exact at the optimum."""
    span = inequality.span
    touch = inequality.direction_at(span, features)
    ball = touching_ball(span.law, inequality.p, touch, tol, samples, seed)
    variance = added @ features if touch is not None else added.sum() / 4
    row = inequality.fixed + inequality.random @ span.embed(ball.centre)
    spread = ball.radius * spread_row(added, variance)
    plan = Plan(
        "touching",
        "estimated",
        (row + spread)[None],
        np.empty((0, inequality.law.dimension)),
        span.rank,
        is_focused=True,
    )
    chosen = np.flatnonzero(added[1:]) + 1
    if not added[0] and inequality.fixed[1:].any():
        # With nothing chosen there is no spread, and an empty bin may have no room at all.
        plan.rows = np.r_[row[0], (row + spread)[1:], spread[0]][None]
        plan.definitions = beside(
            scipy.sparse.identity(len(row), format="csr")[chosen], -np.ones((len(chosen), 1))
        )
        plan.bounds = np.array([[0.0, 1.0]])
    plan.rows = dense(plan.rows) * inequality.row_scale
    return plan
