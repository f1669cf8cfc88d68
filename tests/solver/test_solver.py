"""SolverFactory("chance")."""

import itertools
import signal
import threading

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.opt import TerminationCondition as Condition
from scipy import optimize, stats
from support import Z95, cover, portfolio, printed, refined, solver, transform, values

import pyomo_chance as pc
from pyomo_chance.deadline import OutOfTime
from pyomo_chance.solver.loop import separation


def solve(m, **options):
    return pyo.SolverFactory("chance").solve(m, **options)


def structure(m):
    return [(c.name, getattr(c, "active", None), len(c)) for c in m.component_objects()]


def test_a_convex_problem_has_a_bound_and_a_gap():
    m = portfolio(stats.uniform(-1, 2), 2)
    results, best = solve(m), 1 - 0.1**0.5
    assert results.solver.termination_condition == Condition.optimal
    assert results.problem.lower_bound - 1e-5 <= best <= results.problem.upper_bound + 1e-5
    assert 0 <= results.solver.gap < 1e-3


def test_no_global_optimum_is_claimed_for_a_skewed_law():
    results = solve(portfolio(stats.lognorm(1), 3))
    pyo.assert_optimal_termination(results)
    assert results.solver.termination_condition == Condition.locallyOptimal


@pytest.mark.parametrize("engine", [None, "highs", "appsi_highs", "scip_direct", "cbc"])
def test_any_engine_leaves_the_structure(engine):
    if engine:
        solver(engine)
    m = portfolio(stats.norm(), 5)
    before = structure(m)
    assert refined(m, solver=engine) == pytest.approx(Z95 / 5**0.5, rel=1e-4)
    assert structure(m) == before and m.risk.expansion is None


def test_a_solver_object_and_its_options():
    m = portfolio(stats.norm(), 2)
    found = refined(m, solver=solver("highs"), options={"presolve": "off"})
    assert found == pytest.approx(Z95 / 2**0.5, rel=1e-4)
    with pytest.raises(pc.ChanceError, match="no_such"):
        solve(m, options={"no_such": 1})


def test_rows_written_earlier_are_ignored():
    m = transform(cover(pc.Empirical(np.arange(1.0, 101)), 0.9), "cvar")
    with pytest.warns(pc.ChanceWarning, match="not the CVaR that chance.cvar wrote"):
        assert refined(m) == pytest.approx(90)
        assert refined(m, solver=solver("highs")) == pytest.approx(90)


@pytest.mark.parametrize("family", [stats.norm, stats.gamma])
def test_a_knapsack_agrees_with_enumeration(family):
    rng = np.random.default_rng(1)
    size = rng.uniform(1, 4, 8)
    worth, room = size * rng.uniform(0.8, 1.3, 8), 0.7 * size.sum()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(8), within=pyo.Binary)
    m.w = pc.RandomParam(range(8), distribution=family(size))
    m.worth = pyo.Objective(expr=sum(worth[i] * m.x[i] for i in m.x), sense=pyo.maximize)
    m.fits = pc.ChanceConstraint(expr=sum(m.w[i] * m.x[i] for i in m.x) <= room, p=0.95)
    plans = np.array(list(itertools.product([0, 1], repeat=8)))[1:]
    spread = np.sqrt(plans.sum(axis=1)) if family is stats.norm else 0
    total = stats.norm(plans @ size, spread) if family is stats.norm else stats.gamma(plans @ size)
    assert refined(m) == pytest.approx((plans @ worth)[total.cdf(room) >= 0.95].max())


def test_a_quadratic_objective():
    m = cover(stats.expon())
    m.cost.set_value((m.x - 1) ** 2)
    assert refined(m) == pytest.approx((np.log(20) - 1) ** 2, rel=1e-4)


def test_a_nonlinear_model_asks_for_a_solver_that_takes_it():
    m = cover(stats.expon())
    m.curve = pyo.Constraint(expr=pyo.exp(m.x / 10) <= 5)
    with pytest.raises(pc.ChanceError, match="'curve' is nonlinear.*solver="):
        solve(m, solver="highs")
    assert refined(m) == pytest.approx(stats.expon.ppf(m.enough.p), rel=1e-3)


