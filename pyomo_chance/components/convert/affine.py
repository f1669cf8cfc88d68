"""Rules as matrices: expressions that are affine in the random Params and the recourse Vars.

Such an expression is read once, with each of those as a quantity. Its Form then follows from the
numbers alone, and no Pyomo expression is built for it.
"""

from __future__ import annotations

import math
from collections.abc import Container, Sequence
from typing import Any

import numpy as np

from ...errors import ChanceError
from ..forms.form import Entries, Form
from ..forms.functions import NotLinear
from ..forms.reader import Polynomial, Reader
from .quantities import Quantities

#: By the ``id`` of each Var that reacts: pairs of a quantity's number and the slope on it.
Slopes = dict[int, list[tuple[int, Any]]]


class AffineReader(Reader):
    """In its polynomials, the quantity of a term may be a random Param or a recourse Var."""

    def __init__(self, moving: Container[int]) -> None:
        super().__init__(open_named=True, memory={})
        self.moving = moving

    def difference(self, smaller: Any, larger: Any) -> Polynomial | None:
        """None if it is not affine in those."""
        total: Polynomial = {((), 0): 0.0}
        try:
            self.add(smaller, 1.0, total)
            self.add(larger, -1.0, total)
        except NotLinear:
            return None
        if not math.isfinite(sum(total.values())):
            raise ChanceError("a coefficient is NaN or infinite. Give finite numbers.")
        return total

    def factor(self, node: Any) -> tuple[tuple[int, ...], int]:
        if id(node) not in self.moving:
            return super().factor(node)
        self.quantities[id(node)] = node
        return (), id(node)

    def remembered(self, content: Any) -> Polynomial:
        return self.polynomial(content)

    def product(self, one: int, other: int) -> int:
        raise NotLinear("is multiplied by another")

    def term(self, node: Any) -> None:
        raise NotLinear("is inside a function")


class AffineForms:
    """Turns the polynomials of a reader into Forms."""

    def __init__(self, reader: AffineReader, quantities: Quantities, slopes: Slopes) -> None:
        self.reader, self.quantities, self.slopes = reader, quantities, slopes

    def form(self, polynomials: Sequence[Polynomial], is_centred: bool = False) -> Form:
        """If ``is_centred``, its columns are deviations, and column 0 is the value at the means."""
        features: dict[tuple[int, ...], tuple[int, tuple]] = {(): (0, ())}
        triples = [self._entries(each, features, is_centred) for each in polynomials]
        numbers = sorted({number for _, used, _ in triples for number in used})[1:]
        columns = dict(zip([-1, *numbers], range(len(numbers) + 1)))
        inequalities = [
            Entries(np.array(rows), np.array([columns[k] for k in used]), np.array(values))
            for rows, used, values in triples
        ]
        listed = [feature for _, feature in features.values()]
        return Form(listed, self.quantities.by_source(numbers), inequalities)

    def _entries(self, polynomial: Polynomial, features: dict, is_centred: bool) -> tuple:
        """The rows, the numbers of the quantities (-1 for none) and the values."""
        quantities, leaves = self.quantities, self.reader.quantities
        totals: dict[tuple[int, int], float] = {}

        def add(key: tuple[int, ...], feature: tuple, number: int, value: float) -> None:
            place = features.setdefault(key, (len(features), feature))[0], number
            totals[place] = totals.get(place, 0.0) + value

        for (key, moving), value in polynomial.items():
            feature = tuple([self.reader.factors[each] for each in key])
            if not moving:
                add(key, feature, -1, value)
            elif not leaves[moving].is_fixed():
                add((*key, moving), (*feature, leaves[moving]), -1, value)
                for number, slope in self.slopes.get(moving, ()):
                    row = features.setdefault((*key, id(slope)), (len(features), (*feature, slope)))
                    totals[row[0], number] = value
                    if not is_centred:
                        totals[row[0], -1] = -value * quantities.means[number]
            else:
                leaf, number = leaves[moving], quantities.number_of(leaves[moving])
                error = quantities.twins.quantities.get(leaf)
                if error is not None and error.error_kind:
                    forecast = (*key, moving), (*feature, leaf)
                    add(*forecast, -1, value)
                    if number in quantities.hidden:
                        continue
                    key, feature = forecast if error.error_kind == "relative" else (key, feature)
                if number not in quantities.constants:
                    add(key, feature, number, value)
                if is_centred or number in quantities.constants:
                    add(key, feature, -1, value * quantities.mean(number))
        rows, numbers = zip(*totals)
        return rows, numbers, list(totals.values())
