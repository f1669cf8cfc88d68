"""The theorem behind ``confidence=`` applies, or the user is told that it does not."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from support import Z95, both_routes, portfolio, refined

import pyomo_chance as pc


@both_routes
def test_two_tables_are_independent_in_whatever_order_their_rows_come(route):
    demand, supply = np.sort(np.random.default_rng(0).normal(100, 10, (2, 1000)))
    m = pyo.ConcreteModel()
    m.demand, m.supply = pc.RandomParam(distribution=demand), pc.RandomParam(distribution=supply)
    m.x = pyo.Var()
    m.covers = pc.ChanceConstraint(expr=m.demand <= m.supply + m.x, p=0.95, confidence=0.99)
    m.cost = pyo.Objective(expr=m.x)
    with pytest.warns(pc.ChanceWarning, match="count as independent"):
        assert 1 <= route(m) / (Z95 * 200**0.5) <= 1.25


@pytest.mark.parametrize("correlation", [0, 0.5])
def test_a_copula_of_observations_is_refused(correlation):
    columns = list(stats.norm.rvs(size=(2, 200), random_state=0))
    m = portfolio(pc.GaussianCopula(columns, correlation), 2)
    m.risk.confidence = 0.9
    with pytest.raises(pc.ChanceError, match="'risk'.*copula"):
        refined(m)


def loaded(seed=0):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 100))
    m.weight = pc.RandomParam(range(4), distribution=table(seed))
    m.total = pyo.Expression(expr=sum(m.weight[i] * m.x[i] for i in m.x))
    m.usually = pc.ChanceConstraint(expr=m.total <= 100, p=0.9, confidence=0.9)
    m.gain = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    return m


def table(seed):
    return np.random.default_rng(seed).normal(1, 0.5, (100, 4))


@pytest.mark.filterwarnings("ignore:.*p=1 holds on the observations")
@both_routes
def test_a_certain_constraint_on_the_same_rows_is_named(route):
    m = loaded()
    m.always = pc.ChanceConstraint(expr=m.total <= 110, p=1)
    with pytest.warns(pc.ChanceWarning, match="'usually'.*not proved.*'always'"):
        route(m)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_mean_is_named_only_if_it_comes_from_the_same_rows(seed, recwarn):
    m = loaded()
    m.worth = pc.RandomParam(range(4), distribution=table(seed))
    m.gain.set_value(pc.expected(sum(m.worth[i] * m.x[i] for i in m.x)))
    refined(m)
    named = [each for each in recwarn if "Objective 'gain'" in str(each.message)]
    assert len(named) == (seed == 0)
