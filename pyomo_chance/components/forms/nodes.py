"""Going through a Pyomo expression."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pyomo.core.expr import ProductExpression, SumExpression, replace_expressions
from pyomo.core.expr.numvalue import NonNumericValue, native_types


def nodes_of(root: Any, into_means: bool = True) -> Iterator[Any]:
    """Every Pyomo object in an expression, inside named Expressions too."""
    pending = [root]
    while pending:
        node = pending.pop()
        if type(node) not in native_types:
            yield node
            if node.is_expression_type() and (into_means or not is_mean(node)):
                pending += node.args


def summands(root: Any) -> Iterator[Any]:
    """The terms of a sum, through inner sums and named Expressions."""
    pending = [root]
    while pending:
        node = pending.pop()
        if type(node) not in native_types and (
            isinstance(node, SumExpression) or node.is_named_expression_type()
        ):
            pending += node.args
        else:
            yield node


def is_mean(node: Any) -> bool:
    """Whether this is a term that ``expected`` wrote: a marked 1 times the mean."""
    return isinstance(node, ProductExpression) and hasattr(node.args[0], "marks_mean")


def replaced(expr: Any, substitutes: dict[int, Any]) -> Any:
    """As ``replace_expressions``, but a mean is a number, and so stays whole."""
    means = {id(node): node for node in nodes_of(expr, into_means=False) if is_mean(node)}
    return replace_expressions(expr, {**means, **substitutes})


def is_text(argument: Any) -> bool:
    """An external function may take text."""
    return isinstance(argument, (str, NonNumericValue))
