import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats
from support import one_pass, refined

import pyomo_chance as pc

MEAN, COV = np.array([0.08, 0.12, 0.1, 0.06]), np.diag([0.02, 0.06, 0.03, 0.01]) + 0.004


def investing(law, target, bounds=(None, None)):
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(4), bounds=bounds)
    m.gain = pc.RandomParam(range(4), distribution=law)
    m.all = pyo.Constraint(expr=sum(m.u.values()) == 1)
    m.chance = pc.ProbabilityObjective(expr=sum(m.gain[i] * m.u[i] for i in m.u) >= target)
    return m


@pytest.mark.parametrize("route", [refined, one_pass])
@pytest.mark.parametrize("target", [0.05, -0.05, -0.3])
def test_the_normal_case_is_the_best_sharpe_ratio(route, target):
    ratio = np.sqrt((MEAN - target) @ np.linalg.solve(COV, MEAN - target))
    m = investing(stats.multivariate_normal(MEAN, COV), target)
    assert route(m) == pytest.approx(stats.norm.cdf(ratio), abs=1e-4)


def test_an_unlikely_target_is_best_chased_with_one_asset():
    best = stats.norm.sf(0.3, MEAN, np.sqrt(np.diag(COV))).max()
    m = investing(stats.multivariate_normal(MEAN, COV), 0.3, (0, 1))
    assert refined(m) == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("route", [refined, one_pass])
@pytest.mark.parametrize(
    "laws", [(stats.gamma(4), stats.norm(5, 1)), (stats.poisson(4), stats.poisson(6))]
)
def test_a_budget_is_shared_so_that_both_demands_are_likeliest_met(route, laws):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 20))
    m.demand = pc.RandomParam(range(2), distribution=list(laws))
    m.met = pc.ProbabilityObjective(
        expr=[*(m.x[i] >= m.demand[i] for i in m.x), sum(m.x.values()) <= 15]
    )
    (best,) = optimize.brute(
        lambda x: -laws[0].cdf(x[0]) * laws[1].cdf(15 - x[0]), [slice(0, 15, 2**-5)], finish=None
    ).ravel()
    assert route(m) == pytest.approx(laws[0].cdf(best) * laws[1].cdf(15 - best), abs=3e-4)


def test_what_is_no_inequality_is_refused_and_leaves_nothing():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    for expr in (2 * m.x, m.x <= 1):
        with pytest.raises(pc.ChanceError, match="ProbabilityObjective 'o'"):
            m.o = pc.ProbabilityObjective(expr=expr)
        assert list(m.component_map()) == ["x"]


def budgeted(law):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 100))
    m.a, m.b = pc.RandomParam(distribution=law), pc.RandomParam(distribution=law)
    m.budget = pyo.Constraint(expr=m.x + m.y <= 30)
    m.covers = pc.ChanceConstraint(expr=m.b <= m.y, p=0.9)
    m.likely = pc.ProbabilityObjective(expr=m.a <= m.x)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.mark.parametrize("law", [stats.norm(10, 5), stats.gamma(4, scale=2.5)])
def test_duals_prices_and_frontiers_are_in_probability(law):
    m, x = budgeted(law), 30 - law.ppf(0.9)
    assert pc.frontier(m, [0.9], targets=m.covers)[0].objective == pytest.approx(law.cdf(x), 1e-3)
    refined(m)
    assert m.dual[m.budget] == pytest.approx(law.pdf(x), rel=1e-2)
    transformed = budgeted(law)
    one_pass(transformed)
    for model in (m, transformed):
        price = pc.prices(model)[model.covers].per_probability
        assert price == pytest.approx(-law.pdf(x) / law.pdf(30 - x), rel=2e-2)


def test_several_inequalities_under_moments_are_refused():
    m = pyo.ConcreteModel()
    m.xi = pc.RandomParam([0, 1], distribution=pc.Moments([0, 0], np.eye(2)))
    m.x = pyo.Var([0, 1], bounds=(0, 10))
    m.both = pc.ProbabilityObjective(expr=[m.xi[i] <= m.x[i] for i in m.x])
    with pytest.raises(pc.ChanceError, match="'both'.*Moments"):
        refined(m)
