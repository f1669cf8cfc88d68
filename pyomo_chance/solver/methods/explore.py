"""With integers, a point can have slack while the modelled curvature hides a better one."""

from __future__ import annotations

from ..loop.search import Stop
from ..trackers.cuts import Cuts
from ..trackers.held_points import HeldPoints
from .attempt import Attempt

NAME = "explore"
# How many plans are tried with the curvature and without it, and the nodes that each may use.
_PLANS, _NODES = 30, 1000


def applies(attempt: Attempt) -> bool:
    tracking = attempt.search.tracking
    is_searched = (
        tracking.is_outer
        or tracking.of_kind(HeldPoints)
        or {"scenarios", "additive"} & attempt.stops.keys()
    )
    return (
        bool(attempt.problem.model.integer.any())
        and attempt.incumbent.x is not None
        and not is_searched
    )


def run(attempt: Attempt) -> Stop:
    search, model = attempt.search, attempt.problem.model
    search.subproblem.node_limit = _NODES
    for keeps_curvature in (True, False):
        tried = set()
        for _ in range(_PLANS):
            for tracker in () if keeps_curvature else search.tracking.of_kind(Cuts):
                tracker.forget_curvature()
                tracker.shed_margin()
            search.run(1)
            assert search.seen is not None
            x = search.seen.x
            if x[model.integer].tobytes() in tried:
                break
            tried.add(x[model.integer].tobytes())
            if not keeps_curvature and model.objective_at(x) >= attempt.incumbent.cost:
                return Stop.STALLED
        stop = search.run(_PLANS)
    return stop
