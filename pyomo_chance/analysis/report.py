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


@stored_as("LimitRow")
@dataclass(frozen=True)
class LimitRow(ReportRow):
    """A Constraint on shortages or tail averages. ``achieved`` is its value, and ``p`` is NaN."""

    #: The bound on that value.
    limit: float = math.nan
    #: 1 for an upper bound, and -1 for a lower one.
    _sense: int = field(default=1, repr=False)

    @property
    def excess(self) -> float:
        """By how much the value passes the limit."""
        return self._sense * (self.achieved - self.limit)


@stored_as("Report")
class Report(ResultTable[ReportRow]):
    """One :class:`ReportRow` for each chance constraint and each limit on a term, worst first.

    Index it by position, by name, by the constraint itself or by what ``make_chance`` made it of.
    """

    _HEADINGS = ("constraint", "asked", "achieved", "interval", "method", "verdict")

    #: The equalities that hold in every outcome. Only those that do not are among the rows.
    equalities: Sequence[ReportRow] = ()

    def __init__(self, rows: Sequence[ReportRow], equalities: Sequence[ReportRow] = ()) -> None:
        self.equalities = [row for row in equalities if row.ok]
        rows = [*rows, *(row for row in equalities if not row.ok)]
        super().__init__(sorted(rows, key=lambda row: (row.ok, -_share_used(row))))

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
            raise ChanceError(f"'{row.name}' has no slack to draw. Name another row.")
        return plot_slack(row, row._law, dense(row._rows), _digits(row.p), ax)

    def _columns(self) -> list[str]:
        has_limits = any(isinstance(row, LimitRow) for row in self.rows)
        return shown_fields(LimitRow if has_limits else ReportRow)

    def _cells(self, row: ReportRow) -> Sequence[str]:
        if isinstance(row, LimitRow):
            asked = f"{'<=' if row._sense > 0 else '>='} {row.limit:.6g}"
            style, is_short = ".6g", row.excess > 0
        else:
            asked, style, is_short = f"{row.p:.10g}", f".{_digits(row.p)}f", row.achieved < row.p
        estimated = row.lower < row.upper
        interval = f"{row.lower:{style}} to {row.upper:{style}}" if estimated else "exact"
        method = row.method + ", joint" * row.joint + ", in-sample" * row.in_sample
        verdict = "ok (within noise)" if estimated and is_short else "ok"
        return (
            row.name,
            asked,
            f"{row.achieved:{style}}",
            interval,
            method,
            verdict if row.ok else "FAILS",
        )

    def _summary(self) -> str:
        broken = sum(row.method == "equality" for row in self.rows)
        count, failing = len(self.rows) - broken, sum(not row.ok for row in self.rows) - broken
        if not self.rows:
            return "The model has no chance constraints in force."
        limits = sum(isinstance(row, LimitRow) for row in self.rows)
        kinds = {"chance constraint": count - limits, "limit": limits}
        parts = [f"{n:,} {kind}{'s' * (n != 1)}" for kind, n in kinds.items() if n]
        counted = " and ".join(parts) or "0 chance constraints"
        summary = f"{counted}: {f'{failing:,} FAILING' if failing else 'ok'}"
        equalities = f"{broken:,} {'equalities' if broken > 1 else 'equality'} FAILING"
        return f"{equalities}; {summary}" if broken else summary


def _digits(p: float) -> int:
    """After the point: enough to show three of the risk."""
    return max(4, 2 - math.floor(math.log10(1 - p or 1) + 1e-9))


def _share_used(row: ReportRow) -> float:
    """Of the risk that is allowed, or of a limit."""
    if isinstance(row, LimitRow):
        return 1 + row.excess / (abs(row.limit) or abs(row.achieved) or 1)
    return (1 - row.achieved) / (1 - row.p or 1e-16)
