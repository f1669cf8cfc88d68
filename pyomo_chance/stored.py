"""The pickle format: what the user declared, under names that never move.

An object of ours is stored as a call of ``blank`` with the format and its kind, and then its fields
by name. So a pickle names no class of ours, and files may move. A released kind or field may change
only with a new FORMAT, and a migration.
"""

from __future__ import annotations

import copy
import copyreg
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

from .errors import ChanceError
from .lazy import scipy
from .version import __version__

FORMAT = 3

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


def reduced(instance: Any, fields: Any) -> tuple:
    """What ``__reduce_ex__`` returns. A user's subclass goes under its own name."""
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
        return reduced(self, self.__getstate__())

    def __getstate__(self) -> dict[str, Any]:
        return self._declared_among(vars(self))

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(self._declared_among(fields))

    @classmethod
    def _declared_among(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return {
            name: value
            for name, value in fields.items()
            if name not in cls._DERIVED and not isinstance(getattr(cls, name, 0), cached_property)
        }

    def __copy__(self) -> Any:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict) -> Any:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin
