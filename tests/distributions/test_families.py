"""Every family in scipy.stats, and laws that only look like one."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import integrate, stats
from scipy.stats._distr_params import distcont, distdiscrete
from support import both_routes, cover, free_form, one_pass, portfolio, refined, values

import pyomo_chance as pc

FAMILIES = {name: shapes for name, shapes in distcont + distdiscrete if isinstance(name, str)}


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_on_both_routes(name):
    law = getattr(stats, name)(*FAMILIES[name])
    right = law.ppf(0.95)
    for route in (one_pass, refined):
        m = cover(law)
        assert route(m) == pytest.approx(right, rel=1e-6, abs=1e-6) and pc.check(m).ok


@pytest.mark.parametrize(
    "law", [stats.norminvgauss(1.25, 0.5), stats.vonmises(4), stats.recipinvgauss(0.6)]
)
def test_sums_of_families_that_scipy_integrates_numerically(law):
    m = free_form([law, stats.uniform()], 2, 0.95)
    m.u.fix(1)
    m.cost = pyo.Objective(expr=m.t)
    limit = refined(m)
    assert integrate.quad(law.sf, limit - 1, limit)[0] == pytest.approx(0.05, rel=3e-3)


@both_routes
@pytest.mark.parametrize("name", ["norm", "cauchy", "uniform", "gamma", "vonmises"])
def test_a_law_is_not_known_by_its_name(route, name):
    law = stats.rv_histogram(([9, 1], np.array([0.0, 1, 2])), name=name)()
    assert route(cover(law)) == pytest.approx(1.5)
    m = portfolio(law, 2)
    found = route(m)
    assert np.mean(law.rvs((10**5, 2), random_state=0) @ values(m.u) > found) <= 0.052
    assert route is refined or m.risk.expansion.guarantee == "estimated"


@both_routes
def test_a_subclass_of_a_family_keeps_its_own_formulas(route):
    class Shifted(type(stats.norm)):
        def _cdf(self, x):
            return stats.norm.cdf(x - 3)

        def _sf(self, x):
            return stats.norm.sf(x - 3)

        def _ppf(self, p):
            return stats.norm.ppf(p) + 3

    assert route(cover(Shifted(name="norm")())) == pytest.approx(stats.norm(3).ppf(0.95))


@both_routes
@pytest.mark.parametrize("n", [1, 2])
def test_a_density_estimate(route, n):
    rng = np.random.default_rng(0)
    density = stats.gaussian_kde(rng.gamma(3, size=(n, 80)), weights=rng.random(80))
    m = portfolio(density, n)
    found = route(m)
    assert np.mean(values(m.u) @ density.resample(400_000, 1) > found) == pytest.approx(
        0.05, abs=1.5e-3
    )
