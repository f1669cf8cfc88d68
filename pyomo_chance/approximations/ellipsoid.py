"""Rows that bound a norm of the random coefficients: as a cone or a lifted polytope."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, Matrix, beside, row_norms, stacked, unit_rows
from ..distributions.laws.elliptical import Elliptical
from ..geometry.lifted import LiftedNorm, graded_norm, lifted_norm
from ..lazy import scipy
from .inequality import Inequality
from .plan import Plan


def cone_plan(inequality: Inequality, law: Elliptical) -> Plan:
    """The exact second-order cone."""
    plan = _named_coordinates(inequality, "conic", "exact", inequality.factor, 1)
    plan.rows = _row(
        inequality, law.frame.centre, np.r_[np.zeros(plan.rank), law.radius(inequality.p)]
    )
    plan.cone, plan.accuracy, plan.is_regular = True, 0.0, True
    return plan


def lifted_plan(
    inequality: Inequality, law: Elliptical, tol: float, features: Array | None = None
) -> Plan:
    """A lifted polytope around the ellipsoid, within ``tol`` everywhere or only at ``features``."""
    radius, touch = float(law.radius(inequality.p)), None
    if features is not None and (features @ inequality.factor).any():
        touch = unit_rows(features @ inequality.factor)
    # Below one half the kernel is empty, and the centre alone is safe.
    plan = ball_plan(inequality, law.frame.centre, inequality.factor, max(radius, 0), tol, touch)
    plan.accuracy = plan.accuracy if radius >= 0 else -radius
    plan.is_regular, plan.is_focused = radius >= 0, touch is not None
    return plan


def ball_plan(
    inequality: Inequality,
    centre: Array,
    factor: Matrix,
    radius: float,
    tol: float,
    touch: Array | None,
) -> Plan:
    """The inequality at ``centre``, plus a bound on ``radius * ‖factorᵀf‖``.

    Given a unit direction to ``touch`` in, the bound takes a third of the rows, and is exact only
    there.
    """
    scale = max(radius, 1e-3) / max(1, radius / 4)
    lifted = lifted_norm(factor.shape[1], tol / scale) if touch is None else graded_norm(touch)
    plan = _norm_rows(inequality, factor, lifted)
    stretch = lifted.ratio if touch is None else 1
    plan.rows = _row(inequality, centre, radius * stretch * lifted.norm)
    plan.accuracy, plan.ball = scale * (lifted.ratio - 1), (centre, radius * stretch)
    return plan


def _norm_rows(inequality: Inequality, factor: Matrix, lifted: LiftedNorm) -> Plan:
    extra = len(lifted.norm) - factor.shape[1]
    plan = _named_coordinates(inequality, "lifted", "safe", factor, extra)
    plan.bounds[factor.shape[1] :, 1] *= lifted.ratio
    padding = _zeros(lifted.rows.shape[0], len(inequality.fixed))
    plan.definitions = stacked(plan.definitions, beside(padding, lifted.rows))
    return plan


def _named_coordinates(
    inequality: Inequality, formulation: str, guarantee: str, factor: Matrix, extra: int
) -> Plan:
    """Variables y = factorᵀf, then ``extra`` non-negative ones that need not exceed ‖y‖."""
    size, coefficients = factor.shape[1], factor.T / inequality.unit
    reach = inequality.reach(coefficients)
    bounds = np.vstack(
        [np.column_stack([-reach, reach]), np.tile([0, row_norms(reach)], (extra, 1))]
    )
    identity = np.eye(size) if size < 50 else scipy.sparse.eye(size)
    return Plan(
        formulation,
        "estimated" if inequality.law.observations else guarantee,
        None,
        np.empty((0, inequality.law.dimension)),
        size,
        definitions=beside(coefficients, -identity) * inequality.definition_scale,
        equalities=size,
        bounds=bounds,
    )


def _zeros(height: int, width: int) -> Matrix:
    shape = height, width
    return np.zeros(shape) if height * width < 10_000 else scipy.sparse.csr_array(shape)


def _row(inequality: Inequality, centre: Array, weights: np.ndarray) -> np.ndarray:
    middle = inequality.fixed + inequality.random @ centre
    return np.r_[middle, inequality.unit * weights][None] * inequality.row_scale
