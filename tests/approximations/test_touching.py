"""Rows that lean on the optimum lose nothing there, and stay safe everywhere else."""

import numpy as np
import pyomo.environ as pyo
import pytest
from benchmarks import truth
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import Z95, cover, directions, one_pass, optimum, portfolio, refined, transform, values

import pyomo_chance as pc
from pyomo_chance.geometry.lifted import graded_norm

# To try other directions, these tests move the bounds that the rows were fitted to.
pytestmark = pytest.mark.filterwarnings("ignore:.*has a new bound:pyomo_chance.ChanceWarning")


def bound_in(m, direction):
    """The least t that the rows allow in a direction."""
    m.budget.deactivate()
    for variable, number in zip(m.u.values(), direction):
        variable.bounds = (number, number)
    return optimum(m)


@pytest.mark.parametrize("n, formulation", [(3, "vertices"), (5, "touching"), (40, "touching")])
def test_gammas_lose_nothing_and_are_safe_in_every_direction(n, formulation):
    losses = truth.GammaLosses(n, seed=n)
    losses.shape += 2
    losses.shift = losses.mean - losses.shape * losses.scale
    m = portfolio(losses.marginals(), n)
    found, expansion = one_pass(m), m.risk.expansion
    assert found == pytest.approx(losses.optimum(), abs=3e-3 * losses.spread(values(m.u)))
    assert expansion.formulation == formulation
    if n > 3:
        touched = [expansion.touches_at[u] for u in m.u.values()]
        assert touched == pytest.approx(values(m.u), abs=0.05)
    for direction in directions(n, 10)[:: max(1, n // 3)]:
        assert 1 - losses.cdf(direction, bound_in(m, direction)) <= 1.01 * 0.05


@pytest.mark.parametrize(
    "law, n",
    [
        (stats.pareto(1.5), 4),
        (stats.poisson(1), 12),
        (pc.GaussianCopula([stats.lognorm(0.6)] * 5, 0.4), 5),
        (pc.GaussianMixture([0.92, 0.08], [np.zeros(4), np.arange(4)], [1, 4]), 4),
    ],
)
def test_other_laws_are_close_to_the_solver_and_safe(law, n):
    m, rng = portfolio(law, n, 0.9), np.random.default_rng(0)
    assert one_pass(m) <= refined(portfolio(law, n, 0.9)) * 1.03
    draws = law.sample(400_000, rng) if hasattr(law, "sample") else law.rvs((400_000, n), rng)
    for direction in directions(n, 8)[:: n // 2]:
        assert np.mean(draws @ direction > bound_in(m, direction) + 1e-7) <= 0.1015


@pytest.mark.parametrize("n", [2, 3, 8])
def test_points_are_held_exactly_at_the_optimum(n):
    points = np.random.default_rng(n).lognormal(size=(60, n))
    m = portfolio(pc.Empirical(points), n, 0.9)
    assert one_pass(m) <= refined(portfolio(pc.Empirical(points), n, 0.9)) * 1.01
    rows, vertices = directions(n, 500), m.risk.expansion.vertices
    assert (rows @ points.T > (rows @ vertices.T).max(axis=1, keepdims=True) + 1e-9).mean(
        1
    ).max() <= 0.1
    assert m.risk.expansion.guarantee == "safe"


@given(st.integers(0, 10**6), st.integers(2, 9))
def test_a_graded_norm_is_exact_where_it_touches_and_never_short(seed, n):
    from scipy.optimize import linprog

    touch, other = np.random.default_rng(seed).normal(size=(2, n))
    touch /= np.linalg.norm(touch)
    rows, norm, ratio = graded_norm(touch)
    for y, most in ((3 * touch, 1), (other, ratio), (-touch, ratio)):
        least = linprog(norm[n:], rows[:, n:], -rows[:, :n] @ y).fun / np.linalg.norm(y)
        assert 1 - 1e-7 <= least <= most + 1e-7


@pytest.mark.parametrize("fault", ["no objective", "infeasible", "no value", "nonlinear"])
def test_a_model_that_cannot_be_solved_yet_still_transforms(fault):
    m = portfolio(stats.gamma(2), 5)
    m.later = pyo.Param(mutable=True)
    extra = {"infeasible": m.u[0] >= 2, "no value": m.u[0] <= m.later, "nonlinear": m.t**3 <= 1e6}
    if fault == "no objective":
        m.cost.deactivate()
    else:
        m.extra = pyo.Constraint(expr=extra[fault])
    with pytest.warns(pc.ChanceWarning, match="no optimum is known"):
        transform(m, solver="highs")
    m.cost.activate()
    m.del_component("extra")
    assert 1 <= optimum(m) / (stats.gamma(10).ppf(0.95) / 5) <= 1.1


def test_a_known_loss_is_given_as_a_figure():
    m = portfolio(stats.expon(), 2, 0.6)
    m.other = pc.RandomParam(range(4), distribution=stats.gamma(2))
    m.v = pyo.Var(range(4), bounds=(0, 1))
    m.slack = pc.ChanceConstraint(expr=sum(m.other[k] * m.v[k] for k in m.v) <= 99, p=0.9)
    with pytest.warns(pc.ChanceWarning, match=r"'risk'.*lose \d+\.\d% of the optimum") as caught:
        found = one_pass(m, max_vertices=5)
    assert f"{1 - refined(m) / found:.1%}" in str(caught[0].message)


def unlikely(law, n):
    m = portfolio(law, n)
    m.risk.set_probability(0.1)
    return m


@pytest.mark.parametrize("n", [1, 2, 7])
def test_below_one_half_a_tangent_is_tight_and_safe(n):
    m = unlikely(stats.norm(1, np.linspace(0.3, 0.2, n)), n)
    assert one_pass(m) == pytest.approx(1 + 0.3 * stats.norm.ppf(0.1))
    for direction in directions(n, 5)[:8]:
        spread = np.linalg.norm(direction * np.linspace(0.3, 0.2, n))
        assert stats.norm.cdf(bound_in(m, direction), direction.sum(), spread) >= 0.1 - 1e-6


def test_below_one_half_other_laws_are_fitted_or_warned_of():
    assert one_pass(unlikely(stats.uniform(), 2)) == pytest.approx(0.1, abs=0.01)
    with pytest.warns(pc.ChanceWarning, match="below p=0.5"):
        transform(unlikely(stats.uniform(), 2), preliminary_solve=False)


def test_an_integer_model_gets_few_rows():
    counts = []
    for domain in (pyo.Reals, pyo.Integers):
        m = portfolio(stats.gamma(2), 12)
        m.u.setub(50)
        m.u.domain = domain
        m.budget.set_value(sum(m.u.values()) == 120)
        one_pass(m)
        counts.append(m.nconstraints())
        assert pc.check(m).ok
    assert counts[1] < 0.7 * counts[0]


def test_a_law_for_each_hour():
    a, b = np.random.default_rng(0).uniform(1.5, 5, (2, 300))
    m = cover(stats.norm())
    m.gas, m.wind = pyo.Var(range(300)), pc.RandomParam(range(300), distribution=stats.beta(a, b))
    m.hours = pc.ChanceConstraint(
        range(300), rule=lambda m, t: m.gas[t] + m.wind[t] * m.x >= 9, p=0.9
    )
    m.cost.set_value(sum(m.gas.values()) + 300 * m.x)
    for route in (refined, one_pass):
        route(m)
        assert values(m.gas) == pytest.approx(9 - Z95 * stats.beta.ppf(0.1, a, b))
        assert [pc.check(m)[m.hours[t]].achieved for t in (0, 299)] == pytest.approx(
            [0.9] * 2, abs=1e-5
        )
    assert max(len(each.expansion.rows) for each in m.hours.values()) <= 2


def test_many_skewed_kernels_get_few_rows_each():
    import wind_dispatch

    grid = wind_dispatch.load_grid("case118_ieee")
    laws = wind_dispatch.skewed_wind(grid)
    m, best = (wind_dispatch.build(grid, laws) for _ in range(2))
    assert one_pass(m) - refined(best) <= 0.02 * (best.cost() - 821.45134)
    assert truth.lowest_grid_probability(grid, m, laws, 200_000) >= 0.99 - 7e-4
    assert m.nconstraints() < 20_000
