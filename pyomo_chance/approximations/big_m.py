"""How far a scenario's row can be violated while enough of the others hold."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, chunks
from ..distributions.numerics.order_statistics import upper_quantile

# The most pairs of coefficients compared, and how often a box is tightened on itself.
_COMPARISONS = 2e8
_TIGHTENINGS = 2


def largest(coefficients: Array, low: Array, high: Array) -> Array:
    """The greatest value of each row of coefficients over a box, which may be infinite."""
    rising, falling = np.maximum(coefficients, 0), np.minimum(coefficients, 0)
    finite = rising @ np.nan_to_num(high, posinf=0) + falling @ np.nan_to_num(low, neginf=0)
    endless = rising @ np.isinf(high) - falling @ np.isinf(low)
    return np.where(endless > 0, np.inf, finite)


def relative_big_m(random: Array, masses: Array, p: float, low: Array, high: Array) -> Array:
    """A big-M for each scenario, from the coefficients in which scenarios differ.

    Row s exceeds row k by at most some D(s, k) over the box. Of any scenarios that together weigh
    more than 1 - p, one holds. So a low quantile of D(s, ·) bounds row s, whatever the rest of the
    row is. A bound of zero or less means that the scenario can never be dropped.
    """
    count, width = random.shape
    if width == 1:
        up = random[:, 0] - upper_quantile(random[:, 0], masses, 1 - p)
        down = random[:, 0] + upper_quantile(-random[:, 0], masses, 1 - p)
        # The quantile that holds is the upper one for a positive feature, else the lower.
        return _one_feature(up, down, low[0], high[0])
    if count * count * width > _COMPARISONS:
        rises, falls = random - random.min(axis=0), random - random.max(axis=0)
        no_side = np.zeros(width)
        upward = largest(rises, no_side, np.maximum(high, 0))
        return upward + largest(falls, np.minimum(low, 0), no_side)
    bounds = np.empty(count)
    for part in chunks(count, count * width):
        differences = largest(random[part, None] - random, low, high)
        bounds[part] = -upper_quantile(-differences, masses, 1 - p)
    return bounds


def _one_feature(up: Array, down: Array, low: float, high: float) -> Array:
    sides = []
    if high >= 0:
        sides.append(largest(up[:, None], np.array([max(low, 0)]), np.array([high])))
    if low < 0:
        sides.append(largest(down[:, None], np.array([low]), np.array([min(high, 0)])))
    return np.max(sides, axis=0)


def scenario_big_m(
    random: Array, fixed: Array, masses: Array, p: float, low: Array, high: Array, open_sizes: Array
) -> tuple[Array, Array]:
    """The tighter of two bounds on the rows ``(random + fixed) @ f`` for f in a box.

    A feature with an entry in ``open_sizes`` (not NaN) has that size now, and may take any other.
    Returns the part of each bound that is a number, and its rate in the size of each such feature.
    """
    is_open = ~np.isnan(open_sizes)
    low, high = np.where(is_open, 0, low), np.where(is_open, 0, high)
    differs = (np.ptp(random, axis=0) > 0) & ~is_open
    relative = np.zeros(len(random))
    if differs.any():
        relative = relative_big_m(random[:, differs], masses, p, low[differs], high[differs])
    moving = random[:, is_open]
    spans = np.maximum(moving - moving.min(axis=0), moving.max(axis=0) - moving)
    direct, sizes = largest(random + fixed, low, high), np.abs(moving + fixed[is_open])
    is_direct = direct + sizes @ open_sizes[is_open] < relative + spans @ open_sizes[is_open]
    # A scenario that outweighs the risk holds in any case.
    droppable = masses <= (1 - p) * (1 + 1e-9)
    bounds = np.where(droppable, np.maximum(np.where(is_direct, direct, relative), 0), 0)
    return bounds, np.where(is_direct[:, None], sizes, spans) * droppable[:, None]


def tightened_box(
    blocks: Sequence[Array], masses: Array, p: float, low: Array, high: Array
) -> tuple[Array, Array]:
    """The box that the constraint itself implies. ``blocks`` hold each row in each scenario.

    A scenario that holds bounds each feature, and the scenarios that hold weigh at least ``p``.
    """
    for _ in range(_TIGHTENINGS):
        limits = [implied_limits(block, low, high) for block in blocks]
        lower, upper = (
            np.max([x[0] for x in limits], axis=0),
            np.min([x[1] for x in limits], axis=0),
        )
        lower, upper = (
            upper_quantile(lower.T, masses, 1 - p),
            -upper_quantile(-upper.T, masses, 1 - p),
        )
        if (np.maximum(low, lower) > np.minimum(high, upper)).any():
            break  # An infeasible model is for the solver to report.
        low, high = np.maximum(low, lower), np.minimum(high, upper)
    return low, high


def implied_limits(rows: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """For each row with ``row @ f <= 0`` and each feature, the limits that the others leave it."""
    with np.errstate(invalid="ignore", divide="ignore"):
        least = np.where(rows == 0, 0, rows * np.where(rows > 0, low, high))
        is_endless, finite = np.isinf(least), np.nan_to_num(least, neginf=0)
        # A sum that includes a bound of 1e16 has lost the small terms.
        others = finite.sum(axis=1, keepdims=True) - finite
        others -= 1e-12 * np.abs(finite).sum(axis=1, keepdims=True)
        others[is_endless.sum(axis=1, keepdims=True) > is_endless] = -np.inf
        limits = -others / rows
    return np.where(rows < 0, limits, -np.inf), np.where(rows > 0, limits, np.inf)
