"""All that a derivation reads from a model: its Block, and what uses that from outside."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from typing import Any

from pyomo.core import Objective, Var
from pyomo.gdp import Disjunct

from .. import lookup
from ..chance.chance_constraint import ChanceConstraint
from .contents import Contents
from .survey import Survey


class Inputs(Contents):
    """Its ``variables`` include the recourse Vars that lie outside the Block."""

    def __init__(self, declaration: Any, survey: Survey) -> None:
        super().__init__(declaration.block, survey)
        #: The entries outside the Block that hold something of this call's.
        self.outside: list[Any] = []
        #: By the ``id`` of each, what to read of it: of an Objective, only the terms in question.
        self.held: dict[int, list[Any]] = {}
        if self.block is not survey.model:
            self.add_variables(list(self._recourse_outside(declaration)))
            self._read_outside(survey, list(self._leaves(declaration)))
        self.fingerprint += *declaration.generated.switches(), *declaration.twins.hidden()

    def _recourse_outside(self, declaration: Any) -> Iterator[Any]:
        for entry in filter(self._is_outside, _listed_in_recourse(declaration)):
            held = [entry] if entry.ctype is Var else Contents(entry, self.records).variables
            yield from filter(self._is_outside, held)

    def _leaves(self, declaration: Any) -> Iterator[Any]:
        """What this call may make random, and the Vars whose bounds count only if they are used."""
        yield declaration.generated.guard
        yield from declaration.twins.quantities
        for param, _ in declaration.twins.whole:
            yield from param.values()
        listed = list(_listed_in_recourse(declaration))
        yield from listed if all(entry.ctype is Var for entry in listed) else self.variables
        yield from (x for x in self.variables if not self.is_active(x.parent_block()))

    def _read_outside(self, survey: Survey, leaves: list[Any]) -> None:
        own = set(map(id, self.variables))
        for entry in survey.holders_of(leaves):
            if id(entry) not in own and self._is_outside(entry) and self._is_in_force(entry):
                self.outside.append(entry)
                if entry.ctype is Objective:
                    self.held[id(entry)] = survey.terms_with(entry, leaves)
                else:
                    self.held[id(entry)] = survey.expressions_of(entry)
                self.fingerprint += entry, *self.held[id(entry)]

    def _is_outside(self, entry: Any) -> bool:
        return not lookup.is_inside(entry, self.block) and entry.model() is self.block.model()

    def _is_in_force(self, entry: Any) -> bool:
        """The survey may be older than the user's last edit."""
        if entry.ctype is ChanceConstraint:
            is_on = lookup.is_enforced(entry)
        else:
            is_on = getattr(entry, "active", True) or id(entry) in self.records.retired
        is_on = is_on or self.records.restater_of(entry) is not None
        return is_on and lookup.is_switched_on(entry.parent_block())

    def is_same_as(self, fingerprint: Sequence[Any]) -> bool:
        mine = self.fingerprint
        return len(mine) == len(fingerprint) and all(map(operator.is_, mine, fingerprint))

    def is_active(self, block: Any) -> bool:
        return id(block) in self.active_blocks or (
            not lookup.is_inside(block, self.block) and lookup.is_switched_on(block)
        )

    def is_dormant(self, block: Any) -> bool:
        """Whether it is in the model, but switched off. What was generated there is left alone."""
        is_present = block is not None and block.model() is self.block.model()
        return is_present and not self.is_active(block)

    def home_of(self, variable: Any) -> Any:
        """The nearest Block that is always in force. A Var's bounds hold in any Disjunct."""
        home = block = variable.parent_block()
        while block is not None and block is not self.block:
            if block.ctype is Disjunct or not self.is_active(block):
                home = block.parent_block()
            block = block.parent_block()
        return self.block if home is None else home


def _listed_in_recourse(declaration: Any) -> Iterator[Any]:
    for listed in (each.variables for each in declaration.recourse):
        yield from listed.values() if listed.is_indexed() else [listed]
