"""Recourse that is decided afresh. Each peer has a copy of the subproblem for each scenario."""

import contextlib
import importlib.util
import io
from functools import partial

import cvxpy as cp
import models
import numpy as np
import pyomo.environ as pyo
from case import Case
from scipy import optimize, stats

from pyomo_chance import ChanceConstraint, Empirical, make_chance

DEMAND, PENALTY = stats.gamma(4, scale=25), 99


def shop(demand=100):
    m = pyo.ConcreteModel()
    m.order, m.left, m.lost = (pyo.Var(bounds=(0, None)) for _ in range(3))
    m.demand = pyo.Param(initialize=demand, mutable=True)
    m.balance = pyo.Constraint(expr=m.left - m.lost == m.order - m.demand)
    m.cost = pyo.Objective(expr=m.left + PENALTY * m.lost)
    return m


def lost_sales(draws):
    """The peers get draws of the demand."""
    demands = DEMAND.rvs(draws, random_state=0)

    def true_cost(order):
        lost = 100 * stats.gamma(5, scale=25).sf(order) - order * DEMAND.sf(order)
        return order - 100 + (1 + PENALTY) * lost

    def by_copies():
        order, left, lost = (cp.Variable(size, nonneg=True) for size in (1, draws, draws))
        cost = cp.Minimize(cp.sum(left + PENALTY * lost) / draws)
        cp.Problem(cost, [left - lost == order - demands]).solve(solver="HIGHS")
        return order.value[0]

    def by_mpi_sppy():
        with contextlib.redirect_stdout(io.StringIO()):
            from mpisppy.utils import sputils

            def scenario(name):
                m = shop(demands[int(name)])
                m._mpisppy_probability = 1 / draws
                sputils.attach_root_node(m, 0, [m.order])
                return m

            whole = sputils.create_EF(list(map(str, range(draws))), scenario)
        pyo.SolverFactory("highs").solve(whole)
        return whole.ref_vars["ROOT", 0].value

    def declare():
        m = shop()
        make_chance(m, 0.95, [(m.demand, DEMAND)], recourse=[m.left, m.lost], rules="optimal")
        return m

    def judge(m, answers):
        orders, least = {"ours": m.order.value, **answers}, true_cost(DEMAND.ppf(0.99))
        above = ", ".join(f"{k} {true_cost(v) / least - 1:.3%}" for k, v in orders.items())
        return true_cost(m.order.value), 1.0, f"above the optimum: {above}"

    rivals = {"copies": by_copies}
    if importlib.util.find_spec("mpisppy"):
        rivals["mpi-sppy"] = by_mpi_sppy
    return Case(declare, models.refined, judge, rivals)


