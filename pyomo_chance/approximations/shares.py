"""How the rows of a joint constraint share its risk, from points on its boundary."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..distributions.laws.law import Law
from .cuts import Boundary

# Decisions below this share of the others, or of one, count as noise.
_FLAT = 1e-6
#: The risk of such a row is nil this many spreads out.
CERTAIN = 8
# In spreads: the range that the decay is kept within, where a sample shows it badly.
_LEAST_DECAY, _MOST_DECAY = 0.02, 5.0


class Standard(NamedTuple):
    """The rows that vary, each in its own spreads, apart from those that do not."""

    rows: Array
    varying: Array
    scales: Array
    flat: Array
    #: The value of every row with ξ at its centre, or a little past it for a flat one.
    at_centre: Array
    #: The largest spread.
    size: float


def standardised(law: Law, rows: Array, units: Array | None = None) -> Standard:
    """A flat row at its limit would tie with the quantile in every draw, so it is set apart.

    A row is flat if its decisions are only an engine's noise: tiny outright, or beside those of
    another row. Its entry in ``units`` is the spread that they give it when they are about one.
    """
    spreads = law.frame.spread(rows[:, 1:])
    size, is_flat = float(spreads.max()), spreads == 0
    if units is not None and (turns := units > 0).any():
        decisions = (spreads[turns] / units[turns]).max()
        is_flat = spreads <= _FLAT * np.maximum(decisions * units, np.minimum(units, 1e-2))
    is_flat |= ~law.frame.varies(rows[:, 1:])
    at_centre = rows[:, 0] + rows[:, 1:] @ law.frame.centre + CERTAIN * spreads * is_flat
    varying, flat = np.flatnonzero(~is_flat), np.flatnonzero(is_flat)
    scales = spreads[varying]
    return Standard(rows[varying] / scales[:, None], varying, scales, flat, at_centre, size)


class Shares(NamedTuple):
    """For each row, the part of the boundary on which it is the largest."""

    shares: Array
    #: The mean of that part; for a row that has none, the point at which it comes nearest.
    points: Array
    #: How far behind the lead it is there.
    gaps: Array
    #: The curvature of the quantile that comes from one row overtaking another.
    ridges: Array
    level: float
    decay: float
    #: A share too small for these points to show.
    least: float


def owned_shares(rows: Array, boundary: Boundary) -> tuple[Array, float]:
    """The part of the boundary on which each row is the largest, and the decay."""
    owners = (rows[:, 1:] @ boundary.points.T + rows[:, :1]).argmax(axis=0)
    decay = float(np.clip(boundary.decay, _LEAST_DECAY, _MOST_DECAY))
    return np.bincount(owners, boundary.weights, len(rows)), decay


def risk_shares(law: Law, rows: Array, boundary: Boundary) -> Shares:
    """The gradient of the quantile in the levels of the rows, and most of its Hessian."""
    points, weights = boundary.points, boundary.weights
    values = rows[:, 1:] @ points.T + rows[:, :1]
    owners, behind = values.argmax(axis=0), values.max(axis=0) - values
    shares = np.bincount(owners, weights, len(rows))
    means = (weights * (owners == np.arange(len(rows))[:, None])) @ points
    nearest = behind.argmin(axis=1)
    is_shared = shares > 0
    means[is_shared] /= shares[is_shared, None]
    means[~is_shared] = points[nearest[~is_shared]]
    gaps = np.where(is_shared, 0, behind[np.arange(len(rows)), nearest])
    # A sample's points lie only near the boundary, and a row may own few of them.
    shortfalls = boundary.level - gaps - rows[:, 0] - (rows[:, 1:] * means).sum(axis=1)
    means += shortfalls[:, None] * (rows[:, 1:] @ law.frame.factor @ law.frame.factor.T)
    decay = float(np.clip(boundary.decay, _LEAST_DECAY, _MOST_DECAY))
    ridges, close = np.zeros((len(rows), len(rows))), np.flatnonzero(gaps < decay)
    if len(close) > 1:
        # A soft maximum shares each point among the rows that are nearly tied there.
        second = np.partition(behind[close], 1, axis=0)[1]
        softness = float(np.clip(np.quantile(second, 0.25) / 2, 0.01 * decay, 0.25 * decay))
        soft = np.exp(-np.minimum(behind[close] / softness, 50))
        soft /= soft.sum(axis=0)
        ridges[np.ix_(close, close)] = (
            np.diag(soft @ weights) - (soft * weights) @ soft.T
        ) / softness
    return Shares(shares, means, gaps, ridges, boundary.level, decay, float(weights @ weights) / 10)
