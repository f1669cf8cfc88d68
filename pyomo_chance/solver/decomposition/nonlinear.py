"""The plan under the smooth stand-ins of expressions: by SLSQP, or by linearising them in turn."""

from __future__ import annotations

import copy
import graphlib
import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Array
from ...lazy import scipy
from .. import budgets
from ..engines import smooth
from ..engines.choice import Setup
from ..engines.slsqp import Point, Rows, local_optimum
from ..loop.incumbent import Incumbent
from ..loop.outcome import Outcome, Stop
from ..reading.problem import Problem
from .expression_stage import ExpressionAverage
from .search import Decomposition

# On draws, a gain below this share of the first step's is noise.
_PRECISION = 1e-6
# As shares of each Var: the first move limit, and one at which the plan has settled.
_FIRST_MOVE, _LAST_MOVE = 0.3, 2e-4
# What a move limit is multiplied by when its Var turns back, and when it goes on to the limit.
_SHRINK, _GROW = 0.5, 1.4
# A gain that stands for infinity, and a last move, in its Var's first size, that shows one.
_ENDLESS, _RUN_OFF = 1e20, 1e7


def solve(
    work: Decomposition, hint: Array, problem: Problem, setup: Setup, best: Incumbent
) -> Outcome:
    """As a search of ``problem``, with the expressions added. It starts from ``hint``."""
    for stage in _in_order([x for x in work.expressions if x in work.costs]):
        hint = stage.settled(hint)
    is_direct = (
        setup.may_use_slsqp
        and len(work.expressions) == len(work.stages)
        and not (problem.is_sampled.any() or problem.model.cuts_squares)
        and not problem.model.nonlinear.ordered_sets
        and smooth.why_not_small(problem.model) is None
    )
    search = partial(_by_slsqp if is_direct else _by_linearising, work, problem, setup)
    found = search(hint)
    if found.miss == math.inf and work.origin is not None:  # New draws have no value at the hint.
        found = search(work.origin)
    seen = problem.assess(problem.model.cleaned(found.x))
    if found.is_feasible and found.cost < -_ENDLESS * problem.model.cost_unit:
        return Outcome(Stop.UNBOUNDED)
    best.log(problem, seen, len(work.expressions))
    work.latest = seen.x
    if found.is_feasible:
        best.keep(problem, seen.x, found.cost)
        return Outcome(Stop.SETTLED, seen)
    # Draws that suit the new point may yet show a way.
    return Outcome(Stop.NO_POINT if np.allclose(found.x, hint, 1e-2, 0) else Stop.STALLED, seen)


def _in_order(stages: list[Any]) -> list[Any]:
    """Each after those whose Vars it uses."""
    by_column = {stage.column: stage for stage in stages}
    uses = {
        k: set(x.features.indices.tolist()) & by_column.keys() - {k} for k, x in by_column.items()
    }
    return [by_column[k] for k in graphlib.TopologicalSorter(uses).static_order()]


def _averages(work: Decomposition) -> list[ExpressionAverage]:
    return _in_order([each for each in work.expressions if isinstance(each, ExpressionAverage)])


def _rows(work: Decomposition) -> list[Rows]:
    return [each.rows() for each in work.expressions if not isinstance(each, ExpressionAverage)]


def _by_slsqp(work: Decomposition, problem: Problem, setup: Setup, start: Array) -> Point:
    own = smooth.program_of(problem.model)
    derived = [*own.derived, *((each.column, each.value) for each in _averages(work))]
    if own.derived and _averages(work):  # A feature may hold a mean, as well as be in one.
        derived += own.derived if _features_hold_means(work, problem) else []
    rows = [*own.rows, *_rows(work)]
    for each in _averages(work):
        unit = np.eye(1, len(start), each.column)
        rows.append(
            Rows(partial(smooth.linear, unit), own.lower[each.column], own.upper[each.column])
        )
    if problem.requirements:
        spreads, room = problem.assess(start).spread + problem.units * 1e-6, setup.tol / 10
        rows.append(Rows(partial(_requirements, problem, spreads), -np.inf, -room, room / 2))
    program = replace(own, rows=rows, derived=derived, precision=_PRECISION)
    return local_optimum(program, start)


def _features_hold_means(work: Decomposition, problem: Problem) -> bool:
    columns = {each.column for each in _averages(work)}
    steps = (x for tape in problem.model.nonlinear.tapes.features.values() for x in tape.steps)
    return any(step.name == "feature" and step.data in columns for step in steps)


def _requirements(problem: Problem, spreads: Array, x: Array) -> tuple[Array, Array]:
    """Those that have formulas, in spreads."""
    seen, gradients = problem.assess(np.nan_to_num(x)), np.zeros((len(spreads), len(x)))
    for batch in problem.batches:
        cuts = batch.cuts(seen.of(batch.numbers), np.ones(batch.size, bool)).values
        np.add.at(gradients, (batch.numbers[batch.pattern.terms], batch.pattern.columns), cuts)
    return seen.excess / spreads, gradients / spreads[:, None]


def _by_linearising(work: Decomposition, problem: Problem, setup: Setup, x: Array) -> Point:
    """Sequential linearisation with move limits. The ordinary search solves each step.

    A limit shrinks when its Var turns back. Tangents at points that failed stay for as long as the
    functions are above them, which keeps integers from going round in circles.
    """
    model, blocks = problem.model, [*_rows(work), *map(_as_equality, _averages(work))]
    is_limited = np.zeros(len(x), bool)
    is_limited[np.concatenate([each.features.indices for each in work.expressions])] = True
    is_limited[[0, *(each.column for each in work.costs)]] = False
    sizes = np.abs(x) + 0.1 * np.minimum(
        np.abs(x[is_limited]).max(initial=0) or 1, model.upper - model.lower
    )
    limits, before = np.where(is_limited, work.first_move * _FIRST_MOVE * sizes, np.inf), 0 * x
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
        cuts, move = cuts.joined(tangents.failing()), moved - x
        is_at_limit = np.abs(move) >= 0.99 * limits
        limits *= np.where(move * before < 0, _SHRINK, np.where(is_at_limit, _GROW, 1))
        x, before, is_known = moved, move, True
    else:
        if best.is_feasible and (np.abs(before) > _RUN_OFF * sizes)[is_limited].any():
            return best._replace(cost=-math.inf)
    return best


def _as_equality(stage: ExpressionAverage) -> Rows:
    def gap(x: Array) -> tuple[Array, Array]:
        value, gradient = stage.value(x)
        gradient[0, stage.column] = -1
        return (value - x[stage.column]) * unit, gradient * unit

    unit = abs(stage.weight) / stage.spreads[0]
    return Rows(gap, 0.0, 0.0, 1e-4)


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
