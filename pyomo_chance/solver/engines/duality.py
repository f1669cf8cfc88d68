"""Certificates for an engine whose word "optimal" is not enough: a bound, or a ray."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ...lazy import scipy
from .master import Duals, Master

# A column with no curvature and no near bound is taken to move by at most this many times its size.
_REACH = 10
# Along a ray, a fall and a curvature below these shares of their terms are rounding.
_DESCENT, _FLAT = 1e-6, 1e-14


def lagrangian_bound(master: Master, x: Array, duals: Duals) -> float:
    """For a quadratic program: its cost at ``x``, less all that the multipliers leave open."""
    model, hessian = master.model, master.hessian()
    own, (handles, added, added_lower) = x[: len(model.cost)], master.rows()
    weights = np.r_[duals.rows / model.cost_unit, [duals.added.get(each, 0) for each in handles]]
    sides = np.where(
        weights > 0,
        np.r_[model.row_lower, added_lower],
        np.r_[model.row_upper, np.zeros(len(handles))],
    )
    is_valid = np.isfinite(sides)
    weights, values = weights * is_valid, np.r_[model.matrix @ own, added @ x]
    gap = weights[is_valid] @ (values - sides)[is_valid]

    slopes = master.cost() + hessian @ x - weights[len(duals.rows) :] @ added
    slopes[: len(own)] -= weights[: len(duals.rows)] @ model.matrix
    lower, upper = master.bounds(None)
    curvature, sizes = hessian.diagonal(), np.abs(slopes)
    # Each column goes downhill to its bound, or to where its curvature turns it.
    furthest = np.divide(sizes, curvature, out=_REACH * (1 + np.abs(x)), where=curvature > 0)
    moves = np.minimum(np.where(slopes > 0, x - lower, upper - x), furthest)
    gap += sizes @ moves - curvature @ moves**2 / 2
    return model.objective_at(own) - gap * model.cost_unit


def has_descent_ray(master: Master, lower: Array, upper: Array) -> bool:
    """Whether a feasible quadratic program is unbounded.

    It is if a direction d that no row or bound stops has ``hessian @ d = 0`` and ``cost @ d < 0``.
    """
    model, cost, hessian = master.model, master.cost(), master.hessian()
    own, (_, added, added_lower) = model.matrix.copy(), master.rows()
    own.resize((own.shape[0], len(cost)))
    sizes = np.where(hessian.diagonal() > 0, hessian.diagonal(), 1)
    flat = scipy.sparse.diags(1 / sizes) @ hessian
    rows = scipy.optimize.LinearConstraint(
        scipy.sparse.vstack([own, added, flat]),
        np.where(np.isinf(np.r_[model.row_lower, added_lower, np.zeros(len(cost))]), -np.inf, 0),
        np.where(
            np.isinf(np.r_[model.row_upper, np.zeros(len(added_lower) + len(cost))]), np.inf, 0
        ),
    )
    bounds = scipy.optimize.Bounds(-1.0 * np.isinf(lower), 1.0 * np.isinf(upper))
    ray = scipy.optimize.milp(cost, constraints=rows, bounds=bounds)
    if not ray.success:
        return False
    # The program's tolerance lets a slight curvature through, which turns the cost far out.
    is_flat = ray.x @ (hessian @ ray.x) <= _FLAT * (np.abs(ray.x) @ (abs(hessian) @ np.abs(ray.x)))
    return bool(is_flat and ray.fun < -_DESCENT * (np.abs(cost) @ np.abs(ray.x)) - 1e-9)