def expansion(days):
    """Wind, sun, gas and a battery, dispatched on each day. One day in a hundred may shed load."""
    rng, hours = np.random.default_rng(0), np.arange(24)
    weather = rng.normal(-0.5, 0.9, (days, 1)) + 0.15 * rng.normal(size=(days, 24)).cumsum(axis=1)
    wind = stats.norm.cdf(weather)
    sun = np.maximum(np.sin((hours - 6) * np.pi / 12), 0) * rng.beta(3, 2, (days, 1))
    load = (100 + 25 * np.sin((hours - 9) * np.pi / 12)) * rng.lognormal(0, 0.12, (days, 1))
    prices, fuel, lost_load = np.array([350, 120, 190, 40]), 110, 1000

    def by_copies(sizes=None):
        """Given sizes, it finds their cost, and the days on which they shed load."""
        size, fails = cp.Variable(4, nonneg=True), cp.Variable(days, boolean=True)
        gas, shed, stored = (cp.Variable((days, 24), nonneg=True) for _ in range(3))
        supply = size[0] * wind + size[1] * sun + gas + stored[:, hours - 1] - stored
        rows = [supply + shed >= load, gas <= size[2], stored <= size[3]]
        shedding = cp.sum(shed, axis=1) <= cp.multiply(load.sum(axis=1), fails)
        rows += [shedding, cp.sum(fails) <= days // 100] if sizes is None else [size == sizes]
        cost = cp.Minimize(prices @ size + cp.sum(fuel * gas + lost_load * shed) / days)
        found = cp.Problem(cost, rows).solve(solver="HIGHS", canon_backend="SCIPY")
        return found, np.mean(shed.value.sum(axis=1) < 1e-3)

    def declare():
        m, T = pyo.ConcreteModel(), range(24)
        m.size = pyo.Var(range(4), bounds=(0, 2000))
        m.data = pyo.Param(range(3), T, initialize=1, mutable=True)
        m.gas, m.spill, m.shed, m.stored = recourse = [pyo.Var(T, bounds=(0, None)) for _ in "1234"]

        @m.Constraint(T)
        def balance(m, t):
            made = m.size[0] * m.data[0, t] + m.size[1] * m.data[1, t] + m.gas[t]
            released = m.stored[(t - 1) % 24] - m.stored[t]
            return made + released + m.shed[t] - m.spill[t] == m.data[2, t]

        m.burns = pyo.Constraint(T, rule=lambda m, t: m.gas[t] <= m.size[2])
        m.holds = pyo.Constraint(T, rule=lambda m, t: m.stored[t] <= m.size[3])
        m.served = ChanceConstraint(expr=sum(m.shed.values()) <= 0, p=0.99)
        running = sum(fuel * m.gas[t] + lost_load * m.shed[t] for t in T)
        m.cost = pyo.Objective(expr=sum(prices[k] * m.size[k] for k in m.size) + running)
        random = [(m.data, Empirical(np.hstack([wind, sun, load])))]
        make_chance(m, 1, random, recourse=recourse, rules="optimal")
        return m

    def judge(m, answers):
        cost, served = by_copies(models.values(m.size))
        return cost, served, f"{cost / answers['copies'][0] - 1:.3%} above the optimum"

    return Case(declare, models.refined, judge, {"copies": by_copies})


def calls(groups, kinds, count, seconds):
    """Staff who each serve some kinds of call, after Luedtke (2014). A tenth of days may fail."""
    rng = np.random.default_rng(0)
    wages = rng.normal(1, 0.2, groups).round(2)
    rates = np.outer(wages, rng.uniform(0.8, 1.2, kinds)) * rng.uniform(0.8, 1.2, (groups, kinds))
    rates = rates.round(2) * (rng.random((groups, kinds)) < 0.6)
    means, common = rng.normal(200, 20, kinds), 0.1 * rng.standard_normal((count, 1))
    arrivals = (means * (1 + common + 0.2 * rng.standard_normal((count, kinds)))).round()
    who, what = rates.nonzero()
    uses, serves = np.eye(groups)[who], np.eye(kinds)[what] * rates[who, what, None]

    def by_copies():
        staff, work = cp.Variable((1, groups)), cp.Variable((count, len(who)), nonneg=True)
        fails = cp.Variable((count, 1), boolean=True)
        big_ms = arrivals - arrivals.min(axis=0)  # Some day holds, and has at least those calls.
        rows = [work @ uses <= staff, work @ serves + cp.multiply(big_ms, fails) >= arrivals]
        problem = cp.Problem(cp.Minimize(staff @ wages), [*rows, cp.sum(fails) <= count // 10])
        return problem.solve(solver="HIGHS", canon_backend="SCIPY", time_limit=seconds)

    def declare():
        m, pairs = pyo.ConcreteModel(), list(zip(who.tolist(), what.tolist()))
        m.staff, m.work = pyo.Var(range(groups), bounds=(0, 3000)), pyo.Var(pairs, bounds=(0, None))
        m.calls = pyo.Param(range(kinds), initialize=200, mutable=True)
        m.has = pyo.Constraint(range(groups), rule=lambda m, i: sum(m.work[i, :]) <= m.staff[i])

        @m.Constraint(range(kinds))
        def served(m, kind):
            return sum(rates[i, j] * m.work[i, j] for i, j in pairs if j == kind) >= m.calls[kind]

        m.cost = pyo.Objective(expr=sum(wages[i] * m.staff[i] for i in m.staff))
        random = [(m.calls, Empirical(arrivals))]
        make_chance(m, 0.9, random, recourse=[m.work], rules="optimal", joint=True)
        return m

    def judge(m, answers):
        staff, rows = models.values(m.staff), np.vstack([uses.T, -serves.T])
        days = (optimize.linprog(0 * who, rows, np.r_[staff + 1e-4, -each]) for each in arrivals)
        served = np.mean([day.success for day in days])
        return wages @ staff, served, f"the peer ends at {answers['copies']:.2f}"

    return Case(declare, models.refined, judge, {"copies": by_copies}, ("copies",))


def cases(quick):
    staffing = (4, 4, 20, 1) if quick else (20, 30, 100, 120)
    return {
        "two stages, lost sales": partial(lost_sales, 50 if quick else 5000),
        "two stages, wind, sun, gas and a battery": partial(expansion, 10 if quick else 366),
        "two stages, staff for calls": partial(calls, *staffing),
    }
