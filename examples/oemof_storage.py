"""Size a gas plant, solar panels and a battery in oemof.solph, for a week of uncertain demand.

The model is oemof's own, and is solved and read with oemof's functions. It needs the ``frameworks``
extra.
"""

import numpy as np
import pandas as pd
from oemof import solph
from scipy import stats

from pyomo_chance import Around, make_chance, simulate

#: How many hours the plant and the battery have to make up for a wrong forecast.
MEMORY = 4


def energy_system(hours=168):
    """The system, in MW and MWh. Investment costs are for the week."""
    hour = np.arange(hours)
    demand = 70 + 25 * np.sin((hour - 11) * np.pi / 12) - 10 * (hour >= 120)
    clouds = np.resize(np.repeat([1, 0.8, 0.4, 0.6, 1, 0.9, 0.7], 24), hours)
    sun = clouds * np.maximum(np.sin((hour - 6) * np.pi / 12), 0).round(6)
    times = pd.date_range("2025-05-05", periods=hours + 1, freq="h")
    system, bus = solph.EnergySystem(timeindex=times), solph.Bus(label="grid")

    def built(cost=0, **options):
        return {bus: solph.Flow(nominal_capacity=solph.Investment(ep_costs=cost), **options)}

    system.add(
        bus,
        solph.components.Sink("town", inputs={bus: solph.Flow(nominal_capacity=1, fix=demand)}),
        solph.components.Sink("excess", inputs={bus: solph.Flow()}),
        solph.components.Source("gas", outputs=built(2000, variable_costs=70)),
        solph.components.Source("solar", outputs=built(1500, fix=sun)),
        solph.components.GenericStorage(
            "battery",
            inputs=built(),
            outputs=built(),
            nominal_capacity=solph.Investment(ep_costs=350),
            invest_relation_input_capacity=0.25,
            invest_relation_output_capacity=0.25,
            inflow_conversion_factor=0.95,
            outflow_conversion_factor=0.95,
        ),
    )
    return system


def randomise(m, p=0.95, **options):
    """Demand is off by 6%, much as it was an hour before. Flows react to what has been seen."""
    bus, town = m.es.node["grid"], m.es.node["town"]
    lags = np.abs(np.subtract.outer(*[np.arange(len(m.TIMESTEPS))] * 2))
    error = Around(stats.multivariate_normal(cov=0.06**2 * 0.7**lags), relative=True)

    def seen_by(last):
        return [m.flow[bus, town, t] for t in range(max(last - MEMORY + 1, 0), last + 1)]

    content = m.GenericInvestmentStorageBlock.storage_content
    recourse = [
        (m.flow, lambda m, source, target, t: seen_by(t)),
        (content, lambda block, storage, t: seen_by(t - 1)),
    ]
    return make_chance(m, p, [(m.flow[bus, town, :], error)], recourse=recourse, **options)


def sizes(m):
    results, node = solph.processing.results(m), m.es.node
    keys = (node["gas"], node["grid"]), (node["solar"], node["grid"]), (node["battery"], None)
    return ", ".join(f"{key[0]} {results[key]['scalars']['invest']:.1f}" for key in keys)


if __name__ == "__main__":
    m = solph.Model(energy_system())
    m.solve(solver="highs")
    print(f"For the forecast alone: {sizes(m)}; cost {m.objective():,.0f}\n")

    print(randomise(m), end="\n\n")
    m.solve(solver="chance")
    print(f"With each limit kept at 95%: {sizes(m)}; expected cost {m.objective():,.0f}\n")
    print(simulate(m))
