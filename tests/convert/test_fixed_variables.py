"""Data as frameworks keep it: in fixed Vars, which are named by slices and References."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats
from support import Z95, both_routes, printed, refined

import pyomo_chance as pc

HOURS, DEMAND = [0, 1, 2], np.array([50.0, 80, 60])
LAW = stats.norm(DEMAND, 10)


def flows():
    """One Var holds the demand and the decisions. Capacity costs 10, and each unit made 1."""
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(["plant", "town"], HOURS, within=pyo.NonNegativeReals)
    m.size = pyo.Var()
    for t in HOURS:
        m.flow["town", t].fix(DEMAND[t])
    m.balance = pyo.Constraint(HOURS, rule=lambda m, t: m.flow["plant", t] == m.flow["town", t])
    m.fits = pyo.Constraint(HOURS, rule=lambda m, t: m.flow["plant", t] <= m.size)
    m.cost = pyo.Objective(expr=10 * m.size + sum(m.flow["plant", :]))
    return m


def attached(m):
    m.demand = pyo.Reference(m.flow["town", :])
    return m.demand


@both_routes
@pytest.mark.parametrize(
    "named",
    [
        lambda m: m.flow["town", :],
        lambda m: pyo.Reference(m.flow["town", :]),
        attached,
        lambda m: (m.flow["town", t] for t in HOURS),
        lambda m: [m.flow["town", t] for t in HOURS],
    ],
)
def test_each_way_to_name_fixed_vars(route, named):
    m = flows()
    table = pc.make_chance(m, 0.95, [(named(m), LAW)], recourse=[m.flow])
    assert [(row.became, row.count) for row in table][:2] == [("random", 3), ("rule", 3)]
    for each in (m.clone(), m):
        assert route(each) == pytest.approx(10 * (80 + 10 * Z95) + 190, rel=1e-4)
        assert [each.flow["town", t].value for t in HOURS] == list(DEMAND)
        assert each.flow["town", 0].fixed and pc.check(each).ok


def test_a_slice_matches_columns_by_its_wildcards():
    m, points = flows(), pd.DataFrame({2: [60.0, 99], 0: [50.0, 51], 1: [80.0, 70]})
    pc.make_chance(m, 0.9, (m.flow["town", :], pc.Empirical(points, [1, 1])), recourse=m.flow)
    refined(m)
    assert m.size.value == pytest.approx(99)
    assert [m.flow["plant", t].value for t in HOURS] == pytest.approx([50.5, 75, 79.5])


def test_respond_takes_a_slice():
    m = flows()
    pc.make_chance(m, 0.95, [(m.flow["town", :], LAW)], recourse=[m.flow])
    refined(m)
    today = pc.respond(m, [(m.flow["town", :], [55, 70, 65])])
    assert today[m.flow["town", 1]] == 70 and today[m.flow["plant", 1]] == pytest.approx(70)
    m.flow_random.distribution = stats.norm(DEMAND + 5, 10)
    refined(m)
    usual = pc.respond(m)
    assert usual[m.flow["town", 1]] == 85 == pytest.approx(usual[m.flow["plant", 1]])


@both_routes
def test_a_fixed_var_as_a_coefficient_of_one_constraint(route):
    m = pyo.ConcreteModel()
    m.x, m.rate, m.need = pyo.Var(bounds=(0, None)), pyo.Var(), pyo.Var()
    m.rate.fix(2), m.need.fix(10)
    m.enough = pyo.Constraint(expr=m.rate * m.x + 3 * m.x >= m.need + 1)
    m.cost = pyo.Objective(expr=m.x)
    pc.make_chance(m.enough, 0.95, [(m.rate, stats.uniform(1, 2)), (m.need, 12)])
    assert route(pickle.loads(pickle.dumps(m))) == pytest.approx(13 / 4.1, rel=1e-4)


def test_a_fixed_var_inside_a_function_and_in_the_objective():
    m = pyo.ConcreteModel()
    m.x, m.price = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(5, 5))
    m.price.fix(5)
    m.enough = pyo.Constraint(expr=m.x >= pyo.exp(m.price))
    m.cost = pyo.Objective(expr=m.x + m.price**2)
    pc.make_chance(m, 0.9, [(m.price, stats.uniform(0, 1))])
    assert refined(m) == pytest.approx(np.exp(0.9) + 1 / 3, rel=1e-4)


@pytest.mark.parametrize(
    "named, cause",
    [
        (lambda m: m.flow, r"'flow\[plant,0\]' is not a Param but a Var that is not fixed"),
        (lambda m: m.flow["village", :], "has no entries"),
        (lambda m: m.fits[:], "Only mutable Params and fixed Vars"),
        (lambda m: [m.flow["town", 0], m.flow["town", :]], r"'flow\[town,0\]' is listed twice"),
    ],
)
def test_refusals_leave_the_model(named, cause):
    m = flows()
    before = printed(m)
    with pytest.raises(pc.ChanceError, match=cause):
        pc.make_chance(m, 0.95, [(named(m), stats.norm(50, 1))], recourse=[m.flow])
    assert printed(m) == before


@pytest.mark.parametrize("solver", ["chance", "highs"])
def test_a_var_that_is_freed_later_is_refused(solver):
    m = flows()
    pc.make_chance(m, 0.95, [(m.flow["town", :], LAW)], recourse=[m.flow])
    pyo.TransformationFactory("chance.kernel_polyhedral").apply_to(m)
    m.flow["town", 1].unfix()
    with pytest.raises(pc.ChanceError, match=r"'flow\[town,1\]' is not a Param but a Var"):
        pyo.SolverFactory(solver).solve(m)
