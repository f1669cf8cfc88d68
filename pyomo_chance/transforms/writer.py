"""Writing planned rows into the model."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.core import Binary, Constraint, NonNegativeIntegers
from pyomo.core.expr import InequalityExpression, LinearExpression, MonomialTermExpression

from ..arrays import Matrix, dense
from ..components.auxiliary import add_variables_to
from ..components.expansion import Expansion
from ..components.form import Feature, Form, feature_expression, variables_in
from ..components.units import without_units
from ..lazy import scipy
from .plan import Plan

_GUARANTEES = ("exact", "safe", "estimated", "unsafe")


class Columns:
    """What the columns of a matrix stand for, ready to be summed into Pyomo expressions."""

    def __init__(self, features: Sequence[Feature]) -> None:
        # For each column: the Var it is linear in, if any, and the rest of the product.
        self.variables: list[Any] = []
        self.factors: list[Any] = []
        self.nonlinear: set[int] = set()
        for feature in features:
            self.append(feature)

    def append(self, feature: Feature) -> None:
        moving = [factor for factor in feature if factor.is_potentially_variable()]
        variable = moving[0] if len(moving) == 1 and moving[0].is_variable_type() else None
        rest = tuple(factor for factor in feature if factor is not variable)
        if moving and variable is None:
            self.nonlinear.add(len(self.variables))
        self.variables.append(variable)
        self.factors.append(feature_expression(rest) if rest else None)

    def sums(self, matrix: Matrix) -> Iterator[Any]:
        """Each row as an expression."""
        matrix = scipy.sparse.csr_array(matrix)
        starts, columns, values = (x.tolist() for x in (matrix.indptr, matrix.indices, matrix.data))
        for start, end in pairwise(starts):
            yield self.sum(columns[start:end], values[start:end])

    def sum(self, columns: Sequence[int], values: Sequence[float]) -> Any:
        terms: list[Any] = []
        others: list[Any] = []
        for column, value in zip(columns, values):
            variable, factor = self.variables[column], self.factors[column]
            coefficient = value if factor is None else value * factor
            if variable is not None:
                terms.append(MonomialTermExpression((coefficient, variable)))
            else:
                (others if column in self.nonlinear else terms).append(coefficient)
        return sum(others, LinearExpression(terms))


def write(expansion: Expansion, plans: Sequence[Plan]) -> None:
    """Fill the expansion's block, and record what was written."""
    block, features = expansion.block, without_units(expansion._form.features)
    block.rows = Constraint(NonNegativeIntegers)
    if any(len(plan.bounds) for plan in plans):
        add_variables_to(block, "auxiliary")
        block.definitions = Constraint(NonNegativeIntegers)
    for plan in plans:
        auxiliary = _add_variables(block, plan)
        columns = Columns([*features, *((variable,) for variable in auxiliary)])
        bodies = list(columns.sums(plan.rows))
        for row, coefficient, which in plan.symbolic_terms:
            bodies[row] = bodies[row] + coefficient * auxiliary[which]
        for number, body in enumerate(bodies, len(block.rows)):
            block.rows[number] = InequalityExpression((_with_a_variable(block, body), 0), False)
        if plan.definitions is not None:
            first = len(block.definitions)
            for number, body in enumerate(columns.sums(plan.definitions)):
                block.definitions[first + number] = (
                    body == 0 if number < plan.equalities else body <= 0
                )
        if plan.cone:
            squares = sum(variable**2 for variable in auxiliary[:-1])
            block.definitions[len(block.definitions)] = squares <= auxiliary[-1] ** 2
    _fill_absent_variables(expansion._form, plans)
    _record(expansion, plans)


def _fill_absent_variables(form: Form, plans: Sequence[Plan]) -> None:
    """A Var that cancels from every row may get no value from the solver, and any will do."""
    matrices = [matrix for plan in plans for matrix in plan.matrices]
    used = set(np.concatenate([matrix.nonzero()[1] for matrix in matrices]).tolist())
    if used.issuperset(range(1, len(form.features))):
        return
    present = variables_in(f for k, f in enumerate(form.features) if k in used)
    present_ids = set(map(id, present))
    for variable in form.variables:
        if id(variable) not in present_ids:
            give_a_value(variable)


def give_a_value(variable: Any) -> None:
    """If a Var has no value, give it the one nearest to zero that it may take."""
    if variable.value is None and not variable.fixed:
        low, high = variable.bounds
        low, high = -math.inf if low is None else low, math.inf if high is None else high
        if variable.is_integer():
            low, high = np.ceil(low), np.floor(high)
        variable.set_value(float(min(max(0, low), high)), skip_validation=True)


def vanishing_variable(form: Form, plans: Sequence[Plan]) -> str | None:
    """A warning if all the coefficients of some Var are so small that solvers drop them."""
    count, largest = len(form.features), np.zeros(len(form.features))
    for matrix in (matrix for plan in plans for matrix in plan.matrices):
        largest = np.maximum(largest, dense(abs(matrix[:, :count]).max(axis=0)).ravel())
    largest *= form.parameter_sizes()
    for k in np.flatnonzero((largest > 0) & (largest <= 1e-9)).tolist():
        for variable in variables_in([form.features[k]]):
            if None in variable.bounds or max(map(abs, variable.bounds)) * largest[k] > 1e-6:
                return (
                    f"the coefficient of '{variable.name}' is at most {largest[k]:.1g}, which "
                    "solvers take for zero. Rescale that variable, or use the chance solver."
                )
    return None


def _add_variables(block: Any, plan: Plan) -> list[Any]:
    variables = []
    for low, high in plan.bounds.tolist():
        variable = block.auxiliary[len(block.auxiliary)]
        variable.bounds = (None if math.isinf(low) else low, None if math.isinf(high) else high)
        if plan.binary:
            variable.domain = Binary
        variables.append(variable)
    return variables


def _with_a_variable(block: Any, body: Any) -> Any:
    """Solver interfaces differ on a row with no variable, and some drop it."""
    for term in body.args:
        if type(term) is MonomialTermExpression or (
            hasattr(term, "is_potentially_variable") and not term.is_fixed()
        ):
            return body
    if block.component("zero") is None:
        add_variables_to(block, "zero", bounds=(0, 0), initialize=0)
    return body + block.zero[0]


def _record(expansion: Expansion, plans: Sequence[Plan]) -> None:
    random = [plan for plan in plans if plan.rank] or plans
    expansion.formulation = "+".join(dict.fromkeys(plan.formulation for plan in random))
    weakest = max(_GUARANTEES.index(plan.guarantee) for plan in plans)
    # Splitting the risk is safe, but no longer exact.
    expansion.guarantee = _GUARANTEES[
        max(weakest, int(np.count_nonzero(expansion.risks or ()) > 1))
    ]
    accuracies = [plan.accuracy for plan in plans if plan.accuracy is not None]
    expansion.accuracy = max(accuracies) if len(accuracies) == len(plans) else None
    expansion.rank = max(plan.rank for plan in plans)
    regular = [plan.is_regular for plan in plans if plan.is_regular is not None]
    expansion.is_regular = all(regular) if regular else None
    expansion._points = [plan.points for plan in plans]
    counts = [plan.rows.shape[0] for plan in plans]
    expansion._inequalities = np.repeat(np.arange(len(plans)), counts)
    expansion._scales = np.repeat([plan.scale for plan in plans], counts)
    written = [expansion.rows, expansion.block.component("definitions") or {}]
    expansion._written = [(row, row.expr) for rows in written for row in rows.values()]
