"""The workloads: for each, the product, its peers, and a verdict that does not use the package."""

from functools import partial

import design_workloads
import joint_workloads
import models
import numpy as np
import operating_workloads
import paper
import peers
import pyomo.environ as pyo
import recourse_workloads
import row_workloads
import tail_workloads
import truth
import two_stage_workloads
import wind_dispatch
from case import Case
from scipy import stats

from pyomo_chance import kernel


def normal_portfolio(n, solve):
    mean, cov = truth.factor_losses(n)

    def judge(m, answers):
        u, best = models.values(m.u), answers["cone"]
        sd = np.sqrt(u @ cov @ u)
        optimum = mean @ best + stats.norm.ppf(truth.P) * np.sqrt(best @ cov @ best)
        remark = f"{(m.t.value - optimum) / sd:.1e} sd from the optimum"
        return m.t.value, stats.norm.cdf(m.t.value, mean @ u, sd), remark

    law = stats.multivariate_normal(mean, cov)
    cone = partial(peers.cone_portfolio, mean, cov)
    return Case(partial(models.portfolio, n, law), solve, judge, {"cone": cone})


def gamma_portfolio(n, draws, seconds):
    losses = truth.GammaLosses(n)

    def judge(m, answers):
        u, optimum = models.values(m.u), losses.optimum()
        reached = {"ours": m.t.value, **{k: losses.quantile(v) for k, v in answers.items()}}
        errors = [f"{k} {(v - optimum) / losses.spread(u):.1e}" for k, v in reached.items()]
        return m.t.value, losses.cdf(u, m.t.value), f"sd from the optimum: {', '.join(errors)}"

    rivals = {
        "CVaR": lambda: peers.cvar_portfolio(losses.sample(draws)),
        "big-M": lambda: peers.big_m_portfolio(losses.sample(draws // 10), seconds),
    }
    declare = partial(models.portfolio, n, losses.marginals())
    return Case(declare, models.refined, judge, rivals, ("big-M",))


def stock_portfolio(days, held_out, seconds):
    from skfolio.datasets import load_sp500_dataset

    history = -100 * load_sp500_dataset().pct_change().dropna().to_numpy()
    losses, unseen = history[days], history[held_out]

    def judge(m, answers):
        weights, remarks = {"ours": models.values(m.u), **answers}, []
        for name, data in (("in-sample", losses), ("held-out", unseen)):
            risks = [
                f"{k} {truth.value_at_risk(data @ u):.3f}" for k, u in weights.items() if len(data)
            ]
            remarks += [f"{name} VaR: {', '.join(risks)}"] * bool(risks)
        return m.t.value, np.mean(losses @ weights["ours"] <= m.t.value), "; ".join(remarks)

    rivals = {
        "big-M": partial(peers.big_m_portfolio, losses, seconds),
        "CVaR": partial(peers.cvar_portfolio, losses),
    }
    return Case(partial(models.portfolio, 20, losses), models.refined, judge, rivals, ("big-M",))


def normal_dispatch(name):
    grid = wind_dispatch.load_grid(name)
    wind = wind_dispatch.normal_wind(grid)

    def judge(m, answers):
        premium = answers["cone"] - peers.cone_dispatch(grid, p=0.5)
        remark = f"error {abs(m.cost() - answers['cone']) / premium:.0e} of the risk premium"
        return m.cost(), truth.lowest_grid_probability(grid, m, wind), remark

    cone = partial(peers.cone_dispatch, grid)
    return Case(partial(wind_dispatch.build, grid, wind), models.refined, judge, {"cone": cone})


def skewed_dispatch(name):
    grid = wind_dispatch.load_grid(name)
    wind = wind_dispatch.skewed_wind(grid)

    def as_normal():
        return models.refined(wind_dispatch.build(grid, wind_dispatch.normal_wind(grid)))

    def judge(m, answers):
        ours, normal = (
            truth.lowest_grid_probability(grid, x, wind) for x in (m, answers["normal wind"])
        )
        return m.cost(), ours, f"the normal answer keeps {normal:.4f}"

    return Case(
        partial(wind_dispatch.build, grid, wind), models.refined, judge, {"normal wind": as_normal}
    )


def paper_example():
    vertices = [kernel(stats.uniform(), p, 128, dimension=2).vertices for p in (0.9, 0.7)]

    def judge(m, _):
        return m.goal(), 2 / 3 / m.u[1].value, f"{abs(m.goal() - 20 / 21):.0e} from 20/21"

    by_hand = partial(peers.paper_rows, *vertices)
    return Case(paper.build, partial(models.one_pass, directions=128), judge, {"by hand": by_hand})


def many_constraints(count, solve):
    def judge(m, _):
        feeds = models.values(m.feed).reshape(count, 2)
        demand = np.random.default_rng(0).uniform(1, 2, count)
        spreads = np.linalg.norm(feeds * [0.2, 0.25], axis=1)
        return m.cost(), stats.norm.sf(demand, feeds.sum(axis=1), spreads).min(), ""

    return Case(partial(models.plants, count), solve, judge)


def many_observations(count, solve):
    losses = np.random.default_rng(0).lognormal(0, [0.3, 0.4, 0.5], (count, 3))

    def judge(m, _):
        return m.t.value, np.mean(losses @ models.values(m.u) <= m.t.value + 1e-9), "in-sample"

    return Case(partial(models.portfolio, 3, losses), solve, judge)


def long_joint(periods):
    def judge(m, _):
        demand = np.random.default_rng(1).gamma(4, 2.5, (400_000, periods))
        held = (np.cumsum(models.values(m.supply) - demand, axis=1) >= 0).all(axis=1).mean()
        split = pyo.value(models.one_pass(models.reservoir(periods)).cost)
        return m.cost(), held, f"splitting the risk costs {split:.1f}"

    return Case(partial(models.reservoir, periods), models.refined, judge)


def cases(quick):
    """A function that makes each case, by its name."""
    found, seconds = {}, 0.2 if quick else 60
    routes = {"solver": models.refined, "transformed": models.one_pass}
    highs_alone = partial(models.refined, solver="highs")
    for n in [10] if quick else [100, 400, 1000]:
        found[f"normal portfolio of {n:,}, solver"] = partial(normal_portfolio, n, models.refined)
    for n in [10] if quick else [100, 300]:
        found[f"normal portfolio of {n}, transformed"] = partial(
            normal_portfolio, n, models.one_pass
        )
        found[f"normal portfolio of {n}, solver on HiGHS alone"] = partial(
            normal_portfolio, n, highs_alone
        )
    for n in [10] if quick else [50, 200]:
        found[f"gamma portfolio of {n}"] = partial(
            gamma_portfolio, n, 500 if quick else 5000, seconds / 3
        )
    windows = {
        "last 1,000 days": (slice(-1000, None), slice(-2000, -1000)),
        "first 6,000 days": (slice(6000), slice(6000, None)),
        "all 8,312 days": (slice(None), slice(0)),
    }
    for name in list(windows)[: 1 if quick else None]:
        found[f"20 stocks, {name}"] = partial(stock_portfolio, *windows[name], seconds)
    grids = {"118 buses": "case118_ieee", "2,746 buses": "case2746wp_k"}
    for wind, make in (("normal", normal_dispatch), ("skewed", skewed_dispatch)):
        for name in list(grids)[: 1 if quick else None]:
            found[f"grid of {name}, {wind} wind"] = partial(make, grids[name])
    found["the paper's example"] = paper_example
    for route, solve in routes.items():
        for count in [10] if quick else [1000, 10_000]:
            found[f"growth, {count:,} constraints, {route}"] = partial(
                many_constraints, count, solve
            )
        for count in [200] if quick else [100_000, 1_000_000]:
            found[f"growth, {count:,} observations, {route}"] = partial(
                many_observations, count, solve
            )
    periods = 5 if quick else 100
    found[f"gamma reservoir, {periods} periods"] = partial(long_joint, periods)
    modules = row_workloads, joint_workloads, recourse_workloads, operating_workloads
    for others in (*modules, tail_workloads, two_stage_workloads, design_workloads):
        found.update(others.cases(quick))
    return found
