"""Rows that model a requirement by its true change under each move of one integer Var.

At an integer point the gradient of a quantile misleads. It does not see the spread of an item that
is not yet chosen, and on atoms it means nothing.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ..reading.problem import Problem
from ..reading.requirement import NEAR, Assessment
from .estimates import estimate
from .moves import Moves

# The window of a gradient in the continuous Vars, as a share of the risk.
_WINDOW = 0.3
# In spreads: this close to the limit, draws cannot tell on which side a joint constraint is.
_CLOSE = 0.05
# In spreads, by how much a row falls as its risk falls by a factor e: least for rows that fail
# together, and most for independent ones.
_DECAYS = np.geomspace(0.1, 0.6, 12)
# The logarithms of the shares of the risk at which a row's share is matched by a tangent.
_KNOTS = np.array([0, -0.5, -1.2, -2.2, -3.5])


class Secants:
    """Its rows are in spreads, and give way if the program has no other solution."""

    def __init__(self, problem: Problem, number: int, moves: Moves) -> None:
        self.number, self.moves, self.master = number, moves, moves.master
        self.estimate = estimate(problem, number)
        self.columns, self.count = self.estimate.columns, len(self.estimate.scales)
        self._is_continuous = ~problem.model.integer[self.columns] & (self.columns > 0)
        if self.count > 1:
            self._logs = self.master.add_columns(self.count, -np.inf, 0)
            self._shares = self.master.add_columns(self.count, 0, 1)

    def write_tangent(self, seen: Assessment, doubt: float = 0.0) -> None:
        """The gradient after all, for a point that is not whole or whose integers are held."""
        x, level = seen.x[self.columns], self.level(seen)
        slopes = self.estimate.tangent(x, _WINDOW)[1]
        slopes[0] += level - doubt - slopes @ x
        self.master.add_row(np.r_[self.columns, self.master.elastic], np.r_[slopes, -1])

    def write(self, seen: Assessment, margin: float) -> None:
        x, level = seen.x[self.columns], self.level(seen) + margin
        chosen, places = self.moves.among(self.columns)
        # The first move is none at all.
        places, steps = np.r_[0, places], np.r_[0, self.moves.steps[chosen]]
        levels = self.estimate.after_moves(x, places, steps)
        levels += level - levels[0]
        if self.count == 1:
            self._write_row(x, 0, chosen, levels + self._bias(x, 0, levels[0], places, steps))
            return
        alone = self.estimate.rows_after_moves(x, places, steps)
        biases = [self._bias(x, k, row[0], places, steps) for k, row in enumerate(alone)]
        self._write_shares(x, chosen, levels, alone, np.array(biases))

    def _bias(self, x: Array, row: int, level: float, places: Array, steps: Array) -> Array:
        """Variances add up and spreads do not, so secants alone make every swap look like a gain.

        A tangent in the variance hides the gain from pooling risk. This goes half way to it.
        """
        estimate = self.estimate
        spreads = estimate.spreads_after_moves(x, row, places, steps)
        if spreads[0] < 1e-6:
            return np.zeros(len(places))
        radius = (level - estimate.centres[row] @ x / estimate.scales[row]) / spreads[0]
        return radius * (spreads - spreads[0]) ** 2 / (spreads + spreads[0]) / 2

    def _write_shares(
        self, x: Array, chosen: Array, levels: Array, alone: Array, biases: Array
    ) -> None:
        """Moves add up in each row, but not in the largest. So the rows share out the risk."""
        decay = _DECAYS[np.argmin(np.abs(_soft_maximum(alone[:, :1], _DECAYS) - levels[0]))]
        # The model is made true for each single move.
        alone = alone + levels - _soft_maximum(alone, decay) + biases
        for k, (log, share) in enumerate(zip(self._logs, self._shares)):
            self._write_row(x, k, chosen, alone[k], (log, -decay))
            for knot in _KNOTS:
                tangent = np.array([1, -np.exp(-knot), 1 - knot])
                self.master.add_row(np.array([log, share, 0]), tangent)
        self.master.add_row(np.r_[self._shares, 0], np.r_[np.ones(self.count), -1])

    def _write_row(
        self, x: Array, row: int, chosen: Array, levels: Array, extra: tuple[int, float] = (0, 0.0)
    ) -> None:
        slopes = np.zeros(len(x))
        if self._is_continuous.any():
            slopes = self.estimate.tangent(x, _WINDOW, [row])[1] * self._is_continuous
        slopes[0] = levels[0] - slopes @ x
        switches, changes = self.moves.effect(chosen, levels[1:] - levels[0])
        columns = np.concatenate([self.columns, switches, [self.master.elastic, extra[0]]])
        self.master.add_row(columns, np.concatenate([slopes, changes, [-1, extra[1]]]))

    def level(self, seen: Assessment) -> float:
        """The quantile at a point: from the law, where that is smooth and has been worked out."""
        x, excess = seen.x[self.columns], seen.excess[self.number]
        self.estimate.rescale(x, 1)
        spread, is_smooth = seen.spread[self.number], self.estimate.law.continuous
        if is_smooth and self.count == 1 and excess > -NEAR * spread:
            return float(excess / self.estimate.scales[0])
        if is_smooth and abs(excess) < _CLOSE * spread:
            return float(excess / spread)
        return float(self.estimate.after_moves(x, np.zeros(1, int), np.zeros(1))[0])


def _soft_maximum(levels: Array, decay: Array | float) -> Array:
    return decay * np.logaddexp.reduce(levels / decay, axis=0)
