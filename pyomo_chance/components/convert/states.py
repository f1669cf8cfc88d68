"""Under ``rules="optimal"``: the recourse Vars that nonlinear equalities fix in each outcome."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.repn import generate_standard_repn

from ...errors import ChanceError, listing
from ...lazy import scipy
from ...limits import MAX_STATES
from ..forms.nodes import nodes_of


def is_curved(equality: Any, variables: Sequence[Any]) -> bool:
    """Whether some of these Vars enter it in another way than with a fixed factor."""
    _, body, side = equality.to_bounded_expression()
    repn = generate_standard_repn(body - side, compute_values=False, quadratic=False)
    return not set(map(id, variables)).isdisjoint(map(id, repn.nonlinear_vars))


def check_fix(equalities: Sequence[Any], variables: Sequence[Any]) -> None:
    """Refuse equalities that cannot each be paired with a Var of its own, with none left over."""
    names = listing([each.name for each in variables], 3)
    if len(variables) > MAX_STATES:
        raise ChanceError(
            f"nonlinear equalities link {len(variables):,} Vars, such as {names}, which is past "
            f"the limit of {MAX_STATES}. Use a coarser model, or make them linear."
        )
    places = {id(each): k for k, each in enumerate(variables)}
    holds = np.zeros((len(equalities), len(variables)))
    for row, equality in zip(holds, equalities):
        row[[places[id(x)] for x in nodes_of(equality.expr, False) if id(x) in places]] = 1
    # A Var that is in few equalities is likelier to be a control, and so is paired last.
    gains = holds * (1 + holds.sum(axis=0) / (holds.sum() + 1))
    rows, columns = scipy.optimize.linear_sum_assignment(gains, maximize=True)
    rows, columns = (each[holds[rows, columns] > 0] for each in (rows, columns))
    if free := [each.name for k, each in enumerate(variables) if k not in columns]:
        raise ChanceError(
            f"{names} are decided afresh, so they must enter linearly, or else equalities must fix "
            f"them all. Freedom is left: give {listing(free)} a rule, as in recourse=[(var, "
            "[what it sees]), ...], or leave it out of recourse."
        )
    if spare := [each.name for k, each in enumerate(equalities) if k not in rows]:
        raise ChanceError(
            f"the other equalities fix {names} already, so {listing(spare)} cannot hold in every "
            "outcome. Make it an inequality, or list another of its Vars in recourse."
        )


def guess_of(variable: Any) -> float:
    return math.nan if variable.value is None else float(variable.value)
