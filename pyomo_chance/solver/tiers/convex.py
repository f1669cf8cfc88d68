"""The exact tier for convex constraints: a cone program or outer cuts, which bound the optimum."""

from __future__ import annotations

import math

import numpy as np

from ...arrays import Array
from .. import budgets
from ..engines.choice import Setup
from ..engines.master import Status
from ..loop.incumbent import Incumbent
from ..loop.outcome import Outcome, Stop
from ..loop.refinement import Refinement
from ..reading.problem import Problem


def applies(problem: Problem) -> bool:
    return bool(problem.is_convex.all())


def run(problem: Problem, setup: Setup, best: Incumbent, nodes: int | None = None) -> Outcome:
    loop = Refinement(problem, setup, best)
    loop.begin(best.hint)
    if problem.model.integer.any():
        loop.master.node_limit = nodes
        outcome = loop.outcome(by_plans(loop))
    else:
        outcome = loop.outcome(loop.run())
    is_wanted = setup.wants_proof or best.x is None
    if is_wanted and outcome.stop not in (Stop.UNBOUNDED, Stop.OUT_OF_NODES):
        _prove(loop)
    return outcome


def _prove(loop: Refinement) -> None:
    """Go on with the cuts alone, until they meet the best point or rule out all points."""
    best, tol, model = loop.best, loop.setup.tol, loop.problem.model
    if not loop.setup.is_global:
        if not model.is_linear:
            return
        loop.proposer.engine = loop.setup.built_in().engine(loop.master)
    elif model.integer.any() and best.x is not None:
        return  # The plans were chosen by the cuts alone.
    _converge(loop)
    for number in range(budgets.PROOF_ROUNDS.at(loop.master.size)):
        # One round is spent on the gap, even if the point is known to be optimal.
        if best.is_infeasible or best.is_closed(tol / 10) or (number and best.is_optimal(tol)):
            return
        loop.separation.relax()
        if loop.run(1) is not Stop.OUT_OF_ROUNDS:
            return
        _cut_near_best(loop)


def _converge(loop: Refinement) -> None:
    """Go on with the curved rows while the point still moves.

    A cost is wrong by the square of the distance to the optimum, but a tangent's bound by that
    distance itself. So the bound needs a point that is far closer than the cost does.
    """
    for _ in range(budgets.CLOSING_ROUNDS if loop.separation.is_curved else 0):
        before = loop.seen
        if loop.run(1) in _DEAD_ENDS or before is None or loop.seen is None:
            return
        if np.abs(loop.seen.x - before.x).max() <= loop.setup.tol * np.abs(before.x[1:]).max():
            return


def _cut_near_best(loop: Refinement) -> None:
    """On the way to the last point, where the terms have bent by about the tolerance.

    Few such cuts surround the optimum, whereas those at far points only halve the distance.
    """
    seen, inside = loop.seen, loop.best.x
    if seen is None or inside is None or loop.best.is_optimal(loop.setup.tol):
        return
    is_violated = (seen.excess > seen.rounding) & (seen.spread > 0)
    bend = (seen.excess[is_violated] / seen.spread[is_violated]).max(initial=0)
    if bend > 4 * loop.setup.tol:
        share = math.sqrt(loop.setup.tol / bend)
        near = loop.problem.assess(inside + share * (seen.x - inside))
        loop.best.offer(loop.problem, near)
        loop.separation.start_at(near)


def by_plans(loop: Refinement) -> Stop:
    """Outer approximation: the cuts choose the integers, and each choice adds cuts."""
    problem, best, tol = loop.problem, loop.best, loop.setup.tol
    if problem.model.integer.any():
        _add_cuts_at_optimum(loop, problem.with_integers(None), best.aside())
    stop, tried = Stop.OUT_OF_ROUNDS, set()
    for _ in range(budgets.PLANS):
        loop.separation.relax()
        loop.master.start = best.x
        before = loop.seen
        stop, seen = loop.run(1), loop.seen
        if stop is Stop.CLOSED or seen is None or stop in _DEAD_ENDS:
            return stop
        plan = seen.x[problem.model.integer].tobytes()
        if plan not in tried and not seen.is_verified:
            tried.add(plan)
            _add_cuts_at_optimum(loop, problem.with_integers(seen.x), best.within(), seen.x)
        if best.is_closed(tol):
            return Stop.CLOSED
        if loop.solution.status is Status.OUT_OF_WORK:
            return Stop.OUT_OF_NODES
        is_repeated = before is not None and np.allclose(before.x, seen.x, 1e-9, 1e-9)
        if stop is not Stop.OUT_OF_ROUNDS or is_repeated or _is_within_margin(loop):
            # Only the margin stands between this point and the bound.
            return stop if best.is_optimal(tol) else loop.run()
    return stop


_DEAD_ENDS = Stop.NO_POINT, Stop.UNBOUNDED, Stop.OUT_OF_NODES


def _add_cuts_at_optimum(
    loop: Refinement, continuous: Problem, best: Incumbent, start: Array | None = None
) -> None:
    if (
        loop.separation.is_linear.all()
        or not (continuous.model.lower < continuous.model.upper).any()
    ):
        return
    inner = Refinement(continuous, loop.setup.for_continuous(), best)
    inner.begin(start)
    if inner.run() is not Stop.UNBOUNDED and inner.seen is not None:
        loop.separation.start_at(loop.problem.assess(inner.seen.x))


def _is_within_margin(loop: Refinement) -> bool:
    seen = loop.seen
    return seen is None or (seen.excess <= loop.setup.tol / 2 * seen.spread + seen.rounding).all()


def relax(problem: Problem, setup: Setup, best: Incumbent) -> Outcome:
    """A bound on any problem, from the constraints in it that are convex."""
    # Each row of a joint constraint must reach p by itself, which can prove infeasibility.
    relaxed = problem.relaxed().with_rows_apart() if best.x is None else problem.relaxed()
    relaxed = relaxed.only(np.flatnonzero(relaxed.is_convex).tolist())
    found = best.aside()
    outcome = run(relaxed, setup.without_proof(), found, budgets.BRIEF_NODES)
    best.offer_bounds_of(found)
    if found.x is not None and outcome.stop is not Stop.UNBOUNDED:
        best.offer(problem, problem.assess(found.x))
    return Outcome(Stop.CLOSED if best.is_closed(setup.tol) else Stop.STALLED)
