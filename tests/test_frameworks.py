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


@by_rows_or_solver
def test_an_oemof_battery_is_sized_for_two_hours_of_errors(engine):
    """It starts half full, and must take the sum of the errors either way."""
    solph = pytest.importorskip("oemof.solph")
    hours = pytest.importorskip("pandas").date_range("2025-01-15", periods=3, freq="h")
    system, bus = solph.EnergySystem(timeindex=hours), solph.Bus(label="bus")
    steady = [{bus: solph.Flow(nominal_capacity=100, fix=[1, 1])} for _ in range(2)]
    plant, town = (
        solph.components.Source("plant", outputs=steady[0]),
        solph.components.Sink("town", inputs=steady[1]),
    )
    battery = solph.components.GenericStorage(
        "battery",
        inputs={bus: solph.Flow()},
        outputs={bus: solph.Flow()},
        nominal_capacity=solph.Investment(ep_costs=1),
        initial_storage_level=0.5,
        balanced=False,
    )
    system.add(bus, plant, town, battery)
    m = solph.Model(system)
    content = m.GenericInvestmentStorageBlock.storage_content
    error = pc.Around(stats.norm(0, 0.1), relative=True)
    pc.make_chance(m, 0.95, [(m.flow[bus, town, :], error)], recourse=[m.flow, content])
    prepared(m, engine)
    for forecast, size in [
        (100, 2 * Z95 * np.hypot(10, 10)),
        (110, 20 + 2 * Z95 * np.hypot(10, 11)),
    ]:
        m.flow[bus, town, 1].fix(forecast)
        m.solve(solver=engine)
        results, year = solph.processing.results(m), pc.simulate(m)
        assert results[battery, None]["scalars"]["invest"] == pytest.approx(size, rel=2e-4)
        assert list(results[bus, town]["sequences"]["flow"])[:2] == [100, forecast]
        assert year.held[content[battery, 2]] == pytest.approx(0.95, abs=0.007)
        assert year.held[m.BusBlock.balance] == 1


def test_egrets_ptdf_model_with_all_its_limits():
    dcopf = pytest.importorskip("egret.models.dcopf")
    import egret_dispatch

    grid = {"load": [0, 1], "gen_bus": [0, 1], "pmax": [2, 2], "cost": [10, 30]}
    grid |= {"src": [0], "dst": [1], "reactance": [0.1], "limit": [0.95]}
    data = egret_dispatch.model_data(grid)
    m, _ = dcopf.create_ptdf_dcopf_model(data, ptdf_options={"lazy": False})
    pc.make_chance(m, 0.95, [(m.pl, pc.Around(stats.norm(0, 0.05), relative=True))], recourse=[m])
    pyo.assert_optimal_termination(pyo.SolverFactory("chance").solve(m))
    assert 100 * m.pg["G1"].value == pytest.approx((5 + 5 * Z95) / 2, rel=1e-4)


@by_rows_or_solver
def test_an_egret_dispatch_shares_the_error_between_a_line_and_a_dear_unit(engine, monkeypatch):
    """The line is full, and the dear unit must be able to come down: each keeps half the margin."""
    pytest.importorskip("egret")
    import egret_dispatch

    grid = {"load": [0, 1], "gen_bus": [0, 1], "pmax": [2, 2], "cost": [10, 30]}
    grid |= {"src": [0], "dst": [1], "reactance": [0.1], "limit": [0.95]}
    monkeypatch.setattr(
        egret_dispatch,
        "make_chance",
        lambda m, *x, **y: (pc.make_chance(m, *x, **y), prepared(m, engine)),
    )
    solved, m = egret_dispatch.solve_dcopf(
        egret_dispatch.model_data(grid),
        engine,
        solver_tee=False,
        dcopf_model_generator=egret_dispatch.WithRandomLoads(),
        return_model=True,
    )
    dear, elements = (5 + 5 * Z95) / 2, solved.data["elements"]
    assert elements["generator"]["G1"]["pg"] == pytest.approx(dear, rel=1e-5)
    assert solved.data["system"]["total_cost"] == pytest.approx(1000 + 20 * dear)
    assert [bus["lmp"] for bus in elements["bus"].values()] == pytest.approx([10, 20], rel=1e-4)
    assert pc.simulate(m).held[m.pf["L0"]] == pytest.approx(0.95, abs=0.007)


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
