"""One call for a solver object of any of Pyomo's three interfaces."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from pyomo.contrib.appsi import base as appsi
from pyomo.contrib.solver.common import base as newest
from pyomo.contrib.solver.common import results as newest_results
from pyomo.core import Objective
from pyomo.opt import TerminationCondition as Condition
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from ...highs_threads import one_at_a_time
from .settings import TIME_OPTIONS, as_number

# Pyomo's legacy interfaces to these ignore ``timelimit=``, so each gets an option of its own.
_OWN_TIME_OPTIONS = {"gurobi": "TimeLimit", "cplex": "timelimit"}


class Answer(NamedTuple):
    condition: Condition
    #: Loads the point. None if there is none.
    load: Callable[[], Any] | None
    bound: float | None
    #: After loading, the dual of each Constraint. It is empty if the solver has none.
    duals: Callable[[], Mapping[Any, float]]


def name_of(solver: Any) -> str:
    """Lower-case text in which the name of one of Pyomo's solvers appears; empty for others."""
    kinds = [x.__name__ for x in type(solver).__mro__ if x.__module__.startswith("pyomo.")]
    return " ".join([str(getattr(solver, "name", "")), *kinds]).lower() if kinds else ""


@one_at_a_time()
def is_available(solver: Any) -> bool:
    if _is_legacy(solver):
        return hasattr(solver, "available") and bool(solver.available(exception_flag=False))
    return bool(solver.available())


def _is_legacy(solver: Any) -> bool:
    return _unwrapped(solver) is not solver or not isinstance(
        solver, (appsi.Solver, newest.SolverBase)
    )


def _unwrapped(solver: Any) -> Any:
    """Pyomo's wrappers for the legacy interface keep the options of one solve for good."""
    for wrapper in (appsi.LegacySolverInterface, newest.LegacySolverWrapper):
        if isinstance(solver, wrapper):
            return super(wrapper, solver)
    return solver


def _appsi_options(solver: Any) -> str | None:
    names = (name for name in dir(type(solver)) if name.endswith("_options"))
    return next((name for name in names if not callable(getattr(solver, name))), None)


def options_of(solver: Any) -> dict[str, Any]:
    """Those that the user has set on a solver object, in the solver's own words."""
    if isinstance(solver, newest.SolverBase):
        return dict(solver.config.solver_options.value())
    name = _appsi_options(solver) if isinstance(solver, appsi.Solver) else "options"
    return dict(getattr(solver, name or "options", {}))


def settings_of(solver: Any) -> dict[str, Any]:
    """The same, with the gaps that were given in Pyomo's words."""
    config = getattr(solver, "config", None)
    gaps = {name: getattr(config, name, None) for name in ("rel_gap", "abs_gap", "mip_gap")}
    return {**{k: v for k, v in gaps.items() if v is not None}, **options_of(solver)}


@one_at_a_time()
def call(solver: Any, model: Any, options: Mapping[str, Any], seconds: float) -> Answer:
    """Solve without loading. The solver's own settings are used, and left as they were."""
    if isinstance(solver, appsi.Solver):
        return _call_appsi(solver, model, options, seconds)
    if not isinstance(solver, newest.SolverBase):
        return _call_legacy(solver, model, options, seconds)
    settings = solver.config.value()
    try:
        return _call_newest(solver, model, options, seconds)
    finally:
        solver.config.set_value(settings)  # A wrapped persistent solver wipes them as it starts.


def _call_newest(solver: Any, model: Any, options: Mapping[str, Any], seconds: float) -> Answer:
    own_limit = solver.config.time_limit or math.inf
    results = _unwrapped(solver).solve(
        model,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
        solver_options={**options_of(solver), **options},
        **({"time_limit": seconds} if seconds < own_limit else {}),
    )
    condition = newest_results.legacy_termination_condition_map[results.termination_condition]
    return _answer(results, condition, results.incumbent_objective, results.objective_bound)


def _call_legacy(solver: Any, model: Any, options: Mapping[str, Any], seconds: float) -> Answer:
    limit = {} if math.isinf(seconds) else {"timelimit": max(1, math.ceil(seconds))}
    if isinstance(solver, PersistentSolver):
        solver.set_instance(model)
    options = {**options, **_time_options(solver, seconds)}
    results = solver.solve(model, load_solutions=False, options=options, **limit)
    has_point = len(results.solution) > 0 and len(results.solution(0).variable) > 0

    def load() -> None:
        results.solver.status = "ok"  # Pyomo would log a warning for a point found at a limit.
        model.solutions.load_from(results)

    (objective,) = model.component_data_objects(Objective, active=True)
    bound = (
        results.problem.lower_bound if objective.is_minimizing() else results.problem.upper_bound
    )
    condition = results.solver.termination_condition
    return Answer(condition, load if has_point else None, bound, lambda: model.component("dual"))


def _time_options(solver: Any, seconds: float) -> dict[str, float]:
    """The time that is left, in the solver's own words, unless its own limit is shorter."""
    names = [option for name, option in _OWN_TIME_OPTIONS.items() if name in name_of(solver)]
    if not names or math.isinf(seconds):
        return {}
    own = {k: as_number(v) for k, v in options_of(solver).items() if k.lower() in TIME_OPTIONS}
    return dict.fromkeys(own or names, min([max(seconds, 1e-3), *filter(None, own.values())]))


def wants_suffix(solver: Any) -> bool:
    """Whether it gives duals only to a model that has a Suffix for them."""
    return not isinstance(solver, (appsi.Solver, newest.SolverBase))


def _call_appsi(solver: Any, model: Any, options: Mapping[str, Any], seconds: float) -> Answer:
    attribute = _appsi_options(solver)
    config, own = solver.config, getattr(solver, attribute) if attribute else {}
    try:
        solver.config = config()
        solver.config.load_solution = False
        if math.isfinite(seconds):
            solver.config.time_limit = min(seconds, config.time_limit or seconds)
        if attribute:
            setattr(solver, attribute, {**own, **options})
        results = _unwrapped(solver).solve(model)
    finally:
        solver.config = config
        if attribute:
            setattr(solver, attribute, own)
    condition = appsi.legacy_termination_condition_map[results.termination_condition]
    best, bound = results.best_feasible_objective, results.best_objective_bound
    return _answer(results, condition, best, bound)


def _answer(results: Any, condition: Any, best: Any, bound: Any) -> Answer:
    def duals() -> Mapping[Any, float]:
        try:
            return results.solution_loader.get_duals()
        except Exception:  # Each solver says with an exception of its own that it has none.
            return {}

    load = None if best is None else results.solution_loader.load_vars
    return Answer(condition, load, bound, duals)
