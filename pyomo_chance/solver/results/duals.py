"""Duals at a verified point, from a few more rounds with the integers fixed."""

from __future__ import annotations

import copy
from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...lazy import scipy
from ..engines.choice import Setup
from ..engines.clarabel import ConeFailure
from ..engines.master import Duals
from ..engines.settings import Gap
from ..loop.incumbent import Incumbent
from ..loop.outcome import Stop
from ..loop.refinement import Refinement
from ..reading.problem import Problem
from ..sequences.likeliest import worth_of_room
from ..tiers.exchanges import settle

_ROUNDS = 40


class Prices(NamedTuple):
    """Changes in the objective, in the user's units."""

    #: Pairs of a Constraint and its dual, and of a Var and its reduced cost.
    constraints: list[tuple[Any, float]]
    variables: list[tuple[Any, float]]
    #: For the ``id`` of each chance constraint, the change as each inequality gets a unit of room.
    multipliers: dict[int, Array]
    #: The least verified cost that was met on the way to them.
    cost: float


def price(problem: Problem, setup: Setup, x: Array) -> Prices | None:
    """None if the engine gives no duals."""
    # The fixed integers stay in the chance constraints, so that their reduced costs are whole.
    fixed = problem.changed(model=problem.with_integers(fixed_at=x).model)
    model, roomy = problem.model, with_room(fixed)
    start = np.r_[x, np.zeros(len(roomy.model.cost) - len(x))]
    setup = replace(setup, gap=Gap())
    try:
        duals, cost = _duals(roomy, setup.built_in(True) if model.is_linear else setup, start)
    except ConeFailure:
        duals, cost = _duals(roomy, setup.built_in(), start)
    if duals is None:
        return None
    weight = model.sign * worth_of_room(problem, x)
    rows = weight * duals.rows
    rows[: len(model.row_scales)] /= model.row_scales
    costs = (weight * duals.columns[: len(x)] / model.scales).tolist()
    if np.isnan(duals.columns[len(x) : len(start)]).any():
        return None
    rooms = iter((weight * duals.columns[len(x) : len(start)]).tolist())
    found: dict[int, dict[int, float]] = defaultdict(dict)
    for requirement in problem.requirements:
        for number, worth in zip(requirement.inequalities, rooms):
            found[id(requirement.constraint)][number] = worth * requirement.scales.get(number, 1)
    own = zip([*model.constraints, *model.nonlinear.constraints], rows.tolist())
    return Prices(
        [(constraint, dual) for constraint, dual in own if not np.isnan(dual)],
        [(variable, costs[k]) for k, variable in model.variables if not np.isnan(costs[k])],
        {key: np.array([each[k] for k in sorted(each)]) for key, each in found.items()},
        cost,
    )


def _duals(problem: Problem, setup: Setup, x: Array) -> tuple[Duals | None, float]:
    loop, seen = Refinement(problem, setup, Incumbent()), problem.assess(x)
    loop.master.wants_duals = True
    loop.separation.start_at(seen)
    is_on_points = loop.separation.follows_points
    stop = settle(loop, seen)[0] if is_on_points else loop.run(_ROUNDS, needs_verified=False)
    is_failed = stop in (Stop.NO_POINT, Stop.UNBOUNDED) or loop.seen is None or loop.seen.give
    return None if is_failed else loop.solution.duals(), loop.best.cost


def with_room(problem: Problem) -> Problem:
    """A column, fixed at zero, that loosens each inequality. Its reduced cost is the price."""
    model = copy.copy(problem.model)
    places = problem.firsts
    count, width = len(places), len(model.cost) + len(places)
    for name in ("cost", "lower", "upper", "integer"):
        setattr(model, name, np.pad(getattr(model, name), (0, count)))
    model.matrix = model.matrix.copy()
    model.matrix.resize((model.matrix.shape[0], width))
    if model.hessian is not None:
        model.hessian = model.hessian.copy()
        model.hessian.resize((width, width))
    entries = -np.ones(count), (places, np.arange(count))
    room = scipy.sparse.csr_array(entries, (problem.matrix.shape[0], count))
    matrix = scipy.sparse.csr_array(scipy.sparse.hstack([problem.matrix, room]))
    return problem.changed(model=model, matrix=matrix)
