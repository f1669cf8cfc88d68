"""Invest in wind, sun, gas and a battery in oemof.solph, under random weather.

One day is modelled. It is dispatched afresh in each of a hundred days, and at most two of those may
shed load. It needs the ``frameworks`` extra.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from oemof import solph
from scipy import stats

from pyomo_chance import ChanceConstraint, Empirical, check, make_chance

HOURS = np.arange(24)


def weather(days, seed=0):
    """For each day, the share of their capacity that wind and then sun give in each hour."""
    rng = np.random.default_rng(seed)
    gusts = 0.15 * rng.normal(size=(days, 24)).cumsum(axis=1)
    wind = stats.norm.cdf(rng.normal(-0.3, 0.8, (days, 1)) + gusts)
    sun = np.maximum(np.sin((HOURS - 6) * np.pi / 12), 0).round(6) * rng.beta(3, 2, (days, 1))
    return np.hstack([wind, sun])


def energy_model(profile):
    """An ordinary oemof model in MW and MWh, whose profiles are Params. Costs are for a day."""
    data = pyo.ConcreteModel()
    data.profile = pyo.Param(range(48), initialize=dict(enumerate(profile)), mutable=True)
    shares = list(data.profile.values())
    demand = 100 + 25 * np.sin((HOURS - 9) * np.pi / 12)
    system = solph.EnergySystem(timeindex=pd.date_range("2025-05-05", periods=25, freq="h"))
    bus = solph.Bus(label="grid")

    def built(cost=0, **options):
        size = solph.Investment(ep_costs=cost, maximum=2000)
        return {bus: solph.Flow(nominal_capacity=size, **options)}

    system.add(
        bus,
        solph.components.Sink("town", inputs={bus: solph.Flow(nominal_capacity=1, fix=demand)}),
        solph.components.Sink("excess", inputs={bus: solph.Flow()}),
        solph.components.Source("shed", outputs={bus: solph.Flow(variable_costs=1000)}),
        solph.components.Source("wind", outputs=built(350, fix=shares[:24])),
        solph.components.Source("solar", outputs=built(120, fix=shares[24:])),
        solph.components.Source("gas", outputs=built(190, variable_costs=110)),
        solph.components.GenericStorage(
            "battery",
            inputs={bus: solph.Flow()},
            outputs={bus: solph.Flow()},
            nominal_capacity=solph.Investment(ep_costs=30, maximum=2000),
            inflow_conversion_factor=0.9,
        ),
    )
    m = solph.Model(system)
    m.weather = data
    return m


def sizes(m):
    results, node = solph.processing.results(m), m.es.node
    keys = [(node[name], node["grid"]) for name in ("wind", "solar", "gas")]
    keys.append((node["battery"], None))
    return ", ".join(f"{key[0]} {results[key]['scalars']['invest']:.0f}" for key in keys)


if __name__ == "__main__":
    days = weather(100)
    m = energy_model(days.mean(axis=0))
    m.solve(solver="highs")
    print(f"For the mean weather: {sizes(m)}; cost {m.objective():,.0f}\n")

    shed = m.flow[m.es.node["shed"], m.es.node["grid"], :]
    m.served = ChanceConstraint(expr=sum(shed) <= 0, p=0.98)
    recourse = [m.flow, m.GenericInvestmentStorageBlock.storage_content]
    random = [(m.weather.profile, Empirical(days))]
    print(make_chance(m, 1, random, recourse=recourse, rules="optimal"), end="\n\n")

    m.solve(solver="chance")
    cost = next(m.component_data_objects(pyo.Objective, active=True))
    print(f"For all the days: {sizes(m)}; mean cost {cost():,.0f}\n")
    print(check(m))
