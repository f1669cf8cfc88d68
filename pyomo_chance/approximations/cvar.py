"""The conservative CVaR rows on scenarios."""

from __future__ import annotations

import numpy as np

from ..arrays import beside, stacked
from ..distributions.laws.atoms import drawn
from ..geometry.tail_average import affordable_scenarios, stretched, wanted_scenarios
from ..lazy import scipy
from ..limits import check_scenarios
from .inequality import Inequality
from .plan import Plan


def scenario_count(inequality: Inequality, samples: int | None) -> int | None:
    """How many draws to write; None if the law's own points are written."""
    law, rank = inequality.law, max(inequality.rank, 1)
    if law.atoms is not None and len(law.atoms.points) <= (
        samples or 2 * affordable_scenarios(rank)
    ):
        return None
    wanted = max(2000, wanted_scenarios(rank, inequality.p))
    return samples or min(wanted, affordable_scenarios(rank))


def cvar_plan(inequality: Inequality, samples: int | None, seed: int) -> Plan:
    """The mean of the worst 1 - p of the scenarios must hold, and so the quantile does."""
    law, p, count = inequality.law, inequality.p, scenario_count(inequality, samples)
    if not inequality.rank:
        plan = inequality.rows_at(
            "cvar", law.frame.centre, np.zeros((law.dimension, 0)), np.zeros((1, 0))
        )
        plan.guarantee = "estimated" if law.observations else "exact"
        return plan
    check_scenarios(count or 0, inequality.rank)
    span = inequality.span
    if count is None:
        scenarios, guarantee = span.law.atoms, "estimated" if law.observations else "safe"
    else:
        scenarios, guarantee = (
            stretched(span.law, drawn(span.law, count, seed), p, seed),
            "estimated",
        )
    assert scenarios is not None
    plan = inequality.rows_at("cvar", span.centre, span.embedding, scenarios.points)
    count, width = len(scenarios.points), plan.rows.shape[1]
    unit = inequality.unit * inequality.row_scale
    reach = inequality.reach(plan.rows).max() / unit
    excesses = beside(np.ones((count, 1)), scipy.sparse.identity(count))
    plan.rows = beside(plan.rows, -unit * excesses)
    average = np.r_[np.zeros(width), 1, scenarios.masses / (1 - p)][None]
    plan.definitions = average if plan.definitions is None else stacked(plan.definitions, average)
    plan.bounds = np.vstack([plan.bounds, [-reach, reach], np.tile([0, 2 * reach], (count, 1))])
    plan.guarantee = guarantee
    return plan
