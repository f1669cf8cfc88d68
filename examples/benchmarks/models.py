"""The benchmark models, written as a user would write them."""

import numpy as np
import pyomo.environ as pyo
from scipy import stats

from pyomo_chance import ChanceConstraint, RandomParam


def refined(m, **options):
    pyo.assert_optimal_termination(pyo.SolverFactory("chance").solve(m, **options))
    return m


def transformed(m, **options):
    pyo.TransformationFactory("chance.kernel_polyhedral").apply_to(m, **options)
    return m


def one_pass(m, **options):
    pyo.SolverFactory("highs").solve(transformed(m, **options))
    return m


#: By route: the first solve of a model, and what makes a solver for the later ones.
ROLLING = {
    "solver": (refined, lambda: refined),
    "transformed": (one_pass, lambda: pyo.SolverFactory("highs").solve),
}


def values(variable):
    return np.array([each.value for each in variable.values()])


def portfolio(n, distribution):
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(n), within=pyo.NonNegativeReals)
    m.t = pyo.Var()
    m.budget = pyo.Constraint(expr=pyo.quicksum(m.u.values()) == 1)
    m.loss = RandomParam(range(n), distribution=distribution)
    m.risk = ChanceConstraint(expr=sum(m.loss[i] * m.u[i] for i in range(n)) <= m.t, p=0.95)
    m.cost = pyo.Objective(expr=m.t)
    return m


def plants(count):
    """Each plant buys two feeds of random yield to meet its own demand."""
    rng = np.random.default_rng(0)
    demand, price = rng.uniform(1, 2, count).tolist(), rng.uniform(0.8, 1.2, count).tolist()
    m = pyo.ConcreteModel()
    m.feed = pyo.Var(range(count), [0, 1], within=pyo.NonNegativeReals)
    m.content = RandomParam([0, 1], distribution=[stats.norm(1, 0.2), stats.norm(1, 0.25)])
    m.cost = pyo.Objective(expr=sum(m.feed[k, 0] + price[k] * m.feed[k, 1] for k in range(count)))

    @m.ChanceConstraint(range(count), p=0.95)
    def enough(m, k):
        return m.content[0] * m.feed[k, 0] + m.content[1] * m.feed[k, 1] >= demand[k]

    return m


def reservoir(periods):
    """Stock must cover the demand so far in every period, all together."""
    m = pyo.ConcreteModel()
    m.supply = pyo.Var(range(periods), within=pyo.NonNegativeReals)
    m.demand = RandomParam(range(periods), distribution=stats.gamma(4, scale=2.5))
    m.cost = pyo.Objective(expr=sum((1 + 0.01 * (periods - t)) * m.supply[t] for t in m.supply))
    covered = [sum(m.supply[s] - m.demand[s] for s in range(t + 1)) >= 0 for t in range(periods)]
    m.never_short = ChanceConstraint(expr=covered, p=0.95)
    return m
