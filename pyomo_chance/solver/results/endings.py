"""How a solve ended, as Pyomo's results. Nothing is claimed that has not been proved."""

from __future__ import annotations

import math
import time
from enum import Enum

from pyomo.core import maximize, minimize
from pyomo.opt import SolverResults, SolverStatus
from pyomo.opt import TerminationCondition as Condition

from ..loop.incumbent import Incumbent
from ..loop.outcome import Outcome, Stop
from ..reading.deterministic import Deterministic

_MOST_BLAMED = 5


class Ending(Enum):
    OPTIMAL = SolverStatus.ok, Condition.optimal, "The point is verified and globally optimal."
    LOCAL = (
        SolverStatus.ok,
        Condition.locallyOptimal,
        "The point is verified. It is the best found, but is not proved to be a global optimum.",
    )
    INFEASIBLE = SolverStatus.warning, Condition.infeasible, "The model is infeasible."
    NOT_FOUND = (
        SolverStatus.warning,
        Condition.noSolution,
        "The search found no feasible point, but has no proof that there is none.",
    )
    UNBOUNDED = SolverStatus.warning, Condition.unbounded, "The model is unbounded."
    UNFINISHED = SolverStatus.warning, Condition.maxIterations, "The rounds did not converge."
    AT_LIMIT = (
        SolverStatus.warning,
        Condition.maxIterations,
        "A limit among its options stopped the solver.",
    )
    OUT_OF_TIME = SolverStatus.aborted, Condition.maxTimeLimit, "The time limit was reached."
    INTERRUPTED = SolverStatus.aborted, Condition.userInterrupt, "The solve was interrupted."


def ending_of(outcome: Outcome, best: Incumbent, tol: float) -> Ending:
    """For a search that was not cut short."""
    if outcome.stop is Stop.UNBOUNDED:
        return Ending.UNBOUNDED
    if best.x is None and best.is_infeasible:
        return Ending.INFEASIBLE
    if best.is_optimal(tol):
        return Ending.OPTIMAL
    if best.journal.was_limited:
        return Ending.AT_LIMIT
    if best.x is None:
        return Ending.NOT_FOUND
    return Ending.UNFINISHED if outcome.stop is Stop.OUT_OF_ROUNDS else Ending.LOCAL


def results_of(
    model: Deterministic, outcome: Outcome, best: Incumbent, ending: Ending
) -> SolverResults:
    """The status, the bounds and the counts. No solution is attached."""
    results, journal = SolverResults(), best.journal
    solver = results.solver
    solver.name = "chance"
    solver.status, solver.termination_condition, _ = ending.value
    solver.message = solver.termination_message = _message(outcome, best, ending)
    solver.wallclock_time = time.monotonic() - journal.started
    solver.verified = best.x is not None
    solver.rounds, solver.expanded = journal.rounds, journal.expanded
    solver.stops = {name: stop.value for name, stop in journal.stops.items()}
    if solver.status == SolverStatus.aborted and journal.tier:
        solver.stops[journal.tier] = ending.value[2].lower().rstrip(".")
    solver.blame = {name: reach for name, (_, reach) in outcome.culprits.items()}
    solver.objective_error = best.error
    solver.reachable = outcome.reachable
    bound = min(best.bound, best.cost)
    solver.gap = best.cost - bound if math.isfinite(best.cost - bound) else None
    results.problem.name = model.name
    results.problem.sense = minimize if model.sign > 0 else maximize
    ends = sorted([model.sign * bound, model.sign * best.cost])
    results.problem.lower_bound, results.problem.upper_bound = ends
    return results


def _message(outcome: Outcome, best: Incumbent, ending: Ending) -> str:
    status, _, message = ending.value
    if ending is Ending.NOT_FOUND and outcome.stop is Stop.NOT_VOUCHED_FOR:
        return (
            "The held-out observations do not confirm even the safest point found. Add data, "
            "lower p or confidence, or loosen the model."
        )
    if ending is Ending.LOCAL and outcome.stop is Stop.VOUCHED_FOR:
        return "The point is the cheapest on its path that the held-out observations confirm."
    if ending is Ending.INFEASIBLE and outcome.last is None and not outcome.has_subproblems:
        return "The model is infeasible, even without its chance constraints."
    if ending in (Ending.INFEASIBLE, Ending.NOT_FOUND):
        return message + _advice(
            outcome, "can reach" if ending is Ending.INFEASIBLE else "has reached"
        )
    if status == SolverStatus.ok or ending is Ending.UNBOUNDED:
        return message
    if best.x is None:
        return f"{message} No verified point was found."
    return f"{message} The best verified point is kept."


def _advice(outcome: Outcome, verb: str) -> str:
    reaches = [
        f"'{name}' asks for {p:g} and {verb} {_rounded_down(reach)}"
        for name, (p, reach) in outcome.culprits.items()
    ]
    reaches += [f"the limit '{name}'" for name in outcome.limits]
    rest = f", and {len(reaches) - _MOST_BLAMED} more" * (len(reaches) > _MOST_BLAMED)
    blamed = f" To blame: {'; '.join(reaches[:_MOST_BLAMED])}{rest}." * bool(reaches)
    if not outcome.culprits or outcome.reachable is None or outcome.reachable < 1e-4:
        return f"{blamed} Loosen the bounds or the constraints."
    return (
        f"{blamed} Lower p to {_rounded_down(outcome.reachable)}, which all chance constraints "
        "reach together, or loosen the model."
    )


def _rounded_down(probability: float) -> str:
    return f"{math.floor(probability * 1e4 + 1e-6) / 1e4:.4f}"
