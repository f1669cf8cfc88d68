"""Run the loop until the rows agree with the laws."""

from __future__ import annotations

from ..loop.search import MOST_ROUNDS, Search, Stop
from ..trackers.cuts import Cuts
from .attempt import Attempt

NAME = "refine"
# On points the quantile is jagged, so the loop hands over after this many rounds.
_ROUNDS_ON_POINTS = 5


def applies(attempt: Attempt) -> bool:
    """On binaries that choose among quantities it is slow, and of use only as a proof."""
    if "additive" not in attempt.stops or attempt.incumbent.x is None:
        return True
    laws_are_regular = (r.law.is_known_regular(r.p) for r in attempt.problem.requirements)
    return all(laws_are_regular) and attempt.setup.node_limit is None


def on_points(search: Search) -> list[Cuts]:
    """The trackers that smooth a law on finitely many points."""
    return [tracker for tracker in search.tracking.of_kind(Cuts) if tracker.is_on_points]


def run(attempt: Attempt) -> Stop:
    search, problem = attempt.search, attempt.problem
    # A nonlinear model may run far off, or fail, without its chance constraints.
    everything = range(len(problem.requirements))
    search.tracking.seed(problem.free_columns if problem.model.is_linear else everything)
    attempt.stop = _refined(search)
    attempt.note_proof(search, attempt.stop)
    return attempt.stop


def _refined(search: Search) -> Stop:
    if all(requirement.law.atoms is None for requirement in search.problem.requirements):
        return search.run()
    stop = search.run(_ROUNDS_ON_POINTS, needs_verified=False)
    for _ in range(MOST_ROUNDS):
        if on_points(search) or stop is not Stop.OUT_OF_ROUNDS:
            break
        stop = search.run(1, needs_verified=False)
    is_short = stop is Stop.SETTLED and search.incumbent.x is None and not on_points(search)
    return search.run() if is_short else stop
