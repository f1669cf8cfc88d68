"""ChanceConstraint and RandomParam behave like Pyomo's own components."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from scipy import optimize, sparse, stats
from support import (
    Z95,
    both_routes,
    cover,
    one_pass,
    optimum,
    portfolio,
    printed,
    refined,
    solver,
    transform,
)

from pyomo_chance import ChanceConstraint, ChanceError, RandomParam, check

NORMAL = stats.norm(10, 2)


def test_the_bilinear_form_is_shown():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.k = pyo.Param(initialize=4, mutable=True)
    m.xi = RandomParam([1, 2], distribution=NORMAL)
    m.c = ChanceConstraint(expr=m.x + 7 >= (2 * m.x - m.y / 2 + 3) * m.xi[2] + m.k * m.y, p=0.9)
    order = [[v.name for v in m.c.variables].index(name) for name in "xy"]
    assert m.c.alpha[order].tolist() == [-1, 4]
    assert m.c.beta.tolist() == [0, 3]
    assert m.c.theta[order].tolist() == [[0, 2], [0, -0.5]]
    assert (m.c.gamma, m.c.p, m.c.distribution, m.c.expansion) == (-7, 0.9, NORMAL, None)


@both_routes
@pytest.mark.parametrize("as_matrix", [np.array, sparse.csr_array, list])
def test_matrix_form(route, as_matrix):
    m = pyo.ConcreteModel()
    m.u = pyo.Var([1, 2], bounds=(0, 3))
    m.goal = pyo.Objective(expr=m.u[1], sense=pyo.maximize)
    theta = [[1.0, 0, 0], [0, 0, 0]]
    m.c = ChanceConstraint(
        variables=m.u,
        alpha=[0, -1],
        beta=[0, 0, 1],
        theta=as_matrix(theta),
        gamma=-30,
        distribution=NORMAL,
        p=0.95,
    )
    assert m.c.theta.tolist() == theta and "alpha" in printed(m.c)
    best = optimize.brentq(lambda u: 10 * u + 10 + 2 * Z95 * np.hypot(u, 1) - 33, 0, 3)
    assert route(m) == pytest.approx(best, rel=1e-3)


@both_routes
@pytest.mark.parametrize("kind", ["dict", "param", "rule"])
def test_indexed_with_skip_and_p_by_index(route, kind):
    levels = {1: 0.9, 2: 0.8, 3: 0.99}
    m = pyo.ConcreteModel()
    m.x = pyo.Var(list(levels), bounds=(0, None))
    m.level = pyo.Param(list(levels), initialize=levels)
    m.d = RandomParam(list(levels), distribution=NORMAL)
    m.cost = pyo.Objective(expr=sum(m.x.values()))

    @m.ChanceConstraint(
        list(levels), p={"dict": levels, "param": m.level, "rule": lambda m, i: levels[i]}[kind]
    )
    def c(m, i):
        return pyo.Constraint.Skip if i == 2 else m.d[i] <= m.x[i]

    assert list(m.c) == [1, 3]
    assert route(m) == pytest.approx(NORMAL.ppf([0.9, 0.99]).sum())


def test_abstract_model_gives_independent_instances():
    m = pyo.AbstractModel()
    m.items_ = pyo.Set()
    m.mean = pyo.Param(m.items_)
    m.x = pyo.Var(m.items_)
    m.d = RandomParam(m.items_, distribution=lambda m, i: stats.norm(m.mean[i], 1))
    m.c = ChanceConstraint(m.items_, rule=lambda m, i: m.x[i] >= m.d[i], p=0.95)
    m.cost = pyo.Objective(rule=lambda m: sum(m.x.values()))
    for means in ({"a": 1, "b": 5}, {"c": 20}):
        instance = m.create_instance({None: {"items_": {None: list(means)}, "mean": means}})
        assert one_pass(instance) == pytest.approx(sum(means.values()) + Z95 * len(means))


@both_routes
def test_nested_blocks_named_expressions_and_several_random_params(route):
    m = pyo.ConcreteModel()
    m.shared = RandomParam(distribution=stats.norm(0, 4))

    @m.Block([1, 2, 3])
    def site(b, k):
        b.inner = pyo.Block()
        b.inner.x = pyo.Var(bounds=(0, None))
        b.own = RandomParam(distribution=stats.norm(k, 3))
        b.need = pyo.Expression(expr=b.own + m.shared)
        b.inner.c = ChanceConstraint(expr=b.need <= b.inner.x, p=0.95)

    m.site[3].deactivate()
    m.cost = pyo.Objective(expr=sum(m.site[k].inner.x for k in m.site))
    assert route(m) == pytest.approx(3 + 2 * 5 * Z95)


def test_a_named_expression_that_changes_makes_its_rows_stale():
    m = cover(NORMAL)
    m.need = pyo.Expression(expr=m.demand)
    m.both = ChanceConstraint([1, 2], rule=lambda m, k: m.x >= m.need + k, p=0.95)
    transform(m)
    m.need.set_value(2 * m.demand)
    with pytest.raises(ValueError, match="again"):
        optimum(m)
    assert one_pass(m) == pytest.approx(2 * NORMAL.ppf(0.95) + 2)


@pytest.mark.parametrize("rank", [1, 2, 5])
def test_disjuncts_then_bigm(rank):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(rank), bounds=(0, 100))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.poor = RandomParam(range(rank), distribution=stats.norm(1, 0.3))
    m.good = RandomParam(range(rank), distribution=stats.norm(1, 0.1))
    m.use = Disjunct(["poor", "good"])
    for name, xi in (("poor", m.poor), ("good", m.good)):
        m.use[name].c = ChanceConstraint(expr=sum(xi[i] * m.x[i] for i in m.x) >= 10, p=0.95)
    m.either = Disjunction(expr=list(m.use.values()))
    pyo.TransformationFactory("gdp.bigm").apply_to(transform(m))
    assert optimum(m) == pytest.approx(10 / (1 - 0.1 * Z95 / rank**0.5), rel=1e-3)
    assert [row.name for row in check(m)] == ["use[good].c"] and check(m).ok


@pytest.mark.parametrize("already_transformed", [False, True])
def test_deactivate_and_activate(already_transformed):
    m = transform(cover(NORMAL)) if already_transformed else cover(NORMAL)
    m.enough.deactivate()
    assert optimum(m) == -1e6
    m.enough.activate()
    with pytest.raises(ValueError, match=r"chance\.kernel_polyhedral"):
        optimum(m)
    assert one_pass(m) == pytest.approx(NORMAL.ppf(0.95))


def test_a_deleted_constraint_leaves_nothing_in_force():
    m = cover(NORMAL)
    m.del_component(m.enough)
    assert optimum(m) == -1e6
    m.enough = ChanceConstraint(expr=m.x >= m.demand, p=0.99)
    transform(m).del_component(m.enough)
    m.enough = ChanceConstraint(expr=m.x >= m.demand, p=0.9)
    assert one_pass(m) == pytest.approx(NORMAL.ppf(0.9))


@pytest.mark.parametrize("already_transformed", [False, True])
@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_are_independent(copy, already_transformed):
    m = transform(cover(NORMAL)) if already_transformed else cover(NORMAL)
    twin = copy(m)
    twin.demand.distribution = stats.expon()
    assert one_pass(twin) == pytest.approx(-np.log(0.05))
    assert m.x.value is None
    assert one_pass(m) == pytest.approx(NORMAL.ppf(0.95))


def test_create_using_leaves_the_original():
    m = cover(NORMAL)
    before = printed(m)
    twin = pyo.TransformationFactory("chance.kernel_polyhedral").create_using(m, targets=[m.enough])
    assert optimum(twin) == pytest.approx(NORMAL.ppf(0.95))
    assert printed(m) == before


@pytest.mark.parametrize("n", [2, 3, 8])
def test_mutable_params_and_fixed_vars_stay_symbolic(n):
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(n), within=pyo.NonNegativeReals)
    m.scale, m.limit = pyo.Param(initialize=0, mutable=True), pyo.Var()
    m.limit.fix(5)
    m.xi = RandomParam(range(n), distribution=stats.norm(0, 1))
    m.c = ChanceConstraint(expr=m.scale * sum(m.xi[i] * m.u[i] for i in m.u) <= m.limit, p=0.95)
    m.goal = pyo.Objective(expr=sum(m.u.values()), sense=pyo.maximize)
    transform(m)
    highs = solver("highs")
    for scale, limit in ((1, 5), (-2, 5), (3, 7)):
        m.scale, m.limit.value = scale, limit
        highs.solve(m)
        assert m.goal() == pytest.approx(limit * n**0.5 / abs(scale) / Z95, rel=2e-3)


def test_changing_p_or_the_law_replaces_the_rows():
    m = transform(cover(NORMAL))
    m.enough.p = 0.8
    with pytest.raises(ValueError, match=r"chance\.kernel_polyhedral"):
        optimum(m)
    assert one_pass(m) == pytest.approx(NORMAL.ppf(0.8))
    m.demand.distribution = stats.uniform()
    assert one_pass(m) == pytest.approx(0.8)
    assert len(list(m.component_data_objects(pyo.Constraint, active=True))) == 1


@pytest.mark.parametrize("engine", ["highs", "appsi_highs", "glpk", "scip_direct"])
def test_rows_for_an_old_mutable_p_are_refused(engine):
    m, warm = cover(NORMAL), solver(engine)
    m.level = pyo.Param(initialize=0.9, mutable=True)
    m.enough.p = m.level
    warm.solve(transform(m))
    m.level = 0.99
    with pytest.raises(ValueError, match="p has changed"):
        warm.solve(m)
    warm.solve(transform(m))
    assert m.x.value == pytest.approx(NORMAL.ppf(0.99))


@pytest.mark.parametrize("route", ["rows", "solver"])
def test_nonlinear_in_the_decisions(route):
    solver("scip_direct")
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 5))
    m.goal = pyo.Objective(expr=m.x, sense=pyo.maximize)
    m.xi = RandomParam([1, 2], distribution=stats.norm(1, 0.5))
    m.c = ChanceConstraint(expr=m.x**2 * m.xi[1] + pyo.exp(m.x) * m.xi[2] + m.x**3 <= 20, p=0.95)
    best = optimize.brentq(
        lambda x: x**2 + np.exp(x) + Z95 / 2 * np.hypot(x**2, np.exp(x)) + x**3 - 20, 0, 5
    )
    if route == "rows":
        assert optimum(transform(m), "scip_direct") == pytest.approx(best, rel=1e-3)
    else:
        assert refined(m, solver="scip_direct") == pytest.approx(best, rel=1e-4)
    with pytest.raises(ChanceError, match="not bilinear"):
        _ = m.c.theta


def test_cost_follows_the_rank():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=m.x)
    m.d = RandomParam(range(60), distribution=stats.expon())
    m.c = ChanceConstraint(expr=sum(m.d.values()) <= m.x, p=0.99)
    assert one_pass(m) == pytest.approx(stats.gamma(60).ppf(0.99), rel=1e-4)
    expansion = m.c.expansion
    assert (len(expansion.rows), expansion.rank, expansion.guarantee) == (1, 1, "exact")
    assert expansion.vertices.shape == (1, 60)


def test_accuracy_is_recorded_when_max_vertices_stops_the_net():
    m = portfolio(stats.norm(), 3)
    assert one_pass(m, max_vertices=60) >= Z95 / 3**0.5 - 1e-9
    assert len(m.risk.expansion.vertices) <= 60 and m.risk.expansion.accuracy > 1e-3
    assert m.t.value <= (Z95 + m.risk.expansion.accuracy) / 3**0.5 + 1e-9


def test_pprint_tells_joint_from_individual():
    m = cover(NORMAL)
    m.band = ChanceConstraint(expr=(0, m.x - m.demand, 9), p=0.9)
    assert "individually" in printed(m.enough) and "norm(10, 2)" in printed(m.enough)
    assert "jointly (2 inequalities)" in printed(m.band)
    assert "vertices, exact" in printed(transform(m))


def test_scalar_components_in_an_abstract_model():
    m = pyo.AbstractModel()
    m.x = pyo.Var()
    m.d = RandomParam(distribution=NORMAL)
    m.c = ChanceConstraint(expr=m.x >= m.d, p=0.95)
    m.cost = pyo.Objective(expr=m.x)
    assert one_pass(m.create_instance()) == pytest.approx(NORMAL.ppf(0.95))
