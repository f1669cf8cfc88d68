"""The deterministic part of a model, compiled to matrices once."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pyomo.core import Constraint, maximize, value
from pyomo.core.expr import identify_variables
from pyomo.repn import generate_standard_repn

from ..arrays import Array
from ..components import lookup
from ..components.form import Feature, feature_expression
from ..errors import ChanceError
from ..lazy import scipy


class Program:
    """Minimise ``cost @ x`` subject to ``row_lower <= matrix @ x <= row_upper``, if linear.

    Column 0 is the constant 1. The others are the free Vars and any nonlinear features.
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        self.terms: list[Any] = [1.0]
        self._columns: dict[int, int] = {}
        #: The first component that is not linear, if any.
        self.nonlinear: Any = None
        self.nonlinear_count = 0
        objectives = lookup.check_objectives(model)
        if len(objectives) > 1:
            raise ChanceError(
                "the model has more than one active objective. Deactivate all but one."
            )
        self.objective: Any = objectives[0] if objectives else None
        self.sign = -1 if objectives and objectives[0].sense == maximize else 1
        self._cost = self._read(objectives[0], objectives[0].expr) if objectives else ([], [])
        self._starts: list[int] = [0]
        self._indices: list[int] = []
        self._values: list[float] = []
        lower, upper = [], []
        for constraint in lookup.ordinary(model, Constraint):
            try:
                low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
            except ChanceError:
                lookup.check_deterministic(constraint)
                raise
            columns, values = self._read(constraint, body)
            self._indices += columns
            self._values += values
            self._starts.append(len(self._indices))
            lower.append(-math.inf if low is None else low)
            upper.append(math.inf if high is None else high)
        self.row_lower, self.row_upper = np.array(lower, float), np.array(upper, float)

    def _read(self, component: Any, expr: Any) -> tuple[list[int], list[float]]:
        try:
            repn = generate_standard_repn(expr, quadratic=False)
        except ChanceError:
            lookup.check_deterministic(component)
            raise
        if not repn.is_linear():
            lookup.check_deterministic(component)
            self._note_nonlinear(component, expr)
        return self._linear_part(repn)

    def _linear_part(self, repn: Any) -> tuple[list[int], list[float]]:
        columns, values = [self.column(var) for var in repn.linear_vars], list(repn.linear_coefs)
        return ([*columns, 0], [*values, repn.constant]) if repn.constant else (columns, values)

    def _note_nonlinear(self, component: Any, expr: Any) -> None:
        self.nonlinear = component if self.nonlinear is None else self.nonlinear
        self.nonlinear_count += 1
        for variable in identify_variables(expr, include_fixed=False):
            self.column(variable)

    def column(self, term: Any) -> int:
        """The column of a Var or a nonlinear feature, added if it is new."""
        column = self._columns.get(id(term))
        if column is None:
            column = self._columns[id(term)] = len(self.terms)
            self.terms.append(term)
        return column

    def expand(self, feature: Feature, owner: Any) -> tuple[list[int], list[float]]:
        """A feature as a combination of columns, at the present values of the Params."""
        if not feature:
            return [0], [1.0]
        if len(feature) == 1 and feature[0].is_variable_type() and not feature[0].fixed:
            return [self.column(feature[0])], [1.0]
        expr = feature_expression(feature)
        repn = generate_standard_repn(expr, quadratic=False)
        if not repn.is_linear():
            self._note_nonlinear(owner, expr)
            return [self.column(expr)], [1.0]
        columns, values = self._linear_part(repn)
        if not math.isfinite(sum(values)):
            raise ChanceError(
                f"{owner.title}: '{expr}' is NaN or infinite. Give it a finite value."
            )
        return columns, values

    def finish(self) -> None:
        """Build the arrays, once every column is known."""
        width = len(self.terms)
        self.cost = self.sign * np.bincount(np.array(self._cost[0], int), self._cost[1], width)
        #: Each Var is its column times this.
        self.scales = np.ones(width)
        entries = np.array(self._values, float), np.array(self._indices, int), self._starts
        self.matrix = scipy.sparse.csr_array(entries, shape=(len(self.row_lower), width))
        if not (np.isfinite(self.matrix.data).all() and np.isfinite(self.cost).all()):
            raise ChanceError("the model has a NaN or infinite coefficient. Give finite numbers.")
        self.variables = [
            (k, term) for k, term in enumerate(self.terms) if k and term.is_variable_type()
        ]
        self.lower, self.upper = np.full(width, -np.inf), np.full(width, np.inf)
        self.integer = np.zeros(width, bool)
        self.lower[0] = self.upper[0] = 1
        for k, variable in self.variables:
            low, high = variable.bounds
            self.lower[k] = -np.inf if low is None else low
            self.upper[k] = np.inf if high is None else high
            if not variable.is_continuous():
                if not variable.is_integer():
                    raise ChanceError(
                        f"the domain of '{variable.name}' is neither real nor integer. Change it."
                    )
                self.integer[k] = True
        sizes = np.abs(np.r_[self.lower, self.upper, self.row_lower, self.row_upper])
        #: The largest finite bound, as a guide to what a large value is.
        self.size = float(sizes[sizes < 1e15].max())

    @property
    def cost_unit(self) -> float:
        """The size of the costs, if they are small or huge."""
        size = float(np.abs(self.cost[1:]).max(initial=0))
        return max(min(size, 1), 1e-6 * size) or 1.0

    def with_whole_numbers(self, x: Array) -> Array:
        """The point with its integers rounded, and any nonlinear features evaluated there."""
        x = np.where(self.integer, x.round(), x)
        if len(self.variables) + 1 == len(self.terms):
            return x
        self.assign(x)
        return np.array([value(term) for term in self.terms], float)

    def objective_at(self, x: Array) -> float:
        """The objective as a cost to be minimised."""
        if self.nonlinear is None or self.objective is None:
            return float(self.cost @ x)
        self.assign(x)
        return self.sign * value(self.objective.expr)

    def assign(self, x: Array) -> None:
        """Give the Vars these values."""
        values = x.tolist()
        for k, variable in self.variables:
            variable.set_value(values[k], skip_validation=True)
