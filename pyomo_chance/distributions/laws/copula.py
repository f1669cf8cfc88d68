"""Dependent components with marginals of any family."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import ChanceError, blaming
from ...lazy import scipy
from ...stored import stored_as
from ..inputs.convert import scalar_law
from ..inputs.labels import labels_of
from .atoms import Atoms
from .elliptical import Elliptical, covariance_factor, in_label_order
from .law import Law
from .marginal import Marginal
from .product import independent


@stored_as("normal scores")
class NormalScores(Law):
    """Marginals whose normal scores follow a given normal law."""

    def __init__(self, marginals: Sequence[Law], scores: Law) -> None:
        self.marginals, self.scores = marginals, scores
        self.dimension, self.uniform_width = len(marginals), scores.uniform_width
        self.continuous = all(marginal.continuous for marginal in marginals)

    def _from_scores(self, scores: Array) -> Array:
        columns = np.clip(scipy.special.ndtr(scores.T, order="C"), 1e-16, 1 - 1e-16)
        for column, law in zip(columns, self.marginals):
            column[:] = law.from_uniform(column[:, None])[:, 0]
        return columns.T

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return self._from_scores(self.scores.sample(size, rng))

    def from_uniform(self, uniforms: Array) -> Array:
        return self._from_scores(self.scores.from_uniform(uniforms))

    @cached_property
    def mean(self) -> Array:
        return np.concatenate([law.mean for law in self.marginals])

    @property
    def limits(self) -> tuple[Array, Array]:
        low, high = np.hstack([law.limits for law in self.marginals])
        return low, high

    def extreme_points(self) -> list[tuple[Array, Array]]:
        if self.scores.frame.factor.shape[1] < self.dimension:
            raise ChanceError(
                "p=1 asks for every outcome, but with a singular correlation not all corners of "
                "the copula's box can occur. Give a value such as p=0.9999."
            )
        return super().extreme_points()

    def _select(self, positions: list[int]) -> Law:
        marginals = [self.marginals[position] for position in positions]
        return NormalScores(marginals, self.scores.select(positions)).simplest()

    def simplest(self) -> Law:
        """A law with exact quantiles, if the marginals are independent or all normal."""
        factor = self.scores.frame.factor
        if np.allclose(factor @ factor.T, np.eye(self.dimension), rtol=0, atol=1e-14):
            return independent(self.marginals)
        if all(isinstance(marginal, Elliptical) for marginal in self.marginals):
            centre, scales = independent(self.marginals).frame
            return Elliptical(centre, (scales @ np.ones(scales.shape[1]))[:, None] * factor)
        return self


@stored_as("GaussianCopula")
class GaussianCopula(NormalScores):
    """Marginals of any family, made dependent through correlated normal scores.

    Args:
        marginals: A list of SciPy univariate distributions, or a dict of them by index.
        correlation: The correlation matrix of the normal scores, or one number for every pair.
    """

    def __init__(self, marginals: Any, correlation: Any) -> None:
        with blaming("GaussianCopula"):
            if not hasattr(marginals, "__len__"):
                raise ChanceError("marginals must be a list or a dict, with one for each index.")
            self.labels = list(marginals.keys()) if hasattr(marginals, "keys") else None
            given = [marginals[label] for label in self.labels] if self.labels else marginals
            self.labels = self.labels or labels_of(correlation)
            laws = [_increasing(scalar_law(marginal)) for marginal in given]
            matrix = in_label_order("the correlation", correlation, self.labels)
            if matrix.ndim == 0:
                matrix = np.where(np.eye(len(laws)), 1, matrix)
            if matrix.shape != (len(laws), len(laws)) or not np.allclose(np.diag(matrix), 1):
                raise ChanceError(
                    f"the correlation has shape {matrix.shape} or a diagonal other than 1. "
                    f"Give a {len(laws)}×{len(laws)} correlation matrix."
                )
            factor = covariance_factor(matrix, "the correlation")
        super().__init__(laws, Elliptical(np.zeros(len(laws)), factor))

    def matched(self, wanted: Sequence[Any]) -> Law:
        law = super().matched(wanted)
        return self.remember("simplest", self.simplest) if law is self else law


def _increasing(law: Law) -> Law:
    """The law in a form whose draws rise with the uniform number behind them."""
    if isinstance(law, Atoms):
        order = np.argsort(law.points[:, 0])
        ordered = Atoms(law.points[order], law.masses[order], like=law)
        ordered.ends, ordered.is_truncated, ordered.origin = law.ends, law.is_truncated, law.origin
        return ordered
    if isinstance(law, Marginal) or (type(law) is Elliptical and np.isinf(law.df)):
        return law
    raise ChanceError(f"{law} cannot be a marginal. Give SciPy univariate distributions.")
