"""Equalities that hold in every outcome: the coefficient of each random quantity vanishes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.expr import identify_variables

from ...errors import ChanceError, listing
from ...lazy import scipy
from ..forms.columns import Columns
from ..forms.form import Form, variables_in
from ..host.units import without_units


def drop_idle_slopes(balances: Sequence[tuple[Any, Form]], seen: ComponentMap) -> None:
    """Take from ``seen`` what the equalities rule out, such as a stock that knew the future.

    The forms have the Vars themselves, and not yet their rules.
    """
    rows, by_variable = list[tuple[list[Any], set[int]]](), defaultdict(list)
    for _, form in balances:
        features, columns, values = form.inequalities[0]
        reacting = [
            (k, v) for k, f in enumerate(form.features) for v in variables_in([f]) if v in seen
        ]
        plain = set(features[(columns == 0) & (values != 0)].tolist()) - set(
            features[columns > 0].tolist()
        )
        if form.terms is None and all(
            k in plain and len(form.features[k]) == 1 and form.features[k][0] is v
            for k, v in reacting
        ):
            for _, variable in reacting:
                by_variable[id(variable)].append(len(rows))
            rows.append(([v for _, v in reacting], set(map(id, form.leaves()))))
    pending = set(range(len(rows)))
    while pending:
        variables, direct = rows[pending.pop()]
        for variable in variables:
            others = (seen[each] for each in variables if each is not variable)
            if alone := seen[variable].keys() - direct.union(*others):
                seen[variable] = {k: x for k, x in seen[variable].items() if k not in alone}
                pending.update(by_variable[id(variable)])


def coefficients(original: Any, form: Form, slopes: set[int], recourse: ComponentMap) -> list[Any]:
    """What must be zero, for the form of an equality with the rules put in."""
    random = scipy.sparse.csr_array(form.matrices(0)[1].T)
    has_variable = np.array([any(not each.is_fixed() for each in f) for f in form.features])
    has_slope = np.array([any(id(each) in slopes for each in f) for f in form.features])
    for column, features in enumerate(np.split(random.indices, random.indptr[1:-1])):
        # Shares that are decided in advance can absorb it too, but a lone factor would be zero.
        is_absorbed = has_slope[features].any() or (
            has_variable[features].any() and len(features) > 1
        )
        if len(features) and not is_absorbed:
            raise ChanceError(_unabsorbed(original, form.name_of(column), recourse))
    return list(
        Columns(without_units(form.features)).sums(random[np.flatnonzero(np.diff(random.indptr))])
    )


def _unabsorbed(original: Any, quantity: str, recourse: ComponentMap) -> str:
    free = ComponentSet(identify_variables(original.body, include_fixed=False))
    names = [variable.name for variable in free if variable.is_continuous()]
    remedy = "Make it an inequality, or add a Var that can absorb it."
    if names:
        verb = (
            "Let one see it" if any(each in recourse for each in free) else "List one in recourse"
        )
        remedy = f"The candidates are {listing(names, 8)}. {verb}, or make it an inequality."
    return (
        f"the equality must hold for every value of '{quantity}', but no recourse Var can absorb "
        f"that. {remedy}"
    )
