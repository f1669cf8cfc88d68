"""What ``prices`` returns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from ..arrays import row_norms
from ..components.forms.form import Form
from ..components.random.random_param import quantities_of
from ..distributions.laws.product import independent
from ..errors import ChanceError
from ..result_table import ResultTable, shown_fields


class Scenario(ComponentMap):
    """By random quantity. A Param and the RandomParam that ``make_chance`` made of it are one."""

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(getattr(key, "original", key))

    def __contains__(self, key: Any) -> bool:
        return bool(super().__contains__(getattr(key, "original", key)))


@dataclass(frozen=True)
class Price:
    """What one chance constraint costs at the optimum."""

    #: The name of the constraint.
    name: str
    #: The probability asked for.
    p: float
    #: The change in the optimum for each unit added to the right-hand side, as Pyomo's duals are.
    per_unit: float
    #: The derivative of the optimum with respect to ``p``. On atoms, its average up to ``next_p``.
    per_probability: float
    #: On atoms, the next probability that can be had; otherwise None.
    next_p: float | None
    #: ``per_unit`` for each inequality of a joint constraint.
    per_row: tuple[float, ...] = field(repr=False)
    _form: Form = field(repr=False, compare=False)
    _point: Callable[[], Any] = field(repr=False, compare=False)
    _original: tuple[str, ...] = field(repr=False, compare=False)

    @cached_property
    def scenario(self) -> ComponentMap:
        """The outcome that binds. For a joint constraint, that of its dearest inequality."""
        pairs = ((quantities_of(source), positions) for source, positions in self._form.quantities)
        leaves = [entries[k] for entries, positions in pairs for k in positions]
        return Scenario(
            (leaf.original, leaf.outcome(number, leaf.original(exception=False)))
            for leaf, number in zip(leaves, self._point().tolist())
        )


class PriceTable(ResultTable[Price]):
    """One :class:`Price` for each chance constraint, dearest first.

    Index it by position, by name, by the constraint itself or by what ``make_chance`` made it of.
    """

    _HEADINGS = ("constraint", "p", "per unit", "per probability")

    def __init__(self, rows: Sequence[Price], integers_fixed: bool) -> None:
        order = lambda x: (-abs(np.nan_to_num(x.per_probability)), -abs(x.per_unit))  # noqa: E731
        super().__init__(sorted(rows, key=order))
        #: Whether the model has integers, which were fixed at their values.
        self.integers_fixed = integers_fixed

    def __getitem__(self, key: Any) -> Price:
        return self.rows[key] if isinstance(key, (int, np.integer)) else self._named(key)

    def plot(self, ax: Any = None, most: int = 10) -> Any:
        """Draw the dearest constraints as bars, and return the axes."""
        from ..plots import plot_bars

        rows = self._nonempty()[:most]
        values = [row.per_probability / 100 for row in rows]
        return plot_bars(
            [row.name for row in rows], values, "change in the optimum for 0.01 more of p", "", ax
        )

    def plot_scenario(self, constraint: Any = 0, ax: Any = None, most: int = 30) -> Any:
        """Draw the outcome that binds a constraint, by default the dearest, and return the axes."""
        from ..plots import plot_bars

        self._nonempty()
        row = self[constraint]
        centre, factor = independent(row._form.parts()).frame
        scores = (row._point() - centre) / np.maximum(row_norms(factor), 1e-300)
        names, shown = (
            [each.name for each in row.scenario],
            np.sort(np.argsort(-np.abs(scores))[:most]),
        )
        return plot_bars(
            [names[k] for k in shown],
            scores[shown].tolist(),
            "standard deviations from the centre",
            row.name,
            ax,
        )

    def _nonempty(self) -> Sequence[Price]:
        if not self.rows:
            raise ChanceError("The table is empty, since the model has no chance constraints.")
        return self.rows

    def _columns(self) -> list[str]:
        return shown_fields(Price)

    def _cells(self, row: Price) -> Sequence[str]:
        step = "" if row.next_p is None else f" (step to p={row.next_p:.6g})"
        return row.name, f"{row.p:.10g}", f"{row.per_unit:.6g}", f"{row.per_probability:.6g}{step}"

    def _summary(self) -> str:
        counted = f"{len(self):,} chance constraint{'s' * (len(self) != 1)}"
        return f"Prices of {counted}" + ", with the integers fixed" * self.integers_fixed
