"""Changing a model all or nothing: it ends as it was, complete, or refused by every solver."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from pyomo.core import Constraint

from ...errors import ChanceError
from ...interrupts import holding_interrupts
from ...stored import Stored, stored_as
from .construction import add_named
from .guard import Guard


@stored_as("unfinished change")
class Unfinished(Stored):
    """What the guard of a change watches. That guard is gone once the change is complete."""

    _DERIVED = ("is_running", "is_committed")
    is_running = is_committed = False

    def __init__(self, block: Any, title: str) -> None:
        self.block, self.title, self.is_running = block, title, True

    def parent_block(self) -> Any:
        return self.block

    def objection(self) -> str | None:
        if self.is_running:
            return None
        return (
            f"{self.title} was stopped while it changed the model, which is now incomplete. Build "
            "the model again, or go back to a copy from before."
        )


@contextmanager
def changing(block: Any, title: str) -> Iterator[Callable[[], None]]:
    """Yields ``commit``. Before that is called, only add components to ``block``.

    An exception before the call takes those off again. After the call Ctrl-C waits for the end,
    and an exception leaves a guard that stops every solver.
    """
    before, guards, presses = set(block.component_map()), [], []
    change = Unfinished(block, title)
    with ExitStack() as stack:

        def commit() -> None:
            presses.append(stack.enter_context(holding_interrupts(may_insist=True)))
            # A Block may be solved alone, or be switched off in its model.
            for home in {id(each): each for each in (block, block.model() or block)}.values():
                guard = Guard(change)
                guard.construct()
                guards.append(add_named(home, "_unfinished", guard))
            change.is_committed = True

        try:
            yield commit
        except BaseException:
            if change.is_committed:
                guards.clear()
            else:
                for name in set(block.component_map()) - before:
                    block.del_component(name)
            raise
        finally:
            change.is_running = False
            for guard in guards:
                if guard.parent_block() is not None:
                    guard.parent_block().del_component(guard)
    if any(pressed.is_set() for pressed in presses):
        raise KeyboardInterrupt


def check_is_complete(model: Any) -> None:
    """Refuse a model in which a change was stopped halfway."""
    for guard in model.component_map(Constraint).values():
        change = guard.tripwire.watched if isinstance(guard, Guard) else None
        if isinstance(change, Unfinished) and (objection := change.objection()):
            raise ChanceError(objection)
