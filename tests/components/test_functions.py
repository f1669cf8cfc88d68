"""Functions of random quantities, expectations and certainty, against formulas and draws."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from scipy import stats
from support import one_pass, portfolio, refined

import pyomo_chance as pc

ROUTES = pytest.mark.parametrize("route", [refined, one_pass])
NORMAL = stats.norm(0, 0.5)
PAIR = stats.multivariate_normal([1, 2], [[0.04, 0.03], [0.03, 0.09]])


def least(law, inequality, p=0.95, size=1):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1000))
    m.xi = pc.RandomParam(range(size), distribution=law)
    m.o = pyo.Objective(expr=m.x)
    m.c = pc.ChanceConstraint(expr=inequality(m.x, *m.xi.values()), p=p)
    return m


@ROUTES
@pytest.mark.parametrize(
    ("law", "inequality", "best"),
    [
        (stats.gamma(5), lambda x, a: x / a >= 1, stats.gamma(5).ppf(0.95)),
        (NORMAL, lambda x, a: x * pyo.exp(a) >= 1, 1 / stats.lognorm(0.5).ppf(0.05)),
        (NORMAL, lambda x, a: a**2 <= x, stats.chi2(1).ppf(0.95) / 4),
        (stats.poisson(3), lambda x, a: a * a <= x, 36),
        (stats.norm(), lambda x, a: abs(a - 1) <= x, stats.foldnorm(1).ppf(0.95)),
        (stats.norm(), lambda x, a: abs(a) >= 1 - x, 1 - stats.halfnorm.ppf(0.05)),
        (stats.expon(), lambda x, a: MaxExpression((a - x, 1 - x)) <= 0, stats.expon.ppf(0.95)),
        (stats.expon(), lambda x, a: MinExpression((x - a, x - 5)) >= 0, 5),
    ],
)
def test_a_function_of_one_quantity(route, law, inequality, best):
    assert route(least(law, inequality)) == pytest.approx(best, rel=5e-4)


@ROUTES
def test_dependence_is_kept(route):
    a, b = PAIR.rvs(2_000_000, random_state=0).T
    x = route(least(PAIR, lambda x, a, b: x * a * b >= 3 * a + pyo.exp(b), size=2))
    assert 0.9495 < np.mean(x * a * b >= 3 * a + np.exp(b)) < 0.953


def test_a_param_inside_a_function_is_followed():
    m = least(NORMAL, lambda x, a: x >= a)
    m.k = pyo.Param(initialize=1, mutable=True)
    m.c.set_value(m.x >= pyo.exp(m.k * m.xi[0]))
    one_pass(m)
    m.k = 2
    with pytest.raises(pc.ChanceError, match="has changed"):
        pyo.SolverFactory("highs").solve(m)
    assert one_pass(m) == pytest.approx(stats.lognorm(1).ppf(0.95), rel=1e-4)


@pytest.mark.parametrize("square", [lambda a, x: a**2 * x**2, lambda a, x: (a * x) ** 2])
def test_the_norm_problem_of_hong_yang_and_zhang(square):
    m, ten = pyo.ConcreteModel(), range(10)
    m.x, m.xi = pyo.Var(ten, bounds=(0, None)), pc.RandomParam(ten, ten, distribution=stats.norm())
    m.total = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    m.c = pc.ChanceConstraint(
        expr=[sum(square(m.xi[i, j], m.x[j]) for j in ten) <= 100 for i in ten], p=0.9
    )
    best = 100 / np.sqrt(stats.chi2(10).ppf(0.9**0.1))
    assert best * 0.999 < refined(m) <= best * (1 + 1e-5)


def test_expected_is_the_mean_and_follows_the_distribution():
    m = least(PAIR, lambda x, a, b: x >= a, size=2)
    m.x.value, (a, b) = 2, m.xi.values()
    mean = pc.expected(m.x * a * b + pyo.exp(a) + 1)
    assert pyo.value(mean) == pytest.approx(2 * 2.03 + np.exp(1.02) + 1, rel=1e-4)
    m.xi.distribution = [stats.uniform(0, 1), stats.gamma(3)]
    assert pyo.value(mean) == pytest.approx(2 * 1.5 + np.e, rel=1e-4)


@pytest.mark.parametrize(
    ("law", "function"),
    [
        (stats.cauchy(), lambda a: a),
        (stats.uniform(), lambda a: 1 / a),
        (stats.t(2), lambda a: a**2),
    ],
)
def test_a_mean_that_does_not_exist_is_an_error(law, function):
    m = least(law, lambda x, a: x >= a)
    with pytest.raises(pc.ChanceError, match=r"xi\[0\].*does not exist"):
        pc.expected(function(m.xi[0]))


@ROUTES
@pytest.mark.parametrize(
    ("law", "inequality", "best"),
    [
        (stats.uniform(1, 1), lambda x, a, b: x * (a + b) >= 8, 4),
        (stats.binom(200, 0.1), lambda x, a, b: x >= a - b, 200),
        (stats.uniform(1, 1), lambda x, a, b: [x >= a, x * b >= 3], 3),
        (stats.uniform(1, 1), lambda x, a, b: x * a / b >= 3, 6),
        (pc.Empirical([[1, 5], [4, 1], [2, 2]]), lambda x, a, b: x * a + b >= 9, 4),
    ],
)
def test_certainty_covers_the_support(route, law, inequality, best):
    m = least(law, inequality, p=1, size=2)
    assert route(m) == pytest.approx(best, rel=1e-6)
    assert pc.check(m)[0].achieved == 1
    m.x.value *= 0.99
    assert not pc.check(m).ok


@ROUTES
@pytest.mark.parametrize("law", [stats.norm(), stats.poisson(3), stats.expon()])
def test_certainty_refuses_an_unbounded_support(route, law):
    with pytest.raises(pc.ChanceError, match="unbounded"):
        route(portfolio(law, 2, p=1))


@pytest.mark.parametrize("shift", [0.5, 1, 2])
def test_a_margin_does_not_outlast_a_start_near_the_limit(shift):
    m = least(stats.norm(), lambda x, a: abs(a - shift) <= x)
    m.other = pc.ChanceConstraint(expr=m.x >= m.xi[0], p=0.95)
    assert refined(m) == pytest.approx(stats.foldnorm(shift).ppf(0.95), rel=5e-4)


def test_one_kink_on_both_sides_is_a_function_and_no_joint_constraint():
    m = pyo.ConcreteModel()
    m.xi, m.x = pc.RandomParam(distribution=stats.norm()), pyo.Var(bounds=(-10, 10))
    m.miss, m.gain = pyo.Expression(expr=abs(m.xi)), pyo.Objective(expr=-m.x)
    m.fits = pc.ChanceConstraint(expr=m.x + m.miss <= 3 * m.miss, p=0.9)
    assert -refined(m) == pytest.approx(2 * stats.norm.ppf(0.55), rel=1e-2)
