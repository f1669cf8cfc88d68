"""``p`` and ``confidence`` for a whole model: one for all, or by component, Block or name."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

from pyomo.core import Block, Constraint
from pyomo.gdp import Disjunct

from ...errors import ChanceError
from ..lookup import is_switched_on
from ..pairs import Pairs, as_pairs


def declared_settings(name: str, given: Any) -> Pairs:
    """Pairs of a key and its setting. The key None covers the rest."""
    pairs = as_pairs(given)
    for key, _ in pairs or ():
        if not (key is None or isinstance(key, str) or hasattr(key, "ctype")):
            raise ChanceError(
                f"{name} has the key {key!r}. Its keys are components, their entries, Blocks, "
                "names of those, and None for the rest."
            )
    if pairs is None:
        return [(None, given)]
    # A component that is deleted and declared again is another object, with the same name.
    named = [(key.name, setting) for key, setting in pairs if hasattr(key, "ctype")]
    given_names = {key for key, _ in pairs if isinstance(key, str)}
    return [*pairs, *(pair for pair in named if pair[0] not in given_names)]


class Settings:
    """Finds the setting for each entry that becomes a chance constraint."""

    def __init__(self, name: str, pairs: Pairs) -> None:
        self.name, self.pairs = name, pairs
        self.by_key = {_hashable(key): setting for key, setting in pairs}
        self.has_names = any(isinstance(key, str) for key, _ in pairs)

    def of(self, entry: Any) -> Any:
        """That of the nearest key; None if there is none."""
        is_one_for_all = len(self.by_key) == 1 and None in self.by_key
        for key in [None] if is_one_for_all else [*self._keys_of(entry), None]:
            setting: Any = self.by_key.get(key)
            if not _is_by_index(setting):
                if key in self.by_key:
                    return setting
            elif entry.index() in setting:
                return setting[entry.index()]
        return None

    def only(self) -> Any:
        """That of a joint constraint."""
        if list(self.by_key) != [None] or _is_by_index(self.by_key[None]):
            raise ChanceError(f"with joint=True all limits share one {self.name}. Give only that.")
        return self.by_key[None]

    def _keys_of(self, entry: Any) -> Iterator[Hashable]:
        while entry is not None:
            for owner in (entry, entry.parent_component()):
                yield id(owner)
                if self.has_names:
                    yield owner.name
            entry = entry.parent_block()

    def check_every_key_matches(self, entries: Sequence[Any], model: Any) -> None:
        """Refuse a key, or an index under it, that covers none of these."""
        if all(key is None and not isinstance(x, dict) for key, x in self.pairs):
            return
        indices: dict[Hashable, set] = {}
        # A constraint that is switched off may be switched on later.
        everything = model.component_data_objects(Constraint, descend_into=(Block, Disjunct))
        dormant = (x for x in everything if not (x.active and is_switched_on(x.parent_block())))
        for entry in [*entries, *(each for each in dormant if not each.equality)]:
            for key in (*self._keys_of(entry), None):
                indices.setdefault(key, set()).add(entry.index())
        for key, setting in self.pairs:
            name = getattr(key, "name", key)
            if key is not None and _hashable(key) not in indices:
                raise ChanceError(f"{self.name} has the key '{name}', {_cause(key, model)}")
            for index in setting if isinstance(setting, dict) else ():
                if not _is_known(index, key, indices.get(_hashable(key), ()), model):
                    raise ChanceError(
                        f"{self.name} for '{name}' has the index {index!r}, which that lacks. "
                        "Correct it."
                    )


def _hashable(key: Any) -> Hashable:
    return key if key is None or isinstance(key, str) else id(key)


def _is_by_index(setting: Any) -> bool:
    return hasattr(setting, "keys") and getattr(setting, "is_indexed", lambda: True)()


def _is_known(index: Any, key: Any, converted: Any, model: Any) -> bool:
    """A table by index may well cover entries that involve no randomness."""
    component = model.find_component(key) if isinstance(key, str) else key
    return index in converted or (getattr(component, "is_indexed", bool)() and index in component)


def _cause(key: Any, model: Any) -> str:
    try:
        component = model.find_component(key) if isinstance(key, str) else key
    except (ValueError, OSError, KeyError):
        component = None
    if component is None:
        return "but the model has nothing of that name. Spell it in full, as its .name is."
    if component.model() is not model:
        return "which is part of another model. Give that of this one, or its name."
    return (
        "but nothing there becomes a chance constraint. Only inequalities and bounds that "
        "involve a random Param or a recourse Var do, and an equality always holds. Leave it out."
    )
