"""``joint=True``: all limits hold together."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from scipy import optimize, stats
from support import both_routes, one_pass, printed, refined, transform

import pyomo_chance as pc

SDS, COSTS = np.array([5.0, 10, 20]), np.array([1.0, 8, 2])


def towns(**options):
    """Each town has a plant, whose size is chosen in advance."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(range(3), initialize=100, mutable=True)
    m.size, m.make = pyo.Var(range(3)), pyo.Var(range(3))
    m.balance = pyo.Constraint(range(3), expr={k: m.make[k] == m.demand[k] for k in range(3)})
    m.fits = pyo.Constraint(range(3), expr={k: m.make[k] <= m.size[k] for k in range(3)})
    m.cost = pyo.Objective(expr=sum(COSTS[k] * m.size[k] for k in range(3)))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    given = {"p": 0.9, "random": [(m.demand, stats.norm(100, SDS))], "recourse": m.make, **options}
    return m, lambda: pc.make_chance(m, joint=True, **given)


def least_cost(p, towns=3):
    costs, sds = COSTS[:towns], SDS[:towns]
    holds = {"type": "eq", "fun": lambda z: stats.norm.logcdf(z).sum() - np.log(p)}
    found = optimize.minimize(lambda z: costs * sds @ z, [2] * towns, constraints=holds, tol=1e-10)
    return found.fun + 100 * costs.sum()


@both_routes
def test_independent_towns_reach_the_product_formula(route):
    m, convert = towns()
    table = convert()
    assert "one chance constraint for 3 limits together" in repr(table)
    assert table[m.fits].component is m.joint_chance
    assert route(m) == pytest.approx(least_cost(0.9), rel=2e-4)
    assert pc.check(m)[m.fits[1]].achieved == pytest.approx(0.9, abs=5e-4)
    assert [m.dual[m.fits[k]] for k in range(3)] == pytest.approx(-COSTS, rel=1e-3)
    slope = (least_cost(0.901) - least_cost(0.899)) / 0.002
    assert pc.prices(m)[m.joint_chance].per_probability == pytest.approx(slope, rel=0.03)


def test_edits_are_followed_and_its_own_p_lasts():
    m, convert = towns()
    convert()
    m.joint_chance.p = 0.8
    transform(m)
    del m.fits[2]
    m.size[2].fix(0)
    with pytest.raises(pc.ChanceError, match="'joint_chance' has changed"):
        pyo.SolverFactory("highs").solve(m)
    for each in (pickle.loads(pickle.dumps(m)), m.clone(), m):
        assert one_pass(each) == pytest.approx(least_cost(0.8, 2), rel=2e-4)


@both_routes
def test_the_entries_of_one_constraint(route):
    m, _ = towns()
    m.balance.deactivate(), m.fits.deactivate()
    m.enough = pyo.Constraint(range(3), rule=lambda m, k: m.size[k] >= m.demand[k])
    chance = pc.make_chance(m.enough, 0.9, [(m.demand, stats.norm(100, SDS))], joint=True)
    assert route(m) == pytest.approx(least_cost(0.9), rel=2e-4) and chance.is_joint
    assert [abs(m.dual[m.enough[k]]) for k in range(3)] == pytest.approx(COSTS, rel=0.02)
    year = pc.simulate(m)
    assert year.together == year.held[chance] < year.held[m.enough[1]] < year.held[m.enough[0]]
    del m.enough[2]
    m.size[2].fix(0)
    assert route(m) == pytest.approx(least_cost(0.9, 2), rel=2e-4)


def storage(law, hours=12, switched=False, **options):
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(0, hours - 1)
    m.demand = pyo.Param(m.T, initialize=100, mutable=True)
    m.make, m.stock = pyo.Var(m.T, bounds=(0, 160)), pyo.Var(m.T, bounds=(0, 150))
    m.balance = pyo.Constraint(
        m.T, rule=lambda m, t: m.stock[t] == (m.stock[t - 1] if t else 40) + m.make[t] - m.demand[t]
    )
    m.cost = pyo.Objective(expr=sum((1 + t % 3 / 4) * m.make[t] + 0.1 * m.stock[t] for t in m.T))
    if switched:
        m.on = pyo.Var(m.T, within=pyo.Binary)
        m.runs = pyo.Constraint(m.T, rule=lambda m, t: m.make[t] <= 120 + 40 * m.on[t])
        m.cost.expr += 8 * sum(m.on.values())

    def before(m, t):
        return [m.demand[s] for s in range(max(0, t - 3), t)]

    recourse = [(m.make, before), (m.stock, lambda m, t: before(m, t + 1))]
    pc.make_chance(m, options.pop("p", 0.95), [(m.demand, law)], recourse=recourse, **options)
    return m


