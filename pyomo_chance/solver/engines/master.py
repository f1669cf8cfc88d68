"""The master problem: the deterministic part, plus the rows and cones that come and go."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import Enum, auto
from itertools import takewhile
from typing import NamedTuple, Protocol

import numpy as np

from ...arrays import Array, Matrix, stacked
from ...geometry.lifted import lifted_norm
from ...lazy import scipy
from ..reading.deterministic import Deterministic

# A value this close to a whole number is that number.
_WHOLE = 1e-3
_RETIRED, _AT_MOST, _EQUAL = range(3)
_MOST_PIECES = 200


class Entries(NamedTuple):
    """Of a sparse matrix. Those in the same place add up."""

    rows: Array
    columns: Array
    values: Array

    @classmethod
    def joined(cls, *pieces: Entries) -> Entries:
        return cls(*map(np.concatenate, zip(_NO_ENTRIES, *pieces)))

    @classmethod
    def of(cls, matrix: Matrix, columns: Array) -> Entries:
        """Those of a matrix that is over the first of some columns."""
        if isinstance(matrix, np.ndarray):
            rows, places = matrix.nonzero()
            return cls(rows, columns[places], matrix[rows, places])
        entries = matrix.tocoo()
        return cls(entries.row, columns[entries.col], entries.data)

    def where(self, is_kept: Array) -> Entries:
        return Entries(self.rows[is_kept], self.columns[is_kept], self.values[is_kept])


_NO_ENTRIES = Entries(np.empty(0, int), np.empty(0, int), np.empty(0))


class Rows(NamedTuple):
    """``lower <= matrix @ x <= 0``, where ``lower`` is zero or endless."""

    handles: Array
    matrix: Matrix
    lower: Array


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


class Master:
    """Columns, rows and cones added to a model. Each row has a handle that is never reused."""

    def __init__(self, model: Deterministic, takes_cones: bool) -> None:
        self.model, self.takes_cones = model, takes_cones
        #: Whether a norm may be written at all, as a cone or else as a polytope.
        self.takes_norms = True
        self.prefers_interior = self.wants_duals = False
        #: Whether it only models the problem, so that a good solution serves as well as the best.
        self.is_rough = False
        #: How many nodes of branch and bound a round may use, and values to start it from.
        self.node_limit: int | None = None
        #: Whether an integer program that seems infeasible is worth a second, slower solve.
        self.confirms_infeasibility = True
        self.start: Array | None = None
        self.lower, self.upper, self.integer = model.lower, model.upper, model.integer
        self.next_handle = 0
        #: By the handle of a row, that of the one that it has succeeded.
        self.predecessors: dict[int, int] = {}
        #: The entries of the rows, by their handles, and the kind of the row with each handle.
        self._pieces: list[Entries] = []
        self._kinds = np.zeros(64, np.int8)
        #: The entries of the cones, and for each of their rows the column that bounds its cone.
        self._cones, self._cone_of_row = _NO_ENTRIES, np.empty(0, int)
        #: Every chance row gives way to this column. It is zero unless it is being minimised.
        self.elastic = int(self.add_columns(1, 0, 0)[0])
        self.is_elastic = False

    def add_columns(self, count: int, lower: float, upper: float) -> Array:
        return self.add_bounded_columns(np.tile([float(lower), upper], (count, 1)))

    def add_bounded_columns(self, bounds: Array, binaries: int = 0) -> Array:
        """A column for each pair of bounds, of which the first few are integer."""
        self.lower = np.concatenate([self.lower, bounds[:, 0]])
        self.upper = np.concatenate([self.upper, bounds[:, 1]])
        self.integer = np.concatenate([self.integer, np.arange(len(bounds)) < binaries])
        return np.arange(len(self.lower) - len(bounds), len(self.lower))

    def fix(self, columns: Array | int, values: Array | float) -> None:
        self.lower[columns] = self.upper[columns] = values

    @contextmanager
    def giving_way(self, least: float) -> Iterator[None]:
        """With the elastic column, from ``least`` up, in the place of the objective."""
        self.is_elastic, self.lower[self.elastic], self.upper[self.elastic] = True, least, np.inf
        try:
            yield
        finally:
            self.is_elastic = False
            self.fix(self.elastic, 0)

    @contextmanager
    def holding(self, is_held: Array, x: Array) -> Iterator[None]:
        """With the marked columns of the model between the whole numbers beside a point."""
        held = np.flatnonzero(is_held)
        self.lower[held] = np.maximum(self.lower[held], np.floor(x[held] + _WHOLE))
        self.upper[held] = np.minimum(self.upper[held], np.ceil(x[held] - _WHOLE))
        try:
            yield
        finally:
            self.lower[held], self.upper[held] = self.model.lower[held], self.model.upper[held]

    @property
    def size(self) -> int:
        """How many coefficients an engine has to handle."""
        squares = 0 if self.model.hessian is None else self.model.hessian.nnz
        return self.model.matrix.nnz + squares + len(self._live_entries().values)

    def add_entries(self, count: int, entries: Entries, equalities: int = 0) -> Array:
        """Rows that are at most zero, or zero for the first few. Returns their handles."""
        first, self.next_handle = self.next_handle, self.next_handle + count
        if self.next_handle > len(self._kinds):
            self._kinds = np.pad(self._kinds, (0, self.next_handle))
        self._kinds[first : self.next_handle] = _AT_MOST
        self._kinds[first : first + equalities] = _EQUAL
        if len(entries.rows):
            self._pieces.append(Entries(entries.rows + first, entries.columns, entries.values))
        return np.arange(first, self.next_handle)

    def add_row(self, columns: Array, values: Array, is_equality: bool = False) -> int:
        entries = Entries(np.zeros(len(columns), int), columns, values)
        return int(self.add_entries(1, entries, int(is_equality))[0])

    def add_rows(self, columns: Array, matrix: Matrix, equalities: int = 0) -> Array:
        """Rows over the first of some columns."""
        return self.add_entries(matrix.shape[0], Entries.of(matrix, columns), equalities)

    def retire(self, handles: Array | Sequence[int]) -> None:
        self._kinds[np.asarray(handles, int)] = _RETIRED

    def succeed(self, old: Array, new: Array) -> None:
        """Retire some rows in favour of others much like them, which may bind where those did."""
        self.retire(old)
        self.predecessors.update(zip(new.tolist(), old.tolist()))

    def is_live(self, handles: Array) -> Array:
        return self._kinds[handles] != _RETIRED

    def rows(self, first: int = 0) -> Rows:
        """Those that are not retired, from a handle on."""
        if not first or len(self._pieces) > _MOST_PIECES:
            self._live_entries()
        newer = takewhile(lambda piece: piece.rows.max(initial=0) >= first, reversed(self._pieces))
        entries = Entries.joined(*newer)
        entries = entries.where((entries.rows >= first) & self.is_live(entries.rows))
        handles = first + np.flatnonzero(self._kinds[first : self.next_handle])
        places = np.searchsorted(handles, entries.rows), entries.columns
        matrix = scipy.sparse.csr_array((entries.values, places), (len(handles), len(self.lower)))
        matrix.eliminate_zeros()
        return Rows(handles, matrix, np.where(self._kinds[handles] == _EQUAL, 0, -np.inf))

    def _live_entries(self) -> Entries:
        entries = Entries.joined(*self._pieces)
        self._pieces = [entries.where(self.is_live(entries.rows))]
        return self._pieces[0]

    def add_norms(self, sizes: Array, factors: Entries, errors: Array) -> Array:
        """For each of some matrices W, a column t ≥ ‖Wx‖. Returns those columns.

        ``factors`` has their rows one below another, and ``sizes`` how many each has. Without
        cones, t may fall short by the share in ``errors``.
        """
        bounds = self.add_columns(len(sizes), 0, np.inf)
        if self.takes_cones:
            self._add_cones(bounds, sizes, factors)
            return bounds
        starts, powers = np.cumsum(sizes) - sizes, np.floor(np.log2(errors))
        coordinates = self.add_columns(int(sizes.sum()), -np.inf, np.inf)
        named = Entries(np.arange(len(coordinates)), coordinates, -np.ones(len(coordinates)))
        self.add_entries(len(coordinates), Entries.joined(factors, named), len(coordinates))
        for size, power in sorted(set(zip(sizes.tolist(), powers.tolist()))):
            alike = (sizes == size) & (powers == power)
            places = starts[alike, None] + np.arange(size)
            self._add_polytopes(bounds[alike], coordinates[places], 2.0**power)
        return bounds

    def _add_cones(self, bounds: Array, sizes: Array, factors: Entries) -> None:
        """The rows of a cone are its bound, and then those of its matrix."""
        owners, first = np.repeat(np.arange(len(sizes)), sizes), len(self._cone_of_row)
        heads = first + np.cumsum(sizes + 1) - (sizes + 1)
        tails = factors._replace(rows=first + factors.rows + owners[factors.rows] + 1)
        self._cones = Entries.joined(
            self._cones, Entries(heads, bounds, np.ones(len(heads))), tails
        )
        self._cone_of_row = np.concatenate([self._cone_of_row, np.repeat(bounds, sizes + 1)])

    def _add_polytopes(self, bounds: Array, coordinates: Array, error: float) -> None:
        """Ben-Tal and Nemirovski's rows, for each bound and its row of ``coordinates``."""
        count, size = coordinates.shape
        lifted = lifted_norm(size, error)
        further = self.add_columns(count * (len(lifted.norm) - size), 0, np.inf)
        columns = np.column_stack([coordinates, further.reshape(count, -1), bounds])
        one = stacked(lifted.rows, np.r_[lifted.norm, -1][None])
        self.add_rows(columns.ravel(), scipy.sparse.kron(scipy.sparse.eye(count), one, "coo"))

    def drop_cones(self, bounds: Array) -> None:
        is_kept = ~np.isin(self._cone_of_row, bounds)
        kept = self._cones.where(is_kept[self._cones.rows])
        self._cones = kept._replace(rows=(np.cumsum(is_kept) - 1)[kept.rows])
        self._cone_of_row = self._cone_of_row[is_kept]

    def cones(self) -> tuple[Array, Entries]:
        """How many rows each second-order cone has, and the entries of all those rows."""
        return np.unique(self._cone_of_row, return_counts=True)[1], self._cones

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
        lower, upper = self.lower.copy(), self.upper.copy()
        if box is not None:
            own = [k for k, _ in self.model.variables]
            lower[own], upper[own] = np.maximum(lower[own], -box), np.minimum(upper[own], box)
        return lower, upper


class Engine(Protocol):
    """Solves one Master again and again."""

    def solve(self, box: float | None, seconds: float) -> Solution: ...
