"""A search goes on to the optimum in any units, keeps a plan in hand, and stops when told."""

import itertools
import math
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from support import one_pass, portfolio, refined, solver, values

import pyomo_chance as pc
from pyomo_chance import deadline
from pyomo_chance.components.forms.form import Form
from pyomo_chance.solver.loop.outcome import Outcome, Stop
from pyomo_chance.solver.reading.problem import Problem
from pyomo_chance.solver.reading.requirement import Requirement
from pyomo_chance.solver.reading.verifier import Verifier
from pyomo_chance.solver.sequences import allocation
from pyomo_chance.solver.solve import multipliers_at_present, prepared
from pyomo_chance.solver.tiers import descent, restarts, static_rules


def storage(unit, law, **options):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(range(3), initialize=lambda m, t: (10, 14, 9)[t] * unit, mutable=True)
    m.size, m.make = pyo.Var(bounds=(0, 60 * unit)), pyo.Var(range(3), bounds=(0, None))
    m.stock = pyo.Var(range(3), bounds=(0, 25 * unit))
    before = {0: 5 * unit, 1: m.stock[0], 2: m.stock[1]}
    m.balance = pyo.Constraint(
        range(3), rule=lambda m, t: m.stock[t] == before[t] + 0.9 * m.make[t] - m.demand[t]
    )
    m.fits = pyo.Constraint(range(3), rule=lambda m, t: m.make[t] <= m.size)
    running = sum((1, 3, 2)[t] * m.make[t] + 0.3 * m.stock[t] for t in range(3))
    m.cost = pyo.Objective(expr=2 * m.size + running)
    past = m.make, lambda m, t: [m.demand[s] for s in range(t)]
    recourse = [m.stock] if options.pop("static", False) else [m.stock, past]
    pc.make_chance(m, 0.9, [(m.demand, pc.Around(law))], recourse=recourse, **options)
    return m


def test_a_joint_plan_is_the_same_in_any_units():
    costs = [refined(storage(u, stats.norm(0, u), joint=True)) / u for u in (1, 1e-5, 1e7)]
    assert costs == pytest.approx([costs[0]] * 3, rel=2e-3)


def test_joint_ranges_end_where_they_bind():
    """The upper sides add less than 0.02 to the cost of the lower ones."""
    m = pyo.ConcreteModel()
    m.x, m.d = pyo.Var(range(3)), pyo.Param(range(3), initialize=10, mutable=True)
    m.stock = pyo.Constraint(range(3), rule=lambda m, i: (0, m.x[i] - m.d[i], 5 + i))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    pc.make_chance(m.stock, p=0.9, random=[(m.d, stats.norm(10, 1))], joint=True)
    assert refined(m) == pytest.approx(3 * stats.norm(10).ppf(0.9 ** (1 / 3)) + 0.01, abs=0.02)


def test_a_search_that_gives_up_with_room_to_spare_is_taken_up_again(monkeypatch):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 10), initialize=0.1)
    m.xi = pc.RandomParam(range(2), distribution=stats.gamma(2))
    m.risk = pc.ChanceConstraint(expr=m.xi[0] * m.x[0] + m.xi[1] * m.x[1] <= 12, p=0.95)
    m.gain = pyo.Objective(expr=m.x[0] + m.x[1], sense=pyo.maximize)
    monkeypatch.setattr(descent, "run", lambda *_: Outcome(Stop.NO_POINT))
    assert refined(m, warmstart=True) == pytest.approx(24 / stats.gamma(4).ppf(0.95), rel=1e-3)


def test_an_even_mix_that_is_the_worst_is_left():
    m = portfolio(stats.expon(), 2, 0.6)
    m.v = pyo.Var(range(2), bounds=(0, 1))
    m.slack = pc.ChanceConstraint(expr=m.xi[0] * m.v[0] + m.xi[1] * m.v[1] <= 99, p=0.9)
    assert refined(m) == pytest.approx(stats.expon.ppf(0.6), rel=1e-3)


@pytest.mark.parametrize("joint", [False, True])
def test_rules_fall_back_on_slopes_of_zero(joint, monkeypatch):
    def gives_up_on_slopes(run):
        return lambda problem, *rest, **named: (
            run(problem, *rest, **named)
            if problem.is_right_hand_side.all()
            else Outcome(Stop.NO_POINT)
        )

    for tier in (descent, restarts, allocation):
        monkeypatch.setattr(tier, "run", gives_up_on_slopes(tier.run))
    error = stats.gamma(4, loc=-2, scale=0.5)
    m = storage(1, error, joint=joint)
    assert refined(m) <= refined(storage(1, error, joint=joint, static=True)) * 1.002
    assert pc.check(m).ok


