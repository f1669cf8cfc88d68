"""The exact tier for discrete laws: binaries say which scenarios are given up."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from .. import budgets
from ..cuts.scenarios import Scenarios, TooLarge, separate_levels
from ..engines.choice import Setup
from ..engines.master import Status
from ..loop.incumbent import Incumbent
from ..loop.outcome import Outcome, Stop
from ..loop.refinement import Refinement
from ..reading.deterministic import Deterministic
from ..reading.problem import Problem
from . import convex, descent

_PROPAGATIONS = 3


def applies(problem: Problem, setup: Setup) -> bool:
    """Whether binaries can model each requirement that is not convex."""
    if not problem.model.is_linear or problem.model.hessian is not None:
        return False
    return all(Scenarios.applies(problem, k) for k in np.flatnonzero(~problem.is_convex).tolist())


def is_quick(problem: Problem) -> bool:
    """Random right-hand sides need no big-M, and their model is quicker than any descent."""
    if not problem.is_right_hand_side.all():
        return False
    joint = map(problem.shape, problem.joint)
    return all(shape.law.atoms is not None or separate_levels(shape) for shape in joint)


def run(problem: Problem, setup: Setup, best: Incumbent) -> Outcome:
    loop, box = Refinement(problem, setup.built_in(), best), _box(problem.model)
    binaries = setup.max_scenarios
    try:
        for number in np.flatnonzero(~problem.is_convex).tolist():
            scenarios = loop.separation.replace(Scenarios(loop.separation.rows, number))
            binaries -= scenarios.write(binaries, box)
    except TooLarge:
        return Outcome(Stop.TOO_LARGE)
    written, nodes = loop.separation.expanded, budgets.SCENARIO_NODES.at(loop.master.size)
    loop.master.node_limit = min(nodes, setup.node_limit or nodes)
    stop = loop.run(budgets.INFEASIBLE_ROUNDS, needs_verified=False)
    if stop is Stop.SETTLED and loop.separation.is_outer and loop.separation.expanded > written:
        stop = convex.by_plans(loop)
    outcome = loop.outcome(stop)
    if stop is not Stop.UNBOUNDED and loop.seen is not None and not best.is_closed(setup.tol / 10):
        # A big-M lets a solver's tolerance through, and its rows may leave room unused.
        held = problem.with_integers(loop.seen.x)
        descent.finish(held, setup.for_continuous(), best.within(), loop.seen.x)
    is_cut_short = loop.solution.status is Status.OUT_OF_WORK
    return outcome._replace(stop=Stop.OUT_OF_NODES) if is_cut_short else outcome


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
