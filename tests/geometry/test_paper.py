"""The facts of Vasil'eva and Kan (2019)."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from support import directions, one_pass, portfolio, transform, values

from pyomo_chance import ChanceConstraint, RandomParam, kernel
from pyomo_chance.arrays import unit_rows
from pyomo_chance.geometry.polytope import support

UNIFORM = stats.uniform(0, 1)
EXAMPLES = pytest.mark.parametrize("limit, best", [(1, 20 / 21), (0.5, 5 / 9)])


def example(limit, form, law=UNIFORM):
    m = pyo.ConcreteModel()
    m.u = pyo.Var([1, 2], within=pyo.NonNegativeReals)
    m.budget = pyo.Constraint(expr=m.u[1] + m.u[2] <= 1)
    m.goal = pyo.Objective(expr=m.u[1] - 2 * m.u[2], sense=pyo.maximize)
    if form == "expression":
        m.xi = RandomParam([1, 2], distribution=law)
        m.first = ChanceConstraint(expr=m.u[1] * m.xi[1] - m.u[2] * m.xi[2] <= limit, p=0.9)
        m.second = ChanceConstraint(expr=3 * m.u[1] * m.xi[1] - m.u[2] * m.xi[2] <= 2, p=0.7)
    else:
        shared = {"variables": m.u, "distribution": law}
        m.first = ChanceConstraint(theta=np.diag([1, -1]), gamma=-limit, p=0.9, **shared)
        m.second = ChanceConstraint(theta=np.diag([3, -1]), gamma=-2, p=0.7, **shared)
    return m


@EXAMPLES
@pytest.mark.parametrize("net", [None, 16, 128])
@pytest.mark.parametrize("form", ["expression", "matrices"])
def test_examples(limit, best, form, net):
    m = example(limit, form)
    one_pass(m, directions=net)
    assert values(m.u) == pytest.approx([best, 0], abs=1e-6)
    assert len(m.first.expansion.rows) == len(m.first.expansion.vertices) <= (net or 1000)


@EXAMPLES
def test_examples_from_a_million_observations(limit, best):
    m = example(limit, "expression", np.random.default_rng(0).random((10**6, 2)))
    assert one_pass(m, directions=16) == pytest.approx(best, abs=2e-3)
    assert m.first.expansion.guarantee == "estimated"


@pytest.mark.parametrize("p", [0.6, 0.9, 0.99])
def test_kernel_of_the_uniform_square(p):
    found = kernel(UNIFORM, p, dimension=2)
    products = np.prod(0.5 - np.abs(found.vertices - 0.5), axis=1)
    assert products == pytest.approx((1 - p) / 2, rel=0.02)
    assert found.is_regular and not found.is_empty
    assert (found.vertices @ found.normals.T <= found.offsets + 1e-9).all()


@pytest.mark.parametrize("law", [stats.norm(3, 2), stats.cauchy(3), stats.uniform(2, 2)])
def test_kernel_at_one_half_is_the_median(law):
    assert kernel(law, 0.5, dimension=2).vertices == pytest.approx(np.array([[3, 3]]), abs=1e-4)


@pytest.mark.parametrize("law", [stats.expon(), stats.lognorm(1)])
def test_skewed_kernel_is_empty_near_one_half(law):
    found = kernel(law, 0.53, dimension=2)
    assert found.is_empty and not found.is_regular and not len(found.vertices)


def test_quantiles_of_a_regular_kernel_are_subadditive():
    found = kernel([UNIFORM, stats.laplace()], 0.8, 64)
    sums = found.normals + np.roll(found.normals, 2, axis=0)
    between = np.roll(found.normals, 1, axis=0)
    weights = np.array(
        [np.linalg.solve(np.c_[a, s - a], c) for a, s, c in zip(found.normals, sums, between)]
    )
    bound = weights[:, 0] * found.offsets + weights[:, 1] * np.roll(found.offsets, 2)
    assert (np.roll(found.offsets, 1) <= bound + 1e-4).all()


@pytest.mark.parametrize("n, count, vertices, excess", [(2, 128, 128, 6e-4), (3, 866, 1728, 8e-3)])
def test_the_net_on_the_cube(n, count, vertices, excess):
    found = kernel(stats.norm(), 0.95, count, dimension=n)
    assert len(found.normals) == count and len(found.vertices) <= vertices
    reach = np.linalg.norm(found.vertices, axis=1) / stats.norm.ppf(0.95)
    assert reach.min() > 1 and reach.max() < 1 + excess


def test_cauchy_kernel_is_a_square():
    vertices, rows = kernel(stats.cauchy(), 0.9, dimension=2).vertices, directions(2, 50)
    exact = stats.cauchy.ppf(0.9) * np.abs(rows).sum(axis=1)
    assert (rows @ vertices.T).max(axis=1) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("stretch", [[1, 1, 1], [30, 1, 0.01]])
def test_sorting_directions_into_sectors_finds_the_same_support(stretch):
    rng = np.random.default_rng(0)
    vertices, rows = unit_rows(rng.normal(size=(2, 3000, 3))) * stretch + [[[5]], [[0]]]
    assert support(vertices, rows)[0] == pytest.approx((rows @ vertices.T).max(axis=1), abs=1e-12)


def test_a_net_that_is_grown_on_splines_has_true_quantiles_and_keeps_tol():
    """A sum of exponentials with unlike positive weights has a formula."""
    m = transform(portfolio(stats.expon(), 3), formulation="vertices", preliminary_solve=False)
    rows = unit_rows(np.random.default_rng(0).uniform(0.05, 1, (500, 3)))
    others = np.stack([np.roll(rows, k, axis=1) for k in (1, 2)])
    weights = (rows / (rows - others)).prod(axis=0)

    def risks(limits):
        return (weights * np.exp(-limits[:, None] / rows)).sum(axis=1)

    limits = (rows @ m.risk.expansion.vertices.T).max(axis=1)
    assert risks(limits).max() <= 0.05 * 1.001 and risks(limits - 1.2e-3).min() >= 0.05
