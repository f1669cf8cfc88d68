"""Sums by the characteristic function, against closed forms and against the lattice."""

import numpy as np
import pytest
from benchmarks import truth
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pyomo_chance.distributions.inputs.convert import as_laws
from pyomo_chance.distributions.laws.product import independent

FAMILIES = [
    *(stats.gamma(0.4), stats.gamma(3), stats.lognorm(0.5), stats.beta(2, 5), stats.uniform()),
    *(stats.norm(1, 2), stats.t(6), stats.laplace(), stats.weibull_min(1.5), stats.beta(0.5, 0.5)),
]


@pytest.mark.parametrize("n", [2, 5, 200])
@pytest.mark.parametrize("p", [0.3, 0.95, 0.9999])
def test_gammas_of_one_scale(n, p):
    shapes = np.linspace(2, 9, n)
    law = independent(as_laws(stats.gamma(shapes)))
    for sign in (1, -1):
        found = sign * law.quantiles(np.full((1, n), sign), [p])[0, 0]
        beyond = (stats.gamma.sf if sign > 0 else stats.gamma.cdf)(found, shapes.sum())
        assert beyond == pytest.approx(1 - p, rel=1e-3)


def test_the_gradient():
    losses, u = truth.GammaLosses(12), np.random.default_rng(0).uniform(-0.3, 1, 12)
    law = independent(as_laws(losses.marginals()))
    error = law.gradient(u, 0.95) - losses.quantile_and_gradient(u)[1]
    assert np.abs(error / losses.sd).max() < 5e-3


@given(st.lists(st.sampled_from(FAMILIES), min_size=2, max_size=6), st.integers(0, 10**6))
@pytest.mark.parametrize("p", [0.6, 0.95, 0.999])
def test_it_agrees_with_the_lattice(p, marginals, seed):
    fast, slow = (independent(as_laws(marginals)) for _ in range(2))
    vars(slow)["_fourier"] = None
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(6, len(marginals))) * rng.random((6, len(marginals))) ** 2
    limits = fast.quantiles(rows, [p])[0]
    for law in (fast, slow):
        assert 1 - law.probabilities(rows, limits) == pytest.approx(1 - p, rel=4e-3)
    error = fast.gradient(rows[0], p) - slow.gradient(rows[0], p)
    assert np.abs(error / [each.std() for each in marginals]).max() < 0.25
