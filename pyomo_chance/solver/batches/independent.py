"""A joint chance constraint on independent right-hand sides, whose probability is a product."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...arrays import Array
from ...distributions.inference.independent_sums import IndependentSums, Lines, lines_of
from ...lazy import scipy
from ..reading.requirement import Assessment
from .batch import Batch, Compiled, Cuts, Pattern

# With less than this many times the least risk for each sum, what is left out would show.
_RESOLUTION = 100
# In spreads: the step of a difference.
_STEP = 1e-3


class IndependentRows(Batch):
    """One term: the t for which Π P(sum ≤ its limit + t) = p, times the widest spread.

    Rows on the same sum share its limit, which is the tightest of theirs. Under a log-concave
    density the term is convex (Prékopa).
    """

    def __init__(self, problem: Compiled, number: int, lines: Lines, sums: IndependentSums) -> None:
        super().__init__(problem, np.array([number]))
        requirement = problem.requirements[number]
        self.law, self.p = requirement.law, requirement.p
        self.sums, self.owners, self.spread = sums, lines.owners, float(lines.spreads.max())
        firsts = requirement.start + np.flatnonzero(requirement.places == 0)
        in_spreads = scipy.sparse.diags(1 / lines.spreads) @ problem.matrix[firsts]
        offsets = lines.offsets, (np.arange(len(firsts)), np.zeros(len(firsts), int))
        #: The map from x to what each row adds to its sum, in that row's spreads.
        self.fixed = scipy.sparse.csr_array(
            in_spreads + scipy.sparse.csr_array(offsets, in_spreads.shape)
        )
        columns = np.union1d(self.fixed.indices, [0])
        self.pattern = Pattern(np.zeros(len(columns), int), columns, 1)

    @classmethod
    def of(cls, problem: Compiled, number: int) -> IndependentRows | None:
        """None if the requirement is not of this kind."""
        requirement, law = problem.requirements[number], problem.requirements[number].law
        if not (problem.is_right_hand_side[number] and law.has_gradient) or law.is_worst_case:
            return None
        constants = np.zeros(problem.matrix.shape[0])
        own = slice(requirement.start, requirement.stop)
        constants[own] = problem.matrix[own] @ np.eye(1, problem.matrix.shape[1])[0]
        lines = lines_of(law, requirement.sparse_rows(constants)[:, 1:])
        if lines is None:
            return None
        sums = IndependentSums(law, lines.directions)
        is_resolved = (1 - requirement.p) / sums.count > _RESOLUTION * sums.least_risk
        return cls(problem, number, lines, sums) if is_resolved else None

    @cached_property
    def is_convex(self) -> Array:
        return np.array([self.law.is_log_concave])

    def limits(self, x: Array) -> Array:
        """The most that each sum may be."""
        limits = np.full(self.sums.count, np.inf)
        np.minimum.at(limits, self.owners, -(self.fixed @ x))
        return limits

    def risks(self, limits: Array) -> Array:
        """-log of the probability of each sum. These add up."""
        return -np.log(np.maximum(self.sums.cdf(limits), 1e-300))

    @cached_property
    def _brackets(self) -> Array:
        """The quantiles when each sum has all the risk, and when they share it equally."""
        levels = np.outer([self.p, self.p ** (1 / self.sums.count)], np.ones(self.sums.count))
        return self.sums.quantiles(levels)

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        limits, budget = self.limits(x), -np.log(self.p)

        def surplus(level: float) -> float:
            return float(np.log(max(self.risks(limits + level).sum(), 1e-300) / budget))

        low, high = (self._brackets - limits).max(axis=1)
        if high - low <= 1e-12 or surplus(high) >= 0:
            level = high
        else:
            level = (
                low if surplus(low) <= 0 else scipy.optimize.brentq(surplus, low, high, xtol=1e-11)
            )
        return np.array([level * self.spread]), np.array([self.spread])

    def cuts(self, seen: Assessment, is_chosen: Array, window: float | None = None) -> Cuts:
        """Each sum counts by the slope of its risk, through its tightest row."""
        limits, values = self.limits(seen.x), self.fixed @ seen.x
        at = limits + seen.excess[0] / self.spread
        slopes = self.risks(at - _STEP) - self.risks(at + _STEP)
        is_tightest = -values <= limits[self.owners]
        weights = is_tightest * (slopes / np.bincount(self.owners, is_tightest))[self.owners]
        cut = self.spread * (weights / weights.sum() @ self.fixed)[self.pattern.columns]
        cut[0] += seen.excess[0] - cut @ seen.x[self.pattern.columns]
        return Cuts(cut, np.zeros(1))
