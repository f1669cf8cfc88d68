"""The plan under the smooth stand-ins of expressions: by SLSQP, or by linearising them in turn."""

from __future__ import annotations

import graphlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ...arrays import Array
from ...expressions.tape import FEATURE
from .. import budgets
from ..engines import smooth
from ..engines.slsqp import Point, Rows, local_optimum
from ..loop.outcome import Stop
from ..reading.problem import Problem
from . import linearising
from .expression_stage import ExpressionAverage, ExpressionHolding
from .search import Decomposition

# On draws, a gain below this share of the first step's is noise.
_PRECISION = 1e-6
# As shares of each Var: the first move limit from a start, and from a plan that is already good.
_FIRST_MOVE, _NEAR_MOVE = 0.3, 0.03
# A gain that stands for infinity.
_ENDLESS = 1e20


class NonlinearPlanner:
    def __init__(self, work: Decomposition) -> None:
        self.work, self._setup = work, replace(work.setup.without_proof(), wants_global=False)
        self._holdings = [x for x in work.expressions if isinstance(x, ExpressionHolding)]
        self._averages = [x for x in work.expressions if isinstance(x, ExpressionAverage)]
        #: The start that has led to the best plan on few draws.
        self._origin: Array | None = None

    def start(self) -> Array:
        """The best plan on few draws. Where every limit is smooth, the first feasible one will do.

        There is then likely none, once two starts have failed at the same place.
        """
        work, model = self.work, self.work.problem.model
        found, lost = [], list[Array]()
        is_rough = any(each.form.compiled.tape.is_rough for each in work.expressions)
        for start in smooth.starts(model, work.problem.verifier.seed):
            x, stop = model.cleaned(start), Stop.NO_POINT
            work.learn(x)
            for _ in range(budgets.ROUNDS_FROM_A_START):
                planned, stop = self.plan(x)
                if planned is None or work.learn(x := planned):
                    break
            if stop is Stop.SETTLED:
                found.append((x, model.cleaned(start)))
            elif not np.allclose(work.latest, start):
                lost.append(work.latest)
            is_dead_end = len(lost) > 1 and np.allclose(lost[-1], lost[-2], 1e-2) and not found
            if ((found or is_dead_end) and not is_rough) or stop is Stop.UNBOUNDED:
                break
        if found:
            x, self._origin = min(found, key=lambda pair: model.objective_at(pair[0]))
        return x

    def accept(self, x: Array) -> bool:
        """Each plan is a local optimum on its draws."""
        return True

    def plan(self, hint: Array) -> tuple[Array | None, Stop]:
        work = self.work
        problem = work.without_costs(work.stand_in(), work.unknown_costs)
        setting = {x.column: x for x in work.expressions if x in work.costs}
        for column in _in_order({k: x.features.indices for k, x in setting.items()}):
            hint = setting[column].settled(hint)
        found = self._optimum(problem, hint)
        seen = problem.assess(problem.model.cleaned(found.x))
        if any(each.is_astray(hint, seen.x) for each in self._holdings):
            work.latest = hint
            return None, Stop.NO_POINT
        if _has_run_off(problem, found):
            return None, Stop.NO_POINT if self._is_on_detour else Stop.UNBOUNDED
        work.best.log(problem, seen, len(work.expressions))
        work.latest = seen.x
        if found.is_feasible:
            return seen.x, Stop.STALLED if self._is_on_detour else Stop.SETTLED
        if np.allclose(found.x, hint, 1e-2, 0):
            return None, Stop.NO_POINT
        return seen.x, Stop.STALLED  # Draws that suit the new point may yet show a way.

    @property
    def _is_on_detour(self) -> bool:
        """The next point is then the nearest that gains some room, whatever it costs."""
        return any(each.detour for each in self._holdings)

    def _optimum(self, problem: Problem, hint: Array) -> Point:
        search = self._by_slsqp if self._suits_slsqp(problem) else self._by_linearising
        while True:
            found = search(problem, hint)
            # New draws may have no value at the hint.
            if found.miss == math.inf and self._origin is not None:
                found = search(problem, self._origin)
            if not _has_run_off(problem, found):
                return found
            # A scenario that had no row may yet stop it.
            if all([each.watch(found.x) for each in self._holdings]):  # noqa: C419
                return found

    def _suits_slsqp(self, problem: Problem) -> bool:
        return (
            self._setup.may_use_slsqp
            and len(self.work.expressions) == len(self.work.stages)
            and not (problem.is_sampled.any() or problem.model.cuts_squares)
            and not problem.model.nonlinear.ordered_sets
            and smooth.why_not_small(problem.model) is None
        )

    def _by_slsqp(self, problem: Problem, start: Array) -> Point:
        own = smooth.program_of(problem.model)
        rows = [*own.rows, *(each.rows() for each in self._holdings)]
        for column in (each.column for each in self._averages):
            itself = partial(smooth.linear, np.eye(1, len(start), column))
            rows.append(Rows(itself, own.lower[column], own.upper[column]))
        if problem.requirements:
            spreads = problem.assess(start).spread + problem.units * 1e-6
            room = self._setup.tol / 10
            rows.append(Rows(partial(_requirements, problem, spreads), -np.inf, -room, room / 2))

        # A feature may hold a mean, as well as be in one.
        functions = {**dict(own.derived), **{each.column: each.value for each in self._averages}}
        uses = {each.column: each.features.indices for each in self._averages}
        for column, tape in problem.model.nonlinear.tapes.features.items():
            uses[column] = [step.data for step in tape.steps if step.name == FEATURE]
        derived = [(column, functions[column]) for column in _in_order(uses)]
        objective = partial(_distance, start) if self._is_on_detour else own.objective
        program = replace(own, objective=objective, rows=rows, derived=derived)
        return local_optimum(replace(program, precision=_PRECISION), start)

    def _by_linearising(self, problem: Problem, start: Array) -> Point:
        blocks = [*(each.rows() for each in self._holdings), *map(_as_equality, self._averages)]
        move = _FIRST_MOVE if self._origin is None else _NEAR_MOVE
        return linearising.optimum(self.work, problem, self._setup, blocks, move, start)


