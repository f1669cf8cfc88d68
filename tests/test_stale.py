"""Nothing that is stale or undefined reaches a solver or a report."""

import math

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
    printed,
    products,
    refined,
    solver,
    transform,
)

import pyomo_chance as pc


@both_routes
@pytest.mark.parametrize("place", [5, 9, 20])
@pytest.mark.parametrize("is_scaled", [False, True])
def test_an_outcome_that_is_all_but_impossible_counts_at_certainty(place, is_scaled, route):
    m = cover(stats.norm(), p=1)
    m.y = pyo.Var(bounds=(2, 3))
    peak = pyo.exp(-((m.demand - place) ** 2))
    m.enough.set_value(peak * (m.y if is_scaled else 2) <= m.x)
    assert route(m) == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("spread", [1e-12, 1e-16, 1e-30])
def test_a_tiny_spread_does_not_lift_a_row_out_of_the_solvers_sight(spread):
    assert one_pass(cover(stats.norm(3, spread))) == pytest.approx(3)


def test_a_row_that_solvers_would_drop_is_refused():
    m = cover(stats.norm(3, 1))
    m.enough.set_value(1e16 * m.x >= m.demand)
    with pytest.raises(pc.ChanceError, match="'enough'.*solvers drop them"):
        transform(m)


def orders(error=None, is_whole=True, **options):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param([0, 1], initialize={0: 100, 1: 200}, mutable=True)
    m.price, m.extra = pyo.Param(initialize=1, mutable=True), pyo.Param(initialize=0, mutable=True)
    m.order = pyo.Var([0, 1], bounds=(0, None))
    m.meet = pyo.Constraint([0, 1], rule=lambda m, i: m.order[i] >= m.demand[i] + m.extra)
    m.cost = pyo.Objective(expr=m.price * m.order[0] + m.order[1])
    error = pc.Around(stats.norm(0, 0.1), relative=True) if error is None else error
    pc.make_chance(m if is_whole else m.meet, 0.95, [(m.demand, error)], **options)
    return m


@pytest.mark.parametrize("is_whole", [True, False])
@pytest.mark.parametrize("number", [math.nan, math.inf])
@pytest.mark.parametrize("name", ["demand[0]", "extra"])
def test_data_that_is_not_finite_stops_every_solver(name, number, is_whole):
    m = transform(orders(is_whole=is_whole))
    param = m.find_component(name)
    before = param.value
    param.set_value(number)
    for route in (optimum, refined):
        with pytest.raises(pc.ChanceError, match="finite"):
            route(m)
    param.set_value(before)
    assert optimum(m) == pytest.approx(300 + 30 * Z95)


def swap(m):
    m.demand[0], m.demand[1] = 200, 100


EDITS = {
    "a higher forecast": lambda m: m.demand[0].set_value(300),
    "a lower forecast": lambda m: m.demand[0].set_value(50),
    "a swap": swap,
    "a cost": lambda m: m.price.set_value(3),
    "a bound": lambda m: m.order[0].setlb(500),
    "a level": lambda m: setattr(m.meet_chance[0], "p", 0.99),
    "a distribution": lambda m: setattr(m.demand_error, "distribution", stats.norm(0, 0.2)),
}


@both_routes
@pytest.mark.parametrize("edit", EDITS)
def test_prices_are_refused_after_a_change_until_the_next_solve(edit, route):
    m = orders()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    route(m)
    assert pc.prices(m)[m.meet[0]].per_probability == pytest.approx(10 / stats.norm.pdf(Z95), 1e-2)
    EDITS[edit](m)
    with pytest.raises(pc.ChanceError, match="Solve it again"):
        pc.prices(m)
    route(m)
    assert abs(pc.prices(m)[m.meet[1]].per_unit) == pytest.approx(1)


@pytest.mark.parametrize("name", ["highs", "glpk", "cbc", "ipopt", "gurobi_direct", "cplex_direct"])
def test_the_duals_of_any_solver_pass_for_fresh(name):
    m = transform(products())
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solver(name).solve(m)
    assert pc.prices(m)[0].per_unit > 1