def share_held(m, law, count=200_000):
    """By ``respond``, on draws of SciPy's own."""
    played = pc.respond(m, [(m.demand, law.rvs((count, len(m.T)), random_state=5).T)])
    holds = np.ones(count, bool)
    for t in m.T:
        most = 120 + 40 * m.on[t].value if hasattr(m, "on") else 160
        holds &= (abs(played[m.stock[t]] - 75) <= 75 + 1e-6) & (played[m.make[t]] >= -1e-6)
        holds &= played[m.make[t]] <= most + 1e-6
    return holds.mean()


@pytest.mark.parametrize(
    "law, switched, level",
    [
        (stats.norm(100, 14), False, 0.996),
        (stats.gamma(50, scale=2), False, 0.996),
        (stats.norm(100, 22), False, 0.996),
        (stats.norm(100, 10), True, 0.995),
    ],
)
def test_many_limits_cost_less_than_one_level_that_is_still_too_risky(law, switched, level):
    refined(apart := storage(law, 12, switched, p=level))
    cost = refined(m := storage(law, 12, switched, joint=True))
    assert share_held(apart, law) < 0.949 and cost < apart.cost()
    assert 0.9485 < share_held(m, law) < 0.954


def test_one_hour_may_need_most_of_the_risk():
    """No level that all limits share is feasible."""
    law = stats.norm(100, [10] * 7 + [33] + [10] * 4)
    refined(m := storage(law, joint=True))
    assert 0.9485 < share_held(m, law) < 0.954


def test_the_rows_and_the_price_of_many_limits():
    law = stats.norm(100, 14)
    m = storage(law, 9, joint=True)
    low, high = (point.objective for point in pc.frontier(m, [0.94, 0.96]))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert low < one_pass(m) < high and share_held(m, law) > 0.9485
    assert pc.prices(m)[0].per_probability == pytest.approx((high - low) / 0.02, rel=0.12)


def test_confidence_holds_on_new_data():
    law = stats.gamma(50, scale=2)
    shares = []
    for seed in range(5):
        m = storage(law.rvs((2000, 6), random_state=seed), 6, joint=True, confidence=0.95)
        with pytest.warns(pc.ChanceWarning, match="uses only their mean"):
            refined(m)
        shares.append(share_held(m, law))
    assert sorted(shares)[1] > 0.95 and max(shares) < 0.98


def test_with_no_point_it_says_what_can_be_reached():
    m = storage(stats.norm(100, 30), joint=True)
    with pytest.warns(pc.ChanceWarning, match="no proof.*Lower p"):
        results = pyo.SolverFactory("chance").solve(m)
    m.joint_chance.p = results.solver.reachable - 0.01
    refined(m)
    assert 0.5 < m.joint_chance.p < 0.95 and pc.check(m).ok


def test_a_model_that_only_the_joint_risk_bounds():
    """Each row by itself would allow an endless gain."""
    m, rows = pyo.ConcreteModel(), range(40)
    m.x = pyo.Var(rows, bounds=(0, None))
    m.xi = pc.RandomParam(rows, distribution=stats.norm(-2, 1))
    m.all = pc.ChanceConstraint(expr=[m.xi[k] * m.x[k] <= 1 for k in rows], p=0.9)
    m.alike = pyo.Constraint(rows[1:], rule=lambda m, k: m.x[k] == m.x[0])
    m.gain = pyo.Objective(expr=m.x[0], sense=pyo.maximize)
    assert refined(m) == pytest.approx(1 / (stats.norm.ppf(0.9 ** (1 / 40)) - 2), rel=5e-3)


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"p": {"fits": 0.9}}, "all limits share one p"),
        ({"confidence": {None: 0.9, "fits": 0.99}}, "all limits share one confidence"),
        ({"p": 90}, "not a percentage"),
        ({}, r"'either_disjuncts\[0\].constraint\[1\]' is in a Disjunct"),
    ],
)
def test_refusals_leave_the_model(options, cause):
    m, convert = towns(**options)
    if not options:
        m.either = Disjunction(expr=[[m.make[0] <= 200], [m.size[0] >= 300]])
    before = printed(m)
    with pytest.raises(pc.ChanceError, match=cause):
        convert()
    assert printed(m) == before
