"""What a model's terms need besides their rows: bounds for big-Ms, and no rows once unused."""

from __future__ import annotations

import math
from typing import Any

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
    terms = Uses(model).in_disjuncts()
    for term in terms:
        low, high = term.present_range()
        term.given_range = (low, high + (high - low)) if math.isfinite(high - low) else None
        term.bound.bounds = term.given_range or (None, None)  # Linear rows may pass the statistic.
    return [term for term in terms if term.given_range is None]
