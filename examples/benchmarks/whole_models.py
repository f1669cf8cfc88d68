"""Whole models with decisions that react, each beside what a specialist would derive by hand.

Each function returns two others. One builds the model and calls ``make_chance``. The other is the
peer, which assumes a normal distribution and returns its optimum.
"""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
from scipy import sparse, stats

from pyomo_chance import make_chance

Z = stats.norm.ppf(0.95)


def storage(periods, window, law=None, **options):
    """Production sees the demand of the last ``window`` periods."""
    law, price = law or stats.norm(100, 14), 1 + np.arange(periods) % 3 / 4

    def ours():
        m = pyo.ConcreteModel()
        m.T = pyo.RangeSet(0, periods - 1)
        m.demand = pyo.Param(m.T, initialize=100, mutable=True)
        m.make, m.stock = pyo.Var(m.T, bounds=(0, 160)), pyo.Var(m.T, bounds=(0, 150))
        m.balance = pyo.Constraint(
            m.T,
            rule=lambda m, t: m.stock[t] == (m.stock[t - 1] if t else 40) + m.make[t] - m.demand[t],
        )
        m.cost = pyo.Objective(expr=sum(price[t] * m.make[t] + 0.1 * m.stock[t] for t in m.T))

        def before(m, t):
            return [m.demand[s] for s in range(max(0, t - window), t)]

        make_chance(
            m,
            0.95,
            [(m.demand, law)],
            recourse=[(m.make, before), (m.stock, lambda m, t: before(m, t + 1))],
            **options,
        )
        return m

    def peer():
        make, stock = cp.Variable(periods), cp.Variable(periods)
        M, S = cp.Variable((periods, window)), cp.Variable((periods, window))  # Slopes by lag.
        shift = sparse.eye(periods, k=-1)
        carried = shift @ S + M
        rows = [
            stock == shift @ stock + 40 * (np.arange(periods) == 0) + make - law.mean(),
            S[:, 0] == -law.std(),
            S[:, 1:] == carried[:, :-1],
            carried[:, -1] == 0,
        ]
        for x, X, top in ((make, M, 160), (stock, S, 150)):
            spread = cp.Variable(periods)
            rows += [cp.SOC(spread, X, axis=1), x >= Z * spread, x + Z * spread <= top]
        return cp.Problem(cp.Minimize(price @ make + 0.1 * cp.sum(stock)), rows).solve(
            solver="CLARABEL"
        )

    return ours, peer


def transport(sources=2, markets=3, seed=0, law=lambda mean: stats.norm(mean, 0.03 * mean)):
    r = np.random.default_rng(seed)
    mean, cost = r.uniform(250, 350, markets), r.uniform(1, 3, (sources, markets))
    supply = 1.08 * mean.sum() * r.dirichlet(np.full(sources, 20))

    def ours():
        m = pyo.ConcreteModel()
        m.demand = pyo.Param(range(markets), initialize=dict(enumerate(mean)), mutable=True)
        m.ship = pyo.Var(range(sources), range(markets), bounds=(0, None))
        m.has = pyo.Constraint(range(sources), rule=lambda m, i: sum(m.ship[i, :]) <= supply[i])
        m.meet = pyo.Constraint(range(markets), rule=lambda m, j: sum(m.ship[:, j]) >= m.demand[j])
        m.cost = pyo.Objective(expr=sum(cost[key] * m.ship[key] for key in m.ship))
        make_chance(m, 0.95, [(m.demand, law(mean))], recourse=[m.ship])
        return m

    def peer():
        x, X = cp.Variable(cost.size), cp.Variable((cost.size, markets))
        out, into = np.kron(np.eye(sources), np.ones(markets)), np.tile(np.eye(markets), sources)

        def room(A):
            return Z * cp.norm(A, axis=1)

        rows = [
            x >= room(X),
            out @ x + room(out @ X) <= supply,
            into @ x - mean >= room(into @ X - np.diag(law(mean).std())),
        ]
        return cp.Problem(cp.Minimize(cost.ravel() @ x), rows).solve(solver="CLARABEL")

    return ours, peer


