"""Random distributions. Every quantity has a mean near 1 and a spread of 10% to 50%."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

import pyomo_chance as pc


@dataclass
class Law:
    name: str
    declared: object
    draw: object  # (size, rng) -> array (size, d)
    points: np.ndarray = None
    weights: np.ndarray = None
    ellipsoid: tuple = None  # mean, root of the covariance, the standard law of a projection


def marginal(rng, family):
    cv = rng.uniform(0.1, 0.5)
    return {
        "norm": lambda: stats.norm(1, cv),
        "gamma": lambda: stats.gamma(cv**-2, scale=cv**2),
        "expon": lambda: stats.expon(1 - cv, cv),
        "lognorm": lambda: stats.lognorm(cv),
        "uniform": lambda: stats.uniform(1 - 1.7 * cv, 3.4 * cv),
        "triang": lambda: stats.triang(0.2, 1 - 2 * cv, 5 * cv),
        "beta": lambda: stats.beta(0.8, 2, 1 - cv, 4 * cv),
        "weibull": lambda: stats.weibull_min(1.5, 1 - 1.5 * cv, 1.6 * cv),
        "t": lambda: stats.t(3, 1, cv / 1.7),
        "poisson": lambda: stats.poisson(rng.uniform(1, 3)),
        "bernoulli": lambda: stats.bernoulli(rng.uniform(0.6, 0.95)),
    }[family]()


SMOOTH = ["norm", "gamma", "expon", "lognorm", "uniform", "triang", "beta", "weibull", "t"]


def correlation(rng, d):
    root = rng.normal(size=(d, 2))
    matrix = root @ root.T + np.eye(d) * rng.choice([0.2, 2])
    return matrix / np.sqrt(np.outer(*[np.diag(matrix)] * 2))


def independent(rng, d, families=SMOOTH):
    names = list(rng.choice(families, d)) if rng.random() < 0.5 else [rng.choice(families)] * d
    laws = [marginal(rng, name) for name in names]

    def draw(size, rng):
        return np.column_stack([law.rvs(size, random_state=rng) for law in laws])

    return Law("+".join(sorted(set(names))), laws, draw)


def elliptical(rng, d):
    sd, mean = rng.uniform(0.1, 0.5, d), rng.uniform(0.8, 1.2, d)
    cov = correlation(rng, d) * np.outer(sd, sd)
    root = np.linalg.cholesky(cov)
    is_t = rng.random() < 0.25
    law = stats.multivariate_t(mean, cov, df=5) if is_t else stats.multivariate_normal(mean, cov)

    def draw(size, rng):
        return law.rvs(size, random_state=rng).reshape(size, d)

    return Law(
        "t" if is_t else "normal",
        law,
        draw,
        ellipsoid=(mean, root, stats.t(5) if is_t else stats.norm()),
    )


def mixture(rng, d):
    weights, means = [0.85, 0.15], [np.ones(d), 1 + rng.normal(0, 0.5, d)]
    covs = [correlation(rng, d) * s**2 for s in (0.15, 0.4)]

    def draw(size, rng):
        both = [rng.multivariate_normal(*each, size) for each in zip(means, covs)]
        return np.where(rng.random((size, 1)) < weights[0], *both)

    return Law("mixture", pc.GaussianMixture(weights, means, covs), draw)


def copula(rng, d):
    laws = [marginal(rng, rng.choice(["lognorm", "uniform", "weibull", "expon"])) for _ in range(d)]
    matrix = correlation(rng, d)

    def draw(size, rng):
        u = stats.norm.cdf(rng.multivariate_normal(np.zeros(d), matrix, size))
        return np.column_stack([law.ppf(u[:, k]) for k, law in enumerate(laws)])

    return Law("copula", pc.GaussianCopula(laws, matrix), draw)


def scenarios(rng, d):
    count = int(rng.choice([8, 20, 40]))
    points = rng.lognormal(0, 0.3, (count, d)).round(int(rng.choice([1, 3])))
    weights = (
        rng.dirichlet(np.full(count, 3.0)) if rng.random() < 0.5 else np.full(count, 1 / count)
    )
    return Law(f"{count} scenarios", pc.Empirical(points, weights), None, points, weights)


def any_smooth(rng, d):
    return rng.choice([independent, independent, independent, elliptical, mixture, copula])(rng, d)


def listed(laws):
    def draw(size, rng):
        return np.column_stack([law.rvs(size, random_state=rng) for law in laws])

    return Law("+".join(sorted({law.dist.name for law in laws})), laws, draw)
