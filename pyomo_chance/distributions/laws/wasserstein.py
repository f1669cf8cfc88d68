"""The worst law in a Wasserstein ball, direction by direction.

To make more than 1 - p of the outcomes pass a limit t, the cheapest way is to lift the worst 1 - p
of them to it. So the quantile is the t at which that costs the radius times the norm of the
direction: the mean of (t - aᵀξ)₊ over that tail, times its probability.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...arrays import Array, dense, largest_row, row_norms, square_factor
from ...lazy import scipy
from ...stored import stored_as
from ..numerics.area import reach_area
from ..numerics.frame import Frame
from .law import Law, cautious_level

#: The places of some quantities in ξ, and the radius of their ball.
Ball = tuple[Array, float]

# The tail of a continuous law is first followed at these shares of the risk.
_TAIL = np.exp(-9.2 * np.linspace(0, 1, 129) ** 2)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
# In radii: about how far the ball moves a quantile, as a spread for what has none of its own.
_WIDENING = 5
_MOST_DENSE = 256


@stored_as("Wasserstein ball")
class Wasserstein(Law):
    """Around a law that lists its points, or is continuous and exact. Joint rows need points."""

    continuous = is_worst_case = True
    suits_lattice = False

    def __init__(self, nominal: Law, balls: Sequence[Ball], draws: int = 0) -> None:
        self.nominal, self.balls, self.dimension = nominal, balls, nominal.dimension
        self.method = "convolution" if nominal.method == "convolution" else "formula"
        self.observations, self.from_data = nominal.observations, nominal.from_data
        #: If the points are only draws from the nominal law, how many.
        self.draws_used = draws

    @property
    def rests_on_draws(self) -> bool:
        return bool(self.draws_used)

    @property
    def least_risk(self) -> float:
        return 10 * self.nominal.least_risk

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Nominal draws, which can only guide a search."""
        return self.nominal.sample(size, rng)

    @cached_property
    def frame(self) -> Frame:
        (centre, factor), widths = self.nominal.frame, np.zeros(self.dimension)
        for places, radius in self.balls:
            widths[places] = _WIDENING * radius
        if self.dimension <= _MOST_DENSE:
            return Frame(centre, square_factor(np.hstack([dense(factor), np.diag(widths)])))
        blocks = [scipy.sparse.csr_array(factor), scipy.sparse.diags(widths)]
        return Frame(centre, scipy.sparse.csr_array(scipy.sparse.hstack(blocks)))

    def budgets(self, directions: Array) -> Array:
        """By how much the balls can raise the mean of each aᵀξ."""
        return np.sum([r * row_norms(directions[:, places]) for places, r in self.balls], axis=0)

    def steepest(self, direction: Array) -> Array:
        """The gradient of that: the move of the mean which gives it."""
        move = np.zeros(self.dimension)
        for places, radius in self.balls:
            move[places] = radius * direction[places] / (np.linalg.norm(direction[places]) or 1)
        return move

    def quantile_bound(self, directions: Array, p: float) -> Array:
        half = (1 - self._level(p)) / 2
        return self.nominal.quantile_bound(directions, 1 - half) + self.budgets(directions) / half

    def _level(self, p: float) -> float:
        return cautious_level(p, self.draws_used) if self.draws_used else p

    def quantiles(self, directions: Array, levels: Sequence[float]) -> Array:
        if self.nominal.atoms is None:
            return np.array([self._on_density(directions, level)[0] for level in levels])
        points, found = self.nominal.atoms.points, np.empty((len(levels), len(directions)))
        for k, (direction, budget) in enumerate(zip(directions, self.budgets(directions))):
            values = points @ direction
            found[:, k] = [self.lifted(values, budget, level)[0] for level in levels]
        return found

    def lifted(self, values: Array, budget: float, p: float) -> tuple[float, Array, Array]:
        """The quantile of some values at the points, and those lifted to it, with their masses."""
        atoms, p = self.nominal.atoms, self._level(p)
        risk, count = 1 - p, len(values)
        if not budget:
            quantile = float(atoms.tail(p).quantile(values))
            return quantile, np.flatnonzero(values == quantile)[:1], np.array([risk])
        kept = count if atoms.weights is not None else min(count, math.ceil(risk * count) + 1)
        worst = np.argpartition(values, count - kept)[count - kept :]
        worst = worst[np.argsort(-values[worst])]
        masses = np.full(kept, 1 / count) if atoms.weights is None else atoms.weights[worst]
        masses = np.diff(np.minimum(np.r_[0, np.cumsum(masses)], risk))
        worst, masses = (each[masses > 1e-12 * risk][::-1] for each in (worst, masses))
        # Lifting the lowest few of them to any of these heights would use up the budget.
        heights = (budget + np.cumsum(masses * values[worst])) / np.cumsum(masses)
        moved = int(np.argmin(heights)) + 1
        return float(heights[moved - 1]), worst[:moved], masses[:moved]

    def _on_density(self, directions: Array, p: float) -> tuple[Array, Array]:
        """The quantiles, and the mass that is lifted to each."""
        risks = (1 - p) * _TAIL
        risks = risks[(risks >= max(self.nominal.least_risk, 1e-15)) | (_TAIL == 1)]

        def curve(masses: Array) -> tuple[Array, Array]:
            return self.nominal.quantiles(directions, (p + masses).tolist()), masses

        return reach_area(curve, 1 - p - risks, self.budgets(directions))

    def gradients(self, directions: Array, p: float) -> Array:
        return np.array([self._gradient(direction, p) for direction in directions])

    def _gradient(self, direction: Array, p: float) -> Array:
        nominal = self.nominal
        if nominal.atoms is not None:
            points, budget = nominal.atoms.points, self.budgets(direction[None])[0]
            _, moved, masses = self.lifted(points @ direction, budget, p)
            return (masses @ points[moved] + self.steepest(direction)) / masses.sum()
        (quantile,), (mass,) = self._on_density(direction[None], p)
        point = self.steepest(direction) / (mass or 1)
        for node, weight in zip(_NODES, _WEIGHTS):
            point += weight / 2 * nominal.gradient(direction, p + mass * (1 + node) / 2)
        # Few nodes miss some of a long tail, which lies along the direction.
        along = nominal.frame.factor @ (direction @ nominal.frame.factor)
        return point + (quantile - point @ direction) / (along @ direction or 1) * along

    def probabilities(self, directions: Array, limits: Array) -> Array:
        rows = np.column_stack([-limits, directions])
        return np.array([self.joint_probability(row[None]) for row in rows])

    def joint_probability(self, rows: Array) -> float:
        """The least probability that the rows (b, a) all hold."""
        if self.nominal.atoms is None:
            return self._probability_on_density(rows[:, 1:], -rows.item(0))
        # The budget goes to the points that are nearest to failing, and to part of the next.
        distances, masses = np.maximum(-self.excesses(rows)[0], 0), self.nominal.atoms.masses
        order = np.argsort(distances)
        costs, risks = (np.r_[0, np.cumsum(x[order])] for x in (masses * distances, masses))
        return max(1 - float(np.interp(1, costs, risks)), 0.0)

    def _probability_on_density(self, direction: Array, limit: float) -> float:
        nominal, budget = self.nominal, float(self.budgets(direction)[0])
        risk = 1 - float(nominal.probabilities(direction, np.array([limit]))[0])
        least, most = max(risk, nominal.least_risk, 1e-12), 1 - 1e-6
        if not budget or least >= most:
            return 1 - risk

        # Ever more outcomes are lifted to the limit, each by a longer way.
        def curve(risks: Array) -> tuple[Array, Array]:
            ways = limit - nominal.quantiles(direction, (1 - risks).tolist())[:, 0]
            return risks[:, None], np.maximum(ways, 0)

        (worst,), _ = reach_area(curve, np.geomspace(least, most, 257), np.array([budget]))
        return max(1 - float(worst), 0.0)

    def excesses(self, rows: Array) -> tuple[Array, Array]:
        """At each point the largest row, each measured in its budget; and those budgets."""
        # A row that no ball can move has next to no budget.
        floors = 1e-9 * self.frame.spread(rows[:, 1:]) + 1e-100
        budgets = np.maximum(self.budgets(rows[:, 1:]), floors)
        return largest_row(rows / budgets[:, None], self.nominal.atoms.points), budgets

    def is_exact_along(self, direction: Array) -> bool:
        return not self.draws_used

    def coarse(self) -> Law:
        return Wasserstein(self.nominal.coarse(), self.balls, self.draws_used)

    def __repr__(self) -> str:
        return f"Near({self.nominal}, wasserstein={self.balls[0][1]:g})"
