"""Rows that bound a norm of the random coefficients: as a cone, a lifted polytope or a box."""

from __future__ import annotations

import numpy as np

from ..arrays import Matrix, beside, row_norms, stacked
from ..distributions.atoms import drawn
from ..distributions.elliptical import Elliptical
from ..distributions.law import Law, cautious_level, default_sample_size
from ..geometry.lifted import lifted_norm
from ..lazy import scipy
from .inequality import Inequality
from .plan import Plan


def cone_plan(inequality: Inequality, law: Elliptical) -> Plan:
    """The exact second-order cone."""
    plan = _named_coordinates(inequality, "conic", "exact", inequality.factor, 1)
    plan.rows = _row(inequality, law, np.r_[np.zeros(plan.rank), law.radius(inequality.p)])
    plan.cone, plan.accuracy, plan.is_regular = True, 0.0, True
    return plan


def lifted_plan(inequality: Inequality, law: Elliptical, tol: float) -> Plan:
    """A lifted polytope that contains the ellipsoid and passes it by at most ``tol``."""
    radius = float(law.radius(inequality.p))
    scale = max(radius, 1e-3) / max(1, radius / 4)
    plan = norm_plan(inequality, tol / scale)
    ratio = lifted_norm(plan.rank, tol / scale).ratio
    # Below one half the kernel is empty, and the centre alone is safe.
    plan.rows = _row(
        inequality, law, max(radius, 0) * ratio * plan.rows[0, len(inequality.fixed) :]
    )
    plan.accuracy = scale * (ratio - 1) if radius >= 0 else -radius
    plan.is_regular = radius >= 0
    return plan


def norm_plan(inequality: Inequality, error: float) -> Plan:
    """A row whose least value is the spread, in units, less at most the share ``error``."""
    lifted = lifted_norm(inequality.factor.shape[1], error)
    extra = len(lifted.norm) - inequality.factor.shape[1]
    plan = _named_coordinates(inequality, "lifted", "safe", inequality.factor, extra)
    padding = _zeros(lifted.rows.shape[0], len(inequality.fixed))
    plan.definitions = stacked(plan.definitions, beside(padding, lifted.rows))
    plan.rows = np.r_[np.zeros(len(inequality.fixed)), lifted.norm][None]
    return plan


def box_plan(inequality: Inequality, seed: int) -> Plan:
    """A box that holds all of ξ with probability p, for laws that have no covariance."""
    law, size = inequality.law, inequality.law.dimension
    level, guarantee = 1 - (1 - inequality.p) / (2 * size), "safe"
    if law.method == "sampling":
        count = default_sample_size(law, level, 100)
        law, level, guarantee = drawn(law, count, seed), cautious_level(level, count), "estimated"
    ends = [law.select([k]).quantiles(np.array([[1.0], [-1.0]]), [level])[0] for k in range(size)]
    upper, lower = np.transpose(ends) * [[1], [-1]]
    widths = scipy.sparse.csr_array(inequality.random).multiply((upper - lower) / 2).tocsr()
    plan = _named_coordinates(inequality, "lifted", guarantee, widths, size)
    identity = scipy.sparse.identity(size)
    padding = _zeros(size, len(inequality.fixed))
    sides = [beside(padding, sign * identity, -identity) for sign in (1, -1)]
    plan.definitions = stacked(plan.definitions, *sides)
    middle = inequality.fixed + inequality.random @ ((upper + lower) / 2)
    row = np.r_[middle, np.zeros(size), np.full(size, inequality.unit)]
    plan.rows = row[None] * inequality.row_scale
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


def _row(inequality: Inequality, law: Law, weights: np.ndarray) -> np.ndarray:
    middle = inequality.fixed + inequality.random @ law.frame.centre
    return np.r_[middle, inequality.unit * weights][None] * inequality.row_scale
