"""Scenarios and observations that the user gives."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

from ...arrays import Array, finite_array
from ...errors import ChanceError
from ...stored import stored_as
from ..inputs.foreign import keys_of, with_observations_first
from ..inputs.labels import labels_of, match_labels
from ..inputs.observations import Table
from ..numerics.binomial import observations_needed
from .atoms import Atoms
from .law import Law


@stored_as("Empirical")
class Empirical(Atoms):
    """Scenarios that are the law itself, each with its probability.

    A bare array or DataFrame is taken as observations of an unknown law, and results from it are
    marked ``estimated``. Results from an ``Empirical`` can be ``exact``.

    Args:
        points: One scenario a row. A DataFrame's columns are matched to the index by label.
        weights: One non-negative number a row, scaled to sum to one. Equal by default. A Series
            or a dict is matched to the labels of the rows.
    """

    from_data = True
    _unordered = None

    def __init__(self, points: Any, weights: Any = None) -> None:
        self._table = Table(points)
        # Only the index tells which dimension of an xarray holds the scenarios.
        self._unordered = (points.copy(), weights) if hasattr(points, "dims") else None
        self.labels, self.dimension = self._table.labels, len(self._table.columns)
        count, rows = len(self._table.columns[0]), self._table.row_labels
        if weights is not None and rows is None:
            weights = in_order(weights, list(self._table.columns[0]) if self.dimension == 1 else [])
        self._weights = None if weights is None else as_weights(weights, count, "scenario", rows)
        if self.labels is None:
            self._all = self._read(None)

    def _read(self, wanted: Sequence[Hashable] | None) -> Atoms:
        points, filled = self._table.read(wanted)
        if self._weights is None:
            return Atoms(points, like=self)
        if self._weights[~filled].any():
            raise ChanceError("an empty row of scenarios has a weight. Fill it in or drop it.")
        weights = self._weights[filled]
        return Atoms(points[weights > 0], weights[weights > 0], like=self)

    @cached_property
    def _all(self) -> Atoms:
        return self._read(None)

    @property
    def points(self) -> Array:  # type: ignore[override]
        """The scenarios, one a row."""
        return self._all.points

    @property
    def weights(self) -> Array | None:  # type: ignore[override]
        """The probability of each scenario, or None if they are equal."""
        return self._all.weights

    def matched(self, wanted: Sequence[Hashable]) -> Law:
        law = self
        if self._unordered is not None:
            points, weights = self._unordered
            law = Empirical(with_observations_first(points, wanted), weights)
        return law._all if law.labels is None else law._read(wanted)

    def __repr__(self) -> str:
        return f"Empirical({len(self._table.columns[0])} scenarios)"


def observed(given: Any, wanted: Sequence[Hashable] | None) -> Atoms:
    """A table as observations of an unknown law."""
    points, filled = (table := Table(given)).read(wanted)
    law = Atoms(points)
    if points.shape[1] == 1 and table.row_labels is not None:
        law.row_keys = keys_of(table.row_labels)[filled]
    law.observations, law.from_data = len(law.points), True
    return law


def as_weights(given: Any, count: int, noun: str, labels: Any) -> Array:
    """``count`` non-negative weights that sum to one. Any labels are matched to ``labels``."""
    own = list(given) if isinstance(given, Mapping) else labels_of(given)
    weights = finite_array("weights", list(given.values()) if isinstance(given, Mapping) else given)
    if weights.shape != (count,):
        raise ChanceError(f"weights has shape {weights.shape}. Give {count}, one for each {noun}.")
    if (weights < 0).any() or not weights.any():
        raise ChanceError("weights are negative or all zero. Give probabilities or counts.")
    if own is not None and labels is not None and own != list(labels):
        weights = weights[match_labels(list(labels), own, "weight")]
    return weights / weights.sum()


def in_order(weights: Any, scenarios: list) -> Any:
    """Without labels on the scenarios, weights go by position, unless their own say otherwise."""
    own = list(weights) if isinstance(weights, Mapping) else labels_of(weights)
    if own is None or list(own) == scenarios:
        return weights
    places = list(range(len(own)))
    is_range = type(getattr(weights, "index", None)).__name__ == "RangeIndex"
    if is_range and list(own) == places:  # A Series' default index.
        return weights
    if set(own) == set(scenarios):
        raise ChanceError(
            "the labels of weights are the scenarios in another order. Give those labels as the "
            "scenarios, or give the weights as a list to match them by position."
        )
    is_by_place = isinstance(weights, Mapping) and set(own) == set(places)
    return [weights[place] for place in places] if is_by_place else weights


def too_few_observations(law: Law, p: float) -> str | None:
    """A warning if even the worst observation is no 95% confidence bound on the p-quantile."""
    if p == 1:
        return (
            "p=1 holds on the observations given, and new ones may pass them."
            * bool(law.observations)
            or None
        )
    needed, count = observations_needed(p, 0.95), law.observations
    if not count and law.from_data and isinstance(law, Atoms) and law.weights is None:
        # Equally likely scenarios may be the whole law, but then some of them may fail.
        count = len(law.points) if len(law.points) * (1 - p) < 1 - 1e-9 else 0
    if not 0 < count < needed:
        return None
    return (
        f"{count} observations are too few for p={p:.10g}: at least {needed} are needed, and the "
        "true risk may be far higher than asked. Add data and give confidence=, lower p, or fit a "
        "distribution."
    )
