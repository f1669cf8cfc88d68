"""``simulate``, against formulas and against the same outcomes played out by hand."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.gdp import Disjunction
from scipy import stats
from support import Z95, both_routes, optimum, portfolio, printed, refined, transform

import pyomo_chance as pc

HOURS = [0, 1, 2]


def plant(law=None, unit=1.0):
    """Each hour's demand is met by a plant whose size is chosen in advance."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(HOURS, initialize=100 * unit, mutable=True)
    m.size, m.make = pyo.Var(bounds=(0, None)), pyo.Var(HOURS, bounds=(0, 150 * unit))
    m.balance = pyo.Constraint(HOURS, rule=lambda m, t: m.make[t] == m.demand[t])
    m.fits = pyo.Constraint(HOURS, rule=lambda m, t: m.make[t] <= m.size)
    m.permit = pyo.Constraint(expr=m.size <= 500 * unit)
    m.cost = pyo.Objective(expr=(10 * m.size + sum(m.make[t] for t in HOURS)) / unit)
    law = stats.norm(100 * unit, 10 * unit) if law is None else law
    pc.make_chance(m, 0.95, [(m.demand, law)], recourse=m.make)
    return m


@both_routes
@pytest.mark.parametrize("law", [None, pc.Around(stats.norm(0, 0.1), relative=True)])
def test_the_shares_are_those_of_the_formula(route, law):
    route(m := plant(law))
    before = printed(m)
    year = pc.simulate(m, 100_000)
    assert printed(m) == before
    assert [year.held[m.fits[t]] for t in HOURS] == pytest.approx([0.95] * 3, abs=0.003)
    assert (
        year.together
        == year.held[m.fits]
        == year.held[m.fits[:]]
        == pytest.approx(0.95**3, abs=0.004)
    )
    assert year.held[m.balance[0]] == year.held["permit"] == year.held[m.size] == 1
    assert year.objective.mean() == pytest.approx(1300 + 100 * Z95, abs=0.3)
    assert year.objective.std() == pytest.approx(10 * 3**0.5, rel=0.01)
    assert year[m.make[1]] == pytest.approx(year[m.demand[1]], abs=1e-4)
    assert year[m.make].shape == year[m.demand[:]].shape == (100_000, 3)
    assert list(year[m.size]) == [m.size.value] * 100_000


def test_the_seed_decides_the_outcomes_and_the_result_outlives_the_plan():
    refined(m := plant())
    year = pc.simulate(m, 50)
    made = year[m.make]
    assert (made == pc.simulate(m, 50)[m.make]).all()
    assert (made != pc.simulate(m, 50, seed=1)[m.make]).all()
    m.demand_random.distribution = stats.norm(50, 1)
    refined(m)
    assert (year[m.make] == made).all()


@pytest.mark.parametrize("size", [400, 10_000])
def test_held_out_observations_each_count_once(size):
    refined(m := plant(pc.Around(stats.norm(0, 10))))
    seen = np.random.default_rng(0).gamma(25, 4, (400, 3))
    table = pd.DataFrame(seen)[[2, 1, 0]]
    for other in (table, [(m.demand, pc.Around(table - 100))]):
        year = pc.simulate(m, size, random=other)
        assert year[m.demand][:400] == pytest.approx(seen)
        assert year.together == pytest.approx((seen <= m.size.value).all(axis=1).mean())
        assert year.held[m.make[2]] == pytest.approx((seen[:, 2] <= 150).mean())
        assert "from 400 observations" in repr(year)


def test_a_plan_that_was_tampered_with_is_caught():
    refined(m := plant())
    m.make[0].value += 1
    m.size.set_value(600)
    year = pc.simulate(m, 1000)
    assert year.held[m.balance[0]] == year.held[m.permit] == year.together == 0
    assert [(row.name, round(row.worst)) for row in year][:2] == [
        ("balance[0]", 1),
        ("permit", 100),
    ]


def test_what_is_switched_off_does_not_count():
    m = plant()
    m.fits_chance[1].deactivate(), m.fits_chance[2].deactivate()
    refined(m)
    assert pc.simulate(m).together == pytest.approx(0.95, abs=0.007)
    with pytest.raises(KeyError, match=r"'fits\[1\]' is no constraint in force"):
        pc.simulate(m, 10).held[m.fits[1]]


