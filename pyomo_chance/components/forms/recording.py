"""Writing Pyomo expressions onto a tape."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pyomo.core.expr import (
    DivisionExpression,
    ExternalFunctionExpression,
    NegationExpression,
    value,
)
from pyomo.core.expr.numvalue import native_types

from ...distributions.numerics.terms import FUNCTIONS
from ...errors import ChanceError
from ...expressions.tape import Recorder
from ..host import pyomo_private as private
from .functions import function_name
from .nodes import is_text


class Recording(Recorder):
    def __init__(self, input_of: Callable[[Any], tuple[str, Any] | None]) -> None:
        """``input_of`` gives the name and the data of a node's step, or None to look into it."""
        super().__init__()
        self._input_of = input_of
        #: By the ``id`` of each node: the node, which keeps that ``id`` its own, and its step.
        self._known: dict[int, tuple[Any, int]] = {}
        #: The named Expressions that were looked into, each with its content at the time.
        self.named: list[tuple[Any, Any]] = []

    def difference(self, smaller: Any, larger: Any) -> int:
        return self.add("sum", self.record(smaller), self.times(-1, self.record(larger)))

    def record(self, root: Any) -> int:
        """It takes no recursion, however deeply the expression nests."""
        pending: list[tuple[Any, list[Any] | None]] = [(root, None)]
        while pending:
            node, arguments = pending.pop()
            if arguments is not None:
                places = [self._known[id(each)][1] for each in arguments]
                self._known[id(node)] = node, self._operation(node, places)
            elif id(node) in self._known:
                continue
            elif (place := self._leaf(node)) is not None:
                self._known[id(node)] = node, place
            else:
                arguments = [node.args[k] for k in numeric_places(node)]
                pending += [(node, arguments), *((each, None) for each in reversed(arguments))]
        return self._known[id(root)][1]

    def _leaf(self, node: Any) -> int | None:
        is_plain = type(node) in native_types or not hasattr(node, "is_expression_type")
        if not (is_plain or private.is_unit(node)):
            if (step := self._input_of(node)) is not None:
                return self.add(step[0], data=step[1])
            if node.is_expression_type():
                return None
        number = node if is_plain else value(node)
        if number is None or math.isnan(number):
            raise ChanceError("a coefficient is NaN, or an Expression is empty. Give numbers.")
        return self.number(number)

    def _operation(self, node: Any, places: list[int]) -> int:
        if node.is_named_expression_type():
            self.named.append((node, node.expr))
            return places[0]
        if isinstance(node, NegationExpression):
            return self.times(-1, places[0])
        if isinstance(node, DivisionExpression):
            return self.add("divide", *places)
        if isinstance(node, ExternalFunctionExpression):
            return self.add("external", *places, data=partial(call_external, node))
        if (name := function_name(node)) not in FUNCTIONS:
            raise ChanceError(f"the function '{name}' cannot be evaluated. Write it with others.")
        return self.add(name, *places) if places else self.number(0)


def numeric_places(node: Any) -> list[int]:
    """Those of its arguments. Only an external function has others: text, and Pyomo's token."""
    if not isinstance(node, ExternalFunctionExpression):
        return list(range(node.nargs()))
    return [k for k, x in enumerate(node.args) if not (is_text(x) or private.is_function_token(x))]


def call_external(node: Any, *arguments: Any) -> Any:
    """At its numeric arguments, one outcome at a time. NaN where it has no value."""
    given, places = list(node.args), numeric_places(node)

    def call(*numbers: float) -> float:
        for k, number in zip(places, numbers):
            given[k] = float(number)
        try:
            return float(node.create_node_with_local_data(tuple(given))())
        except (ArithmeticError, ValueError):
            return math.nan

    return np.vectorize(call, otypes=[float])(*arguments)[()]
