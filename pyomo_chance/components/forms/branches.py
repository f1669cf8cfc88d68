"""``abs``, ``max`` and ``min`` on the convex side, as the inequalities that they stand for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pyomo.core.expr import (
    AbsExpression,
    DivisionExpression,
    NegationExpression,
    ProductExpression,
    SumExpression,
    is_constant,
    value,
)
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import native_types

from ..random.random_param import RandomParamData
from .expression_form import ExpressionForm
from .form import Form
from .functions import NotLinear
from .nodes import nodes_of, replaced
from .reader import read
from .sides import Pair

#: The most inequalities that one may become. Each ``abs`` doubles their number.
MAX_BRANCHES = 1024


def read_any(pairs: Sequence[Pair], memory: dict | None = None) -> Form:
    """Their bilinear form, if they have one."""
    try:
        return read(pairs, memory)
    except NotLinear:
        return ExpressionForm(pairs)


def read_with_branches(pairs: list[Pair], memory: dict) -> tuple[list[Pair], Form]:
    """Only an expression that the reader finds to be nonlinear is searched for kinks."""
    whole = read_any(pairs, memory)
    if whole.terms is None and not whole.is_by_outcome:
        return pairs, whole
    try:
        split = branches(pairs)
        form = read(split, memory) if len(split) > len(pairs) else whole
    except NotLinear:
        form = whole
    if form is whole:
        return pairs, whole
    nodes = (x for pair in pairs for side in pair for x in nodes_of(side))
    form.named = [*form.named, *((x, x.expr) for x in nodes if x.is_named_expression_type())]
    form.is_branched = True
    return split, form


def branches(pairs: Sequence[Pair], most: int = MAX_BRANCHES) -> list[Pair]:
    """Pairs (smaller, larger) that hold together just when these do, with no such kink left."""
    found: list[Pair] = []
    for pair in pairs:
        pending, first = [pair], len(found)
        while pending:
            smaller, larger = pending.pop()
            kink = next(_kinks(smaller, larger), None)
            if kink is None:
                found.append((smaller, larger))
                continue
            options = (
                [kink.args[0], -kink.args[0]] if isinstance(kink, AbsExpression) else kink.args
            )
            pending += [(_with(smaller, kink, x), _with(larger, kink, x)) for x in options[::-1]]
            if len(pending) + len(found) - first > most:
                raise NotLinear(f"is in kinks that stand for more than {most:,} inequalities")
    return found


def _with(side: Any, kink: Any, branch: Any) -> Any:
    return replaced(side, {id(kink): branch})


def _kinks(smaller: Any, larger: Any) -> Iterator[Any]:
    """Those that are random, occur only where they raise the sum, and are convex there."""
    pending, uses = [(larger, -1), (smaller, 1)], dict[int, list[Any]]()
    while pending:
        node, sign = pending.pop()
        if type(node) in native_types or not node.is_expression_type():
            continue
        if isinstance(node, (AbsExpression, MaxExpression) if sign > 0 else MinExpression):
            uses.setdefault(id(node), []).append(node)
        elif isinstance(node, SumExpression) or node.is_named_expression_type():
            pending += [(each, sign) for each in node.args]
        elif isinstance(node, NegationExpression):
            pending.append((node.args[0], -sign))
        elif isinstance(node, (ProductExpression, DivisionExpression)):
            for rest, scale in [node.args, node.args[::-1]][
                : 1 + isinstance(node, ProductExpression)
            ]:
                pending += [(rest, sign * _sign(scale))] if _sign(scale) else []
    for same in uses.values():
        is_random = any(isinstance(each, RandomParamData) for each in nodes_of(same[0]))
        count = sum(each is same[0] for side in (smaller, larger) for each in nodes_of(side))
        if is_random and len(same) == count:
            yield same[0]


def _sign(scale: Any) -> int:
    """The sign that a factor keeps whatever its value, or zero."""
    if is_constant(scale):
        return int(np.sign(value(scale)))
    if isinstance(scale, RandomParamData) or scale.is_expression_type():
        return 0
    low = (scale.domain if scale.is_variable_type() else scale.parent_component().domain).bounds()
    return int(low is not None and low[0] is not None and low[0] >= 0)
