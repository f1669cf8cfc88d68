"""Shortages and tail averages: T(r) - t ≤ 0, where r holds the rows (b, a) of the branches."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Array, dense
from ...distributions.inference.tail_averages import ManyShortages, thinner_side
from ...distributions.laws.law import Law
from ..reading.requirement import Assessment
from .batch import Compiled, Cuts
from .bilinear import Bilinear


class TailAverages(Bilinear):
    """Each law is a ``Zonoid``. T is convex under any distribution, so every cut is valid."""

    def __init__(self, problem: Compiled, numbers: Array) -> None:
        super().__init__(problem, numbers)
        self._zonoids: list[Any] = [problem.requirements[k].law for k in numbers.tolist()]
        self._is_floored = np.array([x.is_floored and x.count == 1 for x in self._zonoids])
        self._is_mean = np.array([not x.p for x in self._zonoids])
        is_pooled = self._is_floored & self._is_mean
        is_pooled &= [ManyShortages.takes(each.law) for each in self._zonoids]
        #: Shortages of one quantity each, which are many, and the groups of all the others.
        self._pooled, self._others = np.flatnonzero(is_pooled), list(self.groups_of(~is_pooled))
        laws = [self._zonoids[k].law for k in self._pooled.tolist()]
        self._shortages = ManyShortages(laws)
        self._pooled_spreads = np.array([law.frame.spread(np.ones(1)) for law in laws])
        self._latest: tuple[bytes, Array, Array] | None = None

    def statistic(self, law: Law, p: float, rows: Array) -> Array:
        return rows[:, 0] + law.quantiles(rows[:, 1:], [p])[0]

    def gradients(self, law: Law, p: float, rows: Array) -> Array:
        return np.column_stack([np.ones(len(rows)), law.gradients(rows[:, 1:], p)])

    def _at(self, x: Array) -> tuple[Array, Array]:
        """The slope in each coefficient, and each term's spread. A value needs the slopes too."""
        if self._latest is None or self._latest[0] != x.tobytes():
            coefficients = self.matrix @ x
            slopes, spreads = np.ones(len(coefficients)), np.empty(self.size)
            places = self.starts[self._pooled, None] + [1, 2]
            slopes[places] = self._shortages.gradients(coefficients[places])
            spreads[self._pooled] = np.abs(coefficients[places[:, 1]]) * self._pooled_spreads
            for law, p, terms, places in self._others:
                slopes[places] = self.gradients(law, p, coefficients[places])
                spreads[terms] = law.frame.spread(coefficients[places[:, 1:]])
            self._latest = x.tobytes(), slopes, spreads
        return self._latest[1:]

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """A shortage is about the spread times the probability of the thinner side of its kink."""
        slopes, spreads = self._at(x)
        values = np.bincount(self.owners, slopes * (self.matrix @ x))
        shares = thinner_side(slopes[self.starts + 1], self._is_mean)
        return values, spreads * np.where(self._is_floored, shares, 1)

    def norms(self, seen: Assessment) -> Array:
        return self._at(seen.x)[1]

    def cuts(self, seen: Assessment, is_chosen: Array, window: float | None = None) -> Cuts:
        slopes = self._at(seen.x)[0] * is_chosen[self.owners]
        return Cuts(self.in_columns(slopes), np.zeros(self.size))

    @cached_property
    def _fixed_scales(self) -> Array:
        """The a of each shortage in one quantity, if no Var is in that; otherwise zero."""
        scales, random = np.zeros(self.size), self.matrix[self.starts[self._pooled] + 2]
        is_fixed = np.ravel(abs(random[:, 1:]).sum(axis=1)) == 0
        scales[self._pooled] = dense(random[:, :1])[:, 0] * is_fixed
        return scales

    @cached_property
    def fixed_spreads(self) -> Array:
        """Their spreads s. Each is then s·g(z), for the mean z of its branch in spreads."""
        spreads = np.abs(self._fixed_scales)
        spreads[self._pooled] *= self._pooled_spreads
        return spreads

    @cached_property
    def bound_parts(self) -> Array:
        """On the pattern: -t."""
        slopes = np.zeros(len(self.owners))
        slopes[self.starts] = 1
        return self.in_columns(slopes)

    @cached_property
    def standard_means(self) -> Array:
        """On the pattern: z."""
        spreads = np.where(self.fixed_spreads > 0, self.fixed_spreads, np.inf)
        return (self.centre_cuts[0] - self.bound_parts) / spreads[self.pattern.terms]

    def losses(self, nodes: Array) -> tuple[Array, Array]:
        """g and its slope, for a row of values of z for each term."""
        values, slopes = np.zeros((2, *nodes.shape))
        pooled = self._pooled
        scales, spreads = self._fixed_scales[pooled], self.fixed_spreads[pooled]
        means = scales * [self._zonoids[k].law.mean[0] for k in pooled.tolist()]
        for k, column in enumerate(nodes[pooled].T):
            rows = np.column_stack([spreads * column - means, scales])
            gradients = self._shortages.gradients(rows)
            values[pooled, k] = (rows * gradients).sum(axis=1) / np.where(spreads > 0, spreads, 1)
            slopes[pooled, k] = gradients[:, 0]
        return values, slopes

    @cached_property
    def is_convex(self) -> Array:
        return np.ones(self.size, bool)

    @cached_property
    def is_piecewise_linear(self) -> Array:
        return np.array([x.table is not None and not x.rests_on_draws for x in self._zonoids])

    @cached_property
    def is_on_table(self) -> Array:
        """Marks those with too many pieces for cuts to find one by one."""
        has_branches = np.array([each.count > 1 for each in self._zonoids])
        return self.is_piecewise_linear & ((self.ranks > 1) | has_branches)

    @cached_property
    def ranks(self) -> Array:
        """Of the random terms alone: a branch's b is among the coefficients, but has no spread."""
        is_random = np.ones(len(self.owners), bool)
        for _, _, terms, places in self.groups:
            step: int = 1 + self._zonoids[terms[0]].law.dimension
            is_random[places[:, 1::step]] = False
        entries = self.random_entries
        widths = self.by_group([group.law.frame.factor.shape[1] for group in self.groups])
        return np.minimum(self.ranks_of(entries, is_random[entries.rows]), widths)

    @cached_property
    def centre_cuts(self) -> tuple[Array, Array]:
        """By Jensen's inequality, no statistic here is below the mean."""
        slopes = np.ones(len(self.owners))
        for law, _, _, places in self.groups:
            slopes[places[:, 1:]] = law.frame.centre
        return self.in_columns(slopes), self.is_convex

    @cached_property
    def first_cuts(self) -> Sequence[tuple[Array, Array]]:
        """That cut is a shortage's asymptote, which no tangent near the optimum replaces."""
        return [(self._is_floored & ~self.is_on_table, self.centre_cuts[0])]

    @cached_property
    def linear_cuts(self) -> Sequence[tuple[Array, Array]]:
        """One branch that is not random is its own mean. The floor is a bound on t."""
        is_single = np.array([each.count == 1 for each in self._zonoids])
        return [(is_single & (self.ranks == 0), self.centre_cuts[0])]

    @cached_property
    def _conic_radii(self) -> Array:
        return self.by_group([law.conic_radius(p) for law, p, *_ in self.groups])

    @cached_property
    def is_conic(self) -> Array:
        return ~np.isnan(self._conic_radii)

    @cached_property
    def radii(self) -> Array:
        usual = [each.usual_radius for each in self._zonoids]
        return np.where(self.is_conic, self._conic_radii, usual)
