"""On data: follow a smoothed quantile with a narrowing window, then hold chosen points exactly."""

from __future__ import annotations

import math

import numpy as np

from ..loop.search import MOST_ROUNDS, Search, Stop
from ..reading.requirement import Assessment
from ..trackers.held_points import HeldPoints
from .attempt import Attempt
from .refine import on_points

NAME = "polish"
# The shares of the risk that the smoothing averages over, and the rounds that each gets.
# Widening again lets the second descent leave the hollow of the first.
_WINDOWS = (1.0, 0.6, 0.35, 0.2, 0.12, 0.07, 0.45, 0.25, 0.15, 0.09, 0.05)
_ROUNDS_A_WINDOW = 5
# How many of the smoothed points are polished, and how often the points given up are chosen anew.
_STARTS, _CHOICES = 6, 20
# The rounds of one choice when other requirements are being refined too.
_MIXED_ROUNDS = 60
# Restarts with a few of the points given up by chance, and the rounds times columns for them all.
_SHAKES, _SHAKING_WORK = 30, 300_000
# With more points than this the quantile is smooth, and shaking finds nothing.
_JAGGED = 20_000


def applies(attempt: Attempt) -> bool:
    return attempt.search.seen is not None and bool(on_points(attempt.search))


def run(attempt: Attempt) -> Stop:
    search = attempt.search
    stops = [polish(search, seen) for seen in _smoothed_points(search)]
    _shake(search)
    telling = Stop.UNBOUNDED, Stop.CLOSED, Stop.SETTLED, Stop.NO_POINT
    attempt.stop = next((stop for stop in telling if stop in stops), attempt.stop)
    return attempt.stop


def _smoothed_points(search: Search) -> list[Assessment]:
    """Good points from ever narrower windows, the most promising first."""
    found: list[tuple[float, int, Assessment]] = []
    for window in _WINDOWS:
        assert search.seen is not None
        for tracker in on_points(search):
            tracker.restart(window, search.seen)
        for _ in range(_ROUNDS_A_WINDOW):
            stop = search.run(1, needs_verified=False)
            found.append((search.cost, -len(found), search.seen))
            if stop is not Stop.OUT_OF_ROUNDS:
                break
    return [seen for _, _, seen in sorted(found)[:_STARTS]]


def _shake(search: Search) -> None:
    problem, incumbent, rng = search.problem, search.incumbent, np.random.default_rng(0)
    points = sum(len(each.atoms.points) for each in search.tracking.of_kind(HeldPoints))
    if points > _JAGGED or problem.is_large or problem.model.integer.any():
        return
    last_round = incumbent.rounds + _SHAKING_WORK / len(problem.model.cost)
    for _ in range(_SHAKES):
        if incumbent.x is not None and incumbent.rounds < last_round:
            polish(search, problem.assess(incumbent.x), rng)


def polish(search: Search, seen: Assessment, rng: np.random.Generator | None = None) -> Stop:
    """Alternate between choosing the points to give up and solving, while that helps."""
    best, stop, tracking = (math.inf, math.inf), Stop.OUT_OF_ROUNDS, search.tracking
    search.subproblem.prefers_interior = False
    for step in range(_CHOICES):
        for smooth in on_points(search):
            tracking.track(smooth.number, HeldPoints)
        held = tracking.of_kind(HeldPoints)
        for tracker in held:
            tracker.choose(seen, None if step else rng)
        rounds = MOST_ROUNDS if len(held) == len(tracking.trackers) else _MIXED_ROUNDS
        stop = search.run(rounds, needs_verified=False)
        if stop is Stop.SETTLED and search.cost == math.inf and not on_points(search):
            stop = search.run(_MIXED_ROUNDS // 2)
        assert search.seen is not None
        seen = search.seen
        merit = search.cost + 1e-9 * abs(search.cost), seen.give * (1 + 1e-6)
        if stop is Stop.UNBOUNDED or (merit >= best and not on_points(search)):
            break
        best = search.cost, seen.give
    return stop
