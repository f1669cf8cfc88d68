"""Importance sampling, on the standard normal scores from which a law's draws are made."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...arrays import Array, chunks, tall_product
from ...lazy import scipy
from ..laws.law import Law
from .subset_simulation import Figure, Strata, at_scores, moved, subsets

_MOST_STRETCH = 2.5
# Tails above this need no aim. Below the next, draws that are wider look for further ways to fail.
_THICK, _THIN = 0.11, 0.02
# The moves that bring wider draws back to where the probability lies.
_SETTLING_MOVES = 16
# The share of the draws that stay where they are, so that no weight is above its inverse.
_DEFENSIVE = 1 / 8
_MOST_CENTRES, _FITTING_ROUNDS, _LEAST_POINTS = 64, 6, 16
# Where a draw weighs so many times the whole tail, hardly any will fall.
_UNSEEN_WEIGHT = 300
# Where it weighs this much a centre is added, so that other points near there stay in sight too.
_HEAVY_WEIGHT = 60
# A mixture that misses more of the tail than this cannot be trusted with a risk.
_MOST_UNSEEN = 0.15
# The most centres that are added to those, and their gradients' outcomes for each point.
_MOST_ADDED, _GRADIENT_WORK = 256, 50
# In scores. A long step also feels a discrete quantity.
_STEP = 0.5
_LEAST_DRAWS_EACH = 16
_BITS = 30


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

    @property
    def least_size(self) -> int:
        """A power of two, at which each centre has some draws."""
        return 2 ** math.ceil(math.log2(_LEAST_DRAWS_EACH * len(self.centres)))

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
        block = max(size // max(512, self.least_size), 1)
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


#: Either gives weighted draws.
Proposal = Mixture | Strata


def _ratios(scores: Array, centres: Array) -> Array:
    """At each point, the density about each centre over the standard one."""
    return np.exp((tall_product(scores, centres.T) - (centres**2).sum(axis=1) / 2).clip(-300, 300))


def aimed(
    law: Law,
    figure: Figure,
    tail: float,
    size: int,
    rng: np.random.Generator,
    stops_at_zero: bool = False,
) -> Proposal:
    """A mixture with a centre on each way in which a figure of the outcomes is among its highest.

    Those have the probability ``tail``. With ``stops_at_zero``, all above zero are among them.
    Where the ways are too many for that, the strata of subset simulation take its place.
    """
    if tail > _THICK or not law.has_scores:
        return Mixture.plain(law)

    def at(scores: Array) -> Array:
        return figure(at_scores(law, scores))

    *_, last = subsets(at, law.uniform_width, tail, size, rng, stops_at_zero)
    points, level, asked, tail = last.inside, last.level, tail, last.mass
    others, has_failed = points[:0], True
    if tail < _THIN or not len(points):
        wide = _MOST_STRETCH * rng.standard_normal((4 * size, law.uniform_width))
        # Many things may have to go wrong at once, so in some of them all the scores lean one way.
        wide[3 * size :] = wide[3 * size :] / 2 + _MOST_STRETCH * rng.standard_normal((size, 1))
        values = at(wide := rng.permutation(wide))
        chosen = np.flatnonzero(values > level)[:size]
        has_failed = level >= 0 or values.max() > 0
        others = moved(at, wide[chosen], values[chosen], level, _SETTLING_MOVES, 0.7, rng)[0]
    if len(points) + len(others) < _LEAST_POINTS:
        return Mixture.plain(law)._replace(has_seen_failure=has_failed, has_missed=True)
    points = np.vstack([points, others])
    most = min(_GRADIENT_WORK * size // (law.uniform_width + 1), _MOST_ADDED)
    centres, shares = _covering(at, points, *_fitted(points, tail), tail, most)
    centres = np.vstack([0 * centres[0], centres])
    shares = np.r_[_DEFENSIVE, (1 - _DEFENSIVE) * shares]
    # Centres lean towards the points that they were fitted to, so other points judge them.
    *_, other = subsets(at, law.uniform_width, asked, size, rng, stops_at_zero)
    is_unseen = _UNSEEN_WEIGHT * other.mass * (_ratios(other.inside, centres) @ shares) < 1
    if (unseen := is_unseen.sum() / size) > _MOST_UNSEEN:
        return Strata(law, figure, other.mass)
    # Those have few ancestors, so they may show only half of what is missed.
    return Mixture(law, centres, shares, 2 * unseen, has_failed)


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


def _covering(
    at: Figure, points: Array, centres: Array, shares: Array, tail: float, most: int
) -> tuple[Array, Array]:
    """With up to ``most`` more centres, one for each group of points that the fit passed over."""
    count, added = len(centres), list[Array]()

    def is_missed(points: Array, centres: Array) -> Array:
        return _HEAVY_WEIGHT * tail * _ratios(points, centres).max(axis=1, initial=0) < count

    left = points[is_missed(points, centres)]
    missed = len(left) / len(points)
    while len(left) and len(added) < most:
        lengths = (left**2).sum(axis=1)
        likeliest = left[lengths.argmin()]
        mean = left[left @ likeliest >= lengths.min() / 2].mean(axis=0)
        centre = _along_gradient(at, mean)
        added.append(mean if is_missed(likeliest[None], centre[None])[0] else centre)
        left = np.delete(left, lengths.argmin(), axis=0)
        left = left[is_missed(left, added[-1][None])]
    if not added:
        return centres, shares
    likelihoods = scipy.special.softmax(-(np.array(added) ** 2).sum(axis=1) / 2)
    part = max(min(0.1 * len(added), 0.4), min(missed, 0.9))
    added_shares = part * (likelihoods + 1 / len(added)) / 2
    return np.vstack([centres, added]), np.r_[(1 - part) * shares, added_shares]


def _along_gradient(at: Figure, point: Array) -> Array:
    """The part of a point that makes the figure high, or zero if that has no gradient.

    The rest is noise, whose square is about one for each score. Left in a centre, it would
    multiply the variance by e to the sum of those squares.
    """
    centre, width = point, len(point)
    for _ in range(2):
        steps, changes = np.where(centre > 0, -_STEP, _STEP), np.empty(width)
        for part in chunks(width, width):
            nearby = np.tile(centre, (part.stop - part.start + 1, 1))
            nearby[1:, part] += np.diag(steps[part])
            if not np.isfinite(values := at(nearby)).all():
                return 0 * point
            changes[part] = values[1:] - values[0]
        if not changes.any():
            return 0 * point
        direction = changes / steps / np.abs(changes).max()
        centre = direction * (direction @ point) / (direction @ direction)
    return centre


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
