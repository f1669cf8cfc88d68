"""make_chance on a model, judged by published optima and by playing the rules out."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from support import one_pass, printed, refined

import pyomo_chance as pc

sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))
import storage
import wind_dispatch

MEANS = 1000 * storage.seasons()
UNIFORM, NORMAL = stats.uniform(0.8 * MEANS, 0.4 * MEANS), stats.norm(MEANS, MEANS / 10)


@pytest.mark.parametrize(
    ("law", "p", "route", "cost"),
    [
        (UNIFORM, 1, refined, 35066.487),
        (UNIFORM, 1, one_pass, 35066.487),
        (NORMAL, 0.95, refined, 34504.113),
        (NORMAL, 0.99, refined, 34879.413),
    ],
)
def test_the_inventory_reaches_its_known_optimum(law, p, route, cost):
    storage.randomise(m := storage.deterministic(), law, p)
    assert route(m) == pytest.approx(cost, rel=1e-5) and pc.check(m).ok


@pytest.mark.parametrize("route", [refined, one_pass])
@pytest.mark.parametrize("law", [stats.norm(MEANS[:6], 150), stats.gamma(40, scale=MEANS[:6] / 40)])
def test_rules_played_against_fresh_draws(route, law):
    storage.randomise(m := storage.deterministic(6), law, 0.9)
    route(m)
    demands = law.rvs((100_000, 6), random_state=1).T
    played = pc.respond(m, [(m.demand, demands)])
    made = np.array([[played[m.make[i, t]] + 0 * demands[0] for t in m.T] for i in m.F])
    stock = np.array([played[m.stock[t]] for t in m.T])
    assert np.abs(stock - 500 - np.cumsum(made.sum(axis=0) - demands, axis=0)).max() < 1e-3
    kept = [made >= -1e-4, made <= 567 + 1e-4, stock >= 500 - 1e-4, stock <= 2000 + 1e-4]
    assert 0.896 < min(each.mean(axis=-1).min() for each in kept) < 0.905
    early = pc.respond(m, [(m.demand, {t: demands[t, 0] for t in range(3)})])
    assert [early[m.make[i, 3]] for i in m.F] == pytest.approx(made[:, 3, 0])


@pytest.mark.parametrize("periods", [3, 4, 5, 8])
@pytest.mark.parametrize("p", [0.8, 0.95])
def test_short_inventories_match_a_cone_program(periods, p):
    pytest.importorskip("cvxpy")
    sys.path.insert(0, str(Path(storage.__file__).parent / "benchmarks"))
    from recourse_workloads import cone_inventory

    m = storage.deterministic(periods)
    storage.randomise(m, stats.norm(MEANS[:periods], MEANS[:periods] / 10), p)
    assert refined(m) == pytest.approx(cone_inventory(periods, stats.norm.ppf(p), 2), rel=2e-5)


def market(nominal=10):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=nominal, mutable=True)
    m.size, m.output = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
    m.balance = pyo.Constraint(expr=m.output == m.demand)
    m.fits = pyo.Constraint(expr=pyo.inequality(-100, m.output - m.size, 0))
    m.cost = pyo.Objective(expr=3 * m.size + 2 * m.output)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def convert(m, **changes):
    usual = {"p": 0.95, "random": [(m.demand, stats.norm(10, 2))], "recourse": [m.output]}
    return pc.make_chance(m, **{**usual, **changes})


@pytest.mark.parametrize("route", [refined, one_pass])
def test_the_plan_is_at_the_mean_and_the_originals_keep_their_duals(route):
    summary = convert(m := market(nominal=7), p={m.fits: 0.99, None: 0.9})
    assert route(m) == pytest.approx(3 * stats.norm.ppf(0.99, 10, 2) + 20, rel=1e-4)
    assert m.output.value == pytest.approx(10) and m.demand.value == 7
    assert (m.dual[m.balance], m.dual[m.fits]) == pytest.approx((5, -3), rel=1e-3)
    assert summary[m.balance].became == "holds in every outcome"
    assert pc.check(m)[m.fits].achieved == pytest.approx(0.99, abs=1e-4)
    assert pc.respond(m, pc.prices(m)[m.fits].scenario)[m.output] == pytest.approx(
        m.size.value, rel=1e-4
    )


def test_a_curved_objective_becomes_its_expectation():
    m = market()
    m.cost.expr = m.size + m.output**2 + m.demand * m.output
    convert(m)
    assert refined(m) == pytest.approx(stats.norm.ppf(0.95, 10, 2) + 2 * 104, rel=1e-5)


def test_clones_and_pickles_keep_their_rules():
    convert(m := market())
    for twin in (m.clone(), pickle.loads(pickle.dumps(m))):
        refined(twin)
        assert pc.respond(twin, [(twin.demand, 13)])[twin.output] == pytest.approx(13)


def _integer(m):
    m.output.domain = pyo.Integers
    return {}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda m: {"recourse": []}, "'balance'.*candidates are 'output'"),
        (lambda m: {"recourse": [(m.output, [])]}, "no recourse Var can absorb"),
        (_integer, "'output' is integer"),
        (lambda m: {"p": {m.fits: 0.9}}, "no entry for 'output'"),
        (lambda m: {"p": 95}, "percentage"),
        (lambda m: {"random": [(m.demand, stats.cauchy())]}, "mean.*does not exist"),
    ],
)
def test_an_error_leaves_the_model_as_it_was(changes, message):
    options = changes(m := market())
    before = printed(m)
    with pytest.raises(pc.ChanceError, match=message):
        convert(m, **options)
    assert printed(m) == before


def test_too_many_slopes_are_refused():
    m = pyo.ConcreteModel()
    m.d, m.y = pyo.Param(range(1000), initialize=1, mutable=True), pyo.Var(range(1000))
    with pytest.raises(pc.ChanceError, match="limit of 500,000 slopes"):
        pc.make_chance(m, 0.9, [(m.d, stats.norm())], recourse=[m.y])


def test_the_plain_grid_in_one_call_matches_a_cone_program():
    cp = pytest.importorskip("cvxpy")
    grid = wind_dispatch.load_grid("case118_ieee")
    transfer = np.c_[
        np.zeros(len(grid.src)),
        grid.flows[:, 1:] @ np.linalg.inv(grid.injections[1:, 1:].toarray()),
    ]
    units, z = transfer[:, grid.gen_bus], stats.norm.ppf(0.99)
    output, slopes = cp.Variable(len(grid.pmax)), cp.Variable((len(grid.pmax), len(grid.sd)))
    flows, swing = units @ output - transfer @ grid.net_load, z * cp.norm(slopes, axis=1)
    limits = [
        cp.sum(output) == grid.net_load.sum(),
        cp.sum(slopes, axis=0) == -grid.sd,
        cp.abs(flows) + z * cp.norm(units @ slopes + grid.ptdf * grid.sd, axis=1) <= grid.limit,
        output >= swing,
        output + swing <= grid.pmax,
    ]
    best = cp.Problem(cp.Minimize(grid.cost @ output), limits).solve("CLARABEL")
    m = wind_dispatch.in_one_call(grid)
    assert refined(m) == pytest.approx(best, rel=1e-6) and pc.check(m).ok


@pytest.mark.parametrize("route", [refined, one_pass])
def test_rules_from_observations_hold_on_their_law(route):
    m, law = storage.deterministic(4), stats.norm(MEANS[:4], 80)
    past = lambda m, i, t: [m.demand[s] for s in range(t)]  # noqa: E731
    table = law.rvs((800, 4), random_state=0)
    pc.make_chance(m, 0.9, [(m.demand, table)], 0.99, recourse=[(m.make, past), m.stock])
    with pytest.warns(pc.ChanceWarning, match="Objective 'cost' depends on the observations"):
        route(m)
    assert pc.check(m, {m.demand_random: law}, tolerance=1e-3).ok


def test_a_recourse_var_that_is_used_outside_the_block_is_refused():
    m = pyo.ConcreteModel()
    m.part = market()
    m.outside = pyo.Constraint(expr=m.part.output <= 11)
    with pytest.raises(pc.ChanceError, match="'outside' is outside"):
        convert(m.part)
