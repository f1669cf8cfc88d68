"""The stages of a solve: refine, polish on data, solve exactly where small, and bound."""

from __future__ import annotations

import contextlib
import dataclasses
import math

import numpy as np

from ..transforms.scenario import Ranges
from .bundle import Bundle
from .data import DataBundle
from .joint import JointBundle
from .levels import LevelTracker
from .problem import Assessment, Problem
from .record import Record
from .scenario_tracker import ScenarioTracker, TooLarge
from .search import Search, Setup
from .tracker import Tracker

_MOST_ROUNDS = 300
_WINDOWS = (1.0, 0.8, 0.6, 0.45, 0.33, 0.25, 0.18, 0.12)
_ROUNDS_A_WINDOW = 5
_POLISHED = 6
_STAGE_SECONDS = 20
_EXPLORED = _SHAKES = 30
_JAGGED = 20_000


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
    if any(
        isinstance(tracker, JointBundle) and tracker.can_turn
        for tracker in search.trackers.values()
    ):
        with record.for_at_most(_STAGE_SECONDS):
            _start_from_split(problem, setup, record)
    is_explored = bool(_on_data(search))
    if is_linear and all(t.is_outer or _is_discrete(t) for t in search.trackers.values()):
        with contextlib.suppress(TooLarge):
            _solve_scenarios(search, max_scenarios)
            is_explored = True
    if problem.program.integer.any() and not is_explored and record.x is not None:
        with record.for_at_most(_STAGE_SECONDS):
            _explore(search)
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
    _shake(search)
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


def _shake(search: Search) -> None:
    """Polish again from the best point, with a few of the points given up chosen by chance."""
    problem, rng = search.problem, np.random.default_rng(0)
    sizes = [len(t.law.atoms.points) for t in _on_data(search) if t.law.atoms is not None]
    # With many points the quantile is smooth, and with integers each round is costly.
    if sum(sizes) > _JAGGED or problem.is_large or problem.program.integer.any():
        return
    search.stage = "shake"
    with search.record.for_at_most(_STAGE_SECONDS):
        for _ in range(_SHAKES):
            if search.record.x is not None:
                _polish(search, problem.assess(search.record.x), rng)


def _polish(search: Search, seen: Assessment, rng: np.random.Generator | None = None) -> str:
    """Alternate between choosing the points to give up and solving, while that helps."""
    best, outcome = (math.inf, math.inf), "unfinished"
    for step in range(20):
        for tracker in _on_data(search):
            tracker.choose(seen, None if step else rng)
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


def _start_from_split(problem: Problem, setup: Setup, record: Record) -> None:
    """Rows that turn make local optima, and a split of the risk may lie near a better one."""
    rough = Record(record.seconds_left, tee=False)
    split = Search(problem.with_risk_split(), setup, rough)
    split.seed(list(split.problem.free_columns))
    refine(split)
    if rough.x is not None and rough.cost < record.cost:
        seen, again = problem.assess(rough.x), Search(problem, setup, record)
        record.offer(problem, seen)
        again.stage = "restart"
        again.start_at(seen)
        refine(again)


def _explore(search: Search) -> None:
    """With integers, a point can have slack while the modelled curvature hides a better one."""
    search.stage, program = "explore", search.problem.program
    bundles = [tracker for tracker in search.trackers.values() if isinstance(tracker, Bundle)]
    for keeps_curvature in (True, False):
        tried = set()
        for _ in range(_EXPLORED):
            for bundle in () if keeps_curvature else bundles:
                bundle.forget_curvature()
                bundle.shed_margin()
            search.run(1)
            assert search.seen is not None
            x = search.seen.x
            if x[program.integer].tobytes() in tried:
                break
            tried.add(x[program.integer].tobytes())
            if not keeps_curvature and program.objective_at(x) >= search.record.cost:
                return
        search.run(_EXPLORED)


def _is_within_tol(search: Search) -> bool:
    assert search.seen is not None
    return bool(
        (
            search.seen.excess <= search.setup.tol / 2 * search.seen.spread + search.seen.rounding
        ).all()
    )


def _is_discrete(tracker: Tracker) -> bool:
    """Whether binaries can model the requirement."""
    has_levels = tracker.is_right_hand_side and not tracker.law.continuous
    return isinstance(tracker, DataBundle) or (has_levels and tracker.requirement.count > 1)


def _solve_scenarios(search: Search, budget: int) -> None:
    """Solve with binaries for the outcomes given up, for a limited time, and polish the answer."""
    problem, record = search.problem, search.record
    exact = Search(problem, dataclasses.replace(search.setup, takes_cones=False), record)
    exact.stage = "scenarios"
    chosen = list(filter(_is_discrete, search.trackers.values()))
    ranges = Ranges([tracker.requirement.constraint for tracker in chosen])
    for tracker in chosen:
        kind = LevelTracker if tracker.is_right_hand_side else ScenarioTracker
        written = exact.track(tracker.number, kind)
        assert isinstance(written, (LevelTracker, ScenarioTracker))
        budget -= written.write(ranges, budget)
    with record.for_at_most(_STAGE_SECONDS):
        outcome = exact.run(_MOST_ROUNDS, needs_verified=False)
        if outcome == "settled" and exact.is_outer and len(exact.trackers) > len(chosen):
            _close_gap(exact, outcome)
    if exact.seen is not None and _on_data(search):
        _polish(search, exact.seen)
