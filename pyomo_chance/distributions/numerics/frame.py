"""A location and scale of a law, and how to find one for a set of points."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Matrix, row_norms, unit_rows
from .order_statistics import upper_quantile


class Frame(NamedTuple):
    """A location and scale: ξ is about ``centre + factor @ z``, with z of unit spread."""

    centre: Array
    factor: Matrix

    def spread(self, directions: Array) -> Array:
        """The scale of cᵀξ for each row c."""
        return row_norms(directions @ self.factor)

    def varies(self, directions: Matrix, share: float = 1e-12) -> Array:
        """Whether each cᵀξ keeps more than a share of its terms' spreads, which may cancel."""
        return self.spread(directions) > share * (abs(directions) @ row_norms(self.factor))

    def steepest(self, directions: Array) -> Array:
        """For each row c, the shortest move of ξ that raises cᵀξ by one spread."""
        return unit_rows(directions @ self.factor) @ self.factor.T

    def mapped(self, matrix: Array, origin: Array) -> Frame:
        """The frame of ``matrix @ (ξ - origin)``."""
        return Frame(matrix @ (self.centre - origin), matrix @ self.factor)


def weighted_frame(points: Array, masses: Array) -> Frame:
    """The mean and a factor of the covariance, with one column for each dimension spanned."""
    # Measuring from a point makes a constant column exactly zero.
    offsets = points - points[0]
    shift = masses @ offsets
    offsets -= shift
    offsets *= np.sqrt(masses)[:, None]
    scales = row_norms(offsets.T)
    offsets /= np.where(scales > 0, scales, 1)
    _, sizes, axes = np.linalg.svd(np.linalg.qr(offsets, mode="r"), full_matrices=False)
    spanned = sizes > 1e-10
    return Frame(points[0] + shift, scales[:, None] * axes[spanned].T * sizes[spanned])


def robust_frame(points: Array, weights: Array | None, frame: Frame) -> Frame:
    """The points' own ``frame``, tamed where a few remote ones would set its scale."""
    if not 0 < frame.factor.shape[1] <= 50:
        return frame
    if weights is not None:
        # The remote atoms of a power tail would set a scale far beyond any quantile.
        high, low = (upper_quantile(s * points.T, weights, 1e-3) for s in (1, -1))
        tamed = weighted_frame(np.clip(points, -low, high), weights)
        is_remote = (row_norms(frame.factor) > 10 * row_norms(tamed.factor)).any()
        is_full = tamed.factor.shape[1] == frame.factor.shape[1] == points.shape[1]
        return tamed if is_remote and is_full else frame
    thinned = points[:: max(1, len(points) // 10_000)]
    if (np.ptp(np.percentile(thinned, [25, 75], axis=0), axis=0) == 0).any():
        return frame  # Rare events are the spread here, not outliers to be tamed.
    far = 6 * math.sqrt(frame.factor.shape[1])
    for _ in range(8):
        scales = row_norms(frame.factor)
        inverse = np.linalg.pinv(frame.factor / scales[:, None]) / scales
        distances = row_norms((points - frame.centre) @ inverse.T)
        if distances.max() < 2 * far:
            break
        masses = np.minimum(1, far / np.maximum(distances, 1)) ** 2
        tamed = weighted_frame(points, masses / masses.sum())
        if tamed.factor.shape != frame.factor.shape:
            break
        frame = tamed
    return frame
