"""Matching the labels of a table, or the keys of a dict, to an index."""

from __future__ import annotations

import numbers
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from ...errors import ChanceError, listing
from .foreign import as_labelled
from .misreading import misreading


def labels_of(given: Any) -> list[Hashable] | None:
    """The columns of a DataFrame or the index of a Series; None for anything unlabelled."""
    given = as_labelled(given)
    if not hasattr(given, "iloc"):
        return None
    return list(given.columns if hasattr(given, "columns") else given.index)


def column_labels(given: Any) -> list[Hashable] | None:
    """The names of the components of any table, dict or law that has them."""
    given = as_labelled(given)
    if isinstance(given, dict) or hasattr(given, "columns"):
        return list(getattr(given, "columns", given))
    return None if hasattr(given, "iloc") else getattr(given, "labels", None)


def match_labels(
    wanted: Sequence[Hashable],
    offered: Sequence[Hashable],
    noun: str = "column",
    first_cells: Iterable[Any] = (),
) -> list[int]:
    """The position in ``offered`` of each wanted label.

    Labels that differ in type, letter case or surrounding spaces match if nothing else could.
    The ``first_cells`` of a table may show why a label is missing.
    """
    exact, loose = defaultdict(list), defaultdict(list)
    for position, label in enumerate(offered):
        exact[label].append(position)
        loose[loosely(label)].append(position)
    claimed = {exact[label][0] for label in wanted if exact.get(label)}
    positions, missing = [], []
    for label in wanted:
        found = exact.get(label) or [
            position for position in loose.get(loosely(label), []) if position not in claimed
        ]
        if len(found) > 1:
            raise ChanceError(
                f"the {noun} label '{label}' is a duplicate: it fits "
                f"{listing([str(offered[position]) for position in found])}. Drop or rename one."
            )
        if not found:
            missing.append(str(label))
        positions.extend(found)
    if missing:
        remedy = misreading(wanted, offered, first_cells) or (
            "Add or rename it, or pass a plain array or list to match by position."
        )
        raise ChanceError(
            f"missing {noun} {listing(missing)}; the labels given are "
            f"{listing([str(label) for label in offered], 8)}. {remedy}"
        )
    if len(set(positions)) < len(positions):
        shared = next(position for position in positions if positions.count(position) > 1)
        raise ChanceError(
            f"the {noun} '{offered[shared]}' fits several indices. Label each one exactly."
        )
    return positions


def positions_of(wanted: Sequence[Hashable], offered: Sequence[Hashable]) -> list[int] | None:
    """As ``match_labels``, but None where they do not match."""
    try:
        return match_labels(wanted, offered)
    except ChanceError:
        return None


def loosely(label: Hashable) -> Hashable:
    """The same for labels that differ only in type, letter case or surrounding spaces."""
    if isinstance(label, tuple):
        return loosely(label[0]) if len(label) == 1 else tuple(map(loosely, label))
    if isinstance(label, numbers.Real):
        return label
    text = str(label).replace("\ufeff", "").strip().casefold().removesuffix(" 00:00:00")
    for kind in (int, float):
        try:
            number = kind(text)
        except ValueError:
            continue
        return number if number == number else text
    return text
