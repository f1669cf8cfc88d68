"""Quantiles of weighted points, by selection and by discarding points that cannot matter."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...arrays import Array, unit_rows


def padded(allowance: float) -> float:
    """An allowance of failing mass, widened by the rounding in ``1 - p``."""
    return allowance * (1 + 1e-10) + 1e-15


def upper_quantile(values: Array, weights: Array | None, allowance: float) -> Array:
    """Along the last axis, the least value with no more than ``allowance`` of mass above it.

    Without weights, each point has mass one.
    """
    count, allowance = values.shape[-1], padded(allowance)
    if weights is None:
        position = max(count - 1 - int(allowance), 0)
        return np.partition(values, position, axis=-1)[..., position]
    order = np.argsort(-values, axis=-1)
    passed = (np.cumsum(weights[order], axis=-1) <= allowance).sum(axis=-1, keepdims=True)
    chosen = np.take_along_axis(order, np.minimum(passed, count - 1), axis=-1)
    return np.take_along_axis(values, chosen, axis=-1)[..., 0]


def near_quantile(
    values: Array, masses: Array | None, p: float, window: float
) -> tuple[Array, Array]:
    """The points ranked within ``window`` times the risk of the quantile, with tent weights."""
    count, risk = len(values), 1 - p
    if masses is None:
        centre, width = risk + 0.5 / count, max(window * min(risk, p), 1 / count)
        kept = min(count, math.ceil((centre + width) * count))
        top = np.argpartition(values, count - kept)[count - kept :]
        order, above = top[np.argsort(-values[top])], np.arange(kept + 1) / count
    else:
        centre, width = risk, window * min(risk, p)
        order = np.argsort(-values)
        above = np.r_[0, np.cumsum(masses[order])]
    place = np.clip((above - centre) / width, -1, 1)
    weights = np.diff(place - place * np.abs(place) / 2)
    return order[weights > 0], weights[weights > 0] / weights.sum()


def graded_quantile(values: Array, masses: Array | None, p: float, is_continuous: bool) -> Array:
    """For each row, a stand-in for the quantile that moves whenever the probability does.

    Draws from a density are averaged around it. On an atom it lies between that and the one below.
    """
    count = values.shape[1]
    if is_continuous:
        middle, half = int(p * count), max(int(0.2 * min(p, 1 - p) * count), 1)
        first, last = max(middle - half, 0), min(middle + half, count)
        upper = np.partition(values, first, axis=1)[:, first:]
        return np.partition(upper, last - first - 1, axis=1)[:, : last - first].mean(axis=1)
    exact = upper_quantile(values, masses, (1 - p) * (count if masses is None else 1))
    masses = np.full(count, 1 / count) if masses is None else masses
    is_below, is_above = values < exact[:, None] - 1e-9, values > exact[:, None] + 1e-9
    nearest = np.where(is_below, values, -np.inf).max(axis=1)
    below, tied = is_below @ masses, ~(is_below | is_above) @ masses
    share = np.clip((below + tied - p) / tied, 0, 1)
    return exact - share * np.where(nearest > -np.inf, exact - nearest, 0)


class Tail(NamedTuple):
    """The points that may be the quantile, and how much of their mass may lie above it."""

    points: Array
    weights: Array | None
    allowance: float

    def quantile(self, values: Array) -> Array:
        """The quantile of values that have one column a point."""
        return upper_quantile(values, self.weights, self.allowance)

    def worst(self, values: Array) -> Array:
        """Marks the points with the highest values, for as long as their mass is allowed."""
        chosen, allowance = np.zeros(len(values), bool), padded(self.allowance)
        if self.weights is not None:
            order = np.argsort(-values, kind="stable")
            chosen[order[np.cumsum(self.weights[order]) <= allowance]] = True
        elif count := int(allowance):
            chosen[np.argpartition(values, -count)[-count:]] = True
        return chosen

    def between(self, low: Array, high: Array) -> Tail:
        """The points still undecided, given that each one's value lies in [low, high]."""
        above = low > self.quantile(high)
        keep = ~above & (high >= self.quantile(low))
        # Stored by column, which suits many points of few coordinates.
        points = self.points.T.compress(keep, axis=1).T
        if self.weights is None:
            return Tail(points, None, int(padded(self.allowance)) - above.sum() + 0.5)
        allowance = self.allowance - self.weights[above].sum() + 1e-15
        return Tail(points, self.weights[keep], allowance)

    def within(self, axis: Array, angle: float) -> Tail:
        """The points that matter for unit directions within ``angle`` of ``axis``."""
        along = self.points @ axis
        across = np.sqrt(np.maximum(sum(column**2 for column in self.points.T) - along**2, 0))
        across *= np.sin(angle)
        across += 1e-7 * np.abs(along)
        tilted = np.cos(angle) * along
        return self.between(np.minimum(along, tilted) - across, np.maximum(along, tilted) + across)


def neighbourhoods(
    tail: Tail, axes: Array, angles: Array, group_size: int
) -> Iterator[tuple[Array, Tail]]:
    """Group nearby cones of directions, each group with the few points that matter to it."""
    pending = [(np.arange(len(axes)), tail)]
    while pending:
        members, tail = pending.pop()
        middle = unit_rows(axes[members].mean(axis=0))
        angle = np.max(np.arccos(np.clip(axes[members] @ middle, -1, 1)) + angles[members])
        if angle < 0.7 and len(tail.points) > 500:
            tail = tail.within(middle, angle + 1e-7)
        if len(members) <= group_size or len(tail.points) * len(members) < 100_000:
            yield members, tail
            continue
        for half in _halves(members, axes):
            pending.extend((quarter, tail) for quarter in _halves(half, axes) if len(quarter))


def _halves(members: Array, axes: Array) -> list[Array]:
    widest = np.argmax(np.ptp(axes[members], axis=0))
    return np.array_split(members[np.argsort(axes[members, widest], kind="stable")], 2)
