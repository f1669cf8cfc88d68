"""Models with every public component and distribution, in words that each release understands.

``python -m models_to_store FOLDER`` pickles them with whichever release is first on the path.
"""

import pickle
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo import dae
from pyomo.gdp import Disjunct, Disjunction
from scipy import stats

import pyomo_chance as pc

COV = np.array([[1, 0.6], [0.6, 2]])
TABLE = pd.DataFrame(np.random.default_rng(0).gamma(3, size=(120, 2)), columns=["b", "a"])
MODELS, SINCE = {}, {}


def model(since):
    def register(build, name=None):
        MODELS[name or build.__name__], SINCE[name or build.__name__] = build, since
        return build

    return register


def simulator(size, rng):
    return rng.normal(2, 1, (size, 2))


class Shifted(pc.Distribution):
    def __init__(self, shift):
        self.shift = shift

    def sample(self, size, rng):
        return self.shift + rng.normal(size=(size, 2))

    def quantile(self, directions, p):
        return self.shift * directions.sum(axis=1) + stats.norm.ppf(p) * np.hypot(*directions.T)


class Named(pc.Empirical):
    def __init__(self, points, name):
        super().__init__(points)
        self.name = name


def mix(distribution):
    m = pyo.ConcreteModel()
    m.u, m.t = pyo.Var(["a", "b"], bounds=(0.4, 0.6)), pyo.Var(bounds=(-100, 100))
    m.budget, m.cost = pyo.Constraint(expr=m.u["a"] + m.u["b"] == 1), pyo.Objective(expr=m.t)
    m.xi = pc.RandomParam(["a", "b"], distribution=distribution())
    m.risk = pc.ChanceConstraint(expr=sum(m.xi[k] * m.u[k] for k in m.u) <= m.t, p=0.9)
    return m


DISTRIBUTIONS = {
    "arrays": lambda: stats.norm([1, 2], [2, 1]),
    "dict": lambda: {"b": stats.uniform(0, 3), "a": 2},
    "discrete": lambda: [stats.poisson(3), 5],
    "student": lambda: stats.multivariate_t([1, 0], COV, df=5),
    "observations": lambda: TABLE,
    "weighted": lambda: pc.Empirical(TABLE[:12], np.arange(1, 13)),
    "mixture": lambda: pc.GaussianMixture([0.9, 0.1], [[0, 0], [3, 1]], [COV, 4]),
    "copula": lambda: pc.GaussianCopula([stats.expon(), stats.norm(2)], 0.7),
    "moments": lambda: pc.Moments([1, 2], COV),
    "sampler": lambda: pc.Sampler(simulator),
    "subclass": lambda: Shifted(3),
    "subclass of ours": lambda: Named(TABLE[:30], "mine"),
}
if hasattr(stats, "Normal"):
    DISTRIBUTIONS["new style"] = lambda: stats.Normal(mu=10, sigma=2)
for _name, _distribution in DISTRIBUTIONS.items():
    model("0.1.0")(partial(mix, _distribution), _name)
model("0.2.0")(partial(mix, lambda: stats.gaussian_kde(TABLE.T)), "density estimate")


def cover():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], bounds=(0, 500))
    m.cost = pyo.Objective(expr=m.x[1] + 2 * m.x[2])
    return m


def each_covered(m, k):
    return m.x[k] >= m.xi[k] + m.margin


@model("0.1.0")
def indexed():
    m = cover()
    m.xi = pc.RandomParam([1, 2], distribution=stats.gamma([3, 5]))
    m.level, m.margin = pyo.Param(initialize=0.8, mutable=True), pyo.Expression(expr=1)
    m.risk = pc.ChanceConstraint([1, 2], rule=each_covered, p={1: 0.9, 2: m.level})
    m.off = pc.ChanceConstraint(expr=m.x[1] >= 50 + m.xi[1], p=0.9)
    m.off.deactivate()
    return m


@model("0.1.0")
def joint():
    m = cover()
    m.xi = pc.RandomParam([1, 2], distribution=stats.norm(10, 2))
    m.risk = pc.ChanceConstraint(expr=[m.x[k] >= m.xi[k] for k in m.x], p=0.9)
    return m


