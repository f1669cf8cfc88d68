"""Whatever was given as ``expr=``, as pairs (smaller, larger)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import Constraint
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression
from pyomo.core.expr.numvalue import native_types

from ...errors import ChanceError

#: The smaller side of an inequality, and the larger.
Pair = tuple[Any, Any]


def sides(expr: Any) -> list[Pair]:
    """An inequality, a ranged one, or a list of them, as pairs (smaller, larger)."""
    if isinstance(expr, (InequalityExpression, RangedExpression)):
        if np.any(expr.strict):
            raise ChanceError(f"'{expr}' is a strict inequality. Write it with <= or >=.")
        return _chain(expr.args)
    if isinstance(expr, EqualityExpression):
        raise _equality()
    if expr is Constraint.Feasible or expr is Constraint.Infeasible:
        return [(int(expr is Constraint.Infeasible), 0)]
    if isinstance(expr, (bool, np.bool_)):
        raise ChanceError(
            f"the inequality is the plain value {expr}. Return Constraint.Skip, "
            "Constraint.Feasible or Constraint.Infeasible in its place."
        )
    if isinstance(expr, tuple) and not any(map(_is_relation, expr)):
        if len(expr) == 2:
            raise _equality()
        if len(expr) == 3:
            return _chain(expr)
    elif hasattr(expr, "__iter__") and not isinstance(expr, str) and not hasattr(expr, "ctype"):
        members = [member for member in expr if member is not Constraint.Skip]
        if members:
            return [pair for member in members for pair in sides(member)]
    raise ChanceError(
        f"'{expr}' is not an inequality. Give one written with <= or >=, a list of them, or "
        "Constraint.Skip."
    )


def _is_relation(member: Any) -> bool:
    relations = (InequalityExpression, RangedExpression, EqualityExpression, tuple, list)
    return isinstance(member, relations)


def _equality() -> ChanceError:
    return ChanceError(
        "it is an equality, which a random term almost never meets. Write an inequality, or a "
        "ranged one that leaves some room."
    )


def _chain(terms: Sequence[Any]) -> list[Pair]:
    if len(terms) == 2:
        return [(terms[0], terms[1])]
    low, body, high = terms
    if low is high or (type(low) in native_types and type(high) in native_types and low == high):
        raise _equality()
    has_low = low is not None and not (type(low) in native_types and low == -math.inf)
    has_high = high is not None and not (type(high) in native_types and high == math.inf)
    return [(low, body)] * has_low + [(body, high)] * has_high or [(0, 0)]


def orientation(smaller: Any, larger: Any) -> int:
    """-1 if Pyomo takes the smaller side for the right-hand side, else 1. It signs the dual."""
    is_variable = [
        type(side) not in native_types and side.is_potentially_variable()
        for side in (smaller, larger)
    ]
    return -1 if is_variable == [False, True] else 1
