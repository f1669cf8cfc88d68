import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from scipy import stats
from support import refined

import pyomo_chance as pc


def plants(law, fee):
    """A large plant with a fee and a steady yield, or a small one with a random yield."""
    m = pyo.ConcreteModel()
    m.x, m.fee = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 50))
    m.demand, m.rate = (
        pc.RandomParam(distribution=law),
        pc.RandomParam(distribution=stats.uniform(0.5, 0.5)),
    )
    m.large, m.small = Disjunct(), Disjunct()
    m.large.met = pc.ChanceConstraint(expr=m.x >= m.demand, p=0.95)
    m.large.paid = pyo.Constraint(expr=m.fee >= fee)
    m.small.met = pc.ChanceConstraint(expr=m.rate * m.x >= 10, p=0.9)
    m.either = Disjunction(expr=[m.large, m.small])
    m.cost = pyo.Objective(expr=m.x + m.fee)
    return m


@pytest.mark.parametrize("fee", [1, 12])
@pytest.mark.parametrize("law", [stats.norm(10, 2), stats.gamma(8), stats.poisson(9)])
def test_the_cheaper_disjunct_is_chosen_and_the_model_stays_disjunctive(law, fee):
    m, costs = plants(law, fee), (law.ppf(0.95) + fee, 10 / 0.55)
    assert refined(m) == pytest.approx(min(costs), rel=2e-4)
    assert m.large.indicator_var.value == (costs[0] < costs[1])
    assert m.either.active and m.large.active and pc.check(m).ok
    assert abs(pc.prices(m)[0].per_unit) == pytest.approx(
        1 if costs[0] < costs[1] else 1 / 0.55, rel=1e-3
    )


def test_a_missing_bound_is_named():
    m = plants(stats.norm(10, 2), 1)
    m.x.setlb(None)
    with pytest.raises(pc.ChanceError, match=r"large\.met.*bounds on 'x'"):
        refined(m)
