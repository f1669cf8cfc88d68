"""The shapes of ``Moments``, against the worst mixtures that a linear program can build."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats
from support import both_routes, cover, portfolio, refined

import pyomo_chance as pc

SHAPES = [(False, True), (True, False), (True, True)]


def worst_risk(limit, unimodal, symmetric):
    """Any such distribution is a mixture of points, or of uniforms that end at its mode."""
    ends = np.r_[np.linspace(-30, 30, 3001), limit + 1e-9]
    risks = []
    for mode in [*np.linspace(-1.7, 1.7, 69), limit + 1e-9] if unimodal > symmetric else [0]:
        if unimodal:
            means, squares = (mode + ends) / 2, (mode**2 + mode * ends + ends**2) / 3
            low, high = np.minimum(mode, ends), np.maximum(mode, ends) + 1e-12
            tails = np.clip((high - limit) / (high - low), 0, 1)
        else:
            means, squares, tails = ends, ends**2, 1.0 * (ends > limit)
        if symmetric:  # Each part goes with its mirror image.
            means, tails = 0 * means, tails / 2
        moments = [np.ones(len(ends)), means, squares]
        found = optimize.linprog(-tails, A_eq=moments, b_eq=[1, 0, 1])
        risks.append(-found.fun if found.success else 0)
    return max(risks)


@pytest.mark.parametrize("p", [0.7, 0.95])
@pytest.mark.parametrize("unimodal, symmetric", SHAPES)
def test_the_worst_distribution_of_the_shape_just_reaches_p(unimodal, symmetric, p):
    m = cover(pc.Moments(100, 25, unimodal=unimodal, symmetric=symmetric), p)
    assert worst_risk((refined(m) - 100) / 5, unimodal, symmetric) == pytest.approx(1 - p, rel=2e-3)
    m.x.value += 2
    row = pc.check(m)[0]
    risk = worst_risk((m.x.value - 100) / 5, unimodal, symmetric)
    assert (row.method, 1 - row.achieved) == ("worst case", pytest.approx(risk, rel=2e-3))


@both_routes
@pytest.mark.parametrize("shape, factor", list(zip(SHAPES, [3.1623, 2.8087, 2.1082])))
def test_a_portfolio_keeps_the_shape_in_every_direction(route, shape, factor):
    m = portfolio(pc.Moments(np.zeros(4), np.ones(4), *shape), 4)
    assert route(m) == pytest.approx(factor / 2, rel=1e-3)


@pytest.mark.parametrize(
    "first, second, factor",
    [
        (pc.Moments(0, 1, True, True), pc.Moments(0, 1, True, True), 2.1082),
        (pc.Moments(0, 1, True, True), stats.norm(), 2.1082),
        (pc.Moments(0, 1, True, True), stats.expon(-1), 2.8087),
        (pc.Moments(0, 1, symmetric=True), pc.Moments(0, 1, True, True), 3.1623),
        # A sum of two skewed quantities may have two peaks.
        (pc.Moments(0, 1, unimodal=True), pc.Moments(0, 1, unimodal=True), 4.3589),
        (pc.Moments(0, 1, True, True), stats.rv_discrete(values=([-1, 1], [0.5, 0.5])), 4.3589),
    ],
)
def test_a_sum_keeps_only_the_shape_that_it_must_have(first, second, factor):
    m = cover(first)
    m.other = pc.RandomParam(distribution=second)
    m.enough.set_value(m.x >= m.demand + m.other)
    assert refined(m) == pytest.approx(factor * 2**0.5, rel=1e-4)


def test_a_shape_is_true_or_false():
    with pytest.raises(pc.ChanceError, match="Moments: unimodal=0.9 is not True or False"):
        pyo.ConcreteModel().xi = pc.Moments(0, 1, 0.9)
