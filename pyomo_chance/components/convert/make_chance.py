"""``make_chance``: turning Params of an existing model into random quantities."""

from __future__ import annotations

from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core import Constraint

from ... import limits
from ...errors import ChanceError, blaming
from ..chance.chance_constraint import ChanceConstraint
from ..host.changing import changing, check_is_complete
from ..host.construction import add_named
from ..pairs import as_pairs
from .changes import Changes
from .conversion import table_of
from .data import Selection, check_is_used, data_entries
from .declaration import Declaration
from .derivation import Derivation
from .recourse import declared_recourse
from .replacement import JointReplacement, Replacement, leaves_of
from .settings import Settings, declared_settings
from .survey import Survey
from .twins import Twins


def make_chance(
    constraint: Any,
    p: Any,
    random: Any = None,
    confidence: Any = None,
    *,
    recourse: Any = None,
    joint: bool = False,
    rules: str = "linear",
) -> Any:
    """Make some Params or fixed Vars random, in one Constraint or in a whole model.

    A Constraint is deactivated, and later edits to it are followed. The Params keep their values
    everywhere else.

    In a model or a Block, each inequality that involves randomness, and each bound of a recourse
    Var, becomes a chance constraint. Equalities hold in every outcome, and the objective becomes
    its expectation. Later edits are followed, as if they had been made before the call.

    Args:
        constraint: A Constraint, indexed or not, or one entry of one; or a model or a Block.
        p: For a Constraint: a number, or a dict, Param or rule by index. For a model: a number, a
            Param, or a mapping by component or name, in which the key None covers the rest.
        random: Pairs ``(param, distribution)``. Each ``param`` is a mutable Param or a fixed
            Var, or an entry, a slice, a Reference or a list of those. Each ``distribution`` is
            anything that :class:`RandomParam` takes, or an :class:`Around`.
        confidence: As for a :class:`ChanceConstraint`. For a model it may be a mapping too.
        recourse: For a model, the Vars that react, by affine rules. Each is a Var, which sees every
            random Param, or a pair of a Var and a rule ``(block, *index)`` that lists what it sees.
            A Block stands for its continuous Vars, and its rule gets the Block's own index.
        joint: Whether all the limits must hold together with probability ``p``, and not each by
            itself. For a model they become one chance constraint, ``joint_chance``.
        rules: With ``"optimal"``, each recourse Var that is listed alone takes its cheapest value
            in each outcome, as in a two-stage program. It then sees the whole outcome, the future
            too. The Vars that constraints link are a subproblem, whose limits hold together.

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
        joint = limits.switch("joint", joint)
        if not isinstance(rules, str) or rules not in ("linear", "optimal"):
            raise ChanceError(f'rules must be "linear" or "optimal", not {rules!r}.')
        if rules == "optimal" and recourse is None:
            raise ChanceError('rules="optimal" needs a whole model, and its Vars in recourse=.')
        home = constraint if is_whole else _home_of(constraint).parent_block()
        check_is_complete(home.model())
        with changing(home, "make_chance") as commit:
            if not is_whole:
                chance = _one_constraint(constraint, p, random, confidence, joint)
                commit()
                constraint.deactivate()
                return chance
            declaration, changes = _whole_model(
                constraint, p, random, confidence, recourse, joint, rules
            )
            commit()
            declaration.apply(changes)
        declaration.warn_of(changes)
        return table_of(declaration, changes.derivation)


def _whole_model(
    block: Any, p: Any, random: Any, confidence: Any, recourse: Any, is_joint: bool, rules: str
) -> tuple[Declaration, Changes]:
    """Arguments that would have no effect are refused here. Later edits may leave some idle."""
    pairs = [] if random is None else _pairs(random)
    Survey.prepare_for_call(block)
    declaration = Declaration(
        block,
        _twins(pairs, block),
        declared_recourse([] if recourse is None else recourse),
        declared_settings("p", p),
        declared_settings("confidence", confidence),
    )
    declaration.is_joint, declaration.is_optimal = is_joint, rules == "optimal"
    try:
        derivation = _checked_derivation(declaration, pairs)
    except ChanceError:
        if block is block.model():
            raise
        Survey.forget(block.model())  # It may be older than an edit outside the Block.
        derivation = _checked_derivation(declaration, pairs)
    return declaration, Changes(declaration, derivation)


def _checked_derivation(declaration: Declaration, pairs: list[tuple[Selection, Any]]) -> Derivation:
    derivation, model = declaration.derived(), declaration.block.model()
    uses = [*derivation.uses.all(), *(use for _, use in derivation.uses.means.values())]
    used = {id(param) for use in uses for param in use.params}
    used.update(id(each.original) for use in uses for each in use.random)
    for data, _ in pairs:
        check_is_used(data, used)
    if not any(use.params or use.random for use in uses) and not derivation.rules.slopes:
        raise ChanceError(
            "no random Param appears in it. If they were read with value(), they have been "
            "folded into numbers: use them directly in the rules."
        )
    originals = [limit.original for limit in derivation.limits]
    originals += [
        x for part in derivation.subproblems.parts for x in derivation.subproblems.limits_of(part)
    ]
    for name, settings in (("p", declaration.p), ("confidence", declaration.confidence)):
        Settings(name, settings).check_every_key_matches(originals, model)
    return derivation


def _home_of(constraint: Any) -> Any:
    """A Reference may be on no Block, unlike its entries."""
    return constraint if constraint.parent_block() is not None else next(iter(constraint.values()))


def _one_constraint(
    constraint: Any, p: Any, random: Any, confidence: Any, is_joint: bool
) -> ChanceConstraint:
    home = _home_of(constraint)
    members = dict(constraint.items()) if constraint.is_indexed() else {None: constraint}
    members = {index: member for index, member in members.items() if member.active}
    if not members:
        raise ChanceError(
            "it is deactivated or empty. If it was converted already, list all its random "
            "Params in one call."
        )
    pairs, used = _pairs(random), {id(x) for each in members.values() for x in leaves_of(each.expr)}
    for data, _ in pairs:
        check_is_used(data, used)
    twins, sets = _twins(pairs, home.parent_block()), []
    if is_joint and constraint.is_indexed():
        replacement: Replacement = JointReplacement(constraint, twins)
        p = Settings("p", [(None, p)]).only()
    else:
        replacement = Replacement(constraint, twins)
        sets = Selection(constraint.name, members).index_sets()
    if isinstance(p, dict) and not constraint.is_indexed():
        p = p.get(constraint.index(), p)
    chance = ChanceConstraint(*sets, rule=replacement.first_copies(), p=p, confidence=confidence)
    add_named(home.parent_block(), f"{home.parent_component().local_name}_chance", chance)
    chance.replacement = replacement
    return chance


def _twins(pairs: list[tuple[Selection, Any]], block: Any) -> Twins:
    twins = Twins()
    for data, distribution in pairs:
        twins.declare(data, distribution, block)
    return twins


def _pairs(random: Any) -> list[tuple[Selection, Any]]:
    pairs = as_pairs(random)
    if not pairs:
        raise ChanceError("give random=[(param, distribution), ...], with at least one pair.")
    return [(data_entries(data), distribution) for data, distribution in pairs]
