"""One call for a solver object of any of Pyomo's three interfaces."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from pyomo.contrib.appsi import base as appsi
from pyomo.contrib.solver.common import base as newest
from pyomo.contrib.solver.common import results as newest_results
from pyomo.opt import TerminationCondition as Condition
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver


class Answer(NamedTuple):
    condition: Condition
    #: Loads the point, and its duals if the model has a Suffix for them. None if there is none.
    load: Callable[[], Any] | None
    bound: float | None


def name_of(solver: Any) -> str:
    """Lower-case text in which the name of the solver behind an object appears."""
    kinds = " ".join(kind.__name__ for kind in type(solver).__mro__)
    return f"{getattr(solver, 'name', '')} {kinds}".lower()


def is_available(solver: Any) -> bool:
    if _is_legacy(solver):
        return hasattr(solver, "available") and bool(solver.available(exception_flag=False))
    return bool(solver.available())


def _is_legacy(solver: Any) -> bool:
    wrapped = isinstance(solver, (appsi.LegacySolverInterface, newest.LegacySolverWrapper))
    return wrapped or not isinstance(solver, (appsi.Solver, newest.SolverBase))


def call(solver: Any, model: Any, options: Mapping[str, Any], seconds: float) -> Answer:
    """Solve without loading. The solver's own settings are left as they were."""
    if _is_legacy(solver):
        return _call_legacy(solver, model, options, seconds)
    if isinstance(solver, appsi.Solver):
        return _call_appsi(solver, model, options, seconds)
    limit = {} if math.isinf(seconds) else {"time_limit": seconds}
    results = solver.solve(
        model,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
        solver_options=dict(options),
        **limit,
    )
    condition = newest_results.legacy_termination_condition_map[results.termination_condition]
    return _answer(model, results, condition, results.incumbent_objective, results.objective_bound)


def _call_legacy(solver: Any, model: Any, options: Mapping[str, Any], seconds: float) -> Answer:
    limit = {} if math.isinf(seconds) else {"timelimit": max(1, math.ceil(seconds))}
    if isinstance(solver, PersistentSolver):
        solver.set_instance(model)
    results = solver.solve(model, load_solutions=False, options=dict(options), **limit)
    has_point = len(results.solution) > 0 and len(results.solution(0).variable) > 0

    def load() -> None:
        results.solver.status = "ok"  # Pyomo would log a warning for a point found at a limit.
        model.solutions.load_from(results)

    condition = results.solver.termination_condition
    return Answer(condition, load if has_point else None, results.problem.lower_bound)


def _call_appsi(solver: Any, model: Any, options: Mapping[str, Any], seconds: float) -> Answer:
    attribute = next((name for name in dir(type(solver)) if name.endswith("_options")), None)
    config, own = solver.config, getattr(solver, attribute) if attribute else {}
    try:
        solver.config = config()
        solver.config.load_solution = False
        if math.isfinite(seconds):
            solver.config.time_limit = min(seconds, config.time_limit or seconds)
        if attribute:
            setattr(solver, attribute, {**own, **options})
        results = solver.solve(model)
    finally:
        solver.config = config
        if attribute:
            setattr(solver, attribute, own)
    condition = appsi.legacy_termination_condition_map[results.termination_condition]
    best, bound = results.best_feasible_objective, results.best_objective_bound
    return _answer(model, results, condition, best, bound)


def _answer(model: Any, results: Any, condition: Any, best: Any, bound: Any) -> Answer:
    def load() -> None:
        results.solution_loader.load_vars()
        if model.component("dual") is not None:
            model.dual.update(results.solution_loader.get_duals())

    return Answer(condition, None if best is None else load, bound)
