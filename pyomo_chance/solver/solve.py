"""One solve from end to end: read the model, try the methods, and hand back the results."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from pyomo.common.config import ConfigDict
from pyomo.common.gc_manager import PauseGC
from pyomo.common.timing import TicTocTimer
from pyomo.opt import SolverResults

from ..arrays import Array
from ..components import lookup
from ..components.chance.cautions import Notices
from ..components.chance.chance_data import ChanceConstraintData
from ..errors import ChanceError, blaming
from ..options import logger, timing_logger
from ..progress import showing_progress
from .engines.choice import choose
from .loop.incumbent import Incumbent, OutOfTime
from .methods import certify, likeliest
from .methods.attempt import Attempt
from .methods.order import optimise
from .reading.accepted import check_components
from .reading.deterministic import Deterministic
from .reading.disjuncts import Flattened, has_disjuncts
from .reading.problem import Problem
from .reading.squares import with_squares_as_cuts
from .reading.verifier import Verifier
from .results import loading
from .results.duals import price
from .results.endings import Ending, ending_of, results_of

#: From a component that was compiled to the one that the user wrote, if there is one.
Back = Callable[[Any], Any]


def prepare(
    model: Any,
    constraints: Sequence[ChanceConstraintData],
    config: ConfigDict,
    incumbent: Incumbent,
) -> Attempt:
    """Compile the model, and choose its engine."""
    check_components(model)
    for constraint in constraints:
        constraint.check_rows_can_change()
    problem = Problem(Deterministic(model), constraints, Verifier(config.samples, config.seed))
    if not problem.model.nonlinear:
        problem = problem.rescaled()
    elif config.solver is None:
        problem = with_squares_as_cuts(problem)
    setup = choose(problem.model, config.solver, config.options or {}, config.tol)
    incumbent.allowed_gap = setup.gap if problem.model.integer.any() else 0
    return Attempt(problem, replace(setup, max_scenarios=config.max_scenarios), incumbent)


def _prepared(model: Any, config: ConfigDict, incumbent: Incumbent) -> tuple[Attempt, Back]:
    """Also the way from what was compiled to the user's own components."""
    constraints = lookup.enforced(model)
    if not has_disjuncts(model):
        return prepare(model, constraints, config, incumbent), lambda component: component
    for constraint in constraints:
        constraint.check_rows_can_change()
    flat = Flattened(model)
    return prepare(flat.copy, lookup.enforced(flat.copy), config, incumbent), flat.original_of


def multipliers_at_present(model: Any, config: ConfigDict) -> dict[int, Array]:
    """By the ``id`` of each chance constraint: the change in the optimum for a unit more room."""
    attempt, back = _prepared(model, config, Incumbent())
    linear, x = attempt.problem.model, attempt.problem.model.present_point()
    if x is None or linear.objective is None:
        raise ChanceError("the model holds no optimum. Solve it first, with an objective.")
    if certify.applies(attempt) or likeliest.applies(attempt):
        optimise(attempt)  # Only its last step has duals.
    prices = price(attempt.priced, attempt.setup, x)
    if prices is None:
        raise ChanceError(
            "there are no duals at the present values. Solve first, by a solver that has them."
        )
    constraints = (each.constraint for each in attempt.problem.requirements)
    return {id(back(each)): prices.multipliers[id(each)] for each in constraints}


def solve(model: Any, config: ConfigDict) -> SolverResults:
    """Solve with checked options. A failure is in the results, and gives no warning."""
    timer = TicTocTimer(logger=timing_logger)
    with ExitStack() as stack:
        logs = [sys.stdout] * config.tee
        logs += [stack.enter_context(open(config.logfile, "w"))] if config.logfile else []
        incumbent = Incumbent(config.time_limit, logs)
        stack.enter_context(showing_progress("chance solver", config.progress and not config.tee))
        if config.solver is None:  # Pyomo solvers leave cycles behind each round.
            stack.enter_context(PauseGC())
        with PauseGC(), blaming("The chance solver"):
            (attempt, back), notices = _prepared(model, config, incumbent), Notices()
            for each in attempt.problem.requirements:
                law = None if each.law.from_data or each.constraint.p == 1 else each.law
                notices.add_cautions(back(each.constraint), each.constraint.p, law)
        notices.issue()
        timer.toc("The chance solver compiled the model")
        ending = _ending(attempt, config.warmstart)
        timer.toc("The chance solver ran %d rounds", incumbent.rounds)
        results = results_of(attempt, ending)
        logger.debug("The chance solver: %s", results.solver.message)
        _hand_back(model, back, attempt, results, config)
    return results


def _ending(attempt: Attempt, warmstart: bool) -> Ending:
    problem = attempt.problem
    # Only linear rows can be checked here, and the others may not hold at the present values.
    can_judge = (
        not problem.model.nonlinear
        and not certify.applies(attempt)
        and not likeliest.applies(attempt)
    )
    start = problem.model.present_point() if warmstart and can_judge else None
    try:
        if start is not None:
            attempt.incumbent.offer(problem, problem.assess(start))
        ending = ending_of(optimise(attempt))
    except OutOfTime:
        return Ending.OUT_OF_TIME
    except KeyboardInterrupt:
        return Ending.INTERRUPTED
    if ending is Ending.UNBOUNDED:
        attempt.incumbent.x = None
    return ending


def _hand_back(model: Any, back: Back, attempt: Attempt, results: Any, config: ConfigDict) -> None:
    problem, x, suffixes = attempt.problem, attempt.incumbent.x, loading.import_suffixes(model)
    for suffix in suffixes.values() if config.load_solutions else ():
        suffix.clear()
    if x is None:
        return
    point = (x * problem.model.scales).tolist()
    values = [(back(variable), point[k]) for k, variable in problem.model.variables]
    values = [pair for pair in values if pair[0] is not None]
    wanted = {"dual", "rc"} & {*suffixes, *(config.suffixes or ())}
    is_in_time = attempt.incumbent.seconds_left > 0
    prices = price(attempt.priced, attempt.setup, x) if wanted and is_in_time else None
    entries = loading.suffix_entries(
        prices, (each.constraint for each in problem.requirements), back
    )
    if config.load_solutions:
        loading.load_solution(model, results, values, entries)
        loading.remember_options(model, config, values)
    else:
        loading.attach_solution(results, values, entries)
