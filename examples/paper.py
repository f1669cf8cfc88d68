"""The two examples of Vasil'eva and Kan (2019), with their tables and kernel pictures."""

import argparse

import numpy as np
import pyomo.environ as pyo
from scipy import stats

from pyomo_chance import ChanceConstraint, RandomParam, check, kernel

UNIFORM = stats.uniform(0, 1)


def build(first_limit=1, distribution=UNIFORM):
    m = pyo.ConcreteModel()
    m.u = pyo.Var([1, 2], within=pyo.NonNegativeReals)
    m.budget = pyo.Constraint(expr=m.u[1] + m.u[2] <= 1)
    m.goal = pyo.Objective(expr=m.u[1] - 2 * m.u[2], sense=pyo.maximize)
    m.xi = RandomParam([1, 2], distribution=distribution)
    m.first = ChanceConstraint(expr=m.u[1] * m.xi[1] - m.u[2] * m.xi[2] <= first_limit, p=0.9)
    m.second = ChanceConstraint(expr=3 * m.u[1] * m.xi[1] - m.u[2] * m.xi[2] <= 2, p=0.7)
    return m


def solved(m, directions=None):
    pyo.TransformationFactory("chance.kernel_polyhedral").apply_to(m, directions=directions)
    pyo.SolverFactory("highs").solve(m)
    return m


def draw(path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(10, 4.6), layout="constrained")
    for ax, directions in zip(axes, (16, 128)):
        kernel(UNIFORM, 0.9, directions, dimension=2).plot(ax, p=[0.7])
        ax.set_title(f"The uniform square, N = {directions}")
    figure.savefig(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--observations", type=int, help="also from a sample; the paper's has 10^6")
    parser.add_argument("--picture", help="draw the kernels into this file")
    options, laws = parser.parse_args(), {"exact": UNIFORM}
    if count := options.observations:
        laws[f"{count} observations"] = np.random.default_rng(0).random((count, 2))
    for number, first_limit, exact in ((1, 1, 20 / 21), (2, 0.5, 5 / 9)):
        print(f"Example {number}: the optimum is u = ({exact:.6f}, 0)")
        print("    N  quantiles                     u1        u2")
        for source, law in laws.items():
            for directions in (16, 128):
                m = solved(build(first_limit, law), directions)
                print(f"{directions:5}  {source:<22}{m.u[1].value:10.6f}{m.u[2].value:10.6f}")
        print(check(solved(build(first_limit))), end="\n\n")
    if options.picture:
        draw(options.picture)
