"""States, and what can be done with a nonlinear model besides solving it."""

import copy
import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from designs import RATE, RATES, decay, is_nearly, left_in_tank, risk_of_time, solved, tank
from scipy import optimize, stats
from support import Z95, solver, transform

import pyomo_chance as pc

TANK = 20 / RATE.ppf(0.05)


def test_a_state():
    m = tank()
    assert TANK <= solved(m) <= 1.005 * TANK and m.table[m.left].became == "state"
    assert m.left.value == pytest.approx(left_in_tank(m.size.value, 1))
    rates = np.array([0.5, 2])
    assert pc.respond(m, [(m.rate, rates)])[m.left] == pytest.approx(
        left_in_tank(m.size.value, rates)
    )
    run = pc.simulate(m)
    assert run.together == pytest.approx(0.95, abs=0.01) and pc.check(m).ok
    assert run[m.left] == pytest.approx(left_in_tank(m.size.value, run[m.rate]))


@pytest.mark.parametrize("is_written_later", [False, True])
def test_the_mean_and_the_cvar_of_a_state(is_written_later):
    m = tank(pc.Empirical(RATES), p=0.5)
    if is_written_later:
        solved(m)
    m.cost.set_value(m.size + 900 * m.left + 100 * pc.cvar(m.left, 0.9))

    def cost(size):
        left = left_in_tank(size, RATES)
        return size + 900 * left.mean() + 100 * left[:20].mean()

    right = optimize.minimize_scalar(cost, (30, 90)).fun
    assert solved(m) == pytest.approx(right, rel=1e-5)
    assert pyo.value(pc.expected(m.left)) == pytest.approx(left_in_tank(m.size.value, RATES).mean())


def heated(listed):
    """The heat raises the rate, and is chosen once that is known."""
    m = pyo.ConcreteModel()
    m.size, m.left, m.heat = pyo.Var(bounds=(0.1, 500)), pyo.Var(bounds=(0, None)), pyo.Var()
    m.rate = pyo.Param(initialize=1, mutable=True)
    m.balance = pyo.Constraint(expr=1 - m.left == (m.rate + m.heat) * m.size * m.left**2)
    m.clean, m.cost = pyo.Constraint(expr=m.left <= 0.2), pyo.Objective(expr=m.size)
    m.budget = pyo.Constraint(expr=pc.expected(m.heat) <= 0)
    pc.make_chance(m, 0.95, [(m.rate, RATE)], recourse=[m.left, listed(m)], rules="optimal")
    return m


def test_a_control_has_a_linear_rule_beside_a_state():
    assert solved(heated(lambda m: (m.heat, [m.rate]))) == pytest.approx(20, rel=2e-3)
    with pytest.raises(pc.ChanceError, match="Freedom is left: give '(heat|left)' a rule"):
        heated(lambda m: m.heat)


def pipe(drop, most=20, **options):
    m = pyo.ConcreteModel()
    m.push, m.flow = pyo.Var(bounds=(0, most)), pyo.Var(bounds=(0, 9))
    m.drop = pyo.Param(initialize=5, mutable=True)
    m.pipe, m.cost = pyo.Constraint(expr=m.flow**2 == m.push - m.drop), pyo.Objective(expr=m.push)
    m.enough = pyo.Constraint(expr=m.flow >= 0.9)
    pc.make_chance(m, 0.9, [(m.drop, drop)], recourse=[m.flow], rules="optimal", **options)
    return m


def counts_the_unsolved():
    return pytest.warns(pc.ChanceWarning, match="Newton's method found no values of 'flow'")


def test_outcomes_with_no_state_fail_and_are_counted():
    m = pipe(stats.norm(5))
    with counts_the_unsolved():
        assert is_nearly(stats.norm.sf(solved(m) - 5.81), 0.1)
    assert np.isnan(pc.respond(m, [(m.drop, 9)])[m.flow])


def test_a_plan_is_found_from_where_most_outcomes_have_no_state():
    # Only the top 0.3% of the Var's range will do.
    with counts_the_unsolved():
        assert is_nearly(stats.norm.sf(solved(pipe(stats.norm(5), 7.11)) - 5.81), 0.1)


def test_a_model_whose_states_seldom_exist_is_not_called_unbounded():
    m = pyo.ConcreteModel()
    m.gain, m.flow = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None), initialize=1)
    m.drop, m.cost = pyo.Param(initialize=5, mutable=True), pyo.Objective(expr=-m.gain)
    m.pipe, m.fits = (
        pyo.Constraint(expr=m.flow**2 == 5.5 - m.drop),
        pyo.Constraint(expr=m.flow <= m.gain),
    )
    drops = pc.Empirical(stats.norm(5).ppf(np.arange(0.5, 40) / 40))
    pc.make_chance(m, 0.9, [(m.drop, drops)], recourse=[m.flow], rules="optimal")
    with pytest.warns(pc.ChanceWarning):
        results = pyo.SolverFactory("chance").solve(m)
    assert results.solver.termination_condition == "noSolution"


