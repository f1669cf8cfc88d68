"""Steps that must wait until pickle has filled in the whole model.

A model is full of cycles, so pickle makes each object empty and fills it later, and it says nothing
when it has finished. But it looks for ``__setstate__`` on the instance, where an empty object can
be given one that tells us.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from pyomo.core import Block

Step = Callable[[], None]


def is_blank(part: Any) -> bool:
    """Whether pickle has yet to fill it."""
    return hasattr(part, "__dict__") and vars(part).keys() <= {"__setstate__"}


def when_model_is_filled(part: Any, *steps: Step) -> None:
    """Take the steps once every component of the model around ``part`` is filled."""
    for each in _model_around(part):
        if is_blank(each):
            vars(each).setdefault("__setstate__", _Filling(each)).steps.extend(steps)
            return
    for step in steps:
        step()


class _Filling:
    def __init__(self, part: Any) -> None:
        self.part, self.steps = part, list[Step]()

    def __call__(self, state: Any) -> None:
        del vars(self.part)["__setstate__"]
        self.part.__setstate__(state)
        when_model_is_filled(self.part, *self.steps)


def _model_around(part: Any) -> Iterator[Any]:
    """Its ancestors, and then all components. Each is looked into only after it was yielded."""
    while True:
        yield part
        owner = part.parent_component()
        parent = part.parent_block() if owner is part else owner
        if parent is None:
            break
        part = parent
    yield from _inside(part)


def _inside(part: Any) -> Iterator[Any]:
    for component in part.component_map().values() if hasattr(part, "component_map") else ():
        yield component
        for block in component.values() if isinstance(component, Block) else ():
            yield block
            yield from _inside(block)
