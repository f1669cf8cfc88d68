"""Supports, far tails and means rest on the family, or on interval arithmetic."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from support import both_routes, cover, refined

from pyomo_chance import ChanceError, ChanceWarning, RandomParam, expected
from pyomo_chance.distributions.inputs.convert import as_laws
from pyomo_chance.distributions.numerics.intervals import enclosure
from pyomo_chance.distributions.numerics.terms import FUNCTIONS, evaluate


def under(law, function, p):
    m = cover(law, p)
    m.enough.set_value(function(m.demand) <= m.x)
    return m


def terms(inner):
    arities = {
        "< <=": 3,
        "<= <": 3,
        "expr_if": 3,
        **dict.fromkeys(["sum", "product", "max", "min", "pow"], 2),
    }
    arities.update(dict.fromkeys(["<", "<=", "=="], 2))
    return st.one_of([st.tuples(st.just(x), *[inner] * arities.get(x, 1)) for x in FUNCTIONS])


LEAVES = st.sampled_from(
    [("quantity", 0), ("quantity", 1), *(("number", x) for x in (-2.0, -1.0, 0.5, 2.0, 3.0))]
)


@settings(max_examples=300)
@given(term=st.recursive(LEAVES, terms, max_leaves=5), seed=st.integers(0, 1000))
def test_an_enclosure_holds_every_value(term, seed):
    rng = np.random.default_rng(seed)
    low, high = np.sort(rng.integers(-8, 9, (2, 2)) / 2, axis=0)
    points = np.vstack([low, high, rng.uniform(low, high, (200, 2))])
    values = np.ravel(evaluate(term, points))
    values = values[np.isfinite(values)]
    least, most = enclosure(term, low[None], high[None])
    slack = 1e-9 * (1 + np.abs(values))
    assert (least - slack <= values).all() and (values <= most + slack).all()


@both_routes
@pytest.mark.parametrize(
    ("law", "function", "largest"),
    [
        (stats.binom(100, 0.05), lambda xi: xi**2, 10_000),
        (stats.randint(0, 100_000), lambda xi: -xi, 0),
        (stats.uniform(), lambda xi: pyo.exp(xi * (1 - xi)), np.exp(0.25)),
        (stats.beta(2, 30), pyo.sqrt, 1),
        (stats.expon(), lambda xi: -pyo.exp(-xi), 0),
        (stats.norm(), pyo.sin, 1),
    ],
)
def test_certainty_covers_outcomes_that_no_table_holds(route, law, function, largest):
    assert route(under(law, function, 1)) == pytest.approx(largest, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    ("law", "function"),
    [(stats.norm(10, 1), lambda xi: 1 / xi), (stats.poisson(2), lambda xi: xi**2)],
)
def test_certainty_of_an_unbounded_function_is_refused(law, function):
    with pytest.raises(ChanceError, match="'enough'.*unbounded"):
        refined(under(law, function, 1))


@pytest.mark.parametrize("risk", [1e-3, 1e-5, 1e-7])
def test_a_function_near_its_extremum(risk):
    bound = refined(under(stats.norm(), lambda xi: -(1 / risk**2) * xi**2, 1 - risk))
    assert stats.chi2(1).cdf(-bound * risk**2) == pytest.approx(risk, rel=5e-3)


def test_a_level_beyond_the_reach_of_a_table_is_refused():
    with pytest.raises(ChanceError, match="'enough'.*further out"):
        refined(under(stats.norm(), pyo.exp, 1 - 1e-13))
    assert refined(cover(stats.norm(), 1 - 1e-13)) == pytest.approx(7.349, abs=1e-3)


def mean_of(law, function):
    m = pyo.ConcreteModel()
    m.xi = RandomParam(distribution=law)
    return pyo.value(expected(function(m.xi)))


@pytest.mark.parametrize(
    ("law", "function", "mean"),
    [
        (stats.zipf(2.2), lambda xi: xi, special.zeta(1.2) / special.zeta(2.2)),
        (stats.zipf(2.2), lambda xi: xi**0.25, special.zeta(1.95) / special.zeta(2.2)),
        (stats.poisson(2), pyo.exp, np.exp(2 * (np.e - 1))),
        (stats.gamma(2, scale=0.3), pyo.exp, 0.7**-2),
        (stats.norm(0, 2), pyo.exp, np.exp(2)),
        (stats.uniform(), pyo.log, -1),
        (stats.gamma(3), lambda xi: 1 / xi, 0.5),
        (stats.t(5), lambda xi: xi**2, 5 / 3),
    ],
)
def test_a_mean_that_exists(law, function, mean):
    assert mean_of(law, function) == pytest.approx(mean, rel=1e-3)


@pytest.mark.parametrize(
    ("law", "function"),
    [
        (stats.zipf(1.9), lambda xi: xi),
        (stats.geom(0.5), pyo.exp),
        (stats.lognorm(0.3), pyo.exp),
        (stats.norm(), lambda xi: pyo.exp(xi**4 / 200)),
        (stats.norm(2, 1), lambda xi: 1 / xi),
        (stats.t(2), lambda xi: xi**2),
    ],
)
def test_a_mean_that_does_not_exist_is_refused(law, function):
    with pytest.raises(ChanceError, match="mean"):
        mean_of(law, function)


def test_a_frozen_distribution_keeps_its_settings():
    law = stats.levy_stable(1.5, 0.8)
    law.dist.parameterization = "S0"
    assert refined(cover(law)) == pytest.approx(law.ppf(0.95), rel=1e-4)


@pytest.mark.skipif(not hasattr(stats, "make_distribution"), reason="SciPy is too old")
def test_one_entry_of_a_new_variable_does_not_work_out_the_others(monkeypatch):
    shapes, m = np.linspace(1, 3, 500), pyo.ConcreteModel()
    variable = 2 * stats.make_distribution(stats.gamma)(a=shapes)
    m.xi = RandomParam(range(500), distribution=variable)
    family, sizes, cdf = m.xi.source.laws[7].family, [], type(variable).cdf
    monkeypatch.setattr(type(variable), "cdf", lambda *x: sizes.append(cdf(*x).size) or cdf(*x))
    found = family.call("cdf", np.array([1.0, 4.0]), 7)
    assert found == pytest.approx(stats.gamma(shapes[7], scale=2).cdf([1, 4])) and sizes == [2]


@both_routes
@pytest.mark.parametrize("hours", [24, 365, 8760])
def test_a_function_that_waves_faster_than_its_table_is_sampled(route, hours):
    m = under(stats.uniform(0, hours), lambda x: pyo.cos(2 * np.pi * x), 0.9)
    assert 0.8996 <= 1 - np.arccos(route(m)) / np.pi <= 0.904


def test_a_function_of_a_wide_discrete_law_sees_whole_numbers():
    m = under(stats.randint(0, 10**6), lambda x: pyo.cos(np.pi * x), 0.9)
    assert refined(m) == pytest.approx(1)


@pytest.mark.parametrize("p", [0.999, 0.9999, 0.999999])
def test_a_power_tail_is_followed_far_out(p):
    risk = special.zeta(1.5, refined(under(stats.zipf(1.5), lambda x: x / 1e7, p)) * 1e7 + 1)
    assert risk / special.zeta(1.5) == pytest.approx(0.999 * (1 - p), rel=2e-3)


def test_an_outcome_with_no_probability_is_not_in_the_support():
    assert refined(cover(stats.bernoulli(0), 1)) == pytest.approx(0, abs=1e-7)


def mean_of_several(law, count, function):
    m = pyo.ConcreteModel()
    m.xi = RandomParam(range(count), distribution=law)
    return pyo.value(expected(function(*m.xi.values())))


@pytest.mark.parametrize(
    "law, count, function, mean",
    [
        (stats.uniform(), 2, lambda a, b: a / (a + b), 0.5),
        (stats.lognorm(1), 5, lambda *x: x[0] / sum(x), 0.2),
        (stats.norm(10, 2), 10, lambda *x: 1 / sum(x), 0.01 * (1 + 0.004 + 3 * 0.004**2)),
        (stats.poisson(3), 1, lambda x: 1 / (x - 0.5), 0.52254),
        (stats.norm(), 1, lambda x: 1 / (x * x - x + 1), 0.76282),
        (
            stats.multivariate_normal([0, 0], [[4, 3.9], [3.9, 4]]),
            2,
            lambda a, b: pyo.exp(a - b),
            np.exp(0.1),
        ),
    ],
)
def test_means_that_exist_though_a_box_holds_a_pole(law, count, function, mean):
    assert mean_of_several(law, count, function) == pytest.approx(mean, rel=1e-4)


def test_a_mean_that_hangs_on_rare_draws_is_told():
    with pytest.warns(ChanceWarning, match="too rare to be drawn"):
        mean_of_several(stats.norm(), 2, lambda a, b: pyo.Expr_if(a + b >= 8, 1e9, 0))


@pytest.mark.parametrize("shape", [0.01, 0.1, 1])
def test_the_bounds_on_a_tail_lie_beyond_its_quantiles(shape):
    law, risks = stats.lognorm(shape), np.array([1e-4, 1e-8, 1e-14])
    below, above = as_laws(law, None)[0].tail_bounds(risks)
    assert (law.cdf(below) <= 2 * risks).all() and (law.sf(above) <= 2 * risks).all()
