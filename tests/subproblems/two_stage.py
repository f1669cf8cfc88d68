"""Models whose recourse is decided afresh, and whose right answers have formulas."""

import numpy as np
import pyomo.environ as pyo
from scipy import stats

import pyomo_chance as pc

DEMAND = stats.gamma(4, scale=25)
TABLE = DEMAND.ppf((np.arange(40) + 0.5) / 40)


def shop(penalty=4):
    """A unit left costs 1, and one lost costs the penalty. It is not yet converted."""
    m = pyo.ConcreteModel()
    m.order, m.left, m.lost = (pyo.Var(bounds=(0, None)) for _ in range(3))
    m.demand = pyo.Param(initialize=100, mutable=True)
    m.penalty = pyo.Param(initialize=penalty, mutable=True)
    m.balance = pyo.Constraint(expr=m.left - m.lost == m.order - m.demand)
    m.cost = pyo.Objective(expr=m.left + m.penalty * m.lost)
    return m


def converted(m, law=None, p=0.9, **options):
    law = pc.Empirical(TABLE) if law is None else law
    pc.make_chance(m, p, [(m.demand, law)], recourse=[m.left, m.lost], rules="optimal", **options)
    return m


def costs(order, demands=TABLE, penalty=4):
    return np.maximum(order - demands, penalty * (demands - order))


def mean_cost(order, penalty=4):
    short = 100 * stats.gamma(5, scale=25).sf(order) - order * DEMAND.sf(order)
    return order - 100 + (1 + penalty) * short


def pooled(law, p=0.9, domain=pyo.Reals, rules="optimal", **options):
    """Two kinds of work, each with staff of its own, and dearer staff who can do either."""
    m = pyo.ConcreteModel()
    m.staff = pyo.Var(range(3), bounds=(0, 60), within=domain)
    m.lent, m.work = (
        pyo.Var([0, 1], bounds=(0, None)),
        pyo.Param([0, 1], initialize=10, mutable=True),
    )
    m.done = pyo.Constraint([0, 1], rule=lambda m, k: m.staff[k] + m.lent[k] >= m.work[k])
    m.has = pyo.Constraint(expr=m.lent[0] + m.lent[1] <= m.staff[2])
    m.cost = pyo.Objective(expr=m.staff[0] + m.staff[1] + 1.2 * m.staff[2])
    pc.make_chance(m, p, [(m.work, law)], recourse=[m.lent], rules=rules, **options)
    return m


def is_served(staff, work):
    return np.maximum(work - staff[:2], 0).sum(axis=-1) <= staff[2] + 1e-6
