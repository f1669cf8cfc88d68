"""What planned rows lose of the optimum, found by solving over them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..approximations.plan import Plan
from ..components.chance.chance_data import ChanceConstraintData
from ..errors import ChanceError
from ..lazy import scipy
from ..progress import report_progress
from ..solver.engines.highs import HighsEngine
from ..solver.engines.master import Master, Solution, Status
from ..solver.reading.problem import Problem
from .preliminary import Optimum

Planned = Sequence[tuple[ChanceConstraintData, Sequence[Plan]]]

# The nodes that a search for other integers may take.
_NODES = 200
# The rows are for a solver as users run it, and the optimum holds only so closely.
_USUAL = {"primal_feasibility_tolerance": 1e-7}


def can_measure(optimum: Optimum, constraints: Sequence[ChanceConstraintData]) -> bool:
    """Whether the rows of these constraints stand for the whole problem, with its objective."""
    is_whole = optimum.problem.feature_rows.keys() == set(map(id, constraints))
    return is_whole and optimum.level is None and not optimum.problem.model.cuts_squares


def loss_with_same_integers(optimum: Optimum, planned: Planned) -> float:
    """The most that the rows lose, as a share of the optimum. Infinite if no point was found."""
    model = optimum.problem.with_integers(optimum.x).model
    found = _loss(optimum, optimum.problem.changed(model=model), planned)
    return math.inf if found is None else found


def loss_with_any_integers(optimum: Optimum, planned: Planned) -> float | None:
    """The same after a short search. Infinite if there is no point, and None if that is open."""
    return _loss(optimum, optimum.problem, planned)


def _loss(optimum: Optimum, problem: Problem, planned: Planned) -> float | None:
    report_progress("testing the constraints against the optimum")
    master = Master(problem.model, takes_cones=False)
    master.node_limit, width = _NODES, len(problem.model.cost)
    for constraint, plans in planned:
        features = problem.features[problem.feature_rows[id(constraint)]]
        for plan in plans:
            added = master.add_bounded_columns(plan.bounds, plan.binaries)
            for matrix, equalities in zip(plan.matrices, (0, plan.equalities)):
                rows, count = scipy.sparse.csr_array(matrix), features.shape[0]
                both = scipy.sparse.hstack([rows[:, :count] @ features, rows[:, count:]])
                columns = np.r_[np.arange(width), added[: rows.shape[1] - count]]
                master.add_rows(columns, scipy.sparse.csr_array(both), equalities)
    solution = _solved(master, optimum)
    if solution.x is None:
        return math.inf if solution.status is Status.INFEASIBLE else None
    best, cost = (problem.model.objective_at(x[:width]) for x in (optimum.x, solution.x))
    return max(cost - best, 0) / max(abs(best), abs(cost), 1e-9 * problem.model.cost_unit)


def _solved(master: Master, optimum: Optimum) -> Solution:
    model = master.model
    if model.is_linear and (model.hessian is None or not master.integer.any()):
        return HighsEngine(master, _USUAL).solve(None, np.inf)
    model.nonlinear.assign(optimum.x)  # A local solver starts from there.
    try:
        solution = optimum.setup.engine(master).solve(None, np.inf)
    except ChanceError:
        return Solution(Status.OUT_OF_WORK)
    return solution if solution.status is Status.OPTIMAL else solution._replace(x=None)
