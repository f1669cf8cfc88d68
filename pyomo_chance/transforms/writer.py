"""Writing planned rows into the model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import Binary, Constraint, NonNegativeIntegers
from pyomo.core.expr import InequalityExpression, MonomialTermExpression

from ..approximations.plan import Plan
from ..arrays import dense
from ..components.chance.expansion import Expansion
from ..components.forms.columns import Columns, give_a_value
from ..components.forms.form import Form, variables_in
from ..components.host.auxiliary import add_variables_to
from ..components.host.pyomo_private import store_row
from ..components.host.units import without_units
from ..components.lookup import enclosing_disjuncts
from ..errors import ChanceError
from .bounds import largest_size, open_size

_GUARANTEES = ("exact", "safe", "estimated", "unsafe")
# A coefficient this far below the largest is what is left of terms that cancel.
_ROUNDING = 1e-14
# What solvers take for infinity.
_ENDLESS_COEFFICIENT, _ENDLESS_CONSTANT = 1e15, 1e20


def write(expansion: Expansion, plans: Sequence[Plan]) -> None:
    """Fill the expansion's block, and record what was written."""
    block, form = expansion.block, expansion._form
    features, first = list(without_units(form.features)), len(form.as_written.features)
    margins = [k for k in range(first, len(features)) if features[k][0].is_potentially_variable()]
    rows, definitions, written = _add_constraint(block, "rows"), None, expansion._written
    if margins or any(len(plan.bounds) for plan in plans):
        add_variables_to(block, "auxiliary")
    if margins or any(len(plan.bounds) or plan.definitions is not None for plan in plans):
        definitions = _add_constraint(block, "definitions")

    def append(constraint: Any, expr: Any) -> None:
        written.append((store_row(constraint, expr), expr))

    # A margin is the size of a coefficient and only tightens, so a bound on it will do.
    linear = list(features)
    for k in set(range(first, len(features))).difference(margins):
        # Pyomo's interface to SCIP takes no abs() of a Param.
        linear[k] = ((features[k][0].args[0] ** 2) ** 0.5,)
    for k in margins:
        size, (coefficient,) = block.auxiliary[len(block.auxiliary)], features[k][0].args
        is_conditional = enclosing_disjuncts(expansion._constraint)
        size.bounds = 0, largest_size(coefficient) if is_conditional else None
        append(definitions, coefficient - size <= 0)
        append(definitions, -coefficient - size <= 0)
        linear[k] = (size,)

    for plan in plans:
        auxiliary = _add_variables(block, plan)
        columns = Columns([*linear, *((variable,) for variable in auxiliary)])
        bodies = list(columns.sums(plan.rows))
        for row, feature, rate, which in plan.open_terms:
            bodies[row] = bodies[row] + rate * open_size(features[feature]) * auxiliary[which]
        for body in bodies:
            append(rows, InequalityExpression((_with_a_variable(block, body), 0), False))
        for number, body in enumerate(
            () if plan.definitions is None else columns.sums(plan.definitions)
        ):
            body = _with_a_variable(block, body)
            append(definitions, body == 0 if number < plan.equalities else body <= 0)
        if plan.cone:
            append(definitions, sum(each**2 for each in auxiliary[:-1]) <= auxiliary[-1] ** 2)
    _fill_absent_variables(expansion._form, plans)
    _record(expansion, plans)


def _add_constraint(block: Any, name: str) -> Any:
    block.add_component(name, constraint := Constraint(NonNegativeIntegers))
    return constraint


def _fill_absent_variables(form: Form, plans: Sequence[Plan]) -> None:
    """A Var that cancels from every row may get no value from the solver, and any will do."""
    if all(plan.is_ordinary for plan in plans):
        return
    matrices = [matrix for plan in plans for matrix in plan.matrices]
    used = set(np.concatenate([matrix.nonzero()[1] for matrix in matrices]).tolist())
    if used.issuperset(range(1, len(form.features))):
        return
    present = variables_in(f for k, f in enumerate(form.features) if k in used)
    present_ids = set(map(id, present))
    for variable in form.variables:
        if id(variable) not in present_ids:
            give_a_value(variable)


def check_sizes(plans: Sequence[Plan]) -> None:
    """Refuse rows that a solver would drop, in silence, for the size of their numbers."""
    for matrix in (x for plan in plans if not plan.is_ordinary for x in plan.matrices):
        sizes = dense(abs(matrix).max(axis=0)).ravel() if matrix.shape[0] else np.zeros(1)
        if not (sizes[0] < _ENDLESS_CONSTANT and (sizes[1:] < _ENDLESS_COEFFICIENT).all()):
            raise ChanceError(
                f"its linear constraints would have a number of {sizes.max():.1g}, for which "
                "solvers drop them. Rescale its variables, or use the chance solver."
            )


def vanishing_variable(form: Form, plans: Sequence[Plan]) -> str | None:
    """A warning if all the coefficients of some Var are so small that solvers drop them."""
    if all(plan.is_ordinary for plan in plans):
        return None
    count, largest = len(form.features), np.zeros(len(form.features))
    for matrix in (matrix for plan in plans for matrix in plan.matrices):
        largest = np.maximum(largest, dense(abs(matrix[:, :count]).max(axis=0)).ravel())
    largest *= form.parameter_sizes()
    largest[largest <= _ROUNDING * largest.max()] = 0
    for k in np.flatnonzero((largest > 0) & (largest <= 1e-9)).tolist():
        for variable in variables_in([form.features[k]]):
            if None in variable.bounds or max(map(abs, variable.bounds)) * largest[k] > 1e-6:
                return (
                    f"the coefficient of '{variable.name}' is at most {largest[k]:.1g}, which "
                    "solvers take for zero. Rescale that variable, or use the chance solver."
                )
    return None


def _add_variables(block: Any, plan: Plan) -> list[Any]:
    variables: list[Any] = []
    for low, high in plan.bounds.tolist():
        variable = block.auxiliary[len(block.auxiliary)]
        variable.bounds = (None if math.isinf(low) else low, None if math.isinf(high) else high)
        if len(variables) < plan.binaries:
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
    is_split = sum(map(bool, expansion.risks or ())) > 1
    expansion.guarantee = _GUARANTEES[max(weakest, is_split)]
    accuracies = [plan.accuracy for plan in plans if plan.accuracy is not None]
    expansion.accuracy = max(accuracies) if len(accuracies) == len(plans) else None
    expansion.rank = max(plan.rank for plan in plans)
    regular = [plan.is_regular for plan in plans if plan.is_regular is not None]
    expansion.is_regular = all(regular) if regular else None
    expansion._points = [plan.points for plan in plans]
    expansion._origins = [(plan.rows.shape[0], plan.owners, plan.scales) for plan in plans]
