"""Regimes: a mixture of normal laws."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Array, square_factor
from ...errors import ChanceError, blaming
from ...stored import stored_as
from ..inputs.foreign import as_labelled, is_series, row_labels_of
from ..inputs.labels import labels_of, match_labels, positions_of
from ..numerics.bisection import bisect
from ..numerics.frame import Frame
from .elliptical import Elliptical, read_frame
from .empirical import as_weights, in_order
from .law import Law


@stored_as("normal mixture")
class NormalMixture(Law):
    """Normal regimes with weights that sum to one."""

    method = "formula"

    def __init__(self, weights: Array, regimes: Sequence[Elliptical]) -> None:
        self.weights, self.regimes = weights, regimes
        self.dimension = regimes[0].dimension
        self.uniform_width = self.dimension + 1
        self.continuous = all(regime.uniform_width >= self.dimension for regime in regimes)

    def _by_regime(self, choices: Array, draw: Any) -> Array:
        chosen = np.searchsorted(np.cumsum(self.weights)[:-1], choices, side="right")
        points = np.empty((len(choices), self.dimension))
        for number, regime in enumerate(self.regimes):
            points[chosen == number] = draw(regime, chosen == number)
        return points

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return self._by_regime(rng.random(size), lambda law, rows: law.sample(rows.sum(), rng))

    def from_uniform(self, uniforms: Array) -> Array:
        return self._by_regime(
            uniforms[:, 0], lambda law, rows: law.from_uniform(uniforms[rows, 1:])
        )

    def probabilities(self, directions: Array, limits: Array) -> Array:
        return self.weights @ [law.probabilities(directions, limits) for law in self.regimes]

    def quantiles(self, directions: Array, levels: Sequence[float]) -> Array:
        # One scalar law for each regime and direction, so that bisection runs on all at once.
        means = np.array([directions @ law.frame.centre for law in self.regimes])[:, None]
        spreads = np.array([law.frame.spread(directions) for law in self.regimes])[:, None]
        targets = np.asarray(levels)[:, None]
        each = means + spreads * self.regimes[0].radius(targets)

        def holds(limits: Array) -> Array:
            each = self.regimes[0].cdf_of(limits - means, spreads)
            return np.tensordot(self.weights, each, 1) >= targets

        return bisect(holds, each.min(axis=0), each.max(axis=0), 55)[1]

    def cell_means(self, directions: Array, start: Array, step: Array, count: int) -> Array:
        means = [law.cell_means(directions, start, step, count) for law in self.regimes]
        return np.tensordot(self.weights, means, 1)

    @cached_property
    def moments(self) -> Frame:
        mean = self.weights @ [law.frame.centre for law in self.regimes]
        blocks = [
            np.sqrt(weight) * np.column_stack([law.frame.factor, law.frame.centre - mean])
            for weight, law in zip(self.weights, self.regimes)
        ]
        return Frame(mean, square_factor(np.hstack(blocks)))

    @cached_property
    def frame(self) -> Frame:
        return self.moments

    @property
    def elliptical_parts(self) -> Sequence[tuple[float, Any]]:
        return list(zip(self.weights, self.regimes)) if self.continuous else ()

    def project(self, matrix: Array, origin: Array) -> Law:
        regimes = [law.project(matrix, origin).compact() for law in self.regimes]
        return NormalMixture(self.weights, regimes)


@stored_as("GaussianMixture")
class GaussianMixture(NormalMixture):
    """Regimes, each with its probability and its own normal law.

    Args:
        weights: The probability of each regime; scaled to sum to one.
        means: One mean a regime. A DataFrame's columns are matched to the index by label.
        covariances: One covariance a regime: a matrix, a vector of variances, or one variance.
    """

    def __init__(self, weights: Any, means: Any, covariances: Any) -> None:
        names, means = row_labels_of(means), as_labelled(means)
        if isinstance(means, dict):
            raise ChanceError("GaussianMixture takes its means as rows. Give a list of them.")
        means = [row for _, row in means.iterrows()] if hasattr(means, "iterrows") else list(means)
        own = list(labels_of(covariances) or ()) if is_series(covariances) else []
        is_numbered = own == list(range(len(own)))
        if names is not None and own and (not is_numbered or positions_of(list(names), own)):
            with blaming("GaussianMixture"):
                order = match_labels(list(names), own, "covariance")
            covariances = [list(covariances)[position] for position in order]
        if len(covariances) != len(means) or not means:
            raise ChanceError(
                f"GaussianMixture has {len(means)} means and {len(covariances)} covariances. "
                "Give one of each for every regime."
            )
        self.labels = next(filter(None, map(labels_of, [*means, *covariances])), None)
        regimes = []
        for number, (mean, cov) in enumerate(zip(means, covariances)):
            with blaming(f"GaussianMixture, regime {number}"):
                regimes.append(Elliptical(*read_frame(mean, cov, self.labels)))
                if regimes[-1].dimension != regimes[0].dimension:
                    raise ChanceError("its mean differs in length from the first. Make them equal.")
        with blaming("GaussianMixture"):
            weights = in_order(weights, []) if names is None else weights
            super().__init__(as_weights(weights, len(means), "regime", names), regimes)
