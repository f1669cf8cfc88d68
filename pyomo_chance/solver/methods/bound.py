"""For a convex problem: a bound from the cuts alone, and with integers a proof."""

from __future__ import annotations

from ..loop.search import Search, Stop
from .attempt import Attempt

NAME = "bound"
# With integers, each round of cuts may show a new plan.
_INTEGER_ROUNDS = 100


def applies(attempt: Attempt) -> bool:
    is_convex = attempt.search.tracking.is_convex and attempt.setup.is_global
    return is_convex and "refine" in attempt.stops and attempt.incumbent.x is not None


def run(attempt: Attempt) -> Stop:
    search, model = attempt.search, attempt.problem.model
    stop = close_gap(search) if search.tracking.is_outer else attempt.stop
    # A point at which the rows of a convex problem are right is its optimum.
    is_convex = model.is_linear and not model.integer.any()
    attempt.is_optimal = is_convex and attempt.stop is Stop.SETTLED
    attempt.is_optimal |= attempt.incumbent.is_closed(10 * attempt.setup.tol)
    return stop


def close_gap(search: Search) -> Stop:
    incumbent, tol, stop = search.incumbent, search.setup.tol, Stop.OUT_OF_ROUNDS
    is_integer = any(search.subproblem.integer) or not search.problem.model.is_linear
    for _ in range(_INTEGER_ROUNDS if is_integer else 1):
        search.tracking.relax()
        search.subproblem.start = incumbent.x
        stop, seen = search.run(1), search.seen
        if incumbent.is_closed(tol / 10):
            return Stop.CLOSED
        is_close = seen is None or (seen.excess <= tol / 2 * seen.spread + seen.rounding).all()
        if is_integer and (stop is not Stop.OUT_OF_ROUNDS or is_close):
            return search.run()  # Only the margin stands between this point and the bound.
    return stop
