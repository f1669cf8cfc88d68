"""Duals for constraints that rows stand in for.

A solver gives duals only to the rows. Frameworks go on asking ``model.dual`` for the constraint
that they wrote, so the Suffix is taught to add up the duals of its rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core import Constraint, Suffix

from . import pyomo_private as private


def stand_ins(member: Any) -> list[tuple[Any, Any]]:
    """A chance constraint and each Constraint that it replaces, with its inequalities' places."""
    originals, places = originals_of(member), ComponentMap()
    for place, original in enumerate(originals):
        if original.ctype is Constraint:
            places.setdefault(original, []).append(place)
    everywhere = slice(None)
    found = [(each, where if len(originals) > 1 else everywhere) for each, where in places.items()]
    return [(member, everywhere), *found]


def originals_of(member: Any) -> list[Any]:
    """What ``make_chance`` made it of: a Constraint or a Var, or one for each inequality."""
    replacement = member.parent_component().replacement
    return [] if replacement is None else replacement.originals_of(member.index())


def original_names(member: Any) -> tuple[str, ...]:
    return tuple(dict.fromkeys(each.name for each in originals_of(member)))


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
        pairs = ((x, *each) for x in component.values() for each in stand_ins(x))
        return [(asked, partial(_dual, x, places, suffix)) for x, asked, places in pairs]

    if component.expansion_blocks is not None:
        lend(component, component.parent_block(), entries)


def _dual(member: Any, places: Any, suffix: Any) -> float | None:
    multipliers = None if member.expansion is None else member.expansion.multipliers(suffix)
    if multipliers is None:
        return None
    return float((multipliers * member.orientations)[places].sum())
