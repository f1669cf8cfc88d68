"""The random quantities that ``make_chance`` puts in the place of Params and fixed Vars."""

from __future__ import annotations

import math
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core.expr import value

from ...distributions.inputs.around import Around
from ...errors import ChanceError, listing, warn
from ...stored import Stored, stored_as
from ..host.construction import add_named
from ..random.random_param import RandomParam
from .data import Selection, check_is_fixed, noun_for


@stored_as("twins")
class Twins(Stored):
    """The random quantity that stands for each replaced Param or fixed Var, or for its error."""

    def __init__(self) -> None:
        self.quantities = ComponentMap()
        #: Those of the entries whose values no longer count.
        self.values = ComponentMap()
        #: Pairs (Param, RandomParam) for indexed Params that were replaced whole.
        self.whole: list[tuple[Any, Any]] = []

    def declare(self, data: Selection, given: Any, block: Any) -> None:
        """Put a RandomParam for some data on a block."""
        first = next(iter(data.by_index.values()))
        component, kind = first.parent_component(), None
        if isinstance(given, Around):
            given, kind = given.law, given.kind
        units = None if kind == "relative" else component.get_units()
        twin = RandomParam(*data.index_sets(), distribution=given, units=units)
        is_one_entry = not data.is_indexed and first is not component
        twin.column_name = first.index() if is_one_entry else component.local_name
        twin.kind_of_error = kind
        add_named(block, f"{component.local_name}_{'error' if kind else 'random'}", twin)
        for index, entry in data.by_index.items():
            if entry in self.quantities:
                raise ChanceError(
                    f"{noun_for(entry)} '{entry.name}' is listed twice. List it once."
                )
            self.add(entry, twin[index])
        if data.whole is not None and not data.whole.is_reference():
            self.whole.append((data.whole, twin))
        self.check_originals()

    def add(self, entry: Any, quantity: Any) -> None:
        self.quantities[entry] = quantity
        if quantity.error_kind is None:
            self.values[entry] = value(entry, exception=False)
        twin = quantity.parent_component()
        twin.originals = twin.originals or ComponentMap()
        twin.originals[quantity] = entry

    def of(self, entry: Any) -> Any:
        """The quantity for an entry of a Param, or None if that stays a number."""
        if self.whole and entry not in self.quantities and hasattr(entry, "parent_component"):
            for param, twin in self.whole:
                if entry.parent_component() is param:  # It has gained an index.
                    check_is_fixed(entry)
                    twin.index_set().add(entry.index())
                    self.add(entry, twin[entry.index()])
        return self.quantities.get(entry)

    def check_originals(self) -> None:
        for entry, quantity in self.quantities.items():
            check_is_fixed(entry)
            forecast = value(entry, exception=False) if quantity.error_kind else 0
            if forecast is None or not math.isfinite(forecast):
                raise ChanceError(
                    f"'{entry.name}' is {forecast}, but Around takes it for the forecast. Give it "
                    "a finite value."
                )

    def hidden(self) -> list[Any]:
        """The relative errors of forecasts that are zero. Nobody can observe those."""
        relative = (pair for pair in self.quantities.items() if pair[1].error_kind == "relative")
        return [quantity for entry, quantity in relative if value(entry, exception=False) == 0]

    def warn_of_new_values(self) -> None:
        new = [(x, was) for x, was in self.values.items() if value(x, exception=False) != was]
        self.values.update((entry, value(entry, exception=False)) for entry, _ in new)
        # A Param that had no value may well be given one for its other uses.
        changed = [entry for entry, was in new if was is not None]
        if changed:
            names = [entry.name for entry in changed]
            twin = self.quantities[changed[0]].parent_component().name
            warn(
                f"{noun_for(changed[0])} {listing(names)} has a new value, but make_chance "
                "replaced it, so in the chance constraint its distribution decides. Assign to "
                f"{twin}.distribution, or declare it with Around to follow its value."
            )
