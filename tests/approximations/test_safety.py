"""The true risk of the rows, in every direction, without the package."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import (
    cover,
    directions,
    free_form,
    one_pass,
    optimum,
    portfolio,
    risks,
    sobol,
    transform,
)

import pyomo_chance as pc

# These models have no objective, so that their rows must be safe in every direction.
pytestmark = pytest.mark.filterwarnings("ignore:.*the model has no objective")


def vertices_of(law, n, p, **options):
    return transform(free_form(law, n, p), **options).risk.expansion.vertices


def enumerated(law, n):
    support = np.arange(law.ppf(1 - 1e-12) + 1)
    points = np.array(list(itertools.product(support, repeat=n)))
    return points, law.pmf(points).prod(axis=1)


@pytest.mark.parametrize(
    "laws, p",
    [
        ([stats.uniform()] * 2, 0.99),
        ([stats.norm(5, 1e-4), stats.norm(0, 1e4)], 0.95),
        ([stats.uniform(0, 1e8), stats.laplace()], 0.9),
        ([stats.cauchy()] * 2, 0.9),
        ([stats.uniform(), stats.norm(), stats.logistic(0, 1e8)], 0.9),
    ],
)
def test_regular_laws_are_safe_and_tight(laws, p):
    rows = directions(len(laws), 150) / [law.ppf(0.75) - law.ppf(0.25) for law in laws]
    shares = risks(vertices_of(laws, len(laws), p), rows, sobol(laws, 20)) / (1 - p)
    assert shares.min() >= 0.95 and shares.max() <= 1.01


@pytest.mark.parametrize(
    "law, n, p",
    [
        (stats.expon(), 2, 0.7),
        (stats.expon(), 2, 0.53),
        (stats.pareto(1.5), 2, 0.6),
        (stats.pareto(0.8), 2, 0.95),
        (stats.lognorm(1), 2, 0.8),
        (stats.expon(), 3, 0.8),
    ],
)
def test_repair_is_safe_without_needless_slack(law, n, p):
    shares = risks(vertices_of(law, n, p), directions(n, 200), sobol([law] * n)) / (1 - p)
    assert shares.min() >= 0.7 and shares.max() <= 1.01


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize(
    "law, p", [(stats.poisson(2), 0.9), (stats.bernoulli(0.04), 0.95), (stats.binom(4, 0.5), 0.6)]
)
def test_discrete_laws_are_safe(law, n, p):
    expansion = transform(free_form(law, n, p)).risk.expansion
    assert risks(expansion.vertices, directions(n, 2000), *enumerated(law, n)).max() <= 1 - p + 1e-9
    assert expansion.guarantee == "safe"


@given(st.integers(0, 10**6), st.integers(2, 3), st.sampled_from([0.55, 0.8, 0.95]), st.booleans())
def test_observations_are_safe_in_sample(seed, n, p, has_ties):
    points = np.random.default_rng(seed).lognormal(size=(80, n))
    points = points.round() if has_ties else points
    found = vertices_of(points, n, p, tol=0.02)
    assert risks(found, directions(n, 1000), points).max() <= 1 - p + 1e-9


@pytest.mark.parametrize(
    "law, p, delivered",
    [(stats.expon(), 0.7, 0.673), (stats.pareto(1.5), 0.6, 0.48), (stats.poisson(2), 0.9, 0.863)],
)
def test_the_papers_rows_are_unsafe_and_say_so(law, p, delivered):
    m, rows = free_form(law, 2, p), directions(2, 300)
    with pytest.warns(pc.ChanceWarning, match="unsafe"):
        transform(m, on_irregular="warn")
    found = risks(m.risk.expansion.vertices, rows, sobol([law] * 2, 16))
    assert 1 - found.max() == pytest.approx(delivered, abs=0.012)
    assert m.risk.expansion.guarantee == "unsafe"
    for variable, number in zip(m.u.values(), rows[found.argmax()]):
        variable.fix(number)
    m.cost = pyo.Objective(expr=m.t)
    optimum(m)
    assert not pc.check(m).ok


def test_on_irregular_error():
    with pytest.raises(pc.IrregularKernelError, match="'risk'"):
        transform(free_form(stats.expon(), 2, 0.7), on_irregular="error")
    assert transform(free_form(stats.uniform(), 2, 0.7), on_irregular="error").risk.expansion


def test_an_empty_kernel_never_gives_no_rows():
    m = portfolio(stats.expon(), 2, 0.53)
    with pytest.warns(pc.ChanceWarning) as caught:
        one_pass(m, on_irregular="warn")
    assert "lose" in str(caught[0].message) and "empty" in str(caught[1].message)
    assert pc.check(m).ok


def test_regular_kernels_are_not_changed_by_repair():
    found = pc.kernel([stats.uniform(), stats.norm()], 0.9)
    assert np.array_equal(found.vertices, found.repaired_vertices)


def test_too_few_observations_warn():
    m = cover(np.arange(50.0), 0.999)
    for route in (transform, pyo.SolverFactory("chance").solve):
        with pytest.warns(pc.ChanceWarning, match="50 observations.*2995"):
            route(m)


@pytest.mark.parametrize(
    "law, guarantee",
    [
        (stats.norm(), "safe"),
        (stats.uniform(), "safe"),
        (pc.Moments([0, 0], 1), "safe"),
        (pc.Empirical(np.arange(40).reshape(20, 2) % 7), "safe"),
        (stats.expon(), "estimated"),
        (np.random.default_rng(0).random((99, 2)), "estimated"),
        (pc.Sampler(lambda size, rng: rng.random((size, 2))), "estimated"),
    ],
)
def test_guarantee(law, guarantee):
    assert transform(free_form(law, 2, 0.9)).risk.expansion.guarantee == guarantee
