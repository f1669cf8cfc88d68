"""Joint constraints, and integer decisions."""

from functools import partial

import integer_models
import models
import numpy as np
import peers
import reservoir
import wind_dispatch
from case import Case
from scipy import optimize, stats

from pyomo_chance import ChanceConstraint

GRID_OPTIMUM = 821.838


def radial(rows, p, cost, start, bounds, linear=(), rays=2**12):
    """Spherical-radial integration with SLSQP. ``rows(x)`` gives room, slopes and Jacobians."""
    width = rows(start)[1].shape[1]
    half = stats.norm.ppf(stats.qmc.Sobol(width, seed=0).random(rays) + 2.0**-31)
    directions = np.vstack([half, -half]) / np.tile(np.linalg.norm(half, axis=1), 2)[:, None]
    radius, last = stats.chi(width), {}

    def probability(x):
        if x.tobytes() not in last:
            room, slopes, room_jacobian, turns = rows(x)
            near = np.flatnonzero(room < 7 * np.linalg.norm(slopes, axis=1))
            room = np.maximum(room[near], 1e-9)
            rates = directions @ slopes[near].T / room
            first, inverse = rates.argmax(axis=1), np.maximum(rates.max(axis=1), 1e-6)
            weights = radius.pdf(1 / inverse) / inverse / room[first] / len(directions)
            gradient = np.bincount(first, weights, len(near)) @ room_jacobian[near]
            if turns is not None:  # Each row's slopes move along one common vector.
                along = weights * (directions @ turns[0]) / inverse
                gradient -= np.bincount(first, along, len(near)) @ turns[1][near]
            last.clear()
            last[x.tobytes()] = radius.cdf(1 / inverse).mean() - p, gradient
        return last[x.tobytes()]

    chance = {
        "type": "ineq",
        "fun": lambda x: probability(x)[0],
        "jac": lambda x: probability(x)[1],
    }
    options = {"maxiter": 300, "ftol": 1e-6}
    return optimize.minimize(
        lambda x: cost @ x,
        start,
        jac=lambda x: cost,
        method="SLSQP",
        bounds=bounds,
        constraints=[chance, *linear],
        options=options,
    ).fun


def reservoir_case(periods, solve):
    data, sums = reservoir.river(periods), np.tri(periods)
    both = np.vstack([sums, -sums])
    slopes = both @ np.linalg.cholesky(data.inflow.cov)

    def rows(x):
        return data.band - both @ (data.inflow.mean - x), slopes, both, None

    def judge(m, answers):
        held = (abs(reservoir.sampled_levels(m, data, 400_000)) <= data.band).all(axis=1).mean()
        return m.income(), held, f"{1 + m.income() / answers['radial']:.3%} below the peer"

    bounds = [(0, reservoir.MOST_RELEASED)] * periods
    peer = partial(radial, rows, reservoir.P, -data.prices, data.inflow.mean, bounds)
    return Case(partial(reservoir.build, data), solve, judge, {"radial": peer})


def whole_grid():
    grid = wind_dispatch.load_grid("case118_ieee")
    units, inverse = len(grid.pmax), np.linalg.inv(grid.injections[1:, 1:].toarray())
    transfer = np.c_[np.zeros(len(grid.src)), grid.flows[:, 1:] @ inverse]
    each = np.vstack([transfer[:, grid.gen_bus], np.eye(units)])
    wind = np.vstack([grid.ptdf, np.zeros((units, len(grid.sd)))])
    each, wind, loads = np.vstack([each, -each]), np.vstack([wind, -wind]), transfer @ grid.net_load
    limits = np.r_[grid.limit + loads, grid.pmax, grid.limit - loads, np.zeros(units)]
    of_output, of_share = np.c_[-each, 0 * each], np.c_[0 * each, -each]

    def rows(x):
        slopes = (wind + (of_share @ x)[:, None]) * grid.sd
        return limits + of_output @ x, slopes, of_output, (grid.sd, of_share)

    def declare():
        m = wind_dispatch.build(grid, wind_dispatch.normal_wind(grid))
        limits = [x.expr for family in (m.line_limit, m.unit_limit) for x in family.values()]
        m.line_limit.deactivate()
        m.unit_limit.deactivate()
        m.together = ChanceConstraint(expr=limits, p=0.95)
        return m

    safe = models.refined(wind_dispatch.build(grid, wind_dispatch.normal_wind(grid), 0.9995))
    totals = [grid.net_load.sum(), 1]
    sums = optimize.LinearConstraint(np.kron(np.eye(2), np.ones(units)), totals, totals)
    start = np.r_[models.values(safe.output), models.values(safe.share)]
    # Idle generators have no room to measure along a ray, so they keep their places.
    is_idle = np.tile(start[units:] < 1e-6, 2)
    start[units:][is_idle[units:]] = 0
    bounds = [(x, x) if idle else (0, None) for x, idle in zip(start, is_idle)]

    def judge(m, answers):
        room, slopes, *_ = rows(np.r_[models.values(m.output), models.values(m.share)])
        near = room < 7 * np.linalg.norm(slopes, axis=1)
        scores = np.random.default_rng(1).standard_normal((500_000, len(grid.sd)))
        held = (scores @ slopes[near].T <= room[near] + 1e-6).all(axis=1).mean()
        excess = (m.cost() - GRID_OPTIMUM) / (GRID_OPTIMUM - peers.cone_dispatch(grid, p=0.5))
        return (
            m.cost(),
            held,
            f"{excess:.1%} of the premium over; the peer ends at {answers['radial']:.3f}",
        )

    peer = partial(radial, rows, 0.95, np.r_[grid.cost, np.zeros(units)], start, bounds, [sums])
    return Case(declare, models.refined, judge, {"radial": peer})


def against_optimum(make, size, solve, peer=None):
    instance = make(*size)

    def judge(m, answers):
        best = answers[peer] if peer else instance.best()
        remark = "" if np.isnan(best) else f"{abs(m.objective() / best - 1):.2%} from the optimum"
        return m.objective(), instance.probability(m), remark

    return Case(instance.declare, solve, judge, {peer: instance.best} if peer else {})


def cases(quick):
    found, routes = {}, {"solver": models.refined, "transformed": models.one_pass}
    for route, solve in routes.items():
        for periods in [4] if quick else [12, 24, 48]:
            found[f"reservoir, {periods} periods, {route}"] = partial(
                reservoir_case, periods, solve
            )
        for count in [10] if quick else [30, 100]:
            found[f"binary knapsack of {count}, {route}"] = partial(
                against_optimum, integer_models.knapsack, [count], solve
            )
        found[f"overbooking, {route}"] = partial(
            against_optimum, integer_models.overbooking, (12, 8) if quick else (48, 38), solve
        )
    found["all limits of a grid of 118 buses"] = whole_grid
    for count in [100] if quick else [500, 2000]:
        found[f"transport, {count:,} scenarios"] = partial(
            against_optimum, integer_models.transport, [count], models.refined, "extended form"
        )
    found["bin packing"] = partial(
        against_optimum, integer_models.bin_packing, (8, 2) if quick else (18, 6), models.refined
    )
    return found
