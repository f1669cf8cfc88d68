"""Quantiles that the solver may rely on: exact, or an upper confidence bound from draws."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ...approximations.cuts import Boundary, lifted_boundary, sample_boundary
from ...approximations.radial import Rays
from ...approximations.shares import standardised
from ...arrays import Array, chunks, largest_row
from ...deadline import check_time
from ...distributions.inference.joint_probability import exact_joint_probability
from ...distributions.laws.atoms import Atoms, drawn
from ...distributions.laws.law import Law, cautious_level, default_sample_size
from ...distributions.laws.wasserstein import Wasserstein
from ...distributions.numerics.order_statistics import upper_quantile
from ...limits import check_draws
from ...progress import report_progress

T = TypeVar("T")

# In spreads: a point that the guide puts this far out is not worth the draws that verify.
_PLAINLY_VIOLATED = 0.05
_ROUNDING, _NEAR_THE_LIMIT = 1e-9, 0.25
# The rays that guide; the fewest and most that verify; and the margin, as a share of the risk,
# at which no more are added.
_GUIDING_RAYS, _FEWEST_RAYS, _MOST_RAYS, _RAY_MARGIN = 2**13, 2**14, 2**18, 2e-3
_REPLICATES = 16
_VALUES_AT_ONCE = 2**23
# Student's t with 15 degrees of freedom passes this once in 2,000.
_STANDARD_ERRORS = 4.07


def joint_window(count: int) -> float:
    """The share of the risk that a boundary is averaged over: wider, for more rows to share."""
    return 0.3 if count <= 3 else 0.6


class Verifier:
    """Holds the draws, which are independent of those that guide the search.

    Each answer is a function of its arguments and the seed.
    """

    def __init__(self, samples: int | None, seed: int) -> None:
        self.samples, self.seed = samples, seed
        self._results: dict[Hashable, tuple[Array, Any]] = {}
        self._draws: dict[tuple[Law, int], Atoms] = {}

    def guide(self, law: Law, p: float) -> Atoms:
        """The points whose tail guides the search."""
        if law.atoms is not None:
            return law.atoms
        return drawn(law, min(default_sample_size(law, p, 3000), self.samples or 2**30), self.seed)

    def _replicates(self, law: Law, p: float) -> Atoms:
        size = (self.samples or default_sample_size(law, p, 100_000)) // _REPLICATES
        if (law, size) not in self._draws:
            check_draws(size * _REPLICATES, law.dimension)
            cautious_level(p, size * _REPLICATES)
            report_progress(f"drawing {size * _REPLICATES:,} samples")
            points = np.empty((law.dimension, _REPLICATES, size))
            rng = np.random.default_rng([self.seed, 2])
            for number in range(_REPLICATES):
                check_time()
                points[:, number] = law.even_sample(size, rng).T
            self._draws[law, size] = Atoms(points.reshape(law.dimension, -1).T)
        return self._draws[law, size]

    def quantile_bound(self, law: Law, directions: Array, p: float) -> Array:
        """A cheap bound on :meth:`quantiles`, to set aside constraints far from binding."""
        if len(directions) < 4:
            return np.full(len(directions), np.inf)
        if law.is_sampled:
            return self._replicates(law, p).quantile_bound(directions, (1 + p) / 2)
        return law.quantile_bound(directions, p)

    def quantiles(self, law: Law, directions: Array, p: float) -> Array:
        if not law.is_sampled:
            return law.quantiles(directions, [p])[0]
        points, found = self._replicates(law, p).points, np.zeros(len(directions))
        random = np.flatnonzero(directions.any(axis=1))
        for part in chunks(len(random), len(points), _VALUES_AT_ONCE):
            values = directions[random[part]] @ points.T
            found[random[part]] = [_confident(each, p) for each in values]
        return found

    def rough_quantiles(self, law: Law, directions: Array, p: float) -> Array:
        """Quantiles good enough to guide the search."""
        quick = law if law.has_formula else self.guide(law, p)
        return quick.quantiles(directions, [p])[0]

    def boundary(self, law: Law, rows: Array, p: float, window: float) -> Boundary:
        """Where the largest of the rows (b, a) is at its quantile, as the guide has it."""
        if isinstance(law, Wasserstein):
            return self._latest((law, p, 0), rows, partial(lifted_boundary, law, rows, p))
        if law.elliptical_parts:
            return self._latest((law, p, window), rows, partial(self._ray_boundary, law, rows, p))
        compute = partial(sample_boundary, self.guide(law, p), rows, p, window)
        return self._latest((law, p, window), rows, compute)

    def _ray_boundary(self, law: Law, rows: Array, p: float) -> Boundary:
        # The quantile lies between that of the worst row alone and that of an equal split.
        levels = [p, 1 - (1 - p) / len(rows)]
        low, high = (law.quantiles(rows[:, 1:], levels) + rows[:, 0]).max(axis=1) + np.r_[-0.1, 0.1]
        return Rays(law, rows, _GUIDING_RAYS, (self.seed, 0), low).boundary(p, low, high)

    def joint_excess(self, law: Law, rows: Array, p: float, units: Array) -> tuple[float, float]:
        """How far the rows together pass their limit at level ``p``, and their largest spread."""
        standard = standardised(law, rows, units)
        excess = (
            self.joint_level(law, standard.rows, p) * standard.size
            if len(standard.rows)
            else -np.inf
        )
        flat = standard.at_centre[standard.flat].max(initial=-np.inf)
        return max(excess, flat), standard.size

    def joint_level(self, law: Law, rows: Array, p: float) -> float:
        """The quantile of the largest of some rows that are each in their own spreads."""
        return self._latest((law, p), rows, partial(self._joint_level, law, rows, p))

    def _joint_level(self, law: Law, rows: Array, p: float) -> float:
        if law.atoms is not None:
            return float(law.atoms.tail(p).quantile(largest_row(rows, law.atoms.points)))
        rough = self.boundary(law, rows, p, joint_window(len(rows)))
        if isinstance(law, Wasserstein):
            return rough.level
        limit = 0.0 if law.continuous else _ROUNDING
        exact = exact_joint_probability(law, rows - limit * np.eye(1, rows.shape[1]))
        if exact is not None:
            # The formula decides the sign. The guide only gives the size.
            if law.continuous and abs(rough.level) < _NEAR_THE_LIMIT:
                return _level_from_risk(1 - exact.probability, p, 0.0, rough)
            holds = exact.probability >= p
            return min(rough.level, 0) if holds else max(rough.level, _PLAINLY_VIOLATED)
        if rough.level > _PLAINLY_VIOLATED and law.continuous:
            return rough.level
        return self._simulated_level(law, rows, p, rough)

    def _simulated_level(self, law: Law, rows: Array, p: float, rough: Boundary) -> float:
        if not law.elliptical_parts:
            return _confident(largest_row(rows, self._replicates(law, p).points), p)
        # Near the limit the risk is taken at the limit itself, so that no slope decides the sign.
        level = 0.0 if abs(rough.level) < _NEAR_THE_LIMIT else rough.level
        return _level_from_risk(self._ray_risk(law, rows, level, p), p, level, rough)

    def _ray_risk(self, law: Law, rows: Array, level: float, p: float) -> float:
        """A bound on the risk, from as many rays as it takes to make the margin small.

        That is beside the risk asked for, or beside the distance from it if that is long.
        """
        most = (self.samples or _MOST_RAYS) // _REPLICATES
        count = min(_FEWEST_RAYS // _REPLICATES, most)
        while True:
            seeds = ((self.seed, 1 + number) for number in range(_REPLICATES))
            risks = [Rays(law, rows, max(count, 1), seed, level).risk(level) for seed in seeds]
            margin = _STANDARD_ERRORS * np.std(risks, ddof=1) / math.sqrt(_REPLICATES)
            wanted = max(_RAY_MARGIN * (1 - p), abs(np.mean(risks) - (1 - p)) / 10)
            if margin <= wanted or count >= most:
                return float(np.mean(risks) + margin)
            count = min(count * (4 if margin <= 2 * wanted else 16), most)

    def _latest(self, key: Hashable, rows: Array, compute: Callable[[], T]) -> T:
        """A cut asks again for what was just worked out to judge its point."""
        key = key, rows.shape
        if key not in self._results or not np.array_equal(self._results[key][0], rows):
            self._results[key] = rows, compute()
        return self._results[key][1]


def _level_from_risk(risk: float, p: float, level: float, rough: Boundary) -> float:
    """The p-quantile, from the risk of passing a level near it."""
    return level + rough.decay * math.log(max(risk, 1e-300) / (1 - p))


def _confident(values: Array, p: float) -> float:
    """A quantile raised by the error that the replicates show, which is small for Sobol points."""
    risk, count = 1 - p, len(values)
    if risk * count < 50 * _REPLICATES:
        return float(upper_quantile(values, None, (1 - cautious_level(p, count)) * count))
    kept = min(count, math.ceil(risk * count) + 1)
    top = np.partition(values, count - kept)[count - kept :]
    risks = (values.reshape(_REPLICATES, -1) > upper_quantile(top, None, risk * count)).mean(axis=1)
    error = max(risks.std(ddof=1) / math.sqrt(_REPLICATES), 2 / count)
    return float(upper_quantile(top, None, max(risk - _STANDARD_ERRORS * error, 0) * count))
