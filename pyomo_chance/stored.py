"""The pickle format: what the user declared, under names that never move.

An object of ours is stored as a call of ``blank`` with the format and its kind, and then its fields
by name. So a pickle names no class of ours, and files may move. A released kind or field may change
only with a new FORMAT, and a migration.
"""

from __future__ import annotations

import copy
import copyreg
import sys
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

from .errors import ChanceError
from .lazy import scipy
from .version import __version__

FORMAT = 4

Class = TypeVar("Class", bound=type)
_CLASSES: dict[str, type] = {}
_KINDS: dict[type, str] = {}


def stored_as(kind: str) -> Callable[[Class], Class]:
    """Give a class the name under which it is stored."""

    def register(cls: Class) -> Class:
        _CLASSES[kind], _KINDS[cls] = cls, kind
        return cls

    return register


def blank(format: int, kind: str | type, release: str) -> Any:
    """An empty object, which pickle then fills. Its name and arguments hold for every format."""
    if format > FORMAT:
        raise ChanceError(
            f"This was stored in format {format} by pyomo_chance {release}, but pyomo_chance "
            f"{__version__} opens formats up to {FORMAT}. Upgrade to {release} or later."
        )
    return object.__new__(_CLASSES[kind] if isinstance(kind, str) else kind)


def stored_type(kind: str) -> type:
    """A class itself, as a Block holds it for a ctype. This name holds for every format too."""
    return _CLASSES[kind]


def reduced_type(cls: type) -> tuple:
    """For ``copyreg``, under a metaclass whose classes all have a stored name."""
    return stored_type, (_KINDS[cls],)


def reduced(instance: Any, fields: Any) -> tuple:
    """What ``__reduce_ex__`` returns. A user's subclass goes under its own name."""
    if "scipy.stats" in sys.modules:
        mend_normal_pickling()
    return blank, (FORMAT, _KINDS.get(type(instance), type(instance)), __version__), fields


def blank_normal() -> Any:
    """An empty ``scipy.stats.Normal``."""
    mend_normal_pickling()
    return object.__new__(scipy.stats.Normal)


def mend_normal_pickling() -> None:
    """SciPy unpickles ``Normal(mu=100, sigma=2)`` as a standard normal, in silence."""
    if hasattr(scipy.stats, "Normal"):
        copyreg.pickle(scipy.stats.Normal, lambda normal: (blank_normal, (), vars(normal)))


class Stored:
    """Mixin for a plain object. Copies keep its caches, and pickles leave them out."""

    #: What is worked out again after opening, besides every cached property.
    _DERIVED: tuple[str, ...] = ()

    def __reduce_ex__(self, protocol: Any) -> tuple:
        if type(self).__reduce__ is not object.__reduce__:  # A user's subclass has its own way.
            return self.__reduce__()  # type: ignore[return-value]
        return reduced(self, self.__getstate__())

    def __getstate__(self) -> dict[str, Any]:
        return self._declared_among(_fields_of(self))

    def __setstate__(self, fields: dict[str, Any]) -> None:
        _fill(self, self._declared_among(fields))

    @classmethod
    def _declared_among(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return {
            name: value
            for name, value in fields.items()
            if name not in cls._DERIVED and not _is_our_cache(getattr(cls, name, None))
        }

    def __copy__(self) -> Any:
        twin = object.__new__(type(self))
        _fill(twin, _fields_of(self))
        return twin

    def __deepcopy__(self, memo: dict) -> Any:
        twin = memo[id(self)] = object.__new__(type(self))
        _fill(twin, copy.deepcopy(_fields_of(self), memo))
        return twin


def _is_our_cache(attribute: Any) -> bool:
    is_cached = isinstance(attribute, cached_property)
    return is_cached and attribute.func.__module__.startswith(f"{__package__}.")


def _slots_of(instance: Any) -> list[str]:
    """Only a user's subclass has any."""
    return copyreg._slotnames(type(instance))  # type: ignore[attr-defined]


def _fields_of(instance: Any) -> dict[str, Any]:
    filled = [name for name in _slots_of(instance) if hasattr(instance, name)]
    return {**vars(instance), **{name: getattr(instance, name) for name in filled}}


def _fill(instance: Any, fields: dict[str, Any]) -> None:
    vars(instance).update(fields)
    for name in fields.keys() & _slots_of(instance):
        setattr(instance, name, vars(instance).pop(name))
