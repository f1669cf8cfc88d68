"""Whole staff for Poisson demand, against enumeration. Outcomes tie, and most weigh very little."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_chance as pc

COUNTS = np.arange(50)


def staffed(rates, p, penalty=0):
    """Each place has staff of its own, and the last kind of staff goes where it is needed."""
    m, places = pyo.ConcreteModel(), range(len(rates))
    wages = np.r_[100 + 5 * np.arange(len(rates)), 135]
    m.staff = pyo.Var(range(len(wages)), within=pyo.NonNegativeIntegers)
    m.sent, m.short = (pyo.Var(places, bounds=(0, None)) for _ in range(2))
    m.work = pyo.Param(places, initialize=1, mutable=True)
    m.done = pyo.Constraint(
        places, rule=lambda m, j: m.staff[j] + m.sent[j] + m.short[j] >= m.work[j]
    )
    m.has = pyo.Constraint(expr=sum(m.sent.values()) <= m.staff[len(rates)])
    m.served = pc.ChanceConstraint(expr=sum(m.short.values()) <= 0, p=p)
    m.cost = pyo.Objective(expr=wages @ list(m.staff.values()) + penalty * sum(m.short.values()))
    random = [(m.work, [stats.poisson(rate) for rate in rates])]
    pc.make_chance(m, p, random, recourse=[m.sent, m.short], rules="optimal")

    best = np.inf
    for own in itertools.product(range(9), repeat=len(rates)):
        left = np.ones(1)
        for rate, count in zip(rates, own):
            chances = stats.poisson.pmf(COUNTS, rate)
            left = np.convolve(left, np.r_[chances[: count + 1].sum(), chances[count + 1 :]])
        least = np.searchsorted(left.cumsum(), p)
        for shared in (least, least + 1):
            short = left @ (np.arange(len(left)) - shared).clip(0)
            best = min(best, wages @ np.r_[own, shared] + penalty * short)
    return m, best


@pytest.mark.parametrize("rates, p", [((1.2, 0.4), 0.95), ((1.2, 0.4), 0.99), ((3, 2), 0.95)])
def test_with_a_cost_the_optimum_is_proved(rates, p):
    m, best = staffed(rates, p, penalty=200)
    assert pyo.SolverFactory("chance").solve(m).solver.termination_condition == "optimal"
    assert pyo.value(m.cost_expected) == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("count", [30, 1500])
@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
@pytest.mark.parametrize("price", [1e5, 1e9])
def test_very_light_scenarios_count_under_a_huge_penalty(price, domain, count):
    demands = np.linspace(0, 29, count)
    masses = stats.poisson.pmf(demands.round(), 3) / stats.poisson.pmf(demands.round(), 3).sum()
    m = pyo.ConcreteModel()
    m.stock, m.short = pyo.Var(bounds=(0, 1e4), within=domain), pyo.Var(bounds=(0, None))
    m.demand = pyo.Param(initialize=1, mutable=True)
    m.met = pyo.Constraint(expr=m.short >= m.demand - m.stock)
    m.cost = pyo.Objective(expr=m.stock + price * m.short)
    random = [(m.demand, pc.Empirical(demands, masses))]
    pc.make_chance(m, 0.9, random, recourse=[m.short], rules="optimal")
    ending = pyo.SolverFactory("chance").solve(m).solver.termination_condition
    stocks = demands if domain is pyo.Reals else range(30)
    best = min(x + price * masses @ (demands - x).clip(0) for x in stocks)
    assert pyo.value(m.cost_expected) == pytest.approx(
        best, rel=2e-4 if ending == "optimal" else 0.02
    )


@pytest.mark.parametrize("p", [0.9, 0.95])
def test_on_a_long_table_no_one_is_hired_in_vain(p):
    m, best = staffed((3, 2, 5), p)
    pyo.SolverFactory("chance").solve(m)
    assert best <= m.cost() + 1e-6 < best + 30
