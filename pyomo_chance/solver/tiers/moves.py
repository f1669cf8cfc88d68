"""The moves of one integer Var, as columns of an integer program."""

from __future__ import annotations

import math

import numpy as np

from ...arrays import Array
from ..engines.master import Master

# Each further move ends this many times as far away as the one before, up to so many of them.
_GROWTH, _MOST_FURTHER = 4, 10
# One step may take a Var this far at least, if its bounds allow.
_LEAST_REACH = 1024


class Moves:
    """A move is made to the extent ``signs * x[switches] + offsets``.

    A Var with two values is its own switch. Any other has a binary for its first unit each way, and
    then further moves that can be made in part, each only as far as the one before it.
    """

    def __init__(self, master: Master, is_risky: Array) -> None:
        model, self.master = master.model, master
        self._lower, self._upper = np.ceil(model.lower), np.floor(model.upper)
        span = np.where(model.integer, self._upper - self._lower, 0)
        self._binary, self._general = np.flatnonzero(span == 1), np.flatnonzero(span > 1)
        columns, before = self._binary.tolist(), [-1] * len(self._binary)
        switches = self._binary.tolist()
        #: For each Var with more than two values, its moves up and its moves down.
        self._ways: list[tuple[Array, Array]] = []
        for column in self._general.tolist():
            # The effect of a Var that carries no risk is linear, so one long move shows it all.
            further = math.ceil(min(math.log(span[column], _GROWTH), _MOST_FURTHER))
            count, ways = 1 + (further if is_risky[column] else 1), []
            for _ in range(2):
                ways.append(len(columns) + np.arange(count))
                before += [-1, *ways[-1][:-1].tolist()]
                columns += [column] * count
                switches += master.add_bounded_columns(np.tile([0.0, 1], (count, 1)), 1).tolist()
            self._ways.append((ways[0], ways[1]))
        #: For each move: the column that it changes, and the column that says whether it is made.
        self.columns, self.switches = np.array(columns, int), np.array(switches, int)
        self._before = np.array(before, int)
        self._firsts = np.flatnonzero(self._before < 0)
        self._counted = self._firsts[is_risky[self.columns[self._firsts]]]
        self.most = len(self._counted)
        self._visited: list[Array] = []

    def start_at(self, x: Array) -> None:
        """Write the rows that tie the moves to this plan, and bar it and earlier ones beside it."""
        count = len(self._binary)
        #: How far from the plan each move ends.
        self.steps = np.zeros(len(self.columns))
        self.steps[:count] = np.where(x[self._binary] > self._lower[self._binary], -1, 1)
        self.signs, self.offsets = np.ones(len(self.columns)), np.zeros(len(self.columns))
        self.signs[:count] = self.steps[:count]
        self.offsets[:count] = -self.signs[:count] * x[self._binary]
        reach = max(_GROWTH * np.abs(x[self._general]).max(initial=0), _LEAST_REACH)
        for column, (ups, downs) in zip(self._general.tolist(), self._ways):
            self.steps[ups] = _ends(len(ups), min(self._upper[column] - x[column], reach))
            self.steps[downs] = -_ends(len(downs), min(x[column] - self._lower[column], reach))
            self._tie(column, x[column], ups, downs)
        self._visited.append(x[self.columns[self._firsts]])
        for plan in self._visited:
            self._bar(plan - self._visited[-1])

    def _tie(self, column: int, now: float, ups: Array, downs: Array) -> None:
        add_row, both = self.master.add_row, np.r_[ups, downs]
        lengths = self._increments(both, self.steps[both])
        add_row(np.r_[column, self.switches[both], 0], np.r_[1, -lengths, -now], is_equality=True)
        add_row(np.r_[self.switches[[ups[0], downs[0]]], 0], np.array([1.0, 1.0, -1.0]))
        for move in both[self._before[both] >= 0]:
            add_row(self.switches[[move, self._before[move]]], np.array([1.0, -1.0]))

    def _bar(self, way_back: Array) -> None:
        """Only a plan within one unit in each Var can be barred by a row."""
        if np.abs(way_back).max(initial=0) > 1:
            return
        everything = np.arange(len(self.columns))
        is_needed = way_back == self.steps[self._firsts]
        weights = -np.abs(self._increments(everything, self.steps))
        weights[self._firsts[is_needed]] = 1
        self._write(everything, weights, is_needed.sum() - 1)

    def among(self, columns: Array) -> tuple[Array, Array]:
        """The moves of some sorted columns, and the place of each one's column among those."""
        chosen = np.flatnonzero(np.isin(self.columns, columns))
        return chosen, np.searchsorted(columns, self.columns[chosen])

    def effect(self, chosen: Array, changes: Array) -> tuple[Array, Array]:
        """As columns and coefficients: a sum that changes by so much at the end of each move."""
        return self._weighted(chosen, self._increments(chosen, changes))

    def _increments(self, chosen: Array, totals: Array) -> Array:
        """What each move adds to the one before it, which is also before it in ``chosen``."""
        return totals - np.where(self._before[chosen] >= 0, np.roll(totals, 1), 0)

    def _weighted(self, chosen: Array, weights: Array) -> tuple[Array, Array]:
        constant = weights @ self.offsets[chosen]
        return np.r_[0, self.switches[chosen]], np.r_[constant, weights * self.signs[chosen]]

    def limit(self, radius: int) -> int:
        """Let only so many of the Vars that carry risk move. Returns the row's handle."""
        return self._write(self._counted, np.ones(self.most), radius)

    def _write(self, chosen: Array, weights: Array, most: float) -> int:
        columns, values = self._weighted(chosen, weights)
        values[0] -= most
        return self.master.add_row(columns, values)


def _ends(count: int, room: float) -> Array:
    """One, four, sixteen and so on, and at last all the room that there is."""
    ends = np.r_[float(_GROWTH) ** np.arange(count - 1), np.inf]
    return np.minimum(ends, max(room, 1))
