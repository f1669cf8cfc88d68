"""SLSQP on smoothed quantiles: in a small model, a descent that takes milliseconds."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Sequence

import numpy as np

from ...arrays import Array, dense, row_norms
from ...deadline import check_time
from ...lazy import scipy
from ..engines.slsqp import independent_rows
from ..reading.problem import Problem
from .estimates import estimate

# In spreads: a point that fails by less has the cost of one that holds, as far as draws can tell.
_CLOSE = 3e-3


class _Enough(Exception):
    """SLSQP has no limit on the points that it tries, and on draws its line searches are long."""


class Smoothed:
    """The problem with estimates for its quantiles, in units that suit points like ``near``."""

    def __init__(self, problem: Problem, near: Array, points: int) -> None:
        self.model = model = problem.model
        self._points = points
        self.estimates = [estimate(problem, k) for k in range(len(problem.requirements))]
        sizes = np.abs(near[problem.is_risky])
        self._step = float(sizes.mean()) if sizes.any() else 1.0
        self._matrix = dense(model.matrix)
        self._hessian = None if model.hessian is None else dense(model.hessian)
        self.sees_every_point = not any(each.is_thinned for each in self.estimates)
        #: The numbers that one step handles.
        self.size = (
            sum(each.size for each in self.estimates) + (model.lower < model.upper).sum() ** 3
        )

    def descend(
        self, x: Array, windows: Sequence[float], bounds: tuple[Array, Array] | None = None
    ) -> tuple[float, Array]:
        """The cost and the point at which it ends. The cost is infinite if that point fails."""
        lower, upper = bounds or (self.model.lower, self.model.upper)
        cost, x = math.inf, np.clip(x, lower, upper)
        for window in windows:
            for each in self.estimates:
                each.rescale(x[each.columns], self._step)
            cost, x = self._minimise(x, window, lower, upper)
        return cost, x

    def tangents(self, x: Array, window: float) -> tuple[Array, Array]:
        """Each quantile in its spreads, and the gradients of those."""
        levels, slopes = np.empty(len(self.estimates)), np.zeros((len(self.estimates), len(x)))
        for k, each in enumerate(self.estimates):
            levels[k], slopes[k, each.columns] = each.tangent(x[each.columns], window)
        return levels, slopes

    def _gradient(self, x: Array) -> Array:
        return self.model.cost if self._hessian is None else self.model.cost + self._hessian @ x

    def _units(self, x: Array) -> Array:
        """SLSQP first takes the curvature to be one, which a column that adds one spread has."""
        weights = np.zeros(len(x))
        for each in self.estimates:
            added = np.where(each.spreads > 0, each.spreads, np.abs(each.centres))
            weights[each.columns] += ((added / each.scales[:, None]) ** 2).max(axis=0)
        with np.errstate(divide="ignore"):
            return np.where(weights > 0, weights**-0.5, np.maximum(np.abs(x), self._step))

    def _minimise(
        self, start: Array, window: float, lower: Array, upper: Array
    ) -> tuple[float, Array]:
        model, free = self.model, lower < upper
        units, lowest = self._units(start)[free], (math.inf, start)
        latest, points = start, 0
        known: dict[bytes, tuple[Array, Array]] = {}

        def point(moves: Array) -> Array:
            x = start.copy()
            x[free] += units * moves
            return np.clip(x, lower, upper)

        def chance_rows(moves: Array) -> tuple[Array, Array]:
            nonlocal lowest, latest, points
            if moves.tobytes() not in known:
                if (points := points + 1) > self._points:
                    raise _Enough
                check_time()
                latest = x = point(moves)
                levels, slopes = self.tangents(x, window)
                known.clear()
                known[moves.tobytes()] = -levels, -slopes[:, free] * units
                if levels.max() <= _CLOSE and model.objective_at(x) < lowest[0] and model.holds(x):
                    lowest = model.objective_at(x), x
            return known[moves.tobytes()]

        moves = np.zeros(len(units))
        steepest = np.linalg.norm(chance_rows(moves)[1], axis=1).max()
        if not free.any():
            return lowest
        # The cost is scaled so that the multipliers are about one.
        weight = (steepest or 1) / (np.linalg.norm(self._gradient(start)[free] * units) or 1)
        first = model.objective_at(start)
        chance = {
            "type": "ineq",
            "fun": lambda moves: chance_rows(moves)[0],
            "jac": lambda moves: chance_rows(moves)[1],
        }
        with warnings.catch_warnings(), contextlib.suppress(_Enough):
            warnings.simplefilter("ignore", RuntimeWarning)  # It tells when it clips to a bound.
            scipy.optimize.minimize(
                lambda moves: weight * (model.objective_at(point(moves)) - first),
                moves,
                jac=lambda moves: weight * self._gradient(point(moves))[free] * units,
                method="SLSQP",
                bounds=scipy.optimize.Bounds(*((x - start)[free] / units for x in (lower, upper))),
                constraints=[chance, *self._own_rows(start, free, units)],
                options={"ftol": 1e-4},
            )
        is_lost = lowest[0] == math.inf and np.isfinite(latest).all()
        return (math.inf, latest) if is_lost else lowest

    def _own_rows(self, start: Array, free: Array, units: Array) -> list[dict]:
        """The model's linear constraints, in the form that SLSQP takes."""
        model, rows, now = self.model, self._matrix[:, free] * units, self._matrix @ start
        lengths = row_norms(rows)
        is_used, is_equality = lengths > 0, model.row_lower == model.row_upper
        lengths[~is_used] = 1
        rows /= lengths[:, None]
        above, below = (now - model.row_lower) / lengths, (model.row_upper - now) / lengths
        equal = independent_rows(rows, np.flatnonzero(is_equality))
        low, high = (is_used & ~is_equality & np.isfinite(side) for side in (above, below))
        blocks = (
            ("eq", rows[equal], above[equal]),
            ("ineq", np.vstack([rows[low], -rows[high]]), np.r_[above[low], below[high]]),
        )
        return [
            {"type": kind, "fun": lambda x, a=a, b=b: a @ x + b, "jac": lambda x, a=a: a}
            for kind, a, b in blocks
            if len(b)
        ]
