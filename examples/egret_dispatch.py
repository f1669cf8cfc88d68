"""Egret's DC dispatch on the 118-bus grid, with every load uncertain.

The model is Egret's own, and is solved and read by ``solve_dcopf``. It needs the ``frameworks``
extra.
"""

from pathlib import Path

import numpy as np
from egret.data.model_data import ModelData
from egret.models.dcopf import create_btheta_dcopf_model, solve_dcopf
from scipy import stats

from pyomo_chance import Around, make_chance, simulate

BASE = 100


def model_data(grid):
    """Arrays in per unit as Egret's data, in MW."""
    on, elements = {"in_service": True}, {"bus": {}, "load": {}, "generator": {}, "branch": {}}
    for k, load in enumerate(grid["load"]):
        elements["bus"][f"B{k}"] = {"vm": 1.0, "va": 0.0}
        elements["load"][f"D{k}"] = {"bus": f"B{k}", "p_load": BASE * load, "q_load": 0, **on}
    for k, (bus, most, cost) in enumerate(zip(grid["gen_bus"], grid["pmax"], grid["cost"])):
        curve = {"data_type": "cost_curve", "cost_curve_type": "polynomial"}
        limits = {"p_min": 0.0, "p_max": BASE * most, "pg": 0.0}
        curve["values"] = {0: 0.0, 1: cost}
        elements["generator"][f"G{k}"] = {"bus": f"B{bus}", "p_cost": curve, **limits, **on}
    for k, (src, dst, x, limit) in enumerate(
        zip(grid["src"], grid["dst"], grid["reactance"], grid["limit"])
    ):
        ends = {"from_bus": f"B{src}", "to_bus": f"B{dst}", "branch_type": "line"}
        physics = {"reactance": x, "resistance": 0.0, "charging_susceptance": 0.0}
        elements["branch"][f"L{k}"] = {"rating_long_term": BASE * limit, **ends, **physics, **on}
    system = {"baseMVA": BASE, "reference_bus": "B0", "reference_bus_angle": 0.0}
    return ModelData({"system": system, "elements": elements})


class WithRandomLoads:
    """Egret's own model, in which each load is off by 5% and all else follows."""

    def __call__(self, data, **options):
        m, scaled = create_btheta_dcopf_model(data, **options)
        error = Around(stats.norm(0, 0.05), relative=True)
        make_chance(m, 0.95, [(m.pl, error)], recourse=[m])
        return m, scaled

    def __eq__(self, other):
        """``solve_dcopf`` compares its generator with its own, to know how to read the prices."""
        return other is create_btheta_dcopf_model


def summary(solved):
    prices = [bus["lmp"] for _, bus in solved.elements("bus")]
    cost = solved.data["system"]["total_cost"]
    return f"cost {cost:,.0f}, prices from {min(prices):.2f} to {max(prices):.2f}"


if __name__ == "__main__":
    data = model_data(np.load(Path(__file__).with_name("data") / "case118_ieee.npz"))
    print("For the forecast alone:", summary(solve_dcopf(data, "highs", solver_tee=False)))

    solved, m = solve_dcopf(
        data, "chance", solver_tee=False, dcopf_model_generator=WithRandomLoads(), return_model=True
    )
    print("With each limit kept at 95%:", summary(solved), end="\n\n")
    print(simulate(m))
