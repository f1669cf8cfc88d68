"""What can be done with a model whose recourse is decided afresh, and what is refused."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from scipy import stats
from support import (
    both_routes,
    one_pass,
    optimum,
    printed,
    refined,
    transform,
    unstable_names,
    values,
)
from two_stage import DEMAND, TABLE, converted, costs, is_served, pooled, shop

import pyomo_chance as pc

WORK = np.random.default_rng(0).gamma(8, 2, (40, 2))


def best(demands=TABLE, penalty=4):
    return min(costs(each, demands, penalty).mean() for each in demands)


def test_the_table_says_what_the_vars_see():
    m = shop()
    table = pc.make_chance(m, 0.9, [(m.demand, DEMAND)], recourse=[m.left, m.lost], rules="optimal")
    assert table[m.left].became == "decided afresh, seeing all"
    assert table[m.balance].component is m.subproblem_chance and not m.balance.active
    assert "1 constraint into subproblems" in repr(table) and "lost" in printed(m.subproblem_chance)


@both_routes
def test_respond_and_simulate_decide_again(route):
    route(m := converted(shop()))
    order, found = m.order.value, pc.respond(m, [(m.demand, np.array([0, 500.0]))])
    assert np.r_[found[m.left], found[m.lost]] == pytest.approx([order, 0, 0, 500 - order])
    assert pc.respond(m)[m.left] == pytest.approx(order - TABLE.mean())
    outcomes = pc.simulate(m, 2000, random=DEMAND)
    assert outcomes.objective == pytest.approx(costs(order, outcomes[m.demand]))
    assert outcomes.together == 1


def test_an_outcome_with_no_decision_is_nan_and_fails():
    refined(m := pooled(pc.Empirical(WORK)))
    assert np.isnan(pc.respond(m, [(m.work, [90, 90])])[m.lent[0]])
    outcomes = pc.simulate(m, 3000, random=stats.gamma(8, scale=2))
    holds = is_served(values(m.staff), outcomes[m.work])
    assert (np.isnan(outcomes[m.lent[0]]) == ~holds).all()
    assert outcomes.together == outcomes.held[m.has] == pytest.approx(holds.mean())


def test_check_on_held_out_observations():
    refined(m := pooled(WORK))
    data = np.random.default_rng(1).gamma(8, 2, (500, 2))
    row = pc.check(m, data)[0]
    assert (row.method, row.achieved) == ("held-out", is_served(values(m.staff), data).mean())
    assert pc.check(m)[0].in_sample


@both_routes
def test_edits_are_followed(route):
    m = shop()
    converted(m, pc.Around(pc.Empirical(TABLE - 100)))
    assert route(m) == pytest.approx(best(), rel=1e-4)
    order, m.demand = m.order.value, 130
    assert route(m) == pytest.approx(best(), rel=1e-4) and m.order.value > order + 20
    m.penalty = 9
    with pytest.raises(pc.ChanceError, match="has changed|not transformed"):
        optimum(m)
    with pytest.raises(pc.ChanceError, match="a Param in it has changed"):
        pyo.value(m.cost_expected)
    assert route(m) == pytest.approx(best(penalty=9), rel=1e-4)
    m.balance.set_value(m.left - m.lost == 2 * (m.order - m.demand))
    assert route(m) == pytest.approx(2 * best(penalty=9), rel=1e-4)
    m.left.setlb(1)
    assert route(m) > 2 * best(penalty=9) + 0.9


@both_routes
@pytest.mark.parametrize("copied", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
@pytest.mark.parametrize("is_transformed", [False, True])
def test_copies(route, copied, is_transformed):
    m = converted(shop())
    twin = copied(transform(m) if is_transformed else m)
    assert (optimum if is_transformed else route)(twin) == pytest.approx(best(), rel=1e-4)
    assert route(twin) == pytest.approx(best(), rel=1e-4) and m.order.value is None
    assert not unstable_names(pickle.dumps(twin)) and len(twin._terms) == 1


def test_a_frontier():
    points = pc.frontier(pooled(pc.Empirical(WORK)), [0.8, 0.95])
    assert [x.objective for x in points] == pytest.approx(
        [one_pass(pooled(pc.Empirical(WORK), p)) for p in (0.8, 0.95)], rel=2e-4
    )
    assert [x.achieved for x in points] == pytest.approx([0.8, 0.95])


def test_a_mean_that_is_written_afterwards():
    cost = refined(m := converted(shop()))
    assert pyo.value(pc.expected(3 * m.left + 12 * m.lost + 1)) == pytest.approx(3 * cost + 1)
    assert np.isnan(pyo.value(pc.expected(m.lost)))


def test_a_dask_cluster_gives_the_same_answer():
    distributed = pytest.importorskip("distributed")
    alone = refined(pooled(stats.gamma(8, scale=2)), samples=2**17)
    options = {"n_workers": 1, "processes": False, "dashboard_address": None, "protocol": "inproc"}
    with distributed.Client(**options) as client:
        m = pooled(stats.gamma(8, scale=2))
        assert refined(m, samples=2**17, executor=client.get_executor()) == alone
        shared = pc.simulate(m, 2**17, executor=client.get_executor())
    assert shared.together == pc.simulate(m, 2**17).together


def test_the_time_limit_holds():
    with pytest.warns(pc.ChanceWarning, match="time limit"):
        pyo.SolverFactory("chance").solve(pooled(stats.gamma(8, scale=2)), time_limit=1e-3)


@pytest.mark.parametrize("law", [None, DEMAND])
def test_a_cost_with_no_slack_asks_for_one(law):
    m = shop()
    m.lost.fix(0)
    m.spare = pyo.Var(bounds=(0, None))
    m.balance.set_value(m.left + m.spare == m.order - m.demand)
    m.cost.expr += 2 * m.spare
    random = [(m.demand, law or pc.Empirical(TABLE))]
    pc.make_chance(m, 0.9, random, recourse=[m.left, m.spare], rules="optimal")
    with pytest.raises(
        pc.ChanceError, match="must hold in every outcome.*Add a slack with a price"
    ):
        refined(m)
    if law is None:
        m.subproblem_chance.p = 1
        assert refined(m) == pytest.approx(TABLE.max() - TABLE.mean())


def in_a_disjunct(m):
    m.side = Disjunct([0, 1])
    m.side[0].few = pyo.Constraint(expr=m.lost <= 5)
    m.either = Disjunction(expr=list(m.side.values()))


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda m: m.cost.set_value(m.left**2 + m.lost), "not linear in the Vars that are decided"),
        (lambda m: m.cost.set_value(m.order * m.left), "not linear in the Vars that are decided"),
        (
            lambda m: m.balance.set_value(m.left * m.order == m.demand + m.lost),
            "must enter linearly",
        ),
        (
            lambda m: m.add_component("c", pyo.Constraint(expr=pc.expected(m.lost) <= 2)),
            "would tie",
        ),
        (lambda m: m.cost.set_value(m.left + pc.cvar(m.lost, 0.9)), "would tie"),
        (lambda m: setattr(m.lost, "domain", pyo.Integers), "integer"),
        (in_a_disjunct, "'side.0..few' is in a Disjunct"),
    ],
)
def test_what_is_refused_leaves_the_model_as_it_was(edit, words):
    edit(m := shop())
    before = printed(m)
    with pytest.raises(pc.ChanceError, match=words):
        converted(m)
    assert printed(m) == before


@pytest.mark.parametrize(
    ("run", "words"),
    [
        (lambda: converted(shop(), pc.Moments(100, 400)), "Moments of 'demand' has no out"),
        (lambda: converted(shop(), pc.Near(DEMAND, shift=1)), "Near of"),
        (lambda: refined(converted(shop(-2))), "falls without limit. Bound 'left', 'lost'"),
        (lambda: refined(pooled(DEMAND, 1)), "p=1 needs a finite distribution"),
        (lambda: transform(converted(shop(), DEMAND)), "only for a finite distribution"),
        (lambda: transform(converted(shop()), "cvar"), "decided afresh in each outcome. Use"),
        (lambda: optimum(converted(shop())), "not transformed"),
        (lambda: pc.make_chance(shop(), 0.9, rules="best"), 'must be "linear" or "optimal"'),
        (lambda: pc.make_chance(shop(), 0.9, rules="optimal"), "its Vars in recourse="),
    ],
)
def test_other_refusals(run, words):
    with pytest.raises(pc.ChanceError, match=words):
        run()


def under_linear_rules(m):
    pc.make_chance(m, 0.95, [(m.demand, DEMAND)], recourse=[m.left, m.lost])
    return m


def test_linear_rules_say_what_they_lose():
    with pytest.warns(pc.ChanceWarning, match=r'would cost about \d.* more.*rules="optimal"'):
        reported = refined(m := under_linear_rules(shop(99)))
    outcomes = pc.simulate(m, 50_000, rules="optimal")
    assert outcomes.objective == pytest.approx(costs(m.order.value, outcomes[m.demand], 99))
    assert outcomes.objective.mean() > 2 * reported
    with pytest.warns(pc.ChanceWarning, match="would hold in about"):
        refined(pooled(stats.gamma(8, scale=2), rules="linear"))


@pytest.mark.filterwarnings("error::pyomo_chance.ChanceWarning")
def test_vars_that_equalities_fix_get_no_such_warning():
    m = shop()
    m.lost.fix(0)
    assert refined(under_linear_rules(m)) == pytest.approx(DEMAND.ppf(0.95) - 100, rel=1e-3)


def test_confidence_is_kept_on_new_data():
    law, held = stats.gamma(8, scale=2), []
    fresh = law.rvs((100_000, 2), random_state=99)
    for seed in range(8):
        refined(m := pooled(law.rvs((300, 2), random_state=seed), confidence=0.95))
        held.append(is_served(values(m.staff), fresh).mean())
    assert sum(each < 0.9 for each in held) <= 1 and np.median(held) < 0.97
    with pytest.raises(pc.ChanceError, match="too few for p=0.9 with confidence"):
        refined(pooled(WORK[:20], confidence=0.95))
    with pytest.raises(pc.ChanceError, match="only the chance solver takes confidence="):
        transform(m)


@pytest.mark.parametrize("law", [None, DEMAND])
def test_the_best_probability(law):
    m = shop()
    m.cost.deactivate()
    m.order.setub(170)
    m.goal = pc.ProbabilityObjective(expr=m.lost <= 0)
    results = pyo.SolverFactory("chance").solve(converted(m, law))
    most = DEMAND.cdf(170) if law else (TABLE <= 170).mean()
    assert pyo.value(m.goal) == pytest.approx(most, abs=0.003)
    assert results.solver.termination_condition == ("locallyOptimal" if law else "optimal")
    assert (0 < results.solver.objective_error < 0.003) == bool(law)


def test_the_price_of_p():
    for law in (DEMAND, None):
        m = shop(0)
        m.cost.set_value(m.order)
        m.served = pc.ChanceConstraint(expr=m.lost <= 0, p=0.9)
        refined(converted(m, law))
        row = pc.prices(m)[m.served]
        right = 1 / DEMAND.pdf(DEMAND.ppf(0.9)) if law else 40 * (TABLE[36] - TABLE[35])
        assert row.per_probability == pytest.approx(right, rel=0.05)
    m.balance.set_value(m.left - m.lost == m.order - 2 * m.demand)
    with pytest.raises(pc.ChanceError, match="has changed since it was solved"):
        pc.prices(m)
