"""The ranges that features can take."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr, fbbt
from pyomo.contrib.fbbt.interval import mul
from pyomo.core import Constraint, Var
from pyomo.core.expr.numvalue import is_potentially_variable
from pyomo.repn import generate_standard_repn

from ..approximations.copies import Box
from ..components.forms.form import Feature, feature_expression
from ..components.forms.nodes import nodes_of
from ..components.host.pyomo_private import restoring_bounds
from ..components.lookup import enclosing_disjuncts, ordinary


def feature_bounds(features: Sequence[Feature], trust_values: bool = True) -> Box:
    """Lower and upper bounds. Without ``trust_values``, a mutable Param may be anything."""
    bounds = np.ones((2, len(features)))
    for k, feature in enumerate(features):
        for factor in feature:
            bounds[:, k] = mul(*bounds[:, k].tolist(), *_factor_bounds(factor, trust_values))
    return bounds[0], bounds[1]


def split_open(feature: Feature) -> tuple[Feature, Feature]:
    """The factors that a user may set to anything later, and those that have bounds."""

    def is_open(factor: Any) -> bool:
        if factor.is_variable_type():
            return factor.fixed and None in factor.bounds
        return not factor.is_potentially_variable()

    return tuple(filter(is_open, feature)), tuple(f for f in feature if not is_open(f))


def open_size(feature: Feature) -> Any:
    """The size of those factors, as an expression; None if there are none."""
    factors = split_open(feature)[0]
    return (feature_expression(factors) ** 2) ** 0.5 if factors else None


def largest_size(expr: Any) -> Any:
    """A bound on ``abs(expr)`` that follows its mutable Params; None if there is none."""
    if not _may_change(expr):
        return compute_bounds_on_expr(abs(expr))[1]
    repn = generate_standard_repn(expr, compute_values=False, quadratic=False)
    if not repn.is_linear() or any(None in each.bounds for each in repn.linear_vars):
        return None
    largest = abs(repn.constant)
    for coefficient, variable in zip(repn.linear_coefs, repn.linear_vars):
        largest = largest + abs(coefficient) * max(map(abs, variable.bounds))
    return None if is_potentially_variable(largest) else largest


def _factor_bounds(factor: Any, trust_values: bool) -> tuple[float, float]:
    low = high = None
    if factor.is_variable_type():
        low, high = factor.bounds
        if factor.fixed and trust_values and None in (low, high):
            low = high = factor.value
    elif trust_values:
        low, high = compute_bounds_on_expr(factor)
    return -math.inf if low is None else low, math.inf if high is None else high


@contextlib.contextmanager
def implied_bounds(model: Any, trust_values: bool) -> Iterator[None]:
    """For a while, tighten the variables' bounds to what the ordinary constraints imply.

    Without ``trust_values``, a constraint with a mutable Param or a fixed Var implies nothing.
    """
    constraints = [c for c in ordinary(model, Constraint) if not enclosing_disjuncts(c)]
    constraints = [c for c in constraints if trust_values or not _may_change(c.expr)]
    with restoring_bounds(list(model.component_data_objects(Var, descend_into=True))):
        # An infeasible model is for the solver to report.
        with contextlib.suppress(InfeasibleConstraintException):
            for constraint in [*constraints, *reversed(constraints), *constraints]:
                fbbt(constraint)
        yield


def implied_boxes(model: Any, members: Sequence[Any], trust_values: bool) -> dict[int, Box]:
    """By the ``id`` of each chance constraint, the bounds of its features under those bounds."""
    with implied_bounds(model, trust_values):
        return {id(each): feature_bounds(each.form.features, trust_values) for each in members}


def _may_change(expr: Any) -> bool:
    leaves = (node for node in nodes_of(expr) if not node.is_expression_type())
    return any(leaf.is_fixed() and not leaf.is_constant() for leaf in leaves)
