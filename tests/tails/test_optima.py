"""Optima with shortages and tail averages, against formulas and other solvers."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyomo.gdp import Disjunct, Disjunction
from scipy import optimize, special, stats
from support import both_routes, one_pass, optimum, refined, transform, values
from tail_models import (
    BEST_PROFIT,
    DEMAND,
    fill_rate,
    invested,
    losses,
    newsvendor,
    profit,
    shortage,
    stocked,
    tail_mean,
)

import pyomo_chance as pc

FILLED = optimize.brentq(lambda stock: shortage(stock) - 2, 0, 400)


@both_routes
def test_the_newsvendor(route):
    m = newsvendor()
    assert route(m) == pytest.approx(BEST_PROFIT, rel=1e-4)
    assert pyo.value(m.profit) == pytest.approx(profit(m.x.value), rel=1e-9)


@both_routes
def test_whole_units_of_a_whole_demand(route):
    law, counts = stats.poisson(30), np.arange(200)
    gains = [5 * law.pmf(counts) @ np.minimum(counts, stock) - stock for stock in range(80)]
    assert route(newsvendor(law, pyo.Integers)) == pytest.approx(max(gains), rel=1e-7)


@both_routes
def test_a_fill_rate_is_met_and_costs_no_more(route):
    assert FILLED - 1e-4 <= route(fill_rate()) <= FILLED * 1.001


def test_the_solver_proves_its_optimum():
    results = pyo.SolverFactory("chance").solve(newsvendor())
    assert results.solver.termination_condition == "optimal"
    assert results.problem.lower_bound - 1e-6 <= BEST_PROFIT <= results.problem.upper_bound + 1e-6


@both_routes
@pytest.mark.parametrize("p", [0.5, 0.933, 0.999])
def test_mean_and_cvar_on_scenarios(route, p):
    cp = pytest.importorskip("cvxpy")
    table, x, q = losses(150, 6), cp.Variable(6, nonneg=True), cp.Variable()
    m, loss = invested(pc.Empirical(table), 6)
    m.cost = pyo.Objective(expr=pc.expected(loss) + 0.5 * pc.cvar(loss, p))
    cost = cp.mean(table @ x) + 0.5 * (q + cp.mean(cp.pos(table @ x - q)) / (1 - p))
    best = cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1]).solve(solver="CLARABEL")
    assert route(m) == pytest.approx(best, rel=1e-4)


@both_routes
def test_cvar_of_a_normal_law_is_a_cone(route):
    cp = pytest.importorskip("cvxpy")
    mean, spreads, x = np.array([-1, -0.5, -0.2, 0]), np.array([3, 2, 1, 0.5]), cp.Variable(4)
    m, loss = invested(stats.norm(mean, spreads), 4)
    m.tail = pyo.Constraint(expr=pc.cvar(loss, 0.95) <= 1.2)
    m.cost = pyo.Objective(expr=pc.expected(loss))
    tail = mean @ x + stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05 * cp.norm(cp.multiply(spreads, x))
    best = cp.Problem(cp.Minimize(mean @ x), [x >= 0, cp.sum(x) == 1, tail <= 1.2]).solve()
    assert best - 1e-6 <= route(m) <= best + 1e-3


@both_routes
def test_moments_give_scarfs_newsvendor_and_the_worst_cvar(route):
    assert route(newsvendor(pc.Moments(100, 400))) == pytest.approx(400 - 20 * 2, rel=2e-4)
    m = stocked(pc.Moments(100, 400))
    m.tail = pyo.Constraint(expr=pc.cvar(m.demand - m.x, 0.9) <= 0)
    m.cost = pyo.Objective(expr=m.x)
    assert route(m) == pytest.approx(100 + 20 * 3, rel=1e-6)


@both_routes
def test_beside_a_chance_constraint_and_inside_one(route):
    m = newsvendor()
    m.served = pc.ChanceConstraint(expr=m.demand <= m.x, p=0.95)
    assert route(m) == pytest.approx(profit(DEMAND.ppf(0.95)), rel=1e-4)
    m = stocked()
    short = pc.expected(pc.maximum(m.demand - m.x, 0))
    m.reserve = pc.ChanceConstraint(expr=m.demand + 10 * short <= m.x, p=0.5)
    m.cost = pyo.Objective(expr=m.x)
    right = optimize.brentq(lambda x: DEMAND.median() + 10 * shortage(x) - x, 0, 400)
    assert route(m) == pytest.approx(right, rel=1e-3)


@both_routes
def test_cvar_of_the_newsvendors_cost_on_a_table(route):
    demands = np.arange(10.0, 210, 5)
    m = stocked(pc.Empirical(demands))
    cost = pc.maximum(m.x - m.demand, 0) + 4 * pc.maximum(m.demand - m.x, 0)
    m.cost = pyo.Objective(expr=pc.cvar(cost, 0.8))
    costs = (np.maximum(x - demands, 4 * (demands - x)) for x in np.arange(400.0))
    assert route(m) == pytest.approx(min(tail_mean(each, 0.8) for each in costs), rel=1e-5)


@both_routes
def test_several_random_branches_rest_on_draws_and_say_so(route):
    m = pyo.ConcreteModel()
    m.x, m.xi = pyo.Var(bounds=(0, 9)), pc.RandomParam(range(3), distribution=stats.expon())
    m.worst = pyo.Constraint(expr=pc.expected(pc.maximum(0, *(m.xi[k] - m.x for k in m.xi))) <= 0.1)
    m.cost = pyo.Objective(expr=m.x)
    tail = np.polynomial.Polynomial([-0.1, 3, -3 / 2, 1 / 3])  # In exp(-x).
    right = optimize.brentq(lambda x: tail(np.exp(-x)), 0, 9)
    assert right <= route(m) <= right + 0.03
    assert pc.check(m)["worst"].method == "simulation"
    assert pyo.SolverFactory("chance").solve(m).solver.termination_condition == "locallyOptimal"


@both_routes
@given(st.integers(0, 10**6))
def test_integer_plans_against_enumeration(route, seed):
    rng = np.random.default_rng(seed)
    table, gains = rng.gamma(2, size=(25, 3)), rng.uniform(1, 4, 3)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), within=pyo.Integers, bounds=(0, 4))
    m.use = pc.RandomParam(range(3), distribution=pc.Empirical(table))
    use = sum(m.use[k] * m.x[k] for k in m.x)
    m.tail = pyo.Constraint(expr=pc.cvar(use, 0.7) <= 16)
    m.cost = pyo.Objective(expr=pc.expected(abs(use - 9)) - sum(gains[k] * m.x[k] for k in m.x))
    plans = (x for x in itertools.product(range(5), repeat=3) if tail_mean(table @ x, 0.7) <= 16)
    best = min(np.abs(table @ x - 9).mean() - gains @ x for x in plans)
    assert route(m) == pytest.approx(best, rel=3e-4, abs=1e-6)
    assert tail_mean(table @ values(m.x), 0.7) <= 16 + 1e-5


def either_small_or_reliable(fee):
    m = stocked()
    m.fee, m.side = pyo.Var(bounds=(0, 500)), Disjunct([0, 1])
    m.side[0].fill = pyo.Constraint(expr=pc.expected(pc.maximum(m.demand - m.x, 0)) <= 2)
    m.side[1].pay = pyo.Constraint(expr=m.fee >= fee)
    m.either = Disjunction(expr=list(m.side.values()))
    m.cost = pyo.Objective(expr=m.x + m.fee)
    return m


@pytest.mark.parametrize("fee", [100, 300])
def test_a_limit_in_a_disjunct(fee):
    assert refined(m := either_small_or_reliable(fee)) == pytest.approx(min(fee, FILLED), rel=1e-4)
    assert len(pc.check(m)) == (fee > FILLED) and pc.check(m).ok
    pyo.TransformationFactory("gdp.bigm").apply_to(m := transform(either_small_or_reliable(fee)))
    assert optimum(m) == pytest.approx(min(fee, FILLED), rel=1e-3)


def test_the_bounds_for_a_big_m_are_renewed_or_refused_after_a_change():
    m = transform(either_small_or_reliable(300))
    m.demand.distribution = stats.gamma(4, scale=25, loc=1000)
    assert refined(m) == pytest.approx(300)
    pyo.TransformationFactory("gdp.bigm").apply_to(transform(m))
    m.demand.distribution = DEMAND
    with pytest.raises(pc.ChanceError, match="since it was given bounds for the big-M"):
        refined(m)


def deterministic_newsvendor():
    m = pyo.ConcreteModel()
    m.x, m.demand = pyo.Var(bounds=(0, 400)), pyo.Param(initialize=100, mutable=True)
    m.profit = pyo.Objective(expr=5 * pc.minimum(m.demand, m.x) - m.x, sense=pyo.maximize)
    return m


@both_routes
def test_a_converted_objective_is_its_mean(route):
    pc.make_chance(m := deterministic_newsvendor(), 0.9, [(m.demand, DEMAND)])
    assert route(m) == pytest.approx(BEST_PROFIT, rel=1e-4)
    outcomes = pc.simulate(m, 100_000).objective
    assert outcomes.mean() == pytest.approx(BEST_PROFIT, rel=0.01) and outcomes.std() > 100


@both_routes
@pytest.mark.parametrize("is_before", [True, False])
def test_a_limit_on_recourse_written_before_or_after_conversion(route, is_before):
    m = pyo.ConcreteModel()
    m.x, m.spot = pyo.Var(bounds=(0, 400)), pyo.Var()
    m.demand = pyo.Param(initialize=100, mutable=True)
    m.balance = pyo.Constraint(expr=m.x + m.spot == m.demand)
    m.cost = pyo.Objective(expr=m.x)

    def limit():
        m.fill = pyo.Constraint(expr=pc.expected(pc.maximum(m.spot, 0)) <= 2)

    def convert():
        pc.make_chance(m, 0.9, [(m.demand, DEMAND)], recourse=[m.spot])

    for step in (limit, convert) if is_before else (convert, limit):
        step()
    assert FILLED - 1e-4 <= route(m) <= FILLED * 1.001
    other = pc.check(m, [(m.demand, stats.gamma(4, scale=30))])["fill"]
    assert other.achieved == pytest.approx(shortage(m.x.value, scale=30), rel=1e-6) and not other.ok


@both_routes
def test_kinks_in_the_vars_alone(route):
    m = newsvendor()
    m.profit.expr -= pc.expected(3 * pc.maximum(m.x - 90, 0, 2 * m.x - 200))
    assert route(m) == pytest.approx(profit(90), rel=1e-4)


@pytest.mark.parametrize("scale", [1e-4, 1e6])
@both_routes
def test_the_units_do_not_matter(route, scale):
    m = fill_rate(stats.gamma(4, scale=25 * scale))
    m.x.setub(400 * scale)
    assert route(m) == pytest.approx(FILLED * scale, rel=1e-3)
    assert pc.check(m).ok


def test_an_impossible_limit_is_named():
    m = fill_rate()
    m.x.setub(150)
    m.easy = pc.ChanceConstraint(expr=m.demand <= m.x, p=0.6)
    with pytest.warns(pc.ChanceWarning, match="infeasible. To blame: the limit 'fill'. Loosen"):
        pyo.SolverFactory("chance").solve(m)


def test_a_probability_that_a_limit_holds_down():
    m = stocked()
    m.left = pyo.Constraint(expr=pc.expected(pc.maximum(m.x - m.demand, 0)) <= 50)
    m.goal = pc.ProbabilityObjective(expr=m.demand <= m.x)
    most = DEMAND.cdf(optimize.brentq(lambda x: x - 100 + shortage(x) - 50, 0, 400))
    assert refined(m) == pytest.approx(most, abs=2e-4)
    assert one_pass(m.clone()) == pytest.approx(most, abs=1e-3)
    m.goal.deactivate()
    m.served = pc.ChanceConstraint(expr=m.demand <= m.x, p=0.95)
    with pytest.warns(pc.ChanceWarning, match="infeasible"):
        results = pyo.SolverFactory("chance").solve(m)
    assert results.solver.blame == {"served": pytest.approx(most, abs=2e-3)}


@given(st.integers(0, 10**6), st.booleans())
def test_many_products_against_their_multiplier(seed, is_whole):
    """At a price for each unit short, each stock is a quantile. That bounds the cost from below."""
    rng = np.random.default_rng(seed)
    means, costs, shape = rng.uniform(1, 60, 40), rng.lognormal(0, 1, 40), rng.uniform(0.6, 9, 40)
    law = stats.poisson(means) if is_whole else stats.gamma(shape, scale=means / shape)
    tilted = stats.poisson(means, 1) if is_whole else stats.gamma(shape + 1, scale=means / shape)
    allowed = rng.choice([0.2, 0.02, 0.001]) * means.sum()

    def over(stocks):
        return (means * tilted.sf(stocks) - stocks * law.sf(stocks)).sum() - allowed

    def bound(price):
        stocks = law.ppf(np.maximum(1 - costs / price, 0)).clip(0)
        return costs @ stocks + price * over(stocks)

    m = pyo.ConcreteModel()
    m.x, m.demand = (
        pyo.Var(range(40), bounds=(0, None)),
        pc.RandomParam(range(40), distribution=law),
    )
    short = sum(pc.maximum(m.demand[k] - m.x[k], 0) for k in m.x)
    m.fill = pyo.Constraint(expr=pc.expected(short) <= allowed)
    m.cost = pyo.Objective(expr=sum(costs[k] * m.x[k] for k in m.x))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = pyo.SolverFactory("chance").solve(m)
    assert results.solver.termination_condition == "optimal" and over(values(m.x)) < 1e-6 * allowed
    least = -optimize.minimize_scalar(
        lambda x: -bound(np.exp(x)), bounds=(-5, 12), method="bounded"
    ).fun
    assert pyo.value(m.cost) == pytest.approx(least, rel=3e-4)
    assert results.problem.lower_bound <= least * (1 + 1e-6)
    assert bound(-m.dual[m.fill]) == pytest.approx(least, rel=3e-4)


@both_routes
@pytest.mark.parametrize(
    ("law", "limit", "stock"),
    [
        (stats.uniform(0, 10), 0, 10),
        (stats.expon(scale=20), 1e-4, 20 * np.log(2e5)),
        (stats.pareto(1.5), 0.015, (2 / 0.015) ** 2),
        (stats.zipf(2.5), 0.02, None),
    ],
)
def test_far_tails(route, law, limit, stock):
    def of_zipf(x):
        return (special.zeta(1.5, x // 1 + 1) - x * special.zeta(2.5, x // 1 + 1)) / special.zeta(
            2.5
        )

    m = stocked(law)
    m.x.setub(None)
    m.fill = pyo.Constraint(expr=pc.expected(pc.maximum(m.demand - m.x, 0)) <= limit)
    m.cost = pyo.Objective(expr=m.x)
    stock = stock or optimize.brentq(lambda x: of_zipf(x) - limit, 1, 1e6)
    assert route(m) == pytest.approx(stock, rel=4e-3)


def test_a_sum_of_heavy_tails_is_mostly_one_of_them():
    m, law = pyo.ConcreteModel(), stats.lognorm(2)
    m.x, m.demand = pyo.Var(initialize=1e5), pc.RandomParam([0, 1], distribution=law)
    one = law.mean() * stats.lognorm(2, scale=np.exp(4)).sf(1e5) - 1e5 * law.sf(1e5)
    short = pc.expected(pc.maximum(m.demand[0] + m.demand[1] - m.x, 0))
    assert pyo.value(short) == pytest.approx(2 * one, rel=0.02)
    m.fill = pyo.Constraint(expr=short <= 1.9 * one)
    assert not pc.check(m).ok
