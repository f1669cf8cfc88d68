from functools import partial

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats
from support import one_pass, refined, sobol, values

import pyomo_chance as pc
from pyomo_chance.solver.engines.clarabel import has_clarabel


def stock(law, n, p=0.9):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n))
    m.d = pc.RandomParam(range(n), distribution=law)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.all_ = pc.ChanceConstraint(expr=[m.x[i] >= m.d[i] for i in m.x], p=p)
    return m


def test_one_pass_splits_the_risk_and_says_how():
    m = stock(stats.expon(), 4)
    assert one_pass(m) == pytest.approx(-4 * np.log(1 - 0.9**0.25), rel=5e-4)
    with pytest.warns(pc.ChanceWarning, match="split equally"):
        assert one_pass(m, preliminary_solve=False) == pytest.approx(4 * np.log(40))
    assert m.all_.expansion.risks == pytest.approx([0.025] * 4)
    assert m.all_.expansion.guarantee == "safe"
    row = pc.check(m)[0]
    assert row.joint and row.achieved == pytest.approx(0.975**4)


def test_independent_rows():
    best = 20 * stats.norm.ppf(0.9 ** (1 / 20))
    assert best <= refined(stock(stats.norm(), 20)) <= best * 1.002


def test_the_solver_uses_the_dependence():
    n, shared = 12, np.linspace(-8, 8, 2001)
    m = stock(stats.multivariate_normal(np.zeros(n), 0.9 + 0.1 * np.eye(n)), n)
    assert refined(m) < 0.75 * n * stats.norm.ppf(1 - 0.1 / n)
    given_shared = stats.norm.cdf((values(m.x) - 0.9**0.5 * shared[:, None]) / 0.1**0.5).prod(
        axis=1
    )
    assert 0.9 <= np.average(given_shared, weights=stats.norm.pdf(shared)) <= 0.903


def test_nested_rows():
    from benchmarks.models import reservoir

    m = reservoir(25)
    assert refined(m) == pytest.approx(one_pass(reservoir(25)), rel=1e-4)
    with pytest.warns(pc.ChanceWarning, match="split equally"):
        assert m.cost() < 0.92 * one_pass(reservoir(25), preliminary_solve=False)
    demand = sobol([stats.gamma(4, scale=2.5)] * 25, 16)
    assert 0.949 <= (np.cumsum(values(m.supply) - demand, axis=1) >= 0).all(axis=1).mean() <= 0.955


def test_unlike_laws_that_multiply_the_decisions():
    laws = [stats.gamma(9, scale=1 / 9), stats.uniform(0.5, 1), stats.lognorm(0.3)]
    content, costs = np.array([[1, 0.2, 0], [0.3, 1, 0.2], [0, 0.4, 1]]), []
    for route in (one_pass, refined):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(3), within=pyo.NonNegativeReals)
        m.y = pc.RandomParam(range(3), distribution=laws)
        m.cost = pyo.Objective(expr=sum(m.x.values()))
        rows = [sum(row[i] * m.y[i] * m.x[i] for i in m.x) >= 1 for row in content]
        m.c = pc.ChanceConstraint(expr=rows, p=0.9)
        costs.append(route(m))
        achieved = ((sobol(laws, 18) * values(m.x)) @ content.T >= 1).all(axis=1).mean()
        assert achieved >= 0.899
    assert costs[1] == pytest.approx(costs[0], rel=1e-3) and achieved < 0.903


def test_discrete_demands_reach_the_best_plan():
    means = np.array([3.0, 8, 5, 12, 7, 9])
    m = stock(stats.poisson(means), 6, 0.95)
    m.x.domain = pyo.NonNegativeIntegers
    plan = stats.poisson.ppf(0.95, means)
    # Adding the unit that helps most is exact for log-concave laws at equal costs.
    while stats.poisson.cdf(plan, means).prod() < 0.95:
        gains = stats.poisson.logcdf(plan + 1, means) - stats.poisson.logcdf(plan, means)
        plan[gains.argmax()] += 1
    assert refined(m) == plan.sum()


@pytest.mark.parametrize("seed", range(8))
def test_the_solver_is_never_worse_than_the_split(seed):
    def model():
        rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
        m.x = pyo.Var(range(3), bounds=(-5, 5))
        m.xi = pc.RandomParam(distribution=stats.uniform(-1, 3))

        def mix():
            return sum(weight * m.x[i] for i, weight in enumerate(rng.normal(size=3)))

        m.cost = pyo.Objective(expr=mix())
        m.c = pc.ChanceConstraint(expr=[mix() + m.xi * mix() <= 3 for _ in range(3)], p=0.9)
        return m

    split = one_pass(model())
    assert refined(model(), samples=200_000) <= split + 2e-3 * abs(split)


@pytest.mark.parametrize("route", [refined, one_pass])
def test_many_independent_counts_reach_the_greedy_optimum(route):
    law = stats.poisson(np.arange(3, 27))
    # The logarithms of these probabilities are concave, so the best unit is always the next one.
    best = law.ppf(0.9)
    while law.cdf(best).prod() < 0.9:
        best[np.argmax(law.logcdf(best + 1) - law.logcdf(best))] += 1
    m = stock(law, 24)
    assert route(m) == pytest.approx(best.sum(), abs=1e-4)
    assert law.cdf(values(m.x) + 1e-6).prod() >= 0.9


