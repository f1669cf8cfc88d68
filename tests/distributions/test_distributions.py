"""One set of tests over every kind of distribution."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import integrate, stats
from support import both_routes, cover, free_form, one_pass, portfolio, refined, values

import pyomo_chance as pc

COV = np.array([[1, 0.6], [0.6, 2]])
POINTS, WEIGHTS = np.array([[0, 1], [2, 0], [1, 1], [5, -1], [-1, 4.0]]), [30, 30, 32, 4, 4]


def simulator(size, rng):
    return rng.gamma(2, size=(size, 1)) * rng.uniform(1, 2, (size, 2))


class Disc(pc.Distribution):
    def sample(self, size, rng):
        angle, radius = rng.uniform(0, 2 * np.pi, size), np.sqrt(rng.random(size))
        return np.c_[radius * np.cos(angle), radius * np.sin(angle)]


class ExactDisc(Disc):
    def quantile(self, directions, p):
        return stats.semicircular.ppf(p) * np.linalg.norm(directions, axis=1)


def side_by_side(*laws):
    return lambda n, rng: np.column_stack([law.rvs(n, random_state=rng) for law in laws])


def copula_draws(n, rng):
    scores = stats.norm.cdf(rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], n))
    return np.c_[stats.expon.ppf(scores[:, 0]), stats.lognorm(0.5).ppf(scores[:, 1])]


def mixture_draws(n, rng):
    calm, storm = rng.multivariate_normal([0, 0], COV, n), rng.normal([3, 1], 2, (n, 2))
    return np.where(rng.random((n, 1)) < 0.9, calm, storm)


def with_own_rvs(law):
    return law, lambda n, rng: law.rvs(n, random_state=rng)


GAMMA, BETA, POISSON = stats.gamma(2), stats.beta(2, 5), stats.poisson(3)
# Each kind as it is given, and a way to draw from it that does not use the package.
KINDS = {
    "copies": (GAMMA, side_by_side(GAMMA, GAMMA)),
    "dict": ({1: BETA, 0: GAMMA}, side_by_side(GAMMA, BETA)),
    "discrete": (POISSON, side_by_side(POISSON, POISSON)),
    "discrete and continuous": ([POISSON, GAMMA], side_by_side(POISSON, GAMMA)),
    "constant": ([GAMMA, 4], lambda n, rng: np.c_[rng.gamma(2, size=n), np.full(n, 4)]),
    "normal": with_own_rvs(stats.multivariate_normal([1, 0], COV)),
    "singular": with_own_rvs(stats.multivariate_normal([1, 0], [[1, 2], [2, 4]], True)),
    "student": with_own_rvs(stats.multivariate_t([1, 0], COV, df=3)),
    "weighted": (
        pc.Empirical(POINTS, WEIGHTS),
        lambda n, rng: rng.choice(POINTS, n, p=np.divide(WEIGHTS, 100)),
    ),
    "mixture": (pc.GaussianMixture([0.9, 0.1], [[0, 0], [3, 1]], [COV, 4]), mixture_draws),
    "copula": (pc.GaussianCopula([stats.expon(), stats.lognorm(0.5)], 0.7), copula_draws),
    "sampler": (pc.Sampler(simulator), simulator),
    "subclass": (Disc(), Disc().sample),
    "subclass with quantiles": (ExactDisc(), Disc().sample),
}
if hasattr(stats, "Normal"):
    KINDS["new style"] = (
        [stats.Normal(mu=3, sigma=2), stats.Uniform(a=1, b=5)],
        side_by_side(stats.norm(3, 2), stats.uniform(1, 4)),
    )
every_kind = pytest.mark.parametrize("kind", KINDS)
DRAWS = 400_000
NOISE = 4 * np.sqrt(0.09 / DRAWS)


def drawn(kind):
    return KINDS[kind][1](DRAWS, np.random.default_rng(11))


@every_kind
def test_check_agrees_with_simulation(kind):
    m, draws = free_form(KINDS[kind][0], 2, 0.9), drawn(kind)
    for u in ([1, 0], [0.7, -1.3], [-1, -0.37]):
        m.u.set_values(dict(enumerate(u)))
        m.t.value = np.quantile(draws @ u, 0.9) + 1e-3
        assert pc.check(m)[0].achieved == pytest.approx(
            np.mean(draws @ u <= m.t.value), abs=1.5 * NOISE
        )


@every_kind
@both_routes
def test_solutions_are_safe_and_tight(kind, route):
    m, draws = portfolio(KINDS[kind][0], 2, 0.9), drawn(kind)
    found = route(m)
    assert np.mean(draws @ values(m.u) <= found + 1e-7) >= 0.9 - NOISE
    mixes = [draws[:100_000] @ [share, 1 - share] for share in np.linspace(0, 1, 21)]
    assert found <= np.quantile(mixes, 0.94 if route is one_pass else 0.91, axis=1).min() + 1e-6


@every_kind
def test_clone_and_pickle_keep_the_law(kind):
    m = free_form(KINDS[kind][0], 2, 0.9)
    m.u.set_values({0: 1, 1: 0.5})
    m.t.value = 2.1
    copies = [m, m.clone(), pickle.loads(pickle.dumps(m))]
    assert len({pc.check(each, samples=20_000)[0].achieved for each in copies}) == 1


@pytest.mark.parametrize("kind", ["mixture", "weighted", "subclass with quantiles"])
def test_closed_forms_agree_with_the_numerical_fallback(kind):
    law, rows = KINDS[kind][0], np.array([[1, 0], [0.3, -2], [-1, -1.1]])
    exact = law.quantile(rows, 0.9)
    assert exact == pytest.approx(pc.Distribution.quantile(law, rows, 0.9), abs=0.03)
    assert law.cdf(rows, exact + 1e-9) == pytest.approx(
        pc.Distribution.cdf(law, rows, exact + 1e-9), abs=3e-3
    )


@both_routes
def test_moments_hold_for_the_worst_law(route):
    assert route(cover(pc.Moments(10, 4), 0.9)) == pytest.approx(10 + 2 * 3)
    assert route(portfolio(pc.Moments(np.zeros(9), 1), 9, 0.9)) == pytest.approx(1, rel=2e-3)


@pytest.mark.parametrize(
    "law",
    [GAMMA, POISSON, stats.cauchy(), stats.pareto(0.8), stats.nbinom(3, 0.1), stats.bernoulli(0.3)],
)
@pytest.mark.parametrize("p", [0.7, 0.9999])
def test_a_random_right_hand_side_is_one_exact_row(law, p):
    m = cover(law, p)
    assert one_pass(m) == pytest.approx(law.ppf(p), rel=1e-7, abs=1e-7)
    assert len(m.enough.expansion.rows) == 1 and m.enough.expansion.guarantee == "exact"


@pytest.mark.parametrize(
    "first, second",
    [
        (GAMMA, stats.lognorm(1)),
        (stats.uniform(), BETA),
        (stats.t(3), stats.expon()),
        (stats.pareto(1.5), stats.norm()),
        (stats.cauchy(), stats.uniform()),
    ],
)
@pytest.mark.parametrize("p", [0.9, 0.9999])
def test_sums_agree_with_quadrature_far_into_the_tail(first, second, p):
    m = free_form([first, second], 2, p)
    m.u.fix(1)
    m.cost = pyo.Objective(expr=m.t)
    limit = refined(m)
    scores = np.linspace(-20, 20, 40_001)
    levels = stats.logistic.cdf(scores)
    risk = integrate.trapezoid(first.sf(limit - second.ppf(levels)) * levels * (1 - levels), scores)
    assert risk == pytest.approx(1 - p, rel=3e-3)