def test_a_mean_that_needs_a_state_says_when_that_asks_more_than_p():
    m = pyo.ConcreteModel()
    m.push, m.flow = pyo.Var(bounds=(0, 30)), pyo.Var(bounds=(0, 9))
    m.drop, m.cost = (
        pyo.Param(initialize=5, mutable=True),
        pyo.Objective(expr=m.push + 0.01 * m.flow),
    )
    m.pipe = pyo.Constraint(expr=m.flow**2 == m.push - m.drop)
    pc.make_chance(
        m, 0.9, [(m.drop, pc.Empirical(np.arange(20.0)))], recourse=[m.flow], rules="optimal"
    )
    with pytest.warns(pc.ChanceWarning, match="holds the plan back, whatever any p allows"):
        solved(m)
    assert m.push.value == pytest.approx(19, rel=0.01)


def test_they_are_counted_among_held_out_observations():
    m = pipe(stats.norm(5).rvs(4000, random_state=1), confidence=0.9)
    with counts_the_unsolved():
        assert 0.05 < stats.norm.sf(solved(m) - 5.81) < 0.11


def test_they_are_counted_where_there_is_no_plan():
    # The most that it can have is 0.575.
    with pytest.warns(pc.ChanceWarning, match="has reached 0.5"), counts_the_unsolved():
        results = pyo.SolverFactory("chance").solve(pipe(stats.norm(5), 6), load_solutions=False)
    assert not len(results.solution)


def test_they_are_counted_for_the_best_probability():
    m = pyo.ConcreteModel()
    m.push, m.flow = pyo.Var(bounds=(0, 7)), pyo.Var(bounds=(0, 9))
    m.drop = pyo.Param(initialize=5, mutable=True)
    m.pipe = pyo.Constraint(expr=m.flow**2 == m.push - m.drop)
    m.best = pc.ProbabilityObjective(expr=m.flow >= 0.9)
    pc.make_chance(m, 0.5, [(m.drop, stats.norm(5))], recourse=[m.flow], rules="optimal")
    with counts_the_unsolved():
        pyo.SolverFactory("chance").solve(m)
    assert m.push.value == pytest.approx(7, rel=1e-3)


def test_linear_rules_point_to_states():
    with pytest.warns(pc.ChanceWarning, match='Give rules="optimal"'):
        tank(rules="linear")
    m = pyo.ConcreteModel()
    m.x, m.y, m.rate = pyo.Var(), pyo.Var(), pyo.Param(initialize=1, mutable=True)
    m.decays = pyo.Constraint(expr=m.y == pyo.exp(-m.rate * m.x))
    with pytest.raises(pc.ChanceError, match='Give rules="optimal"'):
        pc.make_chance(m, 0.9, [(m.rate, RATE)], recourse=[m.y])
    m.also = pyo.Constraint(expr=m.y**2 == m.x)
    with pytest.raises(pc.ChanceError, match="cannot hold in every outcome"):
        pc.make_chance(m, 0.9, [(m.rate, RATE)], recourse=[m.y], rules="optimal")


@pytest.mark.parametrize("build", [decay, tank])
@pytest.mark.parametrize(
    "copied", [copy.deepcopy, lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))]
)
def test_copies(build, copied):
    cost = solved(m := build(pc.Empirical(RATES)))
    assert pc.check(twin := copied(m)).ok and solved(twin) == pytest.approx(cost, rel=1e-5)


def test_edits_are_followed():
    solved(m := decay())
    m.limit = 0.01
    assert not pc.check(m).ok and is_nearly(risk_of_time(solved(m), 0.01), 0.05)
    solved(m := tank())
    m.clean.set_value(m.left <= 0.25)
    assert solved(m) == pytest.approx(0.6 * TANK, rel=5e-3)


def test_a_converted_constraint_and_objective():
    m = pyo.ConcreteModel()
    m.time, m.rate = pyo.Var(bounds=(0, 50)), pyo.Param(initialize=1, mutable=True)
    m.left = pyo.Expression(expr=pyo.exp(-m.rate * m.time))
    m.clean, m.cost = pyo.Constraint(expr=m.left <= 0.1), pyo.Objective(expr=m.time + m.left)
    pc.make_chance(m, 0.95, [(m.rate, RATE)])
    cost, time = solved(m), m.time.value
    assert is_nearly(risk_of_time(time), 0.05)
    assert cost == pytest.approx(time + (1 + 0.1 * time) ** -10, rel=1e-5)
    assert pc.simulate(m).objective.mean() == pytest.approx(cost, rel=1e-3)


