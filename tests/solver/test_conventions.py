"""The chance solver keeps the promises that Pyomo's solvers make."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae, mpec, network
from pyomo.contrib.appsi.solvers import Highs
from pyomo.contrib.solver.common.factory import SolverFactory as NewestFactory
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.opt import TerminationCondition as Condition
from scipy import stats
from support import Z95, cover, portfolio, refined, solver, values

import pyomo_chance as pc
from pyomo_chance.solver.engines import interfaces

NORMAL = stats.norm(100, 10)
RIGHT = NORMAL.ppf(0.95)


def solve(m, **options):
    return pyo.SolverFactory("chance").solve(m, **options)


@declare_custom_block(name="Plant", new_ctype=True)
class PlantData(BlockData):
    pass


def logical(m):
    m.on = pyo.BooleanVar()
    return pyo.LogicalConstraint(expr=pyo.land(m.on, pyo.lnot(m.on)))


def arc(m):
    m.y = pyo.Var()
    m.source, m.sink = network.Port(initialize={"x": m.x}), network.Port(initialize={"x": m.y})
    return network.Arc(ports=(m.source, m.sink))


def derivative(m):
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.y = pyo.Var(m.t)
    return dae.DerivativeVar(m.y)


@pytest.mark.parametrize("engine", [None, "scip_direct"])
@pytest.mark.parametrize(
    "make, kind",
    [
        (logical, "LogicalConstraint"),
        (lambda m: mpec.Complementarity(expr=mpec.complements(m.x >= 0, m.x >= 1)), "Complem"),
        (arc, "Arc"),
        (derivative, "DerivativeVar"),
        (lambda m: Plant(), "Plant"),  # noqa: F821
    ],
)
def test_a_component_that_it_does_not_know_is_refused_by_name(make, kind, engine):
    m = cover(NORMAL)
    m.odd = make(m)
    with pytest.raises(pc.ChanceError, match=f"'odd.*' is a {kind}"):
        solve(m, solver=engine)
    if hasattr(m.odd, "deactivate"):
        m.odd.deactivate()
        assert refined(m) == pytest.approx(RIGHT)


def test_ordered_sets_go_to_a_solver_that_takes_them():
    m = portfolio(stats.norm(), 3)
    m.one = pyo.SOSConstraint(var=m.u, sos=1)
    with pytest.raises(pc.ChanceError, match="'one' is an SOSConstraint.*solver="):
        solve(m)
    assert refined(m, solver=solver("cbc")) == pytest.approx(Z95, rel=1e-4)


def product(n=2):
    m = portfolio(stats.norm(1, 0.1), n)
    m.budget.deactivate()
    m.t.fix(1)
    m.cost.set_value(-m.u[0] * m.u[1])
    return m


@pytest.mark.parametrize("engine", ["highs", "appsi_highs", Highs, "cbc"])
def test_an_objective_that_is_not_convex_is_kept_from_engines_that_need_convexity(engine):
    with pytest.raises(pc.ChanceError, match="'cost' is not convex"):
        solve(product(), solver=engine() if engine is Highs else engine and solver(engine))


def test_a_global_solver_takes_it():
    found = refined(product(), solver=solver("scip_direct"))
    assert found == pytest.approx(-((2 + 0.1 * Z95 * 2**0.5) ** -2), rel=1e-3)


@pytest.mark.parametrize("engine", [None, "highs", "scip_direct"])
@pytest.mark.parametrize("n", [1, 2, 6])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_convex_quadratic_problem_is_optimal(engine, n, sign):
    m = portfolio(stats.norm(1, 0.1), n)
    m.budget.deactivate()
    m.t.fix(0.5)
    m.cost.set_value(sign * (sum((u - 1) ** 2 for u in m.u.values()) + sum(m.u.values()) ** 2 / 9))
    m.cost.sense = sign
    results = solve(m, solver=engine if engine != "scip_direct" else solver(engine))
    assert results.solver.termination_condition == Condition.optimal
    assert values(m.u) == pytest.approx(0.5 / (n + 0.1 * Z95 * n**0.5), rel=5e-3)


@pytest.mark.parametrize(
    "keywords",
    [
        {"warmstart": True, "keepfiles": False, "symbolic_solver_labels": True, "suffixes": []},
        {"options": {"threads": 1}, "timelimit": 50, "report_timing": False},
        {"options_string": "mip_rel_gap=0.01", "solver_io": "lp"},
        {"threads": 1, "rel_gap": 0.01, "raise_exception_on_nonoptimal_result": True},
    ],
)
def test_the_usual_keywords(keywords):
    assert refined(cover(NORMAL), **keywords) == pytest.approx(RIGHT)


def test_a_log_file(tmp_path):
    rounds = solve(portfolio(stats.expon(), 3), logfile=tmp_path / "log").solver.rounds
    assert len((tmp_path / "log").read_text().splitlines()) == rounds


def test_a_warm_start_is_the_point_to_beat():
    m = cover(NORMAL)
    m.x.value = 200
    with pytest.warns(pc.ChanceWarning, match="best verified point is kept"):
        assert solve(m, warmstart=True, time_limit=1e-9).solver.verified


@pytest.mark.parametrize("engine", [None, "glpk"])
def test_a_block_is_a_model(engine):
    m = pyo.ConcreteModel()
    m.part = cover(NORMAL)
    m.outside = pyo.Constraint(expr=m.part.x >= 500)
    assert refined(m.part, solver=engine and solver(engine)) == pytest.approx(RIGHT)


@pytest.mark.parametrize(
    "make", [Highs, lambda: NewestFactory("highs"), lambda: solver("appsi_highs")]
)
def test_solver_objects_of_each_interface(make):
    engine, m = make(), portfolio(stats.norm(), 2)
    for _ in range(2):
        found = refined(m, solver=engine, options={"presolve": "off"}, time_limit=100)
        assert found == pytest.approx(Z95 / 2**0.5, rel=1e-4)
    assert not isinstance(engine, Highs) or not (engine.highs_options or engine.config.time_limit)


@pytest.mark.parametrize("where", ["options", "attribute"])
def test_a_time_limit_among_the_options_stands(where):
    chance = pyo.SolverFactory("chance")
    options = {"time_limit": 1e-9}
    chance.options.update(options if where == "attribute" else {})
    with pytest.warns(pc.ChanceWarning, match="time limit"):
        chance.solve(cover(NORMAL), time_limit=99, options=options if where == "options" else {})


def knapsack(n):
    size = np.random.default_rng(0).uniform(1, 4, n)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), within=pyo.Binary)
    m.w = pc.RandomParam(
        range(n), distribution=stats.multivariate_normal(size, 0.1 + np.eye(n) / 4)
    )
    m.worth = pyo.Objective(expr=sum((size[i] + 0.2) * m.x[i] for i in m.x), sense=pyo.maximize)
    m.fits = pc.ChanceConstraint(expr=sum(m.w[i] * m.x[i] for i in m.x) <= n, p=0.95)
    return m


def test_the_users_gap_ends_the_search():
    results = solve(knapsack(40), options={"mip_rel_gap": 0.05})
    assert results.solver.termination_condition == Condition.optimal
    assert 1e-3 < results.solver.gap <= 0.05 * results.problem.lower_bound


def test_the_incumbent_of_a_sub_solver_at_its_limit_is_kept(monkeypatch):
    def stopped(*arguments):
        return call(*arguments)._replace(condition=Condition.maxTimeLimit)

    call, m = interfaces.call, cover(NORMAL)
    m.x.domain = pyo.Integers
    monkeypatch.setattr(interfaces, "call", stopped)
    with pytest.warns(pc.ChanceWarning, match="time limit.*kept"):
        solve(m, solver=solver("highs"))
    assert m.x.value == np.ceil(RIGHT)


def test_no_stale_duals_are_left():
    m = cover(NORMAL)
    m.dual, m.slack = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    m.floor = pyo.Constraint(expr=m.x >= 0)
    m.dual[m.floor] = m.slack[m.floor] = 7
    refined(m)
    assert m.dual[m.floor] == 0 and not len(m.slack)
    m.x.setub(1)
    with pytest.warns(pc.ChanceWarning, match="infeasible"):
        solve(m)
    assert not len(m.dual)


def test_a_model_that_cannot_be_cloned():
    m = cover(NORMAL)
    m.attachment = (each for each in ())
    m.curve = pyo.Constraint(expr=m.x**3 <= 1e9)
    assert refined(m, solver=solver("scip_direct")) == pytest.approx(RIGHT)
