"""The rows of subproblems: a copy for each scenario."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..approximations.copies import Box, cost_plan, holding_plan
from ..approximations.plan import Plan
from ..approximations.scenarios import NoBigM
from ..components.chance.cautions import Notices
from ..components.chance.probability_objective import ProbabilityBound
from ..components.forms.form import variables_in
from ..components.tails.by_outcome import RecourseCost
from ..components.tails.uses import limits_on
from ..errors import ChanceError, listing
from ..subproblems.estimates import table_of


def subproblem_plans(
    constraint: Any, is_implied: bool, boxes: Callable[[bool], dict[int, Box]], notices: Notices
) -> list[Plan]:
    """``boxes`` bounds the features, with or without trust in the present values of Params."""
    form = constraint.form
    form.check_parameters()
    is_tested = constraint.confidence and form.law().observations
    if is_tested or isinstance(constraint, ProbabilityBound):
        raise ChanceError(
            "its Vars are decided afresh, and then only the chance solver takes confidence= or a "
            "ProbabilityObjective. Use that."
        )
    table, whole = table_of(form.law()), form.subproblem
    if table is None:
        raise ChanceError(
            "its Vars are decided afresh in each outcome, which linear constraints can state only "
            'for a finite distribution. Use SolverFactory("chance"), or give scenarios.'
        )
    if is_implied:
        nothing = np.zeros((1, 1)), np.empty((0, 0))
        return [Plan("scenario", "exact", *nothing, 0, 0.0, is_ordinary=True)]
    if isinstance(constraint, RecourseCost):
        for limit in limits_on([constraint]) if whole.kept else ():
            raise ChanceError(
                f"'{limit}' limits it, and linear constraints cannot count what it costs to keep a "
                "ChanceConstraint on those Vars. Use the chance solver."
            )
        return [cost_plan(whole.without(kept=True), table, constraint.statistic)]
    conditions = [(whole, constraint.p)]
    if whole.costs:  # A failure has no cost, so there must be none.
        conditions = [(whole.without(kept=True), constraint.p), (whole.without(True, True), 1.0)]

    def planned(trust_values: bool) -> list[Plan]:
        box, chosen = boxes(trust_values)[id(constraint)], np.arange(len(table.points))
        return [holding_plan(subproblem, table, p, chosen, box) for subproblem, p in conditions]

    try:
        return planned(trust_values=False)
    except NoBigM:
        notices.add(
            constraint,
            "its big-Ms rest on the present values of Params or fixed Vars. Transform it again "
            "after changing those.",
        )
    try:
        return planned(trust_values=True)
    except NoBigM as error:
        names = [each.name for each in variables_in(form.features[k] for k in error.features)]
        raise ChanceError(
            f"no big-M can be derived, because {listing(names)} is unbounded. Give it bounds, or "
            "use the chance solver."
        ) from None
