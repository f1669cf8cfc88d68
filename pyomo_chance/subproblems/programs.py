"""One linear program for each outcome, solved by HiGHS from the basis of the one before."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Matrix, dense, tall_product
from ..deadline import check_time
from ..errors import ChanceError
from ..highs_threads import own_highs_threads
from ..lazy import scipy
from .subproblem import Products

OPTIMAL, INFEASIBLE, UNBOUNDED = range(3)
_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 1,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
_ROW_WISE, _MINIMISE, _BASIC = 2, 1, 1
# A basis is inverted only up to this many rows.
_MOST_INVERTED = 400
# From this many, LAPACK would wake threads, which stall it where the cores are busy.
_LEAST_SPARSE = 100
# A basis is first tried on this many outcomes, and then on all with this many of its values.
_TRIED, _STRICTEST = 128, 8
# The numbers that NumPy goes through in the time of one solve, and what a basic value may miss by.
_NUMBERS_A_SOLVE, _TOLERANCE = 2e5, 1e-9


class Solutions(NamedTuple):
    """One row for each outcome. Only an optimal one has meaningful figures."""

    statuses: Array
    decisions: Array
    #: The rise in the optimum for each unit of h.
    duals: Array
    #: How many of them needed a solve of their own.
    solves: int


class Programs:
    """min q(ξ)ᵀy with A(ξ) y + h(ξ) ≤ 0, or = 0 in the first rows, and y within bounds.

    ``products`` holds A, and then q as one more row. h is ``sides @ (1, ξ)``.
    """

    def __init__(self, products: Products, sides: Matrix, equalities: int, bounds: Array) -> None:
        (height, width), count = sides.shape, len(bounds)
        self.sides, self.bounds, self._is_equality = sides, bounds, np.arange(height) < equalities
        keys, places = np.unique(products.rows * count + products.factors, return_inverse=True)
        entries = products.values, (places, products.columns)
        #: From (1, ξ) to the entries of A by rows, and then those of q.
        self._entries = scipy.sparse.csr_array(entries, (len(keys), width))
        rows, self._owners = (each.astype(np.int32) for each in np.divmod(keys, max(count, 1)))
        self._starts = np.searchsorted(rows, np.arange(height + 1)).astype(np.int32)
        self._is_fixed = not products.columns.any()

    def costs(self, outcomes: Array, decisions: Array) -> Array:
        """qᵀy for each."""
        first = self._starts[-1]
        return ((outcomes @ self._entries[first:].T) * decisions[:, self._owners[first:]]).sum(1)

    def solve(self, outcomes: Array, room: Array | float = 0.0) -> Solutions:
        """For each row (1, ξ). ``room`` is taken off its h."""
        outcomes = np.ascontiguousarray(outcomes)  # Rows are picked from it again and again.
        count, height = len(outcomes), len(self._is_equality)
        limits = room - outcomes @ self.sides.T
        statuses, duals = np.zeros(count, int), np.zeros((count, height))
        decisions, left = np.zeros((count, len(self.bounds))), np.arange(count)
        can_share = self._is_fixed and 0 < height <= _MOST_INVERTED and not np.ndim(room)
        highs, basis, solves, next_try, pause = _new_highs(), None, 0, 0, 1
        entries = dense(self._entries[:, :1])[:, 0]
        with own_highs_threads():
            while len(left):
                check_time()
                k, left, solves = left[0], left[1:], solves + 1
                entries = entries if self._is_fixed else self._entries @ outcomes[k]
                statuses[k] = self._solved(highs, entries, limits[k], basis)
                if statuses[k] != OPTIMAL:
                    continue
                solution, basis = highs.getSolution(), highs.getBasis()
                decisions[k], duals[k] = solution.col_value, solution.row_dual
                if can_share and solves > next_try and len(left) > 8:
                    shared = _Basis(self, basis, decisions[k], outcomes[k])
                    is_met, moved = shared.answers(outcomes, left)
                    decisions[left[is_met]], duals[left[is_met]] = moved, duals[k]
                    # A basis that serves few outcomes has cost more than it has saved.
                    work = 3 + is_met.any() * len(left) * shared.size / _NUMBERS_A_SOLVE
                    pause = 0 if is_met.sum() >= work else 2 * pause + 1
                    left, next_try = left[~is_met], solves + pause
        return Solutions(statuses, decisions, -duals, solves)

    @cached_property
    def with_slacks(self) -> tuple[Array, Array, Array]:
        """For a fixed A: the matrix of y and the slacks, H, and the bounds of all those."""
        height, used = len(self._is_equality), slice(self._starts[-1])
        entries = dense(self._entries[used, :1])[:, 0], self._owners[used], self._starts
        matrix = dense(scipy.sparse.csr_array(entries, (height, len(self.bounds))))
        slacks = np.column_stack([np.zeros(height), np.where(self._is_equality, 0, np.inf)])
        return (
            np.hstack([matrix, np.eye(height)]),
            dense(self.sides),
            np.vstack([self.bounds, slacks]),
        )

    def _solved(self, highs: Any, entries: Array, limits: Array, basis: Any) -> int:
        count, used = len(self.bounds), int(self._starts[-1])
        costs = np.zeros(count)
        costs[self._owners[used:]] = entries[used:]
        lows = np.where(self._is_equality, limits, -np.inf)
        sizes = count, len(limits), used, _ROW_WISE, _MINIMISE, 0.0
        matrix = self._starts[:-1], self._owners[:used], entries[:used]
        columns = costs, *np.ascontiguousarray(self.bounds.T)
        for start in (basis, None):  # A basis that has gone bad is the usual cause of a failure.
            highs.passModel(*sizes, *columns, lows, limits, *matrix, np.zeros(count, np.int32))
            if start is not None:
                highs.setBasis(start)
            highs.run()
            if (status := _STATUSES.get(highs.getModelStatus().name)) is not None:
                return status
        cause = highs.modelStatusToString(highs.getModelStatus())
        raise ChanceError(f"HiGHS failed on one of its outcomes with '{cause}'. Rescale the model.")


_STATUSES = {"kOptimal": OPTIMAL, "kInfeasible": INFEASIBLE, "kUnbounded": UNBOUNDED}


def _new_highs() -> Any:
    import highspy

    highs = highspy.Highs()
    for name, value in _OPTIONS.items():
        highs.setOptionValue(name, value)
    return highs


def _inverse_times(matrix: Array, sides: Array) -> Array:
    if len(matrix) < _LEAST_SPARSE:
        return np.linalg.solve(matrix, sides)
    from scipy.sparse.linalg import splu

    return splu(scipy.sparse.csc_matrix(matrix)).solve(sides)


class _Basis:
    """Where only h varies, an optimal basis stays optimal in each outcome in which it is feasible.

    With slacks w, the rows are A y + w = -h. So the basic values move by -B⁻¹H (ξ - ξ₀).
    """

    def __init__(self, programs: Programs, basis: Any, decisions: Array, outcome: Array) -> None:
        matrix, sides, bounds = programs.with_slacks
        statuses = np.fromiter(map(int, (*basis.col_status, *basis.row_status)), int)
        basic = np.flatnonzero(statuses == _BASIC)
        self._decisions, self._moving = decisions, basic[basic < len(decisions)]
        values = np.r_[decisions, -sides @ outcome - matrix[:, : len(decisions)] @ decisions][basic]
        self._low, self._high = bounds[basic, 0] - _TOLERANCE, bounds[basic, 1] + _TOLERANCE
        self._map = -_inverse_times(matrix[:, basic], sides).T
        self._map[0] += values - outcome @ self._map
        self.size = self._map.size + 4 * len(basic)

    def answers(self, outcomes: Array, left: Array) -> tuple[Array, Array]:
        """Marks of the outcomes that it serves among those that are left, and their decisions."""
        is_within = self._is_within(outcomes[left[:_TRIED]], slice(None))
        is_met = np.zeros(len(left), bool)
        if not is_within.all(axis=1).any():
            return is_met, np.empty((0, len(self._decisions)))
        # The few values that most often leave their bounds rule out most of the outcomes.
        strictest = np.argsort(is_within.sum(axis=0), kind="stable")[:_STRICTEST]
        points = outcomes[left]
        places = np.flatnonzero(self._is_within(points, strictest).all(axis=1))
        is_met[places] = self._is_within(points[places], slice(None)).all(axis=1)
        decisions = np.tile(self._decisions, (is_met.sum(), 1))
        decisions[:, self._moving] = tall_product(points[is_met], self._map[:, : len(self._moving)])
        return is_met, decisions

    def _is_within(self, outcomes: Array, basic: Any) -> Array:
        values = tall_product(outcomes, self._map[:, basic])
        return (self._low[basic] <= values) & (values <= self._high[basic])
