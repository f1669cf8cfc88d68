"""Decisions that react: each recourse Var as its value at the mean, plus slopes on deviations."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.expr import SumExpression

from ...stored import Stored, stored_as
from ..forms.nodes import nodes_of, replaced
from ..host.units import with_units
from .twins import Twins


@stored_as("rules")
class Rules(Stored):
    """The slopes of each recourse Var, and the means that the deviations are from."""

    def __init__(self) -> None:
        self.means = ComponentMap()
        #: For each Var that reacts, pairs of a quantity and the Var that is the slope on it.
        self.slopes = ComponentMap()

    def expression(self, variable: Any) -> Any:
        terms = [variable]
        for quantity, slope in self.slopes[variable]:
            deviation = quantity - with_units(self.means[quantity], quantity)
            terms.append(with_units(slope, variable, quantity) * deviation)
        return SumExpression(terms)

    def change(self, variable: Any, outcome: ComponentMap) -> Any:
        """How far a Var moves from its plan, when some quantities take these values."""
        pairs = ((x, slope) for x, slope in self.slopes.get(variable, ()) if x in outcome)
        return sum((slope.value or 0.0) * (outcome[x] - self.means[x]) for x, slope in pairs)


class Substitution:
    """Puts the rules and the random quantities into a Pyomo expression."""

    def __init__(
        self, rules: Rules, twins: Twins, constants: ComponentMap, hidden: Iterable[Any]
    ) -> None:
        self.rules, self.twins, self.constants = rules, twins.quantities, constants
        self.hidden = ComponentSet(hidden)

    def __call__(self, expr: Any) -> Any:
        substitutes = {}
        for node in (each for each in nodes_of(expr) if not each.is_expression_type()):
            quantity = self.twins.get(node)
            if quantity is not None and quantity not in self.hidden:
                own = self.constants.get(quantity, quantity)
                substitutes[id(node)] = quantity.outcome(own, node)
            elif node in self.constants:
                substitutes[id(node)] = self.constants[node]
            elif node in self.rules.slopes:
                substitutes[id(node)] = self.rules.expression(node)
        return replaced(expr, substitutes)
