"""Sell water at varying prices, while the level stays within its band in all periods together."""

import argparse
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
from scipy import stats

from pyomo_chance import ChanceConstraint, RandomParam, check

P, MOST_RELEASED = 0.9, 20


def river(periods, seed=0):
    """Seasonal inflows with a correlation of 0.6 from one period to the next."""
    t = np.arange(periods)
    cov = 4 * 0.6 ** abs(t[:, None] - t)
    prices = (
        1 + np.sin(np.pi * t / 6 + 2) / 2 + np.random.default_rng(seed).uniform(0, 0.3, periods)
    )
    inflow = stats.multivariate_normal(10 + 3 * np.sin(np.pi * t / 6), cov)
    return SimpleNamespace(inflow=inflow, prices=prices, band=2.15 * np.sqrt(cov.sum()))


def build(data):
    m, periods = pyo.ConcreteModel(), range(len(data.prices))
    m.release = pyo.Var(periods, bounds=(0, MOST_RELEASED))
    m.inflow = RandomParam(periods, distribution=data.inflow)
    m.income = pyo.Objective(
        expr=sum(data.prices[t] * m.release[t] for t in periods), sense=pyo.maximize
    )
    levels = [sum(m.inflow[s] - m.release[s] for s in range(t + 1)) for t in periods]
    m.in_band = ChanceConstraint(expr=[(-data.band, level, data.band) for level in levels], p=P)
    return m


def sampled_levels(m, data, count):
    releases = [each.value for each in m.release.values()]
    return np.cumsum(data.inflow.rvs(count, random_state=1) - releases, axis=1)


def draw(levels, band, path):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(layout="constrained")
    stays = (np.abs(levels) <= band).all(axis=1)
    ax.axhspan(-band, band, color="0.93")
    ax.plot(levels[stays].T, color="C0", alpha=0.15)
    ax.plot(levels[~stays].T, color="#c0392b", alpha=0.5)
    ax.set(
        xlabel="period", ylabel="level, from the start", title="Paths that leave the band are red"
    )
    figure.savefig(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", help="a file for a plot of sampled levels; needs Matplotlib")
    picture, data = parser.parse_known_args()[0].picture, river(24)
    m = build(data)
    pyo.assert_optimal_termination(pyo.SolverFactory("chance").solve(m))
    print(f"Income: {m.income():.2f}\n{check(m)}")
    levels = sampled_levels(m, data, 400_000)
    print(f"It stays in its band in {(abs(levels) <= data.band).all(axis=1).mean():.1%} of draws.")
    if picture:
        draw(levels[:200], data.band, picture)
