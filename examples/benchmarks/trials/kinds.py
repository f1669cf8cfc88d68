"""Eleven kinds of problem. Any seed gives a new one of each."""

import itertools

import numpy as np
from scipy import optimize, special, stats

from .answers import answered, by_big_m, by_cones, by_enumeration, by_smoothing
from .distributions import Law, any_smooth, elliptical, independent, listed, scenarios
from .problems import DRAWS, model, sample, stated


def cone(rng):
    """Individual constraints under normal and t laws. Exact, by a cone program."""
    n, d = int(rng.choice([2, 4, 10, 25])), int(rng.choice([1, 2, 3, 6, 15]))
    q = model(
        rng,
        elliptical(rng, d),
        n,
        d,
        int(rng.choice([1, 3, 8])),
        lambda: 1,
        levels=(0.6, 0.9, 0.95, 0.999),
    )
    return answered(q, by_cones(q))


def finite(rng):
    """A few weighted scenarios, alone or joint, with some integers. Exact, by big-Ms."""
    n, d = int(rng.choice([2, 4, 8])), int(rng.choice([1, 2, 3, 6]))
    q = model(
        rng,
        scenarios(rng, d),
        n,
        d,
        int(rng.choice([1, 2])),
        lambda: rng.choice([1, 1, 3]),
        rng.choice([0, 0, 0.5]),
        (0.5, 0.75, 0.9, 0.95),
    )
    return answered(q, by_big_m(q))


def integer(rng):
    """Small integer models under any law. Every point is tried."""
    n, top = [(3, 8), (5, 3), (10, 1)][rng.integers(3)]
    d = int(rng.choice([2, n]))
    law = (
        independent(rng, d, ["poisson", "bernoulli"]) if rng.random() < 0.4 else any_smooth(rng, d)
    )
    q = model(
        rng,
        law,
        n,
        d,
        int(rng.choice([1, 2])),
        lambda: rng.choice([1, 1, 2]),
        1.0,
        (0.8, 0.9, 0.95),
        top,
    )
    return answered(q, by_enumeration(q))


def skewed(rng):
    """Individual constraints under any continuous law."""
    n, d = int(rng.choice([2, 4, 8])), int(rng.choice([2, 3, 5, 8]))
    q = model(
        rng,
        any_smooth(rng, d),
        n,
        d,
        int(rng.choice([1, 2, 3])),
        lambda: 1,
        levels=(0.7, 0.9, 0.95, 0.99),
    )
    return answered(q, by_smoothing(q))


def joint(rng):
    """Joint constraints under any continuous law."""
    n, d = int(rng.choice([2, 4, 8])), int(rng.choice([1, 2, 4, 8]))
    q = model(
        rng,
        any_smooth(rng, d),
        n,
        d,
        int(rng.choice([1, 1, 2])),
        lambda: rng.choice([2, 3, 6]),
        levels=(0.7, 0.9, 0.95),
    )
    return answered(q, by_smoothing(q))


def discrete(rng):
    """Continuous decisions under independent discrete laws, some beside continuous ones."""
    n, d = int(rng.choice([2, 4, 8])), int(rng.choice([2, 4, 8]))
    law = independent(rng, d, ["poisson", "bernoulli", "bernoulli", "norm"])
    q = model(
        rng,
        law,
        n,
        d,
        int(rng.choice([1, 2])),
        lambda: rng.choice([1, 1, 3]),
        levels=(0.8, 0.9, 0.95),
    )
    return answered(q, by_smoothing(q))


def unlikely(rng):
    """p below one half, as in aiming for an upside."""
    n, d = int(rng.choice([2, 4, 8])), int(rng.choice([2, 3, 6]))
    q = model(rng, any_smooth(rng, d), n, d, 1, lambda: rng.choice([1, 1, 2]), levels=(0.1, 0.3))
    return answered(q, by_smoothing(q, starts=5))


