"""A Block in ``recourse`` stands for its continuous Vars."""

import pickle

import pyomo.environ as pyo
import pytest
from scipy import stats
from support import Z95, both_routes, refined

import pyomo_chance as pc

LAW = stats.norm(100, 10)


def stages():
    """In each of two periods a plant must be on, and large enough to meet the demand."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param([0, 1], initialize=100, mutable=True)
    m.size = pyo.Var()

    @m.Block([0, 1])
    def period(b, t):
        b.on, b.loss = pyo.Var(within=pyo.Binary), pyo.Var()
        b.loss.fix(5)
        b.plant = pyo.Block()
        b.plant.make = pyo.Var()
        b.balance = pyo.Constraint(expr=b.plant.make == m.demand[t] + b.loss)
        b.runs = pyo.Constraint(expr=b.plant.make <= 500 * b.on)
        b.fits = pyo.Constraint(expr=b.plant.make <= m.size)

    m.cost = pyo.Objective(expr=m.size + sum(m.period[:].on))
    return m


@both_routes
@pytest.mark.parametrize(
    "recourse",
    [
        lambda m: m.period,
        lambda m: [m.period[0], m.period[1].plant],
        lambda m: [m.period[:].plant],
        lambda m: [(m.period, lambda m, t: [m.demand[t]])],
        lambda m: [m, (m.size, [])],
    ],
)
def test_binaries_and_fixed_vars_stay_as_they_are(route, recourse):
    m = stages()
    table = pc.make_chance(m, 0.95, [(m.demand, LAW)], recourse=recourse(m))
    assert table[m.period[1].plant.make].became == "rule"
    assert route(m) == pytest.approx(107 + 10 * Z95, rel=1e-4)
    played = pc.respond(m, [(m.demand, [90, 120])])
    assert played[m.period[1].plant.make] == pytest.approx(125)
    assert [played[x] for x in (m.size, m.period[1].loss)] == [m.size.value, 5]


def test_the_nearest_listing_decides_what_a_var_sees():
    m = stages()
    with pytest.raises(pc.ChanceError, match=r"period\[1\].balance.*no recourse Var can absorb"):
        pc.make_chance(m, 0.95, [(m.demand, LAW)], recourse=[(m.period[1].plant, []), m.period])


def test_a_var_that_a_block_gains_reacts_too():
    m = stages()
    pc.make_chance(m, 0.95, [(m.demand, LAW)], recourse=[(m.period, lambda m, t: [m.demand[t]])])
    m.period[0].twice = pyo.Var()
    m.period[0].doubles = pyo.Constraint(expr=m.period[0].twice == 2 * m.demand[0])
    m.period[0].within = pyo.Constraint(expr=m.period[0].twice <= m.size)
    assert refined(m) == pytest.approx(202 + 20 * Z95, rel=1e-4)


def test_it_is_stored():
    m = pyo.ConcreteModel()
    m.demand, m.size, m.later = pyo.Param(mutable=True), pyo.Var(), pyo.Block()
    m.later.make = pyo.Var()
    m.balance = pyo.Constraint(expr=m.later.make == m.demand)
    m.fits = pyo.Constraint(expr=m.later.make <= m.size)
    m.cost = pyo.Objective(expr=m.size)
    pc.make_chance(m, 0.95, [(m.demand, LAW)], recourse=[(m.later, lambda m: [m.demand])])
    assert refined(pickle.loads(pickle.dumps(m))) == pytest.approx(100 + 10 * Z95, rel=1e-4)


def test_an_integer_var_that_is_named_is_refused():
    m = stages()
    with pytest.raises(pc.ChanceError, match=r"'period\[0\].on' is integer.*decided in advance"):
        pc.make_chance(m, 0.95, [(m.demand, LAW)], recourse=[m.period, m.period[0].on])
