"""A QuantileObjective inside a constraint. It stands there for a bound on its quantile."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import partial
from typing import Any

from pyomo.core import Constraint

from ..errors import ChanceError, blaming
from . import lookup
from .chance.chance_data import ChanceConstraintData
from .chance.probability_objective import ProbabilityObjective
from .chance.quantile_objective import QuantileObjective
from .one_sided import slopes_in, slopes_in_form


def check_uses_of_objective(model: Any, constraints: Sequence[ChanceConstraintData]) -> None:
    """Refuse a constraint that the bound could meet just by leaving the quantile."""
    for objective in lookup.check_objectives(model):
        if not isinstance(objective, QuantileObjective):
            continue
        if isinstance(objective, ProbabilityObjective):
            with blaming(objective):
                objective.check_is_random()
        is_bound = partial(operator.is_, objective.bound)
        others = (x for x in constraints if x is not objective.constraint)
        for user, slopes in (
            *((x, slopes_in_form(x.form, is_bound)) for x in others),
            *((x, slopes_in(x, is_bound)) for x in lookup.ordinary(model, Constraint)),
        ):
            is_capped = all(slope * int(objective.sense) >= 0 for _, slope in slopes)
            if slopes and (isinstance(objective, ProbabilityObjective) or not is_capped):
                raise ChanceError(f"{lookup.Titled(user).title} uses {_refusal(objective)}")


def _refusal(objective: QuantileObjective) -> str:
    if isinstance(objective, ProbabilityObjective):
        return f"{objective.title}. To require a probability, declare a ChanceConstraint."
    side = "above" if objective.is_minimizing() else "below"
    return (
        f"{objective.title}, which can be limited only from {side}, and linearly. For any other "
        "limit on a quantile, declare a ChanceConstraint."
    )
