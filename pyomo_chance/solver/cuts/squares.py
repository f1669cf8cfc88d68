"""Tangents that keep the column of a square above the square itself."""

from __future__ import annotations

import numpy as np

from ..engines.master import Master
from ..reading.requirement import Assessment

# Tangents are laid at these multiples of a value: densest near it.
_STEPS = 1 + np.r_[0, np.outer([-1, 1], 0.002 * 3.0 ** np.arange(6)).ravel()]
_CLOSE = 2e-6


def cut_squares(master: Master, seen: Assessment) -> bool:
    """Add tangents where the engine's point falls below a square. True if it does nowhere."""
    is_settled, columns = True, seen.columns
    if columns is None:  # A point that no engine gave lays the first tangents.
        columns = seen.x.copy()
        columns[list(master.model.squares)] /= 2
    for square, root in master.model.squares.items():
        if columns[square] < (1 - _CLOSE) * columns[root] ** 2 - 1e-12:
            # An unbounded round runs far off, and the optimum may lie at any smaller scale.
            is_far = columns[square] < columns[root] ** 2 / 100
            knots = columns[root] * (0.25 ** np.arange(12) if is_far else _STEPS)
            rows = np.column_stack([2 * knots, -np.ones(len(knots)), -(knots**2)])
            master.add_rows(np.r_[root, square, 0], rows / np.maximum(np.abs(knots), 1)[:, None])
            is_settled = False
    return is_settled
