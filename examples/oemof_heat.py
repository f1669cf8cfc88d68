"""Size a boiler in oemof.solph so that each hour's heat demand can be met with probability 0.99.

The model is built, solved and read with oemof's own functions. It needs the ``frameworks`` extra.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from oemof import solph
from scipy import stats

from pyomo_chance import ChanceConstraint, RandomParam, check

HOURS = 24
DEMAND = 60 + 25 * np.cos(np.arange(HOURS) * np.pi / 12)


def build():
    """The model, and the key of each plant's flow to the heat bus."""
    hours = pd.date_range("2025-01-15", periods=HOURS + 1, freq="h")
    system, heat = solph.EnergySystem(timeindex=hours), solph.Bus(label="heat")

    def plant(label, to_build, to_run):
        capacity = solph.Investment(ep_costs=to_build)
        flow = solph.Flow(nominal_capacity=capacity, variable_costs=to_run)
        return solph.components.Source(label=label, outputs={heat: flow})

    pump, boiler = plant("heat pump", 9, 0.4), plant("boiler", 4, 1.0)
    homes = solph.components.Sink(
        label="homes", inputs={heat: solph.Flow(nominal_capacity=1, fix=DEMAND)}
    )
    system.add(heat, pump, boiler, homes)
    m = solph.Model(system)

    pump_size, boiler_size = (m.InvestmentFlowBlock.total[each, heat, 0] for each in (pump, boiler))
    m.weather = RandomParam(range(HOURS), distribution=stats.norm(DEMAND, 0.1 * DEMAND))
    m.pump_output = RandomParam(distribution=stats.norm(0.9, 0.05))
    m.enough_heat = ChanceConstraint(
        range(HOURS),
        rule=lambda m, t: m.pump_output * pump_size + boiler_size >= m.weather[t],
        p=0.99,
    )
    return m, {each.label: (each, heat) for each in (pump, boiler)}


def sizes(m, flows):
    results = solph.processing.results(m)
    return {name: results[flow]["scalars"]["invest"] for name, flow in flows.items()}


if __name__ == "__main__":
    m, flows = build()
    m.solve(solver="chance")
    print("By the solver:", ", ".join(f"{k} {v:.1f}" for k, v in sizes(m, flows).items()))

    pyo.TransformationFactory("chance.kernel_polyhedral").apply_to(m)
    m.solve(solver="highs")
    print("By the rows:  ", ", ".join(f"{k} {v:.1f}" for k, v in sizes(m, flows).items()))
    print(check(m))
