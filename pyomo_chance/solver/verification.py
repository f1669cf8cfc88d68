"""Quantiles that the solver may rely on: exact, or an upper confidence bound from draws."""

from __future__ import annotations

import math

import numpy as np

from ..arrays import Array, chunks
from ..distributions.atoms import Atoms, drawn
from ..distributions.law import Law, cautious_level, default_sample_size
from ..distributions.order_statistics import upper_quantile
from ..limits import check_draws
from ..progress import report_progress

_REPLICATES = 16
# Student's t with 15 degrees of freedom passes this once in 2,000.
_STANDARD_ERRORS = 4.07


class Verifier:
    """Holds the draws, which are independent of those that guide the search."""

    def __init__(self, samples: int | None, seed: int) -> None:
        self.samples, self.seed = samples, seed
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
            points, rng = (
                np.empty((law.dimension, _REPLICATES, size)),
                np.random.default_rng([self.seed, 2]),
            )
            for number in range(_REPLICATES):
                points[:, number] = law.even_sample(size, rng).T
            self._draws[law, size] = Atoms(points.reshape(law.dimension, -1).T)
        return self._draws[law, size]

    def quantile_bound(self, law: Law, directions: Array, p: float) -> Array:
        """A cheap bound on :meth:`quantiles`, to set aside constraints far from binding."""
        if len(directions) < 4:
            return np.full(len(directions), np.inf)
        if law.method == "sampling":
            return self._replicates(law, p).quantile_bound(directions, (1 + p) / 2)
        return law.quantile_bound(directions, p)

    def quantiles(self, law: Law, directions: Array, p: float) -> Array:
        if law.method != "sampling":
            return law.quantiles(directions, [p])[0]
        points = self._replicates(law, p).points
        return np.array([_confident(points @ a, p) if a.any() else 0 for a in directions], float)

    def joint_quantile(self, law: Law, rows: Array, p: float) -> float:
        """The quantile of the largest of the rows (b, a)."""
        if law.atoms is not None:
            return float(law.atoms.tail(p).quantile(largest_row(rows, law.atoms.points)))
        return _confident(largest_row(rows, self._replicates(law, p).points), p)


def largest_row(rows: Array, points: Array) -> Array:
    """At each point, the largest b + aᵀξ."""
    values = np.empty(len(points))
    for part in chunks(len(points), len(rows), 200_000):
        products = rows[:, 1:] @ points[part].T
        products += rows[:, :1]
        values[part] = products.max(axis=0)
    return values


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
