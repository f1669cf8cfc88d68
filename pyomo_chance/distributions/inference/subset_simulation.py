"""Subset simulation (Au and Beck), on the standard normal scores from which draws are made."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...arrays import Array

#: One number for each row of outcomes, or of scores.
Figure = Callable[[Array], Array]

# Each level keeps this share of the points, and then moves each so often.
_KEPT, _MOVES = 1 / 8, 3
# With fewer points, all soon descend from one.
_LEAST_POINTS = 256


class Subset(NamedTuple):
    """Points from where the figure is above a level, which has the probability ``mass``."""

    points: Array
    values: Array
    #: The points from the highest down, with ties in a random order.
    order: Array
    level: float
    mass: float

    @property
    def inside(self) -> Array:
        """Those that do not tie with the level."""
        return self.points[self.values > self.level]


def subsets(
    at: Figure,
    width: int,
    tail: float,
    size: int,
    rng: np.random.Generator,
    stops_at_zero: bool = False,
) -> Iterator[Subset]:
    """Ever smaller ones, from all the outcomes down to the probability ``tail``.

    Keep the highest points, copy them, let the copies wander above the lowest that was kept, and
    repeat. Copies of one point stay side by side. A uniform lot breaks ties: of the outcomes on
    the level itself, a subset has those whose lot is below ``tie``.
    """
    points = rng.standard_normal((size, width))
    values, mass, step, level, tie = at(points), 1.0, 0.6, -math.inf, 1.0
    while True:
        lots = rng.random(size) * np.where(values == level, tie, 1)
        order = np.lexsort((lots, -values))
        yield Subset(points, values, order, level, mass)
        if mass <= tail * 1.01 or (stops_at_zero and level >= 0):
            return
        count = max(math.ceil(size * max(_KEPT, tail / mass)), 1)
        count = max(count, int((values > 0).sum())) if stops_at_zero else count
        lowest, mass = order[count - 1], mass * min(count / size, 0.99)
        level, tie = (
            min(values[lowest], 0.0 if stops_at_zero else np.finfo(float).max),
            lots[lowest],
        )
        copies = np.sort(order[:count])[np.arange(size) * count // size]
        points, values, step = moved(
            at, points[copies], values[copies], (level, tie), _MOVES, step, rng
        )


def moved(
    at: Figure,
    points: Array,
    values: Array,
    edge: tuple[float, float],
    moves: int,
    step: float,
    rng: np.random.Generator,
) -> tuple[Array, Array, float]:
    """By steps that leave the normal law in a subset as it is. Their length adapts.

    ``edge`` is its level, and its share of the outcomes on that level.
    """
    level, tie = edge
    for _ in range(moves if len(points) else 0):
        tried = math.sqrt(1 - step**2) * points + step * rng.standard_normal(points.shape)
        new, may_tie = at(tried), (values == level) | (rng.random(len(points)) < tie)
        is_taken = (new > level) | ((new == level) & may_tie)
        points, values = np.where(is_taken[:, None], tried, points), np.where(is_taken, new, values)
        step = min(step * math.exp(is_taken.mean() - 0.35), 0.95)
    return points, values, step


class Strata(NamedTuple):
    """Weighted draws: the points that each subset leaves behind.

    They are far less precise than a mixture that fits, but need not know the ways to fail.
    """

    at: Figure
    width: int
    tail: float
    #: How many to draw for each one that is asked for.
    share: float

    def sample(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Scores, and the probability that each stands for."""
        levels = max(math.log(self.tail, _KEPT), 1)
        size = max(math.ceil(self.share * size / levels), _LEAST_POINTS)
        nested = list(subsets(self.at, self.width, self.tail, size, rng))
        scores, masses = [], []
        for own, mass_above in zip(nested, [*(each.mass for each in nested[1:]), 0]):
            left = own.order[round(size * mass_above / own.mass) :]
            scores.append(own.points[left])
            masses.append(np.full(len(left), (own.mass - mass_above) / len(left)))
        return np.vstack(scores), np.concatenate(masses)
