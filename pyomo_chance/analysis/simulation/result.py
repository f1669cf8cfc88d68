"""What ``simulate`` returns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from ... import limits
from ...arrays import Array
from ...components.convert.data import entries_of, names_components
from ...errors import ChanceError, blaming, listing
from ...result_table import ResultTable, shown_fields
from .originals import Original
from .outcomes import Outcomes

#: The shares of the outcomes that the bands of a fan chart hold.
_BANDS = (0.99, 0.9, 0.5)


@dataclass(frozen=True)
class SimulatedLimit:
    """How one constraint, one side of a ranged one, or one bound fared."""

    #: The name of the constraint or the Var.
    name: str
    #: ``lower``, ``upper`` or ``equality``; empty for an inequality that is whole.
    side: str
    #: The probability that its chance constraint asks for; 1 for any other.
    p: float
    #: The share of the outcomes in which it held.
    held: float
    #: The most by which it was missed, in its own units; zero if it never was.
    worst: float


class Held(Mapping):
    """The share of outcomes in which each constraint held, or the bounds of each Var.

    A key may be a name. An indexed component or a slice gives the share in which all entries held.
    """

    def __init__(self, size: int) -> None:
        self._size, self._entries = size, ComponentMap()
        #: For each entry and each component, a bit for each outcome in which it failed; or zero.
        self._failures = ComponentMap()

    def add(self, entry: Any, fails: Array | None, *other_keys: Any) -> None:
        self._entries[entry], bits = None, 0 if fails is None else np.packbits(fails)
        for key in (entry, entry.parent_component(), *other_keys):
            self._failures[key] = self._failures.get(key, 0) | bits

    def __getitem__(self, key: Any) -> float:
        if isinstance(key, str):
            key = next((each for each in self._failures if each.name == key), key)
        failures = 0
        for each in [key] if self._is_listed(key) else entries_of(key).by_index.values():
            if each not in self._failures:
                name = getattr(each, "name", each)
                raise KeyError(f"'{name}' is no constraint in force, and no Var with a bound.")
            failures = failures | self._failures[each]
        return (self._size - int(np.unpackbits(np.uint8(failures)).sum())) / self._size

    def _is_listed(self, key: Any) -> bool:
        return not isinstance(key, list) and key in self._failures

    def __repr__(self) -> str:
        return f"<the shares that held, for {len(self):,} constraints and Vars>"

    def __iter__(self) -> Iterator[Any]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)


class Tally:
    def __init__(self, size: int) -> None:
        self.rows: list[SimulatedLimit] = []
        self.held, self.all_hold = Held(size), np.ones(size, bool)
        #: The names of random data that stand for their own values in what was not converted.
        self.kept_values: list[str] = []

    def add(self, original: Original, holds: Any, excess: Any) -> None:
        """What never varies gets a row only if it fails."""
        entry, chance = original.entry, original.chance
        self.all_hold &= holds
        fails = None if np.all(holds) else ~np.broadcast_to(holds, len(self.all_hold))
        self.held.add(entry, fails, *[chance] * (chance is not None))
        if np.ndim(holds) or fails is not None:
            p, held = 1.0 if chance is None else chance.p, np.count_nonzero(holds) / np.size(holds)
            worst = 0.0 if fails is None else float(np.fmax.reduce(np.ravel(excess)))
            self.rows.append(SimulatedLimit(entry.name, original.side, p, held, worst))


class Simulation(ResultTable[SimulatedLimit]):
    """A plan in many outcomes. As a table, it has a :class:`SimulatedLimit` each, riskiest first.

    Index it by a Var or a random quantity for its value in each outcome. An indexed component or a
    slice gives one column for each entry.
    """

    _HEADINGS = ("limit", "asked", "held", "worst miss")

    def __init__(self, tally: Tally, outcomes: Outcomes, name: str, objective: Array | None):
        super().__init__(sorted(tally.rows, key=lambda row: row.held))
        self._outcomes, self._objective_name = outcomes, name
        self._kept_values = tally.kept_values
        #: The number of outcomes.
        self.size = outcomes.size
        #: The objective in each outcome; None if the model has none.
        self.objective = objective
        #: By constraint, the share of outcomes in which it held; by Var, that for its bounds.
        self.held = tally.held
        #: The share of outcomes in which all constraints and bounds held.
        self.together = float(tally.all_hold.mean())

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, (int, np.integer)):
            return self.rows[key]
        if not names_components(key):
            raise KeyError(f"{key!r} is not a component. Give a Var or a random quantity.")
        data = entries_of(key)
        if not data.is_indexed:
            return self._outcomes.of(key)
        limits.check_draws(self.size, len(data.by_index), "size, or ask for fewer entries")
        return np.array([self._outcomes.of(entry) for entry in data.by_index.values()]).T

    def plot(self, var: Any, ax: Any = None) -> Any:
        """Draw a fan chart of an indexed Var against its bounds, and return the axes.

        Args:
            var: An indexed Var or random quantity, or a slice such as ``m.flow[plant, bus, :]``.
            ax: Matplotlib axes to draw on.
        """
        from ...plots import plot_fan

        with blaming("plot()"):
            if not names_components(var) or not (data := entries_of(var)).is_indexed:
                raise ChanceError("a fan chart needs an indexed Var or a slice. Give one.")
        levels = [0.5, *(0.5 + side * share / 2 for share in _BANDS for side in (-1, 1))]
        entries = data.by_index.values()
        medians, *ends = np.array([np.quantile(self._outcomes.of(x), levels) for x in entries]).T
        bands = list(zip(_BANDS, ends[::2], ends[1::2]))
        bounds = np.array([getattr(x, "bounds", (None, None)) for x in entries], float).T
        return plot_fan(list(data.by_index), medians, bands, bounds, data.name, ax)

    def _columns(self) -> list[str]:
        return shown_fields(SimulatedLimit)

    def _cells(self, row: SimulatedLimit) -> Sequence[str]:
        name = f"{row.name}, {row.side}" if row.side else row.name
        return name, f"{row.p:.10g}", f"{row.held:.4f}", f"{row.worst:.4g}" if row.worst else "-"

    def _summary(self) -> str:
        held_out, origin = self._outcomes.held_out, ""
        if held_out is not None:
            origin = f" from {held_out:,} observations"
        origin += " (in-sample)" * self._outcomes.is_in_sample
        origin += " of the nominal distribution" * self._outcomes.is_nominal
        summary = (
            f"In {self.size:,} outcomes{origin}, all limits held together in {self.together:.2%}."
        )
        if self._kept_values:
            summary += f"\nOutside the conversion, {listing(self._kept_values, 3)} did not vary."
        if self.objective is None:
            return summary
        low, high = np.quantile(self.objective, [0.05, 0.95])
        return (
            f"{summary}\n'{self._objective_name}' has the mean {self.objective.mean():,.6g}, and "
            f"lies between {low:,.6g} and {high:,.6g} in 90% of them."
        )
