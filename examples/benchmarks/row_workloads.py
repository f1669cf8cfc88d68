"""The transformation, and answers from observations."""

from functools import partial

import models
import numpy as np
import peers
import pyomo.environ as pyo
import truth
import wind_dispatch
from case import Case
from scipy import stats

from pyomo_chance import ChanceConstraint, RandomParam, Sampler


def items(n, seed):
    """Mean weights, their standard deviations as shares of those, and values."""
    rng = np.random.default_rng(seed)
    means = rng.uniform(1, 2, n)
    return means, rng.uniform(0.2, 0.6, n), means * rng.uniform(0.95, 1.15, n)


def weights(family, means, shares):
    logs, shape = np.sqrt(np.log1p(shares**2)), 0.75 / shares**2 - 0.25
    return {
        "gamma": stats.gamma(shares**-2, scale=means * shares**2),
        "lognormal": stats.lognorm(logs, scale=means * np.exp(-(logs**2) / 2)),
        "beta": stats.beta(shape, 3 * shape, scale=4 * means),
    }[family]


def loading(values, law, confidence=None):
    m, n = pyo.ConcreteModel(), range(len(values))
    m.x, m.weight = pyo.Var(n, bounds=(0, 100)), RandomParam(n, distribution=law)
    m.value = pyo.Objective(expr=sum(values[i] * m.x[i] for i in n), sense=pyo.maximize)
    load = sum(m.weight[i] * m.x[i] for i in n)
    m.fits = ChanceConstraint(expr=load <= 100, p=0.95, confidence=confidence)
    return m


def skewed_loading(family, n):
    means, shares, values = items(n, n)
    law, (*small, small_values) = weights(family, means, shares), items(10, 5)

    def judge(m, _):
        losses, moved = [], values * np.random.default_rng(1).uniform(0.9, 1.1, n)
        for costs in (moved, values):
            m.value.expr = sum(costs[i] * m.x[i] for i in m.x)
            pyo.SolverFactory("highs").solve(m)
            losses.append(1 - m.value() / models.refined(loading(costs, law)).value())
        held = np.mean(law.rvs((200_000, n), random_state=0) @ models.values(m.x) <= 100)
        return m.value(), held, "loses {1:.2%}; {0:.2%} after the costs move".format(*losses)

    unit = {
        "solver at n=10": lambda: models.refined(loading(small_values, weights(family, *small)))
    }
    return Case(partial(loading, values, law), models.transformed, judge, unit)


def hourly(hours):
    rng = np.random.default_rng(0)
    law, load = stats.beta(*rng.uniform(1.5, 5, (2, hours))), rng.uniform(50, 100, hours).tolist()

    means = law.mean().tolist()

    def declare(is_random=True):
        m = pyo.ConcreteModel()
        m.gas, m.size = pyo.Var(range(hours), bounds=(0, None)), pyo.Var(bounds=(0, None))
        m.cost = pyo.Objective(expr=sum(m.gas.values()) + 0.1 * hours * m.size)
        m.wind = wind = RandomParam(range(hours), distribution=law) if is_random else means
        kind = partial(ChanceConstraint, p=0.95) if is_random else pyo.Constraint
        m.met = kind(range(hours), rule=lambda m, t: m.gas[t] + wind[t] * m.size >= load[t])
        return m

    def judge(m, _):
        return m.cost(), law.sf((load - models.values(m.gas)) / m.size.value).min(), ""

    certain = {"certain model": lambda: pyo.SolverFactory("highs").solve(declare(False))}
    return Case(declare, models.one_pass, judge, certain)


def grid_by_rows():
    grid = wind_dispatch.load_grid("case118_ieee")
    wind = wind_dispatch.skewed_wind(grid)
    declare = partial(wind_dispatch.build, grid, wind)

    def judge(m, answers):
        best = answers["solver"].cost()
        excess = (m.cost() - best) / (best - peers.cone_dispatch(grid, p=0.5))
        return (
            m.cost(),
            truth.lowest_grid_probability(grid, m, wind),
            f"{excess:.1%} of the risk premium over",
        )

    return Case(declare, models.one_pass, judge, {"solver": lambda: models.refined(declare())})


def correlated_weights(n):
    """The values of some goods, and a function that draws their lognormal weights."""
    means, shares, values = items(n, n)
    logs = np.sqrt(np.log1p(shares**2))

    def draw(size, rng):
        scores = 0.4**0.5 * rng.standard_normal((size, 1)) + 0.6**0.5 * rng.standard_normal(
            (size, n)
        )
        return means * np.exp(logs * scores - logs**2 / 2)

    return values, draw


def from_observations(n, count, data_sets):
    values, draw = correlated_weights(n)
    tables = [draw(count, np.random.default_rng(100 + k)) for k in range(data_sets)]

    def judge(solved, answers):
        fresh = draw(200_000, np.random.default_rng(0))
        best = models.refined(loading(values, Sampler(draw))).value()
        plans, remarks = {"ours": [models.values(m.x) for m in solved], **answers}, []
        for name, found in plans.items():
            held = np.mean([np.mean(fresh @ x <= 100) >= 0.95 for x in found])
            loss = 1 - np.mean(np.array(found) @ values) / best
            remarks.append(f"{name} holds for {held:.0%} and loses {loss:.1%}")
        kept = np.mean([np.mean(fresh @ x <= 100) for x in plans["ours"]])
        return np.mean([m.value() for m in solved]), kept, "; ".join(remarks)

    rivals = {
        "CVaR": lambda: [peers.loading(values, table, True) for table in tables],
        "fitted normal": lambda: [peers.loading(values, table, False) for table in tables],
    }
    declare = lambda: [loading(values, table, 0.95) for table in tables]  # noqa: E731
    return Case(declare, lambda each: list(map(models.refined, each)), judge, rivals, tuple(rivals))


def cases(quick):
    found, hours = {}, 24 if quick else 8760
    sizes = [("gamma", 3), ("beta", 3), ("lognormal", 5), ("beta", 20), ("gamma", 100)]
    for family, n in sizes[2:3] if quick else sizes:
        found[f"transforming a {family} knapsack of {n}"] = partial(skewed_loading, family, n)
    found[f"wind over {hours:,} hours, transformed"] = partial(hourly, hours)
    found["grid of 118 buses, skewed wind, transformed"] = grid_by_rows
    for n, count in [(2, 400), (15, 300), (30, 1500)][: 1 if quick else None]:
        found[f"confidence, {n} goods, {count:,} observations"] = partial(
            from_observations, n, count, 2 if quick else 100
        )
    return found
