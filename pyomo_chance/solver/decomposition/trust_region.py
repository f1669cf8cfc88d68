"""Move limits about the last plan at which the planes were right.

An averaged quantile is convex only nearby, so cuts from far away may rule out its optimum.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ..reading.deterministic import Deterministic
from ..reading.problem import Problem

# As a share of each Var, or of the usual one if that is larger.
_FIRST_MOVE = 0.1


class TrustRegion:
    def __init__(self, model: Deterministic, is_limited: Array, tol: float) -> None:
        self._model, self._is_limited, self._tol = model, is_limited & ~model.integer, tol
        self._move, self._limits = _FIRST_MOVE, np.full(len(is_limited), np.inf)
        self._centre = np.zeros(len(is_limited))

    @property
    def has_limits(self) -> bool:
        return bool(np.isfinite(self._limits).any())

    def of(self, problem: Problem) -> Problem:
        ends = self._centre - self._limits, self._centre + self._limits
        return problem.within(*(x.clip(problem.model.lower, problem.model.upper) for x in ends))

    def move_to(self, x: Array) -> bool:
        """True if a limit has stopped a step that changed the cost. The next is then wider."""
        before, now = (self._model.objective_at(each) for each in (self._centre, x))
        is_notable = abs(now - before) > self._tol * abs(now - self._model.cost[0])
        is_at_limit = np.isclose(np.abs(x - self._centre), self._limits, 1e-2, 0).any()
        was_stopped = bool(is_notable and is_at_limit)
        self._centre, self._move = x, 2 * self._move if was_stopped else _FIRST_MOVE
        sizes = np.abs(x) * self._is_limited
        usual = np.median(sizes[sizes > 0]) if sizes.any() else np.inf
        self._limits = np.where(self._is_limited, self._move * np.maximum(sizes, usual), np.inf)
        return was_stopped
