"""The Vars that are decided afresh get their decisions for the mean outcome."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

from pyomo.core.expr import replace_expressions

from ...components import lookup
from ...components.convert.decisions import decisions, mean_of
from ...components.forms.form import Feature, feature_value
from ...errors import ChanceError
from .loading import Pairs


def decisions_at_the_mean(model: Any, plan: Pairs) -> list[tuple[Any, float]]:
    """A Var is left out if that outcome has no decision."""
    numbers, found = {id(variable): number for variable, number in plan}, list[Any]()

    def value_of(feature: Feature) -> float:
        return math.prod(
            numbers[id(x)]
            if id(x) in numbers
            else feature_value((replace_expressions(x, numbers),))
            for x in feature
        )

    for declaration in lookup.declarations(model):
        if declaration.is_optimal and lookup.is_switched_on(declaration.block):
            with suppress(ChanceError):  # A subproblem that is switched off may have no plan.
                found += decisions(declaration.derivation.subproblems, mean_of, value_of)
    return [(variable, float(number)) for variable, number in found if not math.isnan(number)]
