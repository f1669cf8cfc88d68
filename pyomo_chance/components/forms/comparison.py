"""Whether two forms say the same, in whatever order they were read."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
from pyomo.core.expr.numvalue import native_types

from .form import Form

#: For a feature and a random quantity, the number between them.
Terms = dict[tuple[Hashable, Hashable], float]


def is_multiple(form: Form, other: Form) -> bool:
    """Whether each inequality is a positive multiple of the other form's."""
    if len(form.inequalities) != len(other.inequalities):
        return False
    for mine, theirs in zip(terms_of(form), terms_of(other)):
        ratios = np.array([mine[key] / theirs.get(key, np.inf) for key in mine] or [1])
        if len(mine) != len(theirs) or np.ptp(ratios) >= 1e-12 * ratios.min():
            return False
    return True


def is_same(form: Form, other: Form) -> bool:
    """Whether the inequalities are equal, but for rounding."""
    return list(map(rounded, terms_of(form))) == list(map(rounded, terms_of(other)))


def rounded(terms: dict[Any, float]) -> frozenset:
    return frozenset((key, f"{number:.11g}") for key, number in terms.items())


def terms_of(form: Form) -> Iterator[Terms]:
    """Those of each inequality. Column 0 has None for its quantity."""
    places = [(id(source), k) for source, positions in form.quantities for k in positions]
    quantities = [None, *([(term, *places) for term in form.terms] if form.terms else places)]
    features = [tuple(sorted(map(structure_of, feature))) for feature in form.features]
    for entries in form.inequalities:
        terms: Terms = {}
        for row, column, number in zip(*(each.tolist() for each in entries)):
            key = features[row], quantities[column]
            terms[key] = terms.get(key, 0.0) + number
        yield {key: number for key, number in terms.items() if number}
    yield from form.other_terms(quantities)


def structure_of(factor: Any) -> str:
    """A component by its identity, and an expression by its structure."""
    if type(factor) in native_types:
        return repr(factor)
    if factor.is_expression_type() and not factor.is_named_expression_type():
        name = factor.getname() if factor.is_numeric_type() else getattr(factor, "strict", "==")
        return f"{name}({','.join(map(structure_of, factor.args))})"
    return f"#{id(factor)}"
