"""Duals for constraints that rows stand in for.

A solver gives duals only to the rows. Frameworks go on asking ``model.dual`` for the constraint
that they wrote, so the Suffix is taught to add up the duals of its rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any

from pyomo.core import Constraint, Suffix

from . import pyomo_private as private


def stand_ins(member: Any) -> list[Any]:
    """A chance constraint, and the Constraint that it replaces if there is one."""
    original = original_of(member)
    return [member, original] if getattr(original, "ctype", None) is Constraint else [member]


def original_of(member: Any) -> Any:
    """The Constraint, or the Var with a bound, that ``make_chance`` made it of; else None."""
    replacement = member.parent_component().replacement
    return None if replacement is None else replacement.original_of(member.index())


def originals_of(member: Any) -> list[Any]:
    original = original_of(member)
    return [] if original is None else [original]


class _Lender:
    """Answers for some components, each with a function that works out its dual."""

    def __init__(self, entries: Callable[[], Iterable[tuple[Any, Callable]]]) -> None:
        self.entries = entries

    @cached_property
    def by_id(self) -> dict[int, tuple[Any, Callable]]:
        return {id(asked): (asked, dual) for asked, dual in self.entries()}

    def __call__(self, key: int) -> tuple[Any, float] | None:
        asked, function = self.by_id.get(key, (None, lambda: None))
        return None if (dual := function()) is None else (asked, dual)


def lend(owner: Any, block: Any, entries: Callable[[Any], Iterable[tuple[Any, Callable]]]) -> None:
    """Have each ``dual`` Suffix on or above a block answer for ``entries(suffix)`` too."""
    while block is not None:
        suffix = block.component("dual")
        if isinstance(suffix, Suffix):
            private.derive_missing_entries(suffix, owner, _Lender(partial(entries, suffix)))
        block = block.parent_block()


def lend_duals(component: Any) -> None:
    """Have them answer for a transformed chance constraint, and for what it replaces."""

    def entries(suffix: Any) -> list[tuple[Any, Callable]]:
        return [
            (each, partial(_dual, x, suffix)) for x in component.values() for each in stand_ins(x)
        ]

    if component.expansion_blocks is not None:
        lend(component, component.parent_block(), entries)


def _dual(member: Any, suffix: Any) -> float | None:
    multipliers = None if member.expansion is None else member.expansion.multipliers(suffix)
    return None if multipliers is None else float(multipliers @ member.orientations)
