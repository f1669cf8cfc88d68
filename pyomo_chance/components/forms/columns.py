"""Rows of numbers as Pyomo expressions."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.core.expr import LinearExpression, MonomialTermExpression, SumExpression

from ...arrays import Matrix
from ...lazy import scipy
from .form import Feature, feature_expression

# Up to this many columns, passing over zeros is quicker than making a matrix sparse.
_NARROW = 30


class Columns:
    """What the columns of a matrix stand for, ready to be summed into Pyomo expressions."""

    def __init__(self, features: Sequence[Feature]) -> None:
        # For each column: the Var it is linear in, if any, and the rest of the product.
        self.variables: list[Any] = []
        self.factors: list[Any] = []
        self.nonlinear: set[int] = set()
        for feature in features:
            self.append(feature)

    def append(self, feature: Feature) -> None:
        if len(feature) <= 1 and (not feature or feature[0].is_variable_type()):
            self.variables.append(feature[0] if feature else None)
            self.factors.append(None)
            return
        moving = [factor for factor in feature if factor.is_potentially_variable()]
        variable = moving[0] if len(moving) == 1 and moving[0].is_variable_type() else None
        rest = tuple(factor for factor in feature if factor is not variable)
        if moving and variable is None:
            self.nonlinear.add(len(self.variables))
        self.variables.append(variable)
        self.factors.append(feature_expression(rest) if rest else None)

    def sums(self, matrix: Matrix) -> Iterator[Any]:
        """Each row as an expression."""
        if isinstance(matrix, np.ndarray) and matrix.shape[1] <= _NARROW:
            everything = range(matrix.shape[1])
            yield from (self.sum(everything, row) for row in matrix.tolist())
            return
        matrix = scipy.sparse.csr_array(matrix)
        starts, columns, values = (x.tolist() for x in (matrix.indptr, matrix.indices, matrix.data))
        for start, end in pairwise(starts):
            yield self.sum(columns[start:end], values[start:end])

    def sum(self, columns: Sequence[int], values: Sequence[float]) -> Any:
        terms: list[Any] = []
        others: list[Any] = []
        for column, value in zip(columns, values):
            if not value:
                continue
            variable, factor = self.variables[column], self.factors[column]
            coefficient = value if factor is None else value * factor
            if variable is not None:
                terms.append(MonomialTermExpression((coefficient, variable)))
            else:
                (others if column in self.nonlinear else terms).append(coefficient)
        if others and not terms:  # Pyomo's check of units fails on an empty sum.
            return SumExpression(others)
        return sum(others, LinearExpression(terms))


def give_a_value(variable: Any) -> None:
    """If a Var has no value, give it the one nearest to zero that it may take."""
    if variable.value is None and not variable.fixed:
        low, high = variable.bounds
        low, high = -math.inf if low is None else low, math.inf if high is None else high
        if variable.is_integer():
            low, high = np.ceil(low), np.floor(high)
        variable.set_value(float(min(max(0, low), high)), skip_validation=True)