@pytest.mark.parametrize("law", [stats.expon(), stats.lognorm(1), stats.chi2(3)])
def test_an_exact_joint_probability_is_never_below_p(law):
    refined(m := stock(law, 4))
    assert 0.9 <= law.cdf(values(m.x)).prod() < 0.9002


def test_a_narrow_band_is_refined_to_the_end():
    import reservoir

    incomes = []
    for p in (0.897, 0.9, 0.903):
        m = reservoir.build(reservoir.river(12))
        m.in_band.p = p
        incomes.append(refined(m))
    # The optimum is smooth in p.
    assert incomes[1] == pytest.approx((incomes[0] + incomes[2]) / 2, rel=1e-3)


@pytest.mark.parametrize("p", [0.5, 0.9, 0.999])
@pytest.mark.parametrize("n", [2, 30])
def test_independent_log_concave_right_hand_sides_are_proved_optimal(n, p):
    scales, prices = np.geomspace(0.01, 100, n), np.linspace(3, 1, n)
    m = stock([stats.expon(scale=each) for each in scales], n, p)
    m.cost.expr = sum(price * m.x[i] for i, price in enumerate(prices))
    results = pyo.SolverFactory("chance").solve(m)
    # At the optimum each item's odds of failing are in proportion to its price times its scale.
    odds = optimize.brentq(lambda t: np.prod(1 + t * prices * scales) - 1 / p, 0, 1e3, xtol=1e-18)
    best = prices * scales @ np.log(1 + 1 / (odds * prices * scales))
    assert results.solver.termination_condition == pyo.TerminationCondition.optimal
    assert results.problem.lower_bound <= best * (1 + 1e-6) <= m.cost() * (1 + 2e-6)
    assert m.cost() == pytest.approx(best, rel=3e-4)
    assert stats.expon.cdf(values(m.x) / scales).prod() >= p


def test_whole_stocks_are_proved_optimal_and_a_repeated_sum_counts_once():
    laws, prices = [stats.gamma(3, scale=2), stats.norm(8, 3), stats.uniform(0, 9)], [1, 2, 3]
    m = stock(laws, 3)
    m.x.domain = pyo.NonNegativeIntegers
    m.cost.expr = sum(price * m.x[i] for i, price in enumerate(prices))
    m.del_component(m.all_)
    rows = [m.x[i] >= m.d[i] for i in m.x]
    m.all_ = pc.ChanceConstraint(expr=[*rows, 2 * m.x[1] >= 2 * m.d[1] + 2], p=0.9)
    results = pyo.SolverFactory("chance").solve(m)
    a, b, c = np.meshgrid(*[np.arange(40)] * 3)
    held = laws[0].cdf(a) * laws[1].cdf(b - 1) * laws[2].cdf(c)
    assert results.solver.termination_condition == pyo.TerminationCondition.optimal
    assert m.cost() == pytest.approx((a + 2 * b + 3 * c)[held >= 0.9].min())


def test_right_hand_sides_that_are_not_log_concave_are_not_called_optimal():
    results = pyo.SolverFactory("chance").solve(stock(stats.lognorm(1), 3))
    assert results.solver.termination_condition == pyo.TerminationCondition.locallyOptimal


def test_independent_normals_beside_other_laws_keep_the_formula():
    laws = [stats.norm(3), stats.uniform(0, 5), stats.norm(1, 2), stats.lognorm(0.5)]
    m = stock(laws, 4)
    m.x.set_values(dict.fromkeys(range(4), 4.9))
    row = pc.check(m)[0]
    assert row.method != "simulation"
    assert row.achieved == pytest.approx(np.prod([law.cdf(4.9) for law in laws]))


def test_a_point_that_just_holds_is_verified_wherever_the_draws_fall():
    # With most of the risk on a flat density, a sample's quantile is far from the true one.
    laws = [stats.uniform(0, 1), *[stats.logistic(0, scale) for scale in range(1, 12)]]
    m = stock(laws, 12, 0.99)
    for i, law in enumerate(laws):
        m.x[i].setub(law.ppf(0.9901 if i == 0 else 1 - 9e-6))
    results = pyo.SolverFactory("chance").solve(m)
    assert results.solver.termination_condition == pyo.TerminationCondition.optimal
    assert np.prod([law.cdf(m.x[i].value) for i, law in enumerate(laws)]) >= 0.99 - 1e-9


@pytest.mark.parametrize("law, error", [(stats.norm, 1e-4), (partial(stats.lognorm, 0.5), 2e-3)])
def test_right_hand_sides_may_be_in_any_units(law, error):
    if law is not stats.norm and not has_clarabel():
        error = 0.05  # It is only a local search, which on HiGHS alone stops about 3% short.
    m = stock([law(1e7, 1e6), law(1e-5, 1e-6)], 2, 0.95)
    m.cost.expr = 1e-6 * m.x[0] + 1e6 * m.x[1]
    assert refined(m) == pytest.approx(20 + 2 * law().ppf(0.95**0.5), rel=error)


def test_a_row_that_cannot_move_costs_no_more_than_its_own_risk():
    m, top = stock(stats.norm(), 2, 0.95), stats.norm.ppf(0.95) + 1e-4
    m.x[0].setub(top)
    assert refined(m) == pytest.approx(top + stats.norm.ppf(0.95 / stats.norm.cdf(top)), rel=3e-4)
