"""Importance sampling, on the standard normal scores from which a law's draws are made."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...arrays import Array, chunks, tall_product
from ...lazy import scipy
from ..laws.law import Law
from .subset_simulation import Figure, Strata, moved, subsets

# Beyond this score, its probability rounds to one.
_FURTHEST = 8.0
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
# A way to fail along one score is looked for down to this share of the tail.
_NEGLIGIBLE = 1e-4
# The most centres that are added to those, and their gradients' outcomes for each point.
_MOST_ADDED, _GRADIENT_WORK = 256, 50
# The share of the draws that the fitted centres keep beside those.
_FITTED_SHARE = 0.5
# In scores. A long step also feels a discrete quantity.
_STEP = 0.5
_LEAST_DRAWS_EACH = 16
_BITS = 30


def at_scores(law: Law, scores: Array) -> Array:
    return law.from_uniform(scipy.special.ndtr(scores.clip(-_FURTHEST, _FURTHEST)))


class Mixture(NamedTuple):
    """Draws whose scores are standard normal about some centres. The first centre is zero."""

    law: Law
    centres: Array
    shares: Array
    #: The draws for wherever is far from every centre, if some of the tail is.
    strata: Strata | None = None
    #: False if no point was above zero, even among draws that were far wider than the law's.
    has_seen_failure: bool = True
    #: Whether the ways to fail are so many that only subset simulation vouches for the rest.
    has_very_many_ways: bool = False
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
            masses = 1 / np.einsum("ij,j", _ratios(scores, self.centres), counts * 1.0)
            if self.strata is not None:
                others, own = self.strata.sample(size, rng)
                near, far = (self.nearness(x, self.strata.tail) for x in (scores, others))
                # The two parts add up to one at every point, so no probability is lost or doubled.
                masses = np.r_[masses / (1 + near**-4), own / (1 + far**4)]
                scores = np.vstack([scores, others])
            yield at_scores(self.law, scores), masses

    def nearness(self, scores: Array, tail: float) -> Array:
        """Below one where a draw would weigh so much that hardly any will fall."""
        densities = _ratios(scores, self.centres) @ self.shares
        return (_UNSEEN_WEIGHT * tail * densities).clip(1e-9, 1e9)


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
) -> Mixture:
    """A mixture with a centre on each way in which a figure of the outcomes is among its highest.

    Those have the probability ``tail``. With ``stops_at_zero``, all above zero are among them.
    Where the ways are too many for that, the strata of subset simulation stand for the rest.
    """
    if tail > _THICK or not law.has_scores:
        return Mixture.plain(law)

    def at(scores: Array) -> Array:
        return figure(at_scores(law, scores))

    width, asked = law.uniform_width, tail
    *_, last = subsets(at, width, asked, size, rng, stops_at_zero)
    points, level, tail, has_failed = last.inside, last.level, last.mass, True
    if tail < _THIN or not len(points):
        others, has_failed = _from_wide_draws(at, width, level, size, rng)
        points = np.vstack([points, others])
    if len(points) < _LEAST_POINTS:
        return Mixture.plain(law)._replace(has_seen_failure=has_failed, has_missed=True)
    centres, shares = _fitted(points, tail)
    on_axes = _on_axes(at, width, level, tail)
    most = min(_GRADIENT_WORK * size // (width + 1), _MOST_ADDED)
    added, is_covered = _covering(at, np.vstack([points, on_axes]), centres, tail, most)
    if len(added):
        centres = np.vstack([centres, added])
        kept = _FITTED_SHARE * np.r_[shares, np.zeros(len(added))]
        shares = kept + (1 - _FITTED_SHARE) * _shares(at, centres, level, rng)
    centres = np.vstack([0 * centres[0], centres])
    shares = np.r_[_DEFENSIVE, (1 - _DEFENSIVE) * shares]
    mixture = Mixture(law, centres, shares, has_seen_failure=has_failed)
    # Centres lean towards the points that they were fitted to, so other points judge them.
    *_, other = subsets(at, width, asked, size, rng, stops_at_zero)
    unseen = (mixture.nearness(other.inside, other.mass) < 1).sum() / size
    strata = None if is_covered and not unseen else Strata(at, width, other.mass, unseen**0.5)
    # One curved limit in a few quantities can take a hundred centres.
    has_very_many = not is_covered or len(added) > len(on_axes) + _MOST_ADDED // 2
    return mixture._replace(strata=strata, has_very_many_ways=has_very_many)


def _from_wide_draws(
    at: Figure, width: int, level: float, size: int, rng: np.random.Generator
) -> tuple[Array, bool]:
    """Points above the level, in ways that no slope leads to; and whether any draw fails."""
    wide = _MOST_STRETCH * rng.standard_normal((4 * size, width))
    # Many things may have to go wrong at once, so in some of them all the scores lean one way.
    wide[3 * size :] = wide[3 * size :] / 2 + _MOST_STRETCH * rng.standard_normal((size, 1))
    values = at(wide := rng.permutation(wide))
    chosen = np.flatnonzero(values > level)[:size]
    points = moved(at, wide[chosen], values[chosen], (level, 0), _SETTLING_MOVES, 0.7, rng)[0]
    return points, bool(level >= 0 or values.max() > 0)


def _on_axes(at: Figure, width: int, level: float, tail: float) -> Array:
    """The nearest points above the level at which one score alone is not zero.

    That is how a heavy tail fails, and it may lie low until subset simulation has gone elsewhere.
    """
    reach, found = min(-scipy.special.ndtri(_NEGLIGIBLE * tail), _FURTHEST), []
    for part, sign in itertools.product(list(chunks(width, width)), (1, -1)):
        axes = sign * np.eye(part.stop - part.start, width, part.start)
        axes = axes[at(reach * axes) > level]
        radii = np.full((len(axes), 1), reach)
        for step in reach / 2 ** np.arange(1, 6) if len(axes) else ():
            radii[at((radii - step) * axes) > level] -= step
        found.append(radii * axes)
    return np.vstack(found)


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
    at: Figure, points: Array, centres: Array, tail: float, most: int
) -> tuple[Array, bool]:
    """Up to ``most`` more centres, one for each group of points that the fit has passed over.

    Also whether those were enough.
    """
    count, added = len(centres), list[Array]()

    def is_missed(points: Array, centres: Array) -> Array:
        return _HEAVY_WEIGHT * tail * _ratios(points, centres).max(axis=1, initial=0) < count

    left = points[is_missed(points, centres)]
    while len(left) and len(added) < most:
        lengths = (left**2).sum(axis=1)
        likeliest = left[lengths.argmin()]
        mean = left[left @ likeliest >= lengths.min() / 2].mean(axis=0)
        centre = _along_gradient(at, mean)
        added.append(mean if is_missed(likeliest[None], centre[None])[0] else centre)
        left = np.delete(left, lengths.argmin(), axis=0)
        left = left[is_missed(left, added[-1][None])]
    return np.array(added), not len(left)


def _shares(at: Figure, centres: Array, level: float, rng: np.random.Generator) -> Array:
    """Half are even, and half go by the probability above the level that trial draws find."""
    scores = np.repeat(centres, 2 * _LEAST_DRAWS_EACH, axis=0)
    scores += rng.standard_normal(scores.shape)
    ratios = _ratios(scores[at(scores) > level], centres)
    totals = ratios.sum(axis=1, keepdims=True)
    # Each draw weighs 1 / total, which the centres share by their densities there.
    found = (ratios / totals / totals).sum(axis=0) + 1e-300
    return (found / found.sum() + 1 / len(centres)) / 2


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
