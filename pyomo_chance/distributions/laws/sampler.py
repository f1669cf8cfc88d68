"""Laws that the user computes: a simulator, or a subclass of Distribution."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from ...arrays import Array, finite_array
from ...errors import ChanceError, blaming
from ...stored import stored_as
from ..base import Distribution
from ..inputs.labels import column_labels
from ..inputs.observations import Table
from ..numerics.bisection import bisect
from .law import Law

_SIZE_NAMES = {"size", "n", "count", "k", "m", "num", "samples", "n_samples", "draws"}
_RNG_NAMES = {"rng", "random_state", "generator", "gen"}


@stored_as("Sampler")
class Sampler(Law):
    """Any simulator. Results rest on its draws, with a margin for their number.

    Args:
        function: ``function(size, rng)`` returns ``size`` independent draws, one a row, using the
            NumPy generator ``rng``. The arguments may come in either order if one is named
            ``size``, ``n``, ``rng`` or ``random_state``, so a SciPy ``rvs`` method will do. The
            columns of a DataFrame are matched to the index by label.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise ChanceError(f"Sampler takes a function(size, rng), not {function!r}.")
        self.function = function
        self._wanted: Sequence[Hashable] | None = None
        trial = _call(function, 7, np.random.default_rng(0))
        self.labels = column_labels(trial)
        self.dimension = (
            len(self.labels) if self.labels else np.shape(trial)[1] if np.ndim(trial) == 2 else 1
        )
        if self.labels is None:
            self._checked(trial, 7)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Return ``size`` independent draws, one a row."""
        # Simulators often drop the first axis of a single draw.
        asked = max(size, 2)
        return self._checked(_call(self.function, asked, rng), asked)[:size]

    def _checked(self, draws: Any, size: int) -> Array:
        with blaming("the simulator"):
            if self.labels is not None:
                draws = Table(draws).read(self._wanted or self.labels)[0]
            points = finite_array("its output", draws)
            points = points[:, None] if points.ndim == 1 else points
            if points.shape != (size, self.dimension):
                raise ChanceError(
                    f"asked for {size} draws, it returned shape {np.shape(draws)}. "
                    "Return one row a draw and one column a random quantity."
                )
        return points

    def matched(self, wanted: Sequence[Hashable]) -> Law:
        if self.labels is None:
            return self
        narrowed = Sampler(self.function)
        narrowed._wanted, narrowed.dimension = wanted, len(wanted)
        narrowed.sample(7, np.random.default_rng(0))
        return narrowed


def _call(function: Callable[..., Any], size: int, rng: np.random.Generator) -> Any:
    if getattr(function, "__name__", "") == "rvs":
        return function(size=size, random_state=rng)
    names = list(inspect.signature(function).parameters)
    if len(names) < 2:
        raise ChanceError(
            "the simulator must be a function(size, rng) that takes its randomness from the "
            "NumPy generator rng, so that the same input gives the same answer."
        )
    swapped = names[0].lower() in _RNG_NAMES or names[1].lower() in _SIZE_NAMES
    return function(rng, size) if swapped else function(size, rng)


@stored_as("own Distribution")
class Custom(Sampler):
    """A user's subclass of Distribution, whose closed forms are used where it has them."""

    def __init__(self, distribution: Distribution) -> None:
        self.distribution = distribution
        super().__init__(distribution.sample)
        kind = type(distribution)
        self._has_cdf = kind.cdf is not Distribution.cdf
        if kind.quantile is not Distribution.quantile:
            self.method = "formula"
            values = self.sample(1000, np.random.default_rng(0))
            self.continuous = all(len(np.unique(column)) == 1000 for column in values.T)
        self.suits_lattice = self._has_cdf and self.continuous

    def quantiles(self, directions: Array, levels: Sequence[float]) -> Array:
        found = [self.distribution.quantile(directions, level) for level in levels]
        return self._one_each("quantile", found, (len(levels), len(directions)))

    def probabilities(self, directions: Array, limits: Array) -> Array:
        if self._has_cdf or self.method == "sampling":
            found = self.distribution.cdf(directions, limits)
            return self._one_each("cdf", found, (len(directions),))

        def fails(levels: Array) -> Array:
            pairs = zip(directions, levels.tolist())
            return np.array([self.quantiles(row[None], [p])[0, 0] for row, p in pairs]) > limits

        return bisect(fails, np.zeros(len(limits)), np.ones(len(limits)), 40)[0]

    def _one_each(self, name: str, found: Any, shape: tuple[int, ...]) -> Array:
        values = finite_array(f"the result of {self}.{name}", found)
        if values.size != np.prod(shape):
            raise ChanceError(f"{self}.{name} must return one number for each row of directions.")
        return values.reshape(shape)

    def __repr__(self) -> str:
        return type(self.distribution).__name__
