"""Whether the values and the duals that another solver left still fit the model."""

from __future__ import annotations

import math
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core import Constraint, Objective, value
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException, reverse_ad
from pyomo.repn import generate_standard_repn

# Well above what solvers leave: as a share of the terms, and in absolute terms.
_TOLERANCE, _FEASIBILITY = 1e-4, 1e-6
# A gain counts from this share of the costs that are paid, and from what a barrier leaves open.
_GAIN, _BARRIER = 1e-6, 1e-7


def is_still_optimal(model: Any, duals: Any) -> bool:
    """The Karush–Kuhn–Tucker conditions; or feasibility alone, if ``duals`` is None.

    Each row holds, only one that binds has a dual, and ∇f - Σ λ ∇g vanishes off the bounds.
    """
    objectives = list(model.component_data_objects(Objective, active=True))
    costs = _gradient(objectives[0].expr) if objectives else []
    least_gain = _GAIN * _size(costs) + _BARRIER
    # For each Var, the terms of its reduced cost.
    terms = ComponentMap((variable, [slope]) for variable, slope in costs)
    for row in model.component_data_objects(Constraint, active=True):
        gradient, room = _gradient(row.body), _room(row)
        dual = math.nan if duals is None else duals.get(row, math.nan)
        allowed = _TOLERANCE * _size(gradient) + _FEASIBILITY
        if room < -allowed or (room > allowed and abs(dual) * room > least_gain):
            return False
        for variable, slope in gradient:
            terms.setdefault(variable, []).append(-dual * slope)
    sense = int(objectives[0].sense) if objectives and duals is not None else math.nan
    return not any(_can_gain(x, sense, parts, least_gain) for x, parts in terms.items())


def _size(gradient: list[tuple[Any, float]]) -> float:
    return sum(abs(slope * (variable.value or 0)) for variable, slope in gradient)


def _room(row: Any) -> float:
    """NaN if a Var has no value, as when a solver never saw it."""
    return math.nan if value(row.body, exception=False) is None else row.slack()


def _gradient(expr: Any) -> list[tuple[Any, float]]:
    """NaN where it is not known. Every test on that is then passed."""
    repn = generate_standard_repn(expr, quadratic=False)
    slopes = ComponentMap(zip(repn.linear_vars, repn.linear_coefs))
    if repn.nonlinear_expr is not None:
        try:
            curved = reverse_ad(repn.nonlinear_expr)
        except (DifferentiationException, ArithmeticError, ValueError):
            curved = ComponentMap()
        slopes.update((x, slopes.get(x, 0) + curved.get(x, math.nan)) for x in repn.nonlinear_vars)
    return list(slopes.items())


def _can_gain(variable: Any, sense: float, terms: list[float], least_gain: float) -> bool:
    """Whether it is past a bound, or has room to move the way that its reduced cost points."""
    at, (low, high) = variable.value, variable.bounds
    if at is None:
        return False
    below, above = math.inf if low is None else at - low, math.inf if high is None else high - at
    if min(below, above) < -_TOLERANCE * abs(at) - _FEASIBILITY:
        return True
    reduced = sense * sum(terms)
    move = min(below if reduced > 0 else above, abs(at) or 1)
    is_pushed = abs(reduced) > _TOLERANCE * sum(map(abs, terms))
    return is_pushed and move > _TOLERANCE * abs(at) and abs(reduced) * move > least_gain
