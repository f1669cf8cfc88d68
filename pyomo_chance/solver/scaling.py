"""Units for the variables, so that an engine's tolerances mean about the same for each."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, Matrix
from .program import Program

# Within this factor of one, a variable is left in its own units.
_LEEWAY = 64


def column_scales(program: Program, matrix: Matrix, starts: Array) -> Array:
    """Powers of two. ``matrix`` holds the chance constraints, whose rows begin at ``starts``."""
    reach = np.maximum(np.abs(program.lower), np.abs(program.upper))
    is_scalable = np.isfinite(reach) & (reach > 0) & ~program.integer
    scales = np.where(is_scalable & (reach < 1 / _LEEWAY), reach, 1.0)
    if (is_scalable & (reach > _LEEWAY)).any():
        # A wide bound may be a mere formality, so it counts only where the coefficients are small.
        own, chance = program.matrix.tocoo(), matrix.tocoo()
        rows = np.r_[own.row, own.shape[0] - 1 + np.searchsorted(starts, chance.row, "right")]
        columns = np.r_[own.col, chance.col]
        sizes = np.abs(np.r_[own.data, chance.data]) * scales[columns]
        largest, weights = np.full(own.shape[0] + len(starts), 1e-300), np.full(len(reach), 1e-300)
        np.maximum.at(largest, rows, sizes)
        np.maximum.at(weights, columns, sizes / largest[rows])
        wanted = np.minimum(reach, 1 / weights)
        scales = np.where(is_scalable & (wanted > _LEEWAY) & (weights > 1e-300), wanted, scales)
    return 2.0 ** np.round(np.log2(scales))


def scaled_columns(matrix: Matrix, scales: Array) -> Matrix:
    """A sparse matrix by rows, with each column multiplied by its scale."""
    matrix = matrix.copy()
    matrix.data *= scales[matrix.indices]
    return matrix
