"""Where a two-stage answer could be riskier, dearer or surer than it says."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from support import both_routes, refined, transform
from two_stage import DEMAND, TABLE

import pyomo_chance as pc

both_laws = pytest.mark.parametrize("law", [pc.Empirical(TABLE), DEMAND])


def blank(most=None):
    m = pyo.ConcreteModel()
    m.d = pyo.Param(initialize=100, mutable=True)
    m.x, m.y = pyo.Var(bounds=(0, most)), pyo.Var(bounds=(0, None))
    m.rows = pyo.ConstraintList()
    return m


def converted(m, rows, cost, law, p=0.9, others=(), **options):
    for row in rows:
        m.rows.add(row)
    m.cost = pyo.Objective(expr=cost)
    recourse = [each for each in m.component_objects(pyo.Var) if each.name in ("y", "z")]
    pc.make_chance(m, p, [(m.d, law), *others], recourse=recourse, rules="optimal", **options)
    return m


def test_a_roomy_budget_sets_no_tolerance():
    m = blank(1000)
    m.budget = pyo.Param(initialize=1, mutable=True)
    rows, budget = [m.d <= m.y, m.y <= m.x, 1e-3 * m.y <= m.budget], stats.uniform(1e6, 1e6)
    refined(converted(m, rows, m.x, DEMAND, others=[(m.budget, budget)]))
    assert 0.9 <= DEMAND.cdf(m.x.value) <= 0.905


@pytest.mark.parametrize("is_direct", [True, False])
def test_a_big_m_sets_no_tolerance(is_direct):
    m = blank(1000)
    m.up, m.z = pyo.Param(initialize=1, mutable=True), pyo.Var()
    rows = [m.d <= m.y, m.y <= m.z, m.z <= m.x, (m.y if is_direct else m.z) <= 1e9 * m.up]
    others = [(m.up, pc.Empirical([0, 1], weights=[0.02, 0.98]))]
    assert refined(converted(m, rows, m.x, TABLE, others=others)) == pytest.approx(TABLE[36])


@pytest.mark.parametrize(
    "law, options, words",
    [
        (stats.norm(100, 10), {"p": 1}, "p=1 needs a finite distribution"),
        (TABLE[:20], {"p": 0.99, "confidence": 0.99}, "20 observations are too few"),
    ],
)
@pytest.mark.filterwarnings("ignore::pyomo_chance.ChanceWarning")
def test_a_cost_does_not_stand_in_for_p_or_confidence(law, options, words):
    m = blank(100)
    converted(m, [m.x + m.y >= m.d, m.y <= 46], m.x + 2 * m.y, law, **options)
    with pytest.raises(pc.ChanceError, match=words):
        refined(m)


def test_a_limit_on_a_cost_counts_what_keeping_costs():
    m = blank(300)
    m.z = pyo.Var(bounds=(0, 100))
    m.kept, cost = pc.ChanceConstraint(expr=m.y <= 0, p=0.9), 5 * m.z + m.y
    converted(m, [m.x + m.z + m.y >= m.d, pc.expected(cost) <= 30], 2 * m.x + cost, TABLE)
    with pytest.warns(pc.ChanceWarning) as caught:
        is_found = pyo.SolverFactory("chance").solve(m).solver.verified
    assert any("costs more than breaking it" in str(each.message) for each in caught)
    short = (TABLE - (m.x.value if is_found else 300)).clip(0)
    assert np.where(short <= 100 + 1e-6, 5 * short, short).mean() <= 30 + 1e-4
    with pytest.raises(pc.ChanceError, match="limits it, and linear constraints cannot count"):
        transform(m)


@pytest.mark.parametrize("seed", range(4))
def test_a_rare_loss_bounds_a_model(seed):
    m = blank()
    converted(m, [m.y >= m.x * (m.d - 3)], 4000 * m.y - m.x, stats.norm())
    assert refined(m, seed=seed) == pytest.approx(0, abs=1e-6)


def test_a_far_bound_on_the_recourse_bounds_a_model():
    m = blank()
    m.y.setub(1e8)
    converted(m, [m.y >= m.x * m.d], -m.x, TABLE / 1000)
    assert refined(m) == pytest.approx(-1e11 / TABLE[35], rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_rare_and_steep_penalty_is_counted_and_told(seed):
    m = blank(10)
    converted(m, [m.y >= m.d - m.x], m.x + 1e6 * m.y, stats.norm())
    with pytest.warns(pc.ChanceWarning, match="too rare for the search's draws"):
        solver = pyo.SolverFactory("chance").solve(m, seed=seed).solver
    x = m.x.value
    true = x + 1e6 * (stats.norm.pdf(x) - x * stats.norm.sf(x))
    assert abs(pyo.value(m.cost_expected) - true) <= 3 * solver.objective_error


def test_a_cost_with_no_mean_is_refused():
    m = blank(1000)
    converted(m, [m.y >= m.d - m.x], m.x + 5 * m.y, stats.pareto(0.9))
    with pytest.raises(pc.ChanceError, match="the mean of 'd' does not exist"):
        refined(m)


@both_laws
def test_a_model_that_only_its_cost_makes_infeasible(law):
    m = blank(200)
    converted(m, [m.d <= m.y, m.y <= m.x], m.x + m.y, law)
    with pytest.raises(pc.ChanceError, match="a failure has no cost to count"):
        refined(m)


@both_laws
def test_a_size_in_small_units_beside_a_plan_that_is_unbounded_at_first(law):
    m = blank()
    m.kilowatts, m.z = pyo.Var(bounds=(0, None)), pyo.Var()
    rows = [m.z >= m.d, m.z <= 1e-3 * m.kilowatts, m.y >= m.x - m.d]
    refined(converted(m, rows, 1e-3 * m.kilowatts - m.x + 3 * m.y, law))
    sizes = DEMAND.cdf([m.kilowatts.value / 1000, m.x.value])
    assert sizes == pytest.approx([0.9, 1 / 3], abs=0.02)


def test_a_limit_that_asks_for_a_gain():
    m = blank(1000)
    converted(m, [m.d <= m.y, m.y <= m.x, pc.expected(-m.y) <= -50], 2 * m.x - m.y, TABLE, p=1)
    assert refined(m) == pytest.approx(TABLE.max())


def test_scoring_linear_rules_follows_an_edit():
    m = pyo.ConcreteModel()
    m.d, m.price = (pyo.Param(initialize=each, mutable=True) for each in (100, 1))
    m.y = pyo.Var([0, 1], bounds=(0, 500))
    m.met = pyo.Constraint(expr=m.y[0] + m.y[1] == m.d)
    m.cost = pyo.Objective(expr=m.price * m.y[0] + 2 * m.y[1])
    pc.make_chance(m, 0.9, [(m.d, stats.uniform(50, 100))], recourse=[m.y])
    refined(m)
    m.price = 10
    refined(m)
    assert pc.simulate(m, rules="optimal").objective.mean() == pytest.approx(200, rel=0.02)


def test_too_many_draws_are_refused_at_once():
    m = blank()
    m.many = pyo.Param(range(300), initialize=0, mutable=True)
    rows = [m.y >= m.d + sum(m.many.values()), m.y <= m.x]
    converted(m, rows, m.x, DEMAND, p=0.9999, others=[(m.many, stats.norm())])
    with pytest.raises(pc.ChanceError, match="past the limit of 200,000,000 numbers"):
        refined(m)


@both_routes
@pytest.mark.parametrize("is_edited", [False, True])
def test_a_cost_that_vanishes_leaves_its_subproblem_in_force(route, is_edited):
    m = blank(1000)
    m.z, m.price = pyo.Var(bounds=(0, 5)), pyo.Param(initialize=int(is_edited), mutable=True)
    converted(m, [m.y <= m.x, m.y + m.z >= m.d], m.x + m.price * m.z, TABLE)
    m.price = 0
    assert route(m) == pytest.approx(TABLE[35] - 5)


@both_routes
def test_the_quantile_of_a_cost_with_random_prices_is_proved(route):
    demands, prices = TABLE, np.random.default_rng(0).uniform(1, 4, len(TABLE))
    m = blank(300)
    m.price, m.met = pyo.Param(initialize=1, mutable=True), pyo.Constraint(expr=m.x + m.y >= m.d)
    m.cost = pc.QuantileObjective(expr=2 * m.x + m.price * m.y, p=0.8)
    random = [([m.d, m.price], pc.Empirical(np.column_stack([demands, prices])))]
    pc.make_chance(m, 0.9, random, recourse=[m.y], rules="optimal")
    sizes = np.linspace(0, 300, 30_001)[:, None]
    right = np.sort(2 * sizes + prices * (demands - sizes).clip(0))[:, 31].min()
    assert route(m) == pytest.approx(right, rel=1e-4)


def test_tiny_data_prove_nothing():
    m = blank(1)
    converted(m, [m.x + m.y >= m.d], m.x + 3 * m.y, TABLE * 1e-9)
    assert pyo.SolverFactory("chance").solve(m).solver.termination_condition == "locallyOptimal"
