"""Writing rows for requirements: in their units, with their margins, and able to give way."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ..engines.master import Entries, Master
from ..reading.problem import Problem
from ..reading.requirement import Assessment

#: In spreads: the most margin that an error in the rows earns.
MOST_MARGIN = 0.05
# In units: about what an engine's tolerance lets through.
_ENGINE_ERROR = 1e-6


class ChanceRows:
    """A margin is a fixed column, so that changing it leaves an engine its basis."""

    def __init__(self, problem: Problem, master: Master, tol: float, gives_way: Array) -> None:
        self.problem, self.master, self.tol, self.gives_way = problem, master, tol, gives_way
        self.units, count = problem.units, len(problem.requirements)
        self.margin_columns = master.add_columns(count, 0, 0)
        #: The part of each margin that is no caution: how far the law lies above its sample.
        self.offsets = np.zeros(count)
        #: A requirement that has a variable of its own is met by moving that, and needs no margin.
        self._needs_margin = np.ones(count, bool)
        self._needs_margin[list(problem.free_columns)] = False

    def note_bounds(self, x: Array) -> None:
        """Such a variable at its bound is a slack, whose least move may cost a penalty."""
        model = self.problem.model
        for number, (column, _) in self.problem.free_columns.items():
            room = min(x[column] - model.lower[column], model.upper[column] - x[column])
            self._needs_margin[number] |= room <= _ENGINE_ERROR

    def write(self, numbers: Array, entries: Entries) -> Array:
        """A row for each of these requirements: entries in its unit + margin ≤ elastic column."""
        rows, elastic = np.arange(len(numbers)), np.full(len(numbers), self.master.elastic)
        margins = Entries(rows, self.margin_columns[numbers], np.ones(len(numbers)))
        giving_way = Entries(rows, elastic, -1.0 * self.gives_way[numbers])
        return self.master.add_entries(len(numbers), Entries.joined(entries, margins, giving_way))

    def margins(self, numbers: Array | int | slice) -> Array:
        """How far inside their limits the rows of these requirements are held."""
        return self.master.lower[self.margin_columns[numbers]] * self.units[numbers]

    def set_margins(self, numbers: Array | int | slice, margins: Array | float) -> None:
        self.master.fix(self.margin_columns[numbers], margins / self.units[numbers])

    def shed_margins(self) -> bool:
        """Margins can make a model infeasible that has little room. False if there were none."""
        held = np.flatnonzero(self.margins(slice(None)) > np.maximum(self.offsets, 0))
        self.set_margins(held, self.offsets[held])
        return bool(len(held))

    def least_margins(self, numbers: Array | int, spreads: Array | float) -> Array:
        """Enough that a point is verified once the rows are right to within ``tol``."""
        return self.tol / 2 * spreads * self._needs_margin[numbers]

    def widen_margins(self, numbers: Array, seen: Assessment) -> bool:
        """For rows that are right, where the error of an engine or a polytope has failed a point.

        ``seen`` has the figures of these requirements. A margin grows at most threefold a round.
        False if none had to grow.
        """
        margins = np.maximum(self.margins(numbers), 0)
        usual = self.least_margins(numbers, seen.spread) + _ENGINE_ERROR * self.units[numbers]
        wider = np.minimum(2 * (margins + seen.excess), np.maximum(3 * margins, 1.5 * usual))
        is_failing = (seen.excess > seen.rounding) & self._needs_margin[numbers]
        is_failing &= not seen.is_elastic
        self.set_margins(numbers, np.where(is_failing, wider, margins))
        return bool(is_failing.any())

    def keep_hair(self, numbers: Array, seen: Assessment) -> None:
        """So that rounding does not fail an outcome that sits on the limit."""
        hairs = seen.rounding / 10 * self._needs_margin[numbers]
        self.set_margins(numbers, np.maximum(self.margins(numbers), hairs))
