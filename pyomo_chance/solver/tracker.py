"""What stands in the master problem for one requirement, and how it is kept up to date."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..arrays import Array, Matrix, dense
from ..distributions.elliptical import Elliptical
from ..geometry.span import random_factor, spanning_rows
from .master import Master
from .problem import Assessment, Problem

# Up to this rank, cuts alone converge in few rounds. Past it they need a model of the curvature.
LOW_RANK = 3


class Tracker:
    """Base of the models of a requirement. Its rows are in units of the random coefficients."""

    #: Whether, with no margin and no curvature, its rows exclude no point that truly holds.
    is_outer = False
    #: Whether a point that holds can teach it nothing.
    is_passive = False

    def __init__(
        self, problem: Problem, number: int, master: Master, tol: float, gives_way: bool
    ) -> None:
        self.problem, self.number, self.master, self.tol = problem, number, master, tol
        self.requirement = problem.requirements[number]
        self.law, self.p = self.requirement.law, self.requirement.p
        self.columns, self.block = problem.block(self.requirement)
        self.unit = float(problem.units[number])
        self.margin_column = int(master.add_columns(1, 0, 0)[0])
        self._row_columns = np.concatenate([self.columns, [self.margin_column, master.elastic]])
        self._row_end = [1.0, -float(gives_way)]

    def seed(self) -> None:
        """Write first rows, when there is no point yet to learn from."""
        raise NotImplementedError

    def update(self, seen: Assessment) -> bool:
        """Learn from a point. True if the rows were already right there, with the least margin."""
        raise NotImplementedError

    def relax(self) -> None:
        """From now on, keep only what makes it an outer approximation."""

    def set_margin(self, margin: float) -> None:
        """Hold the rows this far inside their limit."""
        self.master.fix(self.margin_column, margin / self.unit)

    def shed_margin(self) -> None:
        """Give up the part of the margin that is only caution."""
        self.set_margin(0)

    @property
    def is_relaxed(self) -> bool:
        """Whether no margin worth the name, and no curvature, is in force."""
        return self.master.lower[self.margin_column] <= 1e-8

    @property
    def margin(self) -> float:
        return self.master.lower[self.margin_column] * self.unit

    def add_row(self, values: Array, *extra: tuple[int, float]) -> int:
        """Require ``values @ x[columns] <= -margin``, with ``extra`` terms (column, value)."""
        columns, scaled = self._row_columns, np.concatenate([values / self.unit, self._row_end])
        for column, value in extra:
            columns, scaled = np.append(columns, column), np.append(scaled, value)
        return self.master.add_row(columns, scaled)

    def row_at(self, point: Array, inequality: int = 0) -> Array:
        """The coefficients of x in one inequality, with ξ at ``point``."""
        return np.concatenate([[1.0], point]) @ self.part(inequality)

    def part(self, inequality: int) -> Matrix:
        height = self.law.dimension + 1
        return (
            self.block
            if self.requirement.count == 1
            else self.block[inequality * height : (inequality + 1) * height]
        )

    def factor_of(self, inequality: int) -> Matrix:
        """W such that the spread of the random term is ``unit * ‖W @ x[columns]‖``."""
        return random_factor(self.law, self.part(inequality)[1:].T).T / self.unit

    @cached_property
    def factor(self) -> Matrix:
        return self.factor_of(0)

    @cached_property
    def basis(self) -> Array | None:
        """Rows that span a(x) in a single inequality, if its rank is low."""
        return spanning_rows(self.block[1:].T, LOW_RANK)

    @cached_property
    def rank(self) -> int:
        width = self.law.frame.factor.shape[1]
        return min(width, LOW_RANK + 1 if self.basis is None else len(self.basis))

    @property
    def needs_curvature(self) -> bool:
        is_worth_it = self.problem.is_large and not self.problem.program.integer.any()
        return self.rank > (1 if is_worth_it else LOW_RANK)

    @cached_property
    def is_right_hand_side(self) -> bool:
        """Whether no random quantity multiplies a decision."""
        rows, columns = self.block.nonzero()
        return not self.columns[columns[rows % (self.law.dimension + 1) > 0]].any()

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
        if excess > rounding and excess < 1e-5 * self.unit and not self.master.is_elastic:
            return min(2 * (max(self.margin, 0) + excess), 1e-4 * self.unit)
        return max(self.margin, 0 if self.law.continuous else rounding / 10)


class ConeTracker(Tracker):
    """The exact cone of an elliptical law."""

    is_outer = True
    _is_written = False

    def seed(self) -> None:
        assert isinstance(self.law, Elliptical)
        radius = float(self.law.radius(self.p))
        norm = self.master.add_norm(self.columns, self.factor, self.tol / 4 / max(radius, 1))
        self.add_row(self.row_at(self.law.frame.centre), (norm, radius))
        self._is_written = True

    def update(self, seen: Assessment) -> bool:
        if not self._is_written:
            self.seed()
            return False
        excess = seen.excess[self.number]
        if self.number not in self.problem.free_columns and excess > seen.rounding[self.number]:
            # What is left is the error of the lifted polytope, or of the engine.
            error = min(self.margin + excess, self.least_margin(seen) + 1e-6 * self.unit)
            self.set_margin(max(1.5 * error, self.margin))
        return True


def unit_direction(factor: Matrix, x: Array) -> Array:
    """The gradient of ‖factor @ x‖."""
    y = factor @ x
    return dense(y @ factor) / (np.linalg.norm(y) or 1)