def test_what_changes_nothing_leaves_the_prices():
    m = pyo.ConcreteModel()
    m.demand, m.size, m.flow = pyo.Param(initialize=5, mutable=True), pyo.Var(), pyo.Var([0, 1])
    m.balance = pyo.Constraint(expr=m.flow[0] + m.flow[1] == m.demand)
    m.fits = pyo.Constraint([0, 1], rule=lambda m, k: m.flow[k] <= m.size)
    m.cost = pyo.Objective(expr=m.size)
    pc.make_chance(m, 0.9, [(m.demand, pc.Around(stats.norm()))], recourse=[m.flow])
    refined(m)
    m.note = pyo.Param(initialize=3)
    assert printed(transform(m))
    assert abs(pc.prices(m)[0].per_unit) == pytest.approx(0.5)


def test_a_scenario_is_not_put_around_a_later_forecast():
    m = orders()
    refined(m)
    table = pc.prices(m)
    m.demand[0] = 300
    with pytest.raises(pc.ChanceError, match="data have changed"):
        table[m.meet[0]].scenario  # noqa: B018


def test_the_price_of_joint_moments_is_that_of_an_equal_split():
    m = orders(pc.Around(pc.Moments([0, 0], 100)), joint=True)
    refined(m)
    # By Cantelli the two margins add up to 20 √(2 / (1 - p) - 1).
    assert pc.prices(m)[0].per_probability == pytest.approx(20 / 0.05**2 / 39**0.5, rel=1e-2)


def correlated(r):
    return stats.multivariate_normal([0, 0], [[1, r], [r, 1]])


@pytest.mark.parametrize(
    ("first", "second", "is_same"),
    [
        (correlated(-0.8), correlated(0.8), False),
        (correlated(0.5), stats.norm(), False),
        (stats.norm(), correlated(0.5), False),
        (stats.norm(), stats.truncnorm(-np.inf, 3.5), False),
        (correlated(0.5), correlated(0.5), True),
        (correlated(0), stats.norm(), True),
        (stats.gamma(3), stats.gamma(3), True),
    ],
)
def test_simulate_needs_one_joint_distribution_for_a_param(first, second, is_same):
    m = pyo.ConcreteModel()
    m.d, m.x = pyo.Param([0, 1], initialize=0, mutable=True), pyo.Var([0, 1])
    m.limit = pyo.Constraint([0, 1], rule=lambda m, k: m.d[0] + m.d[1] <= m.x[k])
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    for k, law in enumerate((first, second)):
        pc.make_chance(m.limit[k], 0.9, [(m.d, law)])
    refined(m)
    if is_same:
        assert pc.simulate(m).held[m.limit[1]] == pytest.approx(0.9, abs=0.015)
    else:
        with pytest.raises(pc.ChanceError, match="different distributions"):
            pc.simulate(m)


def test_an_unpaid_penalty_hides_no_change_from_prices():
    m = orders()
    m.dual, m.fine = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Var(bounds=(0, 1))
    m.cost.expr += 1e8 * m.fine
    one_pass(m)
    m.demand[0] = 20
    with pytest.raises(pc.ChanceError, match="Solve it again"):
        pc.prices(m)


def test_a_copy_has_prices_until_it_changes():
    refined(m := products())
    copy = m.clone()
    assert pc.prices(copy)[0].per_unit == pytest.approx(pc.prices(m)[0].per_unit, rel=1e-3)
    copy.gain.expr += 10 * copy.x[1]
    with pytest.raises(pc.ChanceError, match="Solve it again"):
        pc.prices(copy)


def test_a_var_that_the_solver_never_saw_does_not_stop_prices():
    m = products()
    m.dual, m.idle = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Var()
    m.zero = pyo.Param(initialize=0, mutable=True)
    m.most.set_value(m.x[0] + m.zero * m.idle <= 8)
    optimum(transform(m), "glpk")
    assert pc.prices(m)[0].per_unit > 1
