"""The small public methods that no larger test runs."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats
from support import Z95, both_routes, cover, optimum, products, refined, transform

import pyomo_chance as pc


def test_the_solver_answers_pyomos_questions():
    solver = pyo.SolverFactory("chance")
    assert solver.license_is_valid() and solver.warm_start_capable()
    assert ".".join(map(str, solver.version())) == pc.__version__
    assert "solvers" in solver.config_block(init=True)


@pytest.mark.parametrize("options", ["time_limit=1e-9", {"time_limit": 1e-9}])
def test_set_options_reaches_the_solve(options):
    solver = pyo.SolverFactory("chance")
    solver.set_options(options)
    with pytest.warns(pc.ChanceWarning, match="time limit"):
        assert solver.solve(products()).solver.termination_condition == "maxTimeLimit"


def test_an_indexed_constraint_grows_and_takes_one_confidence():
    m, days = pyo.ConcreteModel(), np.arange(1.0, 201)
    m.x, m.demand = pyo.Var([0, 1]), pc.RandomParam(distribution=days)
    m.enough = pc.ChanceConstraint([0, 1], p=0.9)
    for k in (0, 1):
        m.enough.add(k, m.x[k] >= m.demand)
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    assert set(m.enough.distribution) == {0, 1} and refined(m) == pytest.approx(2 * 180)
    m.enough.confidence = 0.95
    assert m.enough.confidence == m.enough[1].confidence == 0.95
    assert refined(m) == pytest.approx(2 * (stats.binom.ppf(0.95, 200, 0.9) + 1))


def test_a_quantile_objective_is_switched_off_and_on_and_takes_a_confidence():
    m = pyo.ConcreteModel()
    m.x, m.loss = pyo.Var(bounds=(1, 2)), pc.RandomParam(distribution=np.arange(1.0, 201))
    m.risk = pc.QuantileObjective(expr=m.loss + m.x, p=0.9)
    m.risk.deactivate()
    m.risk.activate()
    assert m.risk.expansion is None and optimum(transform(m)) == pytest.approx(181)
    assert m.risk.expansion.p == 0.9
    m.risk.confidence = 0.95
    assert m.risk.confidence == 0.95
    assert refined(m) == pytest.approx(stats.binom.ppf(0.95, 200, 0.9) + 2)


def test_a_random_param_takes_no_value():
    m = products()
    with pytest.raises(pc.ChanceError, match="cannot be given a value"):
        m.use[0].set_value(3)


def test_moments_cannot_be_drawn_from():
    law = pc.Moments([0], [[1]])
    with pytest.raises(pc.ChanceError, match="no single distribution"):
        law.from_uniform(np.full((3, 1), 0.5))


MIXTURE = pc.GaussianMixture([0.7, 0.3], [[0.0], [4.0]], [1.0, 4.0])


def mixture_cdf(x, more_variance=0.0):
    first, second = np.sqrt([1 + more_variance, 4 + more_variance])
    return 0.7 * stats.norm.cdf(x / first) + 0.3 * stats.norm.cdf((x - 4) / second)


@both_routes
def test_a_mixture_is_convolved_with_another_quantity(route):
    m = cover(MIXTURE)
    m.noise = pc.RandomParam(distribution=stats.norm())
    m.enough.set_value(m.demand + m.noise <= m.x)
    quantile = optimize.brentq(lambda x: mixture_cdf(x, 1) - 0.95, 0, 20)
    assert route(m) == pytest.approx(quantile, rel=1e-3)


def test_a_mixture_in_a_joint_constraint():
    m = cover(MIXTURE)
    m.enough.set_value((-m.x, m.demand, m.x))
    width = optimize.brentq(lambda x: mixture_cdf(x) - mixture_cdf(-x) - 0.95, 0, 20)
    assert refined(m) == pytest.approx(width, rel=3e-3)
    draws = MIXTURE.from_uniform(np.random.default_rng(0).random((20_000, 2)))
    assert draws.mean() == pytest.approx(1.2, abs=0.08)


def test_a_copula_has_the_means_and_the_corners_of_its_marginals():
    m = pyo.ConcreteModel()
    law = pc.GaussianCopula([stats.uniform(0, 2), stats.uniform(1, 4)], 0.5)
    m.x, m.xi = pyo.Var(), pc.RandomParam([0, 1], distribution=law)
    m.enough = pc.ChanceConstraint(expr=m.xi[0] - m.xi[1] <= m.x, p=1)
    m.cost = pyo.Objective(expr=m.x)
    assert refined(m) == pytest.approx(1)
    assert pyo.value(pc.expected(m.xi[0] + m.xi[1])) == pytest.approx(4)


def test_a_sampler_estimates_what_other_distributions_compute():
    law, one = pc.Sampler(lambda size, rng: rng.normal(size=(size, 1))), np.ones((1, 1))
    assert law.quantiles(one, [0.95])[0, 0] == pytest.approx(Z95, abs=0.05)
    assert law.probabilities(one, np.array([Z95]))[0] == pytest.approx(0.95, abs=0.01)
    means = law.cell_means(one, np.array([-1.0]), np.array([1.0]), 2)[0]
    assert means == pytest.approx(stats.norm.cdf([-0.5, 0.5]), abs=0.02)
