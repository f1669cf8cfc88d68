"""An ordinary inequality in which some Params are to be read as random quantities."""

from __future__ import annotations

from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core.expr import replace_expressions

from .reader import nodes_of


class Substitution:
    """Keeps the original, so that a change to a named Expression in it is still followed."""

    def __init__(self, original: Any, twins: ComponentMap) -> None:
        self.original, self.twins = original, twins

    def applied(self) -> tuple[Any, list[tuple[Any, Any]]]:
        """The random inequality, and each named Expression that it copies, with its content."""
        nodes = list(nodes_of(self.original))
        named = [(node, node.expr) for node in nodes if node.is_named_expression_type()]
        params = [node for node in nodes if node.is_parameter_type() and node in self.twins]
        return replace_expressions(self.original, {id(x): self.twins[x] for x in params}), named
