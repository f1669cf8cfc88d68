"""Answers from observations, judged by the law that the observations came from."""

import re
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats
from support import cover, one_pass, portfolio, refined, transform, values

import pyomo_chance as pc
from pyomo_chance.distributions.numerics.binomial import allowed_failures

LAWS = {
    "lognormal": lambda rng, size: (
        rng.lognormal(0, 0.5, size) * rng.lognormal(0, 0.3, (size[0], 1))
    ),
    "heavy": lambda rng, size: 1 + rng.pareto(1.2, size),
    "ties": lambda rng, size: 1.0 + rng.poisson(1.5, size),
}


def loading(data, joint=False, **options):
    m, items = pyo.ConcreteModel(), range(data.shape[1])
    m.x = pyo.Var(items, bounds=(0, 100))
    m.weight = pc.RandomParam(items, distribution=data)
    m.total = pyo.Objective(expr=sum((1 + 0.02 * i) * m.x[i] for i in items), sense=pyo.maximize)
    loads = [m.weight[i] * m.x[i] for i in items]
    expr = [load <= 100 for load in loads] if joint else sum(loads) <= 100
    m.fits = pc.ChanceConstraint(expr=expr, **{"p": 0.9, **options})
    return m


def assert_often_enough(held, confidence):
    assert sum(held) >= stats.binom.ppf(0.005, len(held), confidence)


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("route", [refined, one_pass])
@pytest.mark.parametrize("name", LAWS)
def test_answers_hold_on_the_true_law_as_often_as_stated(name, route, joint):
    fresh, risks = LAWS[name](np.random.default_rng(0), (50_000, 4)), []
    for seed in range(1, 26):
        m = loading(LAWS[name](np.random.default_rng(seed), (300, 4)), joint, confidence=0.9)
        route(m)
        loads = fresh * values(m.x)
        risks.append(np.mean((loads.max(axis=1) if joint else loads.sum(axis=1)) > 100 + 1e-6))
    assert_often_enough(np.array(risks) <= 0.1, 0.9)
    assert np.mean(risks) > 0.03


@pytest.mark.parametrize("route", [refined, one_pass])
def test_one_direction_takes_an_order_statistic_of_all_the_rows(route):
    data = np.random.default_rng(0).standard_cauchy(500)
    m = cover(data)
    next(m.component_objects(pc.ChanceConstraint)).confidence = 0.99
    rank = next(k for k in range(1, 501) if stats.binom.cdf(k - 1, 500, 0.95) >= 0.99)
    assert route(m) == pytest.approx(np.sort(data)[rank - 1], abs=1e-6)


@given(st.integers(1, 400), st.floats(0.5, 0.99), st.floats(0.5, 0.999))
def test_the_failures_allowed_are_the_most_that_the_binomial_tail_permits(count, p, confidence):
    tails = stats.binom.cdf(np.arange(count + 1), count, 1 - p)
    assert allowed_failures(count, p, confidence) == (tails <= 1 - confidence + 1e-13).sum() - 1


@pytest.mark.parametrize("route", [refined, one_pass])
@pytest.mark.parametrize(("width", "needed"), [(1, 59), (3, 69)])
def test_too_few_observations_are_refused_with_the_number_needed(route, width, needed):
    data = np.random.default_rng(0).uniform(1, 2, (needed, width))
    with pytest.raises(pc.ChanceError, match=f"'fits'.*at least {needed} are needed"):
        route(loading(data[1:], p=0.95, confidence=0.95))
    assert route(loading(data, p=0.95, confidence=0.95)) > 0


def test_a_known_law_is_unchanged_and_scenarios_are_said_to_be_one():
    m = cover(stats.gamma(3))
    constraint = next(m.component_objects(pc.ChanceConstraint))
    constraint.confidence = 0.99
    assert refined(m) == pytest.approx(stats.gamma(3).ppf(0.95), rel=1e-4)
    m = cover(pc.Empirical([1, 2, 3], [0.5, 0.47, 0.03]))
    next(m.component_objects(pc.ChanceConstraint)).confidence = 0.99
    with pytest.warns(pc.ChanceWarning, match="itself, not a sample"):
        assert refined(m) == pytest.approx(2)


