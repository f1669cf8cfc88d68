"""Finding the chance constraints of a model, and refusing a model that misuses randomness."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from pyomo.core import Block, ComponentUID, Constraint, Objective
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.gdp import Disjunct
from pyomo.repn import generate_standard_repn

from ..errors import ChanceError, listing
from .chance.always import Always, Balance
from .chance.chance_constraint import ChanceConstraint, TailTerm
from .chance.chance_data import ChanceConstraintData
from .chance.quantile_objective import QuantileBound, QuantileObjective
from .forms.nodes import nodes_of
from .host.auxiliary import is_auxiliary
from .host.changing import check_is_complete
from .host.guard import Guard, guards_of
from .host.pyomo_private import is_abstract
from .host.statement import Statements
from .random.random_param import RandomParamData

#: The name of the Block in which ``make_chance`` keeps its slopes and its guard.
HOME = "_recourse"


def enforced(block: Any, include_absorbed: bool = False) -> list[ChanceConstraintData]:
    """The chance constraints in force, transformed or not, in Blocks and Disjuncts.

    ``include_absorbed`` adds those in Disjuncts that a GDP transformation has already replaced.
    """
    if not hasattr(block, "component_objects"):
        raise ChanceError(f"Expected a Pyomo model or Block, not {type(block).__name__}.")
    if is_abstract(block):
        raise ChanceError("The model is abstract. Call create_instance() and use the instance.")
    _follow_edits(block)
    components = _containers(block, include_absorbed)
    return [x for each in components for x in each.up_to_date().values() if is_enforced(x)]


def declared(block: Any) -> list[ChanceConstraintData]:
    """The same without following edits, and so without a change to the model."""
    return [x for each in _containers(block, False) for x in each.values() if is_enforced(x)]


def _containers(block: Any, include_absorbed: bool) -> Iterator[Any]:
    for part in _blocks(block, include_absorbed):
        for component in list(part.component_objects(ChanceConstraint, descend_into=False)):
            if not is_orphan(component) and not component.is_reference():
                yield component


def declarations(model: Any) -> list[Any]:
    """Those of each ``make_chance`` call on a model or a Block in it."""
    watched = (guard.tripwire.watched for guard in guards_of(model))
    return [each for each in watched if hasattr(each, "generated")]


def declarations_around(nodes: Iterable[Any]) -> list[Any]:
    """Those on the Blocks that hold some components. It does not go through the whole model."""
    blocks: dict[int, Any] = {}
    for node in nodes:
        block = node.parent_block() if node.is_component_type() else None
        while block is not None and id(block) not in blocks:
            blocks[id(block)], block = block, block.parent_block()
    converted = [block for block in blocks.values() if block.component(HOME) is not None]
    homes = (x for block in converted for x in block.component_map(Block).values())
    guards = (getattr(home, "guard", None) for home in homes if home.local_name.startswith(HOME))
    return [guard.tripwire.watched for guard in guards if isinstance(guard, Guard)]


def is_slope(variable: Any) -> bool:
    """Whether a Var is a slope of a decision rule."""
    home = variable.parent_block()
    return home is not None and home.local_name.startswith(HOME) and is_auxiliary(variable)


def _follow_edits(block: Any) -> None:
    check_is_complete(block.model())
    found = declarations(block.model())
    if found:
        found[0].forget_survey()
    for declaration in found:
        if is_switched_on(declaration.block) or is_inside(block, declaration.block):
            declaration.follow()


def is_switched_on(block: Any) -> bool:
    """Whether it is in a model, with every Block around it active or replaced by GDP."""
    is_present = block is not None
    while block is not None and (block.active or getattr(block, "transformation_block", None)):
        block = block.parent_block()
    return is_present and block is None


class Titled:
    """An entry to blame. Its name is worked out only if there is an error."""

    def __init__(self, entry: Any) -> None:
        self.entry = entry

    @property
    def title(self) -> str:
        own = getattr(self.entry, "title", None)
        return own or f"{self.entry.ctype.__name__} '{self.entry.name}'"


def is_enforced(member: ChanceConstraintData) -> bool:
    """Whether the user has left the constraint switched on."""
    return member.active or member.expansion is not None


def is_orphan(component: Any) -> bool:
    """Whether this is what a deleted QuantileObjective left behind."""
    return isinstance(component, QuantileBound) and component.objective.parent_block() is None


def _blocks(block: Any, include_absorbed: bool) -> Iterator[Any]:
    yield block
    containers = block.component_map((ChanceConstraint, TailTerm)).values()
    written = {id(part.expansion_blocks) for part in containers}
    for component in block.component_map((Block, Disjunct)).values():
        for child in () if id(component) in written else component.values():
            absorbed = include_absorbed and getattr(child, "transformation_block", None) is not None
            if child.active or absorbed:
                yield from _blocks(child, include_absorbed)


def targeted(model: Any, targets: Any) -> list[ChanceConstraintData]:
    """The chance constraints in force among some constraints, objectives and blocks."""
    found: dict[int, ChanceConstraintData] = {}
    _follow_edits(model)
    is_single = isinstance(targets, (str, ComponentUID, ComponentBase))
    for target in [targets] if is_single else targets:
        if isinstance(target, IndexedComponent_slice):
            found.update((id(each), each) for each in targeted(model, target))
            continue
        if isinstance(target, (str, ComponentUID)):
            target = model.find_component(target) or target
        if not hasattr(target, "ctype") or not is_inside(target, model):
            raise ChanceError(f"The target '{target}' is not part of this model. Give one that is.")
        if isinstance(target.parent_component(), ChanceConstraint):
            target.parent_component().up_to_date()
        for member in target.values() if target.is_indexed() else [target]:
            found.update((id(each), each) for each in _within(member))
    return list(found.values())


def _within(member: Any) -> list[ChanceConstraintData]:
    member = member.constraint if isinstance(member, QuantileObjective) else member
    if member.ctype is ChanceConstraint:
        return [member] if is_enforced(member) else []
    if hasattr(member, "disjuncts"):
        return [each for disjunct in member.disjuncts for each in _within(disjunct)]
    if hasattr(member, "component_objects"):
        return enforced(member) if member.active else []
    raise ChanceError(
        f"The target '{member.name}' is a {member.ctype.__name__}. Give ChanceConstraints, "
        "QuantileObjectives, Blocks or Disjuncts."
    )


def is_inside(component: Any, model: Any) -> bool:
    while component is not None and component is not model:
        component = component.parent_block()
    return component is model


def enclosing_disjuncts(component: Any) -> list[Any]:
    """The Disjuncts that a component lies in."""
    found, block = [], component.parent_block()
    while block is not None:
        found += [block] * (block.ctype is Disjunct or hasattr(block, "binary_indicator_var"))
        block = block.parent_block()
    return found


def is_selected(constraint: Any) -> bool:
    """Whether every Disjunct around the constraint is chosen."""
    for disjunct in enclosing_disjuncts(constraint):
        chosen = disjunct.binary_indicator_var.value
        if chosen is None:
            raise ChanceError(
                f"{Titled(constraint).title}: '{disjunct.indicator_var.name}' has no value. "
                "Solve the model first, or give it one."
            )
        if chosen < 0.5:
            return False
    return True


def abandoned_guards(model: Any) -> list[Guard]:
    """The guards of chance constraints that have been deleted or replaced."""
    return [
        component
        for block in _blocks(model, include_absorbed=False)
        for component in block.component_map(Constraint).values()
        if isinstance(component, Guard) and component.tripwire.watched.parent_block() is None
    ]


def ordinary(model: Any, ctype: Any) -> Iterator[Any]:
    """The active Constraints or Objectives, in Disjuncts too, but for ``unbuilt`` rows."""
    for component in _active(model, ctype):
        if not isinstance(component, Always) or component.is_filled:
            yield from (member for member in component.values() if member.active)


def unbuilt(model: Any) -> list[Balance]:
    """The equalities that hold in every outcome, and that have no Pyomo rows as yet."""
    components = (x for x in _active(model, Constraint) if isinstance(x, Always))
    return [balance for each in components if not each.is_filled for balance in each.balances]


def _active(model: Any, ctype: Any) -> Iterator[Any]:
    for block in _blocks(model, include_absorbed=False):
        for component in block.component_map(ctype).values():
            if not isinstance(component, (Guard, Statements)) and component.active:
                yield component


def active_types(model: Any) -> set[type]:
    """As ``collect_ctypes``, but without a question to each guard."""
    found = set()
    for block in _blocks(model, include_absorbed=False):
        for component in block.component_map().values():
            if component.ctype in (Constraint, TailTerm) or component.ctype in found:
                continue
            entries = component.values() if component.is_indexed() else [component]
            if component.active and any(getattr(each, "active", True) for each in entries):
                found.add(component.ctype)
    return found


def check_objectives(model: Any) -> list[Any]:
    """The active objectives. A QuantileObjective must be the only one."""
    objectives = list(ordinary(model, Objective))
    if len(objectives) > 1 and any(isinstance(each, QuantileObjective) for each in objectives):
        names = listing([objective.name for objective in objectives])
        raise ChanceError(
            f"The model has more than one active objective: {names}. "
            "A QuantileObjective or a ProbabilityObjective is the objective, so "
            "deactivate all but one."
        )
    return objectives


def check_deterministic(component: Any) -> None:
    """Refuse an ordinary Constraint or Objective that holds a RandomParam."""
    for node in nodes_of(component.expr):
        if isinstance(node, QuantileObjective) and node.objection():
            raise ChanceError(f"{component.ctype.__name__} '{component.name}': {node.objection()}")
        if isinstance(node, RandomParamData):
            kind = component.ctype.__name__
            remedy = "ChanceConstraint" if component.ctype is Constraint else "QuantileObjective"
            raise ChanceError(
                f"{kind} '{component.name}' holds the RandomParam '{node.name}', but an ordinary "
                f"{kind} cannot be random. Declare it as a {remedy}, or use expected()."
            )


def standard_repn(component: Any, expr: Any, quadratic: bool) -> Any:
    """That of part of an ordinary Constraint or Objective, with our own words for a failure."""
    try:
        return generate_standard_repn(expr, quadratic=quadratic)
    except ValueError:
        check_deterministic(component)
        if any(isinstance(node, (MaxExpression, MinExpression)) for node in nodes_of(expr)):
            raise ChanceError(
                f"{Titled(component).title} holds a maximum or a minimum, which no solver takes as "
                "it is. Write expected() around it, even if nothing in it is random."
            ) from None
        raise
