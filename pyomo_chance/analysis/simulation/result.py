"""What ``simulate`` returns."""

from __future__ import annotations

import numbers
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
#: The quantiles of a random bound that are drawn.
BOUND_LEVELS = 0.05, 0.5, 0.95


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


def _by_panel(by_index: Mapping[Any, Any]) -> dict[tuple, dict[Any, Any]]:
    """By the other indices, the entries along the one that stands for time."""
    keys = [key if isinstance(key, tuple) else (key,) for key in by_index]
    if len(set(map(len, keys))) > 1:
        return {(): dict(by_index)}
    are_numbers = [all(isinstance(x, numbers.Real) for x in part) for part in zip(*keys)]
    along = max(range(len(are_numbers)), key=lambda k: (are_numbers[k], k))
    panels: dict[tuple, dict[Any, Any]] = {}
    for key, entry in zip(keys, by_index.values()):
        panels.setdefault((*key[:along], *key[along + 1 :]), {})[key[along]] = entry
    return panels


class Tally:
    def __init__(self, size: int) -> None:
        self.rows: list[SimulatedLimit] = []
        self.held, self.all_hold = Held(size), np.ones(size, bool)
        #: The names of random data that stand for their own values in what was not converted.
        self.kept_values: list[str] = []
        #: By Var, and by 0 for lower or 1 for upper: the quantiles of a bound that is random.
        self.random_bounds = ComponentMap()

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
        self._kept_values, self._random_bounds = tally.kept_values, tally.random_bounds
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

    def plot(self, var: Any, ax: Any = None, most: int = 6) -> Any:
        """Draw a fan chart of an indexed Var against its bounds, and return the axes.

        With several indices, the last that is a number runs along the chart. Each value of the
        others gets a panel. The axes are then those of the first, whose ``figure`` holds them all.

        Args:
            var: An indexed Var or random quantity, or a slice such as ``m.flow[plant, bus, :]``.
            ax: Matplotlib axes to draw on, or a list with one for each panel.
            most: How many panels to draw.
        """
        from ...plots import plot_fans

        with blaming("plot()"):
            if not names_components(var) or not (data := entries_of(var)).is_indexed:
                raise ChanceError("a fan chart needs an indexed Var or a slice. Give one.")
            most = limits.whole_number("most", most, 1) if ax is None else np.size(ax)
        panels = _by_panel(data.by_index)
        fans = {key: self._fan(panels[key]) for key in list(panels)[:most]}
        return plot_fans(fans, len(panels), data.name, ax)

    def _fan(self, entries: dict[Any, Any]) -> Any:
        from ...plots import Fan

        levels = [0.5, *(0.5 + side * share / 2 for share in _BANDS for side in (-1, 1))]
        ends = [np.nanquantile(self._outcomes.of(x), levels) for x in entries.values()]
        medians, *sides = np.array(ends).T
        bounds = np.array([getattr(x, "bounds", (None, None)) for x in entries.values()], float)
        bounds = np.repeat(bounds[..., None], len(BOUND_LEVELS), axis=2)
        for own, entry in zip(bounds, entries.values()):
            for end, quantiles in self._random_bounds.get(entry, {}).items():
                own[end] = (np.fmin if end else np.fmax)(own[end], quantiles)
        bands = list(zip(_BANDS, sides[::2], sides[1::2]))
        return Fan(list(entries), medians, bands, bounds.transpose(1, 2, 0))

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
