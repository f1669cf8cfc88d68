"""``recourse=``: which Vars react, and which Params each may see."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core import Block, Var
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.initializer import Initializer

from ...errors import ChanceError
from ...limits import MAX_RULE_SLOPES
from ...stored import Stored, stored_as


@stored_as("recourse")
class Recourse(Stored):
    """One Var or Block in ``recourse``, or an entry of one. It may gain entries and Vars later."""

    #: Pickles keep a rule's answers and not the rule, which is often a lambda.
    _DERIVED = ("rule",)
    rule: Any = None

    def __init__(self, variables: Any, params: list[Any] | None, rule: Any = None) -> None:
        #: What all its entries see; None for everything, or if a rule says it for each.
        self.variables, self.params, self.rule = variables, params, rule
        self.answers = None if rule is None else ComponentMap()

    def entries(self) -> Iterator[tuple[Any, list[Any] | None]]:
        """Each Var or Block that is still in a model, with the Params that it sees."""
        params = None if self.params is None else list(members_of(self.params))
        if not self.variables.is_indexed():
            pairs = [(self.variables.index(), self.variables)]
        else:
            pairs = self.variables.items()
        for index, entry in pairs:
            if self.answers is not None and entry not in self.answers:
                self.answers[entry] = list(members_of(self._ask(index, entry) or ()))
            if entry.model() is not None:
                yield entry, params if self.answers is None else self.answers[entry]

    def _ask(self, index: Any, variable: Any) -> Any:
        if self.rule is None:
            raise ChanceError(
                f"'{variable.name}' is new, and the rule that says what it sees was not stored "
                "with the model. Add it before storing the model."
            )
        rule, block = self.rule, self.variables.parent_block()
        # A Reference may be on no block, and a rule without an index needs the Var's own.
        block = variable.parent_block() if block is None or rule.constant() else block
        found = rule(variable if block is None else block, index)
        return None if found is None else [found]


def declared_recourse(given: Any) -> list[Recourse]:
    """Whatever ``make_chance`` takes as ``recourse``."""
    is_single = hasattr(given, "ctype") or (isinstance(given, tuple) and _is_rule(given[-1:]))
    entries = [given] if is_single else given.items() if isinstance(given, Mapping) else given
    found = []
    for entry in entries:
        variables, sees = entry if isinstance(entry, tuple) and len(entry) == 2 else (entry, None)
        rule = Initializer(sees) if _is_rule([sees]) else None
        params = None if sees is None or rule is not None else list(_components_in(sees))
        for component in _components_in(variables):
            if component.ctype is not Var and not _is_block(component):
                raise ChanceError(
                    f"'{component.name}' in recourse is not a Var. List only Vars and Blocks there."
                )
            found.append(Recourse(component, params, rule))
    return found


def recourse_variables(recourse: list[Recourse], variables: Iterable[Any]) -> ComponentMap:
    """For each recourse Var that is free, the Params that it may see; None for all.

    A Block stands for the continuous ones among ``variables`` that nothing nearer is listed for.
    """
    listed = ComponentMap()
    for entry, params in (pair for each in recourse for pair in each.entries()):
        if entry in listed:
            raise ChanceError(f"'{entry.name}' is listed twice in recourse. List it once.")
        listed[entry] = params
    found = ComponentMap((x, seen) for x, seen in listed.items() if x.ctype is Var)
    for variable in variables if len(found) < len(listed) else ():
        nearest = variable
        while nearest is not None and nearest not in listed:
            nearest = nearest.parent_block()
        if nearest is not None and variable.is_continuous():
            found[variable] = listed[nearest]
    found, total = ComponentMap((x, seen) for x, seen in found.items() if not x.fixed), 0
    for variable, params in found.items():
        if not variable.is_continuous():
            raise ChanceError(
                f"the recourse Var '{variable.name}' is integer, and a linear decision rule is "
                "not. Leave it out of recourse, so that it is decided in advance."
            )
        total += len(params or ())
        check_slope_count(total, variable)
    return found


def _is_block(component: Any) -> bool:
    return issubclass(component.ctype, Block)


def check_slope_count(total: int, variable: Any) -> None:
    if total > MAX_RULE_SLOPES:
        raise ChanceError(
            f"at '{variable.name}' the decision rules pass the limit of {MAX_RULE_SLOPES:,} "
            "slopes. Let each Var see fewer Params, as in (var, lambda m, t: [m.demand[t - 1]])."
        )


def members_of(given: Any) -> Iterator[Any]:
    """The entries of a component, a slice, or a list of those."""
    for component in _components_in(given):
        yield from (component[k] for k in component) if component.is_indexed() else [component]


def _components_in(given: Any) -> Iterator[Any]:
    if hasattr(given, "ctype") and not isinstance(given, IndexedComponent_slice):
        yield given
    elif isinstance(given, str) or not hasattr(given, "__iter__"):
        raise ChanceError(f"{given!r} is not a component. Give Vars, Blocks and mutable Params.")
    else:
        for each in given:
            yield from _components_in(each)


def _is_rule(candidates: Any) -> bool:
    return any(callable(each) and not hasattr(each, "ctype") for each in candidates)
