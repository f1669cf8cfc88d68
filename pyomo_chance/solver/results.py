"""The outcome of a solve as ordinary Pyomo results."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from typing import Any

from pyomo.core import maximize, minimize
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus
from pyomo.opt import TerminationCondition as Condition

from ..components.pyomo_private import attach_symbols
from .problem import Problem
from .record import Record

_ENDINGS = {
    "optimal": (SolverStatus.ok, Condition.optimal, "The point is verified and globally optimal."),
    "local": (
        SolverStatus.ok,
        Condition.locallyOptimal,
        "The point is verified. It is the best found, but is not proved to be a global optimum.",
    ),
    "infeasible": (SolverStatus.warning, Condition.infeasible, "The model is infeasible."),
    "unbounded": (SolverStatus.warning, Condition.unbounded, "The model is unbounded."),
    "unfinished": (SolverStatus.warning, Condition.maxIterations, "The rounds did not converge."),
    "out of time": (SolverStatus.aborted, Condition.maxTimeLimit, "The time limit was reached."),
    "interrupted": (SolverStatus.aborted, Condition.userInterrupt, "The solve was interrupted."),
}


def results_of(problem: Problem, record: Record, ending: str, detail: str) -> SolverResults:
    """The status, the bounds and the counts. No solution is attached."""
    results, sign = SolverResults(), problem.program.sign
    solver = results.solver
    solver.name = "chance"
    solver.status, solver.termination_condition, message = _ENDINGS[ending]
    solver.message = solver.termination_message = detail or message
    if solver.status != SolverStatus.ok and not detail:
        kept = (
            "No verified point was found."
            if record.x is None
            else "The best verified point is kept."
        )
        solver.message = solver.termination_message = (
            message if ending == "unbounded" else f"{message} {kept}"
        )
    solver.wallclock_time = time.monotonic() - record.started
    solver.verified = record.x is not None
    solver.rounds, solver.expanded = record.rounds, record.expanded
    bound = min(record.bound, record.cost)
    solver.gap = record.cost - bound if math.isfinite(record.cost - bound) else None
    results.problem.name = problem.program.model.name
    results.problem.sense = minimize if sign > 0 else maximize
    results.problem.lower_bound, results.problem.upper_bound = sorted(
        [sign * bound, sign * record.cost]
    )
    return results


def attach_solution(results: SolverResults, values: Sequence[tuple[Any, float]]) -> None:
    """Store the values where ``model.solutions.load_from`` looks for them."""
    solution, symbols = _solution(results, values, [variable.name for variable, _ in values])
    results.solution.insert(solution)
    attach_symbols(results, symbols)


def load_solution(model: Any, results: SolverResults, values: Sequence[tuple[Any, float]]) -> None:
    """Give the Vars their values, and keep them in ``model.solutions`` as Pyomo's solvers do."""
    StaleFlagManager.mark_all_as_stale()
    for variable, number in values:
        variable.set_value(number, skip_validation=True)
    StaleFlagManager.mark_all_as_stale(delayed=True)
    if hasattr(model, "solutions"):
        solution, symbols = _solution(results, values, [f"x{k}" for k in range(len(values))])
        model.solutions.clear(clear_symbol_maps=False)
        model.solutions.add_symbol_map(symbols)
        model.solutions.add_solution(solution, id(symbols))


def _solution(
    results: SolverResults, values: Sequence[tuple[Any, float]], labels: list[str]
) -> tuple[Solution, SymbolMap]:
    solution, symbols = Solution(), SymbolMap()
    is_finished = results.solver.status == SolverStatus.ok
    solution.status = SolutionStatus.optimal if is_finished else SolutionStatus.feasible
    solution.gap = results.solver.gap
    symbols.addSymbols([(variable, label) for (variable, _), label in zip(values, labels)])
    solution.variable.update((label, {"Value": x}) for (_, x), label in zip(values, labels))
    return solution, symbols
