"""One search: the tiers that suit what is known of a problem, run until it is decided."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

from ..errors import blaming
from ..options import logger
from . import budgets
from .decomposition import run as decomposition
from .engines.choice import Setup
from .engines.clarabel import ConeFailure
from .loop.incumbent import Incumbent
from .loop.outcome import Outcome, Stop
from .reading.problem import Problem
from .sequences import allocation, blame, certify, likeliest
from .tiers import convex, descent, restarts, scenario_model, static_rules, walk

Tier = Callable[[Problem, Setup, Incumbent], Outcome]


def optimise(problem: Problem, setup: Setup, best: Incumbent) -> Outcome:
    """Solve a problem. If it has no point, say which constraints are to blame."""
    if decomposition.applies(problem):
        return _run("decomposition", partial(decomposition.run, solve=_posed), problem, setup, best)
    if likeliest.applies(problem):
        return _run("likeliest", partial(likeliest.run, solve=_posed), problem, setup, best)
    outcome = _posed(problem, setup, best)
    if best.x is None and outcome.last is not None and outcome.stop is not Stop.UNBOUNDED:
        found = _run("blame", partial(blame.run, seen=outcome.last), problem, setup, best)
        if best.x is not None:  # Looking for the most that one can reach has met them all.
            return _posed(problem, setup, best)
        return outcome._replace(
            culprits=found.culprits, reachable=found.reachable, limits=found.limits
        )
    return _with_lower_penalties(problem, setup, best) or outcome


def _with_lower_penalties(problem: Problem, setup: Setup, best: Incumbent) -> Outcome | None:
    """Search again, if huge costs may have hidden the others. Often those are not paid."""
    if best.x is None or best.is_optimal(setup.tol) or not problem.model.hides_costs(best.x):
        return None
    lowered = problem.model.with_lower_penalties()
    if lowered[0].cost_unit == problem.model.cost_unit:
        return None
    milder, found = problem.changed(model=lowered[0]), best.aside()
    outcome = _posed(milder, setup, found)
    outcome = _with_lower_penalties(milder, setup, found) or outcome
    if found.x is None or outcome.stop is Stop.UNBOUNDED:
        return None
    best.keep(problem, found.x, problem.model.objective_at(found.x))
    if lowered[1]:
        best.offer_bounds_of(found)
    return outcome._replace(priced=outcome.priced or milder) if best.x is found.x else None


def optimise_briefly(problem: Problem, setup: Setup, best: Incumbent) -> Outcome:
    """The same as a step to something else, where neither a proof nor a culprit is of use."""
    setup = setup.without_proof()
    if likeliest.applies(problem):
        return optimise(problem, setup, best)
    outcome = _posed(problem, setup, best)
    return _with_lower_penalties(problem, setup, best) or outcome


def _posed(problem: Problem, setup: Setup, best: Incumbent) -> Outcome:
    if certify.applies(problem):
        brief = setup.without_proof()
        return _run("certify", partial(certify.run, solve=search), problem, brief, best)
    if not any(requirement.is_stricter for requirement in problem.requirements):
        return search(problem, setup, best)
    # What is proved of a stricter problem says nothing of the one that was posed.
    outcome = search(problem, setup, best.restricted())
    if outcome.stop is not Stop.UNBOUNDED and setup.wants_proof:
        _run("bound", convex.relax, problem, setup, best)
    return outcome


def search(problem: Problem, setup: Setup, best: Incumbent) -> Outcome:
    outcome = Outcome(Stop.NO_POINT)
    for name, tier in _tiers(problem, setup, best):
        found = _run(name, tier, problem, setup, best)
        if found.stop is not Stop.TOO_LARGE:
            outcome = found._replace(
                last=outcome.last or found.last, priced=outcome.priced or found.priced
            )
        is_proved = best.is_optimal(setup.tol / 10) or best.is_infeasible
        if is_proved or found.stop is Stop.UNBOUNDED:
            break
    return outcome


def _tiers(problem: Problem, setup: Setup, best: Incumbent) -> Iterator[tuple[str, Tier]]:
    """In order. Each is reached only if those before it have left the problem undecided."""
    if convex.applies(problem):
        yield from _convex_tiers(problem, setup, best)
        return
    # A search on draws may not end in time, so it gets the plan to fall back on beforehand.
    static = "static", partial(static_rules.run, solve=search)
    has_slopes, is_slow = len(static_rules.slope_columns(problem.model)), problem.is_sampled.any()
    if has_slopes and is_slow:
        yield static
    has_exact_model = setup.wants_global and scenario_model.applies(problem, setup)
    if problem.large_joint:
        yield from _allocating_tiers(problem, best, has_exact_model)
    else:
        yield from _local_tiers(problem, setup, best, has_exact_model)
    if has_slopes and best.x is None and not is_slow:
        yield static
    if descent.has_stopped_early(problem, best):
        yield "bisection", descent.resume
    has_integers = problem.model.integer.any() and not problem.large_joint
    if (has_integers or best.x is None) and setup.wants_global and not best.is_part:
        yield "bound", convex.relax


def _convex_tiers(problem: Problem, setup: Setup, best: Incumbent) -> Iterator[tuple[str, Tier]]:
    yield "exact", partial(convex.run, nodes=budgets.BRIEF_NODES)
    if problem.model.integer.any() and best.journal.stops["exact"] is Stop.OUT_OF_NODES:
        yield "walk", walk.resume
        if setup.wants_proof:
            yield "exact", convex.run


def _allocating_tiers(
    problem: Problem, best: Incumbent, has_exact_model: bool
) -> Iterator[tuple[str, Tier]]:
    yield "allocation", partial(allocation.run, solve=search)
    if best.x is not None and allocation.leaves_room(problem):
        yield "descent", descent.polish
    if has_exact_model:
        yield "exact", scenario_model.run


def _local_tiers(
    problem: Problem, setup: Setup, best: Incumbent, has_exact_model: bool
) -> Iterator[tuple[str, Tier]]:
    has_integers = problem.model.integer.any()
    if has_exact_model and not has_integers and scenario_model.is_quick(problem):
        yield "exact", scenario_model.run
        has_exact_model = False
    if not has_integers:
        yield "descent", descent.run
    else:
        is_brief = has_exact_model or not setup.wants_global
        yield "walk", partial(walk.run, patience=budgets.BRIEF_IDLE_STEPS if is_brief else None)
    if has_exact_model:
        yield "exact", scenario_model.run
        if has_integers:
            yield "walk", walk.resume
    if setup.wants_global and restarts.applies(problem, best):
        yield "restarts", restarts.run


def _run(name: str, tier: Tier, problem: Problem, setup: Setup, best: Incumbent) -> Outcome:
    journal, outer = best.journal, best.journal.tier
    journal.tier = name
    with blaming("The chance solver"):
        try:
            outcome = tier(problem, setup, best)
        except ConeFailure as failure:
            logger.debug("Clarabel ended with %s; going on with HiGHS alone.", failure)
            outcome = tier(problem, setup.without_cones(), best)
    journal.stops[name], journal.tier = outcome.stop, outer
    return outcome
