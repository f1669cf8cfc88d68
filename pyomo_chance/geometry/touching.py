"""The least ball that covers a whitened law's quantiles, and touches them in one direction.

With g the gradient of q at e, it is h(y) = gᵀy + κ(‖y‖ − eᵀy) + ε‖y‖. Any κ and ε with h ≥ q
everywhere are safe, whatever e is. The least such κ is found by a search over directions.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array, unit_rows
from ..distributions.laws.atoms import drawn
from ..distributions.laws.law import Law, cautious_level, default_sample_size
from ..distributions.numerics.order_statistics import near_quantile
from ..progress import report_progress
from . import nets

# The search climbs from this many of the worst directions, for so many steps of these lengths.
_CLIMBERS, _STEPS, _STRIDES = 6, 10, np.array([0.15, 0.5, 1.5, 4.0])
# How many of the most skewed axes are mixed with each other and with e.
_AXES = 8
# The search may stop short of the worst direction, and more so on a jagged quantile.
_SMOOTH_RESERVE, _JAGGED_RESERVE = 1.02, 1.08
# At a kink no κ is enough. Past this many times the law's own radius, ε grows in its place.
_MOST_BEND = 6.0
_WINDOW = 0.4
_FAILING_DRAWS = 6000


class Ball(NamedTuple):
    centre: Array
    radius: float
    #: The most that it was seen to pass a quantile by, in spreads.
    excess: float


class _Quantiles:
    """The law's own where they are smooth and exact, and else those of draws, with a margin."""

    def __init__(self, law: Law, p: float, samples: int | None, seed: int) -> None:
        self.law, self.p, self.noise = law, p, 0.0
        self.is_smooth = law.continuous and not law.is_sampled
        if not self.is_smooth:
            if law.atoms is None:
                size = samples or default_sample_size(law, p, _FAILING_DRAWS)
                self.law, self.p = drawn(law, size, seed), cautious_level(p, size)
            self.noise = 0.25 / math.sqrt(len(self.law.atoms.points) * (1 - p))

    def of(self, directions: Array) -> Array:
        return self.law.coarse().quantiles(directions, [self.p])[0]

    def gradient(self, direction: Array) -> Array:
        if self.is_smooth:
            return self.law.gradient(direction, self.p)
        atoms = self.law.atoms
        chosen, weights = near_quantile(atoms.points @ direction, atoms.weights, self.p, _WINDOW)
        return weights @ atoms.points[chosen]


def touching_ball(
    law: Law, p: float, touch: Array | None, tol: float, samples: int | None, seed: int
) -> Ball:
    """Without a unit direction to ``touch`` in, the ball is about the law's centre."""
    quantiles, rng = _Quantiles(law, p, samples, seed), np.random.default_rng(seed)
    pool, values = _first_directions(quantiles, touch, rng)
    e, g, offset, most = np.zeros(law.dimension), np.zeros(law.dimension), 0.0, np.inf
    if touch is not None:
        e, g = touch, quantiles.gradient(touch)
        g = g + (quantiles.of(e[None])[0] - g @ e) * e
        offset, most = tol / 2 + quantiles.noise, _MOST_BEND * max(np.abs(values).max(), 1)

    def least(directions: Array, found: Array) -> tuple[float, float]:
        """The least κ, and then the least ε, that cover these."""
        gaps, turns = found - directions @ g, np.maximum(1 - directions @ e, 1e-9)
        bend = min(max(((gaps - offset) / turns).max(), 0), most)
        return bend, max((gaps - bend * turns).max(), offset)

    climbers, summits = np.empty((2, 0), int)
    for step in range(_STEPS if law.dimension > 2 else 2):
        report_progress(f"covering the quantiles, step {step + 1} of {_STEPS}")
        centre = g - least(pool, values)[0] * e
        heights = values - pool @ centre
        if step % 4 == 0 or not len(climbers):
            fresh = _highest_apart(pool, heights, e)
            climbers = fresh[~np.isin(fresh, summits)]
        if not len(climbers):
            break
        slopes = np.array([quantiles.gradient(pool[k]) for k in climbers]) - centre
        slopes -= pool[climbers] * (slopes * pool[climbers]).sum(axis=1, keepdims=True)
        slopes /= max(np.abs(heights).max(), 0.5)
        tried = unit_rows(pool[climbers, None] + _STRIDES[:, None] * slopes[:, None])
        found = quantiles.of(tried.reshape(-1, law.dimension))
        gains = found.reshape(len(climbers), -1) - tried @ centre
        best = len(pool) + len(_STRIDES) * np.arange(len(climbers)) + gains.argmax(axis=1)
        has_risen = gains.max(axis=1) > heights[climbers] + tol / 10
        summits, climbers = np.r_[summits, climbers[~has_risen]], best[has_risen]
        pool, values = np.vstack([pool, *tried]), np.r_[values, found]
    bend, offset = least(pool, values)
    bend *= _SMOOTH_RESERVE if quantiles.is_smooth else _JAGGED_RESERVE
    centre, radius = g - bend * e, bend + offset
    return Ball(centre, radius, float((pool @ centre + radius - values).max()))


def _first_directions(
    quantiles: _Quantiles, touch: Array | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Skew and heavy tails show most along the axes, and their absence along the diagonals."""
    size = quantiles.law.dimension
    axes = nets.axes(size)
    on_axes = quantiles.of(axes)
    order = np.argsort(-on_axes, kind="stable")
    skewed, signs = axes[order[:_AXES]], np.where(on_axes[:size] >= on_axes[size:], 1.0, -1.0)
    others = [nets.scattered(size, 16 * min(size - 1, 3), rng)]
    if size > 2:
        others += [np.cumsum(skewed, axis=0), np.outer([1, -1], signs), np.outer([1, -1], signs**2)]
    if touch is not None:
        moves = skewed if size == 2 else np.vstack([skewed, -skewed[:3], axes[order[-3:]]])
        others += [-touch[None], *(touch + length * moves for length in (0.2, 0.7))]
    rest = unit_rows(np.vstack(others))
    rest = rest[rest.any(axis=1)]
    return np.vstack([axes, rest]), np.r_[on_axes, quantiles.of(rest)]


def _highest_apart(pool: Array, heights: Array, e: Array) -> Array:
    """The highest few directions, none beside another or beside e, where h meets q by design."""
    chosen, is_open = [], pool @ e < 0.995
    for _ in range(_CLIMBERS if pool.shape[1] > 2 else 2):
        if is_open.any():
            chosen.append(int(np.argmax(np.where(is_open, heights, -np.inf))))
            is_open &= pool @ pool[chosen[-1]] < 0.9
    return np.array(chosen, int)
