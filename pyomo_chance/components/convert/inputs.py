"""All that a derivation reads from a model, in one pass, with a fingerprint of it."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet
from pyomo.gdp import Disjunct, Disjunction
from pyomo.network import Port

from .. import lookup
from ..chance.always import Always
from ..chance.chance_constraint import ChanceConstraint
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


class Inputs:
    """The components in force, as if no ``make_chance`` had replaced any.

    Each list holds pairs of an entry and whether it is inside the declaration's Block.
    """

    def __init__(self, declaration: Any, declarations: Sequence[Any]) -> None:
        self.block, self.declarations = declaration.block, declarations
        self.constraints: list[tuple[Any, bool]] = []
        self.objectives: list[tuple[Any, bool]] = []
        self.chance_constraints: list[tuple[Any, bool]] = []
        #: Those on Blocks that are switched off too, since a constraint may still use them.
        self.variables: list[tuple[Any, bool]] = []
        #: Entries of any other type, each with the expressions that it holds.
        self.strangers: list[tuple[Any, bool, list[Any]]] = []
        self.active_blocks: set[int] = set()
        self.disjuncts: list[Any] = []
        #: Indexed components that the user deactivated, though entries of them were replaced.
        self.ignored_switches: list[Any] = []
        #: Objects that are all the same ones for as long as a derivation gives the same.
        self.fingerprint: list[Any] = []
        records = [each.generated for each in declarations]
        self._retired = {id(entry) for record in records for entry in record.retired}
        self._reached = {id(entry) for record in records for entry in record.reached}
        self._ours = {id(each) for record in records for each in record.expectations()}
        # GDP's copies of our rows are not the user's constraints, and its Disjuncts still count.
        absorbed = [x for record in records for x in record.disjuncts if _copy_of(x) is not None]
        self._absorbed = set(map(id, absorbed))
        self._ours.update(id(_copy_of(each).parent_block()) for each in absorbed)
        self._read_block(self.block.model(), False, True, False)
        self.fingerprint += *declaration.generated.switches(), *declaration.twins.hidden()

    def is_same_as(self, fingerprint: Sequence[Any]) -> bool:
        mine = self.fingerprint
        return len(mine) == len(fingerprint) and all(map(operator.is_, mine, fingerprint))

    def _read_block(self, block: Any, is_inside: bool, is_active: bool, is_absorbed: bool) -> None:
        if block is self.block:
            is_inside = is_active = True
        if is_active:
            self.active_blocks.add(id(block))
            self.disjuncts += [block] * (block.ctype is Disjunct)
        self.fingerprint += block, is_active
        containers = list(block.component_map(ChanceConstraint).values())
        for container in containers if is_active else ():
            self._read_chance_constraint(container, is_inside)
        written = {id(container.expansion_blocks) for container in containers}
        for component in list(block.component_map().values()):
            kind = component.ctype
            if id(component) in self._ours or id(component) in written:
                continue
            if isinstance(component, RandomParam):
                self.fingerprint += component, component.source.laws
            elif kind in _PASSIVE or kind is ChanceConstraint:
                self.fingerprint += [component] * (kind is pyo.Param)
            elif isinstance(component, (Guard, Statements, Always)) or component.is_reference():
                continue
            elif kind is pyo.Block or kind is Disjunct:
                for child in component.values():
                    absorbed = is_absorbed or id(child) in self._absorbed
                    active = is_active and (child.active or id(child) in self._absorbed)
                    self._read_block(child, is_inside, active, absorbed)
            elif kind is pyo.Var:
                self._read_variable(component, is_inside)
            elif not is_active:
                continue
            elif kind is pyo.Constraint or kind is pyo.Objective:
                self._read_entries(component, is_inside, is_absorbed)
            elif component.active:
                self._read_stranger(component, is_inside)

    def _read_chance_constraint(self, component: Any, is_inside: bool) -> None:
        if lookup.is_orphan(component) or component.is_reference():
            return
        for member in component.up_to_date().values():
            if not member.is_generated and lookup.is_enforced(member):
                self.chance_constraints.append((member, is_inside))
                self.fingerprint += member, *(each.expr for each in member._statements)

    def _read_variable(self, component: Any, is_inside: bool) -> None:
        if is_auxiliary(component):
            return
        for variable in component.values():
            self.variables.append((variable, is_inside))
            self.fingerprint += variable, variable.domain, variable.fixed
            self.fingerprint += private.declared_bounds(variable)

    def _read_entries(self, component: Any, is_inside: bool, is_absorbed: bool) -> None:
        is_objective = component.ctype is pyo.Objective
        found = self.objectives if is_objective else self.constraints
        kept = self._reached if is_absorbed else self._retired
        self.fingerprint.append(component.active)
        for entry in component.values():
            if (entry.active and component.active) or id(entry) in kept:
                found.append((entry, is_inside))
                self.fingerprint += entry, entry.active
                if entry is not component and not component.active and not is_absorbed:
                    self.ignored_switches.append(component)
                self.fingerprint += (*entry.args, entry.sense) if is_objective else (entry.expr,)

    def _read_stranger(self, component: Any, is_inside: bool) -> None:
        for entry in component.values() if hasattr(component, "values") else [component]:
            if getattr(entry, "active", True):
                held = private.expressions_held_by(entry)
                self.strangers.append((entry, is_inside, held))
                self.fingerprint += entry, *held

    def bounds_of(self, variable: Any) -> tuple[Any, Any]:
        """As the user declared them, even if a ``make_chance`` has lifted them since."""
        bounds = private.declared_bounds(variable)
        for declaration in self.declarations:
            bounds = declaration.generated.unlifted(variable, bounds)
        return bounds

    def is_dormant(self, block: Any) -> bool:
        """Whether it is in the model, but switched off. What was generated there is left alone."""
        is_present = block is not None and block.model() is self.block.model()
        return is_present and id(block) not in self.active_blocks

    def home_of(self, variable: Any) -> Any:
        """The nearest Block that is always in force. A Var's bounds hold in any Disjunct."""
        home = block = variable.parent_block()
        while block is not None and block is not self.block:
            if block.ctype is Disjunct or id(block) not in self.active_blocks:
                home = block.parent_block()
            block = block.parent_block()
        return self.block if home is None else home


def _copy_of(disjunct: Any) -> Any:
    return getattr(disjunct, "transformation_block", None)
