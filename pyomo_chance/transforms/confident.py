"""Rows for a constraint whose ``confidence`` needs observations to be held out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..approximations.ellipsoid import lifted_plan
from ..approximations.inequality import Inequality
from ..approximations.plan import Plan
from ..arrays import Array, dense, row_norms
from ..distributions.inference.holdout import Sample, learning_size, shrunk_frame
from ..distributions.laws.elliptical import WorstCase
from ..distributions.numerics.binomial import allowed_failures
from ..errors import ChanceError
from ..lazy import scipy


def enclosing_plans(
    inequalities: Sequence[Inequality], sample: Sample, confidence: float, tol: float, seed: int
) -> list[Plan]:
    """With no optimum to test: an ellipsoid that itself holds probability ``p``."""
    law, p = inequalities[0].law, inequalities[0].p
    learnt, held_out = sample.split(lambda n: learning_size(n, law.dimension, p, confidence), seed)
    shape = WorstCase(*shrunk_frame(learnt))
    (centre, factor), failures = shape.frame, allowed_failures(len(held_out), p, confidence)
    scales, offsets = row_norms(factor), held_out - centre
    varies = scales > 0
    scores = np.linalg.solve(
        factor[varies] / scales[varies, None], (offsets[:, varies] / scales[varies]).T
    ).T
    reaches = np.max([_reach(each.under(shape), scores) for each in inequalities], axis=0)
    reaches[~np.isclose(held_out, centre, rtol=1e-12, atol=0)[:, ~varies].all(axis=1)] = np.inf
    radius = max(float(np.sort(reaches)[-1 - failures]), 1e-3)
    if failures < 0 or np.isinf(radius):
        raise ChanceError("its observations vary too seldom to confirm it. Add data, or lower p.")
    plans = [_ball(each.under(shape, shape.level(radius)), shape, tol) for each in inequalities]
    for plan in plans:
        plan.guarantee, plan.accuracy = "estimated", None
    return plans


def _reach(inequality: Inequality, scores: Array) -> Array:
    """For each observation, the least radius that covers it in every direction of a(u)."""
    factor = dense(inequality.random @ inequality.law.frame.factor)
    if inequality.is_right_hand_side:
        return scores @ factor[0] / (np.linalg.norm(factor[0]) or 1)
    return row_norms(scores @ scipy.linalg.orth(factor.T / np.maximum(row_norms(factor), 1e-300)))


def _ball(inequality: Inequality, shape: WorstCase, tol: float) -> Plan:
    if not inequality.is_right_hand_side:
        return lifted_plan(inequality, shape, tol)
    point = shape.gradient(dense(inequality.random[[0]])[0], inequality.p)
    return inequality.rows_at("vertices", point, np.zeros((shape.dimension, 0)), np.zeros((1, 0)))