@model("0.1.0")
def matrices():
    m = cover()
    m.need = pyo.Param(initialize=7, mutable=True)
    normal = stats.multivariate_normal([9, 5], COV)
    m.risk = pc.ChanceConstraint(
        variables=m.x, theta=-np.eye(2), gamma=m.need, distribution=normal, p=0.9
    )
    m.xi = pc.RandomParam(distribution=stats.uniform(1, 1))
    m.other = pc.ChanceConstraint(variables=m.x[2], alpha=[-1], beta=[1], distribution=m.xi, p=0.8)
    return m


@model("0.1.0")
def quantile():
    m = cover()
    m.cost.deactivate()
    m.xi = pc.RandomParam([1, 2], distribution=stats.norm([3, 3.2], [2, 1]))
    m.all = pyo.Constraint(expr=m.x[1] + m.x[2] == 1)
    m.risk = pc.QuantileObjective(expr=m.xi[1] * m.x[1] + m.xi[2] * m.x[2], p=0.9)
    m.unused = pc.QuantileObjective(expr=m.xi[1], p=0.9)
    m.unused.deactivate()
    return m


@model("0.1.0")
def disjuncts():
    m = cover()
    m.xi, m.first, m.second = pc.RandomParam(distribution=stats.norm(10)), Disjunct(), Disjunct()
    m.first.risk = pc.ChanceConstraint(expr=m.x[1] >= m.xi, p=0.9)
    m.second.fee = pyo.Constraint(expr=m.x[2] >= 50)
    m.either = Disjunction(expr=[m.first, m.second])
    return m


@model("0.1.0")
def one_constraint():
    m = cover()
    m.xi, m.margin = pyo.Param([1, 2], initialize=3, mutable=True), pyo.Expression(expr=1)
    m.met = pyo.Constraint([1, 2], rule=each_covered)
    pc.make_chance(m.met, 0.9, [(m.xi, stats.gamma([3, 5]))])
    return m


@model("0.2.0")
def confident():
    m = mix(lambda: pd.concat([TABLE, TABLE * 1.01, TABLE * 0.99]).sample(frac=1, random_state=0))
    m.risk.confidence = 0.9
    return m


@model("0.2.0")
def functions():
    m = cover()
    m.xi, m.rate = pc.RandomParam(distribution=stats.norm(1)), pyo.Param(initialize=1, mutable=True)
    m.miss = pyo.Expression(expr=m.xi - 0.5)
    m.risk = pc.ChanceConstraint(expr=pyo.exp(m.rate * m.xi) <= m.x[1], p=0.9)
    m.band = pc.ChanceConstraint(expr=abs(m.miss) <= m.x[2], p=0.8)
    m.cost.expr = pc.expected(m.xi * m.x[1]) + m.x[2]
    return m


@model("0.2.0")
def probability():
    m = cover()
    m.cost.deactivate()
    m.xi = pc.RandomParam(distribution=stats.norm(10, 2))
    m.all = pyo.Constraint(expr=m.x[1] + m.x[2] <= 13)
    m.likely = pc.ProbabilityObjective(expr=m.xi <= m.x[1])
    m.risk = pc.ChanceConstraint(expr=m.xi <= 20 * m.x[2], p=0.9)
    return m


def over_time(m, t):
    return m.y[t] >= m.xi[t]


@model("0.2.0")
def discretised():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.y, m.xi = pyo.Var(m.t), pc.RandomParam(m.t, distribution=stats.norm(2))
    m.risk = pc.ChanceConstraint(m.t, rule=over_time, p=0.9)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    m.cost = pyo.Objective(expr=sum(m.y.values()))
    return m


def balance(m, t):
    return m.stock[t] == (m.stock[t - 1] if t else 10) + m.make[t] - m.demand[t]


