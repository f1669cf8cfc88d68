"""True quantiles and optima, found without the package."""

import numpy as np
from scipy import optimize, stats

P = 0.95


class GammaLosses:
    """Independent shifted gammas, whose sums come from inverting the characteristic function."""

    def __init__(self, n, seed=0):
        rng = np.random.default_rng(seed)
        self.shape, self.mean = rng.uniform(0.3, 3, n), rng.uniform(1, 1.5, n)
        self.sd = (1.7 - self.mean) * rng.uniform(1, 2, n)
        self.scale = self.sd / np.sqrt(self.shape)
        self.shift = self.mean - self.shape * self.scale

    def marginals(self):
        return [stats.gamma(*each) for each in zip(self.shape, self.shift, self.scale)]

    def sample(self, size, seed=1):
        rng = np.random.default_rng(seed)
        return self.shift + rng.gamma(self.shape, self.scale, (size, len(self.shape)))

    def spread(self, u):
        return np.linalg.norm(u * self.sd)

    def _terms(self, u):
        step = 0.05 / self.spread(u)
        t = step * (np.arange(2000) + 0.5)
        bases = 1 - 1j * np.outer(t, u * self.scale)
        return (
            t,
            step / np.pi * np.exp(1j * t * (u @ self.shift) - np.log(bases) @ self.shape),
            bases,
        )

    def cdf(self, u, y):
        t, phi, _ = self._terms(u)
        return self._inverted(t, phi, y)

    @staticmethod
    def _inverted(t, phi, y):
        return 0.5 - np.sum((phi * np.exp(-1j * t * y)).imag / t)

    def quantile_and_gradient(self, u):
        t, phi, bases = self._terms(u)
        centre, spread = u @ self.mean, self.spread(u)
        y = optimize.brentq(lambda y: self._inverted(t, phi, y) - P, centre, centre + 5 * spread)
        weights = phi * np.exp(-1j * t * y)
        slopes = weights @ (self.shift + self.shape * self.scale / bases)
        return y, slopes.real / weights.sum().real

    def quantile(self, u):
        return self.quantile_and_gradient(u)[0]

    def optimum(self):
        n = len(self.shape)
        return optimize.minimize(
            self.quantile_and_gradient,
            np.full(n, 1 / n),
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * n,
            constraints=optimize.LinearConstraint(np.ones(n), 1, 1),
            options={"ftol": 1e-11, "maxiter": 500},
        ).fun


def factor_losses(n, seed=0):
    """The mean and covariance of normal losses with a five-factor correlation."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(n, 5))
    cov = loadings @ loadings.T + np.diag(rng.uniform(1, 5, n))
    mean = rng.uniform(1, 1.5, n)
    scales = (1.7 - mean) * rng.uniform(1, 2, n) / np.sqrt(np.diag(cov))
    return mean, cov * np.outer(scales, scales)


def value_at_risk(losses):
    return np.quantile(losses, P, method="inverted_cdf")


def lowest_grid_probability(grid, m, wind, draws=1_000_000):
    """The lowest probability of any limit of a solved dispatch model, by simulation."""
    output, share, angle, response = (
        np.array([each.value for each in variable.values()])
        for variable in (m.output, m.share, m.angle, m.response)
    )
    means = np.r_[grid.flows @ angle, output]
    slopes = np.vstack(
        [grid.ptdf - (grid.flows @ response)[:, None], -np.outer(share, np.ones(len(wind)))]
    )
    room = 1e-6 + np.r_[np.r_[grid.limit, grid.pmax] - means, means + np.r_[grid.limit, 0 * output]]
    slopes = np.vstack([slopes, -slopes])
    near = room < 6 * np.linalg.norm(slopes * grid.sd, axis=1)
    rng = np.random.default_rng(1)
    misses = np.array([law.rvs(draws, random_state=rng) for law in wind])
    return min(np.mean(row @ misses <= limit) for row, limit in zip(slopes[near], room[near]))
