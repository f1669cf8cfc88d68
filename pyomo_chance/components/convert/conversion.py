"""What ``make_chance`` returns for a whole model, and how it keeps watch over that model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Constraint, Objective

from ...result_table import ResultTable, shown_fields
from ...stored import Stored, stored_as
from .. import lookup
from ..forms.form import are_unchanged
from ..forms.reader import nodes_of, read
from ..host.duals import lend
from .replacement import Twins
from .rules import Rules


@stored_as("Converted")
@dataclass(frozen=True)
class Converted(Stored):
    """What became of one component."""

    #: The name of the component.
    name: str
    #: One of: random, rule, chance constraint, holds in every outcome, expectation, unchanged.
    became: str
    #: How many of its entries did.
    count: int
    #: The name of what was generated for them, if anything.
    generated: str
    #: The generated component itself.
    component: Any = field(default=None, repr=False, compare=False)


@stored_as("Conversion")
class Conversion(ResultTable[Converted]):
    """A :class:`Converted` for each thing that became of a component."""

    _HEADINGS = ("component", "became", "entries", "generated")
    _MOST_SHOWN = 40

    def __getitem__(self, key: Any) -> Converted:
        """By position; or, by a component or its name, the first thing that became of it."""
        return self.rows[key] if isinstance(key, int) else self._named(key)

    def _columns(self) -> list[str]:
        return shown_fields(Converted)

    def _cells(self, row: Converted) -> Sequence[str]:
        return row.name, row.became, f"{row.count:,}", row.generated

    def _summary(self) -> str:
        count = sum(row.count for row in self.rows if row.became == "chance constraint")
        return f"make_chance wrote {count:,} chance constraint{'s' * (count != 1)}"


@stored_as("origins")
class Origins(Stored):
    """For a generated ChanceConstraint, the entry that each index stands for."""

    def __init__(self, originals: dict[Any, Any], watch: Watch) -> None:
        self.rows = {index: SimpleNamespace(original=each) for index, each in originals.items()}
        self.watch = watch

    def follow(self, chance: Any) -> None:
        self.watch.twins.warn_of_new_values()


@stored_as("watch")
class Watch(Stored):
    """Objects to any later edit that the generated components would miss."""

    title = "make_chance"

    def __init__(self, block: Any, twins: Twins) -> None:
        self.block, self.twins, self.rules = (
            block,
            twins,
            Rules(ComponentMap(), ComponentMap(), None),
        )
        #: The block that holds the slopes and the generated equalities.
        self.home: Any = None
        #: Each component that was read, with its expression then, and each Var with its bounds.
        self.expressions, self.bounds = ComponentMap(), ComponentMap()
        #: Pairs of an equality and the one at the means that replaces it.
        self.replaced: list[tuple[Any, Any]] = []
        self.random = ComponentMap()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "random": ComponentMap((each, None) for each in self.random)}

    def parent_block(self) -> Any:
        return self.home.parent_block()

    def values(self) -> tuple:
        return ()

    def remove_rows(self) -> None:
        pass

    def note(self, component: Any, nodes: Sequence[Any]) -> None:
        named = (node for node in nodes if node.is_named_expression_type())
        self.expressions.update((each, each.expr) for each in (component, *named))

    def objection(self) -> str | None:
        if self.parent_block() is None:
            return None
        lend(self, self.block, self._duals)
        cause = self._edit() or self._addition() or self._moved_mean()
        return cause and (
            f"make_chance('{self.block.name}'): {cause} since the call, and the generated "
            "components do not follow that. Finish the model, and apply other transformations, "
            "before make_chance. Keep a clone from before the call to try changes on."
        )

    def _duals(self, suffix: Any) -> list[tuple[Any, Any]]:
        return [(original, lambda row=row: suffix.get(row)) for original, row in self.replaced]

    def _edit(self) -> str | None:
        for component, expr in self.expressions.items():
            if not are_unchanged([(component, expr)]) or component.parent_component() is None:
                return f"'{component.name}' has changed"
        for variable, was in self.bounds.items():
            if not all(map(_is_same, (variable.lower, variable.upper, variable.fixed), was)):
                return f"the recourse Var '{variable.name}' has been fixed or given new bounds"
        return None

    def _addition(self) -> str | None:
        for kind in (Constraint, Objective):
            for component in lookup.ordinary(self.block, kind):
                if (
                    component not in self.expressions
                    and not component.parent_component().local_name.startswith("_")
                    and not lookup.is_inside(component, self.home)
                ):
                    nodes = list(nodes_of(component.expr))
                    is_plain = kind is Objective and component.expr.polynomial_degree() in (0, 1)
                    if any(
                        x in self.twins.quantities or (x in self.rules.slopes and not is_plain)
                        for x in nodes
                    ):
                        return f"'{component.name}', which involves randomness, has been added"
        return None

    def _moved_mean(self) -> str | None:
        for component, laws in list(self.random.items()):
            if component.source.laws is not laws:
                quantities = [x for x in component.values() if x in self.rules.means]
                means = [read([(each, 0)]).means()[0] for each in quantities]
                if not np.allclose(means, [self.rules.means[x] for x in quantities], 1e-9, 0):
                    return f"the mean of '{component.name}' has changed"
                self.random[component] = component.source.laws
        return None


def _is_same(now: Any, was: Any) -> bool:
    if hasattr(now, "is_expression_type") or hasattr(was, "is_expression_type"):
        return now is was or str(now) == str(was)
    return bool(now == was)
