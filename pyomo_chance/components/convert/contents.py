"""The components that are in force in a Block, read in one pass, with a fingerprint of them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet
from pyomo.gdp import Disjunct, Disjunction
from pyomo.network import Port

from .. import lookup
from ..chance.always import Always
from ..chance.chance_constraint import ChanceConstraint, TailTerm
from ..host import pyomo_private as private
from ..host.auxiliary import is_auxiliary
from ..host.guard import Guard
from ..host.statement import Statements
from ..random.random_param import RandomParam

# These restrict nothing by themselves. Any other type that is not read below is looked into.
_PASSIVE = {
    *(pyo.Param, pyo.BooleanVar, pyo.Expression, pyo.ExternalFunction, pyo.Suffix, Disjunction),
    *(pyo.Set, pyo.RangeSet, pyo.SetOf, ContinuousSet, Port, pyo.BuildAction, pyo.BuildCheck),
}
#: The Constraints that this package writes.
GENERATED = Guard, Statements, Always


class Records:
    """What all the ``make_chance`` calls on a model have done to it. Each dict goes by ``id``."""

    def __init__(self, declarations: Iterable[Any]) -> None:
        #: The Blocks that have had a call.
        self.blocks: dict[int, Any] = {}
        #: The entries that were deactivated, the generated Objectives, and the Disjuncts in force.
        self.retired: dict[int, Any] = {}
        self.expectations: dict[int, Any] = {}
        self.disjuncts: dict[int, Any] = {}
        #: The Vars that have rules.
        self.reacting: set[int] = set()
        self._restated_by: dict[int, Any] = {}
        self._lifted_by: dict[int, list[Any]] = {}
        for declaration in declarations:
            self.note(declaration)

    def note(self, declaration: Any) -> None:
        """Take in what one of them has just done."""
        record = declaration.generated
        self.blocks[id(declaration.block)] = declaration.block
        self.retired.update(_by_id(record.retired))
        self.expectations.update(_by_id(record.expectations()))
        self.disjuncts.update(_by_id(record.disjuncts))
        self.reacting.update(map(id, record.rules.slopes))
        self._restated_by.update(dict.fromkeys(map(id, record.reached), declaration))
        for variable in record.lifted:
            self._lifted_by.setdefault(id(variable), []).append(declaration)

    def restater_of(self, entry: Any) -> Any:
        """The declaration that restates an entry, or None."""
        found = self._restated_by.get(id(entry))
        return found if found is not None and entry in found.generated.reached else None

    def bounds_of(self, variable: Any) -> tuple[Any, Any]:
        """As the user declared them, even if a ``make_chance`` has lifted them since."""
        bounds = private.declared_bounds(variable)
        for declaration in self._lifted_by.get(id(variable), ()):
            bounds = declaration.generated.unlifted(variable, bounds)
        return bounds

    def expressions_of(self, entry: Any) -> list[Any]:
        """What an entry of any type holds."""
        if entry.ctype is pyo.Constraint or entry.ctype is pyo.Objective:
            return [entry.expr]
        if entry.ctype is ChanceConstraint:
            return [side for pair in entry.given_sides() for side in pair]
        if entry.ctype is pyo.Var:
            return list(self.bounds_of(entry))
        return list(private.expressions_held_by(entry))

    def is_absorbed(self, block: Any) -> bool:
        """Whether it is a Disjunct that GDP has replaced since, and that still counts."""
        return id(block) in self.disjuncts and _copy_of(block) is not None


class Contents:
    """As if no ``make_chance`` had replaced any of them."""

    def __init__(self, block: Any, records: Records) -> None:
        self.block, self.records = block, records
        self.constraints: list[Any] = []
        self.objectives: list[Any] = []
        self.chance_constraints: list[Any] = []
        #: Those on Blocks that are switched off too, since a constraint may still use them.
        self.variables: list[Any] = []
        #: Entries of any other type that holds expressions.
        self.unsupported: list[Any] = []
        self.active_blocks: set[int] = set()
        around = lookup.enclosing_disjuncts(block)
        self.disjuncts = [each for each in around if lookup.is_switched_on(each)]
        #: Indexed components that the user deactivated, though entries of them were replaced.
        self.ignored_switches: list[Any] = []
        #: Objects that are all the same ones for as long as a derivation gives the same.
        self.fingerprint: list[Any] = []
        # GDP's copies of our rows are not the user's constraints.
        absorbed = filter(records.is_absorbed, records.disjuncts.values())
        self._copies = {id(_copy_of(each).parent_block()) for each in absorbed}
        self._read_block(block, True, any(map(records.is_absorbed, [block, *around])))

    def _read_block(self, block: Any, is_active: bool, is_absorbed: bool) -> None:
        if is_active:
            self.active_blocks.add(id(block))
            self.disjuncts += [block] * (block.ctype is Disjunct)
        self.fingerprint += block, is_active
        containers = list(block.component_map(ChanceConstraint).values())
        for container in containers if is_active else ():
            self._read_chance_constraint(container)
        terms = block.component_map(TailTerm).values()
        written = {id(container.expansion_blocks) for container in (*containers, *terms)}
        for component in list(block.component_map().values()):
            kind, key = component.ctype, id(component)
            if key in written or key in self._copies or key in self.records.expectations:
                continue
            if isinstance(component, RandomParam):
                self.fingerprint += component, component.source.laws
            elif kind in _PASSIVE or kind in (ChanceConstraint, TailTerm):
                self.fingerprint += [component] * (kind is pyo.Param)
            elif isinstance(component, GENERATED) or component.is_reference():
                continue
            elif kind is pyo.Block or kind is Disjunct:
                for child in component.values():
                    was_absorbed = self.records.is_absorbed(child)
                    is_on = is_active and (child.active or was_absorbed)
                    self._read_block(child, is_on, is_absorbed or was_absorbed)
            elif kind is pyo.Var:
                self.add_variables(() if is_auxiliary(component) else component.values())
            elif not is_active:
                continue
            elif kind is pyo.Constraint or kind is pyo.Objective:
                self._read_entries(component, is_absorbed)
            elif component.active:
                self._read_unsupported(component)

    def _read_chance_constraint(self, component: Any) -> None:
        if lookup.is_orphan(component) or component.is_reference():
            return
        for member in component.up_to_date().values():
            if not member.is_generated and lookup.is_enforced(member):
                self.chance_constraints.append(member)
                self.fingerprint += member, *(each.expr for each in member._statements)

    def add_variables(self, variables: Iterable[Any]) -> None:
        for variable in variables:
            self.variables.append(variable)
            self.fingerprint += variable, variable.domain, variable.fixed
            self.fingerprint += private.declared_bounds(variable)

    def _read_entries(self, component: Any, is_absorbed: bool) -> None:
        is_objective, records = component.ctype is pyo.Objective, self.records
        found = self.objectives if is_objective else self.constraints
        self.fingerprint.append(component.active)
        for entry in component.values():
            if not (entry.active and component.active):
                was_replaced = (
                    records.restater_of(entry) is not None
                    if is_absorbed
                    else id(entry) in records.retired
                )
                if not was_replaced:
                    continue
            found.append(entry)
            self.fingerprint += entry, entry.active
            if entry is not component and not component.active and not is_absorbed:
                self.ignored_switches.append(component)
            self.fingerprint += (*entry.args, entry.sense) if is_objective else (entry.expr,)

    def _read_unsupported(self, component: Any) -> None:
        for entry in component.values() if hasattr(component, "values") else [component]:
            if getattr(entry, "active", True):
                self.unsupported.append(entry)
                self.fingerprint += entry, *private.expressions_held_by(entry)


def _by_id(entries: Iterable[Any]) -> dict[int, Any]:
    return {id(entry): entry for entry in entries}


def _copy_of(disjunct: Any) -> Any:
    return getattr(disjunct, "transformation_block", None)
