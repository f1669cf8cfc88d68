"""One solve from end to end: read the model, try the methods, and hand back the results."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from pyomo.common.config import ConfigDict
from pyomo.common.gc_manager import PauseGC
from pyomo.common.timing import TicTocTimer
from pyomo.opt import SolverResults

from ..components import lookup
from ..components.cautions import Notices
from ..components.chance_data import ChanceConstraintData
from ..errors import blaming
from ..options import logger, timing_logger
from ..progress import showing_progress
from .engines.choice import choose
from .loop.incumbent import Incumbent, OutOfTime
from .methods import certify
from .methods.attempt import Attempt
from .methods.order import optimise
from .reading.accepted import check_components
from .reading.deterministic import Deterministic
from .reading.problem import Problem
from .reading.squares import with_squares_as_cuts
from .reading.verifier import Verifier
from .results import loading
from .results.duals import price
from .results.endings import Ending, ending_of, results_of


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
            constraints, notices = lookup.enforced(model), Notices()
            attempt = prepare(model, constraints, config, incumbent)
            for each in attempt.problem.requirements:
                law = None if each.law.from_data or each.constraint.p == 1 else each.law
                notices.add_cautions(each.constraint, each.constraint.p, law)
        notices.issue()
        timer.toc("The chance solver compiled the model")
        ending = _ending(attempt, config.warmstart)
        timer.toc("The chance solver ran %d rounds", incumbent.rounds)
        results = results_of(attempt, ending)
        logger.debug("The chance solver: %s", results.solver.message)
        _hand_back(model, constraints, attempt, results, config)
    return results


def _ending(attempt: Attempt, warmstart: bool) -> Ending:
    problem = attempt.problem
    # Only linear rows can be checked here, and the others may not hold at the present values.
    can_judge = not problem.model.nonlinear and not certify.applies(attempt)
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


def _hand_back(
    model: Any, constraints: Sequence[Any], attempt: Attempt, results: Any, config: ConfigDict
) -> None:
    problem, x, suffixes = attempt.problem, attempt.incumbent.x, loading.import_suffixes(model)
    for suffix in suffixes.values() if config.load_solutions else ():
        suffix.clear()
    if x is None:
        return
    point = (x * problem.model.scales).tolist()
    values = [(variable, point[k]) for k, variable in problem.model.variables]
    wanted = {"dual", "rc"} & {*suffixes, *(config.suffixes or ())}
    is_in_time = attempt.incumbent.seconds_left > 0
    prices = price(attempt.priced, attempt.setup, x) if wanted and is_in_time else None
    entries = loading.suffix_entries(prices, constraints)
    if config.load_solutions:
        loading.load_solution(model, results, values, entries)
    else:
        loading.attach_solution(results, values, entries)
