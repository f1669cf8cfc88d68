"""Reliability-based design, beside OpenTURNS's first-order reliability method if that is there."""

import importlib.util
from functools import partial

import models
import numpy as np
import pyomo.environ as pyo
from case import Case
from scipy import optimize, stats

from pyomo_chance import ChanceConstraint, RandomParam

N = stats.norm
#: The bounds and the start of a and b, the mean and deviation of each normal u, v, w and z, the
#: cost, and the margins. From Dakota's tests, and from Youn and Choi (2004).
CANTILEVER = (
    [(1, 10)] * 2,
    [2.5, 4],
    [(4e4, 2e3), (2.9e7, 1.45e6), (500, 100), (1000, 100)],
    "a * b",
    [
        "u - 600 * z / (a * b^2) - 600 * w / (a^2 * b)",
        "2.2535 - 4e6 / (v * a * b) * ((z / b^2)^2 + (w / a^2)^2)^0.5",
    ],
)
MARGINS = [
    "(a + u)^2 * (b + v) / 20 - 1",
    "(a + u + b + v - 5)^2 / 30 + (a + u - b - v - 12)^2 / 120 - 1",
    "80 / ((a + u)^2 + 8 * (b + v) + 5) - 1",
]


def two_sizes(deviation):
    return [(0, 10)] * 2, [4, 4], [(0, deviation)] * 2, "a + b", MARGINS


def evaluated(formula, values):
    return eval(formula.replace("^", "**"), dict(zip("abuvwz", values)))


def first_order(bounds, start, normals, cost, margins, index):
    """SLSQP keeps the distance to the plane that stands for each limit."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    law = ot.JointDistribution([ot.Normal(*each) for each in normals])

    def distance(margin, x):
        formula = ot.SymbolicFunction(list("abuvwz"[: 2 + len(normals)]), [margin])
        function = ot.ParametricFunction(formula, [0, 1], list(x))
        output = ot.CompositeRandomVector(function, ot.RandomVector(law))
        search = ot.AbdoRackwitz()
        search.setStartingPoint(law.getMean())
        search.setCheckStatus(False)
        form = ot.FORM(search, ot.ThresholdEvent(output, ot.Less(), 0.0))
        form.run()
        return form.getResult().getGeneralisedReliabilityIndex() - index

    limits = [{"type": "ineq", "fun": partial(distance, each)} for each in margins]
    objective, options = partial(evaluated, cost), {"eps": 1e-4, "ftol": 1e-5}
    return optimize.minimize(objective, start, bounds=bounds, constraints=limits, options=options).x


def highest_risk(x, normals, margins):
    """By draws that are twice as wide, each weighted back."""
    scores = 2 * N.ppf(stats.qmc.Sobol(len(normals), seed=1).random_base2(20) + 2.0**-31)
    weights = 2.0 ** len(normals) * np.exp(-3 / 8 * (scores**2).sum(axis=1))
    values = [*x, *(mean + sd * column for (mean, sd), column in zip(normals, scores.T))]
    return max(np.mean(weights * (evaluated(each, values) < 0)) for each in margins)


def design(problem, risk):
    bounds, _, normals, cost, margins = problem

    def declare():
        m = pyo.ConcreteModel()
        m.x = pyo.Var([0, 1], bounds=lambda m, k: bounds[k])
        m.xi = RandomParam(range(len(normals)), distribution=[N(*each) for each in normals])
        leaves = [*m.x.values(), *m.xi.values()]
        m.safe = ChanceConstraint(margins, rule=lambda m, g: evaluated(g, leaves) >= 0, p=1 - risk)
        m.cost = pyo.Objective(expr=evaluated(cost, leaves))
        return m

    def judge(m, answers):
        plans = {"ours": models.values(m.x), **answers}
        risks = {name: highest_risk(x, normals, margins) for name, x in plans.items()}
        remarks = (
            f"{name} costs {evaluated(cost, x):.4f} at {risks[name] / risk:.3f} of the risk"
            for name, x in plans.items()
        )
        return m.cost(), 1 - risks["ours"], "; ".join(remarks)

    has_peer = importlib.util.find_spec("openturns")
    rivals = {"FORM": partial(first_order, *problem, N.isf(risk))} if has_peer else {}
    return Case(declare, models.refined, judge, rivals)


def cases(quick):
    found = {
        "design, two sizes, risk 0.023": partial(design, two_sizes(0.6), N.sf(2)),
        "design, two sizes, risk 1e-6": partial(design, two_sizes(0.3), 1e-6),
        "design, cantilever, risk 0.00135": partial(design, CANTILEVER, N.sf(3)),
    }
    return dict(list(found.items())[: 1 if quick else None])