def test_prices_and_the_scenario_that_binds():
    solved(m := decay())
    row, rate = pc.prices(m)[m.clean], RATE.ppf(0.05)
    assert row.scenario[m.rate] == pytest.approx(rate, rel=0.01)
    assert row.per_probability == pytest.approx(math.log(10) / rate**2 / RATE.pdf(rate), rel=0.05)
    assert row.per_unit == pytest.approx(-10 / rate, rel=0.05)


def test_a_frontier():
    points = pc.frontier(decay(), [0.9, 0.999])
    assert all(is_nearly(risk_of_time(each.objective), 1 - each.p) for each in points)


def test_confidence_is_kept_on_new_data():
    samples = (RATE.rvs(400, random_state=seed) for seed in range(8))
    risks = [risk_of_time(solved(decay(each, 0.9, confidence=0.95))) for each in samples]
    assert sum(each > 0.1 for each in risks) <= 1 and np.median(risks) > 0.03


@pytest.mark.parametrize("name", ["kernel_polyhedral", "conic", "cvar", "scenario"])
def test_the_transformations_point_to_the_solver(name):
    with pytest.raises(pc.ChanceError, match=r"'clean' is not linear.*SolverFactory\(.chance.\)"):
        transform(decay(), name)


def test_other_solvers_refuse_it():
    with pytest.raises(Exception, match="not transformed"):
        solver("highs").solve(decay())


def test_it_has_no_matrices():
    with pytest.raises(pc.ChanceError, match="not bilinear"):
        _ = decay().clean.theta


def circle(size=2):
    """A bilinear chance constraint in a nonlinear model."""
    m = pyo.ConcreteModel()
    m.x, m.xi = pyo.Var(range(size)), pc.RandomParam([0, 1], distribution=stats.norm())
    m.safe = pc.ChanceConstraint(expr=m.xi[0] * m.x[0] + m.xi[1] * m.x[1] <= Z95, p=0.95)
    m.below = pyo.Constraint(expr=m.x[1] <= m.x[0] ** 3 + 5)
    m.cost = pyo.Objective(
        expr=-pyo.exp(3 * m.x[0] / 5 + 4 * m.x[1] / 5) + sum(m.x[k] ** 2 for k in range(2, size))
    )
    return m


def test_scipy_solves_a_small_nonlinear_model_with_exact_quantiles():
    m = circle()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert solved(m) == pytest.approx(-math.e, rel=2e-4)
    assert pc.prices(m)[m.safe].per_unit == pytest.approx(-math.e / Z95, rel=1e-3)
    assert m.dual[m.below] == 0


def test_a_large_one_asks_for_ipopt():
    with pytest.raises(pc.ChanceError, match='300 Vars are more than the 200.*solver="ipopt"'):
        solved(circle(300))


def test_a_small_state_beside_a_large_one():
    m = pyo.ConcreteModel()
    m.x, m.rate = pyo.Var(bounds=(0.1, 9)), pyo.Param(initialize=1, mutable=True)
    m.pressure, m.trace = (pyo.Var(bounds=(0, None), initialize=each) for each in (1e6, 1e-3))
    m.first = pyo.Constraint(expr=m.pressure == 1e6 + m.trace)
    m.second = pyo.Constraint(expr=m.trace**2 == 1e-12 * m.x * m.rate)
    m.enough, m.cost = pyo.Constraint(expr=m.trace >= 1e-6), pyo.Objective(expr=m.x)
    pc.make_chance(m, 0.95, [(m.rate, RATE)], recourse=[m.pressure, m.trace], rules="optimal")
    assert is_nearly(RATE.cdf(1 / solved(m)), 0.05)


@pytest.mark.parametrize("joint", [False, True])
def test_a_state_must_exist_though_nothing_limits_it(joint):
    m = pyo.ConcreteModel()
    m.x, m.y, m.d = pyo.Var(bounds=(0, 10)), pyo.Var(), pyo.Param(initialize=3, mutable=True)
    m.root, m.cost = pyo.Constraint(expr=m.y**2 == m.x - m.d), pyo.Objective(expr=m.x)
    pc.make_chance(m, 0.95, [(m.d, stats.norm(3))], recourse=[m.y], rules="optimal", joint=joint)
    m.x = 3
    with pytest.warns(pc.ChanceWarning, match="found no values of 'y'"):
        assert pc.check(m)[0].achieved == pytest.approx(0.5, abs=0.01)
    if joint:
        return
    with pytest.warns(pc.ChanceWarning, match="found no values of 'y'"):
        m.x = 6
        assert 0.04 <= stats.norm.sf(solved(m), 3) <= 0.05
