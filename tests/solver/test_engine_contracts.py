"""Gaps and targets refer to the user's objective, and a solver object is used as it is."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from scipy import stats
from support import cover, refined, solver

import pyomo_chance as pc

OPTIMUM = 640.387


def packing(constant=0, within=pyo.Binary, unit=1):
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    weight = rng.uniform(10, 60, 30)
    worth = weight + rng.uniform(0, 10, 30)
    m.x = pyo.Var(range(30), within=within)
    m.room = pc.RandomParam(distribution=stats.norm(weight.sum() / 2, 10))
    m.fits = pc.ChanceConstraint(expr=sum(weight[i] * m.x[i] for i in m.x) <= m.room, p=0.95)
    gain = sum(worth[i] * m.x[i] for i in m.x) + constant
    m.gain = pyo.Objective(expr=unit * gain, sense=pyo.maximize)
    return m


def test_a_relative_gap_counts_the_constant():
    assert refined(packing(-640), rel_gap=0.05) == pytest.approx(OPTIMUM - 640, rel=0.06)


def test_a_relative_gap_on_a_solver_object_counts_the_constant():
    engine = solver("scip_direct")
    engine.config.rel_gap = 0.05
    assert refined(packing(-640), solver=engine) == pytest.approx(OPTIMUM - 640, rel=0.06)


def test_an_absolute_gap_is_in_the_units_of_the_objective():
    assert refined(packing(unit=1e9), abs_gap=1e6) == pytest.approx(1e9 * OPTIMUM, abs=2e6)


@pytest.mark.filterwarnings("ignore::pyomo_chance.ChanceWarning")
def test_a_target_is_a_value_of_the_objective():
    m = packing(1000)
    results = pyo.SolverFactory("chance").solve(m, options={"objective_target": 1630})
    assert 1630 <= pyo.value(m.gain) <= 1000 + OPTIMUM + 1e-3 <= results.problem.upper_bound + 2e-3


@pytest.mark.parametrize("name", ["highs", "appsi_highs", "scip_direct"])
def test_a_solver_object_keeps_its_settings(name):
    engine = solver(name)
    own, given = ("limits/nodes", "limits/gap") if "scip" in name else ("threads", "mip_rel_gap")
    engine.config.time_limit, engine.options[own] = 600, 1000 if "scip" in name else 0
    before = dict(engine.options)
    refined(packing(), solver=engine, time_limit=50, options={given: 0.2})
    assert engine.config.time_limit == 600 and dict(engine.options) == before


@pytest.mark.filterwarnings("ignore::pyomo_chance.ChanceWarning")
def test_a_solver_object_stops_at_its_own_limit_and_keeps_the_point():
    m, engine = packing(), solver("scip_direct")
    engine.options["limits/solutions"] = 1
    results = pyo.SolverFactory("chance").solve(m, solver=engine)
    assert results.solver.verified and pc.check(m).ok
    assert results.solver.termination_condition != "optimal"


def test_a_point_is_kept_when_the_engine_has_no_duals():
    m = packing(within=pyo.UnitInterval)
    m.curved = pyo.Constraint(expr=m.x[0] * m.x[1] <= 0.2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert refined(m, solver=solver("scip_direct")) > OPTIMUM


def test_a_small_square_is_not_drowned_by_regularisation():
    m = cover(stats.norm(10, 1))
    m.y = pyo.Var(bounds=(0, None))
    m.cost.set_value(m.x + 1e-7 * m.y**2 - m.y)
    refined(m, solver="highs")
    assert m.y.value == pytest.approx(5e6, rel=1e-3)


def test_a_very_safe_disjunct_costs_nothing_when_it_is_not_chosen():
    m = pyo.ConcreteModel()
    m.xi = pc.RandomParam(distribution=stats.lognorm(1))
    m.x, m.fee = pyo.Var(bounds=(0, 500)), pyo.Var(bounds=(0, 1))
    m.build, m.pay = Disjunct(), Disjunct()
    m.build.covers = pc.ChanceConstraint(expr=m.xi <= m.x, p=0.999999)
    m.pay.due = pyo.Constraint(expr=m.fee >= 0.01)
    m.either, m.cost = Disjunction(expr=[m.build, m.pay]), pyo.Objective(expr=m.x + m.fee)
    assert refined(m) == pytest.approx(0.01)


def test_frontier_takes_the_keywords_of_solve():
    found = pc.frontier(packing(), [0.95], timelimit=60, rel_gap=1e-6, symbolic_solver_labels=True)
    assert found[0].objective == pytest.approx(OPTIMUM, rel=1e-5)
