"""The rows keep the solver's best point, stay safe under any costs, and say what they lose."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.gdp import Disjunction
from scipy import stats
from support import one_pass, optimum, portfolio, refined, sobol, transform, values

import pyomo_chance as pc
from pyomo_chance.components import lookup
from pyomo_chance.transforms import budget, formulations

MARGINALS = [
    stats.norm(1, 0.3),
    stats.gamma(4, scale=0.25),
    stats.t(3, 1, 0.2),
    stats.uniform(0.5, 1),
    stats.poisson(2),
    stats.bernoulli(0.8),
]


def random_problem(seed, laws, count, p, is_integer):
    """Rows (1, x)ᵀ M (1, ξ) ≤ 0 that hold together at x = 0."""
    rng, size = np.random.default_rng(seed), len(laws)
    M = rng.normal(size=(count, 4, 1 + size)) * (rng.random((count, 4, 1 + size)) < 0.7)
    M[:, 0], M[:, 0, 0] = 0, -rng.uniform(2, 6, count)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-5, 5), within=pyo.Integers if is_integer else pyo.Reals)
    m.xi = pc.RandomParam(range(size), distribution=laws)
    x, xi = [1, *m.x.values()], [1, *m.xi.values()]
    bodies = [sum(row[j, k] * x[j] * xi[k] for j, k in np.ndindex(row.shape)) for row in M]
    m.risk = pc.ChanceConstraint(expr=[body <= 0 for body in bodies], p=p)
    m.cost = pyo.Objective(expr=rng.normal(size=3) @ np.array(x[1:]))
    return m, M


@pytest.mark.filterwarnings("ignore:.*not of failing")
@settings(max_examples=15)
@given(
    st.integers(0, 10**6),
    st.lists(st.sampled_from(MARGINALS), min_size=2, max_size=4),
    st.integers(1, 3),
    st.sampled_from([0.3, 0.8, 0.95]),
    st.booleans(),
)
def test_the_fewest_rows_keep_the_optimum_and_are_safe_for_any_costs(seed, laws, count, p, whole):
    m, M = random_problem(seed, laws, count, p, whole)
    best, rng = refined(m), np.random.default_rng(seed + 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(budget, "ROWS", 200 * (seed % 2))
        assert one_pass(m) <= best + 5e-3 * abs(best) + 1e-6
    outcomes = np.column_stack([np.ones(2**16), sobol(laws, 16)])
    for _ in range(6):
        m.cost.set_value(rng.normal(size=3) @ np.array(list(m.x.values())))
        optimum(m)
        risk = np.mean((outcomes @ (np.r_[1, values(m.x)] @ M).T).max(axis=1) > 1e-6)
        assert risk <= (1 - p) * 1.01 + 1e-3


def test_overbooking_sells_every_ticket_that_the_solver_does():
    m = pyo.ConcreteModel()
    m.sold = pyo.Var(range(12), within=pyo.Binary)
    m.shows = pc.RandomParam(range(12), distribution=stats.bernoulli(0.6))
    m.seats = pc.ChanceConstraint(expr=sum(m.shows[i] * m.sold[i] for i in m.sold) <= 8, p=0.95)
    m.tickets = pyo.Objective(expr=sum(m.sold.values()), sense=pyo.maximize)
    most = max(n for n in range(13) if stats.binom.cdf(8, n, 0.6) >= 0.95)
    assert one_pass(m) == pytest.approx(most)
    assert (m.seats.expansion.loss, m.seats.expansion.warning) == (0, None)


def suppliers():
    """Only orders from all four reach the level, and the mean of the worst outcomes never does."""
    m = pyo.ConcreteModel()
    m.order = pyo.Var(range(4), within=pyo.Binary)
    m.up = pc.RandomParam(range(4), distribution=stats.bernoulli(0.7))
    m.enough = pc.ChanceConstraint(expr=sum(m.up[i] * m.order[i] for i in m.order) >= 1, p=0.99)
    m.cost = pyo.Objective(expr=sum(m.order.values()))
    return m


def test_a_model_that_has_a_point_stays_feasible():
    assert one_pass(suppliers()) == pytest.approx(4)


def test_with_no_objective_it_stays_feasible_and_says_that_it_knows_no_optimum():
    m = suppliers()
    m.cost.deactivate()
    with pytest.warns(pc.ChanceWarning, match="no optimum is known.*no objective"):
        transform(m)
    assert m.enough.expansion.loss is None and "no objective" in m.enough.expansion.warning
    m.cost.activate()
    assert optimum(m) == pytest.approx(4)


def test_rows_that_were_asked_for_stay_and_their_loss_is_told():
    m = portfolio(stats.expon(), 2)
    best = refined(m)
    with pytest.warns(pc.ChanceWarning, match="lose") as caught:
        found = one_pass(m, formulation="cvar")
    assert m.risk.expansion.formulation == "cvar"
    assert m.risk.expansion.loss == pytest.approx(1 - best / found, rel=1e-3)
    assert m.risk.expansion.warning in str(caught[0].message)


@pytest.mark.parametrize("law, n", [(stats.norm(), 3), (stats.gamma(6), 2), (stats.gamma(6), 3)])
def test_a_regular_kernel_is_written_whole_with_no_solve(law, n, monkeypatch):
    monkeypatch.setattr("pyomo_chance.transforms.preliminary.searched", None)
    expansion = transform(portfolio(law, n)).risk.expansion
    assert len(expansion.rows) == len(expansion.vertices) > 100
    assert expansion.is_regular and expansion.touches_at is None


def test_the_preliminary_solve_takes_a_limit_and_a_start():
    m = suppliers()
    m.order.set_values(dict.fromkeys(range(4), 1))
    with pytest.warns(pc.ChanceWarning, match="reached its time_limit"):
        assert one_pass(m, time_limit=1e-9, warmstart=True) == pytest.approx(4)
    assert list(m.enough.expansion.touches_at.values()) == [1, 1, 1, 1]


def test_the_optimum_of_a_model_with_disjuncts_is_kept():
    def build():
        m = pyo.ConcreteModel()
        m.order, m.spot = pyo.Var(range(4), within=pyo.Binary), pyo.Var(bounds=(0, 1))
        m.up = pc.RandomParam(range(4), distribution=stats.bernoulli(0.7))
        m.how = Disjunction(expr=[[m.spot == 0], [m.spot == 1]])
        delivered = sum(m.up[i] * m.order[i] for i in m.order)
        m.how.disjuncts[0].enough = pc.ChanceConstraint(expr=delivered >= 1, p=0.95)
        m.cost = pyo.Objective(expr=sum(m.order.values()) + 10 * m.spot)
        return m

    m = transform(build())
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    assert optimum(m) == pytest.approx(3) == refined(build())


def storage(periods, law):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(range(periods), initialize=100, mutable=True)
    m.make = pyo.Var(range(periods), bounds=(0, 160))
    m.stock = pyo.Var(range(periods), bounds=(0, 150))
    m.balance = pyo.Constraint(
        range(periods),
        rule=lambda m, t: m.stock[t] == (m.stock[t - 1] if t else 40) + m.make[t] - m.demand[t],
    )
    m.cost = pyo.Objective(expr=sum((1 + t % 3 / 4) * m.make[t] + m.stock[t] / 10 for t in m.make))

    def before(m, t):
        return [m.demand[s] for s in range(max(0, t - 3), t)]

    recourse = [(m.make, before), (m.stock, lambda m, t: before(m, t + 1))]
    pc.make_chance(m, 0.95, [(m.demand, law)], recourse=recourse)
    return m


@pytest.mark.parametrize("law", [stats.norm(100, 14), stats.gamma(50, scale=2)])
@pytest.mark.parametrize("rows, formulation", [(400, "half-spaces"), (50, "frozen")])
def test_a_model_past_its_budget_keeps_its_optimum(law, rows, formulation, monkeypatch):
    monkeypatch.setattr(budget, "ROWS", rows)
    monkeypatch.setattr(formulations, "MOST_HALF_SPACES", 2 * rows)
    m = storage(24, law)
    assert one_pass(m) == pytest.approx(refined(storage(24, law)), rel=1e-5)
    written = [x.expansion for x in lookup.enforced(m)]
    assert formulation in {each.formulation for each in written}
    assert m.nconstraints() < 700 and pc.check(m).ok


def test_an_integer_point_that_only_just_holds_is_kept():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), within=pyo.Binary)
    m.weight = pc.RandomParam(range(2), distribution=stats.norm(1, [0.3, 0.7]))
    limit = 2 + np.hypot(0.3, 0.7) * stats.norm.ppf(0.950001)
    m.fits = pc.ChanceConstraint(expr=sum(m.weight[i] * m.x[i] for i in m.x) <= limit, p=0.95)
    m.count = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    assert one_pass(m) == pytest.approx(2)


def test_confidence_pins_nothing_to_a_point_that_is_no_optimum():
    m = portfolio(np.random.default_rng(0).normal(size=(600, 3)), 3)
    m.risk.confidence = 0.9
    m.cost.deactivate()
    with pytest.warns(pc.ChanceWarning, match="no objective"):
        transform(m)
    assert m.risk.expansion.formulation == "lifted"


@pytest.mark.parametrize(
    "first",
    [
        stats.lognorm(0.1),
        stats.lognorm(0.002, loc=-49, scale=50),
        stats.rv_histogram(([1, 0, 4, 4, 1], np.linspace(0.5, 1.5, 6))),
    ],
)
def test_the_box_of_a_copula_holds_a_tail_that_ends_far_away(first, monkeypatch):
    monkeypatch.setattr(budget, "ROWS", 10)
    law = pc.GaussianCopula([first, stats.expon(0.8, 0.2)], [[1, 0.3], [0.3, 1]])
    m = pyo.ConcreteModel()
    m.x, m.content = pyo.Var([0, 1], bounds=(0, 10)), pc.RandomParam([0, 1], distribution=law)
    m.enough = pc.ChanceConstraint(expr=sum(m.content[i] * m.x[i] for i in m.x) >= 3, p=0.9)
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    transform(m)
    assert m.enough.expansion.formulation == "half-spaces"
    m.cost.set_value(m.x[0] + 100 * m.x[1])
    optimum(m)
    assert m.x[1].value == 0 and first.sf(3 / m.x[0].value) >= 0.9
