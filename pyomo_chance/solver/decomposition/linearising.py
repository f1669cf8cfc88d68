"""Sequential linearisation with move limits. The ordinary search solves each step."""

from __future__ import annotations

import copy
import math

import numpy as np

from ...arrays import Array
from ...lazy import scipy
from .. import budgets
from ..engines.choice import Setup
from ..engines.slsqp import Point, Rows
from ..reading.problem import Problem
from .search import Decomposition

# As a share of each Var: a move at which the plan has settled.
_LAST_MOVE = 2e-4
# What a move limit is multiplied by when its Var turns back, and when it goes on to the limit.
_SHRINK, _GROW = 0.5, 1.4
# A last move, in its Var's first size, that shows that the cost falls without limit.
_RUN_OFF = 1e7


def optimum(
    work: Decomposition, problem: Problem, setup: Setup, blocks: list[Rows], move: float, x: Array
) -> Point:
    """Of ``problem`` with those rows. At first each Var may ``move`` by that share of its size.

    A limit shrinks when its Var turns back. Tangents at points that failed stay for as long as the
    functions are above them, which keeps integers from going round in circles.
    """
    model, is_limited = problem.model, work.decisions_in(work.expressions)
    sizes = np.abs(x) + 0.1 * np.minimum(
        np.abs(x[is_limited]).max(initial=0) or 1, model.upper - model.lower
    )
    limits, before = np.where(is_limited, move * sizes, np.inf), 0 * x
    best, cuts, is_known = Point(x, math.inf, math.inf), _Tangents.none(len(x)), False
    for _ in range(budgets.LINEARISATIONS):
        tangents = _Tangents.at(blocks, x)
        if not np.isfinite(tangents.values).all():
            if best.miss == math.inf:
                break
            x, limits = model.cleaned((x + best.x) / 2), _SHRINK * limits
            continue
        if is_known:
            best = min(best, Point(x, model.objective_at(x), tangents.miss), key=lambda x: x.rank)
            is_still = (np.abs(before) <= _LAST_MOVE * sizes)[is_limited].all()
            if is_still and (tangents.miss <= 1 or not before.any()):
                break
        cuts = cuts.below(tangents, x)
        moved = _step(work, problem, setup, x, limits, tangents, cuts)
        if moved is None:
            break
        cuts, step = cuts.joined(tangents.failing()), moved - x
        is_at_limit = np.abs(step) >= 0.99 * limits
        limits *= np.where(step * before < 0, _SHRINK, np.where(is_at_limit, _GROW, 1))
        x, before, is_known = moved, step, True
    else:
        if best.is_feasible and (np.abs(before) > _RUN_OFF * sizes)[is_limited].any():
            return best._replace(cost=-math.inf)
    return best


class _Tangents:
    """Rows ``matrix @ x`` that are at most zero, or zero, each with its function's number."""

    def __init__(self, matrix: Array, numbers: Array, is_equality: Array, values: Array) -> None:
        self.matrix, self.numbers, self.is_equality, self.values = (
            matrix,
            numbers,
            is_equality,
            values,
        )
        self.miss = 0.0

    @classmethod
    def none(cls, width: int) -> _Tangents:
        return cls(np.empty((0, width)), np.empty(0, int), np.empty(0, bool), np.empty(0))

    @classmethod
    def at(cls, blocks: list[Rows], x: Array) -> _Tangents:
        parts = [each.function(x) for each in blocks]
        values, matrix = map(np.concatenate, zip(*parts))
        low, high, tolerances = np.repeat([x[1:] for x in blocks], [len(x) for x, _ in parts], 0).T
        values = values - high
        matrix[:, 0] += values - matrix @ x
        found = cls(matrix, np.arange(len(values)), low == high, values)
        found.miss = (np.where(low == high, np.abs(values), values) / tolerances).max(initial=0)
        return found

    def _where(self, is_kept: Array) -> _Tangents:
        parts = self.matrix, self.numbers, self.is_equality, self.values
        return _Tangents(*(each[is_kept] for each in parts))

    def failing(self) -> _Tangents:
        return self._where((self.values > 0) & ~self.is_equality)

    def below(self, present: _Tangents, x: Array) -> _Tangents:
        return self._where(self.matrix @ x <= present.values[self.numbers] + 1e-9)

    def joined(self, other: _Tangents) -> _Tangents:
        names = "matrix", "numbers", "is_equality", "values"
        return _Tangents(*(np.concatenate([getattr(x, k) for x in (self, other)]) for k in names))


def _step(
    work: Decomposition,
    problem: Problem,
    setup: Setup,
    x: Array,
    limits: Array,
    tangents: _Tangents,
    cuts: _Tangents,
) -> Array | None:
    """If the limits leave no point: part of the way towards the rows, then with wider limits."""
    for share, widening in ((1, 1), (0.3, 1), (0.3, 4), (0.05, 4), (1, np.inf)):
        rows = tangents.joined(cuts) if share == 1 and widening == 1 else tangents
        matrix = rows.matrix.copy()
        matrix[: len(tangents.values), 0] -= (
            (1 - share) * tangents.values.clip(0) * ~tangents.is_equality
        )
        reach = np.maximum(widening * limits, problem.model.integer)
        found = work.best.aside()
        found.hint, found.takes_bounds = x, False
        work.solve(_with_rows(problem, matrix, rows.is_equality, x, reach), setup, found)
        if found.x is not None:
            return found.x
    return None


def _with_rows(
    problem: Problem, matrix: Array, is_equality: Array, x: Array, reach: Array
) -> Problem:
    model, sides = copy.copy(problem.model), -matrix[:, 0]
    matrix[:, 0] = 0
    # An engine's tolerance must be small beside a spread, whatever the units of the Vars.
    scales = 1 / np.minimum(np.abs(matrix).max(axis=1), 1).clip(1e-9)
    added = scipy.sparse.csr_array(matrix * scales[:, None])
    model.matrix = scipy.sparse.csr_array(scipy.sparse.vstack([model.matrix, added]))
    model.row_lower = np.r_[model.row_lower, np.where(is_equality, sides * scales, -np.inf)]
    model.row_upper = np.r_[model.row_upper, sides * scales]
    lower, upper = (np.clip(x + sign * reach, model.lower, model.upper) for sign in (-1, 1))
    lower, upper = (
        np.where(model.integer, np.ceil(lower - 1e-9), lower),
        np.where(model.integer, np.floor(upper + 1e-9), upper),
    )
    return problem.changed(model=model).within(lower, upper)
