"""Histories that are held long, with one row for each observation of each entry."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import ChanceError, listing, warn
from .labels import loosely, positions_of


def by_entry(given: Any, labels: Sequence[Hashable] | None) -> Any:
    """A grouped column, or a Series by observation and entry, as a dict of histories."""
    if type(given).__name__ == "DataFrameGroupBy":
        raise ChanceError('a grouped table has several columns. Pick one, as in grouped["sold"].')
    if type(given).__name__ == "SeriesGroupBy":
        return _spelt_alike(_from_groups(given), len(given.obj), labels)
    is_series = hasattr(given, "iloc") and given.ndim == 1
    is_stacked = hasattr(given, "iloc") and given.ndim == 2 and given.index.nlevels > 1
    if (
        labels
        and is_stacked
        and given.index.names[0]
        and all(positions_of([x], list(given.columns)) is None for x in labels)
    ):
        raise ChanceError(
            "its table has several levels in its index, and no column for an entry. If it is "
            f"long, give one column, such as table[{given.columns[-1]!r}]."
        )
    if not (labels and is_series):
        return given
    if _is_by_entry_alone(given.index, labels):
        keys = [given.index.get_level_values(k) for k in range(given.index.nlevels)]
        return by_entry(given.reset_index(drop=True).groupby(keys, observed=True), labels)
    if (levels := _levels_of_entries(given.index, labels)) is not None:
        _check_is_unique(given)
        groups = given.groupby(level=levels if len(levels) > 1 else levels[0], observed=True)
        histories = {key: each.droplevel(levels).sort_index() for key, each in groups}
        return _spelt_alike(histories, len(given), labels)
    if len(labels) == 1 and _may_name_entries(given.index, labels[0]):
        warn(
            f"All of a Series is taken as the history of the one index {labels[0]!r}, though its "
            "own index may name several entries. If so, select this one."
        )
    return given


def _is_by_entry_alone(index: Any, labels: Sequence[Hashable]) -> bool:
    """Each label is there several times, so it has observations, and not one number."""
    if not index.has_duplicates or _is_one_number(labels):
        return False
    repeated = index[index.duplicated()].unique()
    return positions_of(labels, list(repeated)) is not None


def _may_name_entries(index: Any, label: Hashable) -> bool:
    """Whether a level has several values that repeat, which are words or hold part of the label."""
    # Row numbers repeat too, after a concat, but those stand alone and have no name.
    may_number_rows = index.nlevels == 1 and index.name is None
    for level in (list(index.unique(k)) for k in range(index.nlevels)):
        if 1 < len(level) < len(index):
            are_words = isinstance(level[0], str) and level[0][:1].isalpha()
            has_label = any(positions_of(part, level) is not None for part in _parts([label]))
            if are_words or (has_label and not may_number_rows):
                return True
    return False


def _is_one_number(labels: Sequence[Hashable]) -> bool:
    """Days and months are numbered too, so such a label may be in an index by accident."""
    return len(labels) == 1 and all(isinstance(part[0], numbers.Real) for part in _parts(labels))


def _check_is_unique(series: Any) -> None:
    if series.index.has_duplicates:
        twice = series.index[series.index.duplicated()][0]
        raise ChanceError(
            f"the row {twice} is in a history more than once. Add such rows up, as with "
            'table.groupby(["date", "item"])["sold"].sum(). If it is no date, drop that index.'
        )


def _spelt_alike(
    histories: dict[Hashable, Any], rows: int, labels: Sequence[Hashable] | None
) -> dict[Hashable, Any]:
    """Refuse rows that would be left out of their history."""
    if sum(map(len, histories.values())) < rows:
        raise ChanceError("some rows of its history name no entry. Fill that in, or drop them.")
    seen: dict[Hashable, Hashable] = {}
    wanted, alike = set(labels or ()), set(map(loosely, labels or ()))
    for key in (each for each in histories if loosely(each) in alike):
        if (other := seen.setdefault(loosely(key), key)) is not key and not {key, other} <= wanted:
            raise ChanceError(f"its history has both {other!r} and {key!r}. Spell them alike.")
    return histories


def _from_groups(groups: Any) -> dict[Hashable, Any]:
    """Row numbers are no dates, though they may repeat after a ``concat``. So each gets its own."""
    found, first = {}, 0
    for key, history in groups:
        is_numbered = history.index.name is None and history.index.dtype.kind in "iu"
        if is_numbered or set(history.index) == {_plain(key)}:
            history = history.set_axis(range(first, first := first + len(history)))
        _check_is_unique(history)
        found[_plain(key)] = history
    return found


def _plain(key: Any) -> Any:
    return key[0] if isinstance(key, tuple) and len(key) == 1 else key


def _parts(labels: Sequence[Hashable]) -> list[list[Hashable]]:
    """The labels that each dimension of an index has."""
    tuples: list[Any] = [each if isinstance(each, tuple) else (each,) for each in labels]
    return [list(dict.fromkeys(part)) for part in zip(*tuples)]


def _levels_of_entries(index: Any, labels: Sequence[Hashable]) -> list[int] | None:
    """Those that hold the labels. Numbered days hold small numbers too, so an exact fit wins."""
    if len(parts := _parts(labels)) >= index.nlevels:
        return None
    offered = [list(index.unique(k)) for k in range(index.nlevels)]
    fitting = [
        [k for k, x in enumerate(offered) if positions_of(part, x) is not None] for part in parts
    ]
    choices = [x for x in itertools.product(*fitting) if len(set(x)) == len(x)]
    for part in (x for x, levels in zip(parts, fitting) if not levels and len(labels) > 1):
        nearest = offered[int(np.argmax([len(set(each) & set(part)) for each in offered]))]
        missing = listing([str(each) for each in part if each not in nearest])
        raise ChanceError(f"no level of its Series has {missing}. Give each index observations.")
    exact = [x for x in choices if all(len(offered[k]) == len(part) for k, part in zip(x, parts))]
    if not choices or (not exact and _is_one_number(labels)):
        return None
    if len({frozenset(x) for x in exact or choices}) > 1:
        raise ChanceError(
            "several levels of its Series could name the entries. Unstack the one that does, as in "
            "series.unstack(level)."
        )
    return list((exact or choices)[0])


def check_is_wide(
    names: Sequence[Hashable], columns: Sequence[Array], wanted: Sequence[Hashable]
) -> None:
    """Refuse a table that has the wanted labels in its cells, and show how to turn it."""
    keys: list[int] = []
    for part in _parts(wanted):
        keys += [k for k, x in enumerate(columns) if k not in keys and _repeats(x, part)][:1]
    others = [k for k in range(len(names)) if k not in keys]
    values = [k for k in others if columns[k].dtype.kind in "iuf"][-1:]
    if len(keys) < len(_parts(wanted)) or not values:
        return
    entries, value = [names[k] for k in keys], names[values[0]]
    dates = [names[k] for k in others if k != values[0]][:1]
    shown = entries if len(entries) > 1 else entries[0]
    grouped = f"table.groupby({shown!r})[{value!r}]"
    if not dates:
        raise ChanceError(f"its table is long, and has no dates to pivot on. Give {grouped}.")
    raise ChanceError(
        f"its table is long, with the entries in {shown!r}. Give table.pivot(index={dates[0]!r}, "
        f"columns={shown!r}, values={value!r}). Where some histories are shorter, give "
        f"table.set_index({[*dates, *entries]!r})[{value!r}]."
    )


def _repeats(column: Array, labels: list[Hashable]) -> bool:
    """Whether its cells have each label, and some of them many times."""
    try:
        distinct = list(dict.fromkeys(np.ravel(column).tolist()))
    except TypeError:
        return False
    return 2 * len(distinct) <= len(column) and positions_of(labels, distinct) is not None
