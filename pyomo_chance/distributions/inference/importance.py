"""Importance sampling, on the standard normal scores from which a law's draws are made."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...arrays import Array, tall_product
from ...lazy import scipy
from ..laws.law import Law

# Beyond this score, its probability rounds to one.
_FURTHEST = 8.0
_MOST_STRETCH = 2.5
# Tails above this need no aim. Below the next, draws that are wider look for further ways to fail.
_THICK, _THIN = 0.11, 0.02
# Subset simulation keeps this share of its points at each level, and then moves each so often.
_KEPT, _MOVES = 1 / 8, 3
# The moves that bring wider draws back to where the probability lies.
_SETTLING_MOVES = 16
# The share of the draws that stay where they are, so that no weight is above its inverse.
_DEFENSIVE = 1 / 8
_MOST_CENTRES, _FITTING_ROUNDS, _LEAST_POINTS = 64, 6, 16
# Where a draw weighs so many times the whole tail, hardly any will fall.
_UNSEEN_WEIGHT, _MOST_ADDED = 300, 16
_BITS = 30


def at_scores(law: Law, scores: Array) -> Array:
    return law.from_uniform(scipy.special.ndtr(scores.clip(-_FURTHEST, _FURTHEST)))


class Mixture(NamedTuple):
    """Draws whose scores are standard normal about some centres. The first centre is zero."""

    law: Law
    centres: Array
    shares: Array
    #: The share of the tail that lies too far from every centre to be drawn.
    unseen: float = 0.0
    #: False if no point was above zero, even among draws that were far wider than the law's.
    has_seen_failure: bool = True
    #: Whether there was no tail to aim at, since the figure is flat there.
    has_missed: bool = False
    #: How many times as wide as standard ones the scores are. Only if there is no other centre.
    stretch: float = 1.0

    @classmethod
    def plain(cls, law: Law) -> Mixture:
        return cls(law, np.zeros((1, law.uniform_width)), np.ones(1))

    @classmethod
    def wide(cls, law: Law) -> Mixture:
        """Its draws reach further into all the tails, as a mean with a rare and steep part needs.

        With scores s times as wide in d dimensions, the share of them that counts is
        (√(2s² - 1) / s²)ᵈ. That is made a half.
        """
        share = 0.5 ** (2 / max(law.uniform_width, 1))
        stretch = min(((1 + (1 - share) ** 0.5) / share) ** 0.5, _MOST_STRETCH)
        return cls.plain(law)._replace(stretch=stretch)

    @property
    def is_aimed(self) -> bool:
        return len(self.centres) > 1

    def samples(
        self, size: int, count: int, rng: np.random.Generator
    ) -> Iterator[tuple[Array, Array]]:
        """Independent samples, each with the probability that its draws stand for.

        They are one Sobol net of ``size`` points, a power of two, under random digital shifts.
        """
        if not self.law.has_scores:
            yield from ((self.law.sample(size, rng), np.full(size, 1 / size)) for _ in range(count))
            return
        net = scipy.stats.qmc.Sobol(self.law.uniform_width, seed=rng).random(size)
        digits = (net * 2**_BITS).astype(np.int64)
        # Each centre gets a run of the net, whose ends are round numbers.
        block = max(size // 512, 1)
        counts = (
            np.diff(np.r_[0, np.cumsum(self.shares) * size / block].round()).astype(int) * block
        )
        for _ in range(count):
            uniforms = ((digits ^ rng.integers(2**_BITS, size=net.shape[1])) + 0.5) / 2**_BITS
            if self.stretch > 1:
                scores = self.stretch * scipy.special.ndtri(uniforms)
                logs = -(1 - self.stretch**-2) * (scores**2).sum(axis=1) / 2
                yield at_scores(self.law, scores), scipy.special.softmax(logs)
                continue
            if not self.is_aimed:
                yield self.law.from_uniform(uniforms), np.full(size, 1 / size)
                continue
            scores = scipy.special.ndtri(uniforms) + np.repeat(self.centres, counts, axis=0)
            yield (
                at_scores(self.law, scores),
                1 / np.einsum("ij,j", _ratios(scores, self.centres), counts * 1.0),
            )


def _ratios(scores: Array, centres: Array) -> Array:
    """At each point, the density about each centre over the standard one."""
    return np.exp((tall_product(scores, centres.T) - (centres**2).sum(axis=1) / 2).clip(-300, 300))


def aimed(
    law: Law,
    figure: Callable[[Array], Array],
    tail: float,
    size: int,
    rng: np.random.Generator,
    stops_at_zero: bool = False,
) -> Mixture:
    """A mixture with a centre on each way in which a figure of the outcomes is among its highest.

    Those have the probability ``tail``. With ``stops_at_zero``, all above zero are among them.
    """
    if tail > _THICK or not law.has_scores:
        return Mixture.plain(law)

    def at(scores: Array) -> Array:
        return figure(at_scores(law, scores))

    points, level, tail = _subset_simulation(at, law.uniform_width, tail, size, rng, stops_at_zero)
    others, has_failed = points[:0], True
    if tail < _THIN or not len(points):
        wide = _MOST_STRETCH * rng.standard_normal((4 * size, law.uniform_width))
        # Many things may have to go wrong at once, so in some of them all the scores lean one way.
        wide[3 * size :] = wide[3 * size :] / 2 + _MOST_STRETCH * rng.standard_normal((size, 1))
        values = at(wide := rng.permutation(wide))
        chosen, has_failed = (
            np.flatnonzero(values > level)[:size],
            level >= 0 or values.max() > 0,
        )
        others = _moved(at, wide[chosen], values[chosen], level, _SETTLING_MOVES, 0.7, rng)[0]
    if len(points) + len(others) < _LEAST_POINTS:
        return Mixture.plain(law)._replace(has_seen_failure=has_failed, has_missed=True)
    centres, shares = _covering(others, *_fitted(np.vstack([points, others]), tail), tail)
    centres, shares = (
        np.vstack([0 * centres[0], centres]),
        np.r_[_DEFENSIVE, (1 - _DEFENSIVE) * shares],
    )
    is_unseen = _UNSEEN_WEIGHT * tail * (_ratios(points, centres) @ shares) < 1
    return Mixture(law, centres, shares, min(is_unseen.sum() / size, 0.99), has_failed)


def _subset_simulation(
    at: Callable[[Array], Array],
    width: int,
    tail: float,
    size: int,
    rng: np.random.Generator,
    stops_at_zero: bool,
) -> tuple[Array, float, float]:
    """Points from above the level that has the probability ``tail``; that level; its probability.

    By Au and Beck's method: keep the highest points, copy them, let the copies wander above the
    lowest that was kept, and repeat. Copies of one point stay side by side.
    """
    points = rng.standard_normal((size, width))
    values, mass, step, level = at(points), 1.0, 0.6, -math.inf
    while mass > tail * 1.01 and not (stops_at_zero and level >= 0):
        count = max(math.ceil(size * max(_KEPT, tail / mass)), 1)
        count = max(count, int((values > 0).sum())) if stops_at_zero else count
        kept = np.sort(np.argsort(-values, kind="stable")[:count])
        level, mass = min(values[kept].min(), np.finfo(float).max), mass * min(count / size, 0.99)
        level = min(level, 0.0) if stops_at_zero else level
        copies = kept[np.arange(size) * count // size]
        points, values, step = _moved(at, points[copies], values[copies], level, _MOVES, step, rng)
    return points[values > level], level, mass


def _moved(
    at: Callable[[Array], Array],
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


def _fitted(points: Array, tail: float) -> tuple[Array, Array]:
    """Centres and their shares, by expectation–maximisation. Their number doubles while that helps.

    The mean weight of the points, over ``tail``, is about the variance of one draw over the
    square of the estimate. It is judged on points that the centres were not fitted to.
    """
    is_fitted = np.arange(len(points)) * 16 // len(points) % 2 == 0
    fitted, others = points[is_fitted], points[~is_fitted]
    centres = fitted.mean(axis=0)[None]
    enough = 3 - 2 * scipy.special.ndtri(min(tail, 0.5))  # A half-space has about half of this.
    best, least = centres, math.inf
    while len(centres) <= _MOST_CENTRES:
        centres, shares = _refitted(fitted, centres)
        weights = 1 / (_DEFENSIVE + _ratios(others, centres) @ shares) / tail
        # One point that is far from all must not hide the gain for the others.
        if (variance := weights.clip(0, _UNSEEN_WEIGHT).mean()) < 0.9 * least:
            best, least = centres, variance
        if least <= enough or len(fitted) < 6 * len(centres):
            break
        for _ in range(len(centres)):  # Each new one starts at the point that weighs the most.
            centres = np.vstack([centres, fitted[_ratios(fitted, centres).sum(axis=1).argmin()]])
    return _refitted(points, best)


def _covering(points: Array, centres: Array, shares: Array, tail: float) -> tuple[Array, Array]:
    """With a centre for each group of points that the fit has passed over, since they are few."""
    count = len(centres)
    for _ in range(_MOST_ADDED):
        left = points[
            _UNSEEN_WEIGHT * tail * _ratios(points, centres).max(axis=1, initial=0) < count
        ]
        if not len(left):
            break
        lengths = (left**2).sum(axis=1)
        likeliest = left[lengths.argmin()]
        centres = np.vstack([centres, left[left @ likeliest >= lengths.min() / 2].mean(axis=0)])
    added = len(centres) - count
    part = min(0.1 * added, 0.4)
    return centres, np.r_[(1 - part) * shares, np.full(added, part / max(added, 1))]


def _refitted(points: Array, centres: Array) -> tuple[Array, Array]:
    """No share is left small, since a rare way to fail must still be drawn."""
    shares = np.full(len(centres), 1 / len(centres))
    for _ in range(_FITTING_ROUNDS if len(centres) > 1 else 1):
        parts = _ratios(points, centres) * shares
        parts /= parts.sum(axis=1, keepdims=True)
        totals = parts.sum(axis=0) + 1e-9
        centres = (parts.T @ points + 1e-9 * centres) / totals[:, None]
        shares = 0.7 * totals / totals.sum() + 0.3 / len(centres)
    return centres, shares