def test_a_model_in_tiny_units():
    refined(m := plant(unit=1e-8))
    assert pc.simulate(m).held[m.fits[0]] == pytest.approx(0.95, abs=0.007)


def test_a_big_m_does_not_swallow_the_random_term():
    m = pyo.ConcreteModel()
    m.demand, m.x, m.on = pyo.Param(mutable=True), pyo.Var(), pyo.Var(within=pyo.Binary)
    m.enough = pyo.Constraint(expr=m.x + 1e7 >= m.demand + 1e7 * m.on)
    pc.make_chance(m, 0.95, [(m.demand, stats.norm(5, 0.3))])
    m.x.value, m.on.value = 5.3, 1
    assert pc.simulate(m).together == pytest.approx(stats.norm.cdf(1), abs=0.012)


@pytest.mark.parametrize("second", [stats.norm(100, 10), pc.Around(stats.norm(0, 0.1), True)])
def test_a_param_that_two_calls_share_has_one_outcome(second):
    m = pyo.ConcreteModel()
    m.demand, m.x = pyo.Param(initialize=100, mutable=True), pyo.Var([0, 1])
    m.above, m.below = (
        pyo.Constraint(expr=m.x[0] >= m.demand),
        pyo.Constraint(expr=m.x[1] <= m.demand),
    )
    m.cost = pyo.Objective(expr=m.x[0] - m.x[1])
    pc.make_chance(m.above, 0.7, [(m.demand, stats.norm(100, 10))])
    pc.make_chance(m.below, 0.7, [(m.demand, second)])
    refined(m)
    assert pc.simulate(m).together == pytest.approx(0.4, abs=0.015)
    m.demand_random.distribution = stats.norm(100, 11)
    with pytest.raises(pc.ChanceError, match="two make_chance calls give 'demand' different"):
        pc.simulate(m)
    assert pc.simulate(m, random=[(m.demand, stats.uniform(90, 20))]).together > 0.5


@both_routes
def test_chance_constraints_and_a_quantile_objective_of_the_users_own(route):
    m = portfolio(stats.multivariate_normal([0, 0.1], [[1, 0.3], [0.3, 2]]), 2, p=0.9)
    m.cost.deactivate()
    m.worst = pc.QuantileObjective(expr=m.t + 3 * m.xi[0], p=0.8)
    best, year = route(m), pc.simulate(m, 100_000)
    assert year.held[m.risk] == year.together == pytest.approx(0.9, abs=0.004)
    assert np.quantile(year.objective, 0.8) == pytest.approx(best, abs=0.04)
    assert year.objective == pytest.approx(m.t.value + 3 * year[m.xi[0]])


def test_a_param_is_random_only_in_the_constraint_that_was_converted():
    m = pyo.ConcreteModel()
    m.x, m.demand = pyo.Var(), pyo.Param(initialize=5, mutable=True)
    m.enough = pyo.Constraint(expr=m.x >= m.demand)
    m.cap = pyo.Constraint(expr=m.x <= 2 * m.demand)
    m.cost = pyo.Objective(expr=m.x)
    chance = pc.make_chance(m.enough, 0.8, [(m.demand, stats.uniform(0, 10))])
    refined(m)
    year = pc.simulate(m)
    assert year.held[m.cap] == 1 and "Outside the conversion, 'demand' did not vary" in repr(year)
    assert year.held[m.enough] == year.held[chance] == (year[m.demand] <= m.x.value).mean()


@pytest.mark.parametrize("by_rows", [False, True])
def test_only_the_disjunct_that_is_chosen_counts(by_rows):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=5, mutable=True)
    m.small, m.large, m.make = (pyo.Var(bounds=(0, 50)) for _ in range(3))
    m.balance = pyo.Constraint(expr=m.make == m.demand)
    needed = m.make if by_rows else m.demand
    m.either = Disjunction(expr=[[needed <= m.small], [needed <= m.large]])
    m.cost = pyo.Objective(expr=m.small + 2 * m.large)
    pc.make_chance(m, 0.8, [(m.demand, stats.uniform(0, 10))], recourse=m.make)
    if by_rows:
        pyo.TransformationFactory("gdp.bigm").apply_to(transform(m), bigM=1000)
    optimum(m, "highs" if by_rows else "chance")
    assert pc.simulate(m).together == pytest.approx(0.8, abs=0.012)


