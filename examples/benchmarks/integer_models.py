"""Problems with integers or scenarios, each with an optimum and a probability of its own."""

from collections.abc import Callable
from typing import NamedTuple

import highspy
import numpy as np
import pyomo.environ as pyo
from scipy import sparse, stats

from pyomo_chance import ChanceConstraint, RandomParam

P = 0.95


class Instance(NamedTuple):
    declare: Callable
    #: The optimum, and the probability of a solved model, both without the package.
    best: Callable
    probability: Callable


def chosen(variables):
    return np.array([round(each.value) for each in variables.values()])


def selection(profits, law, limit):
    m, items = pyo.ConcreteModel(), range(len(profits))
    m.x = pyo.Var(items, within=pyo.Binary)
    m.weight = RandomParam(items, distribution=law)
    m.objective = pyo.Objective(expr=sum(profits[i] * m.x[i] for i in items), sense=pyo.maximize)
    m.fits = ChanceConstraint(expr=sum(m.weight[i] * m.x[i] for i in items) <= limit, p=P)
    return m


def knapsack(count, seed=0):
    """Gammas with one scale add their shapes, so dynamic programming gives the optimum."""
    rng = np.random.default_rng(seed)
    shapes = rng.integers(2, 30, count)
    profits, limit = (shapes * rng.uniform(0.8, 1.3, count)).tolist(), 0.4 * shapes.sum()

    def best():
        room = int((stats.gamma.ppf(P, np.arange(1, shapes.sum())) <= limit).sum())
        values = np.zeros(room + 1)
        for shape, profit in zip(shapes, profits):
            values[shape:] = np.maximum(values[shape:], values[:-shape] + profit)
        return values[-1]

    return Instance(
        lambda: selection(profits, stats.gamma(shapes), limit),
        best,
        lambda m: stats.gamma.cdf(limit, shapes @ chosen(m.x)),
    )


def overbooking(count, seats, showing=0.88):
    return Instance(
        lambda: selection([1] * count, stats.bernoulli(showing), seats),
        lambda: int((stats.binom.cdf(seats, np.arange(1, count + 1), showing) >= P).sum()),
        lambda m: stats.binom.cdf(seats, chosen(m.x).sum(), showing),
    )


def bin_packing(count, bins, seed=0):
    rng = np.random.default_rng(seed)
    law = stats.lognorm(rng.uniform(0.15, 0.4, count), scale=rng.uniform(1, 3, count))
    size, items = 1.6 * law.mean().sum() / bins, range(count)

    def declare():
        m = pyo.ConcreteModel()
        m.x = pyo.Var(items, range(bins), within=pyo.Binary)
        m.used = pyo.Var(range(bins), within=pyo.Binary)
        m.weight = RandomParam(items, distribution=law)
        m.objective = pyo.Objective(expr=sum(m.used.values()))
        m.placed = pyo.Constraint(items, rule=lambda m, i: sum(m.x[i, :]) == 1)
        m.fits = ChanceConstraint(
            range(bins),
            rule=lambda m, j: sum(m.weight[i] * m.x[i, j] for i in items) <= size * m.used[j],
            p=P,
        )
        return m

    def probability(m):
        loads = law.rvs((400_000, count), random_state=1) @ chosen(m.x).reshape(count, bins)
        return (loads <= size).mean(axis=0).min()

    return Instance(declare, lambda: np.nan, probability)


def transport(scenarios, sources=20, customers=50, seed=0):
    rng = np.random.default_rng(seed)
    costs, means = rng.uniform(10, 100, (sources, customers)), rng.uniform(50, 150, customers)
    common, own = rng.standard_normal((scenarios, 1)), rng.standard_normal((scenarios, customers))
    demands, capacity = means * (1 + 0.15 * common + 0.08 * own), 2 * means.sum() / sources

    def declare():
        m, supply, demand = pyo.ConcreteModel(), range(sources), range(customers)
        m.x = pyo.Var(supply, demand, within=pyo.NonNegativeReals)
        m.demand = RandomParam(demand, distribution=demands)
        m.objective = pyo.Objective(expr=sum(costs[key] * m.x[key] for key in m.x))
        m.limit = pyo.Constraint(supply, rule=lambda m, i: sum(m.x[i, :]) <= capacity)
        m.met = ChanceConstraint(expr=[sum(m.x[:, j]) >= m.demand[j] for j in demand], p=P)
        return m

    def probability(m):
        received = np.reshape([each.value for each in m.x.values()], costs.shape).sum(axis=0)
        return (demands <= received + 1e-6).all(axis=1).mean()

    return Instance(declare, lambda: extended_transport(costs, capacity, demands), probability)


def extended_transport(costs, capacity, demands):
    """The extended formulation of Luedtke, Ahmed and Nemhauser (2010), in HiGHS."""
    (sources, customers), count = costs.shape, len(demands)
    dropped = int(count * (1 - P) + 1e-9)
    order = np.argsort(-demands, axis=0)[: dropped + 1]
    levels, steps = np.take_along_axis(demands, order, 0), customers * dropped
    eye, kron = sparse.identity, sparse.kron
    owners = sparse.coo_matrix(
        (np.ones(steps), (range(steps), order[:-1].T.ravel())), (steps, count)
    )
    heights = sparse.block_diag([-np.diff(column)[None] for column in levels.T])
    falling = kron(eye(customers), np.diff(np.eye(dropped), axis=0))
    matrix = sparse.bmat(
        [
            [kron(eye(sources), np.ones((1, customers))), None, None],
            [-kron(np.ones((1, sources)), eye(customers)), -heights, None],
            [None, falling, None],
            [None, eye(steps), -owners],
            [None, None, np.ones((1, count))],
        ]
    ).tocsr()
    upper = np.r_[[capacity] * sources, -levels[0], np.zeros(falling.shape[0] + steps), dropped]
    highs, width = highspy.Highs(), matrix.shape[1]
    highs.setOptionValue("output_flag", False)
    highs.addVars(
        width, np.zeros(width), np.r_[np.full(costs.size, np.inf), np.ones(steps + count)]
    )
    highs.changeColsCost(costs.size, np.arange(costs.size), costs.ravel())
    highs.changeColsIntegrality(count, np.arange(width - count, width), np.ones(count, np.uint8))
    rows = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
    highs.addRows(len(upper), np.full(len(upper), -np.inf), upper, *rows)
    highs.run()
    return highs.getInfo().objective_function_value
