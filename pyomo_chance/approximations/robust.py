"""Rows that hold over a whole support, with a variable for the worst of each independent part."""

from __future__ import annotations

import numpy as np

from ..arrays import beside, dense, row_norms, stacked
from ..distributions.laws.support import Support
from ..geometry.polytope import extreme
from ..lazy import scipy
from ..limits import check_scenarios
from .inequality import Inequality
from .plan import Plan

# Up to this many dimensions, only the hull of a table is written.
_MOST_FOR_HULL = 5


def robust_plan(inequality: Inequality) -> Plan:
    """The exact rows. There is one, with a definition for each point of each part."""
    law, fixed, blocks, reaches = inequality.law, inequality.fixed.copy(), [], []
    assert isinstance(law, Support)
    random, centre = dense(inequality.random), law.frame.centre
    fixed += random @ centre
    for places, points in law.factors:
        part, offsets = random[:, places], points - centre[places]
        if not part[1:].any() or len(points) == 1:
            fixed += part @ offsets[np.argmax(offsets @ part[0])]
            continue
        if len(points) > 2 * len(places) and len(places) <= _MOST_FOR_HULL:
            scales = np.maximum(row_norms(offsets.T), 1e-300)
            offsets = extreme(offsets / scales) * scales
        check_scenarios(len(offsets), len(fixed))
        blocks.append(offsets @ part.T / inequality.unit)
        reaches.append(inequality.reach(blocks[-1]).max())
    row = np.r_[fixed, np.full(len(blocks), inequality.unit)][None] * inequality.row_scale
    plan = Plan(
        "support",
        "estimated" if law.law.observations else "exact",
        row,
        np.empty((0, law.dimension)),
        inequality.rank,
        0.0,
        True,
    )
    if blocks:
        owners = np.repeat(np.arange(len(blocks)), list(map(len, blocks)))
        worst = scipy.sparse.csr_array((-np.ones(len(owners)), (np.arange(len(owners)), owners)))
        plan.definitions = beside(stacked(*blocks), worst) * inequality.definition_scale
        plan.bounds = np.outer(reaches, [-1, 1])
    return plan