def test_the_plan_to_fall_back_on_is_the_best_of_its_kind_on_a_table(monkeypatch):
    rng, m = np.random.default_rng(3), pyo.ConcreteModel()
    table, prices = rng.normal(100, 20, (30, 12)).round(), rng.uniform(1, 3, 12)
    m.demand = pyo.Param(range(12), initialize=100, mutable=True)
    m.stock, m.sent = pyo.Var(range(12), bounds=(0, 500)), pyo.Var(range(12))
    m.has = pyo.Constraint(range(12), rule=lambda m, i: m.sent[i] <= m.stock[i])
    m.met = pyo.Constraint(range(12), rule=lambda m, i: m.sent[i] >= m.demand[i])
    m.cost = pyo.Objective(expr=sum(prices[i] * m.stock[i] for i in range(12)))
    pc.make_chance(m, 0.9, [(m.demand, pc.Empirical(table))], recourse=[m.sent], joint=True)
    run = static_rules.run

    def and_no_more(*arguments, **named):
        run(*arguments, **named)
        raise deadline.OutOfTime

    monkeypatch.setattr(static_rules, "run", and_no_more)
    with pytest.warns(pc.ChanceWarning, match="time limit"):
        pyo.SolverFactory("chance").solve(m)
    failing = itertools.combinations(range(30), 3)
    best = min(np.delete(table, each, axis=0).max(axis=0) @ prices for each in failing)
    assert m.cost() == pytest.approx(best)


def orders(count, error):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(range(count), initialize=100, mutable=True)
    m.order = pyo.Var(range(count), bounds=(0, None))
    m.meet = pyo.Constraint(range(count), rule=lambda m, i: m.demand[i] <= m.order[i])
    m.cost = pyo.Objective(expr=sum((1 + i % 3) * m.order[i] for i in range(count)))
    pc.make_chance(m.meet, p=0.95, random=[(m.demand, pc.Around(error))], joint=True)
    return m


def test_a_long_joint_constraint_is_never_held_as_a_square(monkeypatch):
    """At the optimum each price is a multiple of pdf / cdf."""
    m = orders(600, stats.norm(0, 10))
    for owner, dense in ((Form, "evaluated"), (Requirement, "rows"), (Problem, "shape")):
        monkeypatch.delattr(owner, dense)
    refined(m)
    achieved = pc.check(m)[0].achieved
    scores = (values(m.order) - 100) / 10
    assert achieved == pytest.approx(stats.norm.cdf(scores).prod(), abs=1e-6)
    assert achieved == pytest.approx(0.95, abs=1e-4)
    assert stats.norm.pdf(scores[2]) / stats.norm.pdf(scores[0]) == pytest.approx(3, rel=0.05)


def reservoir(months):
    places, m = np.arange(months), pyo.ConcreteModel()
    inflows = [stats.lognorm(0.4, scale=each) for each in 92 + 65 * np.cos(places)]
    law = pc.GaussianCopula(inflows, 0.6 ** abs(places[:, None] - places))
    m.inflow, m.start = pc.RandomParam(range(months), distribution=law), pyo.Var(range(months))
    m.enough = pc.ChanceConstraint(
        range(months),
        rule=lambda m, t: m.start[t] + sum(m.inflow[s] for s in range(t + 1)) >= 70 * (t + 1),
        p=0.9,
    )
    m.cost = pyo.Objective(expr=sum(m.start.values()))
    return m, law


def test_overlapping_constraints_share_their_draws():
    m, law = reservoir(6)
    problem = prepared(m, pyo.SolverFactory("chance").configuration({}))[0]
    assert {each.law.dimension for each in problem.requirements} == {1, 6}
    refined(m)
    totals = law.sample(400_000, np.random.default_rng(5)).cumsum(axis=1)
    held = (values(m.start) + totals >= 70 * np.arange(1, 7)).mean(axis=0)
    assert held == pytest.approx([0.9] * 6, abs=0.003)


def test_the_time_limit_is_met_while_drawing():
    law, verifier = reservoir(3)[1], Verifier(2**16, 0)
    with deadline.ending_at(-math.inf), pytest.raises(deadline.OutOfTime):
        verifier.quantiles(law, np.ones((1, 3)), 0.9)
    found = verifier.quantiles(law, np.ones((1, 3)), 0.9)
    assert found == Verifier(2**16, 0).quantiles(law, np.ones((1, 3)), 0.9)