def cover(rng):
    """Choose sites that may fail, so that enough answer each call. Every choice is tried."""
    n, k = int(rng.choice([8, 11])), int(rng.choice([2, 4]))
    pairs = [(i, j) for i in range(k) for j in rng.permutation(n)[: 3 * n // 4]]
    chance = [(0.9, np.zeros((1, 1 + n, 1 + len(pairs)))) for _ in range(k)]
    for at, (i, j) in enumerate(pairs):
        chance[i][1][0, 1 + j, 1 + at], chance[i][1][0, 0, 0] = -1, 1 + i % 2
    q = stated(
        listed([stats.bernoulli(rng.uniform(0.55, 0.95)) for _ in pairs]),
        rng.integers(1, 10, n),
        1,
        True,
        chance,
    )
    return answered(q, by_enumeration(q))


def suppliers(rng):
    """Suppliers deliver all or nothing, against a normal demand. The probability is a sum."""
    n, p = int(rng.choice([3, 4, 6])), float(rng.choice([0.9, 0.95, 0.98]))
    up, c = np.sort(rng.uniform(0.85, 0.99, n)), np.sort(rng.uniform(8, 13, n))
    M = np.zeros((1, 1 + n, 2 + n))
    M[0, 1:, 1:-1], M[0, 0, -1] = -np.eye(n), 1
    q = stated(listed([*map(stats.bernoulli, up), stats.norm(100, 10)]), c, 200, False, [(p, M)])
    outcomes = np.array(list(itertools.product([0, 1], repeat=n)))
    weights = np.where(outcomes, up, 1 - up).prod(axis=1)

    def room(x):
        return weights @ special.ndtr((outcomes @ x - 100) / 10) - p - (1 - p) / 100

    starts = [*(125 * np.eye(n)), *(rng.uniform(30, 140, (40, n)) * (rng.random((40, n)) < 0.6))]
    found = [
        optimize.minimize(
            lambda x: c @ x / 1e3,
            x,
            method="SLSQP",
            bounds=[(0, 200)] * n,
            constraints={"type": "ineq", "fun": room},
        ).x
        for x in starts
    ]
    return answered(q, min((c @ x for x in found if room(x) > -1e-6), default=None))


def rooms(rng):
    """Assign jobs of random length to rooms, and buy overtime. Every assignment is tried."""
    n, k, p = int(rng.choice([6, 8])), int(rng.choice([2, 3])), float(rng.choice([0.9, 0.95]))
    mean, is_count = rng.uniform(2, 8, n), rng.random() < 0.4
    law = listed(
        [
            stats.poisson(each) if is_count else stats.lognorm(rng.uniform(0.15, 0.5), scale=each)
            for each in mean
        ]
    )
    regular, wage = round(0.9 * mean.sum() / k), rng.uniform(1, 1.3, k)
    chance = [(p, np.zeros((1, 1 + n * k + k, 1 + n))) for _ in range(k)]
    for r, (_, (M,)) in enumerate(chance):
        M[1 + r * n : 1 + (r + 1) * n, 1:], M[1 + n * k + r, 0], M[0, 0] = np.eye(n), -1, -regular
    once = np.hstack([np.tile(np.eye(n), k), np.zeros((n, k))])
    q = stated(
        law,
        [*np.zeros(n * k), *wage],
        np.r_[np.ones(n * k), np.full(k, 1.2 * regular)],
        np.arange(n * k + k) < n * k,
        chance,
        E=once,
        e=np.ones(n),
    )
    points, level = sample(law)[0].T, p + (1 - p) / 20 + 3 * np.sqrt(p * (1 - p) / DRAWS)
    needed = np.array(
        [
            np.quantile(
                points[[j for j in range(n) if s >> j & 1]].sum(axis=0), level, method="higher"
            )
            for s in range(2**n)
        ]
    )
    plans = np.array(list(itertools.product(range(k), repeat=n)))
    overtime = np.maximum(
        needed[np.stack([(plans == r) @ 2 ** np.arange(n) for r in range(k)], axis=1)] - regular, 0
    )
    costs = overtime[overtime.max(axis=1) <= 1.2 * regular] @ wage
    return answered(q, costs.min() if len(costs) else None)


def lineup(rng):
    """Pick five correlated players for the best score that is reached one time in ten. Exact."""
    n = int(rng.choice([12, 18]))
    mean, team = rng.uniform(8, 22, n), rng.integers(0, 4, n)
    sd, salary = mean * rng.uniform(0.2, 0.8, n), mean + rng.normal(0, 2, n)
    cov = (0.4 * (team[:, None] == team) + 0.6 * np.eye(n)) * np.outer(sd, sd)
    law = Law(
        "normal",
        stats.multivariate_normal(mean, cov),
        lambda size, rng: rng.multivariate_normal(mean, cov, size),
    )
    M = np.zeros((1, 2 + n, 1 + n))
    M[0, 1:-1, 1:], M[0, -1, 0] = -np.eye(n), 1
    q = stated(
        law,
        [*np.zeros(n), -1],
        np.r_[np.ones(n), 500],
        np.arange(n + 1) < n,
        [(0.1, M)],
        [[*salary, 0]],
        [80],
        [[*np.ones(n), 0]],
        [5],
    )
    picks = np.array(
        [np.isin(range(n), each) for each in itertools.combinations(range(n), 5)], float
    )
    picks = picks[picks @ salary <= 80]
    scores = picks @ mean + stats.norm.ppf(0.9) * np.sqrt((picks @ cov * picks).sum(axis=1))
    return answered(q, -scores.max() if len(scores) else None)


KINDS = {
    kind.__name__: kind
    for kind in (
        cone,
        finite,
        integer,
        skewed,
        joint,
        discrete,
        unlikely,
        cover,
        suppliers,
        rooms,
        lineup,
    )
}
