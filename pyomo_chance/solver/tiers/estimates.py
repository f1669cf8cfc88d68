"""Quick estimates of a requirement's quantile. They guide the search, and verify nothing."""

from __future__ import annotations

import numpy as np

from ...arrays import Array, chunks, dense, row_norms
from ...distributions.laws.atoms import drawn
from ...distributions.laws.elliptical import Elliptical
from ...distributions.laws.law import default_sample_size
from ...distributions.laws.support import Support
from ...distributions.numerics.order_statistics import graded_quantile, near_quantile
from .. import budgets
from ..reading.problem import Problem
from ..reading.requirement import Shape

# A row is measured in its spread, but no less than this share of what one column adds to that.
_LEAST_SCALE = 0.3


def estimate(problem: Problem, number: int) -> ByFormula | OnDraws:
    shape = problem.shape(number)
    if shape.count == 1 and isinstance(shape.law, (Elliptical, Support)):
        return ByFormula(shape)
    return OnDraws(shape, problem.verifier.seed)


class Estimate:
    """Points and slopes are over the requirement's own columns, and levels are in ``scales``."""

    def __init__(self, shape: Shape) -> None:
        self.law, self.p, self.columns = shape.law, shape.p, shape.columns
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


class ByFormula(Estimate):
    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self._block = dense(shape.block)
        self.size = self._block.size

    def tangent(self, x: Array, window: float) -> tuple[float, Array]:
        """The quantile and its gradient."""
        point = self.law.gradient(self._block[1:] @ x, self.p)
        slopes = np.r_[1, point] @ self._block / self.scales[0]
        return float(slopes @ x), slopes

    def after_moves(self, x: Array, places: Array, steps: Array) -> Array:
        """The quantile after each of some moves of one column."""
        rows = self._block @ x + steps[:, None] * self._block.T[places]
        return (rows[:, 0] + self.law.quantiles(rows[:, 1:], [self.p])[0]) / self.scales[0]


class OnDraws(Estimate):
    """The same draws serve every point, so that their noise cancels in a difference."""

    def __init__(self, shape: Shape, seed: int) -> None:
        super().__init__(shape)
        law, most = self.law, budgets.DRAWS.at(int(np.count_nonzero(self.spreads)))
        wanted = min(default_sample_size(law, max(self.p, 1 - self.p), budgets.FAILING_DRAWS), most)
        is_listed = law.atoms is not None and len(law.atoms.points) <= most
        self.sample = law.atoms if is_listed else drawn(law, 2 ** int(np.log2(wanted)), seed)
        offsets = (self.sample.points - law.frame.centre).T
        #: For each inequality: its random columns, and their errors in each draw.
        self._places = [np.flatnonzero(spreads) for spreads in self.spreads]
        self._errors = [
            np.ascontiguousarray(shape.part(k)[1:].T[places] @ offsets)
            for k, places in enumerate(self._places)
        ]
        self.size = sum(errors.size for errors in self._errors)

    def _values(self, x: Array) -> Array:
        """A row for each inequality, and a column for each draw."""
        values = np.array([x[at] @ errors for at, errors in zip(self._places, self._errors)])
        values += (self.centres @ x)[:, None]
        values /= self.scales[:, None]
        return values

    def tangent(self, x: Array, window: float) -> tuple[float, Array]:
        """The mean of the largest row over the draws near its quantile, and its gradient."""
        values = self._values(x)
        near, weights = near_quantile(values.max(axis=0), self.sample.weights, self.p, window)
        owners, slopes = values[:, near].argmax(axis=0), np.zeros(len(x))
        for k in np.unique(owners).tolist():
            shares = weights[owners == k] / self.scales[k]
            slopes += shares.sum() * self.centres[k]
            slopes[self._places[k]] += self._errors[k][:, near[owners == k]] @ shares
        return float(slopes @ x), slopes

    def after_moves(self, x: Array, places: Array, steps: Array) -> Array:
        """The quantile after each of some moves of one column."""
        values, found = self._values(x), np.empty(len(places))
        for part in chunks(len(places), values.shape[1], 200_000):
            moved, sizes, largest = places[part], steps[part], np.array(-np.inf)
            for k, (random, errors) in enumerate(zip(self._places, self._errors)):
                shares, is_random = sizes / self.scales[k], self.spreads[k, moved] > 0
                row = values[k] + (shares * self.centres[k, moved])[:, None]
                which = np.searchsorted(random, moved[is_random])
                row[is_random] += shares[is_random, None] * errors[which]
                largest = np.maximum(largest, row)
            found[part] = graded_quantile(largest, self.sample.weights, self.p, self.law.continuous)
        return found
