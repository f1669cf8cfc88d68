"""The forecasts for which some rows were fitted to an optimum."""

from __future__ import annotations

from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core import Block, Param, value
from pyomo.gdp import Disjunct

from ...errors import warn
from ...stored import Stored, stored_as


def take_new_values(values: ComponentMap) -> list[tuple[Any, Any]]:
    """Bring a record of some data up to date. Returns each entry that changed, and what it was."""
    changed = [(x, was) for x, was in values.items() if value(x, exception=False) != was]
    values.update((entry, value(entry, exception=False)) for entry, _ in changed)
    return changed


@stored_as("forecasts")
class Forecasts(Stored):
    """The present value of all the data that a model has declared with Around."""

    def __init__(self, model: Any) -> None:
        self.values = ComponentMap()
        for param in model.component_objects(Param, descend_into=(Block, Disjunct)):
            if getattr(param, "kind_of_error", None):
                self.values.update((x, value(x, exception=False)) for x in param.originals.values())

    def warn_if_changed(self) -> None:
        """Once for each change."""
        changed = take_new_values(self.values)
        if changed:
            warn(
                f"'{changed[0][0].name}' has a new forecast, but the linear constraints were "
                "fitted to the optimum for an earlier one. They are still safe, but may cost more "
                "than they need, or leave no solution. Apply the transformation again."
            )
