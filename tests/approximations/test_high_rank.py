import importlib

import numpy as np
import pyomo.environ as pyo
import pytest
from benchmarks import truth
from scipy import stats
from support import Z95, both_routes, one_pass, optimum, portfolio, refined, transform, values

import pyomo_chance as pc


def peers():
    pytest.importorskip("cvxpy")
    return importlib.import_module("benchmarks.peers")


def normal_case(n):
    mean, cov = truth.factor_losses(n)
    best = peers().cone_portfolio(mean, cov)
    spread = np.sqrt(best @ cov @ best)
    return portfolio(stats.multivariate_normal(mean, cov), n), mean @ best + Z95 * spread, spread


@pytest.mark.parametrize("n", [4, 100])
def test_the_lifted_polytope_contains_the_ellipsoid(n):
    m, best, spread = normal_case(n)
    assert -1e-6 <= (one_pass(m) - best) / spread <= 1e-3
    assert (m.risk.expansion.formulation, m.risk.expansion.guarantee) == ("lifted", "safe")


@pytest.mark.parametrize("engine", [None, "highs"])
def test_the_solver_on_a_normal_portfolio(engine):
    m, best, spread = normal_case(60)
    assert refined(m, solver=engine) == pytest.approx(best, abs=1e-4 * spread)


def test_conic_on_a_normal_portfolio():
    m, best, _ = normal_case(8)
    assert optimum(transform(m, "conic"), "scip_direct") == pytest.approx(best, rel=1e-5)


@both_routes
def test_student_t(route):
    m = portfolio(stats.multivariate_t(np.zeros(16), np.eye(16), df=4), 16)
    assert route(m) == pytest.approx(stats.t(4).ppf(0.95) / 4, rel=1e-3)


@pytest.mark.parametrize("engine", [None, "highs"])
def test_the_solver_on_a_gamma_portfolio(engine):
    losses = truth.GammaLosses(30)
    m = portfolio(losses.marginals(), 30)
    found, u = refined(m, solver=engine), values(m.u)
    assert found == pytest.approx(losses.optimum(), abs=1e-3 * losses.spread(u))
    assert found >= losses.quantile(u) - 2e-4 * losses.spread(u)


@pytest.mark.parametrize(
    "law, n, p",
    [
        (stats.gamma(0.5), 10, 0.95),
        (stats.gamma(2), 60, 0.999),
        (stats.poisson(1), 12, 0.9),
        (stats.cauchy(), 8, 0.9),
        (stats.pareto(1.5), 12, 0.99),
    ],
)
def test_without_an_optimum_other_laws_are_conservative_and_say_so(law, n, p):
    m = portfolio(law, n, p)
    m.again = pc.ChanceConstraint(expr=m.risk.expr, p=p)
    with pytest.warns(pc.ChanceWarning, match='conservative.*SolverFactory."chance"') as caught:
        one_pass(m, preliminary_solve=False)
    assert len(caught) == 1 and m.risk.expansion.touches_at is None
    failures = np.sum(law.rvs((50_000, n), random_state=0) @ values(m.u) > m.t() + 1e-7)
    assert failures <= stats.binom.ppf(0.999, 50_000, 1 - p)


def test_value_at_risk_on_real_returns_beats_cvar():
    losses = -pytest.importorskip("skfolio.datasets").load_sp500_dataset().pct_change().iloc[-700:]
    m = portfolio(losses, list(losses.columns))
    found, data = refined(m), losses.to_numpy()
    assert np.mean(data @ values(m.u) <= found) >= 0.95
    assert found <= 0.97 * truth.value_at_risk(data @ peers().cvar_portfolio(data))


@pytest.mark.parametrize("engine", [None, "highs"])
@pytest.mark.parametrize("wind", ["normal_wind", "skewed_wind"])
def test_the_118_bus_grid(wind, engine):
    import wind_dispatch

    grid = wind_dispatch.load_grid("case118_ieee")
    laws = getattr(wind_dispatch, wind)(grid)
    m = wind_dispatch.build(grid, laws)
    results = pyo.SolverFactory("chance").solve(m, solver=engine)
    assert results.solver.expanded < 40
    assert truth.lowest_grid_probability(grid, m, laws, 200_000) >= 0.99 - 7e-4
    if wind == "normal_wind":
        assert m.cost() == pytest.approx(821.893, abs=0.01 * (821.893 - 821.45134))
