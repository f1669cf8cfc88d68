"""Turning a constraint of an existing model into a chance constraint."""

from __future__ import annotations

from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Constraint, Param, Set
from pyomo.core.expr import identify_mutable_parameters

from ..errors import ChanceError, blaming
from .chance_constraint import ChanceConstraint
from .random_param import RandomParam
from .replacement import Replacement, Twins


def make_chance(
    constraint: Any, p: Any, random: Any, confidence: float | None = None
) -> ChanceConstraint:
    """Replace a Constraint by a chance constraint in which some mutable Params are random.

    The Constraint is deactivated, and later edits to it are followed. The Params keep their values
    everywhere else.

    Args:
        constraint: A Constraint, indexed or not, or one entry of one.
        p: A number, or a dict, Param or rule by index.
        random: Pairs ``(param, distribution)``. Each ``param`` is a mutable Param or one entry of
            one, and each ``distribution`` is anything that :class:`RandomParam` takes.

    Returns:
        The new ChanceConstraint, named after the old one with ``_chance`` added.
    """
    if getattr(constraint, "ctype", None) is not Constraint:
        raise ChanceError(f"make_chance takes a Constraint, not '{constraint}'.")
    home = constraint if constraint.parent_block() is not None else next(iter(constraint.values()))
    block, added = home.parent_block(), []

    def add(name: str, component: Any) -> Any:
        block.add_component(unique_component_name(block, name), component)
        added.append(component)
        return component

    with blaming(f"make_chance('{constraint.name}')"):
        if not constraint.parent_component().is_constructed():
            raise ChanceError("the model is abstract. Call create_instance() and use the instance.")
        members = dict(constraint.items()) if constraint.is_indexed() else {None: constraint}
        members = {index: member for index, member in members.items() if member.active}
        if not members:
            raise ChanceError(
                "it is deactivated or empty. If it was converted already, list all its random "
                "Params in one call."
            )
        used = {
            id(x) for member in members.values() for x in identify_mutable_parameters(member.expr)
        }
        pairs = [(param, _entries(param, used), law) for param, law in _pairs(random)]
        try:
            twins = Twins()
            for param, entries, distribution in pairs:
                if any(entry in twins.quantities for entry in entries.values()):
                    raise ChanceError(f"Param '{param.name}' is listed twice. List it once.")
                first = next(iter(entries.values())).parent_component()
                sets = _index_like(param, entries)
                twin = RandomParam(*sets, distribution=distribution, units=first.get_units())
                twin.column_name = (
                    first.local_name if param is first or param.is_indexed() else param.index()
                )
                add(f"{first.local_name}_random", twin)
                for index, entry in entries.items():
                    twins.add(entry, twin[index])
                twins.whole += [(param, twin)] * param.is_indexed()
            replacement = Replacement(constraint, twins)
            exprs = replacement.first_copies()
            if isinstance(p, dict) and not constraint.is_indexed():
                p = p.get(constraint.index(), p)
            chance = ChanceConstraint(
                *_index_like(constraint, members), rule=exprs, p=p, confidence=confidence
            )
            add(f"{home.parent_component().local_name}_chance", chance)
            chance.replacement = replacement
        except BaseException:
            for component in added:
                block.del_component(component)
            raise
    constraint.deactivate()
    return chance


def _pairs(random: Any) -> list[tuple[Any, Any]]:
    if isinstance(random, tuple) and len(random) == 2 and not isinstance(random[0], (tuple, list)):
        random = [random]
    is_mapping = hasattr(random, "items") and not hasattr(random, "ctype")
    pairs = list(random.items()) if is_mapping else random
    if (
        not isinstance(pairs, (list, tuple))
        or not pairs
        or not all(isinstance(pair, (tuple, list)) and len(pair) == 2 for pair in pairs)
    ):
        raise ChanceError("give random=[(param, distribution), ...], with at least one pair.")
    return list(pairs)


def _entries(param: Any, used: set[int]) -> dict[Any, Any]:
    is_param = getattr(param, "ctype", None) is Param
    is_reference = is_param and param.is_reference()
    members = list(param.values()) if is_reference else [param] * is_param
    is_folded = [not hasattr(x, "ctype") or not x.parent_component().mutable for x in members]
    if isinstance(param, (int, float)) or any(is_folded):
        name = f"Param '{param.name}'" if is_param else f"the Param that gave {param}"
        raise ChanceError(
            f"{name} is not mutable, so Pyomo has already folded its values into the constraint "
            "as numbers. Declare it with mutable=True and build the model again."
        )
    if not is_param:
        raise ChanceError(f"'{param}' is not a Param. Only mutable Params can be made random.")
    if not param.is_indexed():
        entries = {None: param}
    elif param.index_set().isfinite():
        # An index with no value yet is still an entry if a constraint has used it.
        entries = {index: param[index] for index in param}
    else:
        entries = dict(param.sparse_items())
    if not any(id(entry) in used for entry in entries.values()):
        raise ChanceError(
            f"Param '{param.name}' does not appear in it. If it was read with value(), or through "
            "another Param, it has been folded into numbers: use it directly in the rule."
        )
    return entries


def _index_like(component: Any, entries: dict[Any, Any]) -> list[Any]:
    if not component.is_indexed():
        return []
    return [Set(initialize=list(entries), dimen=component.dim())]
