"""A local optimum of a small smooth program, by SLSQP, with branch and bound for integers."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, row_norms
from ...deadline import check_time
from ...lazy import scipy
from .. import budgets

#: From a point to some values, and their gradients as rows.
Smooth = Callable[[Array], tuple[Array, Array]]

# As a share of its terms: by how much a row that has no tolerance of its own may be missed.
_TOLERANCE = 1e-8
# The first step moves each column by about this share of its size.
_FIRST_STEP = 0.3
_WHOLE, _ACTIVE = 1e-6, 100
# What SLSQP is told where a function has no value, so that it steps back.
_HUGE = 1e12


class Rows(NamedTuple):
    function: Smooth
    lower: Any
    upper: Any
    #: By how much each may be missed, in its own unit.
    tolerance: float | None = None


@dataclass(frozen=True)
class Program:
    objective: Smooth
    rows: Sequence[Rows]
    lower: Array
    upper: Array
    integer: Array
    #: Columns that are functions of others, each after those that it uses.
    derived: Sequence[tuple[int, Smooth]] = ()
    #: As a share of the first step's gain: a gain that is not worth a step.
    precision: float = 1e-9


class Point(NamedTuple):
    x: Array
    cost: float
    #: The most by which a row is missed, in its tolerance.
    miss: float

    @property
    def is_feasible(self) -> bool:
        return self.miss <= 1

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better."""
        return (0, self.cost) if self.is_feasible else (self.miss, 0)


class _Enough(Exception):
    """SLSQP has no limit on the points that it tries."""


def local_optimum(program: Program, start: Array) -> Point:
    """Or the point that fails least. Integers are branched on, depth first, for so many nodes."""
    if not program.integer.any():
        return _continuous(program, start)
    whole, best = program.integer, None
    rounded = start.round().clip(program.lower, program.upper)
    low, high = (np.where(whole, rounded, x) for x in (program.lower, program.upper))
    pending = [(program.lower, program.upper, start), (low, high, start)]
    for _ in range(budgets.SLSQP_NODES):
        if not pending:
            break
        lower, upper, x = pending.pop()
        found = _continuous(replace(program, lower=lower, upper=upper), x)
        fractions = np.abs(found.x - found.x.round()) * whole
        if best is not None and found.rank >= best.rank:
            continue
        if fractions.max() <= _WHOLE:
            best = found
        elif found.is_feasible:
            is_split, x = np.arange(len(x)) == fractions.argmax(), found.x
            below = lower, np.where(is_split, np.floor(x), upper), x
            above = np.where(is_split, np.ceil(x), lower), upper, x
            children = [below, above] if x[is_split] % 1 > 0.5 else [above, below]
            pending += [each for each in children if (each[0] <= each[1]).all()]
    assert best is not None
    return best


def _continuous(program: Program, start: Array) -> Point:
    """Each descent takes its units from its start, so one that goes far is followed by another."""
    best = None
    for _ in range(budgets.SLSQP_DESCENTS):
        descent = Descent(program, start)
        found, is_settled = descent.run()
        if not found.is_feasible:
            found, is_settled = descent.towards_feasible(found), False
        if best is not None and not descent.is_gain(found):
            return min(best, found, key=lambda point: point.rank) if best.is_feasible else found
        best, start = found, found.x
        if is_settled and descent.is_near(found.x):
            break
    assert best is not None
    return best


