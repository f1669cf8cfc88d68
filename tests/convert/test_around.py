"""``Around``: errors about a forecast that may change."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import Z95, both_routes, one_pass, optimum, printed, refined, transform

import pyomo_chance as pc

HOURS = [0, 1, 2]
COV = np.array([[1, 0.6, 0.3], [0.6, 1, 0.6], [0.3, 0.6, 1]]) / 100


def tank(forecast=(50, 80, 60), as_variable=False):
    """The least first stock that lasts three hours."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Var(HOURS) if as_variable else pyo.Param(HOURS, mutable=True)
    assign(m, forecast)
    m.first, m.stock = pyo.Var(), pyo.Var(HOURS)
    m.stock[2].setlb(0)
    m.balance = pyo.Constraint(
        HOURS, rule=lambda m, t: m.stock[t] == (m.stock[t - 1] if t else m.first) - m.demand[t]
    )
    m.cost = pyo.Objective(expr=m.first)
    return m


def assign(m, forecast):
    for t, number in enumerate(forecast):
        m.demand[t].fix(number) if m.demand.ctype is pyo.Var else m.demand[t].set_value(number)


def converted(law, *arguments, p=0.95, **options):
    m = tank(*arguments)
    pc.make_chance(m, p, [(m.demand, law)], recourse=m.stock, **options)
    return m


def needed(forecast, relative, bias=0.0):
    scales = np.array(forecast, float) if relative else np.ones(3)
    return sum(forecast) + bias * scales.sum() + Z95 * np.sqrt(scales @ COV @ scales)


@pytest.mark.parametrize("solver", ["chance", "highs", "appsi_highs"])
@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("as_variable", [False, True])
def test_a_new_forecast_is_an_assignment_and_a_solve(solver, relative, as_variable):
    error = stats.multivariate_normal([0.02] * 3, COV)
    m = converted(pc.Around(error, relative=relative), (50, 80, 60), as_variable)
    kept = pyo.SolverFactory(solver)
    if solver != "chance":
        transform(m)
    for forecast in [(50, 80, 60), (90, 20, 65), (-30, 10, 5)]:
        assign(m, forecast)
        pyo.assert_optimal_termination(kept.solve(m))
        assert m.first.value == pytest.approx(needed(forecast, relative, 0.02), abs=0.02)
        assert pc.check(m)[m.stock[2]].achieved == pytest.approx(0.95, abs=2e-4)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.tuples(*[st.integers(0, 4)] * 3).filter(any), min_size=2, max_size=3))
def test_any_run_of_forecasts_gives_what_a_new_conversion_does(forecasts):
    m = converted(pc.Around(stats.multivariate_normal(cov=COV), True), forecasts[0], True)
    for forecast in forecasts:
        assign(m, forecast)
        assert refined(m) == pytest.approx(needed(forecast, True), rel=1e-4)


@both_routes
def test_a_table_of_past_errors_is_matched_by_label(route):
    errors = np.random.default_rng(0).gamma(2, 0.05, (400, 3)) - [0.1, 0.05, 0]
    m = converted(pc.Around(pd.DataFrame(errors)[[2, 0, 1]], relative=True))
    for forecast in [(50, 80, 60), (10, 20, 90)]:
        assign(m, forecast)
        assert route(m) == pytest.approx(np.sort((1 + errors) @ forecast)[379], rel=2e-3)


@both_routes
def test_in_one_constraint(route):
    m = pyo.ConcreteModel()
    m.x, m.rate = pyo.Var(bounds=(0, None)), pyo.Param(initialize=2, mutable=True)
    m.enough = pyo.Constraint(expr=m.rate * m.x >= 10)
    m.cost = pyo.Objective(expr=m.x)
    pc.make_chance(m.enough, 0.9, [(m.rate, pc.Around(stats.uniform(-0.5, 1), relative=True))])
    assert route(m) == pytest.approx(10 / 1.2, rel=1e-4)
    m.rate = 4
    assert optimum(m, "highs" if route is one_pass else "chance") == pytest.approx(10 / 2.4, 1e-4)


@both_routes
@pytest.mark.parametrize("as_variable", [False, True])
def test_in_a_function_and_in_the_objective(route, as_variable):
    m = tank((1, 2, 3), as_variable)
    m.extra = pyo.Var()
    m.stock[2].setlb(None)
    m.grows = pyo.Constraint(expr=m.extra >= pyo.exp(m.demand[0]))
    m.cost.expr = m.extra + m.demand[1] ** 2
    pc.make_chance(m, 0.9, [(m.demand, pc.Around(stats.uniform(0, 1)))], recourse=m.stock)
    for first, second in [(1, 2), (0.5, 7)]:
        assign(m, (first, second, 3))
        assert route(m) == pytest.approx(np.exp(first + 0.9) + (second + 0.5) ** 2 + 1 / 12, 1e-4)


