import pickle

import pyomo.environ as pyo
import pytest
from scipy import stats
from support import Z95, both_routes, one_pass, optimum, refined

import pyomo_chance as pc


def model(sense=pyo.minimize, p=0.95):
    m = pyo.ConcreteModel()
    m.u = pyo.Var(bounds=(0, 1))
    m.xi = pc.RandomParam([1, 2], distribution=stats.norm(5, 1))
    m.var = pc.QuantileObjective(expr=m.u * m.xi[1] + (1 - m.u) * m.xi[2], p=p, sense=sense)
    return m


@both_routes
@pytest.mark.parametrize("sense, sign", [(pyo.minimize, 1), (pyo.maximize, -1)])
def test_both_senses(route, sense, sign):
    assert route(model(sense)) == pytest.approx(5 + sign * Z95 / 2**0.5, abs=1e-3)


def test_its_value_is_the_quantile_at_the_present_values():
    m = model()
    m.u.value = 1
    assert pyo.value(m.var) == pytest.approx(5 + Z95)


@both_routes
def test_a_second_objective_is_refused(route):
    m = model()
    m.other = pyo.Objective(expr=m.u)
    with pytest.raises(pc.ChanceError, match="more than one active objective.*'var'"):
        route(m)
    m.var.deactivate()
    assert route(m) == pytest.approx(0, abs=1e-7)


def test_it_must_be_transformed():
    with pytest.raises(ValueError, match=r"'var'.*chance\.kernel_polyhedral"):
        optimum(model())


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_and_a_new_p(copy):
    m = model()
    twin = copy(m)
    twin.var.p = 0.5
    assert one_pass(twin) == pytest.approx(5) and m.var.p == 0.95


def test_in_an_abstract_model():
    m = pyo.AbstractModel()
    m.u = pyo.Var(bounds=(1, 2))
    m.xi = pc.RandomParam(distribution=stats.uniform())
    m.var = pc.QuantileObjective(rule=lambda m: m.u * m.xi, p=0.9)
    assert one_pass(m.create_instance()) == pytest.approx(0.9)


@both_routes
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_it_can_be_limited_only_on_the_side_that_it_pushes_against(route, sense):
    m = pyo.ConcreteModel()
    m.xi, m.x = pc.RandomParam(distribution=stats.norm(10, 1)), pyo.Var(bounds=(1, 2))
    m.cost = pc.QuantileObjective(expr=m.xi * m.x, p=0.95, sense=sense)
    m.limit = pyo.Constraint(expr=sense * m.cost <= sense * 14)
    assert route(m) == pytest.approx(10 + Z95 if sense == pyo.minimize else 20 - 2 * Z95)
    m.limit.set_value(sense * m.cost >= sense * 14)
    with pytest.raises(pc.ChanceError, match="'limit' uses QuantileObjective 'cost'"):
        route(m)


@pytest.mark.parametrize("risk", [1e-5, 1e-6])
def test_the_value_of_a_rare_quantile_that_needs_draws(risk):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 2))
    m.q = pc.RandomParam(range(2), distribution=pc.GaussianCopula([stats.lognorm(0.5)] * 2, 0.6))
    m.loss = pc.QuantileObjective(expr=m.x * m.q[0] * m.q[1], p=1 - risk)
    assert 1 <= refined(m) / stats.lognorm(0.5 * 3.2**0.5).isf(risk) < 1.01
