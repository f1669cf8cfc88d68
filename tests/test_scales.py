"""Very large and very small numbers."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from support import (
    Z95,
    both_routes,
    cover,
    one_pass,
    optimum,
    portfolio,
    refined,
    transform,
    values,
)

import pyomo_chance as pc


@both_routes
@pytest.mark.parametrize("n", [1, 3, 9])
def test_a_huge_spread(route, n):
    m = portfolio(stats.norm(2e11, 3e10), n)
    assert route(m) == pytest.approx(2e11 + Z95 * 3e10 / n**0.5, rel=1e-3)
    assert pc.check(m).ok


@both_routes
def test_a_tiny_mutable_param(route):
    m = cover(stats.norm(1, 0.3))
    m.k = pyo.Param(initialize=1e-10, mutable=True)
    m.cost.sense = pyo.maximize
    m.enough.set_value(m.k * m.demand * m.x <= 1e-6)
    assert route(m) == pytest.approx(1e4 / (1 + 0.3 * Z95), rel=1e-4)
    m.x.value = 1e4
    assert pc.check(m)[0].achieved == pytest.approx(0.5, abs=1e-2)


def test_a_coefficient_that_solvers_drop_is_pointed_out():
    m = cover(stats.norm())
    m.enough.set_value(1e-10 * m.x >= m.demand)
    with pytest.warns(pc.ChanceWarning, match="'x'.*take for zero"):
        transform(m)


@pytest.mark.parametrize("engine", [None, "highs"])
@pytest.mark.parametrize("units", [[1e-9] * 5, [1e-3, 1, 1e4, 1e4, 10]])
def test_the_units_of_the_variables(units, engine):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), bounds=lambda m, i: (0, units[i]))
    m.xi = pc.RandomParam(range(5), distribution=stats.norm(1, 0.3))
    m.gain = pyo.Objective(expr=1e-6 * sum(m.x[i] / units[i] for i in m.x), sense=pyo.maximize)
    load = sum(m.xi[i] * m.x[i] * (units[0] / units[i]) for i in m.x)
    m.c = pc.ChanceConstraint(expr=load <= 4 * units[0], p=0.95)
    assert 1e6 * refined(m, solver=engine) == pytest.approx(4 / (1 + 0.3 * Z95 / 5**0.5), rel=1e-4)
    m.x.set_values(dict(enumerate(0.8 * np.array(units))))
    assert pc.check(m)[0].achieved == pytest.approx(0.5, abs=1e-2)


@pytest.mark.parametrize("factor, constant", [(1e-8, 0), (1, 1e8)])
def test_the_scale_of_the_objective_does_not_change_the_plan(factor, constant):
    def plan(factor, constant):
        size, worth = np.random.default_rng(0).uniform(1, 4, (2, 10))
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(10), within=pyo.Binary)
        m.w = pc.RandomParam(range(10), distribution=stats.norm(size))
        m.loss = pyo.Objective(expr=constant - factor * sum(worth[i] * m.x[i] for i in m.x))
        m.fits = pc.ChanceConstraint(expr=sum(m.w[i] * m.x[i] for i in m.x) <= 15, p=0.95)
        refined(m)
        return values(m.x).tolist()

    assert plan(factor, constant) == plan(1, 0)


@pytest.mark.parametrize("law", [stats.zipf(2), stats.geom(1e-3)])
def test_long_discrete_tails(law):
    m = portfolio(law, 2)
    assert one_pass(m, tol=0.02) < 1.25 * law.ppf(0.95)
    assert np.mean(law.rvs((10**5, 2), random_state=0) @ values(m.u) <= m.t() + 1e-6) >= 0.948


def loading(law, n, limit, upper=None):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), bounds=(0, upper))
    m.weight = pc.RandomParam(range(n), distribution=law)
    m.fits = pc.ChanceConstraint(expr=sum(m.weight[i] * m.x[i] for i in m.x) <= limit, p=0.95)
    m.total = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    return m


SIZES = [1e-10, 1e-7, 1e-4, 1e5, 1e8, 1e10]


@both_routes
@pytest.mark.parametrize("n", [1, 2, 6])
@pytest.mark.parametrize("upper", [None, 1e16])
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("what", ["limit", "weights", "both"])
def test_limits_and_weights_of_any_size(route, n, upper, size, what):
    limit, weight = (1 if what == "weights" else size), (1 if what == "limit" else size)
    m = loading(stats.norm(weight, 0.2 * weight), n, limit, upper)
    right = limit / weight / (1 + 0.2 * Z95 / n**0.5)
    if route is one_pass and n > 1 and right < 1e-6:
        with pytest.raises(pc.ChanceError, match="'x.0.' and the objective.*chance solver"):
            route(m)
        if right < 1e-9:
            return
        m.total.expr, right = m.total.expr / right, 1
    assert route(m) == pytest.approx(right, rel=1e-3, abs=0)
    assert pc.check(m)[0].achieved == pytest.approx(0.95, abs=1e-3)


@both_routes
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("law", [stats.norm, stats.expon])
def test_demands_of_any_size(route, size, law):
    m = cover(law(size, size))
    m.x.bounds = (0, 1e16)
    m.bought = pyo.Var(bounds=(0, None))
    m.supply = pyo.Constraint(expr=m.x == m.bought)
    assert route(m) == pytest.approx(law(size, size).ppf(0.95), rel=1e-4, abs=0)


@pytest.mark.parametrize("size", SIZES)
def test_a_budget_of_any_size(size):
    m = portfolio(stats.gamma(2), 4)
    m.u.setub(None)
    m.budget.set_value(sum(m.u.values()) == size)
    assert refined(m) == pytest.approx(size * stats.gamma(8).ppf(0.95) / 4, rel=1e-3, abs=0)


@both_routes
def test_a_tiny_constant_does_not_set_the_scale(route):
    m = portfolio(stats.norm(), 6)
    m.risk.set_value(sum(m.xi[i] * m.u[i] for i in m.u) <= m.t + 1e-12)
    m.some = pyo.Constraint(expr=m.u[0] >= 1e-11)
    assert route(m) == pytest.approx(Z95 / 6**0.5, rel=1e-3)


@pytest.mark.parametrize("upper", [1e7, 1e9, 1e16, None])
def test_loose_bounds_in_the_scenario_model(upper):
    points = np.random.default_rng(0).gamma(4, 0.25, (60, 3))
    m, tight = (loading(pc.Empirical(points), 3, 10, bound) for bound in (upper, 20))
    best = optimum(transform(tight, "scenario"))
    assert optimum(transform(m, "scenario")) == pytest.approx(best, rel=2e-4)
    assert np.mean(points @ values(m.x) > 10 + 1e-5) <= 0.05


def test_bounds_that_cannot_be_tightened_are_refused():
    m = loading(pc.Empirical(np.random.default_rng(0).normal(size=(60, 3))), 3, 10, 1e9)
    m.x.setlb(-1e9)
    with pytest.raises(pc.ChanceError, match="'fits'.*too loosely"):
        transform(m, "scenario")


@both_routes
def test_a_coefficient_that_is_only_rounding_is_quiet(route):
    m = cover(stats.norm())
    m.y = pyo.Var()
    m.enough.set_value(m.x + 9e-17 * m.y >= m.demand)
    m.level = pyo.Constraint(expr=m.y == 3)
    assert route(m) == pytest.approx(Z95)