@pytest.mark.parametrize("means", [(100, 200), (200, 100)])
@pytest.mark.parametrize("route", [refined, one_pass])
def test_rows_that_move_as_one_keep_their_own_means(means, route):
    law = stats.multivariate_normal(means, np.full((2, 2), 100), allow_singular=True)
    m = pyo.ConcreteModel()
    m.x, m.d = pyo.Var(range(2)), pc.RandomParam(range(2), distribution=law)
    m.meet = pc.ChanceConstraint(expr=[m.d[k] <= m.x[k] for k in m.x], p=0.95)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.ChanceWarning)  # Splitting the risk is conservative.
        route(m)
    held = stats.norm(means, 10).cdf(values(m.x)).min()
    assert pc.check(m)[0].achieved == pytest.approx(held, abs=1e-6)
    assert 0.95 - 1e-6 < held < (0.9501 if route is refined else 0.98)


def test_check_sees_two_shares_of_a_fixed_total():
    law = stats.multivariate_normal([30, 70], [[25, -25], [-25, 25]], allow_singular=True)
    m = pyo.ConcreteModel()
    m.x, m.d = (
        pyo.Var(range(2), initialize={0: 38, 1: 81}),
        pc.RandomParam(range(2), distribution=law),
    )
    m.meet = pc.ChanceConstraint(expr=[m.d[k] <= m.x[k] for k in m.x], p=0.9)
    held = stats.norm.cdf(8 / 5) - stats.norm.cdf(-11 / 5)
    assert pc.check(m)[0].achieved == pytest.approx(held, abs=1e-6)


@pytest.mark.parametrize("order", [1, -1])
def test_a_total_that_is_fixed_but_for_rounding_hides_no_other_row(order):
    moves, m = np.array([5.0, 6, -11]), pyo.ConcreteModel()
    law = stats.multivariate_normal([30, 70, 50], np.outer(moves, moves), allow_singular=True)
    m.x, m.d = pyo.Var(initialize=32), pc.RandomParam(range(3), distribution=law)
    m.total = pyo.Var(initialize=151)
    m.meet = pc.ChanceConstraint(
        expr=[sum(m.d.values()) <= m.total, m.d[0] <= m.x][::order], p=0.95
    )
    m.cost = pyo.Objective(expr=m.x + m.total)
    assert pc.check(m)[0].achieved == pytest.approx(stats.norm.cdf(2 / 5), abs=1e-6)
    assert refined(m) == pytest.approx(150 + stats.norm(30, 5).ppf(0.95), rel=2e-4)


@pytest.mark.parametrize("unit", [1e-7, 2e6])
def test_each_row_of_a_joint_constraint_may_have_units_of_its_own(unit):
    m, law = pyo.ConcreteModel(), stats.lognorm(1)
    m.x, m.y = pyo.Var([0, 1], bounds=(0, 100)), pyo.Var(bounds=(1, 2))
    m.demand = pc.RandomParam([0, 1], distribution=law)
    rows = [unit * m.demand[0] * m.y <= unit * m.x[0], m.demand[1] * m.y <= m.x[1]]
    m.both = pc.ChanceConstraint(expr=rows, p=0.999)
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1] + m.y)
    assert refined(m) == pytest.approx(1 + 2 * law.ppf(0.999**0.5), rel=2e-3)
    assert law.cdf(values(m.x) / m.y.value).prod() >= 0.999 - 1e-7


def test_check_counts_rows_in_any_units():
    m, units = pyo.ConcreteModel(), np.array([1e7, 1, 1, 1])
    correlation = 0.5 + 0.5 * np.eye(4)
    m.x = pyo.Var(range(4), initialize=dict(enumerate(1.5 * units)))
    law = pc.GaussianCopula([stats.norm(0, each) for each in units], correlation)
    m.demand = pc.RandomParam(range(4), distribution=law)
    m.all = pc.ChanceConstraint(expr=[m.demand[i] <= m.x[i] for i in m.x], p=0.9)
    right = stats.multivariate_normal(cov=correlation).cdf(np.full(4, 1.5))
    assert pc.check(m)[0].achieved == pytest.approx(right, abs=2e-3)


@pytest.mark.parametrize("units", [[1e6, 1, 1], [1e6, 1e6, 1], [1, 1, 1e-7]])
def test_dependent_rows_in_unlike_units_have_one_optimum_and_their_own_prices(units):
    """By symmetry each limit is the same score, and a spread of room in each saves one."""
    m, correlation = pyo.ConcreteModel(), 0.5 + 0.5 * np.eye(3)
    law = pc.GaussianCopula([stats.norm(10 * each, each) for each in units], correlation)
    m.x, m.demand = pyo.Var(range(3)), pc.RandomParam(range(3), distribution=law)
    m.all = pc.ChanceConstraint(expr=[m.demand[i] <= m.x[i] for i in m.x], p=0.9)
    m.cost = pyo.Objective(expr=sum(m.x[i] / units[i] for i in m.x))
    # 1.7335 is Dunnett's one-sided constant for three comparisons at 90%.
    assert refined(m) == pytest.approx(3 * 11.7335, abs=0.01)
    multipliers = multipliers_at_present(
        m, pyo.SolverFactory("chance").configuration({}), None, True
    )
    assert multipliers[id(m.all)] * units == pytest.approx([-1, -1, -1], rel=1e-3)


