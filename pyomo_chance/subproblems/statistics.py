"""What is asked of a figure that is known outcome by outcome."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..distributions.numerics.order_statistics import near_quantile, upper_quantile


class Statistic(NamedTuple):
    """The ``p``-quantile; or the mean of the highest 1 - ``p``, which at zero is the mean."""

    p: float
    is_quantile: bool

    @property
    def is_convex(self) -> bool:
        """Whether it is convex in the features, if the figure is so in each outcome."""
        return not self.is_quantile or self.p == 1

    def of(self, values: Array, masses: Array) -> float:
        if self.is_quantile:
            return float(upper_quantile(values, masses, 1 - self.p))
        chosen, weights = self.weights(values, masses)
        return float(weights @ values[chosen])

    def weights(self, values: Array, masses: Array, window: float = 0.0) -> tuple[Array, Array]:
        """Some outcomes, and weights that make it their mean. A quantile needs a ``window``."""
        if self.p == 1:
            return np.array([values.argmax()]), np.ones(1)
        if self.is_quantile:
            is_even = masses[0] == masses[-1] and not np.ptp(masses)
            return near_quantile(values, None if is_even else masses, self.p, window)
        if not self.p:
            return np.arange(len(values)), masses
        order = np.argsort(-values)
        weights = np.diff(np.minimum(np.cumsum(masses[order]) / (1 - self.p), 1), prepend=0)
        return order[weights > 0], weights[weights > 0]


def deviation(values: Array, masses: Array) -> float:
    """The mean distance from the mean, times √(π/2): for a normal, its standard deviation."""
    return float(1.25 * masses @ np.abs(values - masses @ values))
