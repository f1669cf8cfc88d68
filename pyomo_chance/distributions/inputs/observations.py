"""Reading observations out of arrays and tables. A masked cell is a gap."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import ChanceError, warn
from ...stored import Stored, stored_as
from .foreign import aligned, as_labelled, row_labels_of
from .labels import match_labels, positions_of
from .long_tables import check_is_wide
from .misreading import SEPARATORS, misreading

# How many lines of titles are looked past for the true header.
_ABOVE_HEADER = 5


@stored_as("table")
class Table(Stored):
    """A private copy of the user's columns, read as numbers only once it is known which count."""

    def __init__(self, given: Any) -> None:
        self.row_labels, given = row_labels_of(given), as_labelled(given)
        self.labels: list[Hashable] | None = None
        if hasattr(given, "iloc"):
            frame = given if hasattr(given, "columns") else given.to_frame()
            self.labels = list(frame.columns) if hasattr(given, "columns") else None
            self.columns = [frame.iloc[:, k].to_numpy(copy=True) for k in range(frame.shape[1])]
            self.gaps = list(frame.isna().to_numpy().T)
        else:
            self.labels, self.columns = _plain_columns(given)
            self.gaps = [np.ma.getmaskarray(column) for column in self.columns]
            self.columns = [np.ma.getdata(column) for column in self.columns]
        if len({len(column) for column in self.columns}) != 1 or not len(self.columns[0]):
            raise ChanceError(
                "the table of observations is empty, or its columns differ in length. "
                "Give one row for each observation."
            )

    def read(self, wanted: Sequence[Hashable] | None = None) -> tuple[Array, Array]:
        """The wanted columns as finite numbers, and which rows were not wholly empty."""
        positions: Sequence[int] = range(len(self.columns))
        if wanted is not None and self.labels is not None:
            if all(positions_of([each], self.labels) is None for each in wanted[:3]):
                check_is_wide(self.labels, self.columns, wanted)
            positions = match_labels(wanted, self.labels, first_cells=self._first_cells())
            self._check_not_transposed(wanted)
            self._warn_of_renamed_duplicates(positions)
        points = np.column_stack([self._numbers(position) for position in positions])
        filled = ~np.isnan(points).all(axis=1)
        for position in set(range(len(self.columns))) - set(positions):
            # A row with a date but no values is a gap in the data, not an empty row.
            for row in np.flatnonzero(~filled & ~self.gaps[position]):
                filled[row] = not _is_blank(self.columns[position][row])
        for row, column in np.argwhere(~np.isfinite(points) & filled[:, None])[:1]:
            fault = "a gap (NaN)" if np.isnan(points[row, column]) else "an infinite value"
            shorter = " For a shorter history, give a dict of columns, each with dropna()."
            raise ChanceError(
                f"{self._place(positions[column], row)} has {fault}. Fill it in or drop the row."
                + shorter * bool(row == 0 and len(positions) > 1)
            )
        if not filled.any():
            raise ChanceError("the table of observations has only empty rows. Give some values.")
        points = points if filled.all() else points[filled]
        if self.labels is not None and _ends_in_totals(points):
            warn("The table's last row is the sum of the others. If it is a total, drop it.")
        return points, filled

    def _check_not_transposed(self, wanted: Sequence[Hashable]) -> None:
        """Columns that are numbered, as days are, may hold the wanted labels by accident."""
        rows = () if self.row_labels is None else self.row_labels
        if not 1 < len(wanted) == len(rows) < len(self.columns):
            return
        rows = list(self.row_labels)
        if rows != list(range(len(rows))) and positions_of(wanted, rows):
            raise ChanceError(
                "both the rows and some of the columns of its table have the labels of the index. "
                "If each row is a history, transpose the table. Else drop the other columns."
            )

    def _first_cells(self) -> Iterator[Any]:
        """Under a title, pandas takes all but the last column for the index."""
        for column in self.columns:
            yield from column[:_ABOVE_HEADER]
        for label in () if self.row_labels is None else self.row_labels[:_ABOVE_HEADER]:
            yield from label if isinstance(label, tuple) else [label]

    def _numbers(self, position: int) -> Array:
        column = self.columns[position]
        if column.dtype.kind in "biuf":
            return np.where(self.gaps[position], np.nan, column.astype(float, copy=False))
        values = np.full(len(column), np.nan)
        for row in np.flatnonzero(~self.gaps[position]).tolist():
            cell = column[row]
            try:
                if column.dtype.kind in "mMc":
                    raise TypeError
                values[row] = np.nan if _is_blank(cell) else float(cell)
            except (TypeError, ValueError):
                raise ChanceError(
                    f"{self._place(position, row)} holds '{cell}', which is not a number. "
                    f"{self._remedy_for_text(position)}"
                ) from None
        return values

    def _remedy_for_text(self, position: int) -> str:
        """A table of one column is taken whatever its label, so a wrong one shows only here."""
        label = str(self.labels[position]) if self.labels and len(self.labels) == 1 else ""
        parts = re.split(f"[{SEPARATORS}]", label)
        return (len(parts) > 1 and misreading(parts, [label])) or (
            "Convert the column; for decimal commas, read the file with decimal=','; and if a "
            "title was read as the header, skip it."
        )

    def _place(self, position: int, row: int) -> str:
        column = position if self.labels is None else self.labels[position]
        return f"column '{column}', row {row if self.row_labels is None else self.row_labels[row]},"

    def _warn_of_renamed_duplicates(self, positions: Sequence[int]) -> None:
        labels = self.labels or []
        used = {labels[position] for position in positions}
        for label in set(labels) - used:
            if isinstance(label, str) and label.endswith(".1") and label[:-2] in used:
                warn(
                    f"Column '{label}' is ignored, but pandas gives that name to a duplicate of "
                    f"column '{label[:-2]}'. Drop the one that you do not mean."
                )


