"""Fill rates and CVaR."""

from functools import partial

import models
import numpy as np
import pyomo.environ as pyo
from case import Case
from scipy import optimize, sparse, stats

from pyomo_chance import Empirical, RandomParam, cvar, expected, maximum


def fill_rate(n, solve):
    """The peer knows that each stock is a quantile, and searches for the one multiplier."""
    rng = np.random.default_rng(0)
    means, shapes = rng.uniform(5, 100, n), rng.uniform(0.2, 0.9, n) ** -2
    costs = rng.lognormal(0, 1, n)
    law, tilted = (stats.gamma(shapes + more, scale=means / shapes) for more in (0, 1))

    def served(stocks):
        return 1 - (means * tilted.sf(stocks) - stocks * law.sf(stocks)).sum() / means.sum()

    def stocks_at(price):
        return law.ppf(np.maximum(1 - costs / price, 0))

    def by_multiplier():
        return stocks_at(optimize.brentq(lambda price: served(stocks_at(price)) - 0.98, 1e-3, 1e4))

    def declare():
        m = pyo.ConcreteModel()
        m.x, m.demand = pyo.Var(range(n), bounds=(0, None)), RandomParam(range(n), distribution=law)
        short = sum(maximum(m.demand[i] - m.x[i], 0) for i in m.x)
        m.fill = pyo.Constraint(expr=expected(short) <= 0.02 * expected(sum(m.demand.values())))
        m.cost = pyo.Objective(expr=sum(cost * m.x[i] for i, cost in enumerate(costs.tolist())))
        return m

    def judge(m, answers):
        stocks = models.values(m.x)
        above = costs @ stocks / (costs @ answers["one multiplier"]) - 1
        return costs @ stocks, served(stocks), f"{above:.4%} above the optimum"

    return Case(declare, solve, judge, {"one multiplier": by_multiplier})


def mean_and_cvar(count, n, solve, p=0.95):
    rng = np.random.default_rng(0)
    market = rng.standard_t(4, (count, 1)) * rng.uniform(0, 1, n)
    losses = rng.standard_t(4, (count, n)) * rng.uniform(0.5, 2, n) + market
    losses -= rng.uniform(0, 0.6, n)

    def linear_program():
        """That of Rockafellar and Uryasev, over the weights, a threshold and the excesses."""
        costs = np.r_[losses.mean(axis=0), 0.5, np.full(count, 0.5 / count / (1 - p))]
        rows = sparse.hstack([losses, -np.ones((count, 1)), -sparse.identity(count)])
        invested = np.r_[np.ones(n), np.zeros(count + 1)][None]
        bounds = [(0, 1)] * n + [(None, None)] + [(0, None)] * count
        return optimize.linprog(costs, rows, np.zeros(count), invested, [1], bounds).fun

    def declare():
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(n), bounds=(0, 1))
        m.loss = RandomParam(range(n), distribution=Empirical(losses))
        loss = sum(m.loss[i] * m.x[i] for i in m.x)
        m.invested = pyo.Constraint(expr=sum(m.x.values()) == 1)
        m.cost = pyo.Objective(expr=expected(loss) + 0.5 * cvar(loss, p))
        return m

    def judge(m, answers):
        outcomes = np.sort(losses @ models.values(m.x))
        cost = outcomes.mean() + 0.5 * outcomes[round(count * p) :].mean()
        return cost, p, f"{cost - answers['linear program']:.1e} above the optimum"

    return Case(declare, solve, judge, {"linear program": linear_program})


def cases(quick):
    found, (count, n) = {}, (200, 5) if quick else (10_000, 100)
    for route, solve in (("solver", models.refined), ("transformed", models.one_pass)):
        for size in [20] if quick else [200, 2000, 20_000][: 3 if route == "solver" else 2]:
            found[f"fill rate of {size:,} products, {route}"] = partial(fill_rate, size, solve)
        name = f"mean and CVaR of {n} stocks, {count:,} scenarios, {route}"
        found[name] = partial(mean_and_cvar, count, n, solve)
    return found
