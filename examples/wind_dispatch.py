"""Dispatch the IEEE 118-bus grid so that each limit survives the wind with probability 0.99.

Twenty wind farms miss their forecasts independently. Each generator takes a share of the total
miss, and those shares are decisions too.
"""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
from scipy import sparse, stats
from scipy.sparse.linalg import splu

from pyomo_chance import RandomParam, check, make_chance, prices

FARMS = 20


def load_grid(name):
    """The grid, with wind farms at its largest loads and their transfer factors to each line."""
    grid = SimpleNamespace(**np.load(Path(__file__).parent / "data" / f"{name}.npz"))
    buses, lines = len(grid.load), np.arange(len(grid.src))
    grid.farm_bus = np.argsort(-grid.load, kind="stable")[:FARMS]
    grid.forecast = (
        0.1 * grid.load.sum() * grid.load[grid.farm_bus] / grid.load[grid.farm_bus].sum()
    )
    grid.sd = 0.3 * grid.forecast
    grid.net_load = grid.load - np.bincount(grid.farm_bus, grid.forecast, buses)
    ends = np.array([np.r_[lines, lines], np.r_[grid.src, grid.dst]], np.int32)
    incidence = sparse.csr_array((np.repeat([1.0, -1.0], len(lines)), tuple(ends)))
    grid.flows = sparse.csr_array(incidence.multiply(1 / grid.reactance[:, None]))
    grid.injections = sparse.csr_array(incidence.T @ grid.flows)
    at_farms = (np.arange(buses)[:, None] == grid.farm_bus).astype(float)
    angles = splu(sparse.csc_matrix(grid.injections[1:, 1:])).solve(at_farms[1:])
    grid.ptdf = grid.flows[:, 1:] @ angles
    return grid


def normal_wind(grid):
    return [stats.norm(0, sd) for sd in grid.sd]


def skewed_wind(grid):
    """Beta(2, 5), with the same mean and standard deviation as the normal wind."""
    shape = stats.beta(2, 5)
    scales = grid.sd / shape.std()
    return [stats.beta(2, 5, loc=-shape.mean() * scale, scale=scale) for scale in scales]


def times(matrix, row, angles):
    entries = slice(*matrix.indptr[row : row + 2])
    pairs = zip(matrix.data[entries].tolist(), matrix.indices[entries].tolist())
    return sum(weight * angles[bus] for weight, bus in pairs)


def build(grid, wind, p=0.99):
    buses, lines, units = range(len(grid.load)), range(len(grid.src)), range(len(grid.pmax))
    units_at = [[] for _ in buses]
    for unit, bus in enumerate(grid.gen_bus):
        units_at[bus].append(unit)

    m = pyo.ConcreteModel()
    m.output = pyo.Var(units)
    m.share = pyo.Var(units, within=pyo.NonNegativeReals)
    m.angle = pyo.Var(buses)  # at the forecast
    m.response = pyo.Var(buses)  # the angles when the shares send one unit to bus 0
    m.angle[0].fix(0)
    m.response[0].fix(0)
    m.cost = pyo.Objective(
        expr=sum(cost * m.output[i] for i, cost in enumerate(grid.cost.tolist()))
    )
    m.shares = pyo.Constraint(expr=pyo.quicksum(m.share.values()) == 1)

    @m.Constraint(buses)
    def balance(m, bus):
        supply = sum(m.output[i] for i in units_at[bus])
        return times(grid.injections, bus, m.angle) == supply - grid.net_load[bus]

    @m.Constraint(buses[1:])
    def response_balance(m, bus):
        return times(grid.injections, bus, m.response) == sum(m.share[i] for i in units_at[bus])

    m.miss = RandomParam(range(FARMS), distribution=wind)
    misses = list(m.miss.values())
    m.total_miss = pyo.Expression(expr=sum(misses))

    @m.Expression(lines)
    def flow(m, line):
        from_wind = sum(factor * miss for factor, miss in zip(grid.ptdf[line].tolist(), misses))
        from_response = times(grid.flows, line, m.response) * m.total_miss
        return times(grid.flows, line, m.angle) + from_wind - from_response

    @m.ChanceConstraint(lines, [1, -1], p=p)
    def line_limit(m, line, side):
        return side * m.flow[line] <= grid.limit[line]

    @m.ChanceConstraint(units, ["least", "most"], p=p)
    def unit_limit(m, unit, side):
        actual = m.output[unit] - m.share[unit] * m.total_miss
        return actual >= 0 if side == "least" else actual <= grid.pmax[unit]

    return m


def plain(grid):
    """The dispatch as an operator has it, with the wind as Params and no thought of chance."""
    buses, lines, units = range(len(grid.load)), range(len(grid.src)), range(len(grid.pmax))
    m = pyo.ConcreteModel()
    m.wind = pyo.Param(
        range(FARMS), initialize=dict(enumerate(grid.forecast.tolist())), mutable=True
    )
    m.output = pyo.Var(units, bounds=lambda m, i: (0, float(grid.pmax[i])))
    m.angle = pyo.Var(buses)
    m.angle[0].fix(0)
    m.cost = pyo.Objective(expr=sum(x * m.output[i] for i, x in enumerate(grid.cost.tolist())))

    @m.Constraint(buses)
    def balance(m, bus):
        supply = sum(m.output[i] for i in np.flatnonzero(grid.gen_bus == bus).tolist())
        supply += sum(m.wind[k] for k in np.flatnonzero(grid.farm_bus == bus).tolist())
        return times(grid.injections, bus, m.angle) == supply - grid.load[bus]

    @m.Constraint(lines)
    def line_limit(m, line):
        return -grid.limit[line], times(grid.flows, line, m.angle), grid.limit[line]

    return m


def in_one_call(grid, p=0.99):
    """Each generator may answer each farm in its own way, which is cheaper than fixed shares."""
    m = plain(grid)
    wind = stats.norm(grid.forecast, grid.sd)
    make_chance(m, p=p, random=[(m.wind, wind)], recourse=[m.output, m.angle])
    return m


if __name__ == "__main__":
    grid = load_grid("case118_ieee")
    m = build(grid, skewed_wind(grid))
    pyo.assert_optimal_termination(pyo.SolverFactory("chance").solve(m))
    print(f"Cost under skewed wind: {pyo.value(m.cost):.3f}")
    print(check(m))

    lines = [row for row in prices(m) if row.name.startswith("line") and row.per_unit]
    print("\nThe dearest lines, by what 0.001 more probability would cost:")
    for row in lines[:5]:
        print(f"  {row.name:20} {row.per_probability / 1000:.4f}")
    misses = np.array([lines[0].scenario[miss] for miss in m.miss.values()]) / grid.sd
    print(f"The wind that binds {lines[0].name}, in standard deviations from the forecast:")
    print(
        "  "
        + ", ".join(
            f"bus {grid.farm_bus[k]}: {misses[k]:+.1f}" for k in np.argsort(-abs(misses))[:5]
        )
    )

    m = in_one_call(grid)
    pyo.assert_optimal_termination(pyo.SolverFactory("chance").solve(m))
    print(f"\nThe plain model, made random in one call, under normal wind: {pyo.value(m.cost):.3f}")