@model("0.2.0")
def whole_model():
    m = pyo.ConcreteModel()
    m.demand = pyo.Param([0, 1], initialize=20, mutable=True)
    m.price, m.wind = pyo.Param(initialize=2, mutable=True), pyo.Param(initialize=9, mutable=True)
    m.make, m.stock = pyo.Var([0, 1], bounds=(0, 60)), pyo.Var([0, 1], within=pyo.NonNegativeReals)
    m.size, m.sold = pyo.Var(), pyo.Var(bounds=(0, m.wind))
    m.balance = pyo.Constraint([0, 1], rule=balance)
    m.fits = pyo.Constraint(expr=m.stock[1] <= m.size)
    m.cost = pyo.Objective(expr=m.price * m.size + m.make[0] + m.make[1] + m.stock[1] - m.sold)
    random = [(m.demand, stats.norm([20, 30], 3)), (m.price, stats.uniform(1, 4))]
    random += [(m.wind, stats.uniform(4, 4))]
    recourse = [(m.make, lambda m, t: [m.demand[s] for s in range(t)]), (m.stock, [m.demand])]
    m.summary = pc.make_chance(m, 0.9, random, recourse=recourse)
    return m


@model("0.3.0")
def forecast():
    m = pyo.ConcreteModel()
    m.x, m.demand = pyo.Var([0, 1]), pyo.Param([0, 1], initialize=5, mutable=True)
    m.enough = pyo.Constraint([0, 1], expr={k: m.x[k] >= m.demand[k] for k in (0, 1)})
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    error = pc.Around(pc.Empirical([[k, k] for k in range(20)]))
    pc.make_chance(m, 0.8, [(m.demand, error)], joint=True)
    return m


def objective_of(m):
    (objective,) = m.component_data_objects(pyo.Objective, active=True)
    return pyo.value(objective)


def by_solver(m):
    results = pyo.SolverFactory("chance").solve(m)
    assert results.solver.verified
    return objective_of(m)


def by_highs(m):
    if any(m.component_data_objects(Disjunction, active=True)):
        pyo.TransformationFactory("gdp.bigm").apply_to(m)
    pyo.assert_optimal_termination(pyo.SolverFactory("appsi_highs").solve(m))
    return objective_of(m)


def by_rows(m):
    pyo.TransformationFactory("chance.kernel_polyhedral").apply_to(m)
    return by_highs(m)


def values_of(m):
    return {each.name: each.value for each in m.component_data_objects(pyo.Var)}


def store_all(folder):
    """Each model is solved first, so that its caches are full."""
    for name, build in MODELS.items():
        if SINCE[name] > pc.__version__:
            continue
        for route in (by_solver, by_rows):
            m = build()
            if (name, route, pc.__version__) == ("disjuncts", by_solver, "0.1.0"):
                optimum = by_rows(build())  # That solver took no Disjuncts.
            else:
                optimum, report = route(m), pc.check(m)
                m.report = None if name == "functions" else report  # 0.2.0 could not pickle that.
            stored = m, optimum, values_of(m)
            (folder / f"{name}, {route.__name__}").write_bytes(pickle.dumps(stored))
    m = indexed()
    parts = [m.risk[2], m.xi, m.x[1], pc.frontier(m, [0.8]), pc.kernel(TABLE, 0.8)]
    m, single = matrices(), one_constraint()
    for number, part in enumerate([*parts, m.xi, m.risk, single.met_chance[1]]):
        owner = getattr(part, "model", bool)()
        (folder / f"part {number}").write_bytes(pickle.dumps((part, owner)))
    single.met[1] = single.x[1] >= single.xi[1] + 11
    (folder / "edited").write_bytes(pickle.dumps(single))
    m = mix(lambda: stats.multivariate_t([1, 0], COV, df=5))
    m.xi.distribution.df = 50
    (folder / "written over").write_bytes(pickle.dumps(m))
    abstract = pyo.AbstractModel()
    abstract.x, abstract.margin = pyo.Var([1]), pyo.Param(initialize=1)
    abstract.xi = pc.RandomParam([1], distribution=stats.norm())
    abstract.risk = pc.ChanceConstraint([1], rule=each_covered, p=0.9)
    abstract.cost = pc.QuantileObjective(rule=first_and_noise, p=0.5)
    (folder / "abstract").write_bytes(pickle.dumps(abstract))


def first_and_noise(m):
    return m.x[1] + m.xi[1]


if __name__ == "__main__":
    import models_to_store  # Pickles must name this module, and not __main__.

    warnings.simplefilter("ignore")
    models_to_store.store_all(Path(sys.argv[1]))
