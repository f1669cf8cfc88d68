"""A QuantileObjective inside a constraint. It stands there for a bound on its quantile."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from pyomo.core import Constraint, value
from pyomo.repn import generate_standard_repn

from ..errors import ChanceError, blaming
from . import lookup
from .chance.chance_data import ChanceConstraintData
from .chance.probability_objective import ProbabilityObjective
from .chance.quantile_objective import QuantileObjective
from .forms.nodes import nodes_of


def check_uses_of_objective(model: Any, constraints: Sequence[ChanceConstraintData]) -> None:
    """Refuse a constraint that the bound could meet just by leaving the quantile."""
    for objective in lookup.check_objectives(model):
        if not isinstance(objective, QuantileObjective):
            continue
        if isinstance(objective, ProbabilityObjective):
            with blaming(objective):
                objective.check_is_random()
        users: list[Any] = [x for x in constraints if x is not objective.constraint]
        users = [x for x in users if any(v is objective.bound for v in x.form.variables)]
        misuses = [x for x in users if not _is_tightened_by(x, objective)]
        for row in lookup.ordinary(model, Constraint):
            is_used = any(node is objective.bound for node in nodes_of(row.expr))
            if is_used and not _is_capped(row, objective):
                misuses.append(row)
        for user in misuses[:1]:
            raise ChanceError(f"{lookup.Titled(user).title} uses {_refusal(objective)}")


def _refusal(objective: QuantileObjective) -> str:
    if isinstance(objective, ProbabilityObjective):
        return f"{objective.title}. To require a probability, declare a ChanceConstraint."
    side = "above" if objective.is_minimizing() else "below"
    return (
        f"{objective.title}, which can be limited only from {side}, and linearly. For any other "
        "limit on a quantile, declare a ChanceConstraint."
    )


def _is_capped(row: Any, objective: QuantileObjective) -> bool:
    repn = generate_standard_repn(row.body, quadratic=False)
    slopes = [x for var, x in zip(repn.linear_vars, repn.linear_coefs) if var is objective.bound]
    is_curved = any(var is objective.bound for var in repn.nonlinear_vars)
    if is_curved or isinstance(objective, ProbabilityObjective):
        return False
    worsening = sum(slopes) * int(objective.sense)
    return not (worsening > 0 and row.has_lb()) and not (worsening < 0 and row.has_ub())


def _is_tightened_by(constraint: ChanceConstraintData, objective: QuantileObjective) -> bool:
    """Whether a worse bound makes each inequality harder to meet, whatever the outcome."""
    form = constraint.form
    for features, columns, weights in form.inequalities:
        for feature, column, weight in zip(features.tolist(), columns.tolist(), weights.tolist()):
            factors = form.features[feature]
            if any(node is objective.bound for each in factors for node in nodes_of(each)):
                rest = [each for each in factors if each is not objective.bound]
                if column or len(rest) != len(factors) - 1 or not all(x.is_fixed() for x in rest):
                    return False
                if math.prod(map(value, rest)) * weight * int(objective.sense) < 0:
                    return False
    return not isinstance(objective, ProbabilityObjective)
