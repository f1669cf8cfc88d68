"""Random small problems that are not convex, each with an optimum that is found another way."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy import optimize, special, stats
from support import values

from pyomo_chance import ChanceConstraint, RandomParam


class Trial(NamedTuple):
    m: pyo.ConcreteModel
    best: float
    #: By how much the model's present point passes the probability that was asked for.
    room: Callable[[], float]


def dot(numbers, variables):
    return sum(float(number) * variable for number, variable in zip(numbers, variables))


def all_choices(count):
    return np.array(list(itertools.product([0, 1], repeat=count)))


def cover(rng):
    """Choose sites so that one or two of them answer each call, when each may fail."""
    sites, calls = 9, 3
    answers, cost = rng.uniform(0.55, 0.95, (calls, sites)), rng.integers(1, 10, sites)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(sites), within=pyo.Binary)
    m.up = RandomParam(range(calls), range(sites), distribution=stats.bernoulli(answers.ravel()))
    m.answered = ChanceConstraint(
        range(calls), rule=lambda m, i: sum(m.up[i, j] * m.x[j] for j in m.x) >= 1 + i % 2, p=0.9
    )
    m.cost = pyo.Objective(expr=dot(cost, m.x.values()))

    def room(x):
        up = answers * x
        none = (1 - up).prod(axis=1)
        one = none * (up / (1 - up)).sum(axis=1)
        return (1 - none - one * (np.arange(calls) % 2)).min() - 0.9

    best = min(cost @ x for x in all_choices(sites) if room(x) >= 0)
    return Trial(m, best, lambda: room(values(m.x)))


def suppliers(rng):
    """Orders from suppliers who deliver all or nothing, against a normal demand."""
    count, p = 4, float(rng.choice([0.9, 0.95, 0.98]))
    up, cost = np.sort(rng.uniform(0.85, 0.99, count)), np.sort(rng.uniform(8, 13, count))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(count), bounds=(0, 200))
    m.up = RandomParam(range(count), distribution=stats.bernoulli(up))
    m.demand = RandomParam(distribution=stats.norm(100, 10))
    m.enough = ChanceConstraint(expr=sum(m.up[j] * m.x[j] for j in m.x) >= m.demand, p=p)
    m.cost = pyo.Objective(expr=dot(cost, m.x.values()))
    outcomes = all_choices(count)
    weights = np.where(outcomes, up, 1 - up).prod(axis=1)

    def room(x):
        return weights @ special.ndtr((outcomes @ x - 100) / 10) - p

    starts = [*(125 * np.eye(count)), *(rng.uniform(30, 140, outcomes.shape) * outcomes)]
    limits = {"bounds": [(0, 200)] * count, "constraints": {"type": "ineq", "fun": room}}
    ends = [optimize.minimize(lambda x: cost @ x / 1e3, x, **limits).x for x in starts]
    return Trial(m, min(cost @ x for x in ends if room(x) > -1e-6), lambda: room(values(m.x)))


def rooms(rng):
    """Assign jobs to two rooms, and buy overtime. Gamma lengths of one scale have a gamma sum."""
    jobs, shapes, wage = 7, rng.uniform(2, 8, 7), rng.uniform(1, 1.3, 2)
    regular = 0.45 * shapes.sum()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(jobs), range(2), within=pyo.Binary)
    m.overtime = pyo.Var(range(2), bounds=(0, None))
    m.length = RandomParam(range(jobs), distribution=stats.gamma(shapes))
    m.once = pyo.Constraint(range(jobs), rule=lambda m, j: sum(m.x[j, :]) == 1)

    def on_time(m, k):
        return sum(m.length[j] * m.x[j, k] for j in range(jobs)) <= regular + m.overtime[k]

    m.on_time = ChanceConstraint(range(2), rule=on_time, p=0.9)
    m.cost = pyo.Objective(expr=dot(wage, m.overtime.values()))

    def room():
        loads = shapes @ values(m.x).reshape(jobs, 2) + 1e-9
        return stats.gamma(loads).cdf(regular + values(m.overtime)).min() - 0.9

    first = all_choices(jobs) @ shapes
    needed = stats.gamma(np.c_[first, shapes.sum() - first] + 1e-9).ppf(0.9)
    return Trial(m, (np.maximum(needed - regular, 0) @ wage).min(), room)


def lineup(rng):
    """Pick five correlated players for the best score that is reached one time in ten."""
    count = 12
    mean, team = rng.uniform(8, 22, count), rng.integers(0, 4, count)
    sd, salary = mean * rng.uniform(0.2, 0.8, count), mean + rng.normal(0, 2, count)
    cov = (0.4 * (team[:, None] == team) + 0.6 * np.eye(count)) * np.outer(sd, sd)
    m = pyo.ConcreteModel()
    m.x, m.score = pyo.Var(range(count), within=pyo.Binary), pyo.Var(bounds=(0, 500))
    m.points = RandomParam(range(count), distribution=stats.multivariate_normal(mean, cov))
    m.five = pyo.Constraint(expr=sum(m.x.values()) == 5)
    m.budget = pyo.Constraint(expr=dot(salary, m.x.values()) <= 80)
    m.upside = ChanceConstraint(expr=sum(m.points[j] * m.x[j] for j in m.x) >= m.score, p=0.1)
    m.cost = pyo.Objective(expr=-m.score)

    def total(x):
        return stats.norm(x @ mean, np.sqrt((x @ cov * x).sum(axis=-1)))

    picks = all_choices(count)
    picks = picks[(picks.sum(axis=1) == 5) & (picks @ salary <= 80)]
    best = -total(picks).ppf(0.9).max()
    return Trial(m, best, lambda: total(values(m.x)).sf(m.score.value) - 0.1)


def batches(rng, demand=1000):
    """Large whole numbers, so that the optimum is many single moves from a poor start."""
    cost, sd = rng.uniform(1, 1.1, 3), rng.uniform(0.2, 0.3, 3)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), within=pyo.Integers, bounds=(0, 2 * demand))
    # SciPy's skewed normal of no skew is a normal law that the solver does not know to be one.
    m.share = RandomParam(range(3), distribution=stats.skewnorm(0, 1, sd))
    m.enough = ChanceConstraint(expr=sum(m.share[j] * m.x[j] for j in m.x) >= demand, p=0.95)
    m.cost = pyo.Objective(expr=dot(cost, m.x.values()))

    def room(x):
        return special.ndtr((x.sum() - 1) / np.linalg.norm(sd * x)) - 0.95

    limit = {"type": "ineq", "fun": room}
    relaxed = optimize.minimize(lambda x: cost @ x, np.full(3, 0.45), constraints=limit, tol=1e-12)
    return Trial(m, demand * relaxed.fun, lambda: room(values(m.x) / demand))


def packing(rng):
    """A knapsack with three limits that must hold together in nine tenths of 400 scenarios."""
    items, limits = 12, 3
    weights = rng.uniform(5, 20, (limits, items)) * rng.lognormal(0, 0.3, (400, limits, items))
    worth, capacity = rng.integers(10, 40, items), 0.5 * weights.mean(axis=0).sum(axis=1)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(items), within=pyo.Binary)
    m.weight = RandomParam(range(limits), range(items), distribution=weights.reshape(400, -1))
    rows = [sum(m.weight[i, j] * m.x[j] for j in m.x) <= capacity[i] for i in range(limits)]
    m.fits = ChanceConstraint(expr=rows, p=0.9)
    m.cost = pyo.Objective(expr=-dot(worth, m.x.values()))

    def room(x):
        return (weights @ x <= capacity).all(axis=1).mean() - 0.9

    best = -max(worth @ x for x in all_choices(items) if room(x) >= 0)
    return Trial(m, best, lambda: room(values(m.x)))


KINDS = cover, suppliers, rooms, lineup, batches, packing
