"""The public base class of distributions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..arrays import Array, chunks, finite_array
from ..errors import ChanceError
from ..limits import probability
from .numerics.order_statistics import upper_quantile

_FALLBACK_DRAWS = 2**18


class Distribution(ABC):
    """The law of a random vector ξ. Subclass it to bring your own.

    Only :meth:`sample` is required; results then rest on draws. Override :meth:`quantile` and
    :meth:`cdf` where you know them exactly, and they are used in place of draws.
    """

    @abstractmethod
    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Return ``size`` independent draws, one a row, with randomness from ``rng`` alone."""

    def quantile(self, directions: Any, p: float) -> Array:
        """For each row c of ``directions``, the least y with P(cᵀξ ≤ y) ≥ p."""
        risk, draws = 1 - probability(p), self._fallback_draws()
        rows = as_directions(directions, draws.shape[1])
        parts = chunks(len(rows), len(draws))
        return np.concatenate(
            [upper_quantile(rows[part] @ draws.T, None, risk * len(draws)) for part in parts]
        )

    def cdf(self, directions: Any, limits: Any) -> Array:
        """For each row c of ``directions`` and its limit y, P(cᵀξ ≤ y)."""
        draws = self._fallback_draws()
        rows = as_directions(directions, draws.shape[1])
        limits = np.broadcast_to(limits, len(rows))
        return np.array([np.mean(draws @ row <= limit) for row, limit in zip(rows, limits)])

    def _fallback_draws(self) -> Array:
        draws = self.sample(_FALLBACK_DRAWS, np.random.default_rng(0))
        return np.asarray(draws, dtype=float).reshape(_FALLBACK_DRAWS, -1)


def as_directions(directions: Any, dimension: int) -> Array:
    """One direction, or several, as the rows of an array."""
    rows = np.atleast_2d(finite_array("directions", directions))
    if rows.ndim != 2 or rows.shape[1] != dimension:
        raise ChanceError(
            f"directions has shape {rows.shape}. Give one row of {dimension} numbers for each."
        )
    return rows
