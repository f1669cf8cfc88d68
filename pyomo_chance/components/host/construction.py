"""What the components share when they are declared."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.common.timing import ConstructionTimer


@contextmanager
def constructing(component: Any) -> Iterator[None]:
    """Time a construction, and take the component off its block if it fails."""
    timer = ConstructionTimer(component)
    try:
        yield
    except BaseException:
        if component.parent_block() is not None:
            component.parent_block().del_component(component)
        raise
    finally:
        timer.report()


def add_beside(owner: Any, role: str, helper: Any, block: Any = None) -> Any:
    """Put a helper component on a block, by default the owner's, named after the owner."""
    block = owner.parent_block() if block is None else block
    add_named(block, f"_{owner.local_name}_{role}", helper).construct()
    return helper


def add_named(block: Any, name: str, component: Any) -> Any:
    """Put a component on a block, under this name if it is free."""
    block.add_component(unique_component_name(block, name), component)
    return component
