"""How the entries of a model depend on Vars that only bound what they stand for.

A slope is positive if a higher value costs more, or makes a constraint harder to meet. It is NaN if
that can go either way.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core import Objective
from pyomo.repn import generate_standard_repn

from . import lookup
from .forms.form import Form, feature_expression
from .forms.nodes import nodes_of

Slopes = list[tuple[Any, float]]


def slopes_in(entry: Any, is_bound: Callable[[Any], bool]) -> Slopes:
    """For an Objective or a Constraint, each such Var that it holds with its slope."""
    if not any(map(is_bound, nodes_of(entry.expr))):
        return []
    lookup.check_deterministic(entry)
    if entry.ctype is Objective:
        expr, sign = entry.expr, float(entry.sense)
    else:
        is_ranged = entry.has_lb() and entry.has_ub()
        expr, sign = entry.body, math.nan if is_ranged else entry.has_ub() - entry.has_lb()
    slopes = _slopes(expr, is_bound, lookup.standard_repn(entry, expr, quadratic=False))
    return [(bound, slope and slope * sign) for bound, slope in slopes]


def slopes_in_form(form: Form | None, is_bound: Callable[[Any], bool]) -> Slopes:
    """The same for each inequality of a form, whatever the outcome."""
    holding = {id(x) for x in form.factors if any(map(is_bound, nodes_of(x)))} if form else ()
    if form is None or not holding:
        return []
    by_feature = {
        number: _slopes(feature_expression(feature), is_bound)
        for number, feature in enumerate(form.features)
        if any(id(factor) in holding for factor in feature)
    }
    found: Slopes = []
    for entries in form.inequalities:
        totals = ComponentMap()
        for feature, column, weight in zip(*(each.tolist() for each in entries)):
            for bound, slope in by_feature.get(feature, ()):
                own = math.nan if column and weight else weight * slope
                totals[bound] = totals.get(bound, 0.0) + own
        found += totals.items()
    return found


def _slopes(expr: Any, is_bound: Callable[[Any], bool], repn: Any = None) -> Slopes:
    if expr.is_variable_type():
        return [(expr, 1.0)]
    repn = repn or generate_standard_repn(expr, quadratic=False)
    slopes = ComponentMap((node, 0.0) for node in nodes_of(expr) if is_bound(node))
    slopes.update((x, y) for x, y in zip(repn.linear_vars, repn.linear_coefs) if is_bound(x))
    slopes.update((x, math.nan) for x in repn.nonlinear_vars if is_bound(x))
    return list(slopes.items())
