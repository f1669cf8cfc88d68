"""A small nonlinear model as a smooth program, and the engine that solves that with SciPy alone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ...arrays import Array, dense
from ...expressions.tape import FEATURE, Tape
from ...lazy import scipy
from .. import budgets
from ..reading.deterministic import Deterministic
from .master import Duals, Master, Solution, Status
from .slsqp import Descent, Program, Rows, Smooth, local_optimum

# A point that is this many times the model's largest number has run off.
_ENDLESS = 1e9


def why_not_small(model: Deterministic) -> str | None:
    """SLSQP works on dense matrices, and each node of its branch and bound is a whole solve."""
    is_free = (model.lower < model.upper) & ~model.is_derived
    sizes = {
        "Vars": (is_free.sum(), budgets.SLSQP_COLUMNS),
        "integer Vars": ((is_free & model.integer).sum(), budgets.SLSQP_INTEGERS),
        "constraints": (
            model.matrix.shape[0] + len(model.nonlinear.constraints),
            budgets.SLSQP_ROWS,
        ),
    }
    for name, (count, most) in sizes.items():
        if count > most:
            return f"its {count:,} {name} are more than the {most:,} that SciPy is used for"
    return None


def program_of(model: Deterministic) -> Program:
    """Without its chance constraints."""
    nonlinear, matrix = model.nonlinear, dense(model.matrix)
    rows = [Rows(partial(linear, matrix), model.row_lower, model.row_upper)]
    if nonlinear.constraints:
        rows.append(Rows(partial(_on_tape, nonlinear.tapes.constraints), *nonlinear.sides))
    derived = [(k, partial(_on_tape, tape)) for k, tape in nonlinear.tapes.features.items()]
    return Program(_objective(model), rows, model.lower, model.upper, model.integer, derived)


def linear(matrix: Array, x: Array) -> tuple[Array, Array]:
    """Rows over the first of the columns."""
    gradients = np.zeros((len(matrix), len(x)))
    gradients[:, : matrix.shape[1]] = matrix
    return gradients @ np.nan_to_num(x), gradients


def _on_tape(tape: Tape, x: Array) -> tuple[Array, Array]:
    values, gradients = tape.evaluate({FEATURE: x}), np.zeros((len(tape.outputs), len(x)))
    for row, gradient in zip(gradients, tape.gradients(values, [FEATURE])):
        row[[column for _, column in gradient]] = list(gradient.values())
    return np.array([values[k] for k in tape.outputs], float), gradients


def _objective(model: Deterministic) -> Smooth:
    width, tape = len(model.cost), model.nonlinear.tapes.objective

    def objective(x: Array) -> tuple[Array, Array]:
        if tape is not None:
            value, gradient = _on_tape(tape, x)
            return model.sign * value, model.sign * gradient
        gradient = np.zeros((1, len(x)))
        gradient[0, :width] = model.cost + (
            0 if model.hessian is None else model.hessian @ x[:width]
        )
        return np.array([model.objective_at(x[:width])]), gradient

    return objective


def starts(model: Deterministic, seed: int = 0) -> Iterator[Array]:
    """The Vars' own values, then points spread over their bounds. Zero is often a pole."""
    low, high = model.lower, model.upper
    has_span = np.isfinite(high - low)
    given = np.full(len(low), np.nan)
    for column, variable in model.variables:
        given[column] = np.nan if variable.value is None else variable.value / model.scales[column]
    sizes = np.where(np.abs(given) > 0, np.abs(given), 1)

    def at(levels: Array) -> Array:
        distances = sizes * (levels / (1 - levels)) ** 2
        with np.errstate(invalid="ignore"):
            either_way = np.nan_to_num(given) + 3 * sizes * scipy.special.ndtri(levels)
            open_ended = np.where(np.isfinite(high), high - distances, either_way)
            open_ended = np.where(np.isfinite(low), low + distances, open_ended)
            return np.where(has_span, low + levels * (high - low), open_ended)

    middle = at(np.full(len(low), 0.53))
    yield np.clip(np.where(np.isnan(given), middle, given), low, high)
    hypercube = scipy.stats.qmc.LatinHypercube(len(low), seed=np.random.default_rng([seed, 0x57]))
    yield from map(at, hypercube.random(budgets.STARTS - 1).clip(0.01, 0.99))


def has_run_off(model: Deterministic, x: Array) -> bool:
    is_open = np.isinf(model.upper - model.lower) & ~model.is_derived
    return bool((np.abs(x[: len(is_open)][is_open]) > _ENDLESS * model.size).any())


class SmoothEngine:
    """It is a local method, so it proves nothing."""

    def __init__(self, master: Master) -> None:
        self.master, self._own = master, program_of(master.model)
        self._starts = list(starts(master.model))

    def solve(self, box: float | None, seconds: float) -> Solution:
        master, (handles, matrix, lower) = self.master, self.master.rows()
        rows = [*self._own.rows, Rows(partial(linear, dense(matrix)), lower, 0.0)]
        if len(master.cones()[0]):
            rows.append(Rows(self._cones(), -np.inf, 0.0))
        low, high = master.bounds(box)
        program = replace(self._own, rows=rows, lower=low, upper=high, integer=master.integer)
        if master.is_elastic:
            program = replace(program, objective=partial(linear, master.cost()[None]))
        for start in self._starts[: budgets.STARTS_IN_A_ROUND]:
            found = local_optimum(program, np.pad(start, (0, len(master.lower) - len(start))))
            if box is None and has_run_off(master.model, found.x):
                return Solution(Status.UNBOUNDED, is_proved=False)
            if found.is_feasible:
                self._starts = [found.x, *(x for x in self._starts[1:] if x is not start)]
                duals = partial(self._duals, program, found.x, handles)
                return Solution(Status.OPTIMAL, found.x, None, duals, is_proved=False)
        return Solution(Status.INFEASIBLE, is_proved=False)

    def _cones(self) -> Smooth:
        """‖Wx‖ - t for each."""
        sizes, (rows, columns, values) = self.master.cones()
        matrix, heads = np.zeros((sizes.sum(), len(self.master.lower))), np.cumsum(sizes) - sizes
        np.add.at(matrix, (rows, columns), values)
        bounds = matrix[heads]
        matrix[heads] = 0

        def excesses(x: Array) -> tuple[Array, Array]:
            images = matrix @ x
            norms = np.sqrt(np.add.reduceat(images**2, heads))
            slopes = np.add.reduceat(images[:, None] * matrix, heads) / norms.clip(1e-150)[:, None]
            return norms - bounds @ x, slopes - bounds

        return excesses

    def _duals(self, program: Program, x: Array, handles: Array) -> Duals:
        model = self.master.model
        rows, columns = Descent(program, x).multipliers()
        own = model.matrix.shape[0] + len(model.nonlinear.constraints)
        added = rows[own : own + len(handles)] / model.cost_unit
        return Duals(rows[:own], columns, dict(zip(handles.tolist(), added.tolist())))
