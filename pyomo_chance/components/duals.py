"""Duals for constraints that rows stand in for.

A solver gives duals only to the rows. Frameworks go on asking ``model.dual`` for the constraint
that they wrote, so the Suffix is taught to add up the duals of its rows.
"""

from __future__ import annotations

from typing import Any

from pyomo.core import Suffix

from . import pyomo_private as private


def stand_ins(member: Any) -> list[Any]:
    """A chance constraint, and the Constraint that it replaces if there is one."""
    replacement = member.parent_component().replacement
    row = None if replacement is None else replacement.rows.get(member.index())
    return [member] if row is None else [member, row.original]


class _Lender:
    def __init__(self, component: Any, suffix: Any) -> None:
        self.component, self.suffix = component, suffix
        self.members: dict[int, tuple[Any, Any]] | None = None

    def __call__(self, key: int) -> tuple[Any, float] | None:
        if self.members is None:
            members = self.component.values()
            self.members = {id(each): (each, x) for x in members for each in stand_ins(x)}
        asked, member = self.members.get(key, (None, None))
        expansion = None if member is None else member.expansion
        multipliers = None if expansion is None else expansion.multipliers(self.suffix)
        if expansion is None or multipliers is None:
            return None
        return asked, float(multipliers @ member.orientations)


def lend_duals(component: Any) -> None:
    """Have each ``dual`` Suffix above a chance constraint answer for it."""
    block = component.parent_block()
    while block is not None and component.expansion_blocks is not None:
        suffix = block.component("dual")
        if isinstance(suffix, Suffix):
            private.derive_missing_entries(suffix, component, _Lender(component, suffix))
        block = block.parent_block()
