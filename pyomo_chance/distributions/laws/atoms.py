"""A law on finitely many points."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from ...arrays import Array, chunks, unit_rows
from ...stored import stored_as
from ..numerics.frame import Frame, robust_frame, weighted_frame
from ..numerics.order_statistics import Tail, neighbourhoods
from .law import Law

_BOTH_WAYS = np.array([[1.0], [-1.0]])
_MOST_OUTCOMES = 2**21
#: How far from the median one point stands for all of a power tail that is too long to list.
REMOTE = 1e15


@stored_as("atoms")
class Atoms(Law):
    """Points, one a row, with weights that sum to one. Without weights they are equally likely."""

    method = "enumeration"
    uniform_width = 1
    #: For a SciPy law whose rarest atoms are left out: its true ends, and whether one is infinite.
    ends: Array | None = None
    is_truncated = False
    #: That SciPy law itself, which knows its mean and its tails.
    origin: Law | None = None

    def __init__(self, points: Array, weights: Array | None = None, like: Law | None = None):
        self.points, self.weights = points, weights
        self.dimension = points.shape[1]
        if like is not None:
            self.observations, self.from_data = like.observations, like.from_data

    @property
    def masses(self) -> Array:
        """The probability of each point."""
        count = len(self.points)
        return np.full(count, 1 / count) if self.weights is None else self.weights

    def tail(self, p: float) -> Tail:
        """The points, with the mass that may fail at level ``p``."""
        total = len(self.points) if self.weights is None else 1
        return Tail(self.points, self.weights, (1 - p) * total)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return self.from_uniform(rng.random((size, 1)))

    def from_uniform(self, uniforms: Array) -> Array:
        chosen = np.searchsorted(np.cumsum(self.masses), uniforms[:, 0], side="right")
        return self.points[np.minimum(chosen, len(self.points) - 1)]

    def quantiles(self, directions: Array, levels: Sequence[float]) -> Array:
        if self.dimension == 1 and len(directions) > 2:
            ends = self.remember(tuple(levels), lambda: self.quantiles(_BOTH_WAYS, levels))
            return np.abs(directions.T) * np.where(directions.T > 0, ends[:, :1], ends[:, 1:])
        found = np.empty((len(levels), len(directions)))
        for row, level in zip(found, levels):
            groups: Iterable = [(np.arange(len(directions)), self.tail(level))]
            if self.dimension <= 4 and len(directions) > 32 and len(self.points) > 2000:
                axes, angles = unit_rows(directions), np.zeros(len(directions))
                groups = neighbourhoods(self.tail(level), axes, angles, 24)
            for members, tail in groups:
                for part in chunks(len(members), len(tail.points)):
                    row[members[part]] = tail.quantile(directions[members[part]] @ tail.points.T)
        return found

    def probabilities(self, directions: Array, limits: Array) -> Array:
        found = np.empty(len(directions))
        for part in chunks(len(directions), len(self.points)):
            found[part] = self.mass_of(directions[part] @ self.points.T <= limits[part, None])
        return found

    has_tail_moments = True

    def tail_moments(self, directions: Array, limits: Array) -> Array:
        found = np.empty((len(directions), 1 + self.dimension))
        for part in chunks(len(directions), len(self.points)):
            tails = (directions[part] @ self.points.T > limits[part, None]) * self.masses
            found[part] = np.column_stack([tails.sum(axis=1), tails @ self.points])
        if self.unlisted_mean:
            found[:, 1] += self.unlisted_mean * (directions[:, 0] > 0)
        return found

    @cached_property
    def unlisted_mean(self) -> float:
        """What the rarest atoms of an endless upper tail add to the mean, beyond what is listed."""
        if self.origin is None or self.ends is None or self.ends[1] < np.inf:
            return 0.0
        return float(self.mean[0] - self.masses @ self.points[:, 0])

    def mass_of(self, chosen: Array) -> Array:
        """The probability of the points marked along the last axis."""
        if self.weights is None:
            return chosen.sum(axis=-1) / len(self.points)
        return np.minimum(chosen @ self.weights, 1)

    def cell_means(self, directions: Array, start: Array, step: Array, count: int) -> Array:
        if self.dimension == 1 and len(self.points) > 2 * count and directions.all():
            return self._sorted_cell_means(directions, start, step, count)
        means, masses = np.empty((len(directions), count)), self.masses
        for part in chunks(len(directions), len(self.points)):
            places = (directions[part] @ self.points.T - start[part, None]) / step[part, None]
            places = np.clip(places, 0, count)
            cells = places.astype(int)
            onward = (places - cells) * masses
            cells += (count + 2) * np.arange(len(cells))[:, None]
            size = len(cells) * (count + 2)
            split = np.bincount(cells.ravel(), (masses - onward).ravel(), size)
            split += np.bincount(cells.ravel() + 1, onward.ravel(), size)
            means[part] = np.cumsum(split.reshape(len(cells), -1)[:, :count], axis=1)
        return means

    def _sorted_cell_means(self, scales: Array, start: Array, step: Array, count: int) -> Array:
        """For many points on a line: the integral of the cdf, looked up at each edge."""

        def running_sums() -> tuple[Array, ...]:
            order = np.argsort(self.points[:, 0])
            points, masses = self.points[order, 0] - self.frame.centre, self.masses[order]
            return points, np.r_[0, np.cumsum(masses)], np.r_[0, np.cumsum(masses * points)]

        points, below, moment = self.remember("running sums", running_sums)
        edges = (start[:, None] + step[:, None] * np.arange(count + 1)) / scales - self.frame.centre
        passed = np.searchsorted(points, edges)
        integrals = edges * below[passed] - moment[passed]
        return np.diff(integrals, axis=1) * np.abs(scales) / step[:, None] + (scales < 0)

    @cached_property
    def atoms(self) -> Atoms:
        return self

    @cached_property
    def moments(self) -> Frame:
        return weighted_frame(self.points, self.masses)

    @cached_property
    def frame(self) -> Frame:
        return robust_frame(self.points, self.weights, self.moments)

    @property
    def limits(self) -> tuple[Array, Array]:
        if self.ends is not None:
            return self.ends[:1], self.ends[1:]
        return (
            super().limits
            if self.is_truncated
            else (self.points.min(axis=0), self.points.max(axis=0))
        )

    @property
    def outcomes(self) -> Array | None:
        """All that are possible, with those that were left out; None if there are too many."""
        if self.ends is None:
            return None if self.is_truncated else self.points
        if not self.ends[1] - self.ends[0] < _MOST_OUTCOMES:
            return None
        return np.arange(self.ends[0], self.ends[1] + 0.5)[:, None]

    @cached_property
    def mean(self) -> Array:
        if self.origin is not None and self.is_truncated:
            return self.origin.mean
        return np.array([np.nan]) if self.remote_mass else self.moments.centre

    @property
    def least_risk(self) -> float:
        is_whole = self.ends is None and not self.is_truncated
        return 0.0 if is_whole else max(1e-13, 2 * self.remote_mass)

    @property
    def remote_mass(self) -> float:
        is_pooled = self.ends is not None and np.ptp(self.points) >= REMOTE / 2
        return float(self.masses[np.argmax(self.points)]) if is_pooled else 0.0

    def listed(self) -> Atoms:
        """The same without the point that stands for a power tail."""
        if not self.remote_mass:
            return self
        is_near = self.points[:, 0] < self.points.max()
        return Atoms(self.points[is_near], self.masses[is_near], like=self)

    def tail_bounds(self, risks: Array) -> Array:
        return super().tail_bounds(risks) if self.origin is None else self.origin.tail_bounds(risks)

    def extreme_points(self) -> list[tuple[Array, Array]]:
        if self.dimension == 1 or self.is_truncated:
            return super().extreme_points()
        return [(np.arange(self.dimension), self.points)]

    def project(self, matrix: Array, origin: Array) -> Atoms:
        return Atoms((matrix @ (self.points - origin).T).T, self.weights, like=self)

    def _select(self, positions: list[int]) -> Atoms:
        return Atoms(self.points[:, positions], self.weights, like=self)

    def __repr__(self) -> str:
        return "a discrete distribution" if self.ends is not None else super().__repr__()

    def has_repeats(self) -> bool:
        """Whether many points coincide, as whole-number data do."""
        some = self.points[:: len(self.points) // 20_000 + 1]
        return len(np.unique(some, axis=0)) < len(some) / 2

    def distinct(self) -> Atoms:
        """The same law with equal points merged."""
        points, owners = np.unique(self.points, axis=0, return_inverse=True)
        return Atoms(points, np.bincount(owners.ravel(), self.masses), like=self)


def drawn(law: Law, size: int, seed: int) -> Atoms:
    """A reproducible sample, as a law of its own."""
    return law.remember(("drawn", size, seed), lambda: Atoms(law.draws(size, seed)))
