"""Equalities that hold in every outcome. Their rows are built when a Pyomo tool first asks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Constraint, NonNegativeIntegers
from pyomo.core.base.constraint import IndexedConstraint

from ...lazy import scipy
from ...stored import Stored, stored_as
from ..forms.columns import Columns
from ..forms.comparison import rounded, terms_of
from ..forms.form import Form
from ..host import pyomo_private as private
from ..host.units import without_units


@stored_as("balance")
@dataclass(eq=False)
class Balance(Stored):
    """An equality with the rules put in. Each column of its form must be zero."""

    original: Any
    form: Form
    #: Whether column 0, the equality at the means, is a row too. If not, the original stays active.
    replaces_original: bool
    is_on: bool = True

    def columns(self) -> list[int]:
        """Those that are rows, with column 0 last."""
        _, columns, values = self.form.inequalities[0]
        random = np.unique(columns[(columns > 0) & (values != 0)]).tolist()
        return random + [0] * self.replaces_original


@stored_as("equalities in every outcome")
class Always(private.StoredComponent, private.FilledOnDemand, IndexedConstraint):
    """The rows for the entries of one Constraint. The chance solver reads the balances instead."""

    def __init__(self) -> None:
        super().__init__(NonNegativeIntegers, ctype=Constraint)
        self.balances: Sequence[Balance] = []
        #: For each original, once the rows are built.
        self.rows_of = ComponentMap()

    def take(self, balances: Sequence[Balance]) -> None:
        """Stand for these, and no longer for any others."""
        self.balances, self.rows_of = balances, ComponentMap()
        self.forget_entries()
        if any(balance.is_on for balance in balances):
            private.mark_active(self)
        if not all(balance.is_on and _is_linear(balance.form) for balance in balances):
            self.values()  # Only rows can be switched off one by one, or be nonlinear.

    def fill(self) -> None:
        for balance in self.balances:
            features, columns, values = balance.form.inequalities[0]
            shape = balance.form.size + 1, len(balance.form.features)
            matrix = scipy.sparse.csr_array((values, (columns, features)), shape)
            bodies = Columns(without_units(balance.form.features)).sums(matrix[balance.columns()])
            rows = [private.store_row(self, body == 0) for body in bodies]
            self.rows_of[balance.original] = rows
            for row in () if balance.is_on else rows:
                row.deactivate()

    def is_switched_off(self, original: Any) -> bool:
        """An entry goes by its last row, which is the one at the means if it has that."""
        rows = self.rows_of.get(original)
        return not self.active or bool(rows and not rows[-1].active)

    def stands_for(self, balances: Sequence[Balance]) -> bool:
        """Whether its rows are theirs, and are switched as they are."""
        for balance in balances:
            rows = self.rows_of.get(balance.original, ())
            if any(row.active != balance.is_on for row in rows):
                return False
        return Counter(_rows(self.balances)) == Counter(_rows(balances))


def _rows(balances: Sequence[Balance]) -> Iterator[Hashable]:
    for balance in balances:
        by_quantity: dict[Hashable, dict[Hashable, float]] = {}
        for (feature, quantity), number in next(terms_of(balance.form)).items():
            by_quantity.setdefault(quantity, {})[feature] = number
        at_means = by_quantity.pop(None, {})
        if balance.replaces_original:
            yield id(balance.original) if balance.original is not None else 0, rounded(at_means)
        for terms in by_quantity.values():
            yield 0, rounded(terms)


def _is_linear(form: Form) -> bool:
    for feature in form.features:
        if len(feature) > 1 or (feature and not feature[0].is_variable_type()):
            moving = [factor for factor in feature if factor.is_potentially_variable()]
            if len(moving) > 1 or (moving and not moving[0].is_variable_type()):
                return False
    return True
