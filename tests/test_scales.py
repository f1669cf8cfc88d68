"""Very large and very small numbers."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from support import Z95, both_routes, cover, one_pass, portfolio, refined, transform, values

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