def _ends_in_totals(points: Array) -> bool:
    is_sum = np.allclose(points[-1], points[:-1].sum(axis=0), rtol=1e-4, atol=0)
    return is_sum and len(points) > 10 and bool((np.abs(points[-1]) > np.abs(points[:-1])).all())


def _is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return cell is None or (isinstance(cell, float) and cell != cell)


def _plain_columns(given: Any) -> tuple[list[Hashable] | None, list[Array]]:
    if isinstance(given, dict):
        return list(given), [_column(column) for column in aligned(given).values()]
    if isinstance(given, (list, tuple)) and given and all(hasattr(row, "keys") for row in given):
        labels = list(given[0].keys())
        return labels, [_column([row.get(label, np.nan) for row in given]) for label in labels]
    if hasattr(given, "columns"):
        return list(given.columns), [np.array(given[label]) for label in given.columns]
    try:
        array = np.ma.array(given, copy=True) if _has_masks(given) else np.array(given)
    except ValueError:
        raise ChanceError("the rows of observations differ in length. Make them equal.") from None
    if array.ndim not in (1, 2):
        raise ChanceError(
            f"the observations have shape {array.shape}. Give a table with one row for each."
        )
    return None, [array] if array.ndim == 1 else list(array.T)


def _has_masks(given: Any) -> bool:
    rows = given if isinstance(given, (list, tuple)) else [given]
    return any(isinstance(row, np.ma.MaskedArray) for row in rows)


def _column(given: Any) -> Array:
    if hasattr(given, "iloc"):
        return np.ma.array(given.to_numpy(copy=True), mask=given.isna().to_numpy()).ravel()
    try:
        array = np.ma.array(given, copy=True) if _has_masks(given) else np.array(given)
    except ValueError:  # Its cells are lists of unequal length.
        return np.fromiter(given, object, len(given))
    is_nested = isinstance(given, list) and array.ndim > 1 and array.size not in array.shape
    return np.fromiter(array, object, len(array)) if is_nested else array.ravel()
