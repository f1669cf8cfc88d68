"""Choose the radius of ``Near`` on observations that the plan has not seen.

A ship is loaded with 15 goods of random weight. For each radius the plan is made on half of the
observations, and its risk is measured on the other half. ``--picture=FILE`` plots that.
"""

import argparse

import numpy as np
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, Near, RandomParam, check

GOODS, RISK = 15, 0.05
RADII = (0.0001, 0.001, 0.002, 0.004, 0.008, 0.016, 0.032)


def loading(values, distribution):
    m = pyo.ConcreteModel()
    m.take = pyo.Var(range(GOODS), bounds=(0, 100))
    m.weight = RandomParam(range(GOODS), distribution=distribution)
    m.value = pyo.Objective(expr=sum(values[k] * m.take[k] for k in m.take), sense=pyo.maximize)
    m.fits = ChanceConstraint(expr=sum(m.weight[k] * m.take[k] for k in m.take) <= 100, p=1 - RISK)
    return m


def sweep(values, seen, unseen):
    """For each radius: the value of the plan, and its report on the other observations."""
    for radius in RADII:
        m = loading(values, Near(seen, wasserstein=radius))
        pyo.SolverFactory("chance").solve(m)
        yield radius, m.value(), check(m, unseen, confidence=0.8)[0]


def draw(points, file):
    import matplotlib.pyplot as plt

    _, ax = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
    costs = [100 * (1 - value / points[0][1]) for _, value, _ in points]
    risks, lows, highs = (
        100 - 100 * np.array([(x.achieved, x.upper, x.lower) for *_, x in points]).T
    )
    ax.errorbar(costs, risks, [risks - lows, highs - risks], marker="o", capsize=3)
    for (radius, *_), cost, risk in zip(points, costs, risks):
        ax.annotate(f"{radius:g}", (cost, risk), (6, 5), textcoords="offset points")
    ax.axhline(100 * RISK, color="#c0392b", linestyle="--", label="risk asked for")
    ax.set(xlabel="cost of the radius, in % of the value", ylabel="held-out risk, in %")
    ax.legend()
    plt.savefig(file, dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture")
    picture = parser.parse_known_args()[0].picture

    rng = np.random.default_rng(1)
    means = rng.uniform(1, 2, GOODS)
    values = means * rng.uniform(0.95, 1.15, GOODS)
    history = means * rng.lognormal(0, rng.uniform(0.2, 0.6, GOODS), (1000, GOODS))
    points = list(sweep(values, history[:500], history[500:]))
    for radius, value, row in points:
        print(f"radius {radius:<6g} value {value:.1f}  held-out risk {1 - row.achieved:.1%}")
    enough = [radius for radius, _, row in points if row.lower >= 1 - RISK]
    print(f"The least radius that keeps the risk, with room for its error, is {enough[0]:g}.")
    if picture:
        draw(points, picture)
