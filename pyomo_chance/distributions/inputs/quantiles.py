"""A forecast that is given as quantiles."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import ChanceError, blaming, listing
from ...lazy import scipy
from ...stored import Stored, stored_as
from ..laws.elliptical import constant
from ..laws.families import family_of
from ..laws.law import Law
from ..laws.marginal import Marginal
from .foreign import as_labelled
from .labels import match_labels, positions_of

# The normal scores between which each distribution is even.
_SCORES = np.linspace(-6, 6, 241)
# As a share of its range: how far equal quantiles are moved apart.
_APART = 1e-9
# pandas adds ".1" to the name of a column that it has met before.
_LEVEL = re.compile(r"([pq]?)_?(-?\d*\.?\d+(?:e-\d+)?)(?:\.\d)? ?(%?)")


@stored_as("Quantiles")
class Quantiles(Stored):
    """Independent quantities, from a forecast of some quantiles of each.

    Between the levels, each follows a smooth rising curve over the normal scores. Beyond them that
    goes on straight, as a normal tail does, and a ``p`` that lies out there gives a warning.

    Args:
        table: A DataFrame with a row for each index and a column for each level, such as 0.05,
            "0.05", "5%" or "p5". Other columns are ignored. Or a dict by index of dicts by level.
            For one quantity, a dict or a Series by level.
    """

    def __init__(self, table: Any) -> None:
        with blaming("Quantiles()"):
            self.labels, columns = _rows_and_columns(table)
            levels = _levels_of([name for name, _ in columns])
            by_level = [(level, cells) for level, (_, cells) in zip(levels, columns)]
            self.levels = _checked([level for level, _ in by_level if level is not None])
        order = np.argsort(self.levels)
        self.levels = self.levels[order]
        self._cells = np.array([x for level, x in by_level if level is not None], object)[order].T
        #: The other columns, of which one may name the rows.
        self._names = [
            x for level, x in by_level if level is None and all(isinstance(y, Hashable) for y in x)
        ]

    def laws(self, size: int | None, wanted: Sequence[Hashable] | None) -> list[Law]:
        """One for each wanted row. A forecast of one quantity with no label serves them all."""
        if self.labels is None:
            return [self._law(0, "")] * (size or 1)
        names = self.labels if wanted is None else self._names_of_rows(wanted)
        rows = range(len(names)) if wanted is None else match_labels(wanted, names, "row")
        return [self._law(row, f" in row '{names[row]}'") for row in rows]

    def _names_of_rows(self, wanted: Sequence[Hashable]) -> list[Hashable]:
        """Its index, or a column if that only numbers the rows or lacks some label."""
        index = self.labels or []
        if index != list(range(len(index))) and positions_of(wanted, index) is not None:
            return index
        columns = (x for x in self._names if not isinstance(x[0], bool))
        fitting = {tuple(rows): x for x in (*columns, index) if (rows := positions_of(wanted, x))}
        if len(fitting) > 1:
            raise ChanceError(
                "its Quantiles' rows could be named in several ways, by their numbers or by a "
                "column. Give a table with the right index, and only the levels for columns."
            )
        return next(iter(fitting.values()), index)

    def _law(self, row: int, place: str) -> Law:
        values = np.empty(len(self.levels))
        for k, (level, cell) in enumerate(zip(self.levels, self._cells[row])):
            try:
                values[k] = float(cell)
            except (TypeError, ValueError):
                values[k] = np.nan
            if not np.isfinite(values[k]):
                raise ChanceError(
                    f"the quantile at {level:g}{place} is '{cell}', which is a gap or no number. "
                    "Fill it in, or drop that level."
                )
        for k in np.flatnonzero(np.diff(values) < 0)[:1]:
            raise ChanceError(
                f"the quantiles{place} cross: {values[k]:g} at {self.levels[k]:g} is above "
                f"{values[k + 1]:g} at {self.levels[k + 1]:g}. Sort them, or correct the forecast."
            )
        law = _through(self.levels, values) if np.ptp(values) else constant(values[0])
        law.known_levels = float(self.levels[0]), float(self.levels[-1])
        return law

    def __repr__(self) -> str:
        return f"Quantiles({len(self._cells)} × {len(self.levels)} levels)"


def _through(levels: Array, values: Array) -> Law:
    given = scipy.special.ndtri(levels)
    is_apart = np.abs(_SCORES[:, None] - given).min(axis=1) > 1e-3
    scores = np.union1d(_SCORES[is_apart], given)
    inside, slopes = scores.clip(given[0], given[-1]), np.diff(values) / np.diff(given)
    edges = scipy.interpolate.PchipInterpolator(given, values)(inside)
    edges += (scores - inside) * np.where(scores < inside, slopes[0], slopes[-1])
    least = max(_APART * np.ptp(values), 1e-13 * np.abs(values).max())
    edges = edges[0] + np.r_[0, np.cumsum(np.diff(edges).clip(least))]
    masses = np.diff(np.r_[0, scipy.special.ndtr(scores[1:-1]), 1])
    return Marginal(family_of(scipy.stats.rv_histogram((masses, edges), density=False)()), 0)


def _rows_and_columns(table: Any) -> tuple[list[Hashable] | None, list[tuple[Any, list[Any]]]]:
    """The labels of the rows, and each column with its name."""
    table = as_labelled(table)
    if hasattr(table, "columns"):
        cells = [table.iloc[:, k].tolist() for k in range(table.shape[1])]
        return list(table.index), list(zip(table.columns, cells))
    if not (isinstance(table, Mapping) or hasattr(table, "iloc")) or not len(table):
        raise ChanceError(
            "it takes a DataFrame with a column for each level, or a dict such as "
            "{0.05: 80, 0.5: 100, 0.95: 130}."
        )
    pairs = list(table.items())
    if all(hasattr(row, "keys") for _, row in pairs):
        if _are_levels([name for name, _ in pairs]):  # By level, and then by index.
            rows = list(dict.fromkeys(key for _, column in pairs for key in column.keys()))  # noqa: SIM118
            return rows, [(name, [column.get(key) for key in rows]) for name, column in pairs]
        names = dict.fromkeys(name for _, row in pairs for name in row.keys())  # noqa: SIM118
        return [key for key, _ in pairs], [(x, [row.get(x) for _, row in pairs]) for x in names]
    if not any(np.ndim(cells) for _, cells in pairs):
        return None, [(name, [cell]) for name, cell in pairs]
    if len({np.shape(cells)[:1] for _, cells in pairs}) > 1:
        raise ChanceError("its columns differ in length. Give one quantile for each row.")
    return list(range(len(pairs[0][1]))), [(name, list(cells)) for name, cells in pairs]


class _Name(NamedTuple):
    """That of a level, such as "p95" or "2.5%"."""

    letter: str
    digits: str
    percent_sign: str


def _spelt(name: Any) -> _Name | None:
    """None for a column that is no level."""
    found = _LEVEL.fullmatch(str(name).replace("\ufeff", "").strip().replace(",", ".").lower())
    return None if found is None else _Name(*found.groups())


def _levels_of(names: Sequence[Any]) -> list[float | None]:
    """Those with a letter and no percent sign are all percentages, if one of them is 1 or more."""
    spelt = list(map(_spelt, names))
    lettered = {x for x in spelt if x and x.letter and not x.percent_sign}
    if _are_ambiguous({x.digits for x in lettered}):
        raise ChanceError(
            f"the levels {listing([str(name) for name, x in zip(names, spelt) if x])} can be read "
            "in several ways. Name each column by its probability, such as 0.25 or '2.5%'."
        )
    percentages = lettered if any(float(x.digits) >= 1 for x in lettered) else set()
    return [
        x and float(x.digits) / (100 if x.percent_sign or x in percentages else 1) for x in spelt
    ]


def _are_ambiguous(digits: set[str]) -> bool:
    may_be_quartiles = len(digits) > 1 and digits <= set("01234")
    may_lack_a_point = any(re.fullmatch(r"0\d\d+", each) for each in digits)  # As q025 does.
    # A number below 1 is plainly a percentage only as in p0.5 and p99.5.
    numbers = sorted(map(float, digits)) or [0.0]
    may_mix_scales = numbers[0] < 1 <= numbers[-1] <= 99
    return may_be_quartiles or may_lack_a_point or may_mix_scales


def _are_levels(keys: Sequence[Any]) -> bool:
    """Quarters and products may be named like them, as "Q1" or "P2"."""
    try:
        return all(0 < (level or 0) < 1 for level in _levels_of(keys))
    except ChanceError:
        return False


def _checked(levels: list[float]) -> Array:
    for level in (each for each in levels if not 0 < each < 1):
        raise ChanceError(
            f"the level {level:g} is not strictly between 0 and 1. Name each column by its "
            "probability, such as 0.95 or '95%', and give each index a row."
        )
    if len(set(levels)) < max(len(levels), 2):
        given = listing(list(map(str, levels))) if levels else "none"
        raise ChanceError(
            f"it needs two or more levels, each once, but has {given}. Name each column by its "
            "probability, such as 0.95."
        )
    return np.array(levels)
