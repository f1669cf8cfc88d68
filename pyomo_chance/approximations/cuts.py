"""Tangents of a quantile: the inequality at the point of ξ that binds, and the bend around it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Matrix, dense, largest_row
from ..distributions.laws.atoms import Atoms
from ..distributions.laws.wasserstein import Wasserstein
from ..distributions.numerics.order_statistics import near_quantile


class Boundary(NamedTuple):
    """Weighted points of ξ at which the largest of some rows is at its quantile."""

    points: Array
    weights: Array
    #: That quantile.
    level: float
    #: By how much it rises when the risk falls by a factor e.
    decay: float


def sample_boundary(sample: Atoms, rows: Array, p: float, window: float) -> Boundary:
    """The points near the quantile, whose mean is a smooth stand-in for that of the sample."""
    values = largest_row(rows, sample.points)
    chosen, weights = near_quantile(values, sample.weights, p, window)
    level = float(weights @ values[chosen])
    # A tent of half-width w has variance w² / 6.
    decay = math.sqrt(6 * weights @ (values[chosen] - level) ** 2) / max(
        window * min(1, p / (1 - p)), 1 / len(values) / (1 - p)
    )
    return Boundary(sample.points[chosen], weights, level, decay)


def lifted_boundary(law: Wasserstein, rows: Array, p: float) -> Boundary:
    """The points that a Wasserstein ball moves to the nearest row's limit, where they then are."""
    excesses, budgets = law.excesses(rows)
    height, moved, masses = law.lifted(excesses, 1.0, p)
    points, rises = law.nominal.atoms.points[moved], height - excesses[moved]
    owners = ((points @ rows[:, 1:].T + rows[:, 0]) / budgets).argmax(axis=1)
    moves = np.array([law.steepest(row[1:]) for row in rows])
    # The height is in budgets. Its sign is exact, and so is the level where it is near zero.
    weights = masses / budgets[owners]
    unit = masses.sum() / weights.sum()
    decay = unit * (1 - p) * rises.max() / masses.sum()
    points = points + rises[:, None] * moves[owners]
    return Boundary(points, weights / weights.sum(), unit * height, decay)


def norm_slope(factor: Matrix, x: Array) -> Array:
    """The gradient of ‖factor @ x‖. The norm less this tangent is how far x has turned."""
    y = factor @ x
    return dense(y @ factor) / (np.linalg.norm(y) or 1)
