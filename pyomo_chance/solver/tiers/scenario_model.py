"""The exact tier for discrete laws: binaries say which scenarios are given up."""

from __future__ import annotations

import numpy as np

from .. import budgets
from ..cuts.scenarios import Scenarios, TooLarge, separate_levels
from ..engines.choice import Setup
from ..engines.master import Status
from ..loop.incumbent import Incumbent
from ..loop.outcome import Outcome, Stop
from ..loop.refinement import Refinement
from ..reading.problem import Problem
from . import convex, descent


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
    loop, box = Refinement(problem, setup.built_in(), best), problem.model.implied_bounds()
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
