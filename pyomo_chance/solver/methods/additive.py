"""Binaries that choose among independent quantities: one row each, moved until it is just safe.

The row is the mean, plus so many spreads as the true quantile lay above it at the last plan. Plans
that it admits are judged on the laws, and those that fail are cut off one by one.
"""

from __future__ import annotations

import copy

import numpy as np

from ...approximations.additive import spread_row, variances
from ...arrays import Array, row_norms
from ...lazy import scipy
from ..engines.subproblem import Status, Subproblem
from ..loop.proposer import stop_if_told
from ..loop.search import Stop
from ..reading.problem import Problem
from ..reading.requirement import LOW_RANK, Assessment
from ..trackers.plain_rows import exact_rows
from .attempt import Attempt

NAME = "additive"
# The most plans that are judged, those in a row that may bring no gain, and the nodes for each.
_PLANS, _PATIENCE, _NODES = 40, 8, 300
# In spreads: how much looser a row is made than the best plan suggests, and the most of that.
_DARING, _MOST_DARING = 0.02, 0.7
# Each plan must beat the best by this share, which spares branch and bound the ties.
_GAIN = 1e-5


class _Row:
    """Stands for one requirement."""

    def __init__(self, problem: Problem, number: int, added: Array) -> None:
        self.number, self.shape, self.added = number, problem.shape(number), added
        self.mean, self.unit = self.shape.row_at(self.shape.law.frame.centre), problem.units[number]
        self.chosen = self.shape.columns[1:][added[1:] > 0]
        self.radius, self.variance = float(scipy.special.ndtri(self.shape.p)), added.sum() / 4
        self.can_be_empty = not added[0] and bool(self.shape.inequality().fixed[1:].any())

    def learn(self, problem: Problem, seen: Assessment) -> None:
        x, law = seen.x[self.shape.columns], self.shape.law
        if (variance := self.added @ x) > 0:
            row = problem.requirements[self.number].rows(seen.coefficients)
            quantile = row[0, 0] + problem.verifier.quantiles(law, row[:, 1:], self.shape.p)[0]
            self.radius, self.variance = (quantile - self.mean @ x) / variance**0.5, variance

    def write(self, subproblem: Subproblem, any_chosen: int, daring: float) -> int:
        spread = (self.radius - daring) * spread_row(self.added, self.variance)
        constant, spread[0] = spread[0], 0
        values = np.r_[self.mean + spread, constant] / self.unit
        return subproblem.add_row(np.r_[self.shape.columns, any_chosen], values)


def rows_of(problem: Problem) -> list[_Row] | None:
    """A row for each requirement that is not linear already, if all of them can have one."""
    model = problem.model
    if not model.integer.any() or not model.is_linear or problem.joint or model.cuts_squares:
        return None
    is_binary, rows = model.integer & (model.lower >= 0) & (model.upper <= 1), []
    for number in sorted(
        set(range(len(problem.requirements))) - set(exact_rows(problem).numbers.tolist())
    ):
        shape = problem.shape(number)
        added = variances(shape.inequality(), is_binary[shape.columns])
        if added is None or shape.rank <= LOW_RANK or shape.law.observations:
            return None
        rows.append(_Row(problem, number, added))
    return rows or None


def applies(attempt: Attempt) -> bool:
    return rows_of(attempt.problem) is not None


def run(attempt: Attempt) -> Stop:
    problem, incumbent, rows = attempt.problem, attempt.incumbent, rows_of(attempt.problem) or []
    _bound(attempt, rows)
    subproblem, switches = _subproblem(problem, rows)
    engine, daring, idle = attempt.setup.built_in().engine(subproblem), 0.0, 0
    for _ in range(_PLANS):
        handles = [row.write(subproblem, switch, daring) for row, switch in zip(rows, switches)]
        if incumbent.x is not None:
            cost, gain = (
                problem.model.cost.copy(),
                max(incumbent.allowance(_GAIN), 1e-6 * problem.model.cost_unit),
            )
            cost[0] -= incumbent.cost - gain
            handles += subproblem.add_rows(
                np.arange(len(cost)), cost[None] / problem.model.cost_unit
            )
        solution = engine.solve(None, incumbent.seconds_left)
        subproblem.retire(handles)
        if solution.x is None:
            stop_if_told(solution)
            if solution.status is not Status.INFEASIBLE or daring >= _MOST_DARING:
                break
            daring = max(2.5 * daring, _DARING)
            continue
        seen, best = problem.assess(problem.model.cleaned(solution.x)), incumbent.cost
        is_better = incumbent.offer(problem, seen) < best
        incumbent.log(problem, seen, len(rows), None)
        stop_if_told(solution)
        failed = [row for row in rows if seen.excess[row.number] > seen.rounding[row.number]]
        for row in failed:
            _cut_off(subproblem, row, seen.x)
        for row in rows if is_better else failed if incumbent.x is None else ():
            row.learn(problem, seen)
        idle = 0 if is_better else idle + 1
        # Until a plan holds, the rows grow more cautious; after that, they dare a little.
        daring = (
            min(daring, _DARING)
            if is_better
            else daring - _DARING * idle
            if incumbent.x is None
            else daring
        )
        if idle >= _PATIENCE and incumbent.x is not None:
            break
    attempt.stop = Stop.STALLED if incumbent.x is not None else attempt.stop
    return Stop.STALLED


def _subproblem(problem: Problem, rows: list[_Row]) -> tuple[Subproblem, list[int]]:
    """With, for each row, a column that is 1 unless nothing is chosen."""
    subproblem, exact, switches = Subproblem(problem.model, False), exact_rows(problem), []
    subproblem.node_limit = _NODES
    if len(exact.numbers):
        subproblem.add_rows(np.arange(exact.matrix.shape[1]), exact.matrix)
    for row in rows:
        switches.append(int(subproblem.add_columns(1, not row.can_be_empty, 1)[0]))
        subproblem.integer[-1] = True
        for column in row.chosen if row.can_be_empty else ():
            subproblem.add_row(np.array([column, switches[-1]]), np.array([1.0, -1.0]))
    return subproblem, switches


def _cut_off(subproblem: Subproblem, row: _Row, x: Array) -> None:
    signs = 2 * x[row.chosen] - 1
    subproblem.add_row(np.r_[0, row.chosen], np.r_[1 - x[row.chosen].sum(), signs])


def _bound(attempt: Attempt, rows: list[_Row]) -> None:
    """By Cantelli's inequality, no quantile lies more than so many spreads below its mean."""
    subproblem, switches = _subproblem(attempt.problem, rows)
    for row, switch in zip(rows, switches):
        law, p = row.shape.law, row.shape.p
        if law.moments is not None and np.array_equal(law.moments.centre, law.frame.centre):
            wide = copy.copy(row)
            wide.added = row_norms(row.shape.inequality().random @ law.moments.factor) ** 2
            wide.radius = -(((1 - p) / p) ** 0.5)
            wide.write(subproblem, switch, 0)
    solution = (
        attempt.setup.built_in().engine(subproblem).solve(None, attempt.incumbent.seconds_left)
    )
    if solution.bound is not None:
        attempt.incumbent.offer_bound(solution.bound)
