"""``make_chance``: turning Params of an existing model into random quantities."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, Constraint, Param, Set
from pyomo.core.expr import identify_mutable_parameters
from pyomo.gdp import Disjunct

from ...errors import ChanceError, blaming
from ..chance.chance_constraint import ChanceConstraint
from ..host.construction import add_named
from ..pairs import as_pairs
from ..random.random_param import RandomParam
from .changes import Changes
from .conversion import table_of
from .declaration import Declaration
from .recourse import declared_recourse
from .replacement import Replacement, Twins
from .settings import Settings, declared_settings


def make_chance(
    constraint: Any, p: Any, random: Any = None, confidence: Any = None, *, recourse: Any = None
) -> Any:
    """Make some mutable Params random, in one Constraint or in a whole model.

    A Constraint is deactivated, and later edits to it are followed. The Params keep their values
    everywhere else.

    In a model or a Block, each inequality that involves randomness, and each bound of a recourse
    Var, becomes a chance constraint. Equalities hold in every outcome, and the objective becomes
    its expectation. Later edits are followed, as if they had been made before the call.

    Args:
        constraint: A Constraint, indexed or not, or one entry of one; or a model or a Block.
        p: For a Constraint: a number, or a dict, Param or rule by index. For a model: a number, a
            Param, or a mapping by component or name, in which the key None covers the rest.
        random: Pairs ``(param, distribution)``. Each ``param`` is a mutable Param or one entry of
            one, and each ``distribution`` is anything that :class:`RandomParam` takes.
        confidence: As for a :class:`ChanceConstraint`. For a model it may be a mapping too.
        recourse: For a model, the Vars that react, by affine rules. Each is a Var, which sees every
            random Param, or a pair of a Var and a rule ``(block, *index)`` that lists what it sees.

    Returns:
        For a Constraint, the new ChanceConstraint, named after it with ``_chance`` added. For a
        model, a table of what became of each component.
    """
    is_whole = hasattr(constraint, "component_objects") and not constraint.is_indexed()
    if not is_whole and getattr(constraint, "ctype", None) is not Constraint:
        raise ChanceError(
            f"make_chance takes a Constraint, a model or one Block, not '{constraint}'."
        )
    with blaming(f"make_chance('{constraint.name}')"), PauseGC():
        if not constraint.parent_component().is_constructed():
            raise ChanceError("the model is abstract. Call create_instance() and use the instance.")
        if recourse is not None and not is_whole:
            raise ChanceError(
                "recourse needs the whole model. Give that in place of the Constraint."
            )
        with _undone_on_error(constraint.model() or next(iter(constraint.values())).model()):
            if not is_whole:
                return _one_constraint(constraint, p, random, confidence)
            declaration, changes = _whole_model(constraint, p, random, confidence, recourse)
        declaration.apply(changes)
        declaration.warn_of(changes)
        return table_of(declaration, changes.derivation)


def _whole_model(
    block: Any, p: Any, random: Any, confidence: Any, recourse: Any
) -> tuple[Declaration, Changes]:
    """Arguments that would have no effect are refused here. Later edits may leave some idle."""
    pairs = [] if random is None else _pairs(random)
    declaration = Declaration(
        block,
        _twins(pairs, block, None),
        declared_recourse([] if recourse is None else recourse),
        declared_settings("p", p),
        declared_settings("confidence", confidence),
    )
    derivation = declaration.derived()
    uses = derivation.uses.all()
    used = {id(param) for use in uses for param in use.params}
    used.update(id(each.original) for use in uses for each in use.random)
    for param, _ in pairs:
        _entries(param, used)
    if not any(use.params or use.random for use in uses) and not derivation.rules.slopes:
        raise ChanceError(
            "no random Param appears in it. If they were read with value(), they have been "
            "folded into numbers: use them directly in the rules."
        )
    originals = [limit.original for limit in derivation.limits]
    for name, settings in (("p", declaration.p), ("confidence", declaration.confidence)):
        Settings(name, settings).check_every_key_matches(originals, block.model())
    return declaration, Changes(declaration, derivation)


@contextmanager
def _undone_on_error(model: Any) -> Iterator[None]:
    before = [
        (x, set(x.component_map()))
        for x in model.block_data_objects(descend_into=(Block, Disjunct))
    ]
    try:
        yield
    except BaseException:
        for block, names in before:
            for name in set(block.component_map()) - names:
                block.del_component(name)
        raise


def _one_constraint(constraint: Any, p: Any, random: Any, confidence: Any) -> ChanceConstraint:
    home = constraint if constraint.parent_block() is not None else next(iter(constraint.values()))
    members = dict(constraint.items()) if constraint.is_indexed() else {None: constraint}
    members = {index: member for index, member in members.items() if member.active}
    if not members:
        raise ChanceError(
            "it is deactivated or empty. If it was converted already, list all its random "
            "Params in one call."
        )
    used = {id(x) for member in members.values() for x in identify_mutable_parameters(member.expr)}
    replacement = Replacement(constraint, _twins(_pairs(random), home.parent_block(), used))
    if isinstance(p, dict) and not constraint.is_indexed():
        p = p.get(constraint.index(), p)
    sets, exprs = _index_like(constraint, members), replacement.first_copies()
    chance = ChanceConstraint(*sets, rule=exprs, p=p, confidence=confidence)
    add_named(home.parent_block(), f"{home.parent_component().local_name}_chance", chance)
    chance.replacement = replacement
    constraint.deactivate()
    return chance


def _twins(pairs: list[tuple[Any, Any]], block: Any, used: set[int] | None) -> Twins:
    """A RandomParam for each Param."""
    twins = Twins()
    for param, entries, distribution in [(x, _entries(x, used), law) for x, law in pairs]:
        if any(entry in twins.quantities for entry in entries.values()):
            raise ChanceError(f"Param '{param.name}' is listed twice. List it once.")
        first = next(iter(entries.values())).parent_component()
        twin = RandomParam(
            *_index_like(param, entries), distribution=distribution, units=first.get_units()
        )
        twin.column_name = (
            first.local_name if param is first or param.is_indexed() else param.index()
        )
        add_named(block, f"{first.local_name}_random", twin)
        for index, entry in entries.items():
            twins.add(entry, twin[index])
        twins.whole += [(param, twin)] * param.is_indexed()
    return twins


def _pairs(random: Any) -> list[tuple[Any, Any]]:
    pairs = as_pairs(random)
    if not pairs:
        raise ChanceError("give random=[(param, distribution), ...], with at least one pair.")
    return pairs


def _entries(param: Any, used: set[int] | None) -> dict[Any, Any]:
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
    if used is not None and not any(id(entry) in used for entry in entries.values()):
        raise ChanceError(
            f"Param '{param.name}' does not appear in it, or only in what is deactivated. If it "
            "was read with value(), or through another Param, it has been folded into numbers: "
            "use it directly in the rule."
        )
    return entries


def _index_like(component: Any, entries: dict[Any, Any]) -> list[Any]:
    if not component.is_indexed():
        return []
    return [Set(initialize=list(entries), dimen=component.dim())]
