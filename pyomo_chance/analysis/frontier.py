"""``frontier``: the optimum for each of several probabilities."""

from __future__ import annotations

import math
import pickle
from collections.abc import Iterable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

from pyomo.core import Block, Var, value
from pyomo.gdp import Disjunct

from .. import limits
from ..components import lookup
from ..components.chance.cautions import Notices
from ..errors import ChanceError, blaming, require, warn
from ..progress import report_progress, showing_progress
from ..result_table import ResultTable, shown_fields
from ..solver.plugin import ChanceSolver
from ..solver.solve import solve
from ..stored import Stored, stored_as
from .check import check


@stored_as("FrontierPoint")
@dataclass(frozen=True)
class FrontierPoint(Stored):
    """The optimum at one probability."""

    #: The probability asked for.
    p: float
    #: The objective; NaN if there is no verified point.
    objective: float
    #: The lowest probability that a varied constraint achieves; NaN if there is no point.
    achieved: float
    #: Pyomo's termination condition, such as ``optimal`` or ``infeasible``; or ``error``.
    status: str
    #: The solver's explanation, or the error.
    message: str
    #: The value of each variable, by name.
    values: dict[str, float] = field(default_factory=dict, repr=False)


@stored_as("Frontier")
class Frontier(ResultTable[FrontierPoint]):
    """One :class:`FrontierPoint` for each probability, in the order given."""

    _HEADINGS = ("p", "objective", "achieved", "status")
    _MOST_SHOWN = 50

    def __init__(self, rows: Sequence[FrontierPoint], objective_name: str) -> None:
        super().__init__(rows)
        self._objective_name = objective_name

    def __getitem__(self, position: int) -> FrontierPoint:
        return self.rows[position]

    def plot(self, ax: Any = None) -> Any:
        """Draw the objective against the probability, and return the axes."""
        from ..plots import plot_frontier

        return plot_frontier(self.rows, self._objective_name, ax)

    def _columns(self) -> list[str]:
        return shown_fields(FrontierPoint)

    def _cells(self, row: FrontierPoint) -> Sequence[str]:
        figures = (
            ["-", "-"]
            if math.isnan(row.achieved)
            else [f"{row.objective:.8g}", f"{row.achieved:.5f}"]
        )
        status = f"error: {row.message}" if row.status == "error" else row.status
        return f"{row.p:.10g}", *figures, status

    def _summary(self) -> str:
        solved = sum(not math.isnan(row.achieved) for row in self.rows)
        return f"Frontier of '{self._objective_name}': {solved} of {len(self.rows)} points solved"


def frontier(
    model: Any, p: Iterable[float], executor: Any = None, *, targets: Any = None, **options: Any
) -> Frontier:
    """Solve with the chance solver at each probability. The model is left as it was.

    Args:
        model: The model, transformed or not.
        p: The probabilities.
        executor: Any ``concurrent.futures`` executor. By default the points are solved in turn.
        targets: The chance constraints, objectives or Blocks whose ``p`` varies. Default: all.
        **options: Options of ``SolverFactory("chance").solve``.
    """
    with blaming("frontier()"):
        levels = [
            limits.probability(level, or_one=True)
            for level in (p if isinstance(p, Iterable) else [p])
        ]
        config = ChanceSolver().configuration(options)
        varied = lookup.enforced(model) if targets is None else lookup.targeted(model, targets)
        objectives = lookup.check_objectives(model)
        if not levels or not varied or len(objectives) != 1:
            raise ChanceError(
                "it needs at least one p, a chance constraint, and one active objective."
            )
        limits.executor(executor)
    if min(levels) < 0.5:
        warn(f"frontier(): p={min(levels):g} is the probability of holding, not of failing.")
    notices = Notices()
    # A new p withdraws its rows before the solver can see them, and a worker's warnings are lost.
    for constraint in varied if executor is None else lookup.enforced(model):
        notices.add_if_cvar(constraint)
    notices.issue()
    with showing_progress("frontier", config.progress):
        if executor is None:
            calls = [
                (lambda level=level: _point(*_cloned(model, varied), level, options))
                for level in levels
            ]
        else:
            # A worker's warnings never reach this process.
            notices, varied_ids = Notices(), set(map(id, varied))
            for constraint in lookup.enforced(model):
                level = max(levels) if id(constraint) in varied_ids else constraint.p
                notices.add_cautions(constraint, level)
            notices.issue()
            parcel = _packed((model, varied, options))
            calls = [_submitted(executor, parcel, level) for level in levels]
        points: list[FrontierPoint] = []
        for level, call in zip(levels, calls):
            report_progress(f"point {len(points) + 1} of {len(levels)}")
            try:
                points.append(call())
            except Exception as error:
                points.append(
                    FrontierPoint(
                        level, math.nan, math.nan, "error", f"{type(error).__name__}: {error}"
                    )
                )
            if points[-1].status == "userInterrupt":
                warn(f"frontier(): interrupted at p={level:g}. The points so far are kept.")
                break
    if failed := [point for point in points if point.status == "error"]:
        warn(
            f"frontier(): {len(failed)} point(s) failed, first p={failed[0].p:g} with "
            f"{failed[0].message}"
        )
    return Frontier(points, objectives[0].name)


def _cloned(model: Any, varied: list[Any]) -> tuple[Any, list[Any]]:
    copies: dict[Any, Any] = {}
    return model.clone(copies), [copies[id(constraint)] for constraint in varied]


def _packed(contents: tuple) -> bytes:
    """cloudpickle also carries lambdas, and functions that the workers cannot import."""
    try:
        return require("cloudpickle", "parallel", "Sending this model to an executor").dumps(
            contents
        )
    except ImportError as missing:
        try:
            return pickle.dumps(contents)
        except (pickle.PicklingError, AttributeError):
            raise missing from None


def _submitted(executor: Any, parcel: bytes, level: float) -> Any:
    """A function that waits for the point, or raises what kept it from being submitted."""
    try:
        return executor.submit(_unpacked_point, parcel, level).result
    except Exception as error:
        failure: Future = Future()
        failure.set_exception(error)
        return failure.result


def _unpacked_point(parcel: bytes, level: float) -> FrontierPoint:
    model, varied, options = pickle.loads(parcel)
    return _point(model, varied, level, {**options, "progress": False})


def _point(model: Any, varied: list[Any], level: float, options: dict[str, Any]) -> FrontierPoint:
    for constraint in varied:
        constraint.set_probability(level)
    config = ChanceSolver().configuration(options)
    config.load_solutions = True
    results = solve(model, config)
    status, message = str(results.solver.termination_condition), results.solver.message
    if not results.solver.verified:
        return FrontierPoint(level, math.nan, math.nan, status, message)
    achieved = min(row.achieved for row in check(varied, progress=False))
    variables = model.component_data_objects(Var, descend_into=(Block, Disjunct))
    values = {variable.name: variable.value for variable in variables if variable.value is not None}
    objective = value(lookup.check_objectives(model)[0])
    return FrontierPoint(level, objective, achieved, status, message, values)