def lot_sizing(periods=6, seed=0):
    """Set-ups are decided in advance. The peer needs pyscipopt."""
    mean, T = np.random.default_rng(seed).uniform(2, 7, periods), range(periods)

    def ours():
        m = pyo.ConcreteModel()
        m.demand = pyo.Param(T, initialize=dict(enumerate(mean)), mutable=True)
        m.on = pyo.Var(T, within=pyo.Binary)
        m.make, m.over, m.short = (pyo.Var(T, bounds=(0, None)) for _ in range(3))
        m.balance = pyo.Constraint(
            T,
            rule=lambda m, t: (
                m.over[t] - m.short[t] == 5 + sum(m.make[s] - m.demand[s] for s in range(t + 1))
            ),
        )
        m.runs = pyo.Constraint(T, rule=lambda m, t: m.make[t] <= 8 * m.on[t])
        m.cost = pyo.Objective(
            expr=sum(4.5 * m.on[t] + 0.7 * m.over[t] + 1.2 * m.short[t] for t in T)
        )
        make_chance(
            m,
            0.95,
            [(m.demand, stats.norm(mean, 0.1 * mean))],
            recourse=[m.over, m.short, (m.make, lambda m, t: [m.demand[s] for s in range(t)])],
        )
        return m

    def peer():
        on, (x, over, short) = (
            cp.Variable(periods, boolean=True),
            (cp.Variable(periods) for _ in range(3)),
        )
        X, Over, S = (cp.Variable((periods, periods)) for _ in range(3))
        L, room = np.tril(np.ones((periods, periods))), lambda A: Z * cp.norm(A, axis=1)
        rows = [
            cp.multiply(L.T, X) == 0,
            over - short == 5 + L @ (x - mean),
            Over - S == L @ (X - np.diag(0.1 * mean)),
        ]
        rows += [x >= room(X), over >= room(Over), short >= room(S), x + room(X) <= 8 * on]
        return cp.Problem(cp.Minimize(cp.sum(4.5 * on + 0.7 * over + 1.2 * short)), rows).solve(
            solver="SCIP"
        )

    return ours, peer


def commitment(units=6, hours=24, seed=0):
    """Units are switched in advance, and follow the load. The peer's cones are polygons."""
    r = np.random.default_rng(seed)
    top, fuel, G, T = (
        np.sort(r.uniform(50, 200, units))[::-1],
        np.sort(r.uniform(15, 45, units)),
        range(units),
        range(hours),
    )
    load = top.sum() * (0.6 + 0.2 * np.sin((np.arange(hours) - 8) * np.pi / 12))
    sd = 0.03 * load

    def base():
        m = pyo.ConcreteModel()
        m.on, m.start, m.power = (
            pyo.Var(G, T, within=pyo.Binary),
            pyo.Var(G, T, bounds=(0, 1)),
            pyo.Var(G, T),
        )
        m.starts = pyo.Constraint(
            G, T[1:], rule=lambda m, g, t: m.start[g, t] >= m.on[g, t] - m.on[g, t - 1]
        )
        m.cost = pyo.Objective(
            expr=sum(
                fuel[g] * m.power[g, t] + 3 * top[g] * m.on[g, t] + 10 * top[g] * m.start[g, t]
                for g in G
                for t in T
            )
        )
        m.limits = pyo.ConstraintList()
        return m

    def limits(m, level, ramps):
        for g in G:
            for t in T:
                m.limits.add(m.power[g, t] + level(g, t) <= top[g] * m.on[g, t])
                m.limits.add(m.power[g, t] - level(g, t) >= 0.3 * top[g] * m.on[g, t])
                for ramp in ramps(g, t) if t else ():
                    m.limits.add(m.power[g, t] - m.power[g, t - 1] + ramp <= 0.35 * top[g])
                    m.limits.add(m.power[g, t - 1] - m.power[g, t] + ramp <= 0.35 * top[g])

    def ours():
        m = base()
        m.demand = pyo.Param(T, initialize=dict(enumerate(load)), mutable=True)
        m.balance = pyo.Constraint(T, rule=lambda m, t: sum(m.power[:, t]) == m.demand[t])
        limits(m, lambda g, t: 0, lambda g, t: [0])
        make_chance(
            m,
            0.95,
            [(m.demand, stats.norm(load, sd))],
            recourse=[(m.power, lambda m, g, t: [m.demand[t]])],
        )
        return m

    def peer():
        m, angles = base(), (np.arange(8) + 0.5) * np.pi / 16
        m.share = pyo.Var(G, T, bounds=(0, None))
        m.balance = pyo.Constraint(T, rule=lambda m, t: sum(m.power[:, t]) == load[t])
        m.shares = pyo.Constraint(T, rule=lambda m, t: sum(m.share[:, t]) == 1)

        def level(g, t):
            return Z * sd[t] * m.share[g, t]

        limits(
            m,
            level,
            lambda g, t: [
                (np.cos(a) * level(g, t) + np.sin(a) * level(g, t - 1)) / np.cos(np.pi / 32)
                for a in angles
            ],
        )
        pyo.SolverFactory("highs").solve(m)
        return pyo.value(m.cost)

    return ours, peer


