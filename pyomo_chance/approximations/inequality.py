"""One inequality to be approximated, with the units in which its rows are written."""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

import numpy as np

from ..arrays import Array, Matrix, beside, dense, row_norms, unit_rows
from ..distributions.laws.law import Law
from ..geometry.span import Span, random_factor, spanning_rows, whitened
from ..lazy import scipy
from ..limits import MAX_VERTEX_RANK
from .big_m import largest
from .plan import Plan

#: A random term below this share of its unit has no direction to speak of.
VANISHED = 1e-7
# Solvers drop or refuse a row with a coefficient of 1e15, or a constant of 1e20.
_MOST_COEFFICIENT, _CONSTANT_LEEWAY = 2.0**40, 2.0**20


class Features(Protocol):
    """What is known of the features f of a constraint. The first is the number 1."""

    @property
    def sizes(self) -> Array:
        """About how large each is."""

    @property
    def lasting_box(self) -> tuple[Array, Array]:
        """Bounds that outlast a change to a Param."""

    @property
    def bounding_box(self) -> tuple[Array, Array] | None:
        """Their present bounds, where auxiliary variables need bounds too, as in a Disjunct."""

    def are_linear(self, rows: Array) -> bool:
        """Whether these features are linear in the decisions."""


class PlainColumns:
    """Features that are the columns of a matrix, with these bounds."""

    def __init__(self, low: Array, high: Array) -> None:
        self.sizes, self.lasting_box, self.bounding_box = np.ones(len(low)), (low, high), None

    def are_linear(self, rows: Array) -> bool:
        return True


class Inequality:
    """fᵀ(fixed + random @ ξ) ≤ 0 with probability ``p``."""

    def __init__(
        self, law: Law, p: float, fixed: Array, random: Matrix, features: Features
    ) -> None:
        self.law, self.p, self.fixed, self.random, self.features = law, p, fixed, random, features

    def under(self, law: Law, p: float | None = None) -> Inequality:
        """The same inequality under another law, or at another probability."""
        return Inequality(law, p or self.p, self.fixed, self.random, self.features)

    @cached_property
    def is_right_hand_side(self) -> bool:
        """Whether no random quantity multiplies a decision."""
        return not self.random.nonzero()[0].any()

    @cached_property
    def sign(self) -> int:
        """In rank one: the sign that the bounds give a(u) along its basis, or zero if none."""
        if self.basis is None or len(self.basis) != 1:
            return 0
        along, box = (self.random @ self.basis[0])[None], self.features.lasting_box
        return int(largest(-along, *box)[0] <= 0) - int(largest(along, *box)[0] <= 0)

    @cached_property
    def factor(self) -> Matrix:
        """W such that the spread of the random term is ‖Wᵀf‖."""
        return random_factor(self.law, self.random)

    @cached_property
    def basis(self) -> Array | None:
        """Rows that span a(u); None if the rank is too high for vertices."""
        basis = spanning_rows(self.random, MAX_VERTEX_RANK)
        if basis is None and self.factor.shape[1] <= MAX_VERTEX_RANK:
            return self.random_rows  # The law itself spans little.
        return basis

    @cached_property
    def whitened(self) -> tuple[Span, Array]:
        """The coordinates of ξ that it depends on, and the map to them from ξ - centre."""
        basis = self.basis
        if basis is None:
            is_narrow = self.rank < self.law.dimension
            basis = self.random_rows if is_narrow else np.eye(self.law.dimension)
        key = "span", basis.shape, hash(basis.tobytes())
        return self.law.remember(key, lambda: whitened(self.law, basis))

    @property
    def span(self) -> Span:
        return self.whitened[0]

    def direction_at(self, span: Span, features: Array | None) -> Array | None:
        """The unit direction of the random term at these features, if it has one there."""
        if features is None:
            return None
        direction = (features @ self.random) @ span.embedding
        return unit_rows(direction) if np.linalg.norm(direction) > VANISHED * self.unit else None

    @property
    def random_rows(self) -> Array:
        return dense(self.random[np.unique(self.random.nonzero()[0])])

    @cached_property
    def rank(self) -> int:
        width = self.factor.shape[1]
        return width if self.basis is None else min(len(self.basis), width)

    @cached_property
    def unit(self) -> float:
        """The size of the random coefficients. Auxiliary variables are measured in it."""
        return self._size_at(self.features.sizes)

    def _size_at(self, sizes: Array) -> float:
        size = (row_norms(self.factor) * sizes).max(initial=0)
        return float(2.0 ** np.round(np.log2(size))) if size > 0 else 1.0

    def reach(self, coefficients: Matrix) -> Array:
        """Bounds on |row @ f|, which big-M needs inside a Disjunct. Infinite elsewhere."""
        if (box := self.features.bounding_box) is None:
            return np.full(coefficients.shape[0], np.inf)
        rows = dense(coefficients)
        return np.maximum(largest(rows, *box), largest(-rows, *box))

    def rows_at(self, formulation: str, centre: Array, embedding: Array, points: Array) -> Plan:
        """The inequality at each point ``centre + embedding @ z``, with its guarantee unset."""
        rank, images = embedding.shape[1], centre + points @ embedding.T
        width = np.count_nonzero(np.abs(self.fixed) + row_norms(self.random))
        if len(points) <= 8 or width <= 2 * rank + 4 or not self._can_name_coordinates:
            rows = self.fixed + images @ self.random.T
            noise = 1e-15 * (np.abs(self.fixed) + np.abs(images).max(axis=0) @ abs(self.random).T)
            rows[np.abs(rows) <= noise] = 0
            return Plan(formulation, "", rows * self.row_scale, images, rank)
        # Naming the few coordinates once keeps each of the many rows short.
        named = np.column_stack([self.random @ embedding, self.fixed + self.random @ centre])
        rows = np.column_stack([points, np.ones(len(points))]) * self.unit * self.row_scale
        return Plan(
            formulation,
            "",
            beside(scipy.sparse.csr_array((len(points), len(self.fixed))), rows),
            images,
            rank,
            definitions=beside(named.T / self.unit, -np.eye(rank + 1)) * self.definition_scale,
            equalities=rank,
            bounds=np.tile([-np.inf, np.inf], (rank + 1, 1)),
        )

    @cached_property
    def row_scale(self) -> float:
        """Lifts a random term that would vanish in a solver's tolerance, and lowers a huge one."""
        sizes = self.features.sizes
        least = self._size_at(np.minimum(sizes, 1)) if sizes.max() > 1 else self.unit
        if least >= 1e-3:
            return min(1.0, _MOST_COEFFICIENT / self.unit)
        centred = np.abs(self.fixed + self.random @ self.law.frame.centre)
        biggest = max(centred[1:].max(initial=0), centred[0] / _CONSTANT_LEEWAY, least)
        return min(1 / least, max(1.0, 2.0 ** np.floor(np.log2(_MOST_COEFFICIENT / biggest))))

    @property
    def definition_scale(self) -> float:
        """Keeps a large unit from shrinking other coefficients to what a solver would drop."""
        return max(1.0, self.unit * self.row_scale)

    @property
    def _can_name_coordinates(self) -> bool:
        """An equality that named a nonlinear a(u) would not be convex."""
        features = self.features
        return features.bounding_box is None and features.are_linear(self.random.nonzero()[0])
