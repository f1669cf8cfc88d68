"""The Ben-Tal–Nemirovski polytope around a ball, in O(n log 1/ε) rows.

The norm of n numbers is a binary tree of norms of two. Each of those is found by folding the plane
onto an ever thinner wedge, with one new variable and two rows a fold.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Matrix
from ..lazy import scipy

# The first chord of a graded norm, over the root of the size, and how fast the next ones grow.
_FIRST_CHORD, _CHORD_GROWTH = 0.15, 3.5


class LiftedNorm(NamedTuple):
    """Rows over (y, w), for n numbers y and further variables w ≥ 0.

    Subject to ``rows @ (y, w) <= 0``, the least ``norm @ (y, w)`` lies between ‖y‖ / ``ratio``
    and ‖y‖. At that least value no w exceeds ‖y‖.
    """

    rows: Matrix
    norm: Array
    ratio: float


@lru_cache(maxsize=16)
def lifted_norm(size: int, error: float) -> LiftedNorm:
    """The description for ``size`` numbers whose ``ratio`` is at most ``1 + error``."""
    counts, remaining = [], size
    while remaining > 1:
        counts.append(remaining // 2)
        remaining -= remaining // 2
    folds = _folds(counts, error)
    builder = _Builder(size)
    magnitudes = builder.at_least_absolute(np.arange(size)[:, None], np.ones((size, 1)))
    for count, number in zip(counts, folds):
        first, second = magnitudes[:count], magnitudes[count : 2 * count]
        magnitudes = np.r_[builder.fold(first, second, number), magnitudes[2 * count :]]
    norm = np.zeros(builder.width)
    norm[magnitudes[0]] = 1
    return LiftedNorm(builder.matrix(), norm, _ratio(folds))


def graded_norm(touch: Array) -> LiftedNorm:
    """Rows whose least ``norm`` lies between ‖y‖ and ``ratio`` ‖y‖, and is ‖y‖ along ``touch``.

    ‖y‖ ≤ t says that the y²/t sum to at most t. Each is bounded above by chords, whose ends crowd
    around the entry of ``touch``.
    """
    size = len(touch)
    steps = _FIRST_CHORD / math.sqrt(size) * _CHORD_GROWTH ** np.arange(12)
    knots = np.clip(touch[:, None] + np.r_[-steps[::-1], 0, steps], -1, 1)
    owners, places = np.nonzero(np.diff(knots) > 1e-12)
    low, high = knots[owners, places], knots[owners, places + 1]
    count, ones = len(owners), np.ones(len(owners))
    values = np.r_[low + high, -ones, -low * high, np.ones(size), -1]
    rows = np.r_[np.tile(np.arange(count), 3), np.full(size + 1, count)]
    columns = np.r_[owners, size + owners, np.full(count, 2 * size), size + np.arange(size + 1)]
    matrix = scipy.sparse.csr_array((values, (rows, columns)), (count + 1, 2 * size + 1))
    # Near touch a chord adds at most a quarter of its squared length, and farther out this share
    # of the squared distance, which is at most 4 in all.
    share = (_CHORD_GROWTH - 1) ** 2 / (4 * _CHORD_GROWTH)
    ratio = math.sqrt((1 + 3 * share) / (1 - _FIRST_CHORD**2 / 4 - share))
    return LiftedNorm(matrix, np.eye(1, 2 * size + 1, 2 * size)[0], ratio)


def _ratio(folds: list[int]) -> float:
    return math.prod(1 / math.cos(math.pi / 2 ** (number + 2)) for number in folds)


def _folds(counts: list[int], error: float) -> list[int]:
    """Folds for each level of the tree, spent where they cost the fewest rows."""
    folds = [1] * len(counts)
    while _ratio(folds) > 1 + error:
        folds[min(range(len(counts)), key=lambda k: counts[k] * 4 ** folds[k])] += 1
    return folds


class _Builder:
    """Writes the same rows for a whole level of the tree at once."""

    def __init__(self, width: int) -> None:
        self.width, self.height = width, 0
        self.entries: list[tuple[Array, Array, Array]] = []

    def at_least(self, columns: Array, *combinations: Array) -> Array:
        """New variables, each no less than every combination of its row of ``columns``."""
        count = len(columns)
        new = self.width + np.arange(count)
        self.width += count
        for weights in combinations:
            values = np.column_stack([np.broadcast_to(weights, columns.shape), -np.ones(count)])
            rows = np.repeat(self.height + np.arange(count), values.shape[1])
            self.entries.append((values.ravel(), rows, np.column_stack([columns, new]).ravel()))
            self.height += count
        return new

    def at_least_absolute(self, columns: Array, weights: Array) -> Array:
        return self.at_least(columns, weights, -weights)

    def fold(self, first: Array, second: Array, folds: int) -> Array:
        """Variables for the length of each pair of non-negative variables."""
        columns, along = np.column_stack([first, second]), np.array([1.0])
        for number in range(folds + 1):
            cos, sin = math.cos(math.pi / 2 ** (number + 2)), math.sin(math.pi / 2 ** (number + 2))
            along, across = np.r_[cos * along, sin], np.r_[-sin * along, cos]
            if number < folds:
                columns = np.column_stack([columns, self.at_least_absolute(columns, across)])
        return self.at_least(columns, along)

    def matrix(self) -> Matrix:
        values, rows, columns = map(np.concatenate, zip(*self.entries))
        return scipy.sparse.csr_array((values, (rows, columns)), shape=(self.height, self.width))