@pytest.mark.parametrize("law", [stats.norm(1, 1), stats.expon(), np.linspace(0, 3, 201)])
def test_an_infeasible_model_names_the_culprit(law):
    m = cover(law)
    m.x.setub(2)
    m.harmless = pc.ChanceConstraint(expr=m.x + 50 >= m.demand, p=0.9)
    with pytest.warns(pc.ChanceWarning, match="infeasible.*'enough' asks for 0.95"):
        results = solve(m)
    reach = law.cdf(2) if hasattr(law, "cdf") else np.mean(law <= 2)
    assert results.solver.termination_condition == Condition.infeasible and m.x.value is None
    assert results.solver.blame == {"enough": pytest.approx(reach, abs=1e-3)}


def test_the_probability_that_a_portfolio_can_reach():
    m = portfolio(stats.norm(), 9)
    m.t.setub(1 / 3)
    with pytest.warns(pc.ChanceWarning, match="infeasible"):
        assert solve(m).solver.blame["risk"] == pytest.approx(stats.norm.cdf(1), abs=1e-3)


def test_a_compromise_is_no_lower_than_what_all_reach():
    m = pyo.ConcreteModel()
    m.x, m.xi = pyo.Var(), pc.RandomParam(range(3), distribution=stats.norm())
    m.low = pc.ChanceConstraint(expr=m.x + m.xi[0] >= -1, p=0.99)
    m.high = pc.ChanceConstraint(expr=m.x + 3 * m.xi[1] <= 3, p=0.9)
    m.also = pc.ChanceConstraint(expr=m.x + 2 * m.xi[2] >= -2, p=0.999)
    m.x.bounds, m.cost = (-0.5, 0.5), pyo.Objective(expr=m.x)
    with pytest.warns(pc.ChanceWarning, match="infeasible"):
        found = solve(m).solver
    assert found.reachable == pytest.approx(stats.norm.cdf(1), abs=1e-3)
    assert min(found.blame.values()) >= found.reachable


def test_an_infeasible_deterministic_part_blames_no_chance_constraint():
    m = cover(stats.norm())
    m.never = pyo.Constraint(expr=m.x >= 2e6)
    with pytest.warns(pc.ChanceWarning, match="even without"):
        assert solve(m).solver.blame == {}


def leveraged(law, n):
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(n))
    m.xi = pc.RandomParam(range(n), distribution=law)
    m.gain = pyo.Objective(expr=sum(m.u.values()), sense=pyo.maximize)
    m.c = pc.ChanceConstraint(expr=sum(m.xi[i] * m.u[i] for i in m.u) <= 1, p=0.95)
    return m


@pytest.mark.parametrize("n", [2, 6])
def test_unbounded_only_before_expansion(n):
    assert refined(leveraged(stats.norm(), n)) == pytest.approx(n**0.5 / Z95, rel=2e-4)
    best = n / (stats.gamma(3 * n).ppf(0.95) - 3 * n)
    assert refined(leveraged(stats.gamma(3, -3), n)) == pytest.approx(best, rel=5e-4)


def test_a_truly_unbounded_model():
    m = leveraged(stats.norm(-9), 2)
    with pytest.warns(pc.ChanceWarning, match="unbounded"):
        assert solve(m).solver.termination_condition == Condition.unbounded
    assert m.u[0].value is None


@pytest.mark.parametrize(
    "stop, condition",
    [(KeyboardInterrupt, Condition.userInterrupt), (OutOfTime, Condition.maxTimeLimit)],
)
def test_stopping_keeps_the_best_verified_point(stop, condition, monkeypatch):
    def stopping(self, seen):
        if self.problem.tightened(seen).is_verified:
            raise stop
        return update(self, seen)

    update = separation.Separation.update
    monkeypatch.setattr(separation.Separation, "update", stopping)
    m = portfolio(stats.gamma([1, 2, 3, 4, 5]), 5)
    with pytest.warns(pc.ChanceWarning, match="best verified point is kept"):
        assert solve(m).solver.termination_condition == condition
    assert pc.check(m).ok


