import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import directions, free_form, one_pass, portfolio, transform

import pyomo_chance as pc

FAMILIES = st.sampled_from(
    [(stats.norm, ()), (stats.uniform, ()), (stats.gamma, (2,)), (stats.lognorm, (0.6,))]
)
PAIRS = st.tuples(FAMILIES, FAMILIES)
LEVELS = st.sampled_from([0.8, 0.9, 0.99])


def plain(pair):
    return [family(*shapes) for family, shapes in pair]


@given(PAIRS, LEVELS, st.integers(-4, 4), st.integers(-4, 4), st.floats(-50, 50))
def test_units_and_origins_do_not_change_the_optimum(pair, p, first, second, shift):
    scales = [10.0**first, 10.0**second]
    moved = [f(*shapes, loc=shift * k, scale=k) for (f, shapes), k in zip(pair, scales)]
    m = portfolio(moved, 2, p)
    m.risk.set_value(sum((m.xi[i] / scales[i] - shift) * m.u[i] for i in m.u) <= m.t)
    assert one_pass(m) == pytest.approx(one_pass(portfolio(plain(pair), 2, p)), abs=2e-3)


@given(PAIRS, LEVELS)
def test_order_does_not_change_the_optimum(pair, p):
    forward, backward = (one_pass(portfolio(plain(x), 2, p)) for x in (pair, pair[::-1]))
    assert forward == pytest.approx(backward, abs=2e-3)


@given(PAIRS, st.floats(0.75, 0.95))
def test_the_kernel_grows_with_p(pair, p):
    small, large = (pc.kernel(plain(pair), level, 32) for level in (p, p + 0.02))
    assert (small.vertices @ large.normals.T < large.offsets).all()


@pytest.mark.filterwarnings("ignore:.*the model has no objective")
@given(st.integers(0, 100))
def test_the_same_input_gives_the_same_rows(seed):
    def rows():
        law = pc.Sampler(lambda size, rng: rng.exponential(size=(size, 2)))
        m = transform(free_form(law, 2, 0.8), seed=seed, samples=3000)
        return [str(row.expr) for row in m.risk.expansion.rows.values()]

    assert rows() == rows()


@given(st.integers(0, 10**6), st.integers(2, 3), LEVELS)
def test_normal_rows_lie_between_the_quantile_and_tol_beyond_it(seed, n, p):
    rng = np.random.default_rng(seed)
    mean, factor = rng.normal(size=n), rng.normal(size=(n, n))
    law = stats.multivariate_normal(mean, factor @ factor.T, allow_singular=True)
    vertices, rows = (
        transform(free_form(law, n, p), tol=0.01).risk.expansion.vertices,
        directions(n, 99),
    )
    scores = ((rows @ vertices.T).max(axis=1) - rows @ mean) / np.linalg.norm(rows @ factor, axis=1)
    assert (scores >= stats.norm.ppf(p) - 1e-7).all() and (scores <= stats.norm.ppf(p) + 0.01).all()


@given(st.lists(st.integers(-9, 9), min_size=6, max_size=6), st.booleans())
def test_the_form_evaluates_like_its_expression(numbers, flipped):
    a, b, c, d, e, f = numbers
    m = free_form(stats.norm(), 2, 0.9)

    def sides(u, xi, t):
        return (a * u[0] - b) * (xi[0] + c) - (xi[1] * (u[1] + d * u[0])) / 4, e * t + f - xi[1]

    left, right = sides(m.u, m.xi, m.t)
    m.risk.set_value(right >= left if flipped else left <= right)
    point, xi = {"u[0]": 0.3, "u[1]": -1.7, "t": 2.9}, np.array([1.1, -0.4])
    u, risk = np.array([point[v.name] for v in m.risk.variables]), m.risk
    found = risk.alpha @ u + risk.beta @ xi + u @ risk.theta @ xi + risk.gamma
    assert found == pytest.approx(np.subtract(*sides([0.3, -1.7], xi, 2.9)))
