"""Any Pyomo solver, working on a private copy of the model."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, Integers, NonNegativeIntegers, Objective, Var, value
from pyomo.core.base.objective import ObjectiveData
from pyomo.opt import TerminationCondition as Condition
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from ..errors import ChanceError
from ..transforms.writer import Columns, give_a_value
from .master import Master, Solution

_STATUSES = {
    Condition.optimal: "optimal",
    Condition.locallyOptimal: "optimal",
    Condition.globallyOptimal: "optimal",
    Condition.feasible: "optimal",
    Condition.infeasible: "infeasible",
    Condition.unbounded: "unbounded",
    Condition.infeasibleOrUnbounded: "unbounded",
    Condition.maxTimeLimit: "stopped",
    Condition.maxIterations: "stopped",
    Condition.maxEvaluations: "stopped",
}


class PyomoEngine:
    def __init__(self, master: Master, solver: Any, options: Mapping[str, Any]) -> None:
        self.master, self.solver, self.options = master, solver, dict(options)
        program, self.block = master.program, Block(concrete=True)
        self.block.added = Var(NonNegativeIntegers, dense=False)
        self.block.rows = Constraint(NonNegativeIntegers)
        self.block.objective = Objective(expr=0)
        self.block.deactivate()
        program.model.add_component(
            unique_component_name(program.model, "_chance_round"), self.block
        )
        self.terms = list(program.terms)
        self.columns = Columns([(), *((term,) for term in self.terms[1:])])
        self.written: set[int] = set()
        self._is_linear = program.nonlinear is None
        for _, variable in program.variables:
            give_a_value(variable)  # It keeps this for as long as no row mentions it.

    def solve(self, box: float | None, seconds: float) -> Solution:
        self._update(box)
        model, deadline = self.master.program.model, time.monotonic() + seconds
        limit = {} if math.isinf(seconds) else {"timelimit": max(1, math.ceil(seconds))}
        self.block.activate()
        self._choose_objective()
        try:
            if isinstance(self.solver, PersistentSolver):
                self.solver.set_instance(model)
            results = self.solver.solve(model, load_solutions=False, options=self.options, **limit)
            condition = results.solver.termination_condition
            if condition in (Condition.userInterrupt, Condition.resourceInterrupt):
                raise KeyboardInterrupt
            # Some solvers have no better word than "other" for a relaxation with no optimum.
            status = _STATUSES.get(condition, "unbounded" if box is None else "infeasible")
            if status != "optimal" and time.monotonic() > deadline:
                status = "stopped"
            elif condition not in _STATUSES and condition != Condition.other and box is not None:
                raise ChanceError(
                    f"the solver ended with '{condition}'. Check its options and the model."
                )
            if status != "optimal":
                return Solution(status)
            model.solutions.load_from(results)
        finally:
            self.block.deactivate()
        x = np.array([value(term, exception=False) or 0.0 for term in self.terms], float)
        return Solution(status, x, self._bound(results))

    def _bound(self, results: Any) -> float | None:
        bound = results.problem.lower_bound
        is_known = isinstance(bound, (int, float)) and math.isfinite(bound) and self._is_linear
        return self.master.in_cost_units(bound) if is_known and any(self.master.integer) else None

    def _choose_objective(self) -> None:
        own = self.master.program.objective
        is_ours = self.master.is_elastic or own is None or self._is_linear
        cost = self.master.cost()
        priced = np.flatnonzero(cost).tolist() or [self.master.elastic]
        self.block.objective.set_value(
            self.columns.sum(priced, (cost[priced] + (not cost.any())).tolist())
        )
        (self.block.objective.activate if is_ours else self.block.objective.deactivate)()
        if own is not None:
            # The base class's methods, since a QuantileObjective's would wake its constraint.
            (ObjectiveData.deactivate if is_ours else ObjectiveData.activate)(own)

    def _update(self, box: float | None) -> None:
        master, block = self.master, self.block
        for k in range(len(self.terms), len(master.lower)):
            self.terms.append(block.added[k])
            self.columns.append((block.added[k],))
            if master.integer[k]:
                block.added[k].domain = Integers
        lower, upper = master.bounds(box)
        for term, low, high in zip(self.terms[1:], lower[1:].tolist(), upper[1:].tolist()):
            bounds = None if math.isinf(low) else low, None if math.isinf(high) else high
            if term.is_variable_type() and term.bounds != bounds:
                term.bounds = bounds
        for handle in self.written - master.rows.keys():
            del block.rows[handle]
        for handle in sorted(master.rows.keys() - self.written):
            row = master.rows[handle]
            body = self.columns.sum(row.columns.tolist(), row.values.tolist())
            block.rows[handle] = body == 0 if row.is_equality else body <= 0
        self.written = set(master.rows)
