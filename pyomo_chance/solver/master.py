"""The problem that an engine solves each round: the program, plus rows that come and go."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from ..arrays import Array, Matrix
from ..geometry.lifted import lifted_norm
from ..lazy import scipy
from .program import Program


class Row(NamedTuple):
    """``values @ x[columns] <= 0``, or ``== 0``."""

    columns: Array
    values: Array
    is_equality: bool = False


class Norm(NamedTuple):
    """``x[bound] >= ‖matrix @ x[columns]‖``."""

    bound: int
    columns: Array
    matrix: Matrix


class Solution(NamedTuple):
    """An engine's answer: ``optimal``, ``infeasible``, ``unbounded`` or ``stopped``."""

    status: str
    x: Array | None = None
    #: The best possible cost, if the engine knows one apart from the cost of x.
    bound: float | None = None
    #: Whether the user pressed Ctrl-C meanwhile.
    interrupted: bool = False


class Master:
    """Columns and rows added to a program. Each row has a handle that is never reused."""

    def __init__(self, program: Program, takes_cones: bool) -> None:
        self.program, self.takes_cones = program, takes_cones
        self.prefers_interior = False
        self.lower, self.upper = program.lower.tolist(), program.upper.tolist()
        self.integer = program.integer.tolist()
        self.rows: dict[int, Row] = {}
        self.norms: dict[int, Norm] = {}
        self.next_handle = 0
        #: Every chance row gives way to this column. It is zero unless it is being minimised.
        self.elastic = self.add_columns(1, 0, 0)[0]
        self.is_elastic = False

    def add_columns(self, count: int, lower: float, upper: float, integer: bool = False) -> Array:
        self.lower += [lower] * count
        self.upper += [upper] * count
        self.integer += [integer] * count
        return np.arange(len(self.lower) - count, len(self.lower))

    def fix(self, column: int, value: float) -> None:
        self.lower[column] = self.upper[column] = value

    def add_row(self, columns: Array, values: Array, is_equality: bool = False) -> int:
        self.rows[self.next_handle] = Row(columns, values, is_equality)
        self.next_handle += 1
        return self.next_handle - 1

    def add_rows(self, columns: Array, matrix: Matrix, is_equality: bool = False) -> list[int]:
        matrix = scipy.sparse.csr_array(matrix)
        used, starts = columns[matrix.indices], matrix.indptr.tolist()
        return [self.add_row(used[a:b], matrix.data[a:b], is_equality) for a, b in pairwise(starts)]

    def retire(self, handles: Sequence[int]) -> None:
        for handle in handles:
            del self.rows[handle]

    def add_norm(self, columns: Array, matrix: Matrix, error: float) -> int:
        """A column that is at least the norm, less the share ``error`` if it must be linear."""
        bound = int(self.add_columns(1, 0, np.inf)[0])
        if self.takes_cones:
            self.norms[bound] = Norm(bound, columns, matrix)
            return bound
        size = matrix.shape[0]
        lifted = lifted_norm(size, error)
        named = self.add_columns(size, -np.inf, np.inf)
        inner = np.r_[named, self.add_columns(len(lifted.norm) - size, 0, np.inf)]
        definitions = scipy.sparse.hstack(
            [scipy.sparse.csr_array(matrix), -scipy.sparse.identity(size)]
        )
        self.add_rows(np.r_[columns, named], definitions, is_equality=True)
        self.add_rows(inner, lifted.rows)
        self.add_rows(np.r_[inner, bound], np.r_[lifted.norm, -1][None])
        return bound

    def cost(self) -> Array:
        """With no constant, and not tiny: either would hide gains in an engine's tolerances."""
        cost = np.zeros(len(self.lower))
        if self.is_elastic:
            cost[self.elastic] = 1
        else:
            cost[1 : len(self.program.cost)] = self.program.cost[1:] / self.program.cost_unit
        return cost

    def in_cost_units(self, value: float) -> float:
        """A value of :meth:`cost` as one of the program's own cost."""
        return value * self.program.cost_unit + self.program.cost[0]

    def bounds(self, box: float | None) -> tuple[Array, Array]:
        """The bounds of every column, with the model's own variables kept within ``box``."""
        lower, upper = np.array(self.lower, float), np.array(self.upper, float)
        if box is not None:
            own = [k for k, _ in self.program.variables]
            lower[own], upper[own] = np.maximum(lower[own], -box), np.minimum(upper[own], box)
        return lower, upper

    def stacked(self, handles: Sequence[int]) -> tuple[Matrix, Array]:
        """Some rows as a matrix, and the lower bound of each."""
        rows = [self.rows[handle] for handle in handles]
        starts = np.cumsum([0, *(len(row.columns) for row in rows)])
        values = np.concatenate([np.empty(0), *(row.values for row in rows)])
        columns = np.concatenate([np.empty(0, int), *(row.columns for row in rows)])
        matrix = scipy.sparse.csr_array((values, columns, starts), (len(rows), len(self.lower)))
        return matrix, np.array([0 if row.is_equality else -np.inf for row in rows], float)


class Engine(Protocol):
    """Solves one Master again and again."""

    def solve(self, box: float | None, seconds: float) -> Solution: ...
