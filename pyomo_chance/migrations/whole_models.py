"""Format 2's whole models. It kept what ``make_chance`` wrote, and not what it was told.

The declaration is pieced together from that: each Var sees what it has slopes on. The generated
components are taken over as they are, so their rows hold if a new derivation says the same.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core import Block, Constraint, Objective, Var
from pyomo.core.expr import replace_expressions
from pyomo.gdp import Disjunct

from ..components import lookup
from ..components.chance.always import Always, Balance
from ..components.chance.chance_constraint import ChanceConstraint
from ..components.convert.changes import lift
from ..components.convert.declaration import Declaration
from ..components.convert.generated import Expectation, Generated, Origins
from ..components.convert.recourse import Recourse
from ..components.forms.nodes import nodes_of
from ..components.forms.reader import read
from ..components.host import pyomo_private as private
from ..components.random.means import Means
from ..components.random.random_param import RandomParamData
from .former import Fields, Relic
from .waiting import when_model_is_filled


class FormerOrigins(Relic):
    rows: dict[Any, Any]
    watch: Any


class Watch(Declaration):
    def __setstate__(self, state: Fields) -> None:
        self.__class__ = Declaration  # type: ignore[assignment]
        self.block, self.twins = state["block"], state["twins"]
        when_model_is_filled(self.block, lambda: _piece_together(self, state))


def _piece_together(declaration: Declaration, watch: Fields) -> None:
    generated = declaration.generated = Generated(watch["home"])
    generated.rules = watch["rules"]
    declaration.recourse = [
        Recourse(variable, [quantity for quantity, _ in pairs])
        for variable, pairs in generated.rules.slopes.items()
    ]
    read_then = [each for each in watch["expressions"] if each.parent_block() is not None]
    equalities = [each for each in read_then if each.ctype is Constraint and each.equality]
    _take_chance_constraints(declaration)
    _take_equalities(generated, equalities, ComponentMap(watch["replaced"]))
    _take_objectives(generated, [each for each in read_then if each.ctype is Objective])
    generated.reached = ComponentSet([*generated.retired, *equalities])
    disjuncts = (x for entry in generated.reached for x in lookup.enclosing_disjuncts(entry))
    generated.disjuncts = list(ComponentSet(disjuncts))


def _take_chance_constraints(declaration: Declaration) -> None:
    """A later constraint gets the strictest level of those that there are."""
    generated, members = declaration.generated, []
    for container in declaration.block.model().component_objects(
        ChanceConstraint, descend_into=(Block, Disjunct)
    ):
        former = container.replacement
        if not isinstance(former, FormerOrigins) or former.watch is not declaration:
            continue
        originals = {index: row.original for index, row in former.rows.items()}
        entries = [each for each in originals.values() if each.parent_component() is not None]
        component = entries[0].parent_component() if entries else container
        ending = container.local_name.removeprefix(component.local_name)
        side = ending[:6] if ending.startswith(("_lower", "_upper")) else ""
        container.replacement = Origins(component, side, container.parent_block())
        container.replacement.originals = originals
        generated.chance_constraints.append(container)
        for index, member in container.items():
            if not container._given or container._given[0].get(index) is member._expr:
                member.retract()
                member._expr = member._sides = member._form = None
                member._read_from = ()
                member.restate(declaration, None)
            members.append(member)
        for entry in entries:
            if entry.ctype is not Var:
                generated.retired.add(entry)
            elif _is_random(private.declared_bounds(entry)[side == "_upper"], declaration):
                lift(generated, entry, int(side == "_upper"))
    declaration.p = [(None, max(members, key=lambda x: x.p)._p)] if members else []
    declaration.confidence = [(None, max((x.confidence or 0 for x in members), default=0) or None)]


def _is_random(bound: Any, declaration: Declaration) -> bool:
    twins = declaration.twins.quantities
    return any(isinstance(x, RandomParamData) or x in twins for x in nodes_of(bound))


def _take_equalities(generated: Generated, equalities: list[Any], at_means: ComponentMap) -> None:
    generated.retired.update(at_means)
    originals = ComponentMap((row, original) for original, row in at_means.items())
    for component in ComponentSet(each.parent_component() for each in [*equalities, *at_means]):
        block = None if component is None else component.parent_block()
        name = f"_{getattr(component, 'local_name', '')}_always"
        former = None if block is None else block.component(name)
        if block is None or former is None or isinstance(former, Always):
            continue
        always = Always()
        always.balances = balances = []
        block.del_component(former)
        block.add_component(name, always)
        private.move_entries(former, always)
        for row in always.values():
            balances.append(Balance(originals.get(row), read([row.expr.args]), True))
            if row in originals:
                always.rows_of[originals[row]] = [row]
        generated.always[component] = always


def _take_objectives(generated: Generated, objectives: list[Any]) -> None:
    """Each original was noted just before its expectation."""
    for original, objective in pairwise(objectives):
        if objective.local_name.startswith(f"{original.parent_component().local_name}_expected"):
            leaves = (x for x in nodes_of(objective.expr) if x.is_parameter_type())
            means = {id(x): x.value for x in leaves if isinstance(x.parent_component(), Means)}
            objective.set_value(replace_expressions(objective.expr, means))
            form, is_minimised = read([(objective.expr, 0)]), original.is_minimizing()
            generated.expected[original] = Expectation(
                objective, form, objective.expr, is_minimised
            )
            generated.retired.add(original)
