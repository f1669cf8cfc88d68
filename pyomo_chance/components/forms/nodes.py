"""Going through a Pyomo expression."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pyomo.core.expr.numvalue import NonNumericValue, native_types


def nodes_of(root: Any) -> Iterator[Any]:
    """Every Pyomo object in an expression, inside named Expressions too."""
    pending = [root]
    while pending:
        node = pending.pop()
        if type(node) not in native_types:
            yield node
            if node.is_expression_type():
                pending += node.args


def is_text(argument: Any) -> bool:
    """An external function may take text."""
    return isinstance(argument, (str, NonNumericValue))
