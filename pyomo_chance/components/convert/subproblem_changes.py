"""The chance constraint with which each subproblem must hold."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from pyomo.core import Any as AnyIndex

from .. import lookup
from ..chance.chance_constraint import ChanceConstraint
from ..forms.comparison import is_same
from ..host.construction import add_named
from .derivation import Derivation, Holding
from .generated import SubproblemOrigins


class SubproblemChanges:
    """Each is named after its first Var, and keeps the ``p`` that the user gave it."""

    def __init__(self, declaration: Any, derivation: Derivation) -> None:
        self.declaration, self.generated = declaration, declaration.generated
        self.wanted = {x.name: x for x in derivation.holdings}
        self.steps: list[tuple[Any, Callable[[], None]]] = []
        #: The chance constraints that have been added.
        self.added: list[Any] = []
        chance = self.generated.subproblems
        members = {} if chance is None or chance.parent_block() is None else dict(chance.items())
        for name in members.keys() - self.wanted.keys():
            members[name].check_rows_can_change()
            self.steps.append((members[name], partial(chance.__delitem__, name)))
        for name, holding in self.wanted.items():
            if name not in members:
                self.steps.append((holding.originals[0], partial(self._add, holding)))
            elif self._is_outdated(members[name], holding):
                members[name].check_rows_can_change()
                self.steps.append((holding.originals[0], members[name].activate))

    def _is_outdated(self, member: Any, holding: Holding) -> bool:
        if member.expansion is not None:
            return not is_same(member.expansion._form.as_written, holding.restatement.form)
        is_reactivated = any(map(self.generated.is_reactivated, holding.originals))
        return is_reactivated and not lookup.is_enforced(member)

    def _add(self, holding: Holding) -> None:
        chance = self.generated.subproblems
        if chance is None or chance.parent_block() is None:
            chance = ChanceConstraint(AnyIndex, p={})
            self.generated.subproblems = add_named(
                self.declaration.block, "subproblem_chance", chance
            )
        self.added.append(chance.add_generated(holding.name, holding.p, holding.confidence))

    def hand_over_forms(self) -> None:
        if (chance := self.generated.subproblems) is not None:
            chance.replacement = SubproblemOrigins({k: x.originals for k, x in self.wanted.items()})
            for name, holding in self.wanted.items():
                chance[name].restate(self.declaration, holding.restatement)
