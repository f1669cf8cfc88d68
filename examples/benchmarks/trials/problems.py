"""Minimise c·x subject to bounds, A x ≤ b, E x = e, and chance constraints.

Each chance constraint is (p, M), where M has the shape (rows, 1 + n, 1 + d), and every row must
keep (1, x)ᵀ M (1, ξ) ≤ 0.
"""

from dataclasses import dataclass, field

import numpy as np

from .distributions import Law

DRAWS = 2**18


@dataclass
class Problem:
    law: Law
    c: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    chance: list
    integer: np.ndarray
    A: np.ndarray
    b: np.ndarray
    E: np.ndarray
    e: np.ndarray
    #: The cost of a point that surely holds, or None; and its distance from the cost at the mean.
    best: float = None
    premium: float = 0.0
    notes: dict = field(default_factory=dict)


def row(rng, n, d, x, law, shape):
    """One inequality, of a shape that people write, whose constant is set later."""
    M = np.zeros((1 + n, 1 + d))
    used = rng.random(n) < 0.75
    used[rng.integers(n)] = True
    size = rng.uniform(0.5, 2, n) * used
    own = 1 + rng.permutation(max(n, d))[:n] % d
    if shape == "capacity":
        M[1 + np.arange(n), own] = size
    elif shape == "yield":
        M[1 + np.arange(n), own] = -size
    elif shape == "demand":
        M[1:, 0], M[0, 1 + rng.integers(d)] = -size, size @ np.abs(x)
    elif shape == "both":
        M[1 + np.arange(n), own] = -size
        M[0, 1 + rng.integers(d)] = size @ np.abs(x)
    else:
        M = rng.normal(size=M.shape) * (rng.random(M.shape) < 0.5)
        M[1 + rng.integers(n), 1 + rng.integers(d)] = 1
    return M


def sample(law, size=DRAWS, seed=0):
    if law.points is not None:
        return law.points, law.weights
    return law.draw(size, np.random.default_rng(seed)), np.full(size, 1 / size)


def largest(M, x, points):
    a = np.append(1, x) @ M
    return (a[:, 0] + points @ a[:, 1:].T).max(axis=1)


def model(rng, law, n, d, constraints, rows, integer=0.0, levels=(0.8, 0.9, 0.95, 0.99), top=10):
    """A problem that a hidden point satisfies, with costs that push against its constraints."""
    whole = rng.random(n) < integer
    lower = np.where((rng.random(n) < 0.15) & ~whole, -float(top), 0.0)
    x = rng.uniform(0.15 * top, 0.7 * top, n)
    x = np.where(whole, rng.integers(0, top + 1, n), x)
    points, weights = sample(law, 20_000)
    chance, c = [], np.zeros(n)
    for _ in range(constraints):
        shapes = ["capacity", "yield", "demand", "both", "mixed"]
        shapes = shapes if rng.random() < 0.5 else [rng.choice(shapes)]
        M = np.array([row(rng, n, d, x, law, rng.choice(shapes)) for _ in range(rows())])
        p = float(rng.choice(levels))
        for each in M:  # Each row keeps its share of the risk at the hidden point.
            values = largest(each[None], x, points)
            level = np.quantile(
                values, 1 - 0.7 * (1 - p) / len(M), weights=weights, method="inverted_cdf"
            )
            each[0, 0] -= level + 0.02 * values.std() + 1e-3
            slope = each[1:] @ np.append(1, weights @ points)
            c -= rng.uniform(0.3, 1) * slope / (np.linalg.norm(slope) + 1e-9)
        chance.append((p, M))
    c += 0.15 * np.abs(c).mean() * rng.normal(size=n)
    A = rng.normal(size=(int(rng.integers(0, 3)), n))
    E = np.ones((int(n > 2 and rng.random() < 0.3), n))
    return Problem(
        law,
        c,
        lower,
        np.full(n, float(top)),
        chance,
        whole,
        A,
        A @ x + rng.uniform(0.5, 3, len(A)),
        E,
        E @ x,
        notes={"hidden": x},
    )


def stated(law, c, upper, integer, chance, A=None, b=(), E=None, e=(), lower=0.0):
    n = len(c)
    A, E = (np.zeros((0, n)) if each is None else np.array(each, float) for each in (A, E))

    def spread(each):
        return np.broadcast_to(each, n).copy()

    return Problem(
        law,
        np.array(c, float),
        spread(float(lower)),
        spread(upper) * 1.0,
        chance,
        spread(integer),
        A,
        np.array(b, float),
        E,
        np.array(e, float),
        notes={"hidden": np.zeros(n)},
    )
