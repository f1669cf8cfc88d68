"""The data for which some rows were fitted to an optimum, and a warning when those move."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core import Block, Param, value
from pyomo.gdp import Disjunct

from ...errors import warn
from ...stored import Stored, stored_as
from ..host.calls import notes_of_call
from ..host.guard import guards_of

# As a share of a bound: a Var that is this close to it is held by it.
_AT_BOUND = 1e-6


@stored_as("fitted data")
class FittedData(Stored):
    def __init__(self) -> None:
        #: The value of each Param.
        self.values = ComponentMap()
        #: For each Var: the least that it could be, its value at the optimum, and the most.
        self.ranges = ComponentMap()
        #: For each of either: the share by which it may move before the rows lose notably.
        self.leeways = ComponentMap()
        #: The changes of which the user was last told.
        self.told: list[Any] = []

    def watch(self, entry: Any, at_optimum: float | None, leeway: float) -> None:
        if entry.is_variable_type():
            low, high = _range_of(entry)
            self.ranges[entry] = low, at_optimum, high
        else:
            self.values[entry] = value(entry, exception=False)
        self.leeways[entry] = leeway

    def warn_if_changed(self, bounds_count: bool, had_targets: bool) -> None:
        """Once for each change. All the guards of a model ask, and the first is answered."""
        checked = notes_of_call("fitted data")
        if id(self) in checked:
            return
        checked[id(self)] = self
        changes = [*self._moved_params(), *(self._moved_ranges() if bounds_count else ())]
        if changes and _is_refused(changes[0][0].model()):
            return
        before, self.told = self.told, [now for _, now in changes]
        if changes and self.told != before:
            others = f" (and {len(changes) - 1} more)" * (len(changes) > 1)
            warn(
                f"'{changes[0][0].name}'{others} {_what_is_new(changes[0][0])}, but the linear "
                "constraints were fitted to the optimum before that. They are still safe, but may "
                "cost more than they need, or leave no solution. Apply the transformation again"
                f"{', with the same targets' * had_targets}."
            )

    def _moved_params(self) -> Iterator[tuple[Any, Any]]:
        for entry, was in self.values.items():
            now = value(entry, exception=False)
            if now != was and self._is_far(entry, was, now):
                yield entry, now

    def _moved_ranges(self) -> Iterator[tuple[Any, Any]]:
        """A bound counts if it held the optimum, or if it now rules that out."""
        for variable, (low, at, high) in self.ranges.items():
            if (now := _range_of(variable)) == (low, high):
                continue
            for sign, old, new in zip((-1, 1), (low, high), now):
                near = _AT_BOUND * max(abs(at), 1)
                counts = abs(at - old) <= near or sign * (at - new) > near
                if counts and new != old and self._is_far(variable, at, new):
                    yield variable, now
                    break

    def _is_far(self, entry: Any, was: float | None, now: float | None) -> bool:
        if was is None or now is None:
            return True
        return abs(now - was) > self.leeways.get(entry, 0) * abs(was) * (1 + 1e-9)


def _is_refused(model: Any) -> bool:
    """Whether a solver will meet an error, which makes the warning needless."""
    guards = () if model is None else guards_of(model)
    return any(guard.tripwire.watched.objection() for guard in guards)


def _range_of(variable: Any) -> tuple[float, float]:
    low, high = (variable.value,) * 2 if variable.fixed else variable.bounds
    return -math.inf if low is None else low, math.inf if high is None else high


def _what_is_new(entry: Any) -> str:
    model = entry.model()
    params = () if model is None else model.component_objects(Param, descend_into=(Block, Disjunct))
    around = (param for param in params if getattr(param, "kind_of_error", None))
    if any(entry is each for param in around for each in param.originals.values()):
        return "has a new forecast"
    if not entry.is_variable_type():
        return "has a new value"
    return "is fixed at a new value" if entry.fixed else "has a new bound, or is no longer fixed"
