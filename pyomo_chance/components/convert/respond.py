"""``respond``: what the decisions are in a given outcome."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Block, Var, value
from pyomo.gdp import Disjunct

from ...arrays import finite_array
from ...errors import ChanceError, blaming
from .. import lookup
from ..host.auxiliary import is_auxiliary
from ..host.changing import check_is_complete
from ..pairs import as_pairs
from ..random.random_param import RandomParamData
from .data import entries_of, names_components
from .decisions import decisions as afresh
from .decisions import mean_of


def respond(model: Any, outcome: Any = ()) -> ComponentMap:
    """The value of each Var when the random Params turn out as given. The model is unchanged.

    Args:
        model: A solved model that ``make_chance`` was given whole.
        outcome: Pairs ``(param, values)``, or a mapping. The values are a number, or a dict, Series
            or sequence by index. Any of the numbers may be an array of draws. A quantity that is
            not given is at its mean. Under ``rules="optimal"``, each outcome is decided afresh, and
            a Var is NaN where there is no decision.
    """
    with blaming("respond()"):
        is_model = hasattr(model, "component_objects")
        declarations = lookup.declarations(model.model()) if is_model else []
        if not declarations:
            raise ChanceError(
                "the model has no decision rules. Call make_chance(model, recourse=...) first."
            )
        check_is_complete(model.model())
        given, values = ComponentMap(), ComponentMap()
        for entry, number in _entries(outcome):
            param = entry.original if isinstance(entry, RandomParamData) else entry
            # Each call has a quantity of its own for a Param.
            twins = [x.twins.quantities[param] for x in declarations if param in x.twins.quantities]
            if not twins and not isinstance(entry, RandomParamData):
                raise ChanceError(
                    f"'{entry}' is not random. Give Params that make_chance was given."
                )
            number = finite_array(f"the value of '{entry.name}'", number)
            if param is entry or entry.error_kind is None:
                given[param] = number
                values.update((x, _own_value(x, number)) for x in twins or [entry])
            else:
                given[param], values[entry] = entry.outcome(number, value(param)), number
        for declaration in declarations:
            for data, quantity in declaration.twins.quantities.items():
                if data.is_variable_type() and data not in given:
                    (law,) = quantity.source.select([quantity.position])
                    given[data] = np.array(quantity.outcome(law.mean[0], data.value))
        all_rules = [declaration.generated.rules for declaration in declarations]
        for declaration in (each for each in declarations if each.is_optimal):
            subproblems = declaration.derivation.subproblems
            given.update(afresh(subproblems, lambda x: values[x] if x in values else mean_of(x)))
        decisions = ComponentMap()
        for variable in model.component_data_objects(Var, descend_into=(Block, Disjunct)):
            reacting = [rules for rules in all_rules if variable in rules.slopes]
            if reacting and variable.value is None:
                raise ChanceError(f"'{variable.name}' has no value. Solve the model first.")
            if variable in given:
                decisions[variable] = given[variable][()]
            elif not is_auxiliary(variable):
                moved = sum((rules.change(variable, values) for rules in reacting), variable.value)
                decisions[variable] = float(moved) if reacting and not np.ndim(moved) else moved
        return decisions


def _own_value(quantity: RandomParamData, outcome: Any) -> Any:
    forecast = value(quantity.original, exception=False)
    if quantity.error_kind == "relative" and not forecast and np.any(outcome):
        raise ChanceError(
            f"'{quantity.given_name}' has a relative error around zero, so it is always zero. "
            "Give that, or another forecast."
        )
    return quantity.own_value(outcome, forecast)


def _entries(outcome: Any) -> Iterator[tuple[Any, Any]]:
    pairs = as_pairs(outcome)
    if pairs is None or not all(names_components(param) for param, _ in pairs):
        raise ChanceError("give the outcome as [(param, values), ...].")
    for param, given in pairs:
        name, entries, _ = data = entries_of(param)
        if not data.is_indexed:
            yield param, given
        elif hasattr(given, "keys"):
            for index, number in given.items():
                if index not in entries:
                    raise ChanceError(f"'{name}' has no index {index!r}. Correct it.")
                yield entries[index], number
        elif np.ndim(given) and len(given) == len(entries):
            yield from zip(entries.values(), given)
        else:
            raise ChanceError(f"'{name}' needs {len(entries)} values, or a dict of some by index.")
