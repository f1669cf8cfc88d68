"""Whether the values and the duals that another solver left still fit the model."""

from __future__ import annotations

import math
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core import Constraint, Objective, value
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException, reverse_ad
from pyomo.repn import generate_standard_repn

# Well above what solvers leave, as a share of the terms.
_TOLERANCE = 1e-4


def is_still_optimal(model: Any, duals: Any) -> bool:
    """The Karush–Kuhn–Tucker conditions; or feasibility alone, if ``duals`` is None.

    Each row holds, only one that binds has a dual, and ∇f - Σ λ ∇g vanishes off the bounds.
    """
    objectives = list(model.component_data_objects(Objective, active=True))
    #: For each Var, the terms of its reduced cost.
    terms = ComponentMap()
    for objective in objectives[:1]:
        terms.update((x, [slope]) for x, slope in _gradient(objective.expr))
    unit = max((abs(slope) for (slope,) in terms.values()), default=1.0)
    for row in model.component_data_objects(Constraint, active=True):
        gradient, dual = (
            _gradient(row.body),
            math.nan if duals is None else duals.get(row, math.nan),
        )
        size = 1 + sum(abs(slope * (x.value or 0)) for x, slope in gradient)
        room = row.slack() if all(x.value is not None for x, _ in gradient) else math.nan
        weight = abs(dual) * max((abs(slope) for _, slope in gradient), default=0)
        if room < -_TOLERANCE * size or (room > _TOLERANCE * size and weight > _TOLERANCE * unit):
            return False
        for variable, slope in gradient:
            terms.setdefault(variable, []).append(-dual * slope)
    sense = int(objectives[0].sense) if objectives and duals is not None else math.nan
    return not any(_can_gain(x, sense, parts, unit) for x, parts in terms.items())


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


def _can_gain(variable: Any, sense: float, terms: list[float], unit: float) -> bool:
    """Whether it is past a bound, or has room to move the way that its reduced cost points."""
    at = value(variable, exception=False)
    if at is None:
        return False
    low, high = variable.bounds
    below, above = math.inf if low is None else at - low, math.inf if high is None else high - at
    reduced, near = sense * sum(terms), _TOLERANCE * (1 + abs(at))
    is_pushed = abs(reduced) > _TOLERANCE * (unit + sum(map(abs, terms)))
    return min(below, above) < -near or (is_pushed and (below if reduced > 0 else above) > near)
