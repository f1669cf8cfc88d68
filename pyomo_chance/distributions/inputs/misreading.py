"""Signs in a table's labels that its file was read wrongly."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

SEPARATORS = ";\t|,"
# What pandas and polars call a column whose header is empty.
_UNNAMED = re.compile(r"Unnamed: \d+|_duplicated_\d+|")


def misreading(
    wanted: Sequence[Hashable], offered: Sequence[Hashable], first_cells: Iterable[Any] = ()
) -> str | None:
    """The cause and the remedy, if the labels or the first few cells show one."""
    names = {str(label).casefold() for label in wanted}

    def has_names(texts: Iterable[Any]) -> bool:
        return any(str(text).strip(' "\ufeff').casefold() in names for text in texts)

    labels, cells = [str(label) for label in offered], [str(cell) for cell in first_cells]
    for separator in SEPARATORS:
        if has_names(
            part for label in labels if separator in label for part in label.split(separator)
        ):
            return (
                f"The labels are joined by {separator!r}, so the file was read with the wrong "
                f"separator. Read it with sep={separator!r}."
            )
    words = (word for cell in cells for word in re.split(f"[{SEPARATORS}]", cell))
    is_header_below = has_names(word for word in words if not word.strip().isdigit())
    if is_header_below or (len(labels) > 1 and all(map(_UNNAMED.fullmatch, labels[1:]))):
        return (
            f"It seems that the file has a title, '{labels[0]}', which was read as the header. "
            "Skip the lines above the header, as with skiprows=1."
        )
    return None
