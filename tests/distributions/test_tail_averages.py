"""Shortages and tail averages, against formulas, enumeration and even draws."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats
from support import sobol

import pyomo_chance as pc
from pyomo_chance.distributions.inference.tail_averages import (
    ManyShortages,
    largest_tail,
    tail_gradients,
)
from pyomo_chance.distributions.inputs.convert import as_laws
from pyomo_chance.distributions.laws.atoms import Atoms
from pyomo_chance.distributions.laws.product import independent


def law_of(given, size=None):
    return independent(as_laws(given, size))


def value(law, row, p=0.0, is_floored=True):
    row = np.array(row, float)
    return tail_gradients(law, row[None], p, is_floored)[0] @ row


def by_sorting(values, masses, p):
    order = np.argsort(-values)
    taken = np.diff(np.minimum(np.r_[0, np.cumsum(masses[order])], 1 - p))
    return taken @ values[order] / (1 - p)


@pytest.mark.parametrize(
    "frozen",
    [
        stats.norm(3, 2),
        stats.gamma(0.4, scale=5),
        stats.lognorm(1.2),
        stats.t(2.5, 1),
        stats.pareto(1.3),
        stats.triang(0.3, 0, 4),
        stats.beta(0.5, 0.5),
        stats.gumbel_l(),
    ],
    ids=lambda frozen: frozen.dist.name,
)
@pytest.mark.parametrize("level", [0.001, 0.3, 0.9, 0.9999])
def test_one_quantity_has_the_integral_of_its_tail_on_both_sides(frozen, level):
    law, limit = law_of(frozen), frozen.ppf(level)
    short = integrate.quad(lambda u: frozen.isf(u) - limit, 0, 1 - level, limit=500)[0]
    assert value(law, [-2 * limit, 2]) == pytest.approx(2 * short, rel=1e-4)
    assert value(law, [limit, -1]) == pytest.approx(
        short + limit - frozen.mean(), rel=1e-4, abs=1e-7
    )
    tail = limit + short / (1 - level)
    assert value(law, [5, 1], level, False) == pytest.approx(5 + tail, rel=1e-4)


def test_laws_of_one_kind_are_evaluated_together():
    shapes, rng = np.linspace(0.5, 9, 6), np.random.default_rng(0)
    laws = [*as_laws(stats.gamma(shapes), 6), *as_laws(stats.poisson(shapes), 6)]
    stocks = rng.uniform(0, 12, (2, 6))
    means = [
        stats.gamma(shapes + 1).sf(stocks[0]),
        stats.poisson(shapes).sf(stocks[1] - 1),
    ] * shapes
    risks = np.r_[stats.gamma(shapes).sf(stocks[0]), stats.poisson(shapes).sf(stocks[1])]
    found = ManyShortages(laws).gradients(np.column_stack([-stocks.ravel(), np.ones(12)]))
    assert found == pytest.approx(np.column_stack([risks, means.ravel()]), abs=1e-6)


def test_a_sum_of_gammas_is_a_gamma():
    law = law_of(stats.gamma([1, 2, 3.5]), 3)
    for limit in (2, 7, 20):
        mean, risk = 6.5 * stats.gamma(7.5).sf(limit), stats.gamma(6.5).sf(limit)
        found = tail_gradients(law, np.array([[-limit, 1, 1, 1]]), 0, True)[0]
        assert found == pytest.approx([risk, *(mean * np.array([1, 2, 3.5]) / 6.5)], rel=1e-3)
        assert found @ [-limit, 1, 1, 1] == pytest.approx(mean - limit * risk, rel=2e-4)


MARGINALS = [stats.norm(1, 0.3), stats.gamma(2), stats.uniform(), stats.t(4), stats.lognorm(0.5)]


@given(st.integers(0, 10**6), st.integers(2, 10), st.sampled_from([0, 0.5, 0.95]), st.booleans())
def test_sums_match_even_draws_in_value_and_gradient(seed, size, p, is_floored):
    rng = np.random.default_rng(seed)
    marginals = [[*MARGINALS, stats.poisson(2)][k] for k in rng.integers(6, size=size)]
    row, law = rng.normal(size=1 + size) * (rng.random(1 + size) < 0.8), law_of(marginals)
    row[1], is_floored = 1, is_floored or not p
    rows = np.array([row, 0 * row][: 1 + is_floored])
    right, gradients = largest_tail(Atoms(sobol(marginals, 17)), rows, p)
    found = tail_gradients(law, row[None], p, is_floored)[0]
    assert found @ row == pytest.approx(right, abs=0.01 * np.abs(row).max())
    if law.continuous:
        assert found == pytest.approx(gradients[0], abs=0.05)


@given(st.integers(0, 10**6), st.sampled_from([0, 0.3, 0.9]), st.booleans())
def test_a_table_is_exact_and_its_cuts_lie_below_it(seed, p, is_floored):
    rng, is_floored = np.random.default_rng(seed), is_floored or not p
    points, masses = rng.integers(0, 3, (9, 2)) * 1.0, rng.dirichlet(np.ones(9))
    rows = rng.integers(-2, 3, (12, 3)) * 1.0
    outcomes = rows[:, :1] + rows[:, 1:] @ points.T
    right = [by_sorting(x.clip(0) if is_floored else x, masses, p) for x in outcomes]
    cuts = tail_gradients(Atoms(points, masses), rows, p, is_floored) @ rows.T
    assert cuts.diagonal() == pytest.approx(right) and (cuts <= np.array(right) + 1e-9).all()


@pytest.mark.parametrize("p", [0, 0.9])
def test_a_long_sum_of_counts_has_cuts_that_lie_below_it_at_its_kinks(p):
    law, counts = law_of(stats.poisson(3), 6), np.arange(80.0)
    assert law.atoms is None
    rows = np.array([[-18, *[1] * 6], [-9, 1, 1, 1, 0, 0, 0], [-20, 2, 2, 2, 2, 0, 0]], float)
    sums = [(-18, 1, 18), (-9, 1, 9), (-20, 2, 12)]
    outcomes = [(b + a * counts, stats.poisson(mean).pmf(counts)) for b, a, mean in sums]
    right = np.array([by_sorting(x if p else x.clip(0), masses, p) for x, masses in outcomes])
    cuts = tail_gradients(law, rows, p, not p) @ rows.T
    assert cuts.diagonal() == pytest.approx(right, abs=0.01) and (cuts <= right + 0.01).all()


def test_a_mixture_is_its_regimes_weighted():
    law = law_of(pc.GaussianMixture([0.8, 0.2], [[0, 0], [3, 1]], [1, 4]), 2)
    regimes = [(0.8, stats.norm(-2, 2**0.5)), (0.2, stats.norm(2, 8**0.5))]
    right = sum(weight * each.expect(lambda x: x, lb=0) for weight, each in regimes)
    assert value(law, [-2, 1, 1]) == pytest.approx(right)


@pytest.mark.parametrize("shape", [(False, False), (False, True), (True, True)])
def test_moments_give_the_worst_of_all_laws_on_a_grid(shape):
    """Each such law is a mixture of points, of pairs of points, or of uniform laws about zero."""
    law, ends = law_of(pc.Moments(0, 1, *shape)), np.linspace(0.01, 30, 3000)
    middles = (np.arange(400) + 0.5) / 200 - 1
    parts = {
        (False, False): np.r_[-ends, 0, ends][:, None],
        (False, True): np.outer(np.r_[0, ends], [-1, 1]),
        (True, True): np.outer(np.r_[0, ends], middles),
    }[shape]
    moments = [np.ones(len(parts)), parts.mean(axis=1).round(9), (parts**2).mean(axis=1)]

    def worst(limit):
        gains = (parts - limit).clip(0).mean(axis=1)
        return -optimize.linprog(-gains, A_eq=moments, b_eq=[1, 0, 1]).fun

    for limit in (-1, 0.2, 2):
        assert value(law, [-limit, 1]) == pytest.approx(worst(limit), rel=1e-3)
    tail = optimize.minimize_scalar(
        lambda z: z + 10 * worst(z), bounds=(0, 3), options={"xatol": 0.01}
    )
    assert value(law, [0, 1], 0.9, False) == pytest.approx(tail.fun, rel=1e-3)


@pytest.mark.parametrize("p", [0, 0.6])
def test_the_largest_of_three_rows_on_a_table(p):
    points = np.array(list(itertools.product([0, 1, 3], [-1, 2])), float)
    rows = np.array([[0, 1, 0], [1, 0, 1], [2, -1, -1]], float)
    found, gradients = largest_tail(Atoms(points), rows, p)
    largest = (rows[:, :1] + rows[:, 1:] @ points.T).max(axis=0)
    assert found == pytest.approx(by_sorting(largest, np.full(6, 1 / 6), p))
    assert (gradients * rows).sum() == pytest.approx(found)
