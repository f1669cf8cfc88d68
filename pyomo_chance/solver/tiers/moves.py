"""The moves of one integer Var by one, as columns of an integer program."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ..engines.subproblem import Subproblem


class Moves:
    """Each move is made if ``signs * x[switches] + offsets`` is 1, and not if it is 0.

    A Var with two values is its own switch. Any other has a binary for each way.
    """

    def __init__(self, subproblem: Subproblem, is_counted: Array) -> None:
        model, self.subproblem = subproblem.model, subproblem
        self._lower, self._upper = np.ceil(model.lower), np.floor(model.upper)
        span = np.where(model.integer, self._upper - self._lower, 0)
        self._binary, self._general = np.flatnonzero(span == 1), np.flatnonzero(span > 1)
        count = 2 * len(self._general)
        added = subproblem.add_bounded_columns(np.tile([0.0, 1.0], (count, 1)), count)
        self._ups, self._downs = added.reshape(2, -1)
        #: For each move: the column that it changes, and the column that says whether it is made.
        self.columns = np.r_[self._binary, self._general, self._general]
        self.switches = np.r_[self._binary, added]
        self._counted = np.flatnonzero(is_counted[self.columns])
        self.most = len(self._counted)
        self._visited: list[Array] = []

    def start_at(self, x: Array) -> None:
        """Write the rows that tie the moves to this plan, and bar it and all earlier ones."""
        is_down, ones = x[self._binary] > self._lower[self._binary], np.ones(len(self._general))
        self.steps = np.r_[np.where(is_down, -1.0, 1.0), ones, -ones]
        self.signs = np.r_[self.steps[: len(is_down)], ones, ones]
        self.offsets = np.r_[-self.signs[: len(is_down)] * x[self._binary], 0 * ones, 0 * ones]
        for column, up, down in zip(self._general, self._ups, self._downs):
            tie = np.array([1.0, -1.0, 1.0, -x[column]])
            self.subproblem.add_row(np.r_[column, up, down, 0], tie, is_equality=True)
            self.subproblem.add_row(np.r_[up, down, 0], np.array([1.0, 1.0, -1.0]))
        self._visited.append(x[self.columns])
        everything = np.arange(len(self.columns))
        for plan in self._visited:
            way_back = plan - x[self.columns]
            if np.abs(way_back).max(initial=0) <= 1:
                is_needed = way_back == self.steps
                self._write(everything, np.where(is_needed, 1.0, -1.0), is_needed.sum() - 1)

    def among(self, columns: Array) -> tuple[Array, Array]:
        """The moves of some sorted columns, and the place of each one's column among those."""
        chosen = np.flatnonzero(np.isin(self.columns, columns))
        return chosen, np.searchsorted(columns, self.columns[chosen])

    def weighted(self, chosen: Array, weights: Array) -> tuple[Array, Array]:
        """The sum of the weights of the moves that are made, as columns and their coefficients."""
        constant = weights @ self.offsets[chosen]
        return np.r_[0, self.switches[chosen]], np.r_[constant, weights * self.signs[chosen]]

    def limit(self, radius: int) -> int:
        """Allow only so many moves of the Vars that are counted. Returns the row's handle."""
        return self._write(self._counted, np.ones(self.most), radius)

    def _write(self, chosen: Array, weights: Array, most: float) -> int:
        columns, values = self.weighted(chosen, weights)
        values[0] -= most
        return self.subproblem.add_row(columns, values)
