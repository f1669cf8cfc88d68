"""A result that prints as text, renders in a notebook and converts to a DataFrame."""

from __future__ import annotations

import dataclasses
import html
import math
from collections.abc import Iterator, Sequence
from typing import Any, Generic, TypeVar

from .errors import require
from .stored import Stored

Row = TypeVar("Row")


class ResultTable(Stored, Generic[Row]):
    """A sequence of rows."""

    _HEADINGS: Sequence[str]
    _MOST_SHOWN = 10

    def __init__(self, rows: Sequence[Row]) -> None:
        self.rows = tuple(rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def _named(self, key: Any) -> Row:
        """The first row for a component, or for a name."""
        name = key if isinstance(key, str) else key.name
        rows: Sequence[Any] = self.rows
        for row in [
            *(x for x in rows if x.name == name),
            *(x for x in rows if name in _originals(x)),
        ]:
            return row
        raise KeyError(f"The table has no row for '{name}'.")

    def _cells(self, row: Row) -> Sequence[str]:
        raise NotImplementedError

    def _summary(self) -> str:
        raise NotImplementedError

    def _shown(self) -> tuple[list[Sequence[str]], str]:
        hidden = len(self.rows) - self._MOST_SHOWN
        cells = [self._cells(row) for row in self.rows[: self._MOST_SHOWN]]
        return cells, f"... and {hidden:,} more" if hidden > 0 else ""

    def __repr__(self) -> str:
        cells, rest = self._shown()
        table = [self._HEADINGS, *cells] if cells else []
        widths = [max(map(len, column)) for column in zip(*table)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        return "\n".join(filter(None, [self._summary(), *lines, rest]))

    def _repr_html_(self) -> str:
        def row(tag: str, texts: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(t)}</{tag}>" for t in texts) + "</tr>"

        cells, rest = self._shown()
        body = "".join(row("td", texts) for texts in cells)
        # The classes keep a notebook from typesetting a name with dollar signs as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{html.escape(self._summary())}</p>'
            f"<table><thead>{row('th', self._HEADINGS)}</thead><tbody>{body}</tbody></table>"
            f"<p>{rest}</p></div>"
        )

    def _columns(self) -> list[str]:
        raise NotImplementedError

    def to_dataframe(self) -> Any:
        """Every row, as a pandas DataFrame."""
        pandas = require("pandas", "pandas", "to_dataframe()")
        names = self._columns()
        return pandas.DataFrame(
            [[getattr(row, n, math.nan) for n in names] for row in self.rows], columns=names
        )


def _originals(row: Any) -> tuple[Any, ...]:
    names = getattr(row, "_original", None)
    return names if isinstance(names, tuple) else (names,)


def shown_fields(kind: Any) -> list[str]:
    """The fields of a dataclass that belong in a table."""
    return [field.name for field in dataclasses.fields(kind) if field.repr]
