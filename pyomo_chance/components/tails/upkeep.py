"""What a model's terms need besides their rows: bounds for big-Ms, and no rows once unused."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...arrays import chunks, dense
from .. import lookup
from ..forms.form import feature_ranges
from .term import TailTermData
from .uses import Uses, containers_of


def withdraw_unused(model: Any) -> None:
    """Rows that nothing rests on would only burden the solver."""
    used = Uses(model.model()).terms
    for container in containers_of(model):
        for term in container.values():
            if term.expansion is not None and id(term) not in used:
                term.activate()


def bound_for_disjuncts(model: Any) -> list[TailTermData]:
    """A big-M is worked out from the bounds of Vars, so a term that a Disjunct holds gets some.

    It returns those that have none, since a Var in them has none.
    """
    uses, ranges = Uses(model), dict[int, Any]()

    def bound(term: TailTermData) -> None:
        if id(term) not in ranges:
            for inner in term.inner_terms:
                bound(inner)
            ranges[id(term)] = term.bound.bounds = _range_of(term)

    for key, term in uses.terms.items():
        if any(map(lookup.enclosing_disjuncts, uses.holders[key])):
            bound(term)
    return [uses.terms[key] for key, ends in ranges.items() if None in ends]


def _range_of(term: TailTermData) -> tuple[float | None, float | None]:
    """With r = Σ fⱼRⱼ: T(r) ≥ E[r] by Jensen's inequality, and T(r) ≤ Σ T(fⱼRⱼ).

    Each T(fⱼRⱼ) is convex in the feature fⱼ, and so is largest at an end of its range.
    """
    zonoid, rows = term.zonoid(), term.form_over_zonoid().matrices(0)[1]
    used = np.unique(rows.nonzero()[0])
    ends = np.array(feature_ranges([term.form.features[k] for k in used.tolist()]))
    if not np.isfinite(ends).all():
        return None, None
    low = high = 0.0
    for part in chunks(len(used), zonoid.dimension):
        at_ends = [end[part, None] * dense(rows[used[part]]) for end in ends]
        low += np.min([each @ zonoid.frame.centre for each in at_ends], axis=0).sum()
        high += np.max([zonoid.values(each) for each in at_ends], axis=0).sum()
    # Linear rows may pass T, and that must not rule out a point.
    return float(low), float(high + (high - low))
