"""Models with shortages and tail averages, and their true values by other means."""

import numpy as np
import pyomo.environ as pyo
from scipy import stats

import pyomo_chance as pc

DEMAND = stats.gamma(4, scale=25)


def shortage(stock, shape=4, scale=25):
    """E max(demand - stock, 0) under a gamma law."""
    above = stats.gamma(shape + 1, scale=scale).sf(stock)
    return shape * scale * above - stock * stats.gamma(shape, scale=scale).sf(stock)


def tail_mean(values, p):
    """Of equally likely outcomes, by the formula of Rockafellar and Uryasev."""
    values = np.asarray(values, float)
    return min(q + np.maximum(values - q, 0).mean() / (1 - p) for q in np.unique(values))


def stocked(law=DEMAND, domain=pyo.Reals):
    m = pyo.ConcreteModel()
    m.x, m.demand = pyo.Var(bounds=(0, 400), within=domain), pc.RandomParam(distribution=law)
    return m


def newsvendor(law=DEMAND, domain=pyo.Reals):
    """A unit costs 1 and sells for 5, so the best stock is the 80% quantile."""
    m = stocked(law, domain)
    m.profit = pyo.Objective(expr=pc.expected(5 * pc.minimum(m.demand, m.x) - m.x), sense=-1)
    return m


def profit(stock):
    return 5 * (100 - shortage(stock)) - stock


BEST_PROFIT = profit(DEMAND.ppf(0.8))


def fill_rate(law=DEMAND, share=0.02):
    m = stocked(law)
    short = pc.expected(pc.maximum(m.demand - m.x, 0))
    m.fill = pyo.Constraint(expr=short <= share * pc.expected(m.demand))
    m.cost = pyo.Objective(expr=m.x)
    return m


def invested(law, n):
    """Weights that sum to one, and their loss."""
    m = pyo.ConcreteModel()
    m.x, m.xi = pyo.Var(range(n), bounds=(0, 1)), pc.RandomParam(range(n), distribution=law)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    return m, sum(m.xi[k] * m.x[k] for k in m.x)


def losses(count, n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_t(4, (count, n)) * rng.uniform(0.5, 2, n) - rng.uniform(0, 0.6, n)
