"""The p-kernel by itself."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import limits
from ..arrays import Array, row_norms
from ..distributions.inputs.convert import as_laws
from ..distributions.inputs.labels import column_labels
from ..distributions.laws.empirical import too_few_observations
from ..distributions.laws.law import Law
from ..distributions.laws.product import independent
from ..errors import blaming, warn
from ..progress import showing_progress
from ..stored import Stored, stored_as
from .envelope import NetOptions, check_size, envelope
from .span import whitened


@stored_as("Kernel")
@dataclass(frozen=True, eq=False)
class Kernel(Stored):
    """The polytope ``normals @ x <= offsets`` around a p-kernel, as :func:`kernel` returns it."""

    #: The probability.
    p: float
    #: The paper's vertices, one a row; none if the kernel is empty.
    vertices: Array = field(repr=False)
    #: The unit directions of the net, one a row.
    normals: Array = field(repr=False)
    #: The quantile in each direction.
    offsets: Array = field(repr=False)
    #: The vertices after repair, which the transformation uses by default.
    repaired_vertices: Array = field(repr=False)
    #: Whether no point lies in every half-space.
    is_empty: bool
    #: Whether the paper's vertices were found to reach the quantile in every direction.
    is_regular: bool
    #: The most that the repaired hull passes a quantile by, as a share of the spread.
    accuracy: float
    _law: Law = field(repr=False)
    _options: NetOptions = field(repr=False)
    _names: list[str] = field(repr=False)

    def plot(self, ax: Any = None, p: Any = None) -> Any:
        """Draw the kernel over its law, in two or three dimensions, and return the axes.

        Args:
            ax: Matplotlib axes to draw on; three-dimensional ones for three dimensions.
            p: More probabilities, whose kernels are drawn with this one.
        """
        from ..plots import plot_kernels

        others = {limits.probability(level) for level in np.ravel([] if p is None else p)}
        kernels = [
            _built(self._law, level, self._options, self._names) for level in others - {self.p}
        ]
        return plot_kernels([self, *kernels], self._law, self._names, ax)


def kernel(
    distribution: Any,
    p: float,
    directions: int | None = None,
    *,
    dimension: int | None = None,
    tol: float = 1e-3,
    max_vertices: int | None = None,
    samples: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Kernel:
    """The polytope around the p-kernel of a distribution.

    Args:
        distribution: Anything that :class:`RandomParam` takes.
        p: The probability.
        directions: Use the paper's net of this many directions, in place of one grown to ``tol``.
        dimension: How many independent copies a univariate distribution stands for.
        tol: How far the polytope may pass a quantile, as a share of the spread.
        max_vertices: Where the net stops growing.
        samples: How many draws stand in for a law that has no exact quantiles.
        seed: The seed of those draws.
        progress: Whether long work shows progress on a terminal.
    """
    with blaming("kernel()"), showing_progress("kernel", progress):
        options = NetOptions(
            limits.tolerance(tol),
            None if directions is None else limits.direction_count(directions),
            None if max_vertices is None else limits.vertex_count(max_vertices),
            None if samples is None else limits.sample_count(samples),
            limits.seed_number(seed),
        )
        size = None if dimension is None else limits.whole_number("dimension", dimension, 1)
        p, law = limits.probability(p), independent(as_laws(distribution, size))
        if shortage := too_few_observations(law, p):
            warn(f"kernel(): {shortage}")
        labels = column_labels(distribution) or law.labels
        names = [str(label) for label in labels or (f"ξ{k + 1}" for k in range(law.dimension))]
        return _built(law, p, options, names)


def _built(law: Law, p: float, options: NetOptions, names: list[str]) -> Kernel:
    if law.dimension > 50:
        check_size(law.dimension, options)
    span, whitening = whitened(law, np.eye(law.dimension))
    found = envelope(span.law, p, options, span.axes, np.zeros((0, span.rank)))
    normals = found.normals @ whitening
    lengths = row_norms(normals)
    normals, offsets = normals / lengths[:, None], found.offsets / lengths
    # A singular law also confines the kernel to the plane that it lives in.
    flat = np.linalg.svd(span.embedding.T)[2][span.rank :] if span.rank else np.eye(law.dimension)
    normals, offsets = np.vstack([normals, flat, -flat]), np.r_[offsets, np.zeros(2 * len(flat))]
    return Kernel(
        p,
        span.embed(found.plain),
        normals,
        offsets + normals @ span.centre,
        span.embed(found.safe),
        not len(found.plain),
        found.is_regular,
        found.accuracy,
        law,
        options,
        names,
    )
