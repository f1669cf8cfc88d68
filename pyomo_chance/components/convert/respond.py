"""``respond``: what the decisions are in a given outcome."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Block, Var
from pyomo.gdp import Disjunct

from ...arrays import finite_array
from ...errors import ChanceError, blaming
from ..host.auxiliary import is_auxiliary
from ..host.guard import guards_of
from ..random.random_param import RandomParamData
from .conversion import Watch


def respond(model: Any, outcome: Any = ()) -> ComponentMap:
    """The value of each Var when the random Params turn out as given. The model is unchanged.

    Args:
        model: A solved model that ``make_chance`` was given whole.
        outcome: Pairs ``(param, values)``, or a mapping. The values are a number, or a dict, Series
            or sequence by index. Any of the numbers may be an array of draws. A quantity that is
            not given is at its mean.
    """
    with blaming("respond()"):
        guards = guards_of(model.model()) if hasattr(model, "component_objects") else ()
        watches = [x.tripwire.watched for x in guards if isinstance(x.tripwire.watched, Watch)]
        if not watches:
            raise ChanceError(
                "the model has no rules. Call make_chance(model, recourse=...) first."
            )
        twins, values = ComponentMap(), ComponentMap()
        for watch in watches:
            twins.update(watch.twins.quantities)
        for entry, number in _entries(outcome):
            if entry not in twins and not isinstance(entry, RandomParamData):
                raise ChanceError(
                    f"'{entry}' is not random. Give Params that make_chance was given."
                )
            values[twins.get(entry, entry)] = finite_array(f"the value of '{entry.name}'", number)
        decisions = ComponentMap()
        for variable in model.component_data_objects(Var, descend_into=(Block, Disjunct)):
            reacting = [watch.rules for watch in watches if variable in watch.rules.slopes]
            if reacting and variable.value is None:
                raise ChanceError(f"'{variable.name}' has no value. Solve the model first.")
            if not is_auxiliary(variable):
                moved = sum((rules.change(variable, values) for rules in reacting), variable.value)
                decisions[variable] = float(moved) if reacting and not np.ndim(moved) else moved
        return decisions


def _entries(outcome: Any) -> Iterator[tuple[Any, Any]]:
    is_one = isinstance(outcome, tuple) and len(outcome) == 2 and hasattr(outcome[0], "ctype")
    for pair in (
        outcome.items() if isinstance(outcome, Mapping) else [outcome] if is_one else outcome
    ):
        if not isinstance(pair, (tuple, list)) or len(pair) != 2 or not hasattr(pair[0], "ctype"):
            raise ChanceError("give the outcome as [(param, values), ...].")
        param, given = pair
        if not param.is_indexed():
            yield param, given
        elif hasattr(given, "keys"):
            for index, number in given.items():
                if index not in param.index_set():
                    raise ChanceError(f"'{param.name}' has no index {index!r}. Correct it.")
                yield param[index], number
        elif np.ndim(given) and len(given) == len(param):
            yield from zip((param[index] for index in param), given)
        else:
            raise ChanceError(
                f"'{param.name}' needs {len(param)} values, or a dict of some by index."
            )
