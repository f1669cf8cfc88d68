"""What observations can vouch for: binomial counts, and a split into rows to learn and to test."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from ...arrays import Array
from ...lazy import scipy
from ..laws.atoms import Atoms
from ..laws.law import Law
from ..numerics.binomial import allowed_failures, observations_needed
from ..numerics.frame import Frame
from ..numerics.terms import Term, evaluate_all

#: The fewest rows from which a shape is learnt.
LEAST_TO_LEARN = 10
# The share of the rows that is learnt from grows with the quantities for each row.
_LEAST_SHARE, _MOST_SHARE = 0.15, 0.5
# Remote values are drawn in to these percentiles, or one of them would set the whole shape.
_CLIPPED = 0.5, 99.5


def learning_size(count: int, dimension: int, p: float, confidence: float) -> int:
    """How many rows to learn from. The test keeps no row that allows it no further failure."""
    share = min(max(2 * math.sqrt(dimension / count), _LEAST_SHARE), _MOST_SHARE)
    needed, most = observations_needed(p, confidence), count - LEAST_TO_LEARN
    wanted = min(max(round((1 - share) * count), needed), most)
    failures = max(allowed_failures(wanted, p, confidence), 0)
    steps = [
        k + 1 + scipy.stats.nbinom.ppf(confidence, k + 1, 1 - p) for k in (failures, failures + 1)
    ]
    return count - int(
        min((x for x in steps if x <= most), key=lambda x: abs(x - wanted), default=wanted)
    )


class Sample:
    """Independent laws, some of them tables, as rows that are independent draws of them all.

    Tables that have the same number among ``shuffles`` keep their rows together.
    """

    def __init__(
        self, parts: Sequence[Law], shuffles: Sequence[int], terms: Sequence[Term] | None
    ) -> None:
        self.parts, self.shuffles, self.terms = parts, shuffles, terms
        self.tables = {k: x.atoms.points for k, x in enumerate(parts) if x.observations}
        self.lengths = {len(table) for table in self.tables.values()}

    def _copies(self, number: int) -> list[int]:
        """One table that is given twice stands for independent copies, which share its rows out."""
        return [k for k, x in self.tables.items() if np.array_equal(x, self.tables[number])]

    def _rows(self, chosen: Callable[[int], slice], seed: int, stream: int) -> Array:
        blocks = {}
        for number, table in self.tables.items():
            shuffle = np.random.default_rng([seed, 0, self.shuffles[number]])
            order, copies = shuffle.permutation(len(table)), self._copies(number)
            blocks[number] = table[order[chosen(len(table))][copies.index(number) :: len(copies)]]
        count, rng = min(map(len, blocks.values())), np.random.default_rng([seed, stream])
        rows = np.hstack(
            [
                blocks[k][:count] if k in blocks else x.sample(count, rng)
                for k, x in enumerate(self.parts)
            ]
        )
        return rows if self.terms is None else evaluate_all(self.terms, rows)

    def whole(self) -> Atoms:
        if len(self.parts) == 1 and self.terms is None:
            return self.parts[0].atoms
        law = Atoms(self._rows(lambda _: slice(None), 0, 1))
        law.observations, law.from_data = len(law.points), True
        return law

    def split(self, learnt: Callable[[int], int], seed: int) -> tuple[Array, Array]:
        """Rows to learn from and rows to test on."""
        return (
            self._rows(lambda count: slice(learnt(count)), seed, 2),
            self._rows(lambda count: slice(learnt(count), None), seed, 3),
        )


def shrunk_frame(points: Array) -> Frame:
    """The mean and covariance, with the correlations drawn to their average as noise warrants."""
    clipped = np.clip(points, *np.percentile(points, _CLIPPED, axis=0))
    points = np.where(np.ptp(clipped, axis=0) > 0, clipped, points)
    (count, size), centre, scales = points.shape, points.mean(axis=0), points.std(axis=0)
    varies = np.ptp(points, axis=0) > 0
    scores, size = (points - centre)[:, varies] / scales[varies], int(varies.sum())
    correlation, apart = scores.T @ scores / count, ~np.eye(size, dtype=bool)
    if size > 1:
        target = np.where(apart, np.clip(correlation[apart].mean(), 0, 0.999), 1)
        noise = ((scores**2).T @ scores**2 / count - correlation**2)[apart] @ np.ones(apart.sum())
        noise *= (1 - correlation[apart] ** 2).mean() / count
        distance = ((correlation - target) ** 2).sum()
        correlation += np.clip(noise / max(distance, 1e-300), 1e-6, 1) * (target - correlation)
    factor = np.zeros((len(centre), size))
    factor[varies] = scales[varies, None] * np.linalg.cholesky(correlation + 1e-10 * np.eye(size))
    return Frame(centre, factor)


def serial_correlation(points: Array) -> float:
    """The largest correlation of a column's ranks with those of the row before."""
    ranks = scipy.stats.rankdata(points[:20_000, :200], axis=0)
    steps = np.diff(ranks, axis=0)
    if (((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)) & steps.any(axis=0)).any():
        return 0.0  # Rows that are sorted no longer show their order in time.
    ranks -= ranks.mean(axis=0)
    lagged = (ranks[1:] * ranks[:-1]).sum(axis=0)
    return float((lagged / np.maximum((ranks**2).sum(axis=0), 1e-300)).max())
