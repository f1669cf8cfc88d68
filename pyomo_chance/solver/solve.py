"""One solve from end to end: read the model, search, and hand back the results."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

from pyomo.common.config import ConfigDict
from pyomo.common.gc_manager import PauseGC
from pyomo.common.timing import TicTocTimer
from pyomo.opt import SolverResults, SolverStatus

from ..arrays import Array
from ..components import lookup
from ..components.chance.cautions import Notices
from ..components.chance.chance_data import ChanceConstraintData
from ..components.host.changing import changing
from ..components.objective_uses import check_uses_of_objective
from ..components.onlookers import warn_of_onlookers, warn_of_uncovered_terms
from ..components.tails.uses import terms_of
from ..deadline import OutOfTime, ending_at
from ..errors import ChanceError, blaming, warn
from ..options import logger, timing_logger
from ..progress import showing_progress
from ..subproblems.outcomes import shared_with
from .decomposition import run as decomposition
from .decomposition.expression_stage import binding_outcomes
from .engines.choice import Setup, choose
from .loop.incumbent import Incumbent
from .loop.journal import Journal
from .loop.outcome import Outcome, Stop
from .reading.accepted import check_components
from .reading.as_expressions import as_expressions
from .reading.deterministic import Deterministic
from .reading.disjuncts import Flattened, has_disjuncts
from .reading.problem import Problem
from .reading.squares import with_squares_as_cuts
from .reading.verifier import Verifier
from .results import loading
from .results.duals import Prices, price
from .results.endings import Ending, ending_of, results_of
from .results.fingerprint import Fingerprint
from .results.recourse import decisions_at_the_mean, warn_of_rule_losses
from .search import optimise
from .sequences import certify, likeliest

#: From a component that was compiled to the one that the user wrote, if there is one.
Back = Callable[[Any], Any]
OUTDATED = "the model has changed since it was solved, or holds no optimum. Solve it again."
# In spreads: by how much other draws may put a verified point past its limit.
_SAMPLING_ERROR = 0.05
# As a share of the cost: more than a few further rounds take off an optimum.
_NOTABLE_GAIN = 2e-3
# Seconds past the time limit in which a warm start is still judged, so that it is not lost.
_WARM_START_GRACE = 1.0


def prepare(
    model: Any,
    constraints: Sequence[ChanceConstraintData],
    config: ConfigDict,
    keeps_forms: bool = False,
) -> tuple[Problem, Setup]:
    """Compile the model, and choose its engine. With ``keeps_forms``, bilinear stays so."""
    check_components(model)
    constraints = [*constraints, *terms_of(model)]
    for constraint in constraints:
        constraint.check_rows_can_change()
    verifier = Verifier(config.samples, config.seed)
    choose_forms = partial(as_expressions, constraints, wants_duals=_wants_duals(model, config))
    chosen = {} if keeps_forms else choose_forms(needs_slsqp=False)
    problem = _compiled(model, constraints, verifier, chosen, config)
    needs_slsqp = problem.model.nonlinear and config.solver is None and not keeps_forms
    if needs_slsqp and len(more := choose_forms(needs_slsqp=True)) > len(chosen):
        problem = _compiled(model, constraints, verifier, more, config)
    setup = choose(problem.model, config.solver, config.options or {}, config.tol)
    return problem, replace(setup, max_scenarios=config.max_scenarios)


def _wants_duals(model: Any, config: ConfigDict) -> bool:
    return bool({"dual", "rc"} & {*loading.import_suffixes(model), *(config.suffixes or ())})


def _compiled(
    model: Any,
    constraints: Sequence[Any],
    verifier: Verifier,
    expressions: dict,
    config: ConfigDict,
) -> Problem:
    problem = Problem(Deterministic(model), constraints, verifier, expressions)
    if not problem.model.nonlinear:
        return problem.rescaled()
    return with_squares_as_cuts(problem) if config.solver is None else problem


def prepared(
    model: Any, config: ConfigDict, keeps_forms: bool = False
) -> tuple[Problem, Setup, Back]:
    """Also the way from what was compiled to the user's own components."""
    constraints = lookup.enforced(model)
    check_uses_of_objective(model, constraints)
    if not has_disjuncts(model):
        return *prepare(model, constraints, config, keeps_forms), lambda component: component
    for constraint in (*constraints, *terms_of(model)):
        constraint.check_rows_can_change()
    flat = Flattened(model)
    return *prepare(flat.copy, lookup.enforced(flat.copy), config, keeps_forms), flat.original_of