UNARY = [pyo.sin, pyo.atan, abs, lambda x: -x, lambda x: x**2, lambda x: 0 * x, lambda x: x / 3]
BINARY = [
    lambda x, y: x + y,
    lambda x, y: x * y,
    lambda x, y: x / (2 + y**2),
    lambda x, y: pyo.Expr_if(x - y <= 0.5, x, y),
]
TREES = st.recursive(
    st.integers(0, 2),
    lambda part: (
        st.tuples(st.sampled_from(UNARY), part) | st.tuples(st.sampled_from(BINARY), part, part)
    ),
    max_leaves=6,
)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(TREES)
def test_any_expression_has_the_values_that_pyomo_gives(tree):
    m = pyo.ConcreteModel()
    m.xi, m.x = pc.RandomParam(distribution=stats.norm()), pyo.Var(initialize=0.7)
    m.same = pyo.Param(initialize=0, mutable=True)

    def built(part, random):
        if isinstance(part, int):
            return [random, m.x, 2 * m.x + random][part]
        return part[0](*(built(each, random) for each in part[1:]))

    m.cost = pyo.Objective(expr=built(tree, m.xi))
    year = pc.simulate(m, 5)
    for outcome, found in zip(year[m.xi], year.objective):
        m.same = outcome
        assert found == pytest.approx(pyo.value(built(tree, m.same)), abs=1e-12)


def test_the_table_and_the_chart_show_names_as_they_are():
    pytest.importorskip("matplotlib").use("Agg")
    m, names = pyo.ConcreteModel(), ["<b>$a", r"$\frac$"]
    m.demand, m.make = pyo.Param(names, mutable=True), pyo.Var(names, bounds=(0, 12))
    m.balance = pyo.Constraint(names, rule=lambda m, k: m.make[k] == m.demand[k])
    pc.make_chance(m, 0.9, [(m.demand, stats.uniform(0, [10, 13]))], recourse=m.make)
    pyo.SolverFactory("chance").solve(m)
    year = pc.simulate(m)
    assert (year[0].side, year[0].p, year[0].held) == ("upper", 0.9, pytest.approx(12 / 13, 0.01))
    assert "&lt;b&gt;" in year._repr_html_() and "<b>" not in year._repr_html_()
    assert list(year.to_dataframe()) == ["name", "side", "p", "held", "worst"]
    ax = year.plot(m.make)
    ax.figure.canvas.draw()
    assert [each.get_text() for each in ax.get_xticklabels()] == names
    median, lower, upper = (line.get_ydata() for line in ax.lines)
    assert [*median, *lower, *upper] == pytest.approx([5, 6.5, 0, 0, 12, 12], abs=0.2)


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda m: pc.simulate(m, 10**12), "size=1,000,000,000,000 is past the limit"),
        (lambda m: pc.simulate(m, 0), "size=0 is too small"),
        (lambda m: pc.simulate(plant()), "has no value. Solve the model first"),
        (lambda m: pc.simulate(m, random=[(m.size, 3)]), "'size' is not a RandomParam"),
        (lambda m: pc.simulate(m, random=pc.Moments([1] * 3, 1)), "Moments names no.*random="),
        (lambda m: pc.simulate(pyo.ConcreteModel()), "nothing in the model is random"),
        (lambda m: pc.simulate(m, 9).plot(m.size), "needs an indexed Var"),
    ],
)
def test_refusals(call, cause):
    refined(m := plant())
    with pytest.raises(pc.ChanceError, match=cause):
        call(m)


def test_outcomes_that_would_not_fit_in_memory_are_refused():
    m = pyo.ConcreteModel()
    m.xi = pc.RandomParam(range(1000), distribution=stats.norm())
    with pytest.raises(pc.ChanceError, match="1,000 random quantities are past.*Lower size"):
        pc.simulate(m, 10**7)
