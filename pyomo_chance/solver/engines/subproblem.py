"""What an engine solves each round: the deterministic part, plus rows that come and go."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import Enum, auto
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from ...arrays import Array, Matrix
from ...lazy import scipy
from ..reading.deterministic import Deterministic

# A value this close to a whole number is that number.
_WHOLE = 1e-3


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


class Status(Enum):
    OPTIMAL = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    #: A limit on nodes or iterations was reached.
    OUT_OF_WORK = auto()
    OUT_OF_TIME = auto()
    INTERRUPTED = auto()


class Duals(NamedTuple):
    """The change in the cost for each unit by which a row's bound, or a column's, rises."""

    rows: Array
    columns: Array
    #: The same for the rows that were added, by handle, in the engine's own unit of cost.
    added: Mapping[int, float]


class Solution(NamedTuple):
    """An engine's answer. At a limit it has the best point so far, if there is one."""

    status: Status
    x: Array | None = None
    #: The least possible cost, if the engine knows one apart from the cost of x.
    bound: float | None = None
    #: Works out the duals, if there are any, until the engine is next used.
    duals: Callable[[], Duals | None] = lambda: None
    #: Whether the status and the bound are those of a global method, and no guess.
    is_proved: bool = True


class Subproblem:
    """Columns and rows added to a model. Each row has a handle that is never reused."""

    def __init__(self, model: Deterministic, takes_cones: bool) -> None:
        self.model, self.takes_cones = model, takes_cones
        self.prefers_interior = self.wants_duals = False
        #: Whether it only models the problem, so that a good solution serves as well as the best.
        self.is_rough = False
        #: How many nodes of branch and bound a round may use, and values to start it from.
        self.node_limit: int | None = None
        self.start: Array | None = None
        self.lower, self.upper = model.lower.tolist(), model.upper.tolist()
        self.integer = model.integer.tolist()
        self.rows: dict[int, Row] = {}
        self.norms: dict[int, Norm] = {}
        self.next_handle = 0
        #: Every chance row gives way to this column. It is zero unless it is being minimised.
        self.elastic = int(self.add_columns(1, 0, 0)[0])
        self.is_elastic = False

    def add_columns(self, count: int, lower: float, upper: float) -> Array:
        self.lower += [lower] * count
        self.upper += [upper] * count
        self.integer += [False] * count
        return np.arange(len(self.lower) - count, len(self.lower))

    def add_bounded_columns(self, bounds: Array, binaries: int = 0) -> Array:
        """A column for each pair of bounds, of which the first few are integer."""
        self.lower += bounds[:, 0].tolist()
        self.upper += bounds[:, 1].tolist()
        self.integer += (np.arange(len(bounds)) < binaries).tolist()
        return np.arange(len(self.lower) - len(bounds), len(self.lower))

    def fix(self, column: int, value: float) -> None:
        self.lower[column] = self.upper[column] = value

    @contextmanager
    def holding(self, is_held: Array, x: Array) -> Iterator[None]:
        """With the marked columns of the model between the whole numbers beside a point."""
        columns = np.flatnonzero(is_held).tolist()
        for column in columns:
            self.lower[column] = max(self.lower[column], np.floor(x[column] + _WHOLE))
            self.upper[column] = min(self.upper[column], np.ceil(x[column] - _WHOLE))
        try:
            yield
        finally:
            for column in columns:
                self.lower[column] = self.model.lower[column]
                self.upper[column] = self.model.upper[column]

    @property
    def size(self) -> int:
        """How many coefficients an engine has to handle."""
        squares = 0 if self.model.hessian is None else self.model.hessian.nnz
        return self.model.matrix.nnz + squares + sum(len(row.values) for row in self.rows.values())

    def add_sum(self, columns: Array, values: Array) -> int:
        """A row in which a column may come more than once."""
        used, places = np.unique(columns, return_inverse=True)
        sums = np.bincount(places, values)
        return self.add_row(used[sums != 0], sums[sums != 0])

    def add_row(self, columns: Array, values: Array, is_equality: bool = False) -> int:
        self.rows[self.next_handle] = Row(columns, values, is_equality)
        self.next_handle += 1
        return self.next_handle - 1

    def add_rows(self, columns: Array, matrix: Matrix, equalities: int = 0) -> list[int]:
        """Rows over the first of some columns. The first few rows are equalities."""
        matrix = scipy.sparse.csr_array(matrix)
        used, ends = columns[matrix.indices], enumerate(pairwise(matrix.indptr.tolist()))
        return [self.add_row(used[a:b], matrix.data[a:b], k < equalities) for k, (a, b) in ends]

    def retire(self, handles: Iterable[int]) -> None:
        for handle in handles:
            del self.rows[handle]

    def cost(self) -> Array:
        """With no constant, and not tiny: either would hide gains in an engine's tolerances."""
        cost = np.zeros(len(self.lower))
        if self.is_elastic:
            cost[self.elastic] = 1
        else:
            cost[1 : len(self.model.cost)] = self.model.cost[1:] / self.model.cost_unit
        return cost

    def hessian(self) -> Matrix:
        """The quadratic part of :meth:`cost`, over all the columns; None if there is none."""
        if self.is_elastic or self.model.hessian is None:
            return None
        hessian = self.model.hessian / self.model.cost_unit
        hessian.resize((len(self.lower), len(self.lower)))
        return hessian

    def in_cost_units(self, value: float) -> float:
        """A value of :meth:`cost` as one of the model's own cost."""
        return value * self.model.cost_unit + self.model.cost[0]

    def bounds(self, box: float | None) -> tuple[Array, Array]:
        """The bounds of every column, with the model's own variables kept within ``box``."""
        lower, upper = np.array(self.lower, float), np.array(self.upper, float)
        if box is not None:
            own = [k for k, _ in self.model.variables]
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
    """Solves one Subproblem again and again."""

    def solve(self, box: float | None, seconds: float) -> Solution: ...