def multipliers_at_present(
    model: Any, config: ConfigDict, solved: Fingerprint | None, is_checked: bool
) -> dict[int, Array]:
    """By the ``id`` of each chance constraint: the change in the optimum for a unit more room.

    The present values must be the answer that was ``solved``, or else nearly optimal, unless the
    caller has seen to that.
    """
    problem, setup, back = prepared(model, config)
    _check_has_duals(problem)
    priced, x = problem, problem.model.present_point()
    if x is None or problem.model.objective is None:
        raise ChanceError("the model holds no optimum. Solve it first, with an objective.")
    if solved is not None and not solved.matches(Fingerprint(problem, x, back)):
        raise ChanceError(OUTDATED)
    if _is_sequence(problem) or problem.large_joint:  # Only its last step has duals.
        priced = optimise(problem, setup, Incumbent()).priced or problem
    prices = price(priced, setup, x)
    if solved is None and not is_checked and not _is_nearly_optimal(problem, x, prices):
        raise ChanceError(OUTDATED)
    if prices is None:
        raise ChanceError(
            "there are no duals at the present values. Solve first, by a solver that has them."
        )
    constraints = (each.constraint for each in problem.requirements)
    return {id(back(each)): prices.multipliers[id(each)] for each in constraints}


def is_by_outcome(model: Any, config: ConfigDict) -> bool:
    """Whether its bilinear constraints are solved as any expression is."""
    constraints = lookup.enforced(model)
    choose_forms = partial(as_expressions, constraints, wants_duals=_wants_duals(model, config))
    if choose_forms(needs_slsqp=False):
        return True
    may_be = config.solver is None and choose_forms(needs_slsqp=True)
    return bool(may_be) and decomposition.applies(prepared(model, config)[0])


def outcomes_that_bind(
    model: Any, config: ConfigDict, solved: Fingerprint
) -> dict[int, tuple[Array, float]]:
    """By the ``id`` of each constraint on an expression: that, and its quantile's slope in p."""
    problem, _, back = prepared(model, config)
    x = problem.model.present_point()
    if (
        x is None
        or problem.model.objective is None
        or not solved.matches(Fingerprint(problem, x, back))
    ):
        raise ChanceError(OUTDATED)
    return {id(back(each)): found for each, found in binding_outcomes(problem, x)}


def solve(model: Any, config: ConfigDict) -> SolverResults:
    """Solve with checked options. A failure is in the results, and gives no warning."""
    timer = TicTocTimer(logger=timing_logger)
    with ExitStack() as stack:
        logs = [sys.stdout] * config.tee
        logs += [stack.enter_context(open(config.logfile, "w"))] if config.logfile else []
        best = Incumbent(Journal(config.time_limit, logs))
        stack.enter_context(showing_progress("chance solver", config.progress and not config.tee))
        if config.solver is None:  # Pyomo solvers leave cycles behind each round.
            stack.enter_context(PauseGC())
        with PauseGC(), blaming("The chance solver"):
            (problem, setup, back), notices = prepared(model, config), Notices()
            for each in problem.requirements:
                is_own = (
                    each.law.from_data
                    or each.constraint.p == 1
                    or each.is_term
                    or each.is_by_outcome
                )
                law = None if is_own else each.law
                law = each.form.law() if each.is_by_outcome else law
                notices.add_cautions(back(each.constraint), each.constraint.p, law)
                notices.add_if_cvar(back(each.constraint))
        notices.issue()
        warn_of_uncovered_terms(model)
        warn_of_onlookers(model, [back(parts[0].constraint) for parts in problem.parts.values()])
        timer.toc("The chance solver compiled the model")
        with shared_with(config.executor):
            outcome, ending = searched(problem, setup, best, config.warmstart)
        timer.toc("The chance solver ran %d rounds", best.journal.rounds)
        results = results_of(problem.model, outcome, best, ending)
        logger.debug("The chance solver: %s", results.solver.message)
        if best.x is not None:
            solved = loading.Solved(config, Fingerprint(problem, best.x, back))
            loading.remember(model, solved, _values(problem, best.x, back))
        _hand_back(model, back, outcome.priced or problem, setup, best, results, config)
        if results.solver.status == SolverStatus.ok:
            warn_of_rule_losses(model, _values(problem, best.x, back), best.cost, config.seed)
    return results