def grid(name="case118_ieee"):
    """A DC dispatch in angles, as frameworks write it. Everything reacts to every load."""
    d = dict(np.load(Path(__file__).parents[1] / "data" / f"{name}.npz"))
    buses, lines, units = (range(len(d[key])) for key in ("load", "src", "pmax"))
    loaded = np.flatnonzero(d["load"] > 0)
    mean = d["load"][loaded]

    def ours():
        m = pyo.ConcreteModel()
        m.demand = pyo.Param(
            loaded.tolist(), initialize=dict(zip(loaded.tolist(), mean)), mutable=True
        )
        m.power, m.angle = pyo.Var(units, bounds=lambda m, g: (0, d["pmax"][g])), pyo.Var(buses)
        m.flow = pyo.Var(lines, bounds=lambda m, k: (-d["limit"][k], d["limit"][k]))
        m.angle[0].fix(0)
        m.ohm = pyo.Constraint(
            lines,
            rule=lambda m, k: (
                d["reactance"][k] * m.flow[k] == m.angle[d["src"][k]] - m.angle[d["dst"][k]]
            ),
        )

        def at(variable, key, b):
            return sum(variable[k] for k in np.flatnonzero(d[key] == b))

        m.balance = pyo.Constraint(
            buses,
            rule=lambda m, b: (
                at(m.power, "gen_bus", b) + at(m.flow, "dst", b) - at(m.flow, "src", b)
                == (m.demand[b] if b in m.demand else d["load"][b])
            ),
        )
        m.cost = pyo.Objective(expr=sum(d["cost"][g] * m.power[g] for g in units))
        make_chance(
            m,
            0.95,
            [(m.demand, stats.norm(mean, 0.05 * mean))],
            recourse=[m.power, m.angle, m.flow],
        )
        return m

    def peer():
        """The same sparse equations, for the mean and for each slope at once."""

        def pick(key):
            return sparse.csr_array(np.eye(len(buses))[d[key]])

        edge, errors = pick("src") - pick("dst"), np.zeros((len(buses), len(loaded)))
        errors[loaded, np.arange(len(loaded))] = 0.05 * mean
        power, angle, flow = (
            cp.Variable((len(each), 1 + len(loaded))) for each in (units, buses, lines)
        )
        rows = [
            angle[0] == 0,
            sparse.diags(d["reactance"]) @ flow == edge @ angle,
            pick("gen_bus").T @ power - edge.T @ flow == np.column_stack([d["load"], errors]),
        ]
        for x, low, high in ((power, 0, d["pmax"]), (flow, -d["limit"], d["limit"])):
            spread = cp.Variable(x.shape[0])
            rows += [
                cp.SOC(spread, x[:, 1:], axis=1),
                x[:, 0] - Z * spread >= low,
                x[:, 0] + Z * spread <= high,
            ]
        return cp.Problem(cp.Minimize(d["cost"] @ power[:, 0]), rows).solve(solver="CLARABEL")

    return ours, peer
