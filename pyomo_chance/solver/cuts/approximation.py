"""Rows of a special form that stand for one requirement, in the place of cuts."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...approximations.plan import Plan
from ...arrays import Array, Matrix
from ..engines.master import Entries
from ..reading.requirement import Assessment, Shape
from .chance_rows import ChanceRows

# In units: an excess below this comes from an engine's tolerance, and not from the rows.
_TOLERATED = 1e-5


class OwnRows:
    """The rows of one requirement, over its own columns."""

    def __init__(self, rows: ChanceRows, number: int) -> None:
        self.rows, self.number, self.problem, self.master = rows, number, rows.problem, rows.master
        self.requirement, self.unit = rows.problem.requirements[number], float(rows.units[number])
        self.law, self.p = self.requirement.law, self.requirement.p
        self.handles: list[int] = []

    @cached_property
    def shape(self) -> Shape:
        return self.problem.shape(self.number)

    @property
    def margin(self) -> float:
        return float(self.rows.margins(self.number))

    def add_rows(self, count: int, entries: Entries) -> Array:
        """Rows in its unit, that keep its margin and give way."""
        handles = self.rows.write(np.full(count, self.number), entries)
        self.handles += handles.tolist()
        return handles

    def add_row(self, values: Array, *extra: tuple[int, float]) -> int:
        """Require ``values @ x[columns] <= -margin``, with ``extra`` terms (column, value)."""
        columns = np.concatenate([self.shape.columns, np.array([k for k, _ in extra], int)])
        scaled = np.concatenate([values / self.unit, [value for _, value in extra]])
        return int(self.add_rows(1, Entries(np.zeros(len(columns), int), columns, scaled))[0])

    def define(self, columns: Array, matrix: Matrix, equalities: int = 0) -> list[int]:
        """Add rows that have no margin and never give way."""
        handles = self.master.add_rows(columns, matrix, equalities).tolist()
        self.handles += handles
        return handles

    def add_plan(self, plan: Plan) -> None:
        """Add a plan's variables, definitions and rows."""
        added = self.master.add_bounded_columns(plan.bounds, plan.binaries)
        columns, count = np.r_[self.shape.columns, added], plan.rows.shape[0]
        if plan.definitions is not None:
            self.define(columns, plan.definitions, plan.equalities)
        entries, scales = Entries.of(plan.rows, columns), np.broadcast_to(plan.scales, count)
        self.add_rows(
            count, entries._replace(values=entries.values / scales[entries.rows] / self.unit)
        )

    def clear(self) -> None:
        self.master.retire(self.handles)
        self.handles.clear()


class Approximation(OwnRows):
    #: Whether its rows, with no margin, allow each point that truly holds. Only those give bounds.
    is_outer = False
    #: Whether a point that holds can teach it nothing.
    is_passive = False

    def seed(self) -> None:
        """Write first rows, when there is no point yet to learn from."""

    def update(self, seen: Assessment) -> bool:
        """Learn from a point. True if the rows were already right there, with the least margin."""
        raise NotImplementedError

    def keep_exact_margin(self, seen: Assessment) -> None:
        """For rows that are exact: a hair, widened if the engine's tolerance has eaten it."""
        numbers = np.array([self.number])
        if seen.excess[self.number] < _TOLERATED * self.unit:
            self.rows.widen_margins(numbers, seen.of(numbers))
        self.rows.keep_hair(numbers, seen.of(numbers))
