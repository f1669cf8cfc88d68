"""A solve after a new forecast or an edit gives what a fresh one gives."""

import gc
import weakref

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from support import refined

import pyomo_chance as pc

HOURS = 18


def day(law):
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(0, HOURS - 1)
    m.demand = pyo.Param(m.T, initialize=100, mutable=True)
    m.most = pyo.Param(initialize=160, mutable=True)
    m.make, m.stock = pyo.Var(m.T, bounds=(0, m.most)), pyo.Var(m.T, bounds=(0, 150))
    m.balance = pyo.Constraint(
        m.T, rule=lambda m, t: m.stock[t] == (m.stock[t - 1] if t else 40) + m.make[t] - m.demand[t]
    )
    m.cost = pyo.Objective(expr=sum((1 + t % 3 / 4) * m.make[t] + 0.1 * m.stock[t] for t in m.T))

    def before(m, t):
        return [m.demand[s] for s in range(max(0, t - 3), t)]

    recourse = [(m.make, before), (m.stock, lambda m, t: before(m, t + 1))]
    pc.make_chance(m, 0.95, [(m.demand, pc.Around(law, relative=True))], recourse=recourse)
    return m


def forecast(m, hour):
    m.demand.store_values(dict(enumerate(100 + 20 * np.sin((np.arange(HOURS) + hour) / 4))))


@pytest.mark.parametrize("engine", [None, "highs"])
@pytest.mark.parametrize("law", [stats.norm(0, 0.1), stats.gamma(50, loc=-1, scale=0.02)])
def test_a_new_forecast_gives_the_answer_of_a_fresh_model(law, engine):
    m, solver = day(law), pyo.SolverFactory("chance")
    solver.solve(m, solver=engine)
    for hour in range(3):
        forecast(m, hour)
        fresh = m.clone()
        results = [solver.solve(each, solver=engine).solver for each in (m, fresh)]
        assert m.cost() == pytest.approx(fresh.cost(), rel=1e-4) and pc.check(m).ok
        assert results[0].termination_condition == results[1].termination_condition


@pytest.mark.parametrize(
    "edit",
    [
        lambda m: m.most.set_value(200),
        lambda m: m.most.set_value(140),
        lambda m: setattr(m.stock_lower_chance, "p", 0.8),
        lambda m: setattr(m.demand_error, "distribution", stats.norm(0, 0.05)),
        lambda m: m.stock_lower_chance[5].deactivate(),
        lambda m: m.make[0].fix(120),
        lambda m: m.cost.set_value(sum(m.stock.values())),
    ],
)
def test_no_old_row_outlives_an_edit(edit):
    refined(m := day(stats.norm(0, 0.1)))
    before = m.cost()
    edit(m)
    assert refined(m.clone()) == pytest.approx(refined(m), rel=1e-5)
    assert m.cost() != pytest.approx(before, rel=1e-5)


def test_what_is_kept_goes_with_the_model():
    refined(m := day(stats.norm(0, 0.1)))
    alive = weakref.ref(m)
    del m
    gc.collect()
    assert alive() is None
