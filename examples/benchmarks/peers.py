"""What a modeller would write by hand in place of this package."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
from scipy import optimize, sparse, stats

P = 0.95


def cone_portfolio(mean, cov):
    """The second-order cone, through CVXPY and Clarabel."""
    u = cp.Variable(len(mean), nonneg=True)
    spread = cp.norm(np.linalg.cholesky(cov).T @ u)
    cp.Problem(cp.Minimize(mean @ u + stats.norm.ppf(P) * spread), [cp.sum(u) == 1]).solve(
        "CLARABEL"
    )
    return u.value


def cvar_portfolio(losses):
    """The CVaR linear program, through CVXPY and Clarabel."""
    u, t = cp.Variable(losses.shape[1], nonneg=True), cp.Variable()
    tail = cp.sum(cp.pos(losses @ u - t)) / (len(losses) * (1 - P))
    cp.Problem(cp.Minimize(t + tail), [cp.sum(u) == 1]).solve("CLARABEL")
    return u.value


def big_m_portfolio(losses, seconds):
    """One binary a scenario, with each M as tight as the data allow, through HiGHS."""
    count, n = losses.shape
    failures = int(count * (1 - P) + 1e-9)
    floor = np.sort(losses.min(axis=1))[-failures - 1]
    big_m = np.maximum(losses.max(axis=1) - floor, 0)
    rows = sparse.hstack([losses, -np.ones((count, 1)), -sparse.diags(big_m)])
    is_weight, is_binary = np.arange(n + 1 + count) < n, np.arange(n + 1 + count) > n
    found = optimize.milp(
        (~is_weight & ~is_binary).astype(float),
        constraints=[
            optimize.LinearConstraint(rows, ub=0),
            optimize.LinearConstraint(is_weight.astype(float), 1, 1),
            optimize.LinearConstraint(is_binary.astype(float), ub=failures),
        ],
        integrality=is_binary,
        bounds=optimize.Bounds(
            np.where(is_weight | is_binary, 0, floor), np.where(is_binary, 1, np.inf)
        ),
        options={"time_limit": seconds},
    )
    return np.full(n, 1 / n) if found.x is None else found.x[:n]


def cone_dispatch(grid, p=0.99):
    """The power flow with one three-dimensional cone a line, through CVXPY and Clarabel."""
    buses, units = len(grid.load), len(grid.pmax)
    placement = sparse.csr_array((np.ones(units), (grid.gen_bus, range(units))), (buses, units))
    output, share = cp.Variable(units), cp.Variable(units, nonneg=True)
    angle, response = cp.Variable(buses), cp.Variable(buses)
    z, variances = stats.norm.ppf(p), grid.sd**2
    total = np.sqrt(variances.sum())
    # Completing the square leaves two coordinates in each line's standard deviation.
    middle = grid.ptdf @ variances / total**2
    rest = np.sqrt((grid.ptdf - middle[:, None]) ** 2 @ variances)
    spread = cp.norm(cp.vstack([total * (grid.flows @ response - middle), rest]), axis=0)
    constraints = [
        angle[0] == 0,
        response[0] == 0,
        cp.sum(share) == 1,
        grid.injections @ angle == placement @ output - grid.net_load,
        (grid.injections @ response)[1:] == (placement @ share)[1:],
        cp.abs(grid.flows @ angle) + z * spread <= grid.limit,
        output >= z * total * share,
        output + z * total * share <= grid.pmax,
    ]
    return cp.Problem(cp.Minimize(grid.cost @ output), constraints).solve("CLARABEL")


def paper_rows(vertices_at_90, vertices_at_70):
    """The paper's first example with its rows typed into Pyomo, through HiGHS."""
    m = pyo.ConcreteModel()
    m.u = pyo.Var([1, 2], within=pyo.NonNegativeReals)
    m.budget = pyo.Constraint(expr=m.u[1] + m.u[2] <= 1)
    m.goal = pyo.Objective(expr=m.u[1] - 2 * m.u[2], sense=pyo.maximize)
    m.rows = pyo.ConstraintList()
    for x, y in vertices_at_90.tolist():
        m.rows.add(x * m.u[1] - y * m.u[2] <= 1)
    for x, y in vertices_at_70.tolist():
        m.rows.add(3 * x * m.u[1] - y * m.u[2] <= 2)
    pyo.SolverFactory("highs").solve(m)
    return pyo.value(m.goal)


def loading(values, table, by_cvar):
    """The most value within a weight of 100, by CVaR on the table or by a fitted normal."""
    x = cp.Variable(len(values), nonneg=True)
    if by_cvar:
        t = cp.Variable()
        load = t + cp.sum(cp.pos(table @ x - t)) / (len(table) * (1 - P))
    else:
        spread = cp.norm(np.linalg.cholesky(np.cov(table.T)).T @ x)
        load = table.mean(axis=0) @ x + stats.norm.ppf(P) * spread
    cp.Problem(cp.Maximize(values @ x), [load <= 100, x <= 100]).solve("CLARABEL")
    return x.value