def _check_has_duals(problem: Problem) -> None:
    if decomposition.applies(problem):
        raise ChanceError(
            "the chance solver gives none for subproblems, or for expressions that are not linear "
            "in their random quantities. prices() gives the price of p."
        )


def _is_nearly_optimal(problem: Problem, x: Array, prices: Prices | None) -> bool:
    model, seen = problem.model, problem.assess(x)
    is_near = seen.excess <= seen.rounding + _SAMPLING_ERROR * seen.spread
    cost = model.objective_at(x)
    # A sequence has another objective in each step.
    gain = 0 if prices is None or _is_sequence(problem) else cost - prices.cost
    is_level = gain <= _NOTABLE_GAIN * abs(cost - model.cost[0]) + 1e-6 * model.cost_unit
    return model.holds(x) and bool(is_near.all()) and is_level


def _is_sequence(problem: Problem) -> bool:
    return any(each.applies(problem) for each in (certify, likeliest, decomposition))


def searched(
    problem: Problem, setup: Setup, best: Incumbent, warmstart: bool
) -> tuple[Outcome, Ending]:
    """Search until the end, the time limit or Ctrl-C. The point is left in ``best``."""
    if problem.model.integer.any() or not problem.model.is_linear:
        best.allowed_gap = setup.gap
    # Only linear rows can be checked here, and the others may not hold at the present values.
    can_judge = not problem.model.nonlinear and not _is_sequence(problem)
    start = problem.model.present_point() if warmstart and can_judge else None
    try:
        if start is not None:
            with ending_at(best.journal.deadline + _WARM_START_GRACE):
                best.offer(problem, problem.assess(start))
        with ending_at(best.journal.deadline):
            outcome = optimise(problem, setup, best)
    except OutOfTime:
        return Outcome(Stop.OUT_OF_ROUNDS), Ending.OUT_OF_TIME
    except KeyboardInterrupt:
        return Outcome(Stop.OUT_OF_ROUNDS), Ending.INTERRUPTED
    ending = ending_of(outcome, best, setup.tol)
    if ending is Ending.UNBOUNDED:
        best.forget_point()
    return outcome, ending


def _hand_back(
    model: Any,
    back: Back,
    problem: Problem,
    setup: Setup,
    best: Incumbent,
    results: Any,
    config: ConfigDict,
) -> None:
    x, values, prices = best.x, _values(problem, best.x, back), None
    if x is not None:
        wanted = _wants_duals(model, config)
        is_in_time = results.solver.status != SolverStatus.aborted and best.journal.seconds_left > 0
        values += decisions_at_the_mean(model, values) if decomposition.applies(problem) else []
        with ending_at(best.journal.deadline):
            prices = _prices_if_any(problem, setup, x) if wanted and is_in_time else None
    constraints = (each.constraint for each in problem.requirements)
    entries = loading.suffix_entries(prices, constraints, back)
    if not config.load_solutions:
        if x is not None:
            loading.attach_solution(results, values, entries)
        return
    with changing(model, "The chance solver") as commit:
        commit()
        for suffix in loading.import_suffixes(model).values():
            suffix.clear()
        if x is not None:
            loading.load_solution(model, results, values, entries)


def _values(problem: Problem, x: Array | None, back: Back) -> list[tuple[Any, float]]:
    """Each of the user's Vars with its value at a point."""
    if x is None:
        return []
    point = (x * problem.model.scales).tolist()
    pairs = ((back(variable), point[k]) for k, variable in problem.model.variables)
    return [pair for pair in pairs if pair[0] is not None]


def _prices_if_any(problem: Problem, setup: Setup, x: Array) -> Prices | None:
    """A verified point is not lost for want of its duals."""
    try:
        _check_has_duals(problem)
        return price(problem, setup, x)
    except ChanceError as error:
        warn(f"The chance solver: the point has no duals, since {error}")
    except OutOfTime:
        warn("The chance solver: the point has no duals, since the time limit was reached.")
    return None
