"""Each mistake gets an error that names its cause, and leaves the model as it was."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from support import cover, free_form, portfolio, printed, refined, solver, transform

import pyomo_chance as pc
from pyomo_chance import ChanceConstraint, ChanceError, ChanceWarning, RandomParam

NORMAL = stats.norm(10, 2)


def refused(m, action, *words):
    before = printed(m)
    with pytest.raises(ChanceError) as caught:
        action()
    assert all(word in str(caught.value) for word in words), caught.value
    assert printed(m) == before


@pytest.mark.parametrize("engine", ["highs", "appsi_highs", "scip_direct", "glpk", "cbc"])
def test_solving_an_untransformed_model(engine):
    m = cover(NORMAL)
    with pytest.raises(ValueError, match=r"chance\.kernel_polyhedral"):
        solver(engine).solve(m)
    assert m.x.value is None


@pytest.mark.parametrize("suffix", ["lp", "mps", "nl"])
def test_writing_an_untransformed_model(suffix, tmp_path):
    with pytest.raises(ValueError, match=r"chance\.kernel_polyhedral"):
        cover(NORMAL).write(str(tmp_path / f"model.{suffix}"))


@pytest.mark.parametrize("engine", ["highs", "appsi_highs"])
def test_a_constraint_added_after_a_warm_solve(engine):
    m, warm = transform(cover(NORMAL)), solver(engine)
    warm.solve(m)
    m.late = ChanceConstraint(expr=m.x >= 2 * m.demand, p=0.9)
    with pytest.raises(ValueError, match=r"'late'.*chance\.kernel_polyhedral"):
        warm.solve(m)


@pytest.mark.parametrize("route", [transform, refined])
@pytest.mark.parametrize("kind", ["Constraint", "Objective"])
def test_randomness_in_an_ordinary_component(route, kind):
    m = cover(NORMAL)
    if kind == "Objective":
        m.cost.set_value(m.demand * m.x)
    else:
        m.plain = pyo.Constraint(expr=m.x <= 3 * m.demand)
    refused(m, lambda: route(m), kind, "'demand'")


@pytest.mark.parametrize(
    "rule, word",
    [
        (lambda m, i: m.x == m.demand, "equality"),
        (lambda m, i: m.x + m.demand, "not an inequality"),
        (lambda m, i: float("nan") * m.x <= m.demand, "NaN"),
        (lambda m, i: m.x <= float("inf") * m.demand, "infinite"),
    ],
)
def test_bad_inequalities(rule, word):
    m = cover(NORMAL)
    m.index_ = pyo.Set(initialize=["a"])
    refused(
        m, lambda: m.add_component("c", ChanceConstraint(m.index_, rule=rule, p=0.9)), word, "c[a]"
    )


@pytest.mark.parametrize(
    "p, word",
    [(95, "0.95"), (0, "between"), (1.0001, "between"), (np.nan, "nan"), ("high", "number")],
)
def test_bad_p(p, word):
    m = cover(NORMAL)
    refused(
        m, lambda: m.add_component("c", ChanceConstraint(expr=m.x >= m.demand, p=p)), word, "'c'"
    )
    refused(m, lambda: setattr(m.enough, "p", p), word, "'enough'")


def test_p_below_one_half_warns():
    with pytest.warns(ChanceWarning, match="holding, not of failing.*0.95"):
        cover(NORMAL, p=0.05)


@pytest.mark.parametrize(
    "parts, word",
    [
        ({"alpha": [1, 2, 3]}, "alpha has shape"),
        ({"theta": np.ones((3, 2))}, "theta has shape"),
        ({"theta": np.eye(2), "beta": [1, 2, 3]}, "beta has shape"),
        ({"theta": [[1, np.nan], [0, 1]]}, "NaN"),
        ({"beta": [1], "gamma": np.inf}, "infinite"),
        ({"beta": [1], "gama": 1}, "no option 'gama'"),
    ],
)
def test_bad_matrices(parts, word):
    m = portfolio(NORMAL, 2)
    component = ChanceConstraint(variables=m.u, distribution=NORMAL, p=0.9, **parts)
    refused(m, lambda: m.add_component("c", component), word, "'c'")


@pytest.mark.parametrize(
    "law, word",
    [
        (stats.norm(0, -1), "invalid parameters"),
        ([NORMAL, stats.gamma(-2)], "at index 1"),
        (stats.gamma, "no parameters"),
        ([NORMAL] * 3, "3 component"),
        (np.ones((5, 3)), "3 component"),
        ({0: NORMAL}, "missing entry '1'"),
        ("normal", "not understood"),
    ],
)
def test_bad_distributions(law, word):
    m = portfolio(NORMAL, 2)
    refused(m, lambda: setattr(m.xi, "distribution", law), word, "RandomParam 'xi'")
    refused(m, lambda: m.add_component("w", RandomParam([0, 1], distribution=law)), word, "'w'")


@pytest.mark.parametrize(
    "make, word",
    [
        (lambda: pc.Moments([0, 0], [[1, 2], [2, 1]]), "positive semidefinite"),
        (lambda: pc.Moments([0, 0], [[1, 0], [0.5, 1]]), "symmetric"),
        (lambda: pc.Empirical([1, 2], weights=[1, -1]), "negative"),
        (lambda: pc.GaussianMixture([1], [0, 1], [1, 1]), "weights has shape"),
        (lambda: pc.GaussianCopula([NORMAL] * 2, 1.5), "positive semidefinite"),
        (lambda: pc.Sampler(lambda size, rng: np.ones((3, 2))), "returned shape"),
    ],
)
def test_bad_parameters_of_our_own_distributions(make, word):
    with pytest.raises(ChanceError, match=word):
        make()


@pytest.mark.parametrize(
    "options, word",
    [
        ({"direction": 8}, "Did you mean 'directions'"),
        ({"formulation": "cone"}, "Choose from"),
        ({"tol": 0}, "tol"),
        ({"targets": ["nothing"]}, "not part of this model"),
        ({"directions": 10**9}, "Lower directions"),
        ({"max_vertices": 10**9}, "Lower max_vertices"),
        ({"samples": 10**12}, "Lower samples"),
        ({"directions": 50_000}, "Lower directions"),
    ],
)
def test_bad_options_and_limits(options, word):
    m = free_form(stats.expon(), 5, 0.9)
    refused(m, lambda: transform(m, **options), word)


def test_vertices_are_refused_in_high_rank():
    m = free_form(stats.expon(), 40, 0.9)
    refused(m, lambda: transform(m, formulation="vertices"), "'risk'", "rank", "formulation")


def test_one_bad_constraint_leaves_the_others_untouched():
    m = cover(NORMAL)
    m.w = RandomParam(distribution=stats.expon())
    m.skewed = ChanceConstraint(expr=m.x >= m.w, p=0.9)
    refused(m, lambda: transform(m, "conic"), "'skewed'", "chance.kernel_polyhedral")
