"""The value of a Pyomo expression in all outcomes at once."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.core.expr import (
    DivisionExpression,
    ExternalFunctionExpression,
    NegationExpression,
    ProductExpression,
    StreamBasedExpressionVisitor,
    SumExpression,
    value,
)
from pyomo.core.expr.numvalue import native_types

from ...components.forms.functions import function_name
from ...components.forms.nodes import is_mean, is_text
from ...components.forms.recording import call_external, numeric_places
from ...components.random.random_param import RandomParamData
from ...distributions.numerics.terms import FUNCTIONS
from ...errors import ChanceError
from .outcomes import Outcomes, known, spread_of


class Evaluated(NamedTuple):
    #: An array, or a number if it is the same in all outcomes.
    values: Any
    #: About how large its terms are before they cancel.
    size: float
    #: The same, and about how much they would vary, if no decision or slope were below one.
    reach: float
    spread: float


_ZERO = Evaluated(0.0, 0.0, 0.0, 0.0)


def _measured(values: Any, least_reach: float = 0.0, least_spread: float = 0.0) -> Evaluated:
    some = known(values)
    size = float(np.abs(some).sum()) / len(some)
    spread = spread_of(some) if len(some) > 1 else 0.0
    return Evaluated(values, size, max(size, least_reach), max(spread, least_spread))


class Evaluator(StreamBasedExpressionVisitor):
    def __init__(self, outcomes: Outcomes) -> None:
        super().__init__()
        self.outcomes = outcomes
        #: The free Vars that it has met.
        self.decisions = ComponentSet()
        #: The data that it has met where they are not random, though they are elsewhere.
        self.kept_values = ComponentSet()
        self._twins: Mapping[Any, Any] = {}
        self._has_rules, self._unset = False, None

    def evaluate(self, expr: Any, twins: Mapping[Any, Any], has_rules: bool) -> Evaluated:
        """``twins`` has the quantity for each Param and fixed Var that is random here."""
        self._twins, self._has_rules, self._unset = twins, has_rules, None
        with np.errstate(all="ignore"):
            found = self.walk_expression(expr)
        if self._unset is not None and np.isnan(found.values).all():
            raise ChanceError(f"'{self._unset.name}' has no value. Solve the model first.")
        return found

    def initializeWalker(self, expr: Any) -> tuple[bool, Evaluated | None]:
        return self.beforeChild(None, expr, 0)

    def beforeChild(self, node: Any, child: Any, place: int) -> tuple[bool, Evaluated | None]:
        if type(child) in native_types or not child.is_expression_type():
            return False, self._leaf(child)
        if is_mean(child):  # One number for all outcomes.
            inside = Evaluator(self.outcomes)
            mean = inside.evaluate(child.args[1], {}, has_rules=False)
            self.decisions.update(inside.decisions)
            return False, mean
        return True, None

    def _leaf(self, leaf: Any) -> Evaluated:
        if is_text(leaf):
            return _ZERO
        if type(leaf) in native_types:
            return _measured(leaf)
        if isinstance(leaf, RandomParamData):
            return _measured(self.outcomes.of_quantity(leaf))
        if self._twins and leaf in self._twins:
            return _measured(self.outcomes.of_data(self._twins[leaf]))
        if self._has_rules and leaf in self.outcomes.afresh:
            return _measured(self.outcomes.afresh[leaf], 1, 1)
        number = value(leaf, exception=False)
        if number is None:
            self._unset, number = leaf, np.nan
        if leaf.is_fixed():
            self.kept_values.update([leaf] * self.outcomes.is_random(leaf))
            return _measured(number)
        self.decisions.add(leaf)
        if self._has_rules and self.outcomes.reacts(leaf) and leaf is not self._unset:
            return _measured(self.outcomes.of_variable(leaf), 1, self.outcomes.spread_seen_by(leaf))
        return _measured(number, 1)

    def acceptChildResult(self, node: Any, parts: list, part: Evaluated, place: int) -> list:
        """A long sum is added up as it goes, so that its terms need not all be held."""
        if parts and isinstance(node, SumExpression):
            return [Evaluated(*(total + more for total, more in zip(parts[0], part)))]
        return [*parts, part]

    def exitNode(self, node: Any, parts: list[Evaluated]) -> Evaluated:
        if isinstance(node, SumExpression) or node.is_named_expression_type():
            return parts[0] if parts else _ZERO
        if isinstance(node, NegationExpression):
            return parts[0]._replace(values=-parts[0].values)
        if isinstance(node, ProductExpression):
            # A solver gives no value to a Var that is only ever multiplied by zero.
            if any(not np.ndim(part.values) and part.values == 0 for part in parts):
                return _ZERO
            left, right = parts
            spread = left.spread * right.reach + right.spread * left.reach
            values, size, reach = (one * other for one, other in zip(left[:3], right[:3]))
            return Evaluated(values, size, reach, spread)
        arguments = [part.values for part in parts]
        if not isinstance(node, DivisionExpression):
            return _measured(_function_of(node)(*arguments))
        if np.ndim(arguments[1]):
            return _measured(np.divide(*arguments))
        return Evaluated(np.divide(*arguments), *np.divide(parts[0][1:], parts[1].size))


def _function_of(node: Any) -> Any:
    if isinstance(node, ExternalFunctionExpression):
        return partial(_call_external, node)
    if (name := function_name(node)) not in FUNCTIONS:
        raise ChanceError(f"the function '{name}' cannot be simulated. Write it with others.")
    return FUNCTIONS[name]


def _call_external(node: Any, *arguments: Any) -> Any:
    return call_external(node, *(arguments[k] for k in numeric_places(node)))
