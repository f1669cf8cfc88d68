"""Small models and routes that many tests share."""

import io
import pickle
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_chance
from pyomo_chance import ChanceConstraint, RandomParam

ROOT = Path(__file__).parents[1]
Z95 = stats.norm.ppf(0.95)


def transform(m, name="kernel_polyhedral", **options):
    pyo.TransformationFactory(f"chance.{name}").apply_to(m, **options)
    return m


def solver(name):
    if name not in pyo.SolverFactory:
        pytest.skip(f"this Pyomo has no {name}")
    found = pyo.SolverFactory(name)
    if not found.available(exception_flag=False):
        pytest.skip(f"{name} is not installed")
    return found


def optimum(m, name="highs", **options):
    pyo.assert_optimal_termination(solver(name).solve(m, **options))
    (objective,) = m.component_data_objects(pyo.Objective, active=True)
    return pyo.value(objective)


def one_pass(m, **options):
    return optimum(transform(m, **options))


def refined(m, **options):
    pyo.assert_optimal_termination(pyo.SolverFactory("chance").solve(m, **options))
    (objective,) = m.component_data_objects(pyo.Objective, active=True)
    return pyo.value(objective)


both_routes = pytest.mark.parametrize("route", [one_pass, refined])


def values(variable):
    return np.array([each.value for each in variable.values()])


def printed(component):
    stream = io.StringIO()
    component.pprint(ostream=stream)
    return stream.getvalue()


def cover(distribution, p=0.95):
    """The least x that covers a random demand: its p-quantile."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-1e6, 1e6))
    m.demand = RandomParam(distribution=distribution)
    m.enough = ChanceConstraint(expr=m.x >= m.demand, p=p)
    m.cost = pyo.Objective(expr=m.x)
    return m


def products(domain=pyo.Reals, p=0.95):
    """Two products that share a resource, of which each uses a normal amount."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, 50), domain=domain)
    m.use = RandomParam([0, 1], distribution=[stats.norm(1, 0.2), stats.norm(2, 0.5)])
    m.fits = ChanceConstraint(expr=m.use[0] * m.x[0] + m.use[1] * m.x[1] <= 20, p=p)
    m.most = pyo.Constraint(expr=m.x[0] <= 8)
    m.gain = pyo.Objective(expr=3 * m.x[0] + 5 * m.x[1] + 7, sense=pyo.maximize)
    return m


# Its optimum has x[0] = 8 and 2 x[1] + z √(1.6² + x[1]²/4) = 12. That in integers is at (7, 4).
PRODUCTS = 31 + 5 * min(np.roots([4 - Z95**2 / 4, -48, 144 - (1.6 * Z95) ** 2]))
INTEGER_PRODUCTS = 48


def portfolio(distribution, index, p=0.95):
    """The least t with P(uᵀξ ≤ t) ≥ p, over weights u that sum to one."""
    index = list(range(index)) if isinstance(index, int) else index
    m = pyo.ConcreteModel()
    m.u = pyo.Var(index, bounds=(0, 1))
    m.t = pyo.Var()
    m.budget = pyo.Constraint(expr=sum(m.u.values()) == 1)
    m.xi = RandomParam(index, distribution=distribution)
    m.risk = ChanceConstraint(expr=sum(m.xi[i] * m.u[i] for i in index) <= m.t, p=p)
    m.cost = pyo.Objective(expr=m.t)
    return m


def free_form(distribution, n, p):
    """A constraint whose direction may be any, so that its rows must be safe in all of them."""
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(n))
    m.t = pyo.Var()
    m.xi = RandomParam(range(n), distribution=distribution)
    m.risk = ChanceConstraint(expr=sum(m.xi[i] * m.u[i] for i in range(n)) <= m.t, p=p)
    return m


def directions(n, count):
    """Directions all over the sphere, with the axes and some just beside them."""
    rng, axes = np.random.default_rng(7), np.vstack([np.eye(n), -np.eye(n)])
    beside = [axes + size * rng.normal(size=axes.shape) for size in (1e-6, 1e-3, 0.03, 0.03)]
    return np.vstack([rng.normal(size=(count, n)), axes, *beside])


def risks(vertices, rows, points, weights=None):
    """For each direction, the mass of the points that lie beyond every vertex."""
    limits = (rows @ vertices.T).max(axis=1)
    beyond = (points @ row > limit + 1e-9 for row, limit in zip(rows, limits))
    return np.array([np.average(each, weights=weights) for each in beyond])


def sobol(marginals, power=19):
    """Even draws, whose error in a probability is far below that of independent ones."""
    uniforms = stats.qmc.Sobol(len(marginals), seed=3).random_base2(power) + 2.0**-31
    return np.array([law.ppf(column) for law, column in zip(marginals, uniforms.T)]).T


STABLE_NAMES = {
    *(("pyomo_chance", name) for name in pyomo_chance.__all__),
    ("pyomo_chance.stored", "blank"),
    ("pyomo_chance.stored", "blank_normal"),
    ("pyomo_chance.stored", "stored_type"),
}


def unstable_names(contents):
    """The names of ours in a pickle that are not stable ones."""
    names = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            names.add((module, name))
            return super().find_class(module, name)

    Listing(io.BytesIO(contents)).load()
    return {each for each in names if each[0].startswith("pyomo_chance")} - STABLE_NAMES
