"""The stages of a solve: refine, polish on data, solve exactly where small, and bound."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import time

from ..transforms.scenario import Ranges
from .data import DataBundle
from .problem import Assessment, Problem
from .record import OutOfTime, Record
from .scenario_tracker import ScenarioTracker, TooLarge
from .search import Search, Setup

_MOST_ROUNDS = 300
_WINDOWS = (1.0, 0.8, 0.6, 0.45, 0.33, 0.25, 0.18, 0.12)
_ROUNDS_A_WINDOW = 5
_POLISHED = 6
_SCENARIO_SECONDS = 20


def optimise(
    problem: Problem, setup: Setup, record: Record, max_scenarios: int
) -> tuple[str, Search]:
    """Returns how it ended: optimal, local, infeasible, unbounded or unfinished."""
    search = Search(problem, setup, record)
    is_linear = problem.program.nonlinear is None
    search.seed(list(problem.free_columns if is_linear else range(len(problem.requirements))))
    outcome = refine(search)
    if outcome == "unbounded" or (outcome == "infeasible" and record.x is None and search.is_outer):
        return outcome, search
    if search.is_outer and record.x is not None:
        return _close_gap(search, outcome), search
    if is_linear and all(t.is_outer or isinstance(t, DataBundle) for t in search.trackers.values()):
        with contextlib.suppress(TooLarge):
            _solve_scenarios(search, max_scenarios)
    if record.x is None:
        return ("infeasible" if outcome in ("infeasible", "settled") else "unfinished"), search
    if record.is_closed(setup.tol):
        return "optimal", search
    return ("unfinished" if outcome == "unfinished" else "local"), search


def refine(search: Search) -> str:
    """Run a search to its end, with the extra stages that requirements on data need."""
    if all(requirement.law.atoms is None for requirement in search.problem.requirements):
        return search.run(_MOST_ROUNDS)
    outcome = search.run(_ROUNDS_A_WINDOW, needs_verified=False)
    for _ in range(_MOST_ROUNDS):
        if _on_data(search) or outcome != "unfinished":
            break
        outcome = search.run(1, needs_verified=False)
    if not _on_data(search):
        return (
            search.run(_MOST_ROUNDS)
            if outcome == "settled" and search.record.x is None
            else outcome
        )
    if search.seen is None or outcome == "unbounded":
        return outcome
    starts = _smoothed_points(search)
    search.stage = "polish"
    outcomes = [_polish(search, seen) for seen in starts]
    return next(
        (each for each in ("unbounded", "settled", "infeasible") if each in outcomes), outcome
    )


def _on_data(search: Search) -> list[DataBundle]:
    return [tracker for tracker in search.trackers.values() if isinstance(tracker, DataBundle)]


def _smoothed_points(search: Search) -> list[Assessment]:
    """Good points from ever narrower windows, the most promising first."""
    found: list[tuple[float, int, Assessment]] = []
    for window in _WINDOWS:
        assert search.seen is not None
        for tracker in _on_data(search):
            tracker.smooth(window, search.seen)
        for _ in range(_ROUNDS_A_WINDOW):
            outcome = search.run(1, needs_verified=False)
            found.append((search.cost, -len(found), search.seen))
            if outcome != "unfinished":
                break
    return [seen for _, _, seen in sorted(found)[:_POLISHED]]


def _polish(search: Search, seen: Assessment) -> str:
    """Alternate between choosing the points to give up and solving, while that helps."""
    best, outcome = (math.inf, math.inf), "unfinished"
    for _ in range(20):
        for tracker in _on_data(search):
            tracker.choose(seen)
        search.master.prefers_interior = False
        before = len(_on_data(search))
        outcome = search.run(
            _MOST_ROUNDS if before == len(search.trackers) else 60, needs_verified=False
        )
        if outcome == "settled" and search.cost == math.inf and before == len(_on_data(search)):
            outcome = search.run(30)
        assert search.seen is not None
        seen = search.seen
        merit = search.cost + 1e-9 * abs(search.cost), seen.give * (1 + 1e-6)
        if outcome == "unbounded" or (merit >= best and before == len(_on_data(search))):
            break
        best = search.cost, seen.give
    return outcome


def _close_gap(search: Search, outcome: str) -> str:
    """For a convex problem: a bound from the cuts alone, and with integers a proof."""
    record, tol = search.record, search.setup.tol
    is_integer = search.problem.program.integer.any()
    search.stage = "bound"
    for _ in range(100 if is_integer else 1):
        if record.is_closed(tol / 10):
            return "optimal"
        search.relax()
        ended = search.run(1)
        if is_integer and (ended != "unfinished" or search.seen is None or _is_within_tol(search)):
            # Only the margin stands between this point and the bound.
            search.run(_MOST_ROUNDS)
            break
    if record.is_closed(10 * tol) or (outcome == "settled" and not is_integer):
        return "optimal"
    return "unfinished" if outcome == "unfinished" else "local"


def _is_within_tol(search: Search) -> bool:
    assert search.seen is not None
    return bool(
        (
            search.seen.excess <= search.setup.tol / 2 * search.seen.spread + search.seen.rounding
        ).all()
    )


def _solve_scenarios(search: Search, budget: int) -> None:
    """Solve with one binary a scenario, for a limited time, and polish the answer."""
    problem, record = search.problem, search.record
    exact = Search(problem, dataclasses.replace(search.setup, takes_cones=False), record)
    exact.stage = "scenarios"
    numbers = [tracker.number for tracker in _on_data(search)]
    ranges = Ranges([problem.requirements[number].constraint for number in numbers])
    for number in numbers:
        tracker = exact.track(number, ScenarioTracker)
        assert isinstance(tracker, ScenarioTracker)
        budget -= tracker.write(ranges, budget)
    deadline = record.deadline
    record.deadline = min(deadline, time.monotonic() + _SCENARIO_SECONDS)
    try:
        outcome = exact.run(_MOST_ROUNDS, needs_verified=False)
        if outcome == "settled" and exact.is_outer and len(exact.trackers) > len(numbers):
            _close_gap(exact, outcome)
    except OutOfTime:
        pass
    finally:
        record.deadline = deadline
    if exact.seen is not None:
        _polish(search, exact.seen)
