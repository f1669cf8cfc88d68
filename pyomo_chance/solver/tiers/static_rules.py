"""The plan that does not react: decision rules with slopes of zero, as far as equalities allow.

No decision then multiplies a random quantity, so that problem is far easier than the one posed.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...components.lookup import is_slope
from ...lazy import scipy
from ..engines.choice import Setup
from ..loop.incumbent import Incumbent
from ..loop.outcome import Outcome, Stop
from ..reading.deterministic import Deterministic
from ..reading.problem import Problem
from ..sequences.certify import Solve
from . import scenario_model


def slope_columns(model: Deterministic) -> Array:
    """Those that are not fixed."""
    columns = np.array([k for k, variable in model.variables if is_slope(variable)], int)
    return columns[model.lower[columns] < model.upper[columns]]


def run(problem: Problem, setup: Setup, best: Incumbent, solve: Solve) -> Outcome:
    model, columns = problem.model, slope_columns(problem.model)
    if (slopes := _least_slopes(model, columns)) is None:
        return Outcome(Stop.NO_POINT)
    lower, upper = model.lower.copy(), model.upper.copy()
    lower[columns] = upper[columns] = slopes
    static, found = problem.within(lower, upper), best.within()
    # It is only a plan to fall back on, so it gets no integer program that may take long.
    wants_global = setup.wants_global and scenario_model.is_quick(static)
    stop = solve(static, replace(setup.without_proof(), wants_global=wants_global), found).stop
    return Outcome(stop if stop is Stop.UNBOUNDED else Stop.STALLED)


def _least_slopes(model: Deterministic, columns: Array) -> Array | None:
    """min Σ|s| over the rows that hold slopes s, which are split into two parts of one sign."""
    rows = np.unique(model.matrix[:, columns].tocoo().row)
    if (model.row_lower[rows] <= 0).all() and (model.row_upper[rows] >= 0).all():
        return np.clip(0, model.lower[columns], model.upper[columns])
    matrix, count, width = model.matrix[rows], len(columns), len(model.cost)
    lower, upper = np.r_[model.lower, np.zeros(count)], np.r_[model.upper, np.full(count, np.inf)]
    lower[columns], cost = 0, np.zeros(width + count)
    cost[columns] = cost[width:] = 1
    split = scipy.sparse.hstack([matrix, -matrix[:, columns]], "csr")
    found = scipy.optimize.milp(
        cost,
        bounds=scipy.optimize.Bounds(lower, upper),
        constraints=scipy.optimize.LinearConstraint(
            scipy.sparse.csr_matrix(split), model.row_lower[rows], model.row_upper[rows]
        ),
    )
    if found.x is None:
        return None
    return np.clip(found.x[columns] - found.x[width:], model.lower[columns], model.upper[columns])
