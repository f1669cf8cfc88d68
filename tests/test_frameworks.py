"""Models of three frameworks, solved and read with the frameworks' own functions."""

import logging

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats
from support import Z95, transform

import pyomo_chance as pc

by_rows_or_solver = pytest.mark.parametrize("engine", ["highs", "chance"])
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def prepared(m, engine):
    return m if engine == "chance" else transform(m)


@by_rows_or_solver
@pytest.mark.parametrize("formulation", ["auto", "lifted"])
def test_oemof(engine, formulation):
    pytest.importorskip("oemof.solph")
    import oemof_heat

    m, flows = oemof_heat.build()
    if engine == "highs":
        transform(m, formulation=formulation)
    m.solve(solver=engine)
    pump, boiler = oemof_heat.sizes(m, flows).values()
    demand = oemof_heat.DEMAND

    def boiler_beside(pump):
        return 85 - 0.9 * pump + stats.norm.ppf(0.99) * np.hypot(8.5, 0.05 * pump)

    def cost(pump):
        running = 0.4 * np.minimum(demand, pump) + np.maximum(demand - pump, 0)
        return 9 * pump + 4 * boiler_beside(pump) + running.sum()

    best = optimize.minimize_scalar(cost, bounds=(0, 100), method="bounded")
    assert (
        m.objective() == pytest.approx(best.fun, rel=1e-4) and boiler >= boiler_beside(pump) - 1e-6
    )


@by_rows_or_solver
def test_oemof_with_a_quantile_objective(engine):
    pytest.importorskip("oemof.solph")
    import oemof_heat

    m, flows = oemof_heat.build()
    m.price = pc.RandomParam(distribution=stats.uniform(1, 1))
    m.objective.deactivate()
    m.bad_year = pc.QuantileObjective(expr=m.price * m.objective.expr, p=0.9)
    prepared(m, engine).solve(solver=engine)
    assert m.bad_year() == pytest.approx(1.9 * m.objective())
    assert min(oemof_heat.sizes(m, flows).values()) > 0


def commitment_data(reserve):
    from egret.data.model_data import ModelData

    def series(numbers):
        return {"data_type": "time_series", "values": list(numbers)}

    def unit(price, most):
        cost = [(0, 0), (most, price * most)]
        curve = {"data_type": "cost_curve", "cost_curve_type": "piecewise", "values": cost}
        ramps = dict.fromkeys(["ramp_up_60min", "ramp_down_60min", "startup_capacity"], most)
        return {
            **{"generator_type": "thermal", "bus": "town", "in_service": True, "p_cost": curve},
            **{"p_min": 0, "p_max": most, "initial_status": 5, "initial_p_output": 0, **ramps},
            **{"min_up_time": 1, "min_down_time": 1, "shutdown_capacity": most},
            "non_fuel_startup_cost": 0,
        }

    peaker = {**unit(50, 100), "p_min": 20, "initial_status": -5}
    peaker["p_cost"]["values"] = [(20, 1500), (100, 5500)]
    system = {"time_keys": ["1", "2"], "time_period_length_minutes": 60, "baseMVA": 1}
    system |= {"reference_bus": "town", "reference_bus_angle": 0}
    elements = {
        "bus": {"town": {}},
        "load": {"homes": {"bus": "town", "in_service": True, "p_load": series([70, 95])}},
        "generator": {"base": unit(20, 100), "peaker": peaker},
    }
    system["reserve_requirement"] = series([reserve] * 2)
    return ModelData({"system": system, "elements": elements})


@by_rows_or_solver
@pytest.mark.parametrize("relaxed", [True, False])
def test_egret(engine, relaxed):
    models = pytest.importorskip("egret.models.unit_commitment")

    def random_reserve(data, **options):
        m = models.create_tight_unit_commitment_model(data, **options)
        pc.make_chance(
            m.EnforceReserveRequirements, 0.95, [(m.ReserveRequirement, stats.norm(9, 4))]
        )
        return prepared(m, engine)

    shared = {
        "relaxed": relaxed,
        "solver_tee": False,
        "network_constraints": "copperplate_power_flow",
    }
    found = models.solve_unit_commitment(
        commitment_data(9), engine, uc_model_generator=random_reserve, **shared
    ).data["system"]
    right = models.solve_unit_commitment(commitment_data(9 + 4 * Z95), "highs", **shared).data[
        "system"
    ]
    assert found["total_cost"] == pytest.approx(right["total_cost"])
    for price in ("reserve_price", "p_price") if relaxed else ():
        assert found[price]["values"] == pytest.approx(right[price]["values"], abs=1e-5)
        assert max(right[price]["values"]) > 0


@by_rows_or_solver
@pytest.mark.parametrize("method", ["extensive form", "progressive hedging"])
def test_mpi_sppy(engine, method, caplog):
    sputils = pytest.importorskip("mpisppy.utils.sputils")
    from mpisppy.opt.ef import ExtensiveForm
    from mpisppy.opt.ph import PH

    means = {"scen0": 80, "scen1": 100, "scen2": 120}

    def scenario(name):
        m = pyo.ConcreteModel()
        m.build, m.buy = pyo.Var(bounds=(0, 200)), pyo.Var(bounds=(0, 200))
        m.cost = pyo.Objective(expr=m.build + 2 * m.buy)
        m.demand = pc.RandomParam(distribution=stats.norm(means[name], 5))
        m.output = pc.RandomParam(distribution=stats.norm(1, 0.02))
        m.enough = pc.ChanceConstraint(expr=m.output * m.build + m.buy >= m.demand, p=0.95)
        sputils.attach_root_node(m, m.build, [m.build])
        m._mpisppy_probability = 1 / 3
        return prepared(m, engine)

    if method == "extensive form":
        whole = ExtensiveForm({"solver": engine}, list(means), scenario)
        whole.solve_extensive_form()
        built = whole.get_root_solution()["build"]
    else:
        options = {
            "solver_name": engine,
            "PHIterLimit": 60,
            "defaultPHrho": 0.1,
            "convthresh": 1e-4,
        }
        options |= {"verbose": False, "display_progress": False, "display_timing": False}
        options |= {"iter0_solver_options": {}, "iterk_solver_options": {}}
        hedging = PH(options, list(means), scenario)
        with caplog.at_level(logging.WARNING):
            hedging.ph_main()
        built = hedging.local_scenarios["scen1"].build.value
    right = optimize.brentq(lambda x: x - 100 - Z95 * np.hypot(5, 0.02 * x), 0, 200)
    assert built == pytest.approx(right, rel=1e-3) and "clone" not in caplog.text
