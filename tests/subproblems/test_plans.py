"""Two-stage optima, against formulas, enumeration and fresh simulation."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from support import both_routes, one_pass, optimum, refined, sobol, transform, values
from two_stage import DEMAND, TABLE, converted, costs, is_served, mean_cost, pooled, shop

import pyomo_chance as pc

ORDERS = np.sort(np.r_[TABLE, ((TABLE[:, None] + 4 * TABLE) / 5).ravel()])


def solved(m, **options):
    results = pyo.SolverFactory("chance").solve(m, **options)
    return results.solver, results.problem


def test_lost_sales_on_draws_report_their_true_cost_and_its_error():
    solver, _ = solved(m := converted(shop(99), DEMAND))
    cost, true = pyo.value(m.cost_expected), mean_cost(m.order.value, 99)
    assert true == pytest.approx(mean_cost(DEMAND.ppf(0.99), 99), rel=2e-3)
    assert solver.termination_condition == "locallyOptimal"
    assert abs(cost - true) <= 6 * solver.objective_error <= 0.01 * true
    assert (m.left.value, m.lost.value) == pytest.approx((m.order.value - 100, 0))


def test_on_a_table_the_optimum_is_proved():
    solver, problem = solved(m := converted(shop()))
    best = min(costs(each).mean() for each in TABLE)
    assert (solver.termination_condition, solver.objective_error) == ("optimal", 0)
    assert [pyo.value(m.cost_expected), problem.lower_bound] == pytest.approx(
        [best, best], rel=1e-4
    )


def test_a_long_table_is_used_whole():
    table = DEMAND.rvs(5000, random_state=0)
    solver, _ = solved(m := converted(shop(), table))
    assert solver.termination_condition == "optimal"
    best = costs(np.quantile(table, 0.8), table).mean()
    assert pyo.value(m.cost_expected) == pytest.approx(best, rel=2e-4)


@both_routes
@given(st.integers(0, 10**6), st.booleans())
def test_staff_against_enumeration(route, seed, is_weighted):
    rng = np.random.default_rng(seed)
    work, weights = (
        rng.integers(0, 12, (14, 2)),
        rng.dirichlet(np.ones(14)) if is_weighted else None,
    )
    plans = np.array(list(itertools.product(range(13), range(13), range(24))))
    shares = [np.average(is_served(x, work), weights=weights) for x in plans]
    best = (plans @ [1, 1, 1.2])[np.array(shares) >= 0.8].min()
    m = pooled(pc.Empirical(work, weights), 0.8, pyo.Integers)
    assert route(m) == pytest.approx(best, rel=2e-4) and pc.check(m).ok


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
def test_staff_on_draws_are_safe_and_nearly_the_cheapest(domain):
    law = stats.gamma(8, scale=2)
    work, cost = sobol([law, law], 17), refined(m := pooled(law, 0.9, domain))
    own = range(10, 26) if domain is pyo.Integers else np.arange(10, 26, 0.25)
    pools = np.array([np.quantile(np.maximum(work - x, 0).sum(axis=1), 0.9) for x in own])
    best = (2 * np.array(own) + 1.2 * (np.ceil(pools) if domain is pyo.Integers else pools)).min()
    assert is_served(values(m.staff), work).mean() >= 0.8995 and cost <= 1.01 * best
    row = pc.check(m)[m.has]
    assert row.ok and row.method == "simulation" and row.lower < row.achieved < row.upper


@pytest.mark.parametrize("seed", range(3))
def test_staff_who_can_stand_in_for_each_other_use_all_of_the_risk(seed):
    # Many plans cost nearly the same, and most outcomes near the quantile do not fail.
    skills = [[3, 4, 5, 6], [0, 2, 4], [0, 1, 2, 3, 6]]
    means, wages = np.array([1.28, 0.75, 0.89, 0.98, 1.23, 0.94, 1.36]), np.array([1.4, 1.3, 1.5])
    m = pyo.ConcreteModel()
    m.staff = pyo.Var(range(3), bounds=(0, None))
    m.serve = pyo.Var([(i, j) for i in range(3) for j in skills[i]], bounds=(0, None))
    m.work = pyo.Param(range(7), initialize=1, mutable=True)
    m.has = pyo.Constraint(range(3), rule=lambda m, i: sum(m.serve[i, :]) <= m.staff[i])
    m.done = pyo.Constraint(range(7), rule=lambda m, j: sum(m.serve[:, j]) >= m.work[j])
    m.cost = pyo.Objective(expr=sum(wages[i] * m.staff[i] for i in range(3)))
    random = [(m.work, stats.gamma(12, scale=means / 12))]
    pc.make_chance(m, 0.9, random, recourse=[m.serve], rules="optimal")

    # Hall's theorem: each group of staff must cover the work that no others can do.
    groups = np.array(list(itertools.product([0, 1], repeat=3))[1:])
    can = np.array([np.isin(range(7), each) for each in skills])
    needs = sobol([stats.gamma(12, scale=x / 12) for x in means], 15) @ ((1 - groups) @ can == 0).T

    def cheapest(shape):
        """That of the plans which differ from this by the same number in each kind of staff."""
        x = np.r_[shape, 0]
        return wages @ (x + np.quantile(((needs - groups @ x) / groups.sum(1)).max(axis=1), 0.9))

    best = optimize.minimize(cheapest, [2.4, 1.5], method="Nelder-Mead").fun
    assert best * 0.999 < refined(m, seed=seed) < best * 1.004


def test_many_scenarios_that_may_fail():
    work = np.random.default_rng(0).gamma(8, 2, (3000, 2))
    cost = refined(m := pooled(pc.Empirical(work)))
    pools = [np.quantile(np.maximum(work - x, 0).sum(axis=1), 0.9) for x in range(10, 26)]
    assert is_served(values(m.staff), work).mean() >= 0.9
    assert cost <= 1.004 * (2 * np.arange(10, 26) + 1.2 * np.array(pools)).min()


@both_routes
def test_random_prices_and_yields(route):
    table = np.random.default_rng(1).uniform([5, 0.5, 1], [15, 1, 4], (30, 3))
    m = pyo.ConcreteModel()
    m.size, m.run, m.bought = pyo.Var(bounds=(0, 50)), *(pyo.Var(bounds=(0, None)) for _ in "ab")
    m.data = pyo.Param(range(3), initialize=1, mutable=True)
    m.fits = pyo.Constraint(expr=m.run <= m.size)
    m.met = pyo.Constraint(expr=m.data[1] * m.run + m.bought >= m.data[0])
    m.cost = pyo.Objective(expr=-0.3 * m.size - 1.2 * m.run - m.data[2] * m.bought, sense=-1)
    pc.make_chance(
        m, 1, [(m.data, pc.Empirical(table))], recourse=[m.run, m.bought], rules="optimal"
    )
    need, made, price = table.T

    def cost(size):
        run = np.minimum(size, need / made) * (price * made > 1.2)
        return 0.3 * size + np.mean(1.2 * run + price * (need - made * run))

    assert route(m) == pytest.approx(-min(map(cost, [0, *(need / made)])), rel=1e-4)


@both_routes
def test_a_chance_constraint_on_a_slack(route):
    m = shop(1)
    m.served = pc.ChanceConstraint(expr=m.lost <= 0, p=0.9)
    assert route(converted(m)) == pytest.approx(costs(TABLE[35], penalty=1).mean(), rel=1e-5)
    assert pc.check(m)[m.served].achieved == pytest.approx(0.9)


def test_keeping_what_is_cheaper_to_break_is_counted_and_told():
    m = shop()
    m.spare = pyo.Var(bounds=(0, 30))
    m.balance.set_value(m.left - m.lost == m.order + m.spare - m.demand)
    m.cost.expr += 10 * m.spare
    m.served = pc.ChanceConstraint(expr=m.lost <= 0, p=0.5)
    pc.make_chance(
        m, 1, [(m.demand, pc.Empirical(TABLE))], recourse=[m.left, m.lost, m.spare], rules="optimal"
    )
    with pytest.warns(pc.ChanceWarning, match="costs more than breaking it"):
        solver, _ = solved(m)
    over = TABLE - m.order.value
    true = np.where(over < 0, -over, np.where(over <= 30, 10, 4) * over).mean()
    assert pyo.value(m.cost_expected) == pytest.approx(true)
    assert solver.termination_condition == "locallyOptimal"


@both_routes
def test_cvar_and_the_quantile_of_the_cost(route):
    m = shop()
    m.cost.set_value(pc.cvar(m.left + 4 * m.lost, 0.75))
    best = min(np.sort(costs(each))[-10:].mean() for each in ORDERS)
    assert route(converted(m)) == pytest.approx(best, rel=1e-4)
    m = shop()
    m.cost.deactivate()
    m.order.setub(400)
    m.worst = pc.QuantileObjective(expr=m.left + 4 * m.lost, p=0.75)
    assert route(converted(m)) == pytest.approx(0.8 * (TABLE[29:] - TABLE[:11]).min(), rel=1e-4)


def test_the_quantile_of_the_cost_on_draws():
    m = shop()
    m.cost.deactivate()
    m.worst = pc.QuantileObjective(expr=m.left + 4 * m.lost, p=0.9)
    found, lows = refined(converted(m, DEMAND)), np.linspace(0, 0.1, 200)[:-1]
    assert found == pytest.approx(0.8 * (DEMAND.ppf(lows + 0.9) - DEMAND.ppf(lows)).min(), rel=0.01)
    assert np.diff(DEMAND.cdf(m.order.value + np.array([-found, found / 4]))) >= 0.9


@pytest.mark.parametrize("law", [None, DEMAND])
def test_means_in_the_objective_add_up_and_a_limit_on_the_cost_holds(law):
    m = shop()
    m.cost.set_value(5 * m.order + pc.expected(m.left) + 4 * pc.expected(m.lost))
    m.budget = pyo.Constraint(expr=pc.expected(2 * m.left + 8 * m.lost) <= 200)
    refined(converted(m, law))
    cost = mean_cost if law else lambda order: costs(order).mean()
    least = optimize.brentq(lambda order: cost(order) - 100, 0, 130)
    assert least - 1e-4 <= m.order.value <= least + 0.1
    assert pc.check(m)[m.budget].achieved == pytest.approx(200, rel=2e-3) and pc.check(m).ok


@both_routes
def test_independent_subproblems_hold_apart_or_together(route):
    table = np.array([TABLE, TABLE[::-1]]).T

    def model(**options):
        m = pyo.ConcreteModel()
        m.size, m.made = pyo.Var([0, 1], bounds=(0, 400)), pyo.Var([0, 1])
        m.demand = pyo.Param([0, 1], initialize=100, mutable=True)
        m.fits = pyo.Constraint([0, 1], rule=lambda m, k: m.made[k] <= m.size[k])
        m.met = pyo.Constraint([0, 1], rule=lambda m, k: m.made[k] >= m.demand[k])
        m.cost = pyo.Objective(expr=m.size[0] + m.size[1])
        pc.make_chance(
            m, random=[(m.demand, pc.Empirical(table))], recourse=m.made, rules="optimal", **options
        )
        return m

    assert route(model(p={"fits[0]": 0.95, None: 0.9})) == pytest.approx(TABLE[37] + TABLE[35])
    assert route(model(p=0.9, joint=True)) == pytest.approx(2 * TABLE[37])


@both_routes
def test_vars_that_equalities_fix_keep_their_exact_route(route):
    m = pyo.ConcreteModel()
    m.size, m.made = pyo.Var(), pyo.Var(bounds=(20, None))
    m.demand = pyo.Param(initialize=100, mutable=True)
    m.balance, m.fits = (
        pyo.Constraint(expr=m.made == m.demand),
        pyo.Constraint(expr=m.made <= m.size),
    )
    m.cost = pyo.Objective(expr=30 * m.size + 5 * m.made)
    pc.make_chance(m, 0.95, [(m.demand, DEMAND)], recourse=[m.made], rules="optimal")
    assert route(m) == pytest.approx(30 * DEMAND.ppf(0.95 + DEMAND.cdf(20)) + 500, rel=3e-3)


@both_routes
def test_a_linear_rule_beside_optimal_recourse(route):
    """The order sees a signal that gives half of the demand away."""
    m, signals = shop(), np.array([0, 30.0, 90])
    m.signal = pyo.Param(initialize=0, mutable=True)
    m.balance.set_value(m.left - m.lost == m.order - m.demand - m.signal)
    random = [(m.demand, pc.Empirical(TABLE)), (m.signal, pc.Empirical(signals))]
    pc.make_chance(m, 1, random, recourse=[(m.order, [m.signal]), m.left, m.lost], rules="optimal")
    assert route(m) == pytest.approx(min(costs(each).mean() for each in TABLE), rel=1e-4)
    assert np.diff(pc.respond(m, [(m.signal, signals)])[m.order]) == pytest.approx([30, 60], abs=7)


@both_routes
def test_beside_an_ordinary_chance_constraint_and_a_shortage(route):
    m = shop()
    m.need = pc.RandomParam(distribution=stats.norm(150, 10))
    m.other = pc.ChanceConstraint(expr=m.order >= m.need, p=0.9)
    m.cost.expr += pc.expected(pc.maximum(m.order - m.need, 0))
    order, z = stats.norm(150, 10).ppf(0.9), stats.norm.ppf(0.9)
    right = costs(order).mean() + 10 * (stats.norm.pdf(z) + 0.9 * z)
    assert route(converted(m)) == pytest.approx(right, rel=2e-4)


def test_a_model_with_no_plan():
    m = pooled(pc.Empirical([[200, 5], [5, 5]] * 10))
    with pytest.warns(pc.ChanceWarning, match="The model is infeasible. Loosen"):
        solved(m)
    m.work_random.distribution = stats.norm(200, 10)
    with pytest.warns(pc.ChanceWarning, match="no proof that there is none"):
        solved(m)


@pytest.mark.parametrize("law", [None, DEMAND])
def test_a_plan_that_is_bounded_only_by_its_recourse_or_not_at_all(law):
    m = shop()
    m.cost.expr -= 0.5 * m.order
    refined(converted(m, law))
    assert m.order.value == pytest.approx(DEMAND.ppf(0.9), rel=0.04)
    m.cost.expr -= m.order
    with pytest.warns(pc.ChanceWarning, match="unbounded"):
        solved(m)


def test_chance_scenario_writes_copies_too():
    assert optimum(transform(converted(shop()), "scenario")) == pytest.approx(
        one_pass(converted(shop()))
    )


def wind_farm(shares, most):
    """With nothing built, its cost is the same in every outcome."""
    m = pyo.ConcreteModel()
    m.built, m.size = pyo.Var(bounds=(0, most)), pyo.Var()
    m.made, m.spilled, m.shed = (pyo.Var(bounds=(0, None)) for _ in range(3))
    m.share = pyo.Param(initialize=0.5, mutable=True)
    m.total = pyo.Constraint(expr=m.size == m.built)
    m.makes = pyo.Constraint(expr=m.made == m.share * m.size)
    m.balance = pyo.Constraint(expr=m.made - m.spilled + m.shed == 100.1)
    m.served = pc.ChanceConstraint(expr=m.shed <= 0, p=0.9)
    m.cost = pyo.Objective(expr=m.size + 3.3 * m.shed)
    recourse = [m.made, m.spilled, m.shed]
    pc.make_chance(m, 1, [(m.share, pc.Empirical(shares))], recourse=recourse, rules="optimal")
    return m


@pytest.mark.parametrize("most", [1000, None])
def test_a_size_whose_bound_is_only_implied_or_missing(most):
    shares = np.linspace(0.2, 0.9, 30)
    size = 100.1 / shares[3]
    right = size + 3.3 * np.maximum(100.1 - size * shares, 0).mean()
    solver, _ = solved(m := wind_farm(shares, most))
    assert pyo.value(m.cost_expected) == pytest.approx(right, rel=1e-3)
    if most:
        assert solver.termination_condition == "optimal"
        assert one_pass(m) == pytest.approx(right, rel=1e-4)
