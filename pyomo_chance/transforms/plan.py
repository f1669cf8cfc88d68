"""One inequality to be expanded, and the rows planned for it, as numbers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, Matrix, dense, row_norms
from ..components.chance_data import ChanceConstraintData
from ..components.lookup import enclosing_disjuncts
from ..distributions.law import Law
from ..geometry.big_m import largest
from ..geometry.span import random_factor, spanning_rows
from ..lazy import scipy
from ..limits import MAX_VERTEX_RANK
from .bounds import feature_bounds

_SMALL = 2000


@dataclass
class Plan:
    """Linear rows over the form's features, followed by auxiliary variables."""

    formulation: str
    guarantee: str
    #: ``rows @ x <= 0``, one for each of ``points`` where there are any.
    rows: Matrix
    points: Array
    rank: int
    accuracy: float | None = None
    is_regular: bool | None = None
    #: ``definitions @ x <= 0``, or ``== 0`` for the first ``equalities`` of them.
    definitions: Matrix = None
    equalities: int = 0
    #: The bounds of the auxiliary variables, one pair a row.
    bounds: Array = field(default_factory=lambda: np.empty((0, 2)))
    binary: bool = False
    #: Whether the last auxiliary variable is at least the norm of the others.
    cone: bool = False
    #: What the inequality was multiplied by.
    scale: float = 1.0
    #: Symbolic terms to add to some rows: (row, coefficient, auxiliary variable).
    symbolic_terms: Sequence[tuple[int, Any, int]] = ()

    @property
    def matrices(self) -> list[Matrix]:
        """The rows, and the definitions if there are any."""
        return [matrix for matrix in (self.rows, self.definitions) if matrix is not None]


class Inequality:
    """fᵀ(fixed + random @ ξ) ≤ 0 with probability ``p``, for the features f of a constraint."""

    def __init__(self, constraint: ChanceConstraintData, law: Law, number: int, p: float) -> None:
        self.constraint, self.law, self.number, self.p = constraint, law, number, p
        self.features = constraint.form.features
        self.fixed, self.random = constraint.form.matrices(number)

    def under(self, law: Law) -> Inequality:
        """The same inequality under another law."""
        return Inequality(self.constraint, law, self.number, self.p)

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

    @property
    def random_rows(self) -> Array:
        return dense(self.random[np.unique(self.random.nonzero()[0])])

    @property
    def rank(self) -> int:
        width = self.factor.shape[1]
        return width if self.basis is None else min(len(self.basis), width)

    @cached_property
    def unit(self) -> float:
        """The size of the random coefficients. Auxiliary variables are measured in it."""
        size = (row_norms(self.factor) * self.constraint.form.parameter_sizes()).max(initial=0)
        return float(2.0 ** np.round(np.log2(size))) if size > 0 else 1.0

    @cached_property
    def in_disjunct(self) -> bool:
        return bool(enclosing_disjuncts(self.constraint))

    def reach(self, coefficients: Matrix) -> Array:
        """Bounds on |row @ f|, which big-M needs inside a Disjunct. Infinite elsewhere."""
        if not self.in_disjunct:
            return np.full(coefficients.shape[0], np.inf)
        rows, box = dense(coefficients), feature_bounds(self.features)
        return np.maximum(largest(rows, *box), largest(-rows, *box))

    def rows_at(self, formulation: str, centre: Array, embedding: Array, points: Array) -> Plan:
        """The inequality at each point ``centre + embedding @ z``, with its guarantee unset."""
        rank, images = embedding.shape[1], centre + points @ embedding.T
        width = np.count_nonzero(np.abs(self.fixed) + row_norms(self.random))
        if len(points) <= 8 or width <= 2 * rank + 4 or self.in_disjunct or not self._is_linear:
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

    @property
    def row_scale(self) -> float:
        """Lifts a random term that would vanish in a solver's tolerance, and lowers a huge one."""
        return 1 / self.unit if self.unit < 1e-3 else min(1.0, 2.0**40 / self.unit)

    @property
    def definition_scale(self) -> float:
        """Keeps a large unit from shrinking other coefficients to what a solver would drop."""
        return max(1.0, self.unit * self.row_scale)

    @property
    def _is_linear(self) -> bool:
        """Whether a(u) is linear: an equality that named a nonlinear one would not be convex."""
        for row in np.unique(self.random.nonzero()[0]):
            moving = [factor for factor in self.features[row] if factor.is_potentially_variable()]
            if len(moving) > 1 or (moving and moving[0].polynomial_degree() not in (0, 1)):
                return False
        return True


def beside(*blocks: Matrix) -> Matrix:
    """Blocks side by side: sparse, unless they are so small that building that would cost more."""
    if sum(math.prod(block.shape) for block in blocks) <= _SMALL:
        return np.hstack([dense(block) for block in blocks])
    return scipy.sparse.csr_array(scipy.sparse.hstack([scipy.sparse.csr_array(b) for b in blocks]))


def stacked(*blocks: Matrix) -> Matrix:
    """Blocks one above another, with the narrower ones padded on the right."""
    width = max(block.shape[1] for block in blocks)
    if width * sum(block.shape[0] for block in blocks) <= _SMALL:
        return np.vstack([beside(b, np.zeros((b.shape[0], width - b.shape[1]))) for b in blocks])
    padded = [scipy.sparse.csr_array(block, copy=True) for block in blocks]
    for block in padded:
        block.resize((block.shape[0], width))
    return scipy.sparse.csr_array(scipy.sparse.vstack(padded))


def split_risk(constraint: ChanceConstraintData) -> tuple[float, ...]:
    """An equal share of the risk for each inequality that is random (Bonferroni)."""
    is_random = [
        bool(values[columns > 0].any()) for _, columns, values in constraint.form.inequalities
    ]
    return tuple((1 - constraint.p) * random / max(sum(is_random), 1) for random in is_random)


def inequalities_of(constraint: ChanceConstraintData) -> list[Inequality]:
    """The inequalities of a constraint, with the risk split among them."""
    law, risks = constraint.form.law(), split_risk(constraint)
    levels = [1 - risk if 0 < risk < 1 - constraint.p else constraint.p for risk in risks]
    return [Inequality(constraint, law, number, p) for number, p in enumerate(levels)]
