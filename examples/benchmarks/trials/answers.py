"""The best answers that other methods find."""

import itertools

import cvxpy as cp
import numpy as np
from scipy import optimize, sparse

from .problems import DRAWS, largest, sample


def linear_rows(q):
    return [optimize.LinearConstraint(q.A, ub=q.b)] * bool(len(q.A)) + [
        optimize.LinearConstraint(q.E, q.e, q.e)
    ] * bool(len(q.E))


def cost_at_the_mean(q):
    points, weights = sample(q.law, 20_000)
    rows = np.vstack([M @ np.append(1, weights @ points) for _, M in q.chance])
    found = optimize.milp(
        q.c,
        constraints=[*linear_rows(q), optimize.LinearConstraint(rows[:, 1:], ub=-rows[:, 0])],
        bounds=optimize.Bounds(q.lower, q.upper),
    )
    return found.fun if found.success else q.c @ q.notes["hidden"]


def by_cones(q):
    mean, root, standard = q.law.ellipsoid
    x = cp.Variable(len(q.c))
    rows = [
        x >= q.lower,
        x <= q.upper,
        *[q.A @ x <= q.b] * bool(len(q.A)),
        *[q.E @ x == q.e] * bool(len(q.E)),
    ]
    for p, (M,) in q.chance:
        a = M[0] + x @ M[1:]
        rows.append(a[0] + a[1:] @ mean + standard.ppf(p) * cp.norm(a[1:] @ root) <= 0)
    return cp.Problem(cp.Minimize(q.c @ x), rows).solve(solver="CLARABEL")


def by_big_m(q):
    n, count, k = len(q.c), len(q.law.points), len(q.chance)

    def wide(A):
        return np.hstack([A, np.zeros((len(A), k * count))])

    rows = [optimize.LinearConstraint(wide(each.A), each.lb, each.ub) for each in linear_rows(q)]
    for j, (p, M) in enumerate(q.chance):
        given_up = np.eye(count, k * count, j * count)
        for each in M:
            a = np.column_stack([np.ones(count), q.law.points]) @ each.T
            big = np.maximum(
                a[:, 0] + np.maximum(a[:, 1:] * q.lower, a[:, 1:] * q.upper).sum(axis=1), 0
            )
            rows.append(
                optimize.LinearConstraint(
                    sparse.csr_array(np.hstack([a[:, 1:], -big[:, None] * given_up])), ub=-a[:, 0]
                )
            )
        rows.append(
            optimize.LinearConstraint(
                np.append(np.zeros(n), 1e3 * q.law.weights @ given_up), ub=1e3 * (1 - p) + 1e-7
            )
        )
    bounds = optimize.Bounds(
        np.append(q.lower, np.zeros(k * count)), np.append(q.upper, np.ones(k * count))
    )
    integrality = np.append(q.integer, np.ones(k * count))
    return optimize.milp(
        np.append(q.c, np.zeros(k * count)),
        constraints=rows,
        bounds=bounds,
        integrality=integrality,
        options={"mip_rel_gap": 1e-7},
    ).fun


def surely_feasible(q, x, points):
    """With a twentieth of the risk, and three standard errors, to spare."""
    for p, M in q.chance:
        spare = min(p, 1 - p) / 20 + 3 * np.sqrt(p * (1 - p) / len(points))
        if np.mean(largest(M, x, points) <= 1e-9) < p + spare:
            return False
    return True


def by_enumeration(q):
    grid = np.array(list(itertools.product(range(int(q.upper[0]) + 1), repeat=len(q.c))), float)
    grid = grid[(grid @ q.A.T <= q.b).all(axis=1) & (grid @ q.E.T == q.e).all(axis=1)]
    points, _ = sample(q.law)
    for x in grid[np.argsort(grid @ q.c)]:
        is_near = all(np.mean(largest(M, x, points[:1000]) <= 1e-9) > p - 0.06 for p, M in q.chance)
        if is_near and surely_feasible(q, x, points):
            return q.c @ x
    return None


def by_smoothing(q, starts=3):
    """SLSQP on smoothed quantiles, from several starts. Only surely feasible points count."""
    points, _ = sample(q.law)
    small = np.column_stack([np.ones(40_000), points[:40_000]])
    rng, best, levels = np.random.default_rng(1), None, None

    def quantile(M, level, x):
        values = small @ (np.append(1, x) @ M).T
        worst, at = values.max(axis=1), int(level * len(small))
        half = max(int(0.15 * min(level, 1 - level) * len(small)), 5)
        near = np.argpartition(worst, [at - half, at + half])[at - half : at + half]
        return worst[near].mean(), np.einsum(
            "snd,sd->n", M[values[near].argmax(axis=1), 1:], small[near]
        ) / len(near)

    def run(x):
        rows = [
            {
                "type": "ineq",
                "fun": lambda x, M=M, t=t: -quantile(M, t, x)[0],
                "jac": lambda x, M=M, t=t: -quantile(M, t, x)[1],
            }
            for (_, M), t in zip(q.chance, levels)
        ]
        return optimize.minimize(
            lambda x: q.c @ x,
            x,
            jac=lambda x: q.c,
            method="SLSQP",
            bounds=optimize.Bounds(q.lower, q.upper),
            constraints=rows + linear_rows(q),
            options={"maxiter": 25, "ftol": 1e-4},
        ).x

    for start in [q.notes["hidden"], *rng.uniform(q.lower, q.upper, (starts - 1, len(q.c)))]:
        levels, x = (
            [p + min(p, 1 - p) / 16 + 3.5 * np.sqrt(p * (1 - p) / DRAWS) for p, _ in q.chance],
            start,
        )
        for _ in range(3):
            x = run(x)
            is_inside = (q.A @ x <= q.b + 1e-7).all() and np.allclose(q.E @ x, q.e, atol=1e-7)
            if is_inside and surely_feasible(q, x, points):
                best = q.c @ x if best is None else min(best, q.c @ x)
                break
            levels = [t + min(t, 1 - t) / 16 for t in levels]
    return best


def answered(q, best):
    hidden = q.notes["hidden"]
    if (
        best is None
        and np.allclose(q.E @ hidden, q.e)
        and surely_feasible(q, hidden, sample(q.law)[0])
    ):
        best = q.c @ hidden
    q.best = best
    q.premium = 0 if best is None else abs(best - cost_at_the_mean(q))
    return q
