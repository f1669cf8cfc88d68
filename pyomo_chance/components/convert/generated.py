"""The record of what one ``make_chance`` call has put into a model, and has switched off there."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from pyomo.common.collections import ComponentMap, ComponentSet

from ...stored import Stored, stored_as
from ..forms.form import Form
from .rules import Rules


@stored_as("origins")
class Origins(Stored):
    """For a generated ChanceConstraint, the entry that each index stands for."""

    def __init__(self, component: Any, side: str, block: Any) -> None:
        self.component, self.side, self.block = component, side, block
        self.originals: dict[Hashable, Any] = {}

    def originals_of(self, index: Hashable) -> list[Any]:
        return [self.originals[index]]

    def follow(self, chance: Any) -> None:
        """The declaration does that, for the whole model at once."""


@stored_as("origins of a joint constraint")
class JointOrigins(Stored):
    """The entry that each of its inequalities stands for."""

    def __init__(self, originals: list[Any]) -> None:
        self.originals = originals

    def originals_of(self, index: Hashable) -> list[Any]:
        return self.originals

    def follow(self, chance: Any) -> None:
        """The declaration does that."""


@stored_as("origins of subproblems")
class SubproblemOrigins(Stored):
    """By the name of each subproblem, the entries that it is made of."""

    def __init__(self, originals: dict[str, list[Any]]) -> None:
        self.originals = originals

    def originals_of(self, index: Any) -> list[Any]:
        return self.originals[index]

    def follow(self, chance: Any) -> None:
        """The declaration does that."""


@stored_as("expectation")
@dataclass(eq=False)
class Expectation(Stored):
    """A generated Objective, with what was last written to it."""

    objective: Any
    form: Form
    expr: Any
    #: That of the original. One that is set on the generated Objective holds until this changes.
    is_minimised: bool


@stored_as("generated")
class Generated(Stored):
    #: With ``joint=True``, the chance constraint that takes the place of ``chance_constraints``.
    joint: Any = None
    #: Under ``rules="optimal"``: the chance constraint with an entry for each subproblem, and the
    #: Vars that are decided afresh.
    subproblems: Any = None
    afresh: Any = ()

    def __init__(self, home: Any) -> None:
        # They are not looked up by name, since core.scale_model renames them.
        self.guard, self.slopes = home.guard, home.slopes
        self.rules = Rules()
        #: Entries that were deactivated. They still count, and stay replaced whatever they become.
        self.retired = ComponentSet()
        #: All that the last derivation restated, and the Disjuncts that were then in force.
        self.reached = ComponentSet()
        self.disjuncts: list[Any] = []
        self.chance_constraints: list[Any] = []
        #: The user's own chance constraints that have been given the rules.
        self.restated: list[Any] = []
        #: By original component, its Always; and by original Objective, its Expectation.
        self.always, self.expected = ComponentMap(), ComponentMap()
        #: By Var, triples of 0 or 1 (lower or upper), the endless bound put there, and its own.
        self.lifted = ComponentMap()
        #: By entry and side, the (p, confidence, is on) of a chance constraint that was removed.
        self.choices = ComponentMap()

    def containers(self) -> list[Any]:
        """Every ChanceConstraint that was generated."""
        own = self.chance_constraints if self.joint is None else [self.joint]
        return own if self.subproblems is None else [*own, self.subproblems]

    def expectations(self) -> list[Any]:
        return [each.objective for each in self.expected.values()]

    def is_reactivated(self, entry: Any) -> bool:
        """Activating a replaced entry switches on what stands for it."""
        return entry in self.retired and entry.active

    def is_on(self, equality: Any) -> bool:
        always = self.always.get(equality.parent_component())
        if always is None or self.is_reactivated(equality):
            return True
        return always.parent_block() is not None and not always.is_switched_off(equality)

    def unlifted(self, variable: Any, bounds: tuple[Any, Any]) -> tuple[Any, Any]:
        found = list(bounds)
        for end, endless, own in self.lifted.get(variable, ()) if self.lifted else ():
            found[end] = own if found[end] is endless else found[end]
        return found[0], found[1]

    def switches(self) -> list[Any]:
        """What users can do to the generated components, for a fingerprint."""
        found = [self.guard.is_rewritten]
        for container in self.containers():
            found += container.parent_block(), *container.values()
        for always in self.always.values():
            found += always.parent_block(), always.active
            found += [row.active for rows in always.rows_of.values() for row in rows]
        for objective in self.expectations():
            found += objective.parent_block(), *objective.args
            found += [objective.active] * bool(self.afresh)  # The one in force is their cost.
        return found