def _distance(start: Array, x: Array) -> tuple[Array, Array]:
    """Σ ((x - start) / size)², with a size for each column."""
    sizes = np.abs(start) + 0.1 * (np.abs(start[1:]).max(initial=0) or 1)
    moves = np.nan_to_num(x - start) / sizes
    return np.array([moves @ moves]), (2 * moves / sizes)[None]


def _has_run_off(problem: Problem, found: Point) -> bool:
    return found.is_feasible and found.cost < -_ENDLESS * problem.model.cost_unit


def _in_order(uses: Mapping[int, Iterable[int]]) -> list[int]:
    """Some columns, each after those of them that it uses."""
    graph = {column: uses.keys() & set(used) - {column} for column, used in uses.items()}
    return [int(column) for column in graphlib.TopologicalSorter(graph).static_order()]


def _requirements(problem: Problem, spreads: Array, x: Array) -> tuple[Array, Array]:
    """Those that have formulas, in spreads."""
    seen, gradients = problem.assess(np.nan_to_num(x)), np.zeros((len(spreads), len(x)))
    for batch in problem.batches:
        cuts = batch.cuts(seen.of(batch.numbers), np.ones(batch.size, bool)).values
        np.add.at(gradients, (batch.numbers[batch.pattern.terms], batch.pattern.columns), cuts)
    return seen.excess / spreads, gradients / spreads[:, None]


def _as_equality(stage: ExpressionAverage) -> Rows:
    def gap(x: Array) -> tuple[Array, Array]:
        value, gradient = stage.value(x)
        gradient[0, stage.column] = -1
        return (value - x[stage.column]) * unit, gradient * unit

    unit = abs(stage.weight) / stage.spreads[0]
    return Rows(gap, 0.0, 0.0, 1e-4)
