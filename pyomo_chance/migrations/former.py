"""Classes that stand in for former ones while pickle fills them, and then become today's."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from ..components.host import pyomo_private as private

Fields = dict[str, Any]
#: Fills an object of today's class from the fields that an old format held.
Fill = Callable[[Any, Fields], None]


class Relic:
    """An object that has no successor. Its fields can be read, and then it is dropped."""


def unchanged(instance: Any, fields: Fields) -> None:
    instance.__setstate__(fields)


def former(today: Any, fill: Fill) -> type:
    """For a plain object, whose state was its dict."""

    class Former(today):
        def __setstate__(self, state: Fields) -> None:
            if type(self) is not Former:  # A user's subclass, which cloudpickle stored by value.
                return super().__setstate__(state)
            self.__class__ = today
            return fill(self, dict(state))

    return Former


def former_component(today: Any, fill: Fill = unchanged, *own_slots: Sequence[str]) -> type:
    """For a component, whose state was a list. ``own_slots`` has ours, for each old format."""
    ours = {
        slot
        for base in today.__mro__
        if base.__module__.startswith("pyomo_chance")
        for slot in vars(base).get("__slots__", ())
    }
    pyomos = [slot for slot in private.slots_of(today) if slot not in ours]

    class Former(today):
        __slots__ = ()

        def __setstate__(self, state: list) -> None:
            count = len(state) - len(pyomos) - hasattr(self, "__dict__")
            (slots,) = [each for each in own_slots or [()] if len(each) == count]
            self.__class__ = today
            fill(self, private.fields_of(state, [*pyomos, *slots]))

    return Former