def test_nothing_is_loaded_when_time_runs_out_first():
    m = portfolio(stats.expon(), 5)
    before = printed(m)
    with pytest.warns(pc.ChanceWarning, match="No verified point"):
        assert solve(m, time_limit=1e-9).solver.termination_condition == Condition.maxTimeLimit
    assert printed(m) == before


def test_load_solutions_false():
    m = cover(stats.expon())
    results = solve(m, load_solutions=False)
    assert m.x.value is None
    m.solutions.load_from(results)
    assert m.x.value == pytest.approx(np.log(20))


def test_tee_prints_a_line_a_round(capsys):
    results = solve(portfolio(stats.expon(), 3), tee=True)
    assert len(capsys.readouterr().out.splitlines()) == results.solver.rounds > 1


def test_a_quantile_in_a_constraint_on_data_holds_in_sample():
    data = np.random.default_rng(0).standard_t(4, (600, 6)) * np.linspace(1, 3, 6)
    m = portfolio(data, 6)
    m.t.fix(1.9)
    m.cost.set_value(-sum(k * m.u[k] for k in m.u))
    found = refined(m)
    assert np.mean(data @ values(m.u) <= 1.9 + 1e-8) >= 0.95
    with pytest.warns(pc.ChanceWarning, match="the linear constraints are conservative"):
        twin = transform(m.clone(), formulation="cvar")
    results = solver("highs").solve(twin, load_solutions=False)
    assert found < (results.problem.upper_bound if pyo.check_optimal_termination(results) else 0)


def test_a_parameter_changed_between_solves():
    m = portfolio(stats.norm(), 2)
    m.floor = pyo.Param(initialize=0, mutable=True)
    m.least = pyo.Constraint(expr=m.u[0] >= m.floor)
    for floor in (0.2, 0.9):
        m.floor = floor
        best = optimize.minimize_scalar(
            lambda u: Z95 * np.hypot(u, 1 - u), bounds=(floor, 1), method="bounded"
        ).fun
        assert refined(m) == pytest.approx(best, rel=1e-4)


def test_ctrl_c_inside_an_integer_round(monkeypatch):
    import highspy

    def pressed(self):
        signal.raise_signal(signal.SIGINT)
        return run(self)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach only the main thread")
    run, m = highspy.Highs.run, cover(stats.norm())
    m.x.domain = pyo.Integers
    monkeypatch.setattr(highspy.Highs, "run", pressed)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(pc.ChanceWarning, match="interrupted"):
            assert solve(m).solver.termination_condition == Condition.userInterrupt
    finally:
        signal.signal(signal.SIGINT, previous)


def test_infeasible_is_said_only_with_a_proof():
    m = portfolio(stats.lognorm(1), 3)
    m.t.setub(2)
    with pytest.warns(pc.ChanceWarning, match="no proof.*'risk' asks for 0.95 and has reached 0.7"):
        results = solve(m)
    assert results.solver.termination_condition == Condition.noSolution
    assert results.solver.stops["descent"] == "no point meets the cuts"


def test_a_joint_constraint_whose_row_fails_alone_is_proved_infeasible():
    m = cover(stats.norm())
    m.x.setub(1)
    m.enough.set_value([m.x >= m.demand, m.x >= -m.demand])
    with pytest.warns(pc.ChanceWarning, match="is infeasible.*can reach 0.6826"):
        assert solve(m).solver.termination_condition == Condition.infeasible


def test_a_search_that_is_not_convex_still_gives_a_true_bound():
    m = portfolio(stats.lognorm(1), 3)
    m.t.setlb(1)
    m.floor = pyo.Constraint(expr=m.t >= 2)
    results = solve(m)
    assert results.problem.lower_bound == 2 and results.solver.gap == pytest.approx(m.t() - 2)


@pytest.mark.parametrize("law", [np.random.default_rng(0).gamma(2, size=(150, 4)), stats.gamma(2)])
def test_a_slow_machine_gives_the_same_answer(law, monkeypatch):
    def answer():
        m = portfolio(pc.Empirical(law) if isinstance(law, np.ndarray) else law, 4)
        return solve(m).solver.rounds, m.t.value

    fast, clock = answer(), itertools.count(step=1000)
    monkeypatch.setattr("time.monotonic", lambda: next(clock))
    assert answer() == fast
