"""Variables of our own, which tools that walk a user's model should pass over."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pyomo.core import Var
from pyomo.core.base.range import NumericRange
from pyomo.core.base.set import InfiniteScalarRangeSet
from pyomo.core.base.var import IndexedVar

from ...stored import stored_as
from .pyomo_private import StoredComponent


@stored_as("counting numbers")
class Unlisted(StoredComponent, InfiniteScalarRangeSet):
    """Lists no member, since oemof and pyomo.dae go through the index set of all that they meet."""

    def __iter__(self) -> Iterator[int]:
        return iter(())


@stored_as("unscaled Var")
class Unscaled(StoredComponent, IndexedVar):
    """A Var that was added after ``core.scale_model``, and so has no original to go back to."""

    def __iter__(self) -> Iterator[int]:
        return iter(())


def counting_numbers() -> Any:
    """The index set 0, 1, 2, ... for a component that gains its entries one by one."""
    return Unlisted(ranges=[NumericRange(0, None, 1)])


def auxiliary_variables(kind: type = IndexedVar, **options: Any) -> Any:
    """A Var that gains an entry for each of 0, 1, 2, ... when that is first used."""
    return kind(counting_numbers(), dense=False, ctype=Var, **options)


def add_variables_to(block: Any, name: str, **options: Any) -> Any:
    """Put such a Var on a block."""
    originals = getattr(block.model(), "scaled_component_to_original_name_map", None)
    variables = auxiliary_variables(IndexedVar if originals is None else Unscaled, **options)
    block.add_component(name, variables)
    if originals is not None:
        originals[variables] = name
    return variables


def is_auxiliary(variable: Any) -> bool:
    return isinstance(variable.parent_component().index_set(), Unlisted)
