"""For discrete laws: solve with binaries for the outcomes given up, and polish the answer."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ..engines.subproblem import Status
from ..loop.search import Search, Stop
from ..reading.deterministic import Deterministic
from ..trackers.base import Tracker
from ..trackers.held_points import HeldPoints
from ..trackers.scenarios import Scenarios, TooLarge
from .attempt import Attempt
from .bound import close_gap
from .polish import polish

NAME = "scenarios"
# Nodes times coefficients for each round, and the range that its nodes are kept within.
_WORK, _LEAST_NODES, _MOST_NODES = 2e7, 500, 20_000
_ROUNDS = 30
_PROPAGATIONS = 3


def _is_discrete(tracker: Tracker) -> bool:
    """Whether binaries can model the requirement."""
    shape = tracker.shape
    has_levels = shape.is_right_hand_side and shape.count > 1 and not shape.law.continuous
    return has_levels or isinstance(tracker, HeldPoints) or getattr(tracker, "is_on_points", False)


def applies(attempt: Attempt) -> bool:
    model, trackers = attempt.problem.model, attempt.search.tracking.trackers.values()
    is_covered = all(tracker.is_outer or _is_discrete(tracker) for tracker in trackers)
    is_linear = model.is_linear and model.hessian is None
    return (
        is_linear
        and is_covered
        and "levels" not in attempt.stops
        and any(map(_is_discrete, trackers))
    )


def run(attempt: Attempt) -> Stop:
    search = attempt.search
    stop, exact = solve_exactly(
        attempt, [k for k, x in search.tracking.trackers.items() if _is_discrete(x)]
    )
    if exact.seen is not None and search.tracking.of_kind(HeldPoints) and not attempt.is_decided:
        polish(search, exact.seen)
    return stop


def solve_exactly(attempt: Attempt, chosen: list[int]) -> tuple[Stop, Search]:
    """A search with binaries for these requirements, within its budgets."""
    problem, budget = attempt.problem, attempt.setup.max_scenarios
    exact, box = Search(problem, attempt.setup.built_in(), attempt.incumbent), _box(problem.model)
    try:
        for number in chosen:
            budget -= exact.tracking.track(number, Scenarios).write(budget, box)
    except TooLarge:
        return Stop.TOO_LARGE, exact
    size = problem.model.matrix.nnz + sum(len(row.values) for row in exact.subproblem.rows.values())
    nodes = int(np.clip(_WORK / size, _LEAST_NODES, _MOST_NODES))
    exact.subproblem.node_limit = min(nodes, attempt.setup.node_limit or nodes)
    stop = exact.run(_ROUNDS, needs_verified=False)
    attempt.note_proof(exact, stop)
    has_others = len(exact.tracking.trackers) > len(chosen)
    if stop is Stop.SETTLED and exact.tracking.is_outer and has_others:
        stop = close_gap(exact)
    return Stop.OUT_OF_NODES if exact.solution.status is Status.OUT_OF_WORK else stop, exact


def _box(model: Deterministic) -> tuple[Array, Array]:
    """The bounds of the columns, as the ordinary constraints tighten them."""
    low, high, entries = model.lower.copy(), model.upper.copy(), model.matrix.tocoo()
    kept = entries.data != 0
    rows, columns = entries.row[kept], entries.col[kept]
    for sign, sides in [(1, model.row_upper), (-1, -model.row_lower)] * _PROPAGATIONS:
        values = sign * entries.data[kept]
        least = values * np.where(values > 0, low[columns], high[columns])
        is_endless, finite = np.isinf(least), np.nan_to_num(least, neginf=0)
        total, size, endless = (
            np.bincount(rows, x)[rows] for x in (finite, abs(finite), is_endless)
        )
        room = np.where(endless > is_endless, np.inf, sides[rows] - total + finite + 1e-12 * size)
        np.minimum.at(high, columns[values > 0], (room / values)[values > 0])
        np.maximum.at(low, columns[values < 0], (room / values)[values < 0])
    return (low, high) if (low <= high).all() else (model.lower, model.upper)
