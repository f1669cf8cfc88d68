"""One set of tests over every transformation, and what sets each apart."""

import itertools

import numpy as np
import published
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from support import Z95, cover, optimum, portfolio, printed, refined, transform, values

import pyomo_chance as pc

NAMES = ["kernel_polyhedral", "conic", "cvar", "scenario"]
every_transformation = pytest.mark.parametrize("name", NAMES)
POINTS = np.random.default_rng(0).normal(size=(40, 2)) * [1, 2]


def model_for(name, p=0.9):
    """A model that the transformation suits, and the true probability of its solution."""
    if name == "conic":
        m = portfolio(stats.norm(0, [1, 2]), 2, p)
        return m, lambda: stats.norm.cdf(m.t() / np.linalg.norm(values(m.u) * [1, 2]))
    m = portfolio(pc.Empirical(POINTS), 2, p)
    return m, lambda: np.mean(POINTS @ values(m.u) <= m.t() + 1e-6)


def solved(m, name):
    return optimum(m, "scip_direct" if name == "conic" else "highs")


@every_transformation
def test_the_answer_is_safe_and_recorded(name):
    m, achieved = model_for(name)
    solved(transform(m, name), name)
    assert achieved() >= 0.9 - 1e-4 and pc.check(m).ok
    expansion = m.risk.expansion
    assert expansion.guarantee in ("exact", "safe") and len(expansion.rows)
    assert expansion.formulation == name.replace("kernel_polyhedral", "vertices")


@every_transformation
def test_applying_again_replaces_the_rows(name):
    m, fresh = model_for(name, 0.95)[0], model_for(name, 0.8)[0]
    transform(m, name).risk.p = 0.8
    assert solved(transform(m, name), name) == pytest.approx(solved(transform(fresh, name), name))
    assert m.nconstraints() == fresh.nconstraints()


@every_transformation
def test_targets(name):
    m, _ = model_for(name)
    m.other = pc.ChanceConstraint(expr=m.xi[0] <= m.t + 9, p=0.9)
    transform(m, name, targets=[m.risk])
    assert m.risk.expansion is not None and m.other.expansion is None
    with pytest.raises(ValueError, match="'other' is not transformed"):
        solved(m, name)
    kept = m.risk.expansion
    assert transform(m).risk.expansion is kept


@every_transformation
def test_an_unknown_option_changes_nothing(name):
    m, _ = model_for(name)
    before = printed(m)
    with pytest.raises(pc.ChanceError, match=f"chance.{name}: there is no option 'colour'"):
        transform(m, name, colour=1)
    assert printed(m) == before


@pytest.mark.filterwarnings("ignore:'scale' has a new value")
@every_transformation
def test_a_mutable_param_stays_symbolic(name):
    m, _ = model_for(name)
    m.scale = pyo.Param(initialize=1, mutable=True)
    m.risk.set_value(m.scale * (m.xi[0] * m.u[0] + m.xi[1] * m.u[1]) <= m.t)
    before = solved(transform(m, name), name)
    m.scale = 50
    assert solved(m, name) == pytest.approx(50 * before, rel=1e-4)


@every_transformation
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_quantile_objective(name, sense):
    m, _ = model_for(name)
    twin, sign = m.clone(), 1 if sense == pyo.minimize else -1
    m.cost.deactivate()
    m.risk.deactivate()
    m.var = pc.QuantileObjective(expr=sign * sum(m.xi[i] * m.u[i] for i in m.u), p=0.9, sense=sense)
    found, bound = sign * solved(transform(m, name), name), solved(transform(twin, name), name)
    if name == "conic":
        assert found == pytest.approx(stats.norm.ppf(0.9) * 0.8**0.5, rel=1e-4)
    else:
        assert found == pytest.approx(np.sort(POINTS @ values(m.u))[35]) and found <= bound + 1e-6


@pytest.mark.parametrize(
    "name, law",
    [("conic", stats.expon()), ("cvar", pc.Moments(0, 1)), ("scenario", pc.Moments(0, 1))],
)
def test_one_that_does_not_apply_names_one_that_does(name, law):
    with pytest.raises(pc.ChanceError, match=f"'enough'.*{name} needs.*chance.kernel_polyhedral"):
        transform(cover(law), name)


def test_cvar_is_the_mean_of_the_tail():
    m = cover(pc.Empirical(np.arange(1.0, 101)), 0.9)
    assert optimum(transform(m, "cvar")) == pytest.approx(95.5)


def test_scenario_gives_the_published_optimum():
    m, best, _ = published.discrete_single()
    for variable in m.x.values():
        variable.setub(50)
    assert optimum(transform(m, "scenario")) == pytest.approx(best)
    assert m.enough.expansion.guarantee == "exact"
    assert optimum(transform(published.discrete_single()[0], "scenario")) == pytest.approx(best)


def test_scenario_names_the_variable_that_needs_a_bound():
    m, _ = model_for("scenario")
    m.u[1].bounds = (None, None)
    m.budget.deactivate()
    with pytest.raises(pc.ChanceError, match=r"'u\[1\]' is unbounded"):
        transform(m, "scenario")


def test_scenario_samples_a_continuous_law_and_says_so():
    found = []
    for seed in (1, 1, 2):
        with pytest.warns(pc.ChanceWarning, match="sampled"):
            m = transform(cover(stats.norm()), "scenario", seed=seed)
        found.append(optimum(m))
    assert found[0] == found[1] != found[2] and Z95 <= min(found) < 2.2
    assert m.enough.expansion.guarantee == "estimated"


@given(st.integers(0, 10**6), st.integers(1, 3), st.booleans())
@pytest.mark.parametrize("route", [lambda m: optimum(transform(m, "scenario")), refined])
def test_discrete_laws_agree_with_enumeration(route, seed, rows, is_weighted):
    rng = np.random.default_rng(seed)
    points, cost = rng.uniform(0.2, 2, (7, rows, 2)), rng.uniform(1, 2, 2)
    weights = rng.dirichlet(np.full(7, 3)) if is_weighted else np.full(7, 1 / 7)
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, 10))
    m.cost = pyo.Objective(expr=cost[0] * m.x[0] + cost[1] * m.x[1])
    law = pc.Empirical(points.reshape(7, -1), weights)
    m.xi = pc.RandomParam(range(rows), [0, 1], distribution=law)
    together = [m.xi[k, 0] * m.x[0] + m.xi[k, 1] * m.x[1] >= 1 for k in range(rows)]
    m.c = pc.ChanceConstraint(expr=together, p=0.7)
    best = min(
        optimize.linprog(cost, -kept, -np.ones(len(kept)), bounds=(0, 10)).fun
        for chosen in map(np.array, itertools.product([False, True], repeat=7))
        if 0.7 <= weights[chosen].sum() < 0.7 + weights[chosen].min()
        for kept in [points[chosen].reshape(-1, 2)]
    )
    assert route(m) == pytest.approx(best, rel=1e-4)  # HiGHS stops at this gap
