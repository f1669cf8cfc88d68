"""Any Pyomo solver, working on a model that is built for it."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.errors import PyomoException
from pyomo.common.modeling import unique_component_name
from pyomo.opt import TerminationCondition as Condition

from ...arrays import Array
from ...components.forms.columns import Columns, give_a_value
from ...errors import ChanceError
from . import interfaces
from .master import Duals, Master, Solution, Status
from .settings import Gap, has_cut_off, has_work_limit, is_loosened

_STATUSES = {
    Condition.optimal: Status.OPTIMAL,
    Condition.locallyOptimal: Status.OPTIMAL,
    Condition.globallyOptimal: Status.OPTIMAL,
    Condition.feasible: Status.OUT_OF_WORK,
    Condition.maxIterations: Status.OUT_OF_WORK,
    Condition.maxEvaluations: Status.OUT_OF_WORK,
    Condition.infeasible: Status.INFEASIBLE,
    Condition.unbounded: Status.UNBOUNDED,
    Condition.infeasibleOrUnbounded: Status.UNBOUNDED,
    Condition.maxTimeLimit: Status.OUT_OF_TIME,
    Condition.intermediateNonInteger: Status.OUT_OF_TIME,
    Condition.userInterrupt: Status.INTERRUPTED,
    Condition.resourceInterrupt: Status.INTERRUPTED,
}
# What Pyomo calls a limit that it has no word for, such as one on the number of solutions.
_VAGUE = Condition.unknown, Condition.other, Condition.minFunctionValue, Condition.minStepLength


class PyomoEngine:
    def __init__(
        self, master: Master, solver: Any, options: Mapping[str, Any], is_global: bool
    ) -> None:
        self.master, self.solver, self.options = master, solver, options
        self._settings = {**interfaces.settings_of(solver), **options}
        self.is_global = is_global and not is_loosened(self._settings)
        model = master.model
        self.copy, self.terms = model.nonlinear.copy, list(model.nonlinear.columns)
        self.columns = Columns([(), *((term,) for term in self.terms[1:])])
        self.block = block = pyo.Block(concrete=True)
        block.added = pyo.Var(pyo.NonNegativeIntegers, dense=False)
        block.own, block.rows = (pyo.Constraint(pyo.NonNegativeIntegers) for _ in range(2))
        block.objective = pyo.Objective(expr=0)
        block.deactivate()
        self.copy.add_component(unique_component_name(self.copy, "round"), block)
        self._add_columns()
        self.written: set[int] = set()
        # Solvers differ on a row with no variable, so each gets one that is zero.
        self._zero = zero = self.terms[int(self._zero_column())]
        sides = zip(self.columns.sums(model.matrix), model.row_lower, model.row_upper)
        for k, (body, low, high) in enumerate(sides):
            body = body if body.nargs() else zero
            block.own[k] = body == low if low == high else (_bound(low), body, _bound(high))

    def _zero_column(self) -> int:
        column = self.master.add_columns(1, 0, 0)[0]
        self._add_columns()
        return column

    def solve(self, box: float | None, seconds: float) -> Solution:
        self._update(box)
        deadline = time.monotonic() + seconds
        self.block.activate()
        wants_duals = self.master.wants_duals
        if wants_duals and interfaces.wants_suffix(self.solver) and not hasattr(self.copy, "dual"):
            self.copy.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        try:
            answer = interfaces.call(self.solver, self.copy, self.options, seconds)
            if answer.condition == Condition.infeasibleOrUnbounded and self._has_no_point(deadline):
                answer = answer._replace(condition=Condition.infeasible)
            status = self._status(answer, box, is_late=time.monotonic() > deadline)
            is_proved = self.is_global and answer.condition in _STATUSES
            if status in (Status.INFEASIBLE, Status.UNBOUNDED) or not _is_loaded(answer):
                return Solution(status, is_proved=is_proved and not has_cut_off(self._settings))
            duals = ComponentMap(answer.duals().items() if wants_duals else ())
        finally:
            self.block.deactivate()
        x = np.array([pyo.value(term, exception=False) or 0.0 for term in self.terms], float)
        bound, (weight, offset) = None, self._as_given()
        if self.master.integer.any() or not self.master.model.is_linear:
            if isinstance(answer.bound, (int, float)) and math.isfinite(answer.bound):
                bound = self.master.in_cost_units((answer.bound - offset) / weight)
            elif any(Gap.among(self._settings)):
                is_proved = False
        return Solution(status, x, bound, partial(self._duals, duals, weight), is_proved)

    def _has_no_point(self, deadline: float) -> bool:
        """With a constant objective the model cannot be unbounded."""
        self.block.objective.set_value(self._zero)
        answer = interfaces.call(self.solver, self.copy, self.options, deadline - time.monotonic())
        return answer.condition in (Condition.infeasible, Condition.infeasibleOrUnbounded)

    def _as_given(self) -> tuple[float, float]:
        """What the solver's objective is times ours, and plus.

        Any setting may be a gap or a target, so a solver that has some gets the user's objective.
        """
        model = self.master.model
        if not self._settings or self.master.is_elastic:
            return 1.0, 0.0
        return model.sign * model.cost_unit, model.sign * float(model.cost[0])

    def _status(self, answer: interfaces.Answer, box: float | None, is_late: bool) -> Status:
        status = _STATUSES.get(answer.condition)
        if status is not Status.OPTIMAL and is_late:
            return Status.OUT_OF_TIME
        if status is None and answer.load is not None and answer.condition in _VAGUE:
            return Status.OUT_OF_WORK
        if status is None and has_work_limit(self._settings):
            return Status.OUT_OF_WORK  # Pyomo says "error" for a limit that it does not know.
        if status is None and box is not None and answer.condition != Condition.other:
            raise ChanceError(
                f"the solver ended with '{answer.condition}'. Check its options and the model."
            )
        # Some solvers have no better word than "other" for a relaxation with no optimum.
        return status or (Status.UNBOUNDED if box is None else Status.INFEASIBLE)

    def _duals(self, given: Mapping[Any, float], weight: float) -> Duals | None:
        """NaN for a dual that is missing, and for a column that a nonlinear term may use."""
        master, model = self.master, self.master.model
        found = ComponentMap((row, dual / weight) for row, dual in given.items())
        if not len(found):
            return None
        own = np.array([found.get(row, np.nan) for row in self.block.own.values()], float)
        added = np.array([found.get(self.block.rows[k], np.nan) for k in self.written], float)
        unit = model.cost_unit
        by_handle = dict(zip(self.written, added.tolist()))
        handles, matrix, _ = master.rows()
        columns = master.cost() - np.array([by_handle.get(each, 0) for each in handles]) @ matrix
        columns[: len(model.cost)] -= own @ model.matrix
        columns[: len(model.terms)] = np.nan
        curved = [found.get(row, np.nan) for row in self.copy.constraints.values()]
        return Duals(np.r_[own, curved] * unit, columns * unit, by_handle)

    def _objective(self) -> Any:
        master, model = self.master, self.master.model
        if model.nonlinear.objective is not None and not master.is_elastic:
            return model.sign * model.nonlinear.copied_objective
        cost, hessian = master.cost(), master.hessian()
        priced = np.flatnonzero(cost).tolist() or [master.elastic]
        objective = self.columns.sum(priced, (cost[priced] + (not cost.any())).tolist())
        if hessian is not None:
            entries, x = hessian.tocoo(), self.terms
            squares = zip(entries.row.tolist(), entries.col.tolist(), entries.data.tolist())
            objective = objective + sum(weight / 2 * x[i] * x[j] for i, j, weight in squares)
        return objective

    def _add_columns(self) -> None:
        for k in range(len(self.terms), len(self.master.lower)):
            self.terms.append(self.block.added[k])
            self.columns.append((self.terms[k],))

    def _update(self, box: float | None) -> None:
        master, block = self.master, self.block
        self._add_columns()
        self._set_domains(*master.bounds(box))
        handles, matrix, lower = master.rows()
        live = set(handles.tolist())
        for handle in self.written - live:
            del block.rows[handle]
        new = np.flatnonzero(~np.isin(handles, list(self.written)))
        rows = matrix[new]
        has_variables = (abs(rows) @ np.arange(rows.shape[1])) > 0
        for k, body, has_variable in zip(new, self.columns.sums(rows), has_variables):
            body = body if has_variable else body + self._zero
            block.rows[int(handles[k])] = body == 0 if lower[k] == 0 else body <= 0
        self.written = live
        weight, offset = self._as_given()
        block.objective.set_value(weight * self._objective() + offset)
        block.objective.set_sense(pyo.minimize if weight > 0 else pyo.maximize)

    def _set_domains(self, lower: Array, upper: Array) -> None:
        columns = zip(self.terms, lower.tolist(), upper.tolist(), self.master.integer)
        for term, low, high, is_integer in list(columns)[1:]:
            if term.is_variable_type():
                term.domain = pyo.Integers if is_integer else pyo.Reals
                term.bounds = _bound(low), _bound(high)
                if term.value is None or not low <= term.value <= high:
                    term.value = None
                    give_a_value(term)


def _is_loaded(answer: interfaces.Answer) -> bool:
    if answer.load is None:
        return False
    try:
        answer.load()
    except (PyomoException, RuntimeError):  # At a limit, Gurobi may give a cost and no point.
        if answer.condition == Condition.optimal:
            raise
        return False
    return True


def _bound(number: float) -> float | None:
    return None if math.isinf(number) else float(number)
