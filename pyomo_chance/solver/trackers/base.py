"""What every tracker does: keep rows for one requirement, with a margin, up to date."""

from __future__ import annotations

from enum import Flag, auto
from functools import cached_property

import numpy as np

from ...approximations.ellipsoid import norm_plan
from ...approximations.plan import Plan
from ...arrays import Array, Matrix
from ..engines.subproblem import Norm, Subproblem
from ..reading.problem import Problem
from ..reading.requirement import Assessment, Shape

#: In spreads: the most margin that an error in the rows earns.
MOST_MARGIN = 0.05


class Relation(Flag):
    """How rows, with no margin and no curvature, stand to the true constraint."""

    NEITHER = 0
    #: Each point that they allow truly holds.
    INNER = auto()
    #: They allow each point that truly holds. Only such rows give a bound.
    OUTER = auto()
    EXACT = INNER | OUTER


class Tracker:
    """Its rows are in units of the random coefficients."""

    #: Whether its rows keep the next point near the last.
    limits_steps = False
    #: Whether a point that holds can teach it nothing.
    is_passive = False

    def __init__(
        self,
        problem: Problem,
        number: int,
        shape: Shape,
        subproblem: Subproblem,
        tol: float,
        gives_way: bool,
    ) -> None:
        self.problem, self.number, self.shape = problem, number, shape
        self.subproblem, self.tol, self.gives_way = subproblem, tol, gives_way
        self.requirement, self.law, self.p = problem.requirements[number], shape.law, shape.p
        self.columns, self.unit = shape.columns, float(problem.units[number])
        self.margin_column = int(subproblem.add_columns(1, 0, 0)[0])
        self._row_columns = np.concatenate([self.columns, [self.margin_column, subproblem.elastic]])
        self._row_end = [1.0, -float(gives_way)]
        #: The handles of all that it has written, and the column of each inequality's norm.
        self._handles: list[int] = []
        self._norms: dict[int, int] = {}

    @classmethod
    def applies(cls, problem: Problem, shape: Shape) -> bool:
        raise NotImplementedError

    @classmethod
    def relation_to(cls, problem: Problem, shape: Shape) -> Relation:
        return Relation.NEITHER

    @cached_property
    def relation(self) -> Relation:
        return self.relation_to(self.problem, self.shape)

    def seed(self) -> None:
        """Write first rows, when there is no point yet to learn from."""

    def update(self, seen: Assessment) -> bool:
        """Learn from a point. True if the rows were already right there, with the least margin."""
        raise NotImplementedError

    def relax(self) -> None:
        """From now on, keep only what makes it an outer approximation."""

    def resume(self, problem: Problem) -> None:
        """Keep its rows for a problem in which its requirement is the same."""
        self.problem, self.requirement = problem, problem.requirements[self.number]
        self.margin = 0

    def clear(self) -> None:
        """Take out all its rows and cones."""
        self.subproblem.retire([each for each in self._handles if each in self.subproblem.rows])
        self.drop_cones()

    def drop_cones(self) -> None:
        """Take out its cones, so that a linear engine can take over."""
        if self.subproblem.takes_cones:
            while self._norms:
                del self.subproblem.norms[self._norms.popitem()[1]]

    @property
    def margin(self) -> float:
        """How far inside their limit the rows are held."""
        return self.subproblem.lower[self.margin_column] * self.unit

    @margin.setter
    def margin(self, margin: float) -> None:
        self.subproblem.fix(self.margin_column, margin / self.unit)

    def shed_margin(self) -> None:
        """Give up the part of the margin that is only caution."""
        self.margin = 0

    @property
    def is_relaxation(self) -> bool:
        """Whether its rows as they stand, but for the margin, exclude no point that truly holds."""
        return Relation.OUTER in self.relation

    def add_row(self, values: Array, *extra: tuple[int, float]) -> int:
        """Require ``values @ x[columns] <= -margin``, with ``extra`` terms (column, value)."""
        columns, scaled = self._row_columns, np.concatenate([values / self.unit, self._row_end])
        for column, value in extra:
            columns, scaled = np.append(columns, column), np.append(scaled, value)
        self._handles.append(self.subproblem.add_row(columns, scaled))
        return self._handles[-1]

    def define(self, columns: Array, matrix: Matrix, equalities: int = 0) -> list[int]:
        """Add rows that have no margin and never give way."""
        handles = self.subproblem.add_rows(columns, matrix, equalities)
        self._handles += handles
        return handles

    def add_definitions(self, plan: Plan) -> Array:
        """Add a plan's variables and definitions, and return the columns that its rows are over."""
        added = self.subproblem.add_bounded_columns(plan.bounds, plan.binaries)
        columns = np.r_[self.columns, added]
        if plan.definitions is not None:
            self.define(columns, plan.definitions, plan.equalities)
        return columns

    def factor(self, number: int = 0) -> Matrix:
        """W such that the spread of an inequality's random term is ``unit * ‖W @ x[columns]‖``."""
        return self.shape.inequality(number).factor.T / self.unit

    def norm(self, error: float, number: int = 0) -> int:
        """A column that is at least that norm, less the share ``error`` if it must be linear."""
        if number not in self._norms:
            bound = self._norms[number] = int(self.subproblem.add_columns(1, 0, np.inf)[0])
            if self.subproblem.takes_cones:
                self.subproblem.norms[bound] = Norm(bound, self.columns, self.factor(number))
            else:
                inequality = self.shape.inequality(number)
                plan = norm_plan(inequality, error)
                row = np.r_[plan.rows[0], -self.unit / inequality.unit]
                self.define(np.r_[self.add_definitions(plan), bound], row[None])
        return self._norms[number]

    def least_margin(self, seen: Assessment) -> float:
        """Enough that a point is verified once the rows are right to within ``tol``."""
        if self.number in self.problem.free_columns:
            return 0.0
        return self.tol / 2 * float(seen.spread[self.number])

    def exact_margin(self, seen: Assessment) -> float:
        """For rows that are exact: a hair, widened if the engine's tolerance has eaten it."""
        excess, rounding = seen.excess[self.number], seen.rounding[self.number]
        if self.number in self.problem.free_columns:
            return 0.0
        if rounding < excess < 1e-5 * self.unit and not self.subproblem.is_elastic:
            return min(2 * (max(self.margin, 0) + excess), 1e-4 * self.unit)
        return max(self.margin, 0 if self.law.continuous else rounding / 10)
