"""What ``check`` returns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Matrix, dense
from ..distributions.laws.law import Law
from ..errors import ChanceError
from ..result_table import ResultTable, shown_fields
from ..stored import Stored, stored_as


@stored_as("ReportRow")
@dataclass(frozen=True)
class ReportRow(Stored):
    """One chance constraint at the values that were checked."""

    #: The name of the constraint.
    name: str
    #: The probability asked for.
    p: float
    #: The probability achieved.
    achieved: float
    #: The lower end of the confidence interval; ``achieved`` itself if that is exact.
    lower: float
    #: The upper end.
    upper: float
    #: formula, convolution, enumeration, worst case, spherical-radial, simulation, held-out
    #: or equality.
    method: str
    #: Whether the figure comes from the data that the model was built on.
    in_sample: bool
    #: Whether it is the probability of several inequalities together.
    joint: bool
    #: False if the constraint is shown to fall short of ``p``.
    ok: bool
    _law: Law | None = field(repr=False, compare=False)
    _rows: Matrix = field(repr=False, compare=False)
    #: The names of what ``make_chance`` made it of. Earlier releases stored one name, or None.
    _original: Any = field(default=None, repr=False, compare=False)


@stored_as("Report")
class Report(ResultTable[ReportRow]):
    """One :class:`ReportRow` for each chance constraint, worst first.

    Index it by position, by name, by the constraint itself or by what ``make_chance`` made it of.
    """

    _HEADINGS = ("constraint", "asked", "achieved", "interval", "method", "verdict")

    #: The equalities that hold in every outcome. Only those that do not are among the rows.
    equalities: Sequence[ReportRow] = ()

    def __init__(self, rows: Sequence[ReportRow], equalities: Sequence[ReportRow] = ()) -> None:
        self.equalities = [row for row in equalities if row.ok]
        rows = [*rows, *(row for row in equalities if not row.ok)]
        super().__init__(
            sorted(rows, key=lambda row: (row.ok, (row.achieved - 1) / (1 - row.p or 1e-16)))
        )

    @property
    def ok(self) -> bool:
        """Whether no constraint is shown to fall short."""
        return all(row.ok for row in self.rows)

    def __bool__(self) -> bool:
        return self.ok

    def __getitem__(self, key: Any) -> ReportRow:
        if isinstance(key, (int, np.integer)):
            return self.rows[key]
        name = key if isinstance(key, str) else key.name
        return next((row for row in self.equalities if row.name == name), None) or self._named(key)

    def plot(self, constraint: Any = 0, ax: Any = None) -> Any:
        """Draw the distribution of a constraint's slack, and return the axes.

        Args:
            constraint: A position, a name or a constraint. By default the worst one.
            ax: Matplotlib axes to draw on.
        """
        from ..plots import plot_slack

        if not self.rows:
            raise ChanceError("The report is empty, since the model has no chance constraints.")
        row = self[constraint]
        if row._law is None:
            raise ChanceError(f"'{row.name}' is an equality, which has no slack. Name another.")
        return plot_slack(row, row._law, dense(row._rows), ax)

    def _columns(self) -> list[str]:
        return shown_fields(ReportRow)

    def _cells(self, row: ReportRow) -> Sequence[str]:
        digits = max(4, 2 - math.floor(math.log10(1 - row.p or 1) + 1e-9))
        estimated = row.lower < row.upper
        interval = f"{row.lower:.{digits}f} to {row.upper:.{digits}f}" if estimated else "exact"
        method = row.method + ", joint" * row.joint + ", in-sample" * row.in_sample
        verdict = "ok (within noise)" if estimated and row.achieved < row.p else "ok"
        achieved = f"{row.achieved:.{digits}f}"
        return row.name, f"{row.p:.10g}", achieved, interval, method, verdict if row.ok else "FAILS"

    def _summary(self) -> str:
        broken = sum(row.method == "equality" for row in self.rows)
        count, failing = len(self.rows) - broken, sum(not row.ok for row in self.rows) - broken
        if not self.rows:
            return "The model has no chance constraints in force."
        counted = f"{count:,} chance constraint{'s' * (count != 1)}"
        summary = f"{counted}: {f'{failing:,} FAILING' if failing else 'ok'}"
        equalities = f"{broken:,} {'equalities' if broken > 1 else 'equality'} FAILING"
        return f"{equalities}; {summary}" if broken else summary
