"""Recourse at the answer: decisions for the mean outcome, and what linear rules lose."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pyomo.core.expr import replace_expressions

from ...components import lookup
from ...components.convert.decisions import decisions, mean_of
from ...components.convert.rule_losses import losses_of
from ...components.forms.form import Feature, feature_value
from ...errors import ChanceError, warn
from ...subproblems.outcomes import UnboundedRecourse
from .loading import Pairs

# A loss is notable from this share of the cost, or of the outcomes.
_NOTABLE_COST, _NOTABLE_RISK = 0.01, 0.003


def decisions_at_the_mean(model: Any, plan: Pairs) -> list[tuple[Any, float]]:
    """For the Vars that are decided afresh. One is left out if that outcome has no decision."""
    found = list[Any]()
    for declaration in (each for each in _declarations(model) if each.is_optimal):
        with suppress(ChanceError):  # A subproblem that is switched off may have no plan.
            found += decisions(declaration.derivation.subproblems, mean_of, _values_in(plan))
    return [(variable, float(number)) for variable, number in found if not math.isnan(number)]


def warn_of_rule_losses(model: Any, plan: Pairs, cost: float, seed: int) -> None:
    """Where Vars under linear rules see everything, and the equalities leave them freedom."""
    for declaration in (x for x in _declarations(model) if x.has_vars_alone and not x.is_optimal):
        try:
            derivation = declaration.derivation
            lost = losses_of(derivation.as_optimal(), derivation.rules, _values_in(plan), seed)
        except (ChanceError, UnboundedRecourse):
            continue  # A model that cannot be decided afresh has nothing to compare with.
        findings = []
        if abs(lost.cost) > _NOTABLE_COST * abs(cost) + 2 * lost.error:
            side = "more" if lost.cost > 0 else "less"
            findings.append(f"would cost about {abs(lost.cost):.3g} {side} than is reported")
        if lost.rescued > _NOTABLE_RISK:
            findings.append(f"would hold in about {lost.rescued:.1%} more of the outcomes")
        if findings:
            warn(
                f"{declaration.title}: linear rules cannot stop at a bound. With its recourse "
                f"decided afresh in each outcome, this plan {' and '.join(findings)}. So another "
                'may be better: give rules="optimal", or test this one with '
                'simulate(model, rules="optimal").'
            )


def _declarations(model: Any) -> list[Any]:
    return [x for x in lookup.declarations(model) if lookup.is_switched_on(x.block)]


def _values_in(plan: Pairs) -> Callable[[Feature], float]:
    numbers = {id(variable): number for variable, number in plan}

    def value_of(factor: Any) -> float:
        if id(factor) in numbers:
            return numbers[id(factor)]
        return feature_value((replace_expressions(factor, numbers),))

    return lambda feature: math.prod(map(value_of, feature))
