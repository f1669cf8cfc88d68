"""Individual chance constraints: b + q(a) ≤ 0, where q(a) is the p-quantile of aᵀξ."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...distributions.laws.law import Law, onto_values
from ...lazy import scipy
from ..reading.requirement import NEAR, Assessment
from .batch import Cuts
from .bilinear import Bilinear, Group

#: The share of the risk, either side of the quantile, that a sampled gradient averages over.
WINDOW = 0.3
# In units: a spread so small that the random term has no direction.
_NO_SPREAD = 1e-13
_LEAST_RADIUS = 0.5


class _Lines(NamedTuple):
    """Terms of rank one have a(x) = axis × s(x), so q is a line on each side of s = 0."""

    #: Among the coefficients, each term's axis; and on the pattern, its s.
    axes: Array
    lengths: Array
    #: For each term: whether the bounds let s be above zero, and below.
    can_rise: Array
    can_fall: Array


class Quantiles(Bilinear):
    """A cut is the inequality at the point of ξ that binds, which is the gradient of q."""

    def statistic(self, law: Law, p: float, rows: Array) -> Array:
        return rows[:, 0] + self.verifier.quantiles(law, rows[:, 1:], p)

    def gradients(self, law: Law, p: float, rows: Array) -> Array:
        return np.column_stack([np.ones(len(rows)), law.gradients(rows[:, 1:], p)])

    def screened(self, law: Law, p: float, rows: Array, spreads: Array) -> Array:
        values = rows[:, 0] + self.verifier.quantile_bound(law, rows[:, 1:], p)
        is_near = values > -NEAR * spreads
        if is_near.any():
            values[is_near] = self.statistic(law, p, rows[is_near])
        return values

    def cuts(self, seen: Assessment, is_chosen: Array, window: float | None = None) -> Cuts:
        coefficients, values = self.matrix @ seen.x, seen.excess.copy()
        is_flat, is_bound = seen.spread <= _NO_SPREAD * self.units, seen.is_far_inside
        # With no random term, a line is followed on the side that the bounds allow.
        if (is_turned := is_chosen & is_flat & (self.ranks_of_maps == 1)).any():
            lines, turned = self._lines, is_turned[self.owners]
            sides = np.where(lines.can_rise, 1, -1)[self.owners]
            coefficients[turned], is_bound = (sides * lines.axes)[turned], is_bound | is_turned
            is_flat &= ~is_turned
        for law, p, terms, places in self.groups_of(is_chosen & is_bound):
            values[terms] = self.statistic(law, p, coefficients[places])
        slopes, offsets = np.zeros(len(self.owners)), np.zeros(self.size)
        slopes[self.starts[is_chosen]] = 1
        for law, _, _, places in self.groups_of(is_chosen):
            slopes[places[:, 1:]] = law.frame.centre
        for group in self.groups_of(is_chosen & ~self.is_sampled & ~is_flat):
            rows = coefficients[group.places]
            slopes[group.places[:, 1:]] = self._binding(group, rows, values[group.terms])
        for law, p, terms, places in self.groups_of(is_chosen & self.is_sampled):
            for term, own in zip(terms.tolist(), places):
                boundary = self.verifier.boundary(law, coefficients[own][None], p, window or WINDOW)
                slopes[own[1:]] = boundary.weights @ boundary.points
                offsets[term] = values[term] - boundary.level
        return Cuts(self.in_columns(slopes), offsets)

    def _binding(self, group: Group, rows: Array, values: Array) -> Array:
        """Points of ξ that give the rows these values exactly, whatever the gradient's error."""
        law, directions = group.law, rows[:, 1:]
        points = np.tile(law.frame.centre, (len(rows), 1))
        if (turns := ~self.is_piecewise_linear[group.terms]).any():
            points[turns] = law.gradients(directions[turns], group.p)
        return onto_values(law, points, directions, values - rows[:, 0])

    @cached_property
    def is_piecewise_linear(self) -> Array:
        return self.ranks <= 1

    @cached_property
    def is_discrete(self) -> Array:
        return self.by_group([not group.law.continuous for group in self.groups])

    @cached_property
    def is_sampled(self) -> Array:
        has_gradient = self.by_group([group.law.has_gradient for group in self.groups])
        return ~has_gradient if has_gradient.all() else ~has_gradient & ~self.is_piecewise_linear

    @cached_property
    def _is_regular(self) -> Array:
        return self.by_group([law.is_known_regular(p) for law, p, *_ in self.groups])

    @cached_property
    def is_convex(self) -> Array:
        """By a theorem on the law; or in rank one, where q bends up or keeps to one side."""
        is_convex = (self._is_regular & ~self.is_sampled) | (self.ranks == 0)
        if not is_convex.all() and (is_line := self.ranks_of_maps == 1).any():
            up, down = self._slopes
            is_convex |= is_line & (~(self._lines.can_rise & self._lines.can_fall) | (up >= down))
        return is_convex

    @cached_property
    def _lines(self) -> _Lines:
        (rows, places, values), pattern = self.random_entries, self.pattern
        # The longest column of a(x) serves as its axis.
        sizes = np.bincount(places, values**2, len(pattern.terms))
        longest = np.full(self.size, -1)
        order = np.argsort(sizes, kind="stable")
        longest[pattern.terms[order]] = order
        axes = np.bincount(rows, values * (places == longest[self.owners[rows]]), len(self.owners))
        squares = np.bincount(self.owners, axes**2)
        lengths = self.in_columns(axes) / np.where(squares > 0, squares, 1)[pattern.terms]

        def most(weights: Array) -> Array:
            ends = np.where(weights > 0, self.upper[pattern.columns], self.lower[pattern.columns])
            return np.bincount(pattern.terms, weights * np.where(weights, ends, 0), self.size)

        can_fall = most(-lengths) > 0
        return _Lines(axes, lengths, (most(lengths) > 0) | ~can_fall, can_fall)

    @cached_property
    def _slopes(self) -> Array:
        """In rank one, the slopes of q in s above zero and below. NaN if not needed, or dear."""
        lines, slopes = self._lines, np.full((2, self.size), np.nan)
        for found, sign, happens in zip(slopes, (1, -1), (lines.can_rise, lines.can_fall)):
            for law, p, terms, places in self.groups_of(happens & (self.ranks_of_maps <= 1)):
                axes = sign * lines.axes[places[:, 1:]]
                if law.has_quick_quantiles(axes):
                    found[terms] = sign * self.verifier.quantiles(law, axes, p)
        return slopes

    @cached_property
    def linear_cuts(self) -> Sequence[tuple[Array, Array]]:
        if not (is_line := self.ranks_of_maps <= 1).any():
            return ()
        lines, sides = self._lines, np.array([self._lines.can_rise, self._lines.can_fall])
        is_known = is_line & self.is_convex & ~(np.isnan(self._slopes) & sides).any(axis=0)
        fixed = self.in_columns(np.isin(np.arange(len(self.owners)), self.starts))
        return [
            (is_known & happens, fixed + np.nan_to_num(slopes)[self.pattern.terms] * lines.lengths)
            for slopes, happens in zip(self._slopes, sides)
        ]

    @cached_property
    def centre_cuts(self) -> tuple[Array, Array]:
        slopes = np.ones(len(self.owners))
        for law, _, _, places in self.groups:
            slopes[places[:, 1:]] = law.frame.centre
        return self.in_columns(slopes), self._is_regular

    @cached_property
    def radii(self) -> Array:
        """That of a normal law, unless the law has its own. A concave quantile gets none."""
        own = self.by_group([law.conic_radius(p) for law, p, *_ in self.groups])
        usual = np.maximum(
            scipy.special.ndtri(self.by_group([x.p for x in self.groups])), _LEAST_RADIUS
        )
        return np.where(np.isnan(own), usual, np.maximum(own, 0))

    @cached_property
    def is_conic(self) -> Array:
        return self.by_group([law.conic_radius(p) >= 0 for law, p, *_ in self.groups])
