"""The data that can be made random: mutable Params and fixed Vars, whole or in part."""

from __future__ import annotations

from collections.abc import Container, Hashable, Iterator, ValuesView
from typing import Any, NamedTuple

from pyomo.core import Param, Set, Var
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from ...errors import ChanceError


class Selection(NamedTuple):
    """Those of a component, a Reference, a slice or a list."""

    name: str
    #: A single one has the index None.
    by_index: dict[Hashable, Any]
    #: The indexed component, if all of one was given.
    whole: Any = None

    @property
    def is_indexed(self) -> bool:
        return None not in self.by_index

    def index_sets(self) -> list[Any]:
        """For a component that is indexed alike."""
        if not self.is_indexed:
            return []
        lengths = {len(index) if type(index) is tuple else 1 for index in self.by_index}
        dimen = lengths.pop() if len(lengths) == 1 else None
        return [Set(initialize=list(self.by_index), dimen=dimen)]


def names_components(given: Any) -> bool:
    if isinstance(given, (list, tuple)):
        return bool(given) and all(map(names_components, given))
    return isinstance(given, IndexedComponent_slice) or hasattr(given, "ctype")


def entries_of(given: Any) -> Selection:
    """A slice is indexed by its wildcards, and a list by position."""
    if isinstance(given, IndexedComponent_slice):
        found = Selection(str(given), dict(given.wildcard_items()))
    elif isinstance(given, (list, tuple, Iterator, ValuesView)):
        members = [x for each in given for x in entries_of(each).by_index.values()]
        name = f"[{getattr(members[0], 'name', members[0])}, ...]" if members else "[]"
        found = Selection(name, dict(enumerate(members)))
    elif not hasattr(given, "ctype") or not given.is_indexed():
        found = Selection(given.name if hasattr(given, "ctype") else str(given), {None: given})
    elif given.index_set().isfinite() or given.ctype is not Param:
        # An index with no value yet is still an entry if a constraint has used it.
        found = Selection(given.name, {index: given[index] for index in given}, given)
    else:
        found = Selection(given.name, dict(given.sparse_items()), given)
    if not found.by_index:
        raise ChanceError(f"'{found.name}' has no entries. Check its indices.")
    return found


def data_entries(given: Any) -> Selection:
    """The same, if all can be made random."""
    found = entries_of(given)
    for entry in found.by_index.values():
        kind = getattr(entry, "ctype", None)
        if isinstance(entry, (int, float)) or (kind is Param and entry.is_constant()):
            is_named = names_components(given)
            name = f"Param '{found.name}'" if is_named else f"the Param that gave {entry}"
            raise ChanceError(
                f"{name} is not mutable, so Pyomo has already folded its values into the "
                "constraint as numbers. Declare it with mutable=True and build the model again."
            )
        if kind is Param and not entry.parent_component().mutable:
            raise ChanceError(f"'{found.name}' is random already. Leave it out.")
        if kind is not Param and kind is not Var:
            raise ChanceError(
                f"'{found.name}' is not a Param. Only mutable Params and fixed Vars can be made "
                "random."
            )
        check_is_fixed(entry)
    return found


def check_is_fixed(entry: Any) -> None:
    if not entry.is_fixed():
        raise ChanceError(
            f"'{entry.name}' is not a Param but a Var that is not fixed, so it cannot be random. "
            "Fix it, or give in random= only the entries that are fixed, as a slice or a list."
        )


def check_is_used(data: Selection, used: Container[int]) -> None:
    """``used`` has the ``id`` of each leaf of the constraints."""
    if not any(id(entry) in used for entry in data.by_index.values()):
        raise ChanceError(
            f"{noun_for(next(iter(data.by_index.values())))} '{data.name}' does not appear in it, "
            "or only in what is deactivated. If it was read with value(), or through another "
            "Param, it has been folded into numbers: use it directly in the rule."
        )


def noun_for(entry: Any) -> str:
    return "Param" if entry.ctype is Param else "fixed Var"
