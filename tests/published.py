"""Public problems, restated. Each returns its model, its optimum, and its true probabilities."""

import numpy as np
import pyomo.environ as pyo
from scipy import stats
from support import sobol, values

from pyomo_chance import ChanceConstraint, Empirical, RandomParam


def cattle_feed():
    """Hock and Schittkowski's problem 73."""
    price, fat = [24.55, 26.75, 39, 40.5], [2.3, 5.6, 11.1, 1.3]
    mean, sd = np.array([12, 11.9, 41.8, 52.1]), np.sqrt([0.28, 0.19, 20.5, 0.62])
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), within=pyo.NonNegativeReals)
    m.cost = pyo.Objective(expr=sum(price[i] * m.x[i] for i in m.x))
    m.fat = pyo.Constraint(expr=sum(fat[i] * m.x[i] for i in m.x) >= 5)
    m.whole = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.protein = RandomParam(range(4), distribution=stats.norm(mean, sd))
    m.enough = ChanceConstraint(expr=sum(m.protein[i] * m.x[i] for i in m.x) >= 21, p=0.95)

    def achieved():
        x = values(m.x)
        return [stats.norm.sf(21, mean @ x, np.linalg.norm(sd * x))]

    return m, 29.89429068, achieved


def markowitz():
    """The MO-book's portfolio, with the standard deviation where its code has the variance."""
    mean, cov = np.array([1.25, 1.15, 1.35]), np.array([[1.5, 0.5, 2], [0.5, 2, 0], [2, 0, 5]])
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), within=pyo.NonNegativeReals)
    m.cash = pyo.Var(within=pyo.NonNegativeReals)
    m.whole = pyo.Constraint(expr=sum(m.x.values()) + m.cash == 1)
    m.gain = pyo.Objective(expr=sum(mean[i] * m.x[i] for i in m.x) + 1.25 * m.cash, sense=-1)
    m.r = RandomParam(range(3), distribution=stats.multivariate_normal(mean, cov))
    m.floor = ChanceConstraint(expr=sum(m.r[i] * m.x[i] for i in m.x) >= 0.6, p=0.7)

    def achieved():
        x = values(m.x)
        return [stats.norm.sf(0.6, mean @ x, np.sqrt(x @ cov @ x))]

    return m, 1.259989558, achieved


def airline_seats():
    """The MO-book's seat allocation, in whole seats."""
    demand = [[20, 50, 200], [10, 24, 175], [6, 10, 150]]
    m = pyo.ConcreteModel()
    m.seats = pyo.Var(range(3), within=pyo.NonNegativeIntegers)
    m.sold = pyo.Var(
        range(3), range(3), within=pyo.Integers, bounds=lambda m, s, k: (0, demand[s][k])
    )
    m.room = pyo.Constraint(expr=2 * m.seats[0] + 1.5 * m.seats[1] + m.seats[2] <= 200)
    m.fits = pyo.Constraint(range(3), range(3), rule=lambda m, s, k: m.sold[s, k] <= m.seats[k])
    m.revenue = pyo.Objective(expr=sum((3 - k) / 3 * m.sold[s, k] for s, k in m.sold), sense=-1)
    m.first = RandomParam(distribution=stats.norm(12, 4))
    m.business = RandomParam(distribution=stats.norm(28, 16))
    m.first_served = ChanceConstraint(expr=m.seats[0] >= m.first, p=0.98)
    m.both_served = ChanceConstraint(expr=m.seats[0] + m.seats[1] >= m.first + m.business, p=0.95)

    def achieved():
        first, business, _ = values(m.seats)
        return [stats.norm.cdf(first, 12, 4), stats.norm.cdf(first + business, 40, np.hypot(4, 16))]

    return m, 177, achieved


