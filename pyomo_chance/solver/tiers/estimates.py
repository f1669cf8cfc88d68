"""Quick estimates of a requirement's quantile. They guide the search, and verify nothing."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Array, chunks, dense, row_norms
from ...distributions.laws.atoms import drawn
from ...distributions.laws.law import default_sample_size
from ...distributions.numerics.order_statistics import graded_quantile, near_quantile
from .. import budgets
from ..batches.bilinear import Bilinear
from ..batches.quantiles import Quantiles
from ..reading.problem import Problem
from ..reading.requirement import Shape

#: Some of a requirement's inequalities, or None for all.
Rows = Sequence[int] | None

# A row is measured in its spread, but no less than this share of what one column adds to that.
_LEAST_SCALE = 0.3


def estimate(problem: Problem, number: int) -> Estimate:
    shape, batch = problem.shape(number), problem.batches[problem.batch_numbers[number]]
    is_quick = shape.law.is_elliptical or shape.law.is_support or shape.law.is_worst_case
    if isinstance(batch, Bilinear) and (is_quick or not isinstance(batch, Quantiles)):
        return ByFormula(shape, batch)
    return OnDraws(shape, problem.verifier.seed)


class Estimate:
    """Points and slopes are over the requirement's own columns, and levels are in ``scales``."""

    #: The numbers that it handles to judge one point.
    size: int
    #: Whether it has only a sample of a law that is itself a list of points.
    is_thinned = False

    def __init__(self, shape: Shape) -> None:
        self.law, self.p, self.columns = shape.law, shape.p, shape.columns
        #: The law that it follows.
        self.sample: Any = self.law
        centre = self.law.frame.centre
        #: For each inequality: its row with ξ at the centre, and the spread that each column adds.
        self.centres = np.array([shape.row_at(centre, k) for k in range(shape.count)])
        self._factors = [
            dense(shape.part(k)[1:].T @ self.law.frame.factor) for k in range(shape.count)
        ]
        self.spreads = np.array([row_norms(factor) for factor in self._factors])
        self.scales = np.ones(shape.count)

    def rescale(self, x: Array, step: float) -> None:
        """Measure each inequality in its spread at a point, near which columns move by ``step``."""
        steps = np.r_[1, np.full(len(x) - 1, step)]
        added = (self.spreads * steps).sum(axis=1) / np.maximum((self.spreads > 0).sum(axis=1), 1)
        now = [np.linalg.norm(x @ factor) for factor in self._factors]
        scales = np.maximum(now, _LEAST_SCALE * added)
        self.scales = np.where(scales > 0, scales, scales.max() or 1)

    def tangent(self, x: Array, window: float, rows: Rows = None) -> tuple[float, Array]:
        """The quantile of the largest row, averaged over a window, and its gradient."""
        raise NotImplementedError

    def after_moves(self, x: Array, places: Array, steps: Array, rows: Rows = None) -> Array:
        """The quantile of the largest row after each of some moves of one column."""
        raise NotImplementedError

    def spreads_after_moves(self, x: Array, row: int, places: Array, steps: Array) -> Array:
        factor = self._factors[row]
        now = x @ factor
        variances = now @ now + 2 * steps * (factor @ now)[places]
        variances += (steps * self.spreads[row, places]) ** 2
        return np.sqrt(np.maximum(variances, 0)) / self.scales[row]

    def rows_after_moves(self, x: Array, places: Array, steps: Array) -> Array:
        """The same for each row by itself. The first move must be of no size."""
        found = np.empty((len(self.scales), len(places)))
        for k in range(len(self.scales)):
            is_felt = (self.spreads[k, places] > 0) | (self.centres[k, places] != 0)
            is_felt[0] = True
            levels = self.after_moves(x, places[is_felt], steps[is_felt], [k])
            found[k], found[k, is_felt] = levels[0], levels
        return found


class ByFormula(Estimate):
    """The batch's own statistic, which is no estimate at all."""

    def __init__(self, shape: Shape, batch: Bilinear) -> None:
        super().__init__(shape)
        self._batch = batch
        self._block = dense(shape.block)
        self.size = self._block.size

    def tangent(self, x: Array, window: float, rows: Rows = None) -> tuple[float, Array]:
        gradient = self._batch.gradients(self.law, self.p, (self._block @ x)[None])[0]
        slopes = gradient @ self._block / self.scales[0]
        return float(slopes @ x), slopes

    def after_moves(self, x: Array, places: Array, steps: Array, rows: Rows = None) -> Array:
        moved = self._block @ x + steps[:, None] * self._block.T[places]
        return self._batch.statistic(self.law, self.p, moved) / self.scales[0]


class OnDraws(Estimate):
    """The same draws serve every point, so that their noise cancels in a difference."""

    def __init__(self, shape: Shape, seed: int) -> None:
        super().__init__(shape)
        law, count = self.law, int(np.count_nonzero(self.spreads))
        most = budgets.DRAWS.at(count)
        failing = max(budgets.FAILING_DRAWS, budgets.FAILING_DRAWS_EACH * count)
        wanted = min(default_sample_size(law, max(self.p, 1 - self.p), failing), most)
        is_listed = law.atoms is not None and len(law.atoms.points) <= most
        self.sample = law.atoms if is_listed else drawn(law, 2 ** int(np.log2(wanted)), seed)
        self.is_thinned = law.atoms is not None and not is_listed
        offsets = (self.sample.points - law.frame.centre).T
        #: For each inequality: its random columns, and their errors in each draw.
        self._places = [np.flatnonzero(spreads) for spreads in self.spreads]
        self._errors = [
            np.ascontiguousarray(shape.part(k)[1:].T[places] @ offsets)
            for k, places in enumerate(self._places)
        ]
        self.size = sum(errors.size for errors in self._errors)

    def _values(self, x: Array, rows: Sequence[int]) -> Array:
        """A row for each of some inequalities, and a column for each draw."""
        values = np.array([x[self._places[k]] @ self._errors[k] for k in rows])
        values += (self.centres[rows] @ x)[:, None]
        values /= self.scales[rows, None]
        return values

    def tangent(self, x: Array, window: float, rows: Rows = None) -> tuple[float, Array]:
        rows = rows or list(range(len(self.scales)))
        values = self._values(x, rows)
        near, weights = near_quantile(values.max(axis=0), self.sample.weights, self.p, window)
        owners, slopes = np.array(rows)[values[:, near].argmax(axis=0)], np.zeros(len(x))
        for k in set(owners.tolist()):
            shares = weights * (owners == k) / self.scales[k]
            slopes += shares.sum() * self.centres[k]
            slopes[self._places[k]] += self._errors[k][:, near] @ shares
        return float(slopes @ x), slopes

    def after_moves(self, x: Array, places: Array, steps: Array, rows: Rows = None) -> Array:
        rows = rows or list(range(len(self.scales)))
        values, found = self._values(x, rows), np.empty(len(places))
        for part in chunks(len(places), values.shape[1], 200_000):
            moved, largest = places[part], np.array(-np.inf)
            for k, now in zip(rows, values):
                sizes, is_random = steps[part] / self.scales[k], self.spreads[k, moved] > 0
                after = now + (sizes * self.centres[k, moved])[:, None]
                errors = self._errors[k][np.searchsorted(self._places[k], moved[is_random])]
                after[is_random] += sizes[is_random, None] * errors
                largest = np.maximum(largest, after)
            found[part] = graded_quantile(largest, self.sample.weights, self.p, self.law.continuous)
        return found
