"""The joint probability of rows under an elliptical law, or a mixture, by rays from the centre.

Along each ray the rows hold on an interval of radii, whose probability is that of a chi or an F
variable. This is smooth in the rows, and far less noisy than counting draws.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial

import numpy as np

from ..arrays import Array, chunks, dense, row_norms, unit_rows
from ..distributions.laws.elliptical import Elliptical
from ..distributions.laws.law import Law
from ..lazy import scipy
from .cuts import Boundary

# The radius is tabulated by its reciprocal, at this many nodes.
_NODES = 2**14
# A row whose own risk is below this cannot matter, and no ray is sent to look for it.
_NEGLIGIBLE = 1e-12
_NEWTON_STEPS = 40
# The boundary leaves out the rays that carry less than this share of the mean weight.
_LIGHT = 1e-3


@lru_cache(maxsize=64)
def even_rays(width: int, count: int, seed: tuple[int, ...]) -> Array:
    """Unit directions, one a column. Each stands for its opposite too."""
    sphere = Elliptical(np.zeros(width), np.eye(width))
    points = sphere.even_sample(count if width > 1 else 1, np.random.default_rng(seed))
    return np.ascontiguousarray(unit_rows(points).T, np.float32)


@lru_cache(maxsize=16)
def _radius_table(width: int, df: float) -> tuple[float, Array, Array]:
    """A typical radius c, and at even values of c / (c + r): P(R > r) and its density."""
    typical, places = math.sqrt(width), np.linspace(0, 1, _NODES + 1)[1:-1]
    radii = typical * (1 - places) / places
    squared = scipy.stats.chi2(width) if math.isinf(df) else scipy.stats.f(width, df, scale=width)
    return (
        typical,
        np.r_[0, squared.sf(radii**2), 1, 1],
        np.r_[0, 2 * radii * squared.pdf(radii**2), 0, 0],
    )


def _beyond(inverse: Array, width: int, df: float) -> tuple[Array, Array]:
    """P(R > r) and the density of R, for 1 / r."""
    typical, tails, densities = _radius_table(width, df)
    places = _NODES * (1 - 1 / (1 + typical * np.clip(inverse, 0, 1e12)))
    cells = places.astype(np.intp)
    places -= cells
    return tuple(x[cells] + places * (x[cells + 1] - x[cells]) for x in (tails, densities))  # type: ignore[return-value]


def _principal_axes(rows: Array) -> Array:
    """A whole basis, as columns, with the most important first."""
    return np.linalg.eigh(rows.T @ rows)[1][:, ::-1]


class _Regime:
    """Rows under one elliptical law, as the rate at which each rises along each ray."""

    def __init__(self, law: Elliptical, rows: Array, rays: Callable, lowest_level: float) -> None:
        self.law, (centre, factor) = law, law.frame
        whitened, at_centre = dense(rows[:, 1:] @ factor), rows[:, 0] + rows[:, 1:] @ centre
        if len(rows) <= whitened.shape[1] / 2:
            axes, triangle = np.linalg.qr(whitened.T)
            axes = axes * np.where(np.diag(triangle) < 0, -1, 1)
        else:
            # Sobol points are most even in their first coordinates. The axes stay as first found,
            # so that the probability is a smooth function of the rows.
            axes = law.remember(("ray axes", len(rows)), partial(_principal_axes, whitened))
        self.factor, self.width, self.rays = factor @ axes, axes.shape[1], rays(axes.shape[1])
        matters = law.cdf_of(at_centre - lowest_level, row_norms(whitened)) > _NEGLIGIBLE
        matters[np.argmax(at_centre)] = True
        self.at_centre = at_centre[matters]
        self.rates = (whitened[matters] @ axes).astype(np.float32) @ self.rays

    def ends(self, level: float) -> tuple[Array, Array]:
        """For each ray and then its opposite, 1 / r where the rows stop and start to hold."""
        room = level - self.at_centre
        room = np.where(np.abs(room) < 1e-12, 1e-12, room)[:, None]
        is_inside, count = room[:, 0] > 0, self.rates.shape[1]
        stop, start = np.zeros((2, count)), np.full((2, count), np.inf)
        for part in chunks(count, len(room), 100_000):
            ratios = self.rates[:, part] * (1 / room).astype(np.float32)
            inner = ratios if is_inside.all() else ratios[is_inside]
            stop[:, part] = inner.max(axis=0, initial=0), -inner.min(axis=0, initial=0)
            if not is_inside.all():
                start[:, part] = ratios[~is_inside].min(axis=0), -ratios[~is_inside].max(axis=0)
        return stop.ravel(), start.ravel()

    def risks(self, level: float) -> Array:
        """The probability of failing along each ray and its opposite."""
        stop, start = self.ends(level)
        far = _beyond(stop, self.width, self.law.df)[0]
        if np.isinf(start[0]):
            return far
        return np.minimum(far + 1 - _beyond(start, self.width, self.law.df)[0], 1)

    def crossings(self, level: float) -> Iterator[tuple[Array, Array]]:
        """The points of ξ where rays cross the boundary, and the density that each stands for."""
        stop, start = self.ends(level)
        count, is_open = self.rates.shape[1], stop < start
        for inverse in (stop, start)[: 1 + np.isfinite(start[0])]:
            density = _beyond(inverse, self.width, self.law.df)[1] * is_open
            # A row's rate is about 1 / r, so this ranks the rays before any is looked into.
            rough = density / np.maximum(inverse, 1e-9)
            chosen = np.flatnonzero(rough > _LIGHT * rough.sum() / len(rough))
            signs, rays = np.where(chosen < count, 1, -1), chosen % count
            rates = self.rates[:, rays] * signs
            owners = (self.at_centre[:, None] + rates / inverse[chosen]).argmax(axis=0)
            slopes = np.maximum(np.abs(rates[owners, np.arange(len(rays))]), 1e-6)
            scores = self.rays[:, rays] * (signs / inverse[chosen])
            yield (
                self.law.frame.centre + (self.factor @ scores).T,
                density[chosen] / slopes / len(stop),
            )


class Rays:
    """Rows (b, a) of about unit spread, seen along some rays."""

    def __init__(
        self, law: Law, rows: Array, count: int, seed: tuple[int, ...], lowest_level: float
    ) -> None:
        rays = partial(even_rays, count=count, seed=seed)
        self.regimes = [
            (weight, _Regime(part, rows, rays, lowest_level))
            for weight, part in law.elliptical_parts
        ]

    def risk(self, level: float = 0.0) -> float:
        """The probability that the largest row passes ``level``."""
        return float(sum(weight * regime.risks(level).mean() for weight, regime in self.regimes))

    def boundary(self, p: float, low: float, high: float) -> Boundary:
        """The boundary at the p-quantile of the largest row, which lies in [low, high]."""
        target = math.log(1 - p)

        def excess(level: float) -> float:
            return math.log(max(self.risk(level), 1e-300)) - target

        level, value, decay = _falling_root(excess, low, high)
        found = [(x, w * weight) for weight, r in self.regimes for x, w in r.crossings(level)]
        points, weights = np.vstack([x for x, _ in found]), np.concatenate([w for _, w in found])
        density = weights.sum()
        if density > 0:
            decay = (1 - p) * math.exp(value) / density
        return Boundary(points, weights / (density or 1), level + value * decay, decay)


def _falling_root(
    function: Callable[[float], float], low: float, high: float
) -> tuple[float, float, float]:
    """By secants from zero, where the root is near the optimum: the place, value and slope."""
    place, decay = min(max(0.0, low), high), 0.4
    value = function(place)
    for _ in range(_NEWTON_STEPS):
        if abs(value) < 1e-4:
            break
        low, high = (place, high) if value > 0 else (low, place)
        guess = place + decay * value
        guess = guess if low < guess < high else (low + high) / 2
        found = function(guess)
        if (value - found) * (guess - place) > 0:
            decay = (guess - place) / (value - found)
        place, value = guess, found
    return place, value, decay