def test_rows_stay_safe_after_the_costs_change_and_without_an_optimum():
    fresh, held = LAWS["lognormal"](np.random.default_rng(0), (50_000, 3)), []
    for seed in range(1, 21):
        m = loading(LAWS["lognormal"](np.random.default_rng(seed), (300, 3)), confidence=0.9)
        if seed % 2:
            assert transform(m).fits.expansion.formulation == "pinned"
        else:
            with pytest.warns(pc.ChanceWarning, match="ellipsoid"):
                transform(m, preliminary_solve=False)
        m.total.expr = 5 * m.x[0] + m.x[1] + m.x[2]
        pyo.SolverFactory("highs").solve(m)
        held.append(np.mean(fresh @ values(m.x) > 100 + 1e-6) <= 0.1)
    assert_often_enough(held, 0.9)


@pytest.mark.parametrize("route", [refined, one_pass])
def test_a_quantile_objective_reports_the_bound_that_was_vouched_for(route):
    held = []
    for seed in range(20):
        m = pyo.ConcreteModel()
        m.u = pyo.Var(range(8), bounds=(0, 1))
        m.all = pyo.Constraint(expr=sum(m.u.values()) == 1)
        m.loss = pc.RandomParam(
            range(8), distribution=np.random.default_rng(seed).normal(size=(400, 8))
        )
        m.var = pc.QuantileObjective(
            expr=sum(m.loss[i] * m.u[i] for i in m.u), p=0.9, confidence=0.9
        )
        held.append(route(m) >= stats.norm.ppf(0.9) * np.linalg.norm(values(m.u)))
    assert_often_enough(held, 0.9)


@pytest.mark.parametrize("route", [refined, one_pass])
def test_constraints_of_every_kind_on_the_same_rows(route):
    data = LAWS["lognormal"](np.random.default_rng(1), (800, 3))
    m = loading(data, confidence=0.9)
    m.reserve, m.noise = pyo.Var(), pc.RandomParam(distribution=stats.norm(0, 0.1))
    m.x[0].domain = pyo.Integers
    m.covered = pc.ChanceConstraint(expr=m.weight[0] <= m.reserve, p=0.9, confidence=0.9)
    m.mixed = pc.ChanceConstraint(
        expr=(m.weight[1] + m.noise) * m.x[1] <= 20, p=0.9, confidence=0.9
    )
    m.total.expr -= m.reserve
    route(m)
    rank = next(k for k in range(1, 801) if stats.binom.cdf(k - 1, 800, 0.9) >= 0.9)
    assert m.reserve.value == pytest.approx(np.sort(data[:, 0])[rank - 1], abs=1e-5)
    assert pc.check(m).ok and m.x[0].value == pytest.approx(round(m.x[0].value))


@pytest.mark.parametrize("route", [refined, transform])
def test_overfitting_gives_one_warning_and_ample_data_none(route):
    rng = np.random.default_rng(0)
    with pytest.warns(pc.ChanceWarning, match=r"a risk of 0\.0\d+ to 0\.2.*confidence=") as caught:
        route(portfolio(rng.normal(size=(400, 20)), 20))
    assert len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error", pc.ChanceWarning)
        route(portfolio(rng.normal(size=(20_000, 3)), 3))


@pytest.mark.parametrize("width", [8, 20])
def test_the_range_of_that_warning_holds_the_truth_on_few_skewed_observations(width):
    history = np.random.default_rng(width).lognormal(0, 1, (20_100, width))
    with pytest.warns(pc.ChanceWarning, match="in-sample only") as caught:
        refined(m := portfolio(history[:100], width), max_scenarios=0)
    low, high = map(float, re.search(r"risk of (\S+) to (\S+)", str(caught[0].message)).groups())
    assert low < np.mean(history[100:] @ [m.u[k].value for k in m.u] > m.t.value) < high


def test_a_time_series_is_pointed_out():
    series = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=3000))
    with pytest.warns(pc.ChanceWarning, match="autocorrelated.*far enough apart"):
        refined(cover(series))


def test_the_path_ends_its_accepted_part_at_the_answer():
    m = loading(LAWS["lognormal"](np.random.default_rng(1), (600, 4)), confidence=0.9)
    path = pc.risk_path(m)
    accepted = [point for point in path if point.accepted]
    assert m.x[0].value is None and not path[-1].accepted
    assert accepted[-1].objective == pytest.approx(refined(m), rel=1e-5)
    assert all(point.bound <= 0.1 for point in accepted)
    pytest.importorskip("matplotlib")
    assert len(path.plot().lines) == 5 and "too risky" in repr(path)
