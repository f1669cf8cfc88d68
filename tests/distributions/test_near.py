"""``Near``, against the worst distributions of each set, built by hand."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.gdp import Disjunction
from scipy import optimize, special, stats
from support import Z95, both_routes, cover, one_pass, portfolio, refined, sobol, transform, values

import pyomo_chance as pc

RADII = {"kl": 0.02, "wasserstein": 0.01, "shift": np.array([0.1, 0.3, 0])}
MARGINALS = [stats.gamma(4, scale=0.5), stats.norm(2, 1.2), stats.uniform(0, 5)]
POINTS = sobol(MARGINALS, 17)
TABLE = POINTS[:256]


def worst_risk(rows, points, kind, radius):
    """The mass that fails some row (b, a), under the worst distribution in the set."""
    rows, count = np.atleast_2d(rows), len(points)
    sides = rows[:, :1] + rows[:, 1:] @ points.T
    if kind == "shift":  # Each outcome moves against the row that it can then break.
        moved = [(points + radius * np.sign(row[1:])) @ row[1:] + row[0] for row in rows]
        return (np.max(moved, axis=0) > 1e-7).mean()
    if kind == "kl":  # The outcomes that fail all gain weight alike.
        fails = sides.max(axis=0) > 1e-7

        def weights(tilt):
            return special.softmax(tilt * fails)

        def surplus(tilt):
            return special.rel_entr(weights(tilt), 1 / count).sum() - radius

        return weights(optimize.brentq(surplus, 0, 50)) @ fails if fails.any() else 0
    # The outcomes that are nearest to failing are carried over, for as long as the radius lasts.
    ways = np.sort(np.maximum(-sides / np.linalg.norm(rows[:, 1:], axis=1)[:, None], 0).min(axis=0))
    whole = np.searchsorted(np.cumsum(ways) / count, radius)
    return (whole + (radius * count - ways[:whole].sum()) / ways[whole]) / count


def near(law, kind):
    return pc.Near(law, **{kind: RADII[kind]})


@both_routes
@pytest.mark.parametrize("kind", RADII)
@pytest.mark.parametrize("is_table", [False, True])
def test_a_portfolio_just_holds_under_the_worst_distribution(route, kind, is_table):
    m = portfolio(near(TABLE if is_table else MARGINALS, kind), 3, 0.9)
    points = TABLE if is_table else POINTS
    best = route(m)
    risk = worst_risk(np.r_[-best, values(m.u)], points, kind, RADII[kind])
    assert 0.1 - (0.008 if is_table else 0.001) < risk < 0.1004
    row = pc.check(m)[0]
    assert (row.method, row.achieved) == ("worst case", pytest.approx(1 - risk, abs=5e-4))

    def least_limit(weights):
        def surplus(limit):
            return worst_risk(np.r_[-limit, weights], points[:8192], kind, RADII[kind]) - 0.1

        return optimize.bisect(surplus, 2.5, 8, xtol=1e-3)

    others = [np.array([a, b, 1 - a - b]) for a in (0.3, 0.4, 0.5) for b in (0.2, 0.3, 0.4)]
    assert best < min(map(least_limit, others)) + 0.01


@both_routes
@pytest.mark.parametrize("kind", RADII)
@pytest.mark.parametrize("law", [TABLE, MARGINALS], ids=["table", "marginals"])
def test_a_joint_constraint(route, kind, law):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 10))
    m.xi = pc.RandomParam(range(3), distribution=near(law, kind))
    first, second = m.xi[0] * m.x[0] + m.xi[1] * m.x[1], m.xi[2] * m.x[0] - m.xi[1]
    m.both = pc.ChanceConstraint(expr=[first <= 10, second <= 5], p=0.9)
    m.gain = pyo.Objective(expr=1.5 * m.x[0] + m.x[1], sense=pyo.maximize)
    route(m)
    rows = [[-10, *values(m.x), 0], [-5, 0, -1, m.x[0].value]]
    risk = worst_risk(rows, TABLE if law is TABLE else POINTS, kind, RADII[kind])
    assert 0.092 < risk < 0.1004
    assert pc.check(m)[0].achieved == pytest.approx(1 - risk, abs=2e-3)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.sampled_from(["kl", "wasserstein", "shift"]),
    st.floats(1e-4, 0.2),
    st.floats(0.55, 0.97),
    st.sampled_from([stats.norm(3, 2), stats.expon(), stats.poisson(4), stats.uniform(-1, 3)]),
)
def test_a_right_hand_side_under_any_set(kind, radius, p, law):
    limit = refined(cover(pc.Near(law, **{kind: radius}), p))
    points = law.ppf((np.arange(50_000) + 0.5) / 50_000)[:, None]
    assert worst_risk([-limit, 1], points, kind, radius) < (1 - p) * 1.02
    assert worst_risk([-limit + 0.05, 1], points, kind, radius) > 1 - p or limit > points.max()


@both_routes
def test_shifts_count_for_short_positions_too(route):
    """The hedge is worth its shift only up to a point, which a cone program shows."""
    cov, shifts = np.array([[1, 0.9], [0.9, 1]]), np.array([0.0, 0.5])
    m = portfolio(pc.Near(stats.multivariate_normal(cov=cov), shift=shifts), 2)
    m.budget.deactivate(), m.u[0].fix(1), m.u[1].setlb(-5)

    def limit(u):
        return Z95 * np.sqrt([1, u] @ cov @ [1, u]) + 0.5 * abs(u)

    best = optimize.minimize_scalar(limit, bounds=(-5, 1), method="bounded")
    assert route(m) == pytest.approx(best.fun, rel=1e-3) and m.u[1].value < -0.5


def plant(law, **options):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param([0, 1], initialize=100, mutable=True)
    m.size, m.make = pyo.Var(), pyo.Var()
    m.balance = pyo.Constraint(expr=m.make == m.demand[0] + m.demand[1])
    m.fits = pyo.Constraint(expr=m.make <= m.size)
    m.cost = pyo.Objective(expr=m.size)
    pc.make_chance(m, 0.95, [(m.demand, law)], recourse=m.make, **options)
    return m


@both_routes
@pytest.mark.parametrize("kind, radius", [("kl", 0.03), ("wasserstein", 0.2), ("shift", 2.0)])
def test_a_whole_model_around_a_forecast(route, kind, radius):
    m = plant(pc.Around(pc.Near(stats.norm(0, 10), **{kind: radius})))
    points = 100 + sobol([stats.norm(0, 10)] * 2, 17)
    for each in (pickle.loads(pickle.dumps(m)), m):
        risk = worst_risk([-route(each), 1, 1], points, kind, radius)
        assert risk == pytest.approx(0.05, abs=5e-4)
    assert pc.check(m.clone()).ok
    nominal = stats.norm.cdf(m.size.value, 200, 10 * 2**0.5)
    assert pc.check(m, pc.Around(stats.norm(0, 10)))[0].achieved == pytest.approx(nominal)
    assert pc.simulate(m).together == pytest.approx(nominal, abs=0.006)


@both_routes
@pytest.mark.parametrize("radius, needed", [({"shift": 3}, 206), ({"wasserstein": 1}, 228.284)])
def test_a_constant_can_be_moved(route, radius, needed):
    assert route(plant(pc.Near(100, **radius))) == pytest.approx(needed, rel=1e-4)


@pytest.mark.parametrize("kind", RADII)
def test_prices_are_the_slope_of_the_frontier(kind):
    m = portfolio(near(stats.multivariate_normal([0, 0.2, 0.1], [1, 0.5, 2]), kind), 3, 0.9)
    low, high = pc.frontier(m, [0.895, 0.905])
    assert [low.achieved, high.achieved] == pytest.approx([0.895, 0.905], abs=2e-4)
    refined(m)
    price = pc.prices(m)[0]
    assert price.per_probability == pytest.approx((high.objective - low.objective) / 0.01, 0.02)
    assert values(m.u) @ [price.scenario[m.xi[k]] for k in range(3)] == pytest.approx(m.t(), 1e-3)


@pytest.mark.parametrize("kind, radius", [("kl", 0.05), ("wasserstein", 0.02), ("shift", 0.4)])
def test_objectives_and_advice_are_for_the_worst_case(kind, radius):
    points = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)[:, None]
    reach = 1 - worst_risk([-1.5, 1], points, kind, radius)
    m = cover(pc.Near(stats.norm(), **{kind: radius}))
    m.x.setub(1.5)
    with pytest.warns(pc.ChanceWarning, match="infeasible"):
        assert pyo.SolverFactory("chance").solve(m).solver.reachable == pytest.approx(reach, 1e-3)
    m.enough.deactivate(), m.cost.deactivate()
    m.likely = pc.ProbabilityObjective(expr=m.x >= m.demand)
    assert refined(m) == pytest.approx(reach, rel=1e-3)
    m.likely.deactivate()
    m.bad = pc.QuantileObjective(expr=m.demand - m.x, p=reach)
    assert refined(m) == pytest.approx(0, abs=3e-3)


@pytest.mark.parametrize("kind", RADII)
def test_a_knapsack_matches_enumeration(kind):
    m = portfolio(near(TABLE, kind), 3, 0.9)
    m.budget.deactivate(), m.t.fix(20), m.cost.set_value(-3 * m.u[0] - 3.2 * m.u[1] - 3.6 * m.u[2])
    m.u.domain = pyo.NonNegativeIntegers
    m.u.setub(5)
    plans = [np.array(each) for each in np.ndindex(6, 6, 6) if any(each)]
    safe = [u for u in plans if worst_risk(np.r_[-20, u], TABLE, kind, RADII[kind]) <= 0.1]
    assert refined(m) == one_pass(m) == pytest.approx(-max(u @ [3, 3.2, 3.6] for u in safe))


@pytest.mark.parametrize("radius", [{"kl": 0.01}, {"wasserstein": 0.01}, {"shift": 0.5}])
def test_in_a_disjunct(radius):
    alone, m = refined(cover(law := pc.Near(stats.norm(5, 1), **radius))), pyo.ConcreteModel()
    m.x, m.xi = pyo.Var(bounds=(0, 50)), pc.RandomParam(distribution=law)
    m.either = Disjunction(expr=[[m.x >= 0], [m.x >= 40]])
    m.either.disjuncts[0].enough = pc.ChanceConstraint(expr=m.x >= m.xi, p=0.95)
    m.cost = pyo.Objective(expr=m.x)
    assert refined(m) == pytest.approx(alone, rel=1e-4)


def test_a_shift_in_a_disjunct_follows_a_param():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-100, 100)), pyo.Var(bounds=(1, 2))
    m.k = pyo.Param(initialize=1, mutable=True)
    m.xi = pc.RandomParam(distribution=pc.Near(stats.norm(), shift=0.5))
    m.either = Disjunction(expr=[[m.x >= 0], [m.x >= 80]])
    m.either.disjuncts[0].enough = pc.ChanceConstraint(expr=m.xi * m.y * m.k <= m.x, p=0.95)
    m.cost = pyo.Objective(expr=m.x)
    transform(m).k = 3
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    pyo.SolverFactory("appsi_highs").solve(m)
    assert m.x.value == pytest.approx(3 * (stats.norm.ppf(0.95) + 0.5))


@pytest.mark.parametrize(
    "weight, p, radius", [(0.9, 0.8, 0.5), (0.9501, 0.95, 5e-4), (0.7, 0.6, 0.5)]
)
def test_a_ball_around_a_density_with_a_gap(weight, p, radius):
    law = pc.GaussianMixture([weight, 1 - weight], [[0], [10]], [[[0.01]], [[0.01]]])
    limit = refined(m := cover(pc.Near(law, wasserstein=radius), p))
    # Lifting the first peak's share above p to the limit must use up the radius.
    lowest = stats.norm.ppf(p / weight, scale=0.1)
    cost = weight * stats.norm(scale=0.1).expect(lambda x: limit - x, lb=lowest, ub=2)
    assert cost == pytest.approx(radius, rel=1e-3)
    assert pc.check(m)[0].achieved == pytest.approx(p, abs=3e-4 * (1 - p))


@pytest.mark.parametrize("p, radius", [(0.9, 0.05), (0.5, 0.02), (0.99, 1)])
def test_check_is_exact_for_a_ball(p, radius):
    m = cover(pc.Near(stats.uniform(), wasserstein=radius), p)
    risk = 1 - p
    is_inside = radius < risk**2 / 2
    m.x.value = p + (2 * radius) ** 0.5 if is_inside else 1 - risk / 2 + radius / risk
    assert pc.check(m)[0].achieved == pytest.approx(p, abs=3e-4 * (1 - p))


def test_a_divergence_that_is_lost_in_rounding():
    assert refined(m := cover(pc.Near(stats.norm(), kl=1e-20))) == pytest.approx(1.64485, 1e-4)
    assert pc.check(m).ok and "of the nominal distribution" in str(pc.simulate(m))


def test_a_simulation_says_that_another_set_is_drawn_at_its_centre():
    refined(m := cover(stats.norm()))
    assert "nominal" not in str(pc.simulate(m))
    assert "nominal" in str(pc.simulate(m, random=pc.Near(stats.norm(), shift=1)))


def test_a_simulator_gets_a_margin_and_no_proof():
    law = pc.Near(pc.Sampler(lambda size, rng: rng.normal(size=size)), wasserstein=0.02)
    ending = pyo.SolverFactory("chance").solve(m := cover(law)).solver.termination_condition
    exact = refined(cover(pc.Near(stats.norm(), wasserstein=0.02)))
    assert ending == "locallyOptimal" and exact < m.x.value < exact + 0.04
    assert transform(m).enough.expansion.guarantee == "estimated"


def test_a_new_radius_and_shifts_by_label():
    table = pd.DataFrame({"b": [1.0, 2], "a": [3.0, 1]})
    m = portfolio(pc.Near(table, shift=0), ["a", "b"], 1)
    m.u["a"].fix(1)
    with pytest.warns(pc.ChanceWarning, match="p=1 holds on the observations"):
        assert one_pass(m) == 3
        m.xi.distribution = pc.Near(table, shift={"b": 9, "a": 0.5})
        assert one_pass(m) == pytest.approx(3.5)


@pytest.mark.parametrize(
    "declare, cause",
    [
        (lambda: pc.Near(stats.norm(), kl=-1), "Near: kl=-1 is negative"),
        (lambda: pc.Near(stats.norm(), shift=[1, -2]), "shift=-2 is negative"),
        (lambda: pc.Near(stats.norm(), kl=1, shift=1), "two radii"),
        (lambda: pc.Near(pc.Near(stats.norm(), kl=1), shift=1), "two radii"),
        (lambda: pc.Near(stats.norm()), "no radius"),
        (lambda: pc.Near(stats.norm(), wasserstein=[1, 2]), "is not a number"),
        (lambda: pc.Near(stats.norm(), wasserstein=np.nan), "NaN"),
        (lambda: cover(pc.Near(stats.norm(), shift=[1, 2])), "2 shifts for 1 random"),
        (lambda: portfolio([pc.Near(stats.norm(), kl=1)] * 2, 2), "must be the whole distribution"),
        (lambda: refined(cover(pc.Near(stats.norm(), kl=3))), "'enough'.*p=0.95 is out of reach"),
        (lambda: refined(cover(pc.Near(pc.Empirical([0, 9], [1, 1e-15]), kl=3))), "out of reach"),
        (lambda: refined(cover(pc.Near(pc.Sampler(lambda n, r: r.random(n)), kl=1))), "of reach"),
        (lambda: refined(cover(pc.Near(stats.uniform(), wasserstein=1), 1)), "combined with p=1"),
        (lambda: refined(cover(pc.Near(pc.Moments(0, 1), wasserstein=1))), "with Moments"),
        (lambda: transform(cover(pc.Near(1, wasserstein=1)), "cvar"), r"Near\(wasser.* has none"),
        (lambda: transform(cover(pc.Near(1, wasserstein=1)), "scenario"), "has none"),
        (lambda: refined(plant(pc.Near(TABLE[:, :2], wasserstein=1), confidence=0.9)), "confid"),
        (lambda: refined(in_a_function(shift=1)), r"Near\(shift=...\) of 'demand'.*a function"),
    ],
)
def test_refusals(declare, cause):
    with pytest.raises(pc.ChanceError, match=cause):
        declare()


def in_a_function(**radius):
    m = cover(pc.Near(stats.norm(), **radius))
    m.enough.set_value(m.x >= pyo.exp(m.demand))
    return m


def test_a_divergence_passes_through_a_function():
    plain = refined(cover(pc.Near(stats.norm(), kl=0.02)))
    assert refined(in_a_function(kl=0.02)) == pytest.approx(np.exp(plain), rel=1e-4)