class Descent:
    """The program in units that suit its start."""

    def __init__(self, program: Program, start: Array) -> None:
        self.program, self.start = program, np.clip(start, program.lower, program.upper)
        self.is_free = program.lower < program.upper
        self.is_free[[column for column, _ in program.derived]] = False
        spans = (program.upper - program.lower)[self.is_free]
        sizes = np.abs(self.start[self.is_free])
        usual = np.minimum(spans / 10, sizes.max(initial=0) or 1)
        self.units = _FIRST_STEP * np.minimum(np.where(sizes > 1e-6 * usual, sizes, usual), spans)
        self._known: tuple[bytes, Any] | None = None
        self._moves = np.zeros(len(self.units))
        x, values, gradients, counts = self._evaluated(self._moves)
        parts = list(zip(program.rows, counts))
        self.low, self.high, given = (
            np.concatenate([[], *(np.broadcast_to(np.array(x[k], float), n) for x, n in parts)])
            for k in (1, 2, 3)
        )
        terms = np.abs(gradients[1:]) @ np.abs(x) + np.minimum(row_norms(gradients[1:]), 1)
        self.tolerances = np.where(np.isnan(given), _TOLERANCE * terms + 1e-14, given)
        self._slopes = row_norms(gradients[:, self.is_free] * self.units)
        self._slopes[self._slopes == 0] = 1
        self._first, self._count, self._idle = values[0], 0, 0
        self.best = self.point(self._moves)
        #: The points that were cheaper than the best, but failed, each with its moves.
        self._failing: list[tuple[Point, Array]] = []

    def _evaluated(self, moves: Array) -> tuple[Array, Array, Array, list[int]]:
        """The point; the objective and then the rows; their gradients; the size of each block."""
        if self._known is None or self._known[0] != moves.tobytes():
            check_time()
            program, x, chain = self.program, self.start.copy(), []
            x[self.is_free] += self.units * moves
            x = np.clip(x, program.lower, program.upper)
            for column, function in program.derived:
                (x[column],), slopes = function(x)
                chain.append((column, slopes[0]))
            parts = [program.objective(x), *(each.function(x) for each in program.rows)]
            values, gradients = map(np.concatenate, zip(*parts))
            for column, slopes in reversed(chain):
                gradients += np.outer(gradients[:, column], slopes)
                gradients[:, column] = 0
            gradients[~np.isfinite(gradients)] = 0
            self._known = moves.tobytes(), (x, values, gradients, [len(v) for v, _ in parts[1:]])
        return self._known[1]

    def point(self, moves: Array) -> Point:
        x, values, _, _ = self._evaluated(moves)
        if not np.isfinite(values).all():
            return Point(np.where(np.isfinite(x), x, self.start), math.inf, math.inf)
        misses = np.maximum(self.low - values[1:], values[1:] - self.high) / self.tolerances
        return Point(x, float(values[0]), float(misses.max(initial=0)))

    def _scaled(self, moves: Array) -> tuple[Array, Array]:
        """Values and gradients in the moves. Each new point counts, and may be the best."""
        if self._known is None or self._known[0] != moves.tobytes():
            self._count += 1
            if self._count > budgets.SLSQP_POINTS + 4 * len(moves) or np.isnan(moves).any():
                raise _Enough
            found = self.point(moves)
            # At a small jump in a function, it would try nearly the same point again and again.
            is_same = np.abs(moves - self._moves).max(initial=0) ** 2 < self.program.precision
            self._idle = 0 if self._improves(found, self.best) else self._idle + is_same
            if found.rank < self.best.rank:
                self.best, self._moves = found, moves.copy()
            elif not found.is_feasible and self._is_cheaper(found, self.best):
                self._failing.append((found, moves.copy()))
            if self._idle > budgets.SLSQP_IDLE_POINTS:
                raise _Enough
        _, values, gradients, _ = self._evaluated(moves)
        if not np.isfinite(values).all():
            values = np.r_[_HUGE, np.zeros(len(values) - 1)]
        return values, gradients[:, self.is_free] * self.units

    def run(self) -> tuple[Point, bool]:
        """The best point that was met, and whether SLSQP saw it converge."""
        program, is_equality = self.program, self.low == self.high
        # SLSQP has one tolerance for the objective and all the rows.
        weights = 2 * program.precision / self.tolerances
        gradients = self._scaled(self._moves)[1][1:]
        equal = independent_rows(gradients, np.flatnonzero(is_equality))
        low, high = (np.flatnonzero(np.isfinite(x) & ~is_equality) for x in (self.low, self.high))
        blocks = [
            ("eq", equal, weights[equal], self.low[equal]),
            (
                "ineq",
                np.r_[low, high],
                np.r_[weights[low], -weights[high]],
                np.r_[self.low[low], self.high[high]],
            ),
        ]

        def cost(moves: Array) -> tuple[float, Array]:
            values, gradients = self._scaled(moves)
            return (values[0] - self._first) / self._slopes[0], gradients[0] / self._slopes[0]

        is_settled = self._minimise(cost, [self._constraint(*x) for x in blocks if len(x[1])])
        if not is_settled:
            self._bisect()
        return self.best, is_settled

    def _bisect(self) -> None:
        """SLSQP may stall just outside a rough limit. Go from the best point towards there."""
        cheaper = [each for each in self._failing if self._is_cheaper(each[0], self.best)]
        if not (cheaper and self.best.is_feasible):
            return
        outside = min(cheaper, key=lambda each: each[0].miss)[1]
        for _ in range(budgets.BISECTIONS):
            middle = (self._moves + outside) / 2
            if (found := self.point(middle)).rank < self.best.rank:
                self.best, self._moves = found, middle
            else:
                outside = middle

    def _constraint(self, kind: str, rows: Array, weights: Array, sides: Array) -> dict:
        return {
            "type": kind,
            "fun": lambda moves: weights * (self._scaled(moves)[0][1 + rows] - sides),
            "jac": lambda moves: weights[:, None] * self._scaled(moves)[1][1 + rows],
        }

    def towards_feasible(self, found: Point) -> Point:
        """Minimise the squares of the misses. SLSQP is often lost where there are large ones."""

        def misses(moves: Array) -> tuple[float, Array]:
            values, gradients = self._scaled(moves)
            if values[0] == _HUGE:
                return _HUGE, 0 * moves
            over = (values[1:] - np.clip(values[1:], self.low, self.high)) / self._slopes[1:]
            length = math.sqrt(over @ over) or 1e-300
            return length, (over / self._slopes[1:] / length) @ gradients[1:]

        self._count = self._idle = 0
        if found.miss < math.inf:
            self._minimise(misses, [])
        return self.best

    def _minimise(self, objective: Callable, constraints: list[dict]) -> bool:
        if self.best.miss == math.inf or not len(self.units):
            return True
        ends = (
            (x - self.start)[self.is_free] / self.units
            for x in (self.program.lower, self.program.upper)
        )
        with warnings.catch_warnings(), contextlib.suppress(_Enough), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", RuntimeWarning)  # It tells when it clips to a bound.
            result = scipy.optimize.minimize(
                lambda moves: objective(moves)[0],
                self._moves,
                jac=lambda moves: objective(moves)[1],
                method="SLSQP",
                bounds=scipy.optimize.Bounds(*ends),
                constraints=constraints,
                options={"ftol": self.program.precision, "maxiter": 1000},
            )
            self._scaled(result.x)
            return bool(result.success)
        return False

    def is_near(self, x: Array) -> bool:
        return bool((np.abs(x - self.start)[self.is_free] <= 2 * self.units).all())

    def is_gain(self, found: Point) -> bool:
        """Whether a point is notably better than the start."""
        return self._improves(found, self.point(np.zeros(len(self.units))))

    def _improves(self, found: Point, other: Point) -> bool:
        if not other.is_feasible:
            return found.is_feasible or found.miss < 0.9 * other.miss
        return found.is_feasible and self._is_cheaper(found, other)

    def _is_cheaper(self, found: Point, other: Point) -> bool:
        return other.cost - found.cost > 100 * self.program.precision * self._slopes[0]

    def multipliers(self) -> tuple[Array, Array]:
        """At the start: the rise in the cost for each unit of a row's bound, and of a column's.

        By non-negative least squares on the conditions of Karush, Kuhn and Tucker.
        """
        x, values, gradients, _ = self._evaluated(np.zeros(len(self.units)))
        program, free, near = self.program, self.is_free, _ACTIVE * self.tolerances
        low, high = (
            np.flatnonzero(x <= near) for x in (values[1:] - self.low, self.high - values[1:])
        )
        rooms = (x - program.lower)[free], (program.upper - x)[free]
        ends = [
            sign * np.eye(free.sum())[room <= 1e-7 * self.units]
            for sign, room in zip((1, -1), rooms)
        ]
        scaled = gradients[:, free] * self.units / self._slopes[:, None]
        normals = np.vstack([scaled[1 + low], -scaled[1 + high], *ends, np.zeros(free.sum())])
        sizes = (
            scipy.optimize.nnls(normals.T, scaled[0], maxiter=50 * len(normals))[0]
            if free.any()
            else np.zeros(len(normals))
        )
        rows = np.zeros(len(self.low))
        rows[low] += sizes[: len(low)]
        rows[high] -= sizes[len(low) : len(low) + len(high)]
        rows *= self._slopes[0] / self._slopes[1:]
        return rows, gradients[0] - rows @ gradients[1:]


def independent_rows(gradients: Array, rows: Array) -> Array:
    """SLSQP fails on an equality that follows from the others."""
    rows = rows[row_norms(gradients[rows]) > 0]
    if not len(rows):
        return rows
    normals = gradients[rows] / row_norms(gradients[rows])[:, None]
    triangle, order = scipy.linalg.qr(normals.T, mode="r", pivoting=True)
    return rows[order[: np.count_nonzero(np.abs(np.diag(triangle)) > 1e-9)]]
