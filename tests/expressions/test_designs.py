"""Plans under any expression, against formulas, enumeration and the exact route."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from designs import RATE, RATES, decay, is_nearly, risk_of_time, solved
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats
from support import refined, sobol, solver, values

import pyomo_chance as pc
from pyomo_chance.distributions.inference.subset_simulation import Strata

N = stats.norm


def model(law, width=1, bounds=(0, 20), domain=pyo.Reals, decisions=1):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(decisions), bounds=bounds, within=domain)
    m.xi = pc.RandomParam(range(width), distribution=law)
    return m


@pytest.mark.parametrize("risk", [0.6, 0.05, 1e-3, 1e-6])
def test_a_random_rate(risk):
    with pytest.warns(pc.ChanceWarning) if risk > 0.5 else np.errstate():
        m = decay(p=1 - risk)
    assert is_nearly(risk_of_time(solved(m)), risk)
    assert 1 - pc.check(m)[0].achieved == pytest.approx(risk_of_time(m.time.value), rel=0.02)


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([pyo.exp, pyo.atan, lambda a: a + a**3]))
def test_a_disguised_bilinear_constraint_gets_the_exact_answer(seed, disguise):
    rng = np.random.default_rng(seed)
    law, gains = N(rng.uniform(0.5, 1, 3), rng.uniform(0.1, 0.4, 3)), rng.uniform(1, 2, 3)

    def best(function):
        m = model(law, 3, (0, 2), decisions=3)
        used = sum(m.xi[k] * m.x[k] for k in m.x)
        m.fits = pc.ChanceConstraint(expr=function(used) <= function(1.0), p=0.95)
        m.gain = pyo.Objective(expr=sum(gains[k] * m.x[k] for k in m.x), sense=pyo.maximize)
        return refined(m)

    assert 0.995 <= best(disguise) / best(lambda a: a) <= 1.0002


@pytest.mark.parametrize("ways", [2, 12])
def test_many_ways_to_fail_once_in_a_million(ways):
    m = model(N(), ways)
    worst = pc.maximum(*(pyo.atan(m.xi[k] - m.x[0]) for k in m.xi))
    m.safe, m.cost = pc.ChanceConstraint(expr=worst**3 <= 0, p=1 - 1e-6), pyo.Objective(expr=m.x[0])
    assert 0.85e-6 <= ways * N.sf(solved(m)) <= 1e-6


def test_a_way_to_fail_that_shows_no_sign_until_it_does():
    m = model(N(), 2)
    sudden = pyo.Expr_if(m.xi[1] >= 4.5, 50, 0)
    m.safe = pc.ChanceConstraint(expr=pyo.atan(m.xi[0] + sudden - m.x[0]) <= 0, p=1 - 1e-5)
    m.cost = pyo.Objective(expr=m.x[0])
    assert is_nearly(N.sf(solved(m)) + N.sf(4.5), 1e-5)


def test_a_limit_that_is_flat_wherever_it_holds():
    m = model(N())
    m.safe = pc.ChanceConstraint(expr=pc.maximum(m.xi[0] - m.x[0], 0) ** 1.5 <= 0, p=1 - 1e-4)
    m.cost = pyo.Objective(expr=m.x[0])
    assert 0.3e-4 <= N.sf(solved(m)) <= 1e-4


def test_a_product_of_quantities_at_a_risk_too_small_for_plain_draws():
    m = model(stats.lognorm(0.2), 2)
    m.safe = pc.ChanceConstraint(expr=m.xi[0] * m.xi[1] <= m.x[0], p=1 - 1e-6)
    m.cost = pyo.Objective(expr=m.x[0])
    assert is_nearly(N.sf(np.log(solved(m)) / 0.2 / 2**0.5), 1e-6)
    assert pc.check(m).ok


def test_either_of_two_sides():
    m = model(N(0, 0.3), bounds=(-9, 9))
    sides = m.x[0] - m.xi[0] + 1, m.xi[0] - m.x[0] + 2
    m.aside = pc.ChanceConstraint(expr=pc.minimum(*sides) <= 0, p=0.99)
    m.x[0].value, m.cost = 5, pyo.Objective(expr=m.x[0] ** 2)
    solved(m)
    assert is_nearly(N.sf(-1 - m.x[0].value, 0, 0.3), 0.01)


def test_a_joint_constraint_in_unlike_units():
    m = model(RATE, 2, decisions=2)
    limits = [1e6 * pyo.exp(-m.xi[0] * m.x[0]) <= 1e5, 1e-4 * pyo.exp(-m.xi[1] * m.x[1]) <= 1e-5]
    m.clean, m.cost = pc.ChanceConstraint(expr=limits, p=0.9), pyo.Objective(expr=sum(m.x.values()))
    assert solved(m) == pytest.approx(2 * math.log(10) / RATE.isf(0.9**0.5), rel=5e-3)
    assert np.prod(1 - risk_of_time(values(m.x))) >= 0.9


@pytest.mark.parametrize("length", [1, 1000])
@pytest.mark.parametrize("load", [N(2e5, 3e4), stats.gumbel_r(2e5, 2.5e4)])
def test_a_column_that_may_yield_or_buckle(load, length):
    # It is linear in its random quantities, with factors of very unlike sizes.
    strength, stiffness, m = N(355e6, 28e6), N(2.1e11, 1e10), pyo.ConcreteModel()
    m.d, m.t = (pyo.Var(bounds=tuple(np.array(x) * length)) for x in ((0.03, 0.6), (0.002, 0.03)))
    m.force, m.strength, m.stiffness = (
        pc.RandomParam(distribution=x) for x in (load, strength, stiffness)
    )
    d, t = m.d / length, m.t / length
    limits = (
        m.force / (np.pi * d * t) <= m.strength,
        m.force <= m.stiffness * d**3 * t * np.pi**3 / 200,
    )
    m.holds = pc.ChanceConstraint(expr=list(limits), p=0.999)
    m.cost = pyo.Objective(expr=np.pi * d * (78500 * t + 300))
    strengths, stiffnesses = sobol([strength, stiffness], 14).T

    def risk(d, t):
        return load.sf(
            np.minimum(strengths * np.pi * d * t, stiffnesses * d**3 * t * np.pi**3 / 200)
        ).mean()

    def cost(d):
        return np.pi * d * (78500 * optimize.brentq(lambda t: risk(d, t) - 1e-3, 1e-4, 0.1) + 300)

    assert (
        solved(m) < 1.003 * optimize.minimize_scalar(cost, bounds=(0.1, 0.3), method="bounded").fun
    )
    assert risk(d(), t()) < 1.02e-3


def test_linear_rows_that_share_a_quantity_once_in_a_million():
    load, m = (
        stats.gumbel_r(2, 0.25),
        model([stats.gumbel_r(2, 0.25), N(1, 0.08), N(1, 0.05)], 3, decisions=2),
    )
    m.holds = pc.ChanceConstraint(expr=[m.xi[0] + m.xi[k + 1] <= m.x[k] for k in m.x], p=1 - 1e-6)
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    solved(m)
    assert is_nearly(
        load.sf((values(m.x) - sobol([N(1, 0.08), N(1, 0.05)], 14)).min(axis=1)).mean(), 1e-6
    )


is_told_of_many_ways = pytest.mark.filterwarnings("ignore:An expression has too many ways")


def is_found(m, risk):
    (row,) = pc.check(m)
    return row.lower < 1 - risk < row.upper and 1 - row.achieved > risk / 2


def many_rows(count):
    """A shared load, and one of its own in each row. Any one of them may be huge."""
    load = stats.lognorm(0.8)
    m = model(load, count + 1, (0, 500))
    limits = [m.xi[count] + m.xi[k] <= m.x[0] for k in range(count)]
    shared = np.linspace(0, 500, 100_001)
    return m, limits, lambda x: (load.pdf(shared) * (1 - load.cdf(x - shared) ** count)).sum() / 200


def many_pairs(count):
    """It fails if one of the first ``count`` quantities is high, and one of the others too."""
    m = model(N(), 2 * count)
    first, others = (pc.maximum(*(m.xi[k + shift] for k in range(count))) for shift in (0, count))
    return (
        m,
        [pc.minimum(first - m.x[0], others - m.x[0]) <= 0],
        lambda x: (1 - N.cdf(x) ** count) ** 2,
    )


@is_told_of_many_ways
@pytest.mark.parametrize("ways, count, least", [(many_rows, 60, 0.6), (many_pairs, 10, 0.3)])
def test_a_plan_with_very_many_ways_to_fail(ways, count, least):
    m, limits, risk = ways(count)
    m.holds, m.cost = pc.ChanceConstraint(expr=limits, p=1 - 1e-5), pyo.Objective(expr=m.x[0])
    assert least < risk(solved(m)) / 1e-5 < 1


@is_told_of_many_ways
@pytest.mark.parametrize("ways, count, x", [(many_rows, 100, 47), (many_pairs, 30, 3.4)])
def test_check_finds_very_many_ways_to_fail(ways, count, x):
    m, limits, risk = ways(count)
    m.holds, m.x[0] = pc.ChanceConstraint(expr=limits, p=1 - 1e-5), x
    assert is_found(m, risk(x))


@is_told_of_many_ways
def test_a_heavy_tail_is_not_lost_among_very_many_other_ways_to_fail():
    m, limits, risk = many_pairs(30)
    m.flood, m.x[0] = pc.RandomParam(distribution=stats.lognorm(1)), 3.95
    limits.append(m.flood <= stats.lognorm(1).isf(2e-5))
    m.holds = pc.ChanceConstraint(expr=limits, p=1 - 1e-5)
    assert is_found(m, 2e-5 + risk(3.95))


def test_strata_are_not_biased_by_ties():
    rng, tail = np.random.default_rng(0), stats.binom.sf(4, 20, N.sf(1.7))
    strata = Strata(lambda scores: (scores > 1.7).sum(axis=1), 20, tail / 10, 1)
    samples = (strata.sample(8192, rng) for _ in range(16))
    found = np.mean([masses @ (strata.at(scores) > 4) for scores, masses in samples])
    assert found == pytest.approx(tail, rel=0.2)


def test_a_rare_count_of_failures_may_be_underestimated_and_says_so():
    m = model(N(), 30)
    broken = sum(pyo.Expr_if(each >= m.x[0], 1, 0) for each in m.xi.values())
    m.usual, m.x[0] = pc.RandomParam(distribution=N(5, 0.5)), 3.9
    load = m.usual + pyo.Expr_if(broken >= 1.5, 30, 0)
    m.holds = pc.ChanceConstraint(expr=load <= 7.5, p=1 - 1e-6)
    with pytest.warns(pc.ChanceWarning, match="too many ways to fail"):
        pc.check(m, samples=10_000)


def test_an_outcome_with_no_value_fails():
    m = model(N(5, 1))
    m.safe = pc.ChanceConstraint(expr=pyo.sqrt(m.x[0] - m.xi[0]) <= 9, p=0.9)
    m.cost = pyo.Objective(expr=m.x[0])
    assert is_nearly(N.sf(solved(m), 5), 0.1)


def test_so_does_one_in_a_function_of_the_quantities_alone():
    m = model(N(2, 1))
    m.safe = pc.ChanceConstraint(expr=m.x[0] * pyo.sqrt(m.xi[0]) >= 1, p=0.9)
    m.cost = pyo.Objective(expr=m.x[0])
    assert is_nearly(N.cdf(solved(m) ** -2, 2), 0.1)


def test_a_distribution_that_is_decided():
    m = model(N(), bounds=(0.1, 9), decisions=2)
    length = m.x[0] + m.x[1] * m.xi[0]
    m.fits = pc.ChanceConstraint(expr=(length - 5) ** 4 <= 1, p=0.95)
    m.cost = pyo.Objective(expr=1 / m.x[1])
    assert is_nearly(2 * N.sf(solved(m)), 0.05)


def test_an_external_function():
    m = model(RATE)
    m.left = pyo.ExternalFunction(lambda rate, time: math.exp(-rate * time))
    m.clean = pc.ChanceConstraint(expr=m.left(m.xi[0], m.x[0]) <= 0.1, p=0.9)
    m.cost = pyo.Objective(expr=m.x[0])
    assert is_nearly(risk_of_time(solved(m, samples=2**14)), 0.1)


@pytest.mark.parametrize("p", [0.9, 0.98, 1])
def test_a_table_is_met_exactly(p):
    m = decay(pc.Empirical(RATES), p)
    assert solved(m) == pytest.approx(math.log(10) / RATES[int(200 * (1 - p) + 1e-9)], rel=1e-5)
    assert pc.check(m).ok


def test_a_sampler():
    law = pc.Sampler(lambda size, rng: RATE.rvs(size, random_state=rng))
    assert 0.045 <= risk_of_time(solved(decay(law))) <= 0.05
    with pytest.raises(pc.ChanceError, match="out of reach, since draws of a Sampler"):
        solved(decay(law, 1 - 1e-6))


def treatment(domain):
    """Three loads, of which the sum is left. Each has the same rate, so that the risk is known."""
    m = model(RATE, bounds=(0, 12), domain=domain, decisions=3)
    left = sum((k + 1) * pyo.exp(-m.xi[0] * m.x[k]) for k in m.x)
    m.clean = pc.ChanceConstraint(expr=left <= 0.5, p=0.95)
    m.cost = pyo.Objective(expr=3 * m.x[0] + m.x[1] + 2 * m.x[2])
    return m


@pytest.mark.parametrize("name", [None, "highs", "ipopt"])
def test_each_solver_finds_an_optimum_that_is_no_vertex(name):
    rate, prices = RATE.ppf(0.05), np.array([3, 1, 2])
    right = prices @ np.log([1, 2, 3] / (0.5 * prices / 6)) / rate
    options = {"solver": name if name == "highs" else solver(name)} if name else {}
    assert right <= solved(treatment(pyo.Reals), **options) <= 1.006 * right


@pytest.mark.parametrize("options", [{}, {"solver": "highs"}])
def test_integers_against_enumeration(options):
    plans = np.array(list(itertools.product(range(13), repeat=3)))
    holds = np.exp(-RATE.ppf(0.05) * plans) @ [1, 2, 3] <= 0.5
    assert solved(treatment(pyo.Integers), **options) == (plans[holds] @ [3, 1, 2]).min()


def test_a_large_linear_model_around_one_expression():
    m = decay()
    m.parts = pyo.Var(range(400), bounds=(0, 0.02))
    m.adds = pyo.Constraint(expr=m.time == sum(m.parts.values()))
    m.cost.set_value(sum((1 + k / 400) * m.parts[k] for k in m.parts))
    solved(m)
    assert is_nearly(risk_of_time(m.time.value), 0.05)


@pytest.mark.parametrize("law", [N(5, 1), pc.Empirical(N.ppf((np.arange(40) + 0.5) / 40, 5))])
def test_beside_a_bilinear_constraint_and_a_shortage(law):
    m = decay()
    m.stock, m.demand = pyo.Var([0, 1]), pc.RandomParam(distribution=law)
    m.enough = pc.ChanceConstraint(expr=m.demand <= m.stock[0], p=0.9)
    m.short = pyo.Constraint(expr=pc.expected(pc.maximum(m.demand - m.stock[1], 0)) <= 0.4)
    m.cost.set_value(m.time + sum(m.stock.values()))
    solved(m)
    assert is_nearly(risk_of_time(m.time.value), 0.05)
    assert values(m.stock) == pytest.approx([6.25, 5], abs=0.05) and pc.check(m).ok


@pytest.mark.parametrize("law", [RATE, pc.Empirical(RATES)])
def test_the_least_quantile(law):
    m = model(law)
    m.cost = pc.QuantileObjective(expr=m.x[0] + 20 * pyo.exp(-m.xi[0] * m.x[0]), p=0.9)
    rate = RATE.ppf(0.1) if law is RATE else RATES[20]
    assert solved(m) == pytest.approx((1 + np.log(20 * rate)) / rate, rel=2e-3)


@pytest.mark.parametrize("law", [RATE, pc.Empirical(RATES)])
@pytest.mark.parametrize("most", [2, 4, 12])
def test_the_greatest_probability(law, most):
    m = model(law, bounds=(0, most))
    m.goal = pc.ProbabilityObjective(expr=pyo.exp(-m.xi[0] * m.x[0]) <= 0.1)
    risk = risk_of_time(most) if law is RATE else np.mean(RATES * most < math.log(10))
    assert 1 - solved(m) == pytest.approx(risk, rel=0.02)


def mean_left(time):
    return (1 + 0.1 * time) ** -10


def test_the_least_mean():
    m = model(RATE)
    m.cost = pyo.Objective(expr=pc.expected(m.x[0] + 20 * pyo.exp(-m.xi[0] * m.x[0])))
    right = optimize.minimize_scalar(lambda x: x + 20 * mean_left(x), (1, 5)).fun
    assert solved(m) == pytest.approx(right, rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"solver": "highs"}])
@pytest.mark.parametrize("side", [1, -1, 0])
def test_a_mean_may_be_limited_on_either_side(side, options):
    m = model(RATE)
    left = pc.expected(pyo.exp(-m.xi[0] * m.x[0]))
    m.limit = pyo.Constraint(expr=side * left <= side * 0.1 if side else left == 0.1)
    m.cost = pyo.Objective(expr=(side or 1) * m.x[0])
    solved(m, **options)
    assert mean_left(m.x[0].value) == pytest.approx(0.1, rel=5e-3) and pc.check(m).ok
    assert side * mean_left(m.x[0].value) <= side * 0.1 + 1e-6


def test_a_mean_plus_a_standard_deviation():
    m = model(RATE)
    left = pyo.exp(-m.xi[0] * m.x[0])
    mean, square = pc.expected(left), pc.expected(left**2)
    m.cost = pyo.Objective(expr=m.x[0] + 20 * (mean + 2 * pyo.sqrt(square - mean**2)))

    def cost(x):
        return x + 20 * (mean_left(x) + 2 * np.sqrt(mean_left(2 * x) - mean_left(x) ** 2))

    assert solved(m) == pytest.approx(optimize.minimize_scalar(cost, (3, 6)).fun, rel=1e-3)


@pytest.mark.parametrize("p", [0.8, 0.999])
def test_a_limit_on_cvar(p):
    m = model(RATE)
    m.limit = pyo.Constraint(expr=pc.cvar(pyo.exp(-m.xi[0] * m.x[0]), p) <= 0.1)
    m.cost = pyo.Objective(expr=m.x[0])
    time = solved(m)
    tail = mean_left(time) * special.gammainc(10, RATE.ppf(1 - p) * (10 + time)) / (1 - p)
    assert 0.099 <= tail <= 0.1


@pytest.mark.parametrize(
    "function, words",
    [(pyo.sqrt, "has no value with probability"), (lambda a: 1 / a**2, "too heavy for a mean")],
)
def test_a_mean_that_does_not_exist(function, words):
    m = model(N(), bounds=(0, 1))
    m.cost = pyo.Objective(expr=pc.expected(function(m.x[0] + m.xi[0])))
    with pytest.raises(pc.ChanceError, match=words):
        solved(m)


def test_with_no_plan_it_says_what_was_reached():
    m = decay()
    m.time.setub(3)
    with pytest.warns(pc.ChanceWarning, match="'clean' asks for 0.95 and has reached 0.75"):
        results = pyo.SolverFactory("chance").solve(m)
    assert results.solver.termination_condition == "noSolution" and m.time.value is None


@pytest.mark.parametrize("options", [{}, {"solver": "highs"}])
def test_an_unbounded_model(options):
    m = decay()
    m.time.setub(None)
    m.cost.set_value(-m.time)
    with pytest.warns(pc.ChanceWarning, match="unbounded"):
        assert not pyo.SolverFactory("chance").solve(m, **options).solver.verified


def faults_at_once(count, chance, risk):
    m = model([N(5, 0.5), *[stats.bernoulli(chance)] * count], count + 1, (1, 50))
    load = m.xi[0] + 30 * pyo.prod(m.xi[k + 1] for k in range(count))
    m.safe = pc.ChanceConstraint(expr=pyo.exp(load / m.x[0]) <= math.e, p=1 - risk)
    m.cost = pyo.Objective(expr=m.x[0])
    return m, N.isf(risk / chance**count, 35, 0.5)


@pytest.mark.parametrize("count, chance, risk", [(3, 0.01, 1e-7), (5, 0.07, 1e-6)])
def test_a_way_to_fail_that_needs_several_faults_at_once(count, chance, risk):
    m, _ = faults_at_once(count, chance, risk)
    assert 0.3 * risk <= chance**count * N.sf(solved(m), 35, 0.5) <= risk


@is_told_of_many_ways
def test_one_that_needs_very_many_has_uneven_weights_and_so_a_wide_margin():
    m, least = faults_at_once(14, 0.45, 1e-6)
    assert least <= solved(m, seed=1) < 1.025 * least


def test_a_condition_with_no_value_fails():
    m = model(N(5))
    chosen = pyo.Expr_if(pyo.sqrt(m.x[0] - m.xi[0]) >= 10, m.x[0], 0)
    m.safe, m.cost = pc.ChanceConstraint(expr=chosen <= 1, p=0.9), pyo.Objective(expr=m.x[0])
    assert 0.05 <= N.sf(solved(m), 5) <= 0.1


def squared_shortage(x):
    return (1 + x**2) * N.sf(x) - x * N.pdf(x)


def test_a_mean_that_has_no_value_far_from_its_optimum_gives_no_warning():
    m = model(stats.uniform(0, 1), bounds=(1000, 1060))
    m.cost = pyo.Objective(expr=m.x[0] - 1000 - 3 * pc.expected(pyo.log(m.x[0] - 1000 - m.xi[0])))
    solved(m)
    assert m.x[0].value - 1000 == pytest.approx(1 / (1 - math.exp(-1 / 3)), rel=0.01)


def test_a_mean_that_a_rare_tail_carries():
    m = model(N(), bounds=(0, 8))
    square = pc.maximum(m.xi[0] - m.x[0], 0) ** 2
    m.cost = pyo.Objective(expr=m.x[0] + 1e7 * pc.expected(square))
    right = optimize.minimize_scalar(lambda x: x + 1e7 * squared_shortage(x), (4, 5)).fun
    assert solved(m) == pytest.approx(right, rel=5e-3)
    assert pyo.value(pc.cvar(square, 0.8)) == pytest.approx(
        5 * squared_shortage(m.x[0].value), rel=0.05
    )
    m.cost.set_value(m.x[0])
    m.limit = pyo.Constraint(expr=pc.expected(square) <= 1e-4)
    assert 0.95e-4 <= squared_shortage(solved(m)) <= 1.001e-4


def test_a_large_optimum_is_not_taken_for_none():
    m = model(RATE, bounds=(0, None))
    m.safe = pc.ChanceConstraint(expr=pyo.log(1 + m.x[0] * m.xi[0]) <= 30, p=0.95)
    m.gain = pyo.Objective(expr=m.x[0], sense=pyo.maximize)
    assert solved(m) == pytest.approx(math.exp(30) / RATE.ppf(0.95), rel=0.01)
