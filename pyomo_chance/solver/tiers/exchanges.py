"""The end of a descent on scenarios: hold some exactly, and exchange them for those given up."""

from __future__ import annotations

import math

from .. import budgets
from ..cuts.held_points import HeldPoints
from ..loop.outcome import Stop
from ..loop.refinement import Refinement
from ..reading.requirement import Assessment


def run(loop: Refinement, *starts: Assessment) -> Stop:
    """Give up the kept scenario with the largest dual, and take back the nearest of the others."""
    loop.master.wants_duals = True
    ends = [settle(loop, start) for start in starts]
    stop, cost, seen = min(reversed(ends), key=lambda end: end[1])
    if seen is not loop.seen:
        stop, cost, seen = settle(loop, seen)
    patience = budgets.IDLE_EXCHANGES.at(loop.master.size)
    candidates = _binding(loop)[:patience]
    while candidates and cost < math.inf and stop not in (Stop.UNBOUNDED, Stop.CLOSED):
        held, scenario = candidates.pop(0)
        for each in loop.separation.held:
            each.choose(seen, scenario if each is held else None)
        _solve(loop)
        if loop.cost < cost - loop.best.allowance(loop.setup.tol / 100):
            assert loop.seen is not None
            gained = loop.cost
            stop, cost, seen = settle(loop, loop.seen)
            cost = min(cost, gained)  # Else the same gain could be found again without end.
            candidates = _binding(loop)[:patience]
    return stop


def settle(loop: Refinement, seen: Assessment) -> tuple[Stop, float, Assessment]:
    """Give up the worst scenarios and solve, while that helps. Returns the last cost and point."""
    loop.master.prefers_interior = False
    loop.separation.hold_points()
    lowest = math.inf, math.inf
    for step in range(budgets.CHOICES):
        has_changed = [held.choose(seen) for held in loop.separation.held]
        if step and not any(has_changed):
            break
        stop = _solve(loop)
        seen = loop.seen or seen
        merit = loop.cost + 1e-9 * abs(loop.cost), seen.give * (1 + 1e-6)
        if stop is Stop.UNBOUNDED or merit >= lowest:
            break
        lowest = loop.cost, seen.give
    return stop, loop.cost, seen


def _solve(loop: Refinement) -> Stop:
    stop = loop.run(needs_verified=False)
    if stop is Stop.SETTLED and loop.cost == math.inf:
        return loop.run(budgets.INFEASIBLE_ROUNDS)
    return stop


def _binding(loop: Refinement) -> list[tuple[HeldPoints, int]]:
    """The kept scenarios that have a price, the dearest first."""
    duals = loop.solution.duals()
    if duals is None:
        return []
    priced = []
    for held in loop.separation.held:
        priced += [(price, held, point) for point, price in held.prices(duals.added).items()]
    priced.sort(key=lambda each: -each[0])
    return [(held, point) for price, held, point in priced if price > 1e-6 * priced[0][0]]
