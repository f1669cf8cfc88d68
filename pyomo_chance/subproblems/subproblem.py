"""The numbers of a subproblem."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Matrix, chunks
from ..lazy import scipy
from ..stored import Stored, stored_as

# A row whose spread is below this share of the usual one takes its scale from its Vars.
_FLAT = 1e-6
# How far a scale may pass what its neighbours need, and over how many rows that is passed on.
_LEEWAY, _PASSES = 10, 6
# A value below this may be a solver's rounding, and shows no scale.
_NOISE = 1e-4


class Products(NamedTuple):
    """Each adds value · factor · ξ[column - 1] to its row. Column 0 has no random part."""

    rows: Array
    factors: Array
    columns: Array
    values: Array

    def where(self, is_kept: Array) -> Products:
        return Products(*(each[is_kept] for each in self))


@stored_as("subproblem")
class Subproblem(Stored):
    """A(ξ) y + h(f, ξ) ≤ 0 for some y within bounds. The features f are decided in advance.

    Its rows are, in order: equalities, inequalities, those that are kept where they can be, and
    a cost if it has one. Feature 0 is the constant 1.
    """

    def __init__(
        self,
        recourse: Products,
        given: Products,
        bounds: Array,
        counts: tuple[int, int, int, int],
        shape: tuple[int, int],
    ) -> None:
        #: The products whose factor is a y, and those whose factor is a feature.
        self._recourse, self._given = tuple(recourse), tuple(given)
        #: One row for each y.
        self.bounds = bounds
        self.equalities, self.inequalities, self.kept, self.costs = counts
        #: How many features it has, and how many columns: one more than the random quantities.
        self.feature_count, self.width = shape

    @property
    def recourse(self) -> Products:
        return Products(*self._recourse)

    @property
    def given(self) -> Products:
        return Products(*self._given)

    @property
    def height(self) -> int:
        return self.equalities + self.inequalities + self.kept + self.costs

    def without(self, kept: bool = False, cost: bool = False) -> Subproblem:
        """The same without the rows that are kept where they can be, or without its cost."""
        counts = self.equalities, self.inequalities, self.kept * (not kept), self.costs * (not cost)
        lengths = self.equalities + self.inequalities, self.kept, self.costs
        is_left = np.repeat([True, not kept, not cost], lengths)
        places = np.cumsum(is_left) - 1
        parts = (each.where(is_left[each.rows]) for each in (self.recourse, self.given))
        recourse, given = (each._replace(rows=places[each.rows]) for each in parts)
        return Subproblem(recourse, given, self.bounds, counts, (self.feature_count, self.width))

    @property
    def is_row_random(self) -> Array:
        rows = np.concatenate([x.rows[x.columns > 0] for x in (self.recourse, self.given)])
        return np.bincount(rows, minlength=self.height) > 0

    def sides(self, features: Array) -> Matrix:
        """H, for which h = H @ (1, ξ)."""
        rows, factors, columns, values = self.given
        entries = values * features[factors], (rows, columns)
        return scipy.sparse.csr_array(entries, (self.height, self.width))

    def slopes(self, duals: Array, outcomes: Array) -> Array:
        """For each row (1, ξ) of ``outcomes`` and its multipliers π, the gradient of πᵀh in f."""
        rows, factors, columns, values = self.given
        shape = len(values), self.feature_count
        sums = scipy.sparse.csr_array((values, (np.arange(len(values)), factors)), shape)
        found = np.empty((len(duals), self.feature_count))
        for part in chunks(len(duals), len(values)):
            found[part] = (duals[part][:, rows] * outcomes[part][:, columns]) @ sums
        return found

    def scales(self, features: Array, centre: Array, spreads: Array) -> tuple[Array, Array]:
        """For each row and each y: its spread, or else that of the data which reach it.

        The tolerances are shares of these, so a big-M or a roomy budget must not set them. No y is
        taken to be far larger than the rest of any row that it is in, and no row than its y.
        """
        rows, owners, columns, values = self.recourse
        weights = np.abs(values) * np.r_[1, np.abs(centre) + spreads][columns]
        is_link = (rows < self.height - self.costs) & (weights > 0)
        links = _Links(rows[is_link], owners[is_link], weights[is_link])
        by_row, by_variable = self._reached(links, features, centre, spreads)
        most = _LEEWAY * self._needed(links, by_variable, features, centre, spreads)
        of_rows = np.bincount(links.rows, links.weights * most[links.owners], self.height)
        return np.where(of_rows > 0, by_row.clip(None, of_rows), by_row), np.fmin(by_variable, most)

    def _reached(
        self, links: _Links, features: Array, centre: Array, spreads: Array
    ) -> tuple[Array, Array]:
        """The spreads, passed on from the random rows to their y, and from those to other rows."""
        rows, factors, columns, values = self.given
        sizes = np.abs(values * features[factors])
        by_row = np.bincount(rows, sizes * np.r_[0, spreads][columns], self.height)
        if not by_row.any():  # Only the coefficients vary.
            by_row = np.bincount(rows, sizes * np.abs(np.r_[1, centre])[columns], self.height)
        by_row[self.height - self.costs :] = 0
        by_row[by_row < _FLAT * _usual(by_row)] = 0
        (rows, owners, weights), by_variable = links, np.zeros(len(self.bounds))
        while (is_new := (by_row[rows] > 0) & (by_variable[owners] == 0)).any():
            np.maximum.at(by_variable, owners[is_new], (by_row[rows] / weights)[is_new])
            is_new = by_row[rows] == 0
            np.maximum.at(by_row, rows[is_new], (by_variable[owners] * weights)[is_new])
        return tuple(np.where(x > 0, x, _usual(x)) for x in (by_row, by_variable))  # type: ignore[return-value]

    def _needed(
        self, links: _Links, sizes: Array, features: Array, centre: Array, spreads: Array
    ) -> Array:
        """``sizes`` of the y, lowered to their bounds and to the rest of each of their rows."""
        rows, factors, columns, values = self.given
        terms = values * np.where(np.abs(features) > _NOISE, features, 0)[factors]
        given = np.abs(np.bincount(rows, terms * np.r_[1, centre][columns], self.height))
        given += np.bincount(rows, np.abs(terms) * np.r_[0, spreads][columns], self.height)
        ends = np.abs(self.bounds)
        sizes = np.fmin(sizes, np.where(ends > _NOISE, ends, np.inf).min(axis=1))
        for _ in range(_PASSES):
            own = links.weights * sizes[links.owners]
            others = np.bincount(links.rows, own, self.height)[links.rows] - own
            rest = (given[links.rows] + others) / links.weights
            np.minimum.at(sizes, links.owners, np.where(rest > _NOISE, rest, np.inf))
        return sizes


class _Links(NamedTuple):
    """The size of each coefficient of a y, outside the cost."""

    rows: Array
    owners: Array
    weights: Array


def _usual(sizes: Array) -> float:
    return float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 1.0
