"""A short way for the commonest constraint: one inequality in one random quantity.

A model may have one for each hour of a year. On so few numbers, plain Python is ten times as quick
as the arrays of the general way, which gives the same rows.
"""

from __future__ import annotations

import numpy as np

from ..approximations.plan import Plan
from ..components.chance.ambiguity import is_ambiguous
from ..components.chance.chance_data import ChanceConstraintData
from ..distributions.laws.marginal import Marginal

# Outside this range a coefficient, or a spread, may need the scaling of the general way.
_LEAST, _MOST = 1e-3, 1e5


def one_quantity_plan(constraint: ChanceConstraintData) -> Plan | None:
    """The inequality at one or both of the quantity's quantiles; None if more care is needed."""
    form, p = constraint.form, constraint.p
    if form.size != 1 or len(form.inequalities) != 1 or p <= 0.5 or is_ambiguous(form):
        return None
    law = form.law()
    if isinstance(law, Marginal):
        ends = law.family.quantiles((p, 1 - p), law.entry).tolist()
    elif law.is_elliptical and law.frame.factor.size == 1 and not law.observations:
        centre, reach = law.frame.centre.item(), abs(law.frame.factor.item()) * law.conic_radius(p)
        ends = [centre + reach, centre - reach]
    else:
        return None
    fixed, random = [0.0] * len(form.features), [0.0] * len(form.features)
    for feature, column, number in zip(*(part.tolist() for part in form.inequalities[0])):
        (random if column else fixed)[feature] += number
    spread = max(map(abs, random)) * (ends[0] - ends[1])
    if not any(random[1:]):  # A right-hand side has a known sign.
        ends = [ends[random[0] < 0]]
    rows = [[a + b * end for a, b in zip(fixed, random)] for end in ends]
    sizes = [max(abs(row[k]) for row in rows) for k in range(len(fixed))]
    is_plain = all(
        len(feature) == 1 and feature[0].is_variable_type() for feature in form.features[1:]
    )
    if not is_plain or not all(_LEAST < size < _MOST for size in (spread, *sizes)):
        return None
    points = np.array(ends)[:, None]
    return Plan("vertices", "exact", np.array(rows), points, 1, 0.0, True, is_ordinary=True)
