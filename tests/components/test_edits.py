"""An edit to a model is followed or refused, and never ignored."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from scipy import stats
from support import Z95, both_routes, cover, one_pass, optimum, solver, transform

import pyomo_chance as pc

STANDARD = stats.norm()


@both_routes
def test_a_cloned_block_follows_the_random_param_outside_it(route):
    m = cover(STANDARD)
    m.enough.deactivate()
    m.part = pyo.Block()
    m.part.c = pc.ChanceConstraint(expr=m.x >= m.demand, p=0.95)
    m.twin = m.part.clone()
    m.part.deactivate()
    m.demand.distribution = stats.norm(10)
    assert route(m) == pytest.approx(10 + Z95)


@both_routes
def test_make_chance_follows_named_expressions(route):
    m = cover(STANDARD)
    m.usual, m.reserve = pyo.Param(initialize=0, mutable=True), pyo.Expression(expr=0)
    m.need = pyo.Expression(expr=m.usual + m.reserve)
    m.old = pyo.Constraint(expr=m.x >= m.need)
    pc.make_chance(m.old, 0.95, [(m.usual, STANDARD)])
    transform(m).reserve.expr = 50
    assert route(m) == pytest.approx(50 + Z95)


@both_routes
def test_a_named_expression_made_random_later(route):
    m = cover(STANDARD)
    m.need = pyo.Expression(expr=0)
    m.enough.set_value(m.x >= m.need)
    m.need.expr = 3 * m.demand
    assert route(m) == pytest.approx(3 * Z95)


@pytest.mark.parametrize("gdp", ["gdp.bigm", "gdp.hull"])
def test_stale_rows_are_refused_after_gdp(gdp):
    m = cover(STANDARD, 0.5)
    m.level = pyo.Param(initialize=0.95, mutable=True)
    m.x.bounds = (-100, 100)
    m.first, m.second = Disjunct(), Disjunct()
    m.first.c = pc.ChanceConstraint(expr=m.x >= m.demand, p=m.level)
    m.second.c = pyo.Constraint(expr=m.x >= 50)
    m.either = Disjunction(expr=[m.first, m.second])
    pyo.TransformationFactory(gdp).apply_to(transform(m))
    assert optimum(m) == pytest.approx(Z95)
    m.level = 0.999
    with pytest.raises(ValueError, match="p has changed"):
        optimum(m)


def test_a_constraint_moved_to_another_block():
    m = transform(cover(STANDARD))
    constraint = m.enough
    m.del_component(constraint)
    transform(m).part = pyo.Block()
    m.part.enough = constraint
    with pytest.raises(ValueError, match="not transformed"):
        optimum(m)
    assert one_pass(m) == pytest.approx(Z95)


@both_routes
def test_a_replaced_random_param_is_refused(route):
    m = cover(STANDARD)
    del m.demand
    m.demand = pc.RandomParam(distribution=stats.norm(10))
    with pytest.raises(pc.ChanceError, match="'demand' has been deleted or replaced"):
        route(m)


def test_editing_one_entry_is_refused():
    m = cover([STANDARD])
    m.each = pc.ChanceConstraint([1], rule=lambda m, k: m.x >= m.demand, p=0.9)
    for view in (m.each.p, m.demand.distribution):
        with pytest.raises(pc.ChanceError, match="no effect"):
            view[0] = 0.99


@pytest.mark.parametrize("engine", ["highs", "appsi_highs"])
def test_a_solver_that_refused_can_be_used_again(engine):
    m, warm = cover(STANDARD), solver(engine)
    for p in (0.95, 0.99):
        m.enough.p = p
        with pytest.raises(ValueError, match="not transformed"):
            warm.solve(m)
        warm.solve(transform(m))
        assert m.x.value == pytest.approx(STANDARD.ppf(p))


def test_a_quantile_objective_in_other_expressions():
    m = cover(STANDARD)
    m.cost.deactivate()
    m.var = pc.QuantileObjective(expr=m.x + m.demand, p=0.95)
    m.var += 5
    assert one_pass(m) == pytest.approx(2 * Z95 + 5)
    m.var.deactivate()
    m.cost.activate()
    m.limit = pyo.Constraint(expr=m.var <= 0)
    with pytest.raises(ValueError, match="'var' is deactivated"):
        optimum(m)


def test_big_ms_outlast_a_param_or_say_that_they_do_not():
    m = cover(stats.randint(1, 11), 0.8)
    m.room = pyo.Param(initialize=1, mutable=True)
    m.x.bounds = (0, 1000)
    m.fits = pyo.Constraint(expr=m.x <= m.room)
    m.cost.sense = pyo.maximize
    m.enough.set_value(m.demand * m.x <= 20)
    transform(m, "scenario").room = 100
    assert optimum(m) == pytest.approx(2.5)
    m.x.setub(None)
    m.enough.set_value((m.demand - 9.5) * m.x <= 20)
    with pytest.warns(pc.ChanceWarning, match="present values"):
        transform(m, "scenario")


@pytest.mark.parametrize(
    "law",
    [
        {"b": STANDARD, "a": stats.norm(100)},
        stats.norm(pd.Series({"b": 0, "a": 100}), pd.Series({"a": 1, "b": 7})),
        [pd.Series({"b": 0, "a": 100 + Z95})] * 99,
    ],
)
def test_labels_are_followed_in_the_matrix_form(law):
    m = cover(STANDARD)
    beta = {"a": 1, "b": 0}
    m.c = pc.ChanceConstraint(variables=m.x, alpha=[-1], beta=beta, distribution=law, p=0.95)
    assert one_pass(m) == pytest.approx(100 + Z95)


@both_routes
def test_correlated_columns_given_apart_are_pointed_out(route):
    first, noise = np.random.default_rng(0).normal(size=(2, 200))
    m = cover(first)
    m.more = pc.RandomParam(distribution=first + noise)
    m.enough.set_value(m.x >= m.demand + m.more)
    with pytest.warns(pc.ChanceWarning, match="count as independent"):
        route(m)
