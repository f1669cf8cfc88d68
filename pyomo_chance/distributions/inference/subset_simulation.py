"""Subset simulation (Au and Beck), on the standard normal scores from which draws are made."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...lazy import scipy
from ..laws.law import Law

#: One number for each row of outcomes, or of scores.
Figure = Callable[[Array], Array]

# Beyond this score, its probability rounds to one.
_FURTHEST = 8.0
# Each level keeps this share of the points, and then moves each so often.
_KEPT, _MOVES = 1 / 8, 3
# With fewer points, all soon descend from one.
_LEAST_POINTS = 256


def at_scores(law: Law, scores: Array) -> Array:
    return law.from_uniform(scipy.special.ndtr(scores.clip(-_FURTHEST, _FURTHEST)))


class Subset(NamedTuple):
    """Points from where the figure is above a level, which has the probability ``mass``."""

    points: Array
    values: Array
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
    repeat. Copies of one point stay side by side.
    """
    points = rng.standard_normal((size, width))
    values, mass, step, level = at(points), 1.0, 0.6, -math.inf
    yield Subset(points, values, level, mass)
    while mass > tail * 1.01 and not (stops_at_zero and level >= 0):
        count = max(math.ceil(size * max(_KEPT, tail / mass)), 1)
        count = max(count, int((values > 0).sum())) if stops_at_zero else count
        kept = np.sort(_highest_first(values)[:count])
        level, mass = min(values[kept].min(), np.finfo(float).max), mass * min(count / size, 0.99)
        level = min(level, 0.0) if stops_at_zero else level
        copies = kept[np.arange(size) * count // size]
        points, values, step = moved(at, points[copies], values[copies], level, _MOVES, step, rng)
        yield Subset(points, values, level, mass)


def _highest_first(values: Array) -> Array:
    return np.argsort(-values, kind="stable")


def moved(
    at: Figure,
    points: Array,
    values: Array,
    level: float,
    moves: int,
    step: float,
    rng: np.random.Generator,
) -> tuple[Array, Array, float]:
    """By steps that leave the normal law above the level as it is. Their length adapts."""
    for _ in range(moves if len(points) else 0):
        tried = math.sqrt(1 - step**2) * points + step * rng.standard_normal(points.shape)
        new = at(tried)
        is_taken = (new > level) | (new >= values)
        points, values = np.where(is_taken[:, None], tried, points), np.where(is_taken, new, values)
        step = min(step * math.exp(is_taken.mean() - 0.35), 0.95)
    return points, values, step


@dataclass(frozen=True)
class Strata:
    """Weighted draws: the points that each level of a subset simulation leaves behind.

    They are far less precise than a mixture that fits, but need not know the ways to fail.
    """

    law: Law
    figure: Figure
    tail: float

    # What a ``Mixture`` tells of itself.
    unseen, is_aimed, has_seen_failure, has_missed, least_size = 0.0, True, True, False, 1

    def samples(
        self, size: int, count: int, rng: np.random.Generator
    ) -> Iterator[tuple[Array, Array]]:
        """Independent samples of ``size`` draws or more, and the probability of each draw."""
        levels = max(math.log(self.tail, _KEPT), 1)
        size = max(math.ceil(size / levels / (1 - _KEPT)), _LEAST_POINTS)

        def at(scores: Array) -> Array:
            return self.figure(at_scores(self.law, scores))

        for _ in range(count):
            nested = list(subsets(at, self.law.uniform_width, self.tail, size, rng))
            scores, masses = [], []
            for own, mass_above in zip(nested, [*(each.mass for each in nested[1:]), 0]):
                left = _highest_first(own.values)[round(size * mass_above / own.mass) :]
                scores.append(own.points[left])
                masses.append(np.full(len(left), (own.mass - mass_above) / len(left)))
            yield at_scores(self.law, np.vstack(scores)), np.concatenate(masses)
