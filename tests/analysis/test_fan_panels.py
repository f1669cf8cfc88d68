"""Fan charts of Vars with several indices, and with random bounds."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from support import refined

import pyomo_chance as pc

pyplot = pytest.importorskip("matplotlib.pyplot")
PRODUCTS = [f"${k}$" for k in range(9)]


@pytest.fixture(scope="module")
def simulated():
    pyplot.switch_backend("agg")
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(range(4), PRODUCTS, initialize=10, mutable=True)
    m.room = pyo.Param(initialize=50, mutable=True)
    m.made, m.stock = pyo.Var(range(4), PRODUCTS), pyo.Var(range(4), PRODUCTS, bounds=(0, m.room))
    m.balance = pyo.Constraint(
        m.made.index_set(), rule=lambda m, *k: m.stock[k] == m.made[k] - m.demand[k]
    )
    m.cost = pyo.Objective(expr=sum(m.made.values()))
    random = [(m.demand, stats.norm(10)), (m.room, stats.uniform(40, 20))]
    pc.make_chance(m, 0.9, random, recourse=[m.stock])
    refined(m)
    yield m, pc.simulate(m)
    pyplot.close("all")


def test_a_few_entries_get_a_panel_each(simulated):
    m, run = simulated
    panels = run.plot(m.stock).figure.axes
    assert [each.get_title() for each in panels] == [f"${k}$ ({k + 1} of 9)" for k in range(6)]
    assert not panels[0].title.get_parse_math()
    assert list(panels[0].lines[0].get_xdata()) == [0, 1, 2, 3]
    assert len(run.plot(m.stock, most=2).figure.axes) == 2


def test_given_axes_say_how_many(simulated):
    m, run = simulated
    axes = pyplot.subplots(1, 2)[1]
    assert run.plot(m.stock, axes) is axes[0] and axes[1].get_title() == "$1$ (2 of 9)"
    assert run.plot(m.stock[:, "$3$"], pyplot.subplots()[1]).get_title() == ""


def test_a_random_bound_is_drawn_with_its_band(simulated):
    m, run = simulated
    ax = run.plot(m.stock[:, "$0$"])
    assert [each.get_ydata()[0] for each in ax.lines[1:]] == pytest.approx([0, 50], abs=0.5)
    heights = ax.collections[-1].get_paths()[0].vertices[:, 1]
    assert np.array([heights.min(), heights.max()]) == pytest.approx([41, 59], abs=0.3)
