"""The preliminary solve: its solver and options, nonlinear models, and what it leaves known."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from support import optimum, portfolio, solver, transform, values

import pyomo_chance as pc


def youn_and_choi(start):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, 10), initialize=start)
    m.error = pc.RandomParam([0, 1], distribution=stats.norm(0, 0.6))
    limits = margins(*(m.x[i] + m.error[i] for i in m.x))
    m.safe = pc.ChanceConstraint(range(3), rule=lambda m, k: limits[k] >= 0, p=stats.norm.cdf(2))
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    return m


def margins(a, b):
    return [
        a**2 * b / 20 - 1,
        (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120 - 1,
        75 - a**2 - 8 * b,
    ]


@pytest.mark.parametrize("start", [1, None])
def test_a_polynomial_design_keeps_its_optimum_from_any_start(start):
    m = transform(youn_and_choi(start), solver=solver("ipopt"), samples=2**19)
    assert optimum(m, "ipopt") == pytest.approx(7.275, abs=0.01)
    built = values(m.x)[:, None] + np.random.default_rng(0).normal(0, 0.6, (2, 10**6))
    assert (np.array(margins(*built)) < 0).mean(axis=1).max() <= stats.norm.sf(2) + 6e-4
    assert m.safe[0].expansion.termination_condition == "locallyOptimal"


def logarithms():
    """By symmetry the load is shared equally, and a sum of gammas is a gamma."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0.01, 10))
    m.weight = pc.RandomParam(range(4), distribution=stats.gamma(3))
    m.fits = pc.ChanceConstraint(expr=sum(m.weight[i] * m.x[i] for i in m.x) <= 100, p=0.95)
    m.use = pyo.Objective(expr=sum(pyo.log(x) for x in m.x.values()), sense=pyo.maximize)
    return m


@pytest.mark.parametrize("name", ["ipopt", "scip_direct"])
def test_the_loss_of_a_nonlinear_model_is_measured(name):
    solver(name)
    m, best = transform(logarithms(), solver=name), 4 * np.log(100 / stats.gamma(12).ppf(0.95))
    assert 1 - optimum(m, name) / best == pytest.approx(m.fits.expansion.loss, abs=1e-4)
    assert m.fits.expansion.loss < 1e-3


def test_a_nonlinear_model_is_told_to_name_a_solver():
    with pytest.warns(pc.ChanceWarning, match="'use' is nonlinear.*solver=\"ipopt\""):
        transform(logarithms(), solver="highs")


def test_a_linear_model_keeps_its_values_and_its_rows_say_that_the_point_is_local():
    m = portfolio(stats.gamma(2), 5)
    m.t.value = 7
    expansion = pickle.loads(pickle.dumps(transform(m))).risk.expansion
    assert m.t.value == 7 and m.u[0].value is None
    assert expansion.termination_condition == "locallyOptimal"
    assert "fitted to a locally optimal point" in repr(expansion)


def test_rows_that_are_fitted_to_a_proved_optimum_say_so():
    expansion = transform(portfolio(stats.uniform(), 5)).risk.expansion
    assert expansion.termination_condition == "optimal" and "fitted" not in repr(expansion)


@pytest.mark.parametrize(
    "given, message",
    [
        ({"solver": "no such solver"}, "is not available"),
        ({"options": {"no_such_option": 1}}, "HiGHS refuses the option no_such_option"),
        ({"options": {"direction": 8}}, "Did you mean 'directions'"),
        ({"solver": "highs", "options": {"tol": 0.01}}, "HiGHS refuses the option tol"),
    ],
)
def test_a_bad_solver_or_option_is_refused_even_if_no_solve_is_needed(given, message):
    m = portfolio(stats.norm(), 2)
    with pytest.raises(pc.ChanceError, match=message):
        transform(m, **given)
    assert m.risk.expansion is None


def test_options_go_to_the_transformation_if_they_are_its_own_and_else_to_the_solver():
    m = transform(portfolio(stats.norm(), 2), options={"directions": 8, "presolve": "off"})
    assert len(m.risk.expansion.rows) == 8
    with pytest.warns(pc.ChanceWarning, match="reached its time_limit"):
        transform(portfolio(stats.gamma(2), 5), solver="highs", options="time_limit=1e-9")


def test_a_tight_joint_constraint_with_no_objective_keeps_a_point():
    m = pyo.ConcreteModel()
    m.x, m.demand = pyo.Var([0, 1]), pc.RandomParam([0, 1], distribution=stats.norm(10, 2))
    m.cap = pyo.Constraint(expr=m.x[0] + m.x[1] <= 26.55)
    m.both = pc.ChanceConstraint(expr=[m.x[i] >= m.demand[i] for i in m.x], p=0.9)
    with pytest.warns(pc.ChanceWarning, match="no objective"):
        transform(m)
    m.cost = pyo.Objective(expr=m.x[0])
    optimum(m)
    assert stats.norm(10, 2).cdf(values(m.x)).prod() >= 0.9 - 1e-6


def test_scipy_gives_a_small_nonlinear_model_its_preliminary_solve():
    m = transform(logarithms())
    assert optimum(m, "ipopt") == pytest.approx(
        4 * np.log(100 / stats.gamma(12).ppf(0.95)), rel=1e-3
    )