@pytest.mark.parametrize("p", [0.95, 0.99999])
def test_hours_that_do_not_vary_keep_a_long_joint_constraint_sparse(p, monkeypatch):
    m, is_day = pyo.ConcreteModel(), np.arange(300) % 3 > 0
    m.sun = pyo.Param(range(300), initialize=lambda m, t: 10.0 * is_day[t], mutable=True)
    m.gas = pyo.Var(range(300))
    m.met = pyo.Constraint(range(300), rule=lambda m, t: m.gas[t] + m.sun[t] >= 20)
    m.cost = pyo.Objective(expr=sum(m.gas.values()))
    pc.make_chance(m, p, [(m.sun, pc.Around(stats.norm(0, 0.1), relative=True))], joint=True)
    monkeypatch.delattr(Problem, "shape")
    right = 100 * 20 + 200 * (10 + stats.norm.ppf(p ** (1 / 200)))
    assert refined(m) == pytest.approx(right, rel=1e-4)
    assert values(m.gas)[~is_day] == pytest.approx(20)


@pytest.mark.parametrize("turns", [True, False])
def test_a_joint_constraint_that_would_not_fit_in_memory_is_refused(turns, monkeypatch):
    monkeypatch.setattr("pyomo_chance.limits.MAX_JOINT_COEFFICIENTS", 100)
    m = pyo.ConcreteModel()
    m.x, m.wind = pyo.Var(range(10)), pc.RandomParam(range(10), distribution=stats.poisson(3))
    rows = [m.wind[t] * (m.x[0] if turns else 1) <= m.x[t] + 1 for t in m.x]
    m.all, m.cost = pc.ChanceConstraint(expr=rows, p=0.9), pyo.Objective(expr=sum(m.x.values()))
    with pytest.raises(pc.ChanceError, match="'all'.* 110 coefficients, past the limit of 100"):
        refined(m)


def test_a_restart_holds_no_function_of_the_vars_at_a_value_that_it_does_not_have():
    data = np.random.default_rng(0).lognormal(0, 0.3, (300, 3))
    m = pyo.ConcreteModel()
    m.x, m.force = pyo.Var(range(3), bounds=(0.1, 20)), pc.RandomParam(range(3), distribution=data)
    m.bears = pc.ChanceConstraint(expr=sum(m.force[i] / m.x[i] for i in m.x) <= 3, p=0.9)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    refined(m, solver=solver("ipopt"))
    assert np.mean(data @ (1 / values(m.x)) <= 3 + 1e-6) >= 0.9


def test_integers_with_a_nonlinear_objective():
    m, law = pyo.ConcreteModel(), stats.gamma(3)
    m.x = pyo.Var([0, 1], within=pyo.Integers, bounds=(1, 9))
    m.weight = pc.RandomParam([0, 1], distribution=law)
    m.fits = pc.ChanceConstraint(expr=m.weight[0] * m.x[0] + m.weight[1] * m.x[1] <= 32, p=0.95)
    m.use = pyo.Objective(expr=pyo.log(m.x[0]) + pyo.log(m.x[1]), sense=pyo.maximize)
    # Three of each weigh 31.5 at that level, and no other plan with a product of 9 or more fits.
    assert refined(m, solver=solver("scip_direct")) == pytest.approx(math.log(9))


def night_and_two_days(limits):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 2))
    m.need = pc.RandomParam(range(3), distribution=[1.0, stats.norm(), stats.norm()])
    m.limits = limits([m.need[t] <= m.x[t] for t in m.x])
    m.budget = pyo.Constraint(expr=sum(m.x.values()) <= 4.5)
    return m


def test_the_likeliest_plan_beside_a_row_that_does_not_vary():
    m = night_and_two_days(lambda rows: pc.ProbabilityObjective(expr=rows))
    assert refined(m) == pytest.approx(stats.norm.cdf(1.75) ** 2, rel=1e-4)


def test_the_most_that_is_reached_beside_a_row_that_does_not_vary():
    m = night_and_two_days(lambda rows: pc.ChanceConstraint(expr=rows, p=0.99))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    with pytest.warns(pc.ChanceWarning, match="infeasible"):
        reached = pyo.SolverFactory("chance").solve(m).solver.blame["limits"]
    assert reached == pytest.approx(stats.norm.cdf(1.75) ** 2, rel=0.01)
