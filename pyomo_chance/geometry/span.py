"""The few coordinates of ξ that a constraint depends on, centred and whitened."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Matrix, dense, row_norms, square_factor, unit_rows
from ..distributions.laws.law import Law
from ..lazy import scipy

_RANK_TOLERANCE = 1e-11


def spanning_rows(coefficients: Matrix, most: int) -> Array | None:
    """A basis of the row space, made of the rows themselves or the axes; None past rank ``most``.

    Rows and columns are equilibrated first, so the rank does not depend on units.
    """
    rows, columns = coefficients.nonzero()
    used = np.unique(columns)
    alone = np.bincount(rows, minlength=1)[rows] == 1
    axes = len(set(columns[alone].tolist()))
    if axes > most:
        return None
    if axes == len(used):
        return _axes(used, coefficients.shape[1])
    matrix = dense(coefficients[np.unique(rows)])
    scaled = matrix[:, used] / np.abs(matrix).max(axis=1, keepdims=True)
    residual = unit_rows(scaled / np.abs(scaled).max(axis=0))
    chosen: list[int] = []
    while (lengths := row_norms(residual)).max() > _RANK_TOLERANCE:
        if len(chosen) == most:
            return None
        chosen.append(int(np.argmax(lengths.round(14))))
        pivot = residual[chosen[-1]] / lengths[chosen[-1]]
        residual -= np.outer(residual @ pivot, pivot)
    if len(chosen) == len(used):
        return _axes(used, matrix.shape[1])
    basis = matrix[chosen]
    # One sign and length for each row, so that equal spans are recognised.
    return basis / basis[np.arange(len(basis)), np.abs(basis).argmax(axis=1), None]


def _axes(places: Array, width: int) -> Array:
    return (places[:, None] == np.arange(width)).astype(float)


class Span(NamedTuple):
    """Coordinates z with aᵀξ = aᵀ(centre + embedding @ z) for every a in the span."""

    law: Law
    centre: Array
    embedding: Array
    #: Where the axes of the basis point in z.
    axes: Array

    @property
    def rank(self) -> int:
        return self.embedding.shape[1]

    def embed(self, points: Array) -> Array:
        """Points of z as points of ξ."""
        return self.centre + points @ self.embedding.T


def whitened(law: Law, basis: Array) -> tuple[Span, Array]:
    """The span of ``basis`` with unit spread in every direction, and the map from ξ - centre to z.

    A direction in which the law does not vary is left out.
    """
    centre, factor = law.frame
    image = basis @ factor
    scales = row_norms(image)
    varies = scales > _RANK_TOLERANCE * (np.abs(basis) @ row_norms(factor))
    basis, image = basis[varies] / scales[varies, None], image[varies] / scales[varies, None]
    left, sizes, right = np.linalg.svd(image, full_matrices=False)
    kept = sizes > 1e-9
    left, sizes, right = left[:, kept], sizes[kept], right[kept]
    # The symmetric root turns the axes least, and does not depend on their order.
    turn = left if kept.all() else np.eye(len(sizes))
    if np.allclose(sizes, 1, rtol=0, atol=1e-12) and kept.all():
        whitening, embedding, axes = basis, factor @ image.T, np.eye(len(sizes))
    else:
        whitening, embedding = turn @ (left / sizes).T @ basis, factor @ right.T @ turn.T
        axes = unit_rows((left * sizes) @ turn.T)
    reduced = law.project(whitening, centre)
    return Span(reduced, centre, embedding, np.vstack([axes, -axes])), whitening


def random_factor(law: Law, coefficients: Matrix) -> Matrix:
    """W with spread(aᵀξ) = ‖Wᵀf‖ for a = coefficientsᵀf, and no more columns than it needs."""
    factor = law.frame.factor
    if not isinstance(factor, np.ndarray):
        coefficients = scipy.sparse.csr_array(coefficients)
    product = coefficients @ factor
    rows, columns = product.nonzero()
    used = np.unique(rows)
    if len(used) >= len(np.unique(columns)):
        return product[:, np.unique(columns)]
    narrow = np.zeros((product.shape[0], len(used)))
    narrow[used] = square_factor(dense(product[used]))
    return narrow
