"""Observations that are given one quantity at a time, by a rule or in a list or a dict."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ...errors import ChanceError, blaming, listing
from ..laws.empirical import observed
from .foreign import as_labelled, is_series
from .labels import match_labels, positions_of


def from_rule(answers: list[Any], labels: Sequence[Hashable]) -> Any:
    """What a rule gave for each index, in a form that says the same without the rule."""
    for label, answer in zip(labels, answers):
        if isinstance(answer, Mapping):
            raise ChanceError(
                f"at index {label!r}: the rule gives a dict, whose values may be observations or "
                "probabilities. Give list(its.values()), or Empirical(list(its), weights)."
            )
    return _by_quantity(answers, labels) if any(map(_is_history, answers)) else answers


def from_list(given: Any, size: int | None, labels: Sequence[Hashable] | None) -> Any:
    """A list with a Series for each quantity holds their histories. Any other stays as it is."""
    if not isinstance(given, (list, tuple)) or len(given) != size or not any(map(is_series, given)):
        return given
    if labels is None:
        return _by_quantity(list(given), range(size))
    series = [as_labelled(each) for each in given if is_series(each)]
    if len(series) == size and all(_may_be_a_row(each, labels) for each in series):
        raise ChanceError(
            f"its {size} Series may each be the history of one index, or one observation of all. "
            "Give a dict of histories by index, or a DataFrame with one observation in each row."
        )
    names = [getattr(each, "name", None) for each in given]
    if positions_of(labels, names) not in (None, list(range(size))):
        raise ChanceError(
            f"its Series are named {listing(list(map(str, names)))}, which is not the order of "
            "the index. Give a dict of them by index."
        )
    return _by_quantity(list(given), labels)


def from_dict(given: Any, labels: Sequence[Hashable] | None, was_long: bool) -> Any:
    """Histories that do not have the same rows are separate tables. Any other stays as it is.

    Columns of one length are meant as one table, unless they come from a long one.
    """
    if not (isinstance(given, dict) and labels and all(map(_is_history, given.values()))):
        return given
    histories = list(given.values())
    histories = [histories[k] for k in positions_of(labels, list(given)) or range(len(given))]
    if _have_same_rows(histories) or not (was_long or len(set(map(len, histories))) > 1):
        return given if len(histories) == len(given) else dict(zip(labels, histories))
    match_labels(labels, list(given), "history")  # This says which one is missing.
    return dict(zip(labels, _separate(histories, labels)))


def _have_same_rows(histories: list[Any]) -> bool:
    """With their blank rows, or without."""
    histories = list(map(as_labelled, histories))
    filled = (each.dropna() if hasattr(each, "iloc") else each for each in histories)
    return _are_alike(histories) or _are_alike(list(filled))


def _are_alike(histories: list[Any]) -> bool:
    if len(set(map(len, histories))) > 1:
        return False
    indexes = [each.index for each in histories if hasattr(each, "iloc")]
    return all(x.equals(indexes[0]) or x.isin(indexes[0]).all() for x in indexes[1:])


def _separate(entries: list[Any], labels: Sequence[Hashable]) -> list[Any]:
    """A law for each history."""
    laws = list(entries)
    for position, (label, entry) in enumerate(zip(labels, entries)):
        if _is_history(entry):
            with blaming(f"at index {label!r}"):
                laws[position] = observed(entry, None)
                if laws[position].dimension > 1:
                    raise ChanceError("its history has several columns. Give one.")
    return laws


def _may_be_a_row(series: Any, labels: Sequence[Hashable]) -> bool:
    """Days that are numbered hold small whole numbers too, so those show nothing in a long one."""
    if not hasattr(series, "iloc"):
        return len(series) == len(labels)
    are_numbers = all(isinstance(label, numbers.Real) for label in labels)
    is_labelled_so = positions_of(labels, list(series.index)) is not None
    return is_labelled_so and (len(series) == len(labels) or not are_numbers)


def _is_history(given: Any) -> bool:
    return isinstance(given, (list, tuple)) or bool(getattr(given, "shape", ())) or is_series(given)


def _by_quantity(entries: list[Any], labels: Sequence[Hashable]) -> Any:
    """One table if all are histories, which keeps their dependence. Else independent quantities.

    A history that is given twice stands for independent copies, as one distribution for all does.
    """
    laws = _separate(entries, labels)
    if not all(map(_is_history, entries)):
        return laws
    names = [getattr(entry, "name", None) for entry in entries]  # Equal columns are two histories.
    varying = [(law.points.tobytes(), name) for law, name in zip(laws, names) if np.ptp(law.points)]
    if len(set(varying)) < len(varying):
        return laws
    return {label: _only_column(entry) for label, entry in zip(labels, entries)}


def _only_column(history: Any) -> Any:
    return history.iloc[:, 0] if hasattr(history, "iloc") and history.ndim == 2 else history