def test_no_rule_sees_the_relative_error_of_zero():
    """That error would foretell the next one, and yet the data never show it."""
    m = pyo.ConcreteModel()
    m.sun = pyo.Param([0, 1], initialize={0: 1, 1: 100}, mutable=True)
    m.order = pyo.Var()
    m.enough = pyo.Constraint(expr=m.order >= m.sun[1])
    m.cost = pyo.Objective(expr=m.order)
    error = pc.Around(stats.multivariate_normal(cov=[[0.01, 0.008], [0.008, 0.01]]), relative=True)
    pc.make_chance(m, 0.95, [(m.sun, error)], recourse=[(m.order, [m.sun[0]])])
    assert refined(m) == pytest.approx(100 + 6 * Z95, rel=1e-4)
    m.sun[0] = 0
    assert refined(m) == pytest.approx(100 + 10 * Z95, rel=1e-4)


@pytest.mark.parametrize("relative", [False, True])
def test_results_speak_of_the_data_and_not_of_the_errors(relative):
    m = converted(pc.Around(stats.multivariate_normal(cov=COV), relative))
    first = refined(m)
    assert pc.respond(m, [(m.demand, [55, 70, 61])])[m.stock[2]] == pytest.approx(first - 186)
    assert sum(pc.prices(m)[0].scenario[m.demand[t]] for t in HOURS) == pytest.approx(first)
    seen = np.random.default_rng(1).normal([50, 80, 60], 0.2 + 8 * relative, (500, 3))
    share, errors = np.mean(seen.sum(axis=1) <= first), seen - [50, 80, 60]
    for other in (
        seen,
        [(m.demand, seen)],
        pc.Around(errors),
        [(m.demand[:], pc.Around(errors / [50, 80, 60], relative=True))],
        {m.demand_error: errors / ([50, 80, 60] if relative else 1)},
    ):
        assert pc.check(m, other)[0].achieved == share


def test_errors_that_are_given_as_the_data_get_a_warning():
    m = converted(pc.Around(stats.norm(0, 5)))
    refined(m)
    with pytest.warns(pc.ChanceWarning, match="looks like its errors.*Around"):
        pc.check(m, np.random.default_rng(0).normal(0, 5, (300, 3)))


def test_rows_that_were_fitted_to_another_forecast_get_a_warning():
    errors = np.random.default_rng(0).normal(0, 0.1, (100, 3))
    m = transform(converted(pc.Around(errors, relative=True)))
    assert m.stock_lower_chance[2].expansion.touches_at is not None
    optimum(m)
    m.demand[0] = 70
    with pytest.warns(pc.ChanceWarning, match=r"'demand\[0\]' has a new forecast.*again"):
        optimum(m)
    assert pc.check(m).ok
    m.demand[0] = 75
    assert one_pass(m) == pytest.approx(refined(m), rel=5e-3)


def test_it_is_stored_and_cloned():
    m = pyo.ConcreteModel()
    m.x, m.demand = pyo.Var(), pyo.Param(initialize=10, mutable=True)
    m.enough, m.cost = pyo.Constraint(expr=m.x >= m.demand), pyo.Objective(expr=m.x)
    pc.make_chance(m, 0.95, [(m.demand, pc.Around(stats.norm(0, 0.1), relative=True))])
    for twin in (m.clone(), pickle.loads(pickle.dumps(m))):
        twin.demand = 20
        assert refined(twin) == pytest.approx(20 + 2 * Z95)
    assert refined(m) == pytest.approx(10 + Z95)


@pytest.mark.parametrize(
    "forecast, law, cause",
    [
        ((1, 2), lambda: pc.Around(stats.norm()), r"'demand\[2\]' is None.*finite value"),
        ((1, 2, np.nan), lambda: pc.Around(stats.norm()), r"'demand\[2\]' is nan"),
        ((1, 2, 3), lambda: pc.Around(pc.Around(stats.norm())), "must be the whole distribution"),
        ((1, 2, 3), lambda: [pc.Around(stats.norm())] * 3, "must be the whole distribution"),
        ((1, 2, 3), lambda: pc.Around(stats.norm(), 0.1), "relative=0.1 is not True or False"),
    ],
)
def test_refusals_leave_the_model(forecast, law, cause):
    m = tank(forecast)
    before = printed(m.balance), list(m.component_map())
    with pytest.raises(pc.ChanceError, match=cause):
        pc.make_chance(m, 0.95, [(m.demand, law())], recourse=m.stock)
    assert (printed(m.balance), list(m.component_map())) == before
