"""Scenarios whose CVaR polytope contains the kernel of the law itself."""

from __future__ import annotations

import math

import numpy as np

from ..arrays import Array, unit_rows
from ..distributions.laws.atoms import Atoms, drawn
from ..distributions.laws.law import Law, cautious_level, default_sample_size
from ..progress import report_progress

_COEFFICIENT_BUDGET = 1_000_000
_SCENARIO_BUDGET = 50_000
_STARTS, _STEPS = 48, 25


def affordable_scenarios(rank: int) -> int:
    """How many scenarios of this rank may be written by default."""
    return min(_SCENARIO_BUDGET, _COEFFICIENT_BUDGET // max(rank, 1))


def wanted_scenarios(rank: int, p: float) -> int:
    """Enough draws that the tail average, even in its luckiest direction, passes the quantile."""
    return math.ceil((100 + 8 * rank) / (1 - p))


def stretched(law: Law, draws: Atoms, p: float, seed: int) -> Atoms:
    """The draws spread out from their mean until their CVaR covers the law's own quantile.

    An optimiser finds the directions in which a sample happens to be mild. So those directions are
    searched for first, against a larger independent sample, and the law is asked about them.
    """
    rng = np.random.default_rng([seed, 1])
    centre = draws.points.mean(axis=0)
    own = draws.points - centre
    held_out = law.even_sample(max(2 * len(own), min(2**14, 2**22 // law.dimension)), rng) - centre
    axes = np.eye(law.dimension)[rng.permutation(law.dimension)[:100]]
    axes = np.vstack([axes, -axes, np.ones((2, law.dimension)) * [[1], [-1]]])
    axes = unit_rows(axes)
    mildness = _tail_means(own, axes, p)[0] / np.maximum(_tail_means(held_out, axes, p)[0], 1e-9)
    anywhere = unit_rows(rng.standard_normal((_STARTS // 2, law.dimension)))
    directions = np.vstack([axes[np.argsort(mildness)[: _STARTS // 2]], anywhere])
    best, lowest = directions.copy(), np.full(len(directions), np.inf)
    for step in range(_STEPS):
        report_progress(f"auditing the scenarios, step {step + 1} of {_STEPS}")
        mine, my_slope = _tail_means(own, directions, p)
        theirs, their_slope = _tail_means(held_out, directions, p)
        ratios = mine / np.maximum(theirs, 1e-9)
        best[ratios < lowest], lowest = directions[ratios < lowest], np.minimum(ratios, lowest)
        downhill = unit_rows(ratios[:, None] * their_slope - my_slope)
        directions = unit_rows(directions + 0.7 * 0.88**step * downhill)
    suspects = np.vstack([best[np.argsort(lowest)[:16]], axes[np.argsort(mildness)[:16]]])
    if law.is_sampled:
        size = default_sample_size(law, p, 2000)
        law, level = drawn(law, size, seed + 1), cautious_level(p, size)
    else:
        level = p
    needed = law.coarse().quantiles(suspects, [level])[0] - suspects @ centre
    worst = np.max(needed / np.maximum(_tail_means(own, suspects, p)[0], 1e-9))
    # The search may stop short of the very worst direction, and more so the worse it is.
    stretch = max(1.0, 1.05 * worst, 1.05 * worst**1.5)
    return Atoms(centre + stretch * own)


def _tail_means(points: Array, directions: Array, p: float) -> tuple[Array, Array]:
    """For each direction, a lower bound on the CVaR of the points, and its gradient."""
    count = math.ceil(len(points) * (1 - p) - 1e-9)
    worst = np.argpartition(directions @ points.T, -count, axis=1)[:, -count:]
    slopes = np.array([points[rows].mean(axis=0) for rows in worst])
    return np.einsum("ij,ij->i", slopes, directions), slopes
