"""Small array helpers that every layer uses."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .deadline import check_time
from .errors import ChanceError
from .lazy import scipy

Array = np.ndarray
Matrix = Any  # a dense array, or a SciPy sparse array

_UNTHREADED = 2**18
_NUMBERS_AT_ONCE = 2_000_000
# Up to this many entries, a dense matrix is cheaper to build than a sparse one.
_SMALL = 2000


def dense(matrix: Matrix) -> Array:
    """``matrix`` as a NumPy array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def row_norms(matrix: Matrix) -> Array:
    """The length of each row."""
    if isinstance(matrix, np.ndarray):
        return np.sqrt(np.einsum("...i,...i->...", matrix, matrix))
    return np.sqrt(np.asarray(matrix.multiply(matrix).sum(axis=1)).ravel())


def unit_rows(rows: Array) -> Array:
    """Each row scaled to length one. Rows of zeros stay zero."""
    lengths = row_norms(rows)
    return rows / np.where(lengths > 0, lengths, 1)[..., None]


def square_factor(factor: Array) -> Array:
    """A matrix L no wider than it is tall, with LLᵀ equal to ``factor @ factor.T``."""
    return np.asarray(np.linalg.qr(factor.T, mode="r")).T


def chunks(count: int, width: int, numbers: int = _NUMBERS_AT_ONCE) -> Iterator[slice]:
    """Slices over ``count`` rows of ``width`` numbers, each small enough to hold at once.

    Most long computations go by these, so this is where they meet the time limit.
    """
    step = max(1, numbers // max(width, 1))
    for start in range(0, count, step):
        check_time()
        yield slice(start, min(start + step, count))


def largest_row(rows: Array, points: Array) -> Array:
    """At each point, the largest b + aᵀξ."""
    values = np.empty(len(points))
    for part in chunks(len(points), len(rows), 200_000):
        products = rows[:, 1:] @ points[part].T
        products += rows[:, :1]
        values[part] = products.max(axis=0)
    return values


def block_diagonal(blocks: Sequence[Matrix], positions: Sequence[Array], size: int) -> Matrix:
    """Blocks side by side, with the rows of each at its positions. Sparse when large."""
    rows, columns, values, width = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0)], 0
    for block, where in zip(blocks, positions):
        if isinstance(block, np.ndarray):
            row, column = block.nonzero()
            values.append(block[row, column])
        else:
            entries = block.tocoo()
            row, column = entries.row, entries.col
            values.append(entries.data)
        rows.append(where[row])
        columns.append(width + column)
        width += block.shape[1]
    index = np.concatenate(rows), np.concatenate(columns)
    if size > 256:
        return scipy.sparse.csr_array((np.concatenate(values), index), shape=(size, width))
    matrix = np.zeros((size, width))
    matrix[index] = np.concatenate(values)
    return matrix


def finite_array(name: str, given: Any) -> Array:
    """A copy of the argument ``name`` as floats, all finite."""
    try:
        if np.iscomplexobj(given):
            raise TypeError("they are complex")
        if np.ma.is_masked(given):
            raise TypeError("some are masked")
        values = np.array(given.toarray() if hasattr(given, "toarray") else given, dtype=float)
    except (TypeError, ValueError) as error:
        raise ChanceError(f"{name} must be an array of real numbers ({error}).") from None
    if not np.isfinite(values).all():
        raise ChanceError(f"{name} holds a NaN or infinite value. Give finite numbers.")
    return values


def beside(*blocks: Matrix) -> Matrix:
    """Blocks side by side: sparse, unless they are so small that building that would cost more."""
    if sum(math.prod(block.shape) for block in blocks) <= _SMALL:
        return np.hstack([dense(block) for block in blocks])
    return scipy.sparse.csr_array(scipy.sparse.hstack([scipy.sparse.csr_array(b) for b in blocks]))


def stacked(*blocks: Matrix) -> Matrix:
    """Blocks one above another, with the narrower ones padded on the right."""
    width = max(block.shape[1] for block in blocks)
    if width * sum(block.shape[0] for block in blocks) <= _SMALL:
        return np.vstack([beside(b, np.zeros((b.shape[0], width - b.shape[1]))) for b in blocks])
    padded = [scipy.sparse.csr_array(block, copy=True) for block in blocks]
    for block in padded:
        block.resize((block.shape[0], width))
    return scipy.sparse.csr_array(scipy.sparse.vstack(padded))


def tall_product(left: Array, right: Array) -> Array:
    """``left @ right``, in blocks too small for BLAS to wake threads that would then spin idle."""
    height = _UNTHREADED // max(right.size, 1)
    if height < 16 or len(left) <= height:
        return left @ right
    whole = len(left) // height * height
    blocks = left[:whole].reshape(-1, height, left.shape[1]) @ right
    return np.vstack([blocks.reshape(whole, right.shape[1]), left[whole:] @ right])