def exponential_var():
    """From YALMIP's tests."""
    m = pyo.ConcreteModel()
    m.t = pyo.Var()
    m.cost = pyo.Objective(expr=m.t)
    m.w = RandomParam([1, 2], distribution=[stats.expon(scale=3), stats.expon(scale=0.3)])
    m.bound = ChanceConstraint(expr=3 * m.w[1] + 2 * m.w[2] <= m.t, p=0.95)
    return m, 27.58252631, lambda: [1 - (9 * np.exp(-m.t() / 9) - 0.6 * np.exp(-m.t() / 0.6)) / 8.4]


def uniform_var():
    """From YALMIP's tests."""
    laws = [stats.uniform(1, 1), stats.uniform(-3, 6)]
    m = pyo.ConcreteModel()
    m.x, m.t = pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(expr=m.t)
    m.w = RandomParam([1, 2], distribution=laws)
    m.bound = ChanceConstraint(expr=(2 + m.x) * m.w[1] + (3 - m.x) * m.w[2] <= m.t, p=0.95)
    return m, 9.33772234, lambda: [np.mean(sobol(laws) @ [2 + m.x(), 3 - m.x()] <= m.t())]


def discrete_single():
    """Three of four outcomes must hold."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], within=pyo.NonNegativeReals)
    m.cost = pyo.Objective(expr=m.x[1] + m.x[2])
    m.w = RandomParam(distribution=Empirical([1, 2, 3, 4]))
    m.enough = ChanceConstraint(expr=m.w * m.x[1] + m.x[2] >= 7, p=0.75)
    return m, 3.5, lambda: [np.mean(np.arange(1, 5) * m.x[1]() + m.x[2]() >= 7 - 1e-7)]


def two_sided():
    """From JuMPChance's tests."""
    m = pyo.ConcreteModel()
    m.low, m.high = pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(expr=m.high - 2 * m.low)
    m.w = RandomParam(distribution=stats.norm())
    m.inside = ChanceConstraint(expr=pyo.inequality(m.low, m.w, m.high), p=0.95)
    return m, 5.793846921, lambda: [stats.norm.cdf(m.high()) - stats.norm.cdf(m.low())]


def nutrients():
    """From LINDO's samples."""
    laws = [stats.uniform(1, 3), stats.uniform(1, 2)]
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
    m.cost = pyo.Objective(expr=m.x + m.y)
    m.w = RandomParam([1, 2], distribution=laws)
    m.both = ChanceConstraint(expr=[m.w[1] * m.x + m.y >= 7, m.w[2] * m.x + 3 * m.y >= 12], p=0.95)

    def achieved():
        return [laws[0].sf((7 - m.y()) / m.x()) * laws[1].sf((12 - 3 * m.y()) / m.x())]

    return m, 316 / 49, achieved


def cash_matching():
    """Bonds must cover the liabilities so far in each of eight years."""
    price = [102, 99, 101, 98, 98, 104, 100, 101, 102, 94]
    coupon = np.array([5, 6.5, 5, 3.5, 4, 9, 6, 8, 9, 7])
    maturity, years = np.array([1, 2, 2, 3, 4, 5, 5, 6, 7, 8]), np.arange(1, 9)[:, None]
    paid = coupon * np.minimum(years, maturity) + 100 * (years >= maturity)
    laws = list(map(stats.norm, [12, 18, 20, 20, 16, 15, 18, 20], range(5, 45, 5)))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(10), within=pyo.NonNegativeReals)
    m.cost = pyo.Objective(expr=sum(price[i] * m.x[i] for i in m.x))
    m.due = RandomParam(range(8), distribution=laws)
    rows = [
        sum(paid[t, i] * m.x[i] for i in m.x) >= sum(m.due[s] for s in range(t + 1))
        for t in range(8)
    ]
    m.solvent = ChanceConstraint(expr=rows, p=0.9)

    def achieved():
        return [(sobol(laws).cumsum(axis=1) <= paid @ values(m.x)).all(axis=1).mean()]

    return m, 181.7789001, achieved
