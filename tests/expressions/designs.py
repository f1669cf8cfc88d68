"""Nonlinear models whose right answers have formulas."""

import numpy as np
import pyomo.environ as pyo
from scipy import stats

import pyomo_chance as pc

RATE = stats.gamma(10, scale=0.1)
RATES = RATE.ppf((np.arange(200) + 0.5) / 200)


def decay(law=RATE, p=0.95, domain=pyo.Reals, **options):
    """Hold a load until a tenth is left. It decays at a random rate."""
    m = pyo.ConcreteModel()
    m.time, m.rate = pyo.Var(bounds=(0, 50), within=domain), pc.RandomParam(distribution=law)
    m.limit = pyo.Param(initialize=0.1, mutable=True)
    m.clean = pc.ChanceConstraint(expr=pyo.exp(-m.rate * m.time) <= m.limit, p=p, **options)
    m.cost = pyo.Objective(expr=m.time)
    return m


def risk_of_time(time, limit=0.1):
    return RATE.cdf(-np.log(limit) / time)


def tank(law=RATE, p=0.95, rules="optimal"):
    """A stirred tank with a second-order reaction. An equality fixes what leaves it."""
    m = pyo.ConcreteModel()
    m.size, m.left = pyo.Var(bounds=(0.1, 500)), pyo.Var(bounds=(0, None))
    m.rate = pyo.Param(initialize=1, mutable=True)
    m.balance = pyo.Constraint(expr=1 - m.left == m.rate * m.size * m.left**2)
    m.clean, m.cost = pyo.Constraint(expr=m.left <= 0.2), pyo.Objective(expr=m.size)
    m.table = pc.make_chance(m, p, [(m.rate, law)], recourse=[m.left], rules=rules)
    return m


def left_in_tank(size, rate):
    return 2 / (1 + np.sqrt(1 + 4 * rate * size))


def solved(m, **options):
    results = pyo.SolverFactory("chance").solve(m, **options)
    assert results.solver.termination_condition == "locallyOptimal", results.solver.message
    return pyo.value(next(m.component_data_objects(pyo.Objective, active=True)))


def is_nearly(risk, asked):
    """Safe, and with little to spare."""
    return 0.93 * asked <= risk <= asked
