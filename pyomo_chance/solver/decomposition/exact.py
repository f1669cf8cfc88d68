"""The exact search on few scenarios.

A scenario gets a copy of its subproblem once it is found to fail, with a binary if it may. A cost
gets a plane for each scenario in each round. Each such model is a relaxation, and gives a bound.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...approximations.big_m import largest
from ...approximations.copies import Box, holding_plan, planes_plan
from ...approximations.plan import Plan
from ...approximations.scenarios import NoBigM
from ...arrays import Matrix, dense
from ...lazy import scipy
from ...subproblems.outcomes import HAIR
from .. import budgets
from ..engines.choice import Setup
from ..loop.outcome import Outcome, Stop
from ..reading import scaling
from ..reading.problem import Problem
from ..tiers import convex
from .search import Decomposition
from .stage import Costing

# With far smaller weights in a mean, HiGHS's branch and bound has proved false optima.
_LEAST_WEIGHT = 1e-6


def applies(work: Decomposition) -> bool:
    return not work.expressions and all(
        x.table is not None and len(x.points) <= budgets.EXACT_SCENARIOS for x in work.stages
    )


def is_quick(work: Decomposition) -> bool:
    quantiles = (stage for stage in work.stages if stage.statistic.is_quantile)
    may_fail = sum((1 - stage.statistic.p) * len(stage.points) for stage in quantiles)
    return may_fail <= budgets.FEW_FAILING_SCENARIOS


class Copies:
    """The scenarios that have a copy, for one condition on a subproblem."""

    def __init__(self, bounds: Box, stage: Any, p: float, with_cost: bool) -> None:
        self.stage, self.p, self.with_cost = stage, p, with_cost
        self.subproblem = stage.form.subproblem.without(isinstance(stage, Costing), not with_cost)
        self.chosen, features = np.empty(0, int), dense(stage.features)
        self.box = tuple(sign * largest(sign * features, *bounds) for sign in (-1, 1))

    def add_failing(self) -> bool:
        """If too many fail: enough new ones to make a change, by their mass times their miss."""
        stage, masses = self.stage, self.stage.masses
        figures = np.nan_to_num(stage.excesses) if self.with_cost else stage.violations
        is_failing = figures > HAIR * (figures.std() if self.with_cost else 1)
        risk = (1 - self.p) * (1 + 1e-10)
        if masses @ is_failing <= risk:
            return False
        order = np.argsort(-figures * masses, kind="stable")
        new = order[is_failing[order] & ~np.isin(order, self.chosen)]
        # A long tail of light scenarios waits, unless this plan would pass without it.
        lacking = risk - masses[self.chosen] @ is_failing[self.chosen]
        wanted = min(risk, max(0.99 * masses[new].sum(), lacking))
        count = np.searchsorted(np.cumsum(masses[new]), wanted, "right") + 2
        self.chosen = np.r_[self.chosen, new[:count]]
        return bool(len(new))

    def plan(self) -> Plan:
        return holding_plan(self.subproblem, self.stage.table, self.p, self.chosen, self.box)


def run(work: Decomposition) -> Outcome:
    bounds = work.problem.model.implied_bounds()
    copies = [Copies(bounds, stage, stage.statistic.p, False) for stage in work.holdings]
    for stage in work.costings:
        copies.append(Copies(bounds, stage, 1.0, False))
        if stage.statistic.is_quantile:
            copies.append(Copies(bounds, stage, stage.statistic.p, True))
    best, stop = work.best, Stop.OUT_OF_ROUNDS
    x = work.start
    for number in range(budgets.DECOMPOSITION_ROUNDS):
        known = _count_of_planes(work)
        work.learn(x)
        if number:
            work.verify(x)
        is_new = [each.add_failing() for each in copies]
        is_same = number > 0 and not any(is_new) and _count_of_planes(work) == known
        is_over = (is_same and not work.is_boxed) or stop is Stop.OUT_OF_NODES
        if is_over or best.is_closed(work.setup.tol / 10):
            return Outcome(Stop.CLOSED if best.is_closed(work.setup.tol) else stop)
        if is_same and not work.widen_box():
            return Outcome(Stop.UNBOUNDED)
        if sum(len(each.chosen) for each in copies if each.p < 1) > work.setup.max_scenarios:
            return Outcome(Stop.TOO_LARGE)
        try:
            problem = _relaxation(work, copies)
        except NoBigM:
            return Outcome(Stop.TOO_LARGE)
        found, unknown, setup = best.aside(), _unknown(work, copies), _setup_for(work, problem)
        if setup is None:
            return Outcome(Stop.TOO_LARGE)
        solve = (
            partial(convex.run, nodes=setup.node_limit) if convex.applies(problem) else work.solve
        )
        stop = work.planned(problem, setup, found, solve, unknown).stop
        if not work.is_boxed and (found.is_infeasible or not unknown):
            best.offer_bounds_of(found)
        if found.x is None or stop is Stop.UNBOUNDED:
            return Outcome(stop)
        x = found.x[: len(x)]
    return Outcome(Stop.OUT_OF_ROUNDS)


def _count_of_planes(work: Decomposition) -> int:
    return sum(len(stage.planes.owners) for stage in work.costings)


def _unknown(work: Decomposition, copies: list[Copies]) -> list[int]:
    """The columns of the costs that nothing bounds yet."""
    found = [x for x in work.costings if not (x.statistic.is_quantile or x.is_complete)]
    for each in (x for x in copies if x.with_cost):
        if each.stage.masses[each.chosen].sum() <= (1 - each.p) * (1 + 1e-10):
            found.append(each.stage)
    return [stage.column for stage in found]


def _setup_for(work: Decomposition, problem: Problem) -> Setup | None:
    """None if no engine at hand takes its binaries. With those it is proved soon or not at all."""
    setup, model = work.setup, problem.model
    if not model.integer[len(work.start) :].any():
        return setup
    if setup.is_built_in or not setup.is_global:
        if not model.is_linear or model.hessian is not None:
            return None
        setup = setup.built_in()
    return replace(setup, node_limit=budgets.SCENARIO_NODES.at(model.matrix.nnz))


def _relaxation(work: Decomposition, copies: list[Copies]) -> Problem:
    plans = [(each.stage.features, each.plan()) for each in copies if len(each.chosen)]
    has_integers = work.problem.model.integer[1:].any() or any(x.binaries for _, x in plans)
    for stage in work.costings:
        if stage.is_complete and not stage.statistic.is_quantile:
            unit, least = stage.models()[-1].spread, _LEAST_WEIGHT * has_integers
            plan = planes_plan(stage.planes, stage.masses, stage.statistic, unit, least)
            plans.append((stage.features, plan))
    return _with_plans(work.problem.only(work.others), plans)


def _with_plans(problem: Problem, plans: list[tuple[Matrix, Plan]]) -> Problem:
    """With their rows and variables as ordinary ones. Each comes with its map to the features."""
    model, first = copy.copy(problem.model), len(problem.model.cost)
    width = first + sum(len(plan.bounds) for _, plan in plans)
    blocks, lows = [_widened(model.matrix, width)], [model.row_lower]
    for features, plan in plans:
        added = scipy.sparse.eye(len(plan.bounds), width, first)
        columns = scipy.sparse.vstack([_widened(features, width), added], "csr")
        for matrix, equalities in zip(plan.matrices, (0, plan.equalities)):
            rows = scipy.sparse.csr_array(_widened(matrix, columns.shape[0]) @ columns)
            blocks.append(scaling.scaled(rows, np.ones(width), 1 / scaling.row_scales(rows)))
            lows.append(np.where(np.arange(matrix.shape[0]) < equalities, 0, -np.inf))
        model.lower, model.upper = (
            np.r_[model.lower, plan.bounds[:, 0]],
            np.r_[model.upper, plan.bounds[:, 1]],
        )
        model.integer = np.r_[model.integer, np.arange(len(plan.bounds)) < plan.binaries]
        first += len(plan.bounds)
    model.matrix, model.row_lower = (
        scipy.sparse.csr_array(scipy.sparse.vstack(blocks)),
        np.concatenate(lows),
    )
    model.row_upper = np.pad(model.row_upper, (0, len(model.row_lower) - len(model.row_upper)))
    model.cost = np.pad(model.cost, (0, width - len(model.cost)))
    if model.hessian is not None:
        model.hessian = model.hessian.copy()
        model.hessian.resize((width, width))
    return problem.changed(model=model, matrix=_widened(problem.matrix, width))


def _widened(matrix: Matrix, width: int) -> Matrix:
    wider = scipy.sparse.csr_array(matrix, copy=True)
    wider.resize((matrix.shape[0], width))
    return wider
