"""Decisions that react: each recourse Var as its value at the mean, plus slopes on deviations."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core import Param, Var
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.initializer import Initializer
from pyomo.core.expr import SumExpression

from ...errors import ChanceError
from ...limits import MAX_RULE_SLOPES
from ...stored import Stored, stored_as
from ..host.units import with_units


def members_of(given: Any) -> Iterator[Any]:
    """The entries of a component, a slice, or a list of those."""
    if isinstance(given, IndexedComponent_slice) or not hasattr(given, "ctype"):
        if isinstance(given, str) or not hasattr(given, "__iter__"):
            raise ChanceError(f"{given!r} is not a component. Give Vars and mutable Params.")
        for each in given:
            yield from members_of(each)
    else:
        yield from (given[index] for index in given) if given.is_indexed() else [given]


def visible(recourse: Any, quantities: ComponentMap) -> ComponentMap:
    """For each recourse Var, the random quantities that it may see, by their ``id``."""
    seen, total = ComponentMap(), 0
    everything = {id(each): each for each in quantities.values() if each is not None}
    is_single = hasattr(recourse, "ctype") or (
        isinstance(recourse, tuple)
        and callable(recourse[-1])
        and not hasattr(recourse[-1], "ctype")
    )
    entries = (
        [recourse] if is_single else recourse.items() if isinstance(recourse, Mapping) else recourse
    )
    for entry in entries:
        variables, sees = entry if isinstance(entry, tuple) and len(entry) == 2 else (entry, None)
        rule = Initializer(sees) if callable(sees) and not hasattr(sees, "ctype") else None
        shared = everything if sees is None or rule else _seen(sees, quantities)
        for variable in members_of(variables):
            _check_can_react(variable, seen)
            own = (
                shared
                if rule is None
                else _seen(rule(variable.parent_block(), variable.index()), quantities)
            )
            seen[variable] = {} if variable.fixed else own
            total += len(seen[variable])
            if total > MAX_RULE_SLOPES:
                raise ChanceError(
                    f"at '{variable.name}' the rules pass the limit of {MAX_RULE_SLOPES:,} slopes. "
                    "Let each Var see fewer Params, as in (var, lambda m, t: [m.demand[t - 1]])."
                )
    return seen


def _check_can_react(variable: Any, seen: ComponentMap) -> None:
    if variable.ctype is not Var:
        raise ChanceError(f"'{variable.name}' in recourse is not a Var. List only Vars there.")
    if not variable.is_continuous() and not variable.fixed:
        raise ChanceError(
            f"the recourse Var '{variable.name}' is integer, and an affine rule is not. Leave it "
            "out of recourse, so that it is decided in advance."
        )
    if variable in seen:
        raise ChanceError(f"'{variable.name}' is listed twice in recourse. List it once.")


def _seen(params: Any, quantities: ComponentMap) -> dict[int, Any]:
    found = {}
    for param in members_of(() if params is None else params):
        if param not in quantities:
            kind = "is not random" if param.ctype is Param else "is not a Param"
            raise ChanceError(
                f"a rule sees '{param.name}', which {kind}. List it in random, or leave it out."
            )
        if quantities[param] is not None:
            found[id(quantities[param])] = quantities[param]
    return found


@stored_as("rules")
class Rules(Stored):
    """The slopes of each recourse Var, and the means that the deviations are from."""

    def __init__(self, seen: ComponentMap, means: ComponentMap, store: Any) -> None:
        self.means = means
        #: For each Var that reacts, pairs of a quantity and the Var that is the slope on it.
        self.slopes = ComponentMap(
            (variable, [(quantity, store[len(store)]) for quantity in quantities.values()])
            for variable, quantities in seen.items()
            if quantities
        )

    def expressions(self) -> dict[int, Any]:
        """Each rule, by the ``id`` of its Var."""
        deviations = {
            id(quantity): quantity - with_units(mean, quantity)
            for quantity, mean in self.means.items()
        }
        return {
            id(variable): SumExpression(
                [
                    variable,
                    *(with_units(slope, variable, x) * deviations[id(x)] for x, slope in pairs),
                ]
            )
            for variable, pairs in self.slopes.items()
        }

    def change(self, variable: Any, outcome: ComponentMap) -> Any:
        """How far a Var moves from its plan, when some quantities take these values."""
        pairs = ((x, slope) for x, slope in self.slopes.get(variable, ()) if x in outcome)
        return sum((slope.value or 0.0) * (outcome[x] - self.means[x]) for x, slope in pairs)
