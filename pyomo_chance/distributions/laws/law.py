"""What the rest of the package asks of a law, with a numerical fallback for each question."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...arrays import Array, chunks, row_norms, unit_rows
from ...errors import ChanceError
from ...lazy import scipy
from ...limits import check_draws, probability
from ...stored import Stored, stored_as
from ..base import Distribution, as_directions
from ..inputs.labels import match_labels
from ..numerics.binomial import allowed_failures, observations_needed
from ..numerics.frame import Frame, robust_frame, weighted_frame

T = TypeVar("T")

_MAX_SOBOL_WIDTH = 2000
_FEW_DIRECTIONS = 200
_NUMBERS_TO_TRANSFORM = 2**20


class StandardForm(NamedTuple):
    """ξ = shifts + scales * z."""

    #: Equal for all the laws that have the same z.
    key: Hashable
    shifts: Array
    scales: Array
    #: Builds the law of z.
    standard: Callable[[], Law]


class Law(Stored, Distribution):
    """A distribution with everything that the geometry and the solver need. Immutable."""

    dimension: int
    #: How quantiles are found: formula, convolution, enumeration or sampling.
    method = "sampling"
    #: Whether cᵀξ has a density wherever it is not constant.
    continuous = False
    #: How many observations stand in for an unknown law; zero if the law itself is known.
    observations = 0
    #: Whether it stands for the worst of a set of laws, and so has no outcomes of its own.
    is_worst_case = False
    #: Whether that set is all the laws with some mean and covariance.
    has_only_moments = False
    #: Whether each quantile lies some radius, in spreads, above the centre.
    is_elliptical = False
    #: Whether it stands for the hull of all outcomes, as at ``p=1``.
    is_support = False
    #: Whether any part of the law is a table that the user gave.
    from_data = False
    #: For a forecast of quantiles: the lowest and the highest level that was given.
    known_levels: tuple[float, float] | None = None
    #: For the history of one quantity: a number for the label of each row, if those have labels.
    row_keys: Array | None = None
    #: Names of the components, where the user gave them.
    labels: Sequence[Hashable] | None = None
    #: How many uniform numbers :meth:`from_uniform` takes; zero if it is not available.
    uniform_width = 0
    #: Whether it can be convolved with other laws at a bearable cost.
    suits_lattice = True
    _DERIVED = ("_memory",)

    @property
    def is_sampled(self) -> bool:
        """Whether it has only draws to find its quantiles from."""
        return self.method == "sampling"

    @property
    def has_formula(self) -> bool:
        """Whether any quantile costs next to nothing."""
        return self.method == "formula"

    @property
    def least_risk(self) -> float:
        """The thinnest tail in which its quantiles can still be relied on."""
        return 0.0 if self.method == "sampling" else 1e-13

    @property
    def rests_on_draws(self) -> bool:
        """Whether its quantiles are estimates, which are used with a margin."""
        return self.method == "sampling"

    def quantile(self, directions: Any, p: float) -> Array:
        """For each row c of ``directions``, the least y with P(cᵀξ ≤ y) ≥ p."""
        return self.quantiles(as_directions(directions, self.dimension), [probability(p)])[0]

    def cdf(self, directions: Any, limits: Any) -> Array:
        """For each row c of ``directions`` and its limit y, P(cᵀξ ≤ y)."""
        rows = as_directions(directions, self.dimension)
        return self.probabilities(rows, np.broadcast_to(np.asarray(limits, float), len(rows)))

    def quantiles(self, directions: Array, levels: Sequence[float]) -> Array:
        """Quantiles with one row a level and one column a direction."""
        return np.array([Distribution.quantile(self, directions, level) for level in levels])

    def probabilities(self, directions: Array, limits: Array) -> Array:
        """:meth:`cdf` for arguments that are already checked."""
        return Distribution.cdf(self, directions, limits)

    def gradient(self, direction: Array, p: float) -> Array:
        """:meth:`gradients` for one direction."""
        return self.gradients(direction[None], p)[0]

    def gradients(self, directions: Array, p: float) -> Array:
        """For each row c, the gradient of the quantile of cᵀξ: the point of the kernel that binds.

        This fallback takes central differences.
        """
        scales, points = (
            row_norms(self.frame.factor),
            np.tile(self.frame.centre, (len(directions), 1)),
        )
        steps = 1e-4 * np.outer(
            self.frame.spread(directions), 1 / np.where(scales > 0, scales, np.inf)
        )
        for part in chunks(len(directions), 2 * self.dimension**2):
            moves = steps[part, :, None] * np.eye(self.dimension)
            moved = directions[part, None] + np.array([moves, -moves])
            ahead, behind = self.quantiles(moved.reshape(-1, self.dimension), [p]).reshape(
                2, -1, self.dimension
            )
            np.divide(ahead - behind, 2 * steps[part], out=points[part], where=steps[part] > 0)
        return points

    @property
    def has_gradient(self) -> bool:
        """Whether :meth:`gradients` can be relied on. If not, cuts must follow a sample."""
        return self.continuous and self.method != "sampling"

    @property
    def has_tail_moments(self) -> bool:
        """Whether :meth:`tail_moments` is available. If not, draws must stand in."""
        return bool(self.elliptical_parts)

    def tail_moments(self, directions: Array, limits: Array) -> Array:
        """For each row c and its limit y: P(cᵀξ > y), and then E[ξ; cᵀξ > y].

        That is the gradient of E max(cᵀξ - y, 0) in -y and in c.
        """
        parts = self.elliptical_parts
        return sum(weight * law.tail_moments(directions, limits) for weight, law in parts)  # type: ignore[return-value]

    def tail_starts(self, directions: Array, p: float) -> Array:
        """The limits at which :meth:`tail_moments` gives the probability 1 - p."""
        return self.quantiles(directions, [p])[0]

    def has_quick_quantiles(self, directions: Array) -> bool:
        """Whether it can work out all of these at little cost."""
        if self.method == "formula" or self.dimension == 1 or len(directions) <= _FEW_DIRECTIONS:
            return True
        # Only a convolution works out each distinct direction just once.
        distinct = np.unique(unit_rows(directions).round(12), axis=0)
        return self.method == "convolution" and len(distinct) <= _FEW_DIRECTIONS

    def conic_radius(self, p: float) -> float:
        """r, if the p-quantile of every cᵀξ is r spreads above its centre. Otherwise NaN."""
        return math.nan

    @property
    def standard_form(self) -> StandardForm | None:
        """Given if it is a law that others may share, with each component shifted and scaled."""
        return None

    def quantile_bound(self, directions: Array, p: float) -> Array:
        """A cheap bound that no quantile exceeds: Cantelli's, or infinity."""
        if self.moments is None:
            return np.full(len(directions), np.inf)
        reach = math.sqrt(p / (1 - p)) * self.moments.spread(directions)
        return directions @ self.moments.centre + reach

    @cached_property
    def frame(self) -> Frame:
        """A location and scale that exist even for heavy tails."""
        points = self.draws(2**16 if self.uniform_width else 2**14, seed=0)
        masses = np.full(len(points), 1 / len(points))
        return robust_frame(points, None, weighted_frame(points, masses))

    @cached_property
    def moments(self) -> Frame | None:
        """The exact mean and a factor of the covariance, where they exist and are known."""
        return None

    @cached_property
    def mean(self) -> Array:
        """NaN where it does not exist. For a law that is only sampled, an estimate."""
        if self.moments is not None:
            return self.moments.centre
        points = self.draws(min(2**18, 2**25 // self.dimension), seed=0)
        exists = [has_moment(partial(np.quantile, column), 1, 1e-4) for column in points.T]
        return np.where(exists, points.mean(axis=0), np.nan)

    @property
    def limits(self) -> tuple[Array, Array]:
        """Bounds on each component, as far as they are known."""
        return np.full(self.dimension, -np.inf), np.full(self.dimension, np.inf)

    def tail_bounds(self, risks: Array) -> Array:
        """For one quantity: below and above, values that it passes with at most each probability.

        They are NaN from where they are not known.
        """
        limits, found = np.ravel(self.limits), np.full((2, len(risks)), np.nan)
        is_known = risks > 1e-15
        if self.method != "sampling" and not np.isfinite(limits).all():
            levels = (1 - risks[is_known]).tolist()
            found[:, is_known] = (self.quantiles(np.array([[-1.0], [1.0]]), levels) * [-1, 1]).T
        return np.where(np.isfinite(limits)[:, None], limits[:, None], found)

    def extreme_points(self) -> list[tuple[Array, Array]]:
        """The hull of its support as a product: places in ξ, each with points that span it."""
        if not np.isfinite(self.limits).all():
            raise ChanceError(
                f"p=1 asks for every outcome, but the support of {self} is unbounded or unknown. "
                "Give a bounded distribution, such as stats.truncnorm, or a value such as "
                "p=0.9999."
            )
        return [
            (np.array([k]), np.unique(ends)[:, None]) for k, ends in enumerate(zip(*self.limits))
        ]

    @cached_property
    def atoms(self) -> Any:
        """The law as ``Atoms`` if it is discrete and they are few enough to list, else None."""
        return None

    def is_known_regular(self, p: float) -> bool:
        """Whether a theorem makes the p-kernel regular, and so the quantile convex."""
        return False

    @property
    def elliptical_parts(self) -> Sequence[tuple[float, Any]]:
        """The elliptical laws that it is a mixture of, with their weights; none if it is not."""
        return ()

    @property
    def is_log_concave(self) -> bool:
        """Whether its density is known to be log-concave."""
        return False

    @property
    def has_light_tails(self) -> bool:
        """Whether its components are known to have fourth moments."""
        return False

    def is_exact_along(self, direction: Array) -> bool:
        """Whether the quantile in this direction is exact, and not a bound or an estimate."""
        return self.method != "sampling"

    def coarse(self) -> Law:
        """The same law, computed to the lower precision that thousands of directions need."""
        return self

    @property
    def has_scores(self) -> bool:
        """Whether its draws can be made from Sobol points, and so be moved into its tails."""
        return 0 < self.uniform_width <= _MAX_SOBOL_WIDTH

    def from_uniform(self, uniforms: Array) -> Array:
        """Turn rows of uniform numbers into draws."""
        raise NotImplementedError

    def even_sample(self, size: int, rng: np.random.Generator) -> Array:
        """Draws from scrambled Sobol points where the law allows, else independent ones."""
        if not self.has_scores:
            return self.sample(size, rng)
        sobol = scipy.stats.qmc.Sobol(self.uniform_width, seed=rng)
        # Starting with a power of two keeps SciPy from warning about balance.
        head = 1 << (size.bit_length() - 1)
        uniforms = sobol.random(head)
        if size > head:
            uniforms = np.vstack([uniforms, sobol.random(size - head)])
        uniforms += 2.0**-31
        parts = chunks(size, self.uniform_width, _NUMBERS_TO_TRANSFORM)
        return np.concatenate([self.from_uniform(uniforms[part]) for part in parts])

    def draws(self, size: int, seed: int) -> Array:
        """A reproducible sample, one draw a row."""
        check_draws(size, self.dimension)
        return self.remember(
            ("draws", size, seed), lambda: self.even_sample(size, np.random.default_rng(seed))
        )

    def project(self, matrix: Array, origin: Array) -> Law:
        """The law of ``matrix @ (ξ - origin)``."""
        return Projected(self, matrix, origin)

    def select(self, positions: Sequence[int]) -> Law:
        """The law of some components. Equal requests return the same object."""
        key = tuple(positions)
        if key == tuple(range(self.dimension)):
            return self
        return self.remember(("select", key), lambda: self._select(list(key)))

    def _select(self, positions: list[int]) -> Law:
        matrix = np.zeros((len(positions), self.dimension))
        matrix[range(len(positions)), positions] = 1
        return self.project(matrix, np.zeros(self.dimension))

    def matched(self, wanted: Sequence[Hashable]) -> Law:
        """The law with its components in the order of ``wanted``, if it has labels."""
        return self if self.labels is None else self.select(match_labels(wanted, self.labels))

    def rough_quantiles(self, directions: Array, levels: Sequence[float]) -> Array:
        """Quantiles good enough to place a lattice."""
        return self.quantiles(directions, levels)

    def cell_means(self, directions: Array, start: Array, step: Array, count: int) -> Array:
        """For each direction, the mean of its cdf over ``count`` cells of a lattice."""
        middles = start[:, None] + step[:, None] * (np.arange(count) + 0.5)
        values = self.probabilities(np.repeat(directions, count, axis=0), middles.ravel())
        return values.reshape(middles.shape)

    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute once for the life of this law."""
        memory = self.__dict__.setdefault("_memory", {})
        if key not in memory:
            memory[key] = compute()
        return memory[key]

    def __deepcopy__(self, memo: dict) -> Law:
        return self

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dimension={self.dimension})"


@stored_as("projection")
class Projected(Law):
    """A linear image of a law that has no closed form for it."""

    def __init__(self, source: Law, matrix: Array, origin: Array) -> None:
        self.source, self.matrix, self.origin = source, matrix, origin
        self.dimension = len(matrix)
        self.method, self.continuous = source.method, source.continuous
        self.observations, self.from_data = source.observations, source.from_data
        self.suits_lattice = source.suits_lattice and source.method != "convolution"

    def _image(self, points: Array) -> Array:
        return (points - self.origin) @ self.matrix.T

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return self._image(self.source.sample(size, rng))

    def even_sample(self, size: int, rng: np.random.Generator) -> Array:
        return self._image(self.source.even_sample(size, rng))

    def draws(self, size: int, seed: int) -> Array:
        return (self.matrix @ (self.source.draws(size, seed) - self.origin).T).T

    def quantiles(self, directions: Array, levels: Sequence[float]) -> Array:
        lifted = self._lift(directions)
        return self.source.quantiles(lifted, levels) - lifted @ self.origin

    def probabilities(self, directions: Array, limits: Array) -> Array:
        lifted = self._lift(directions)
        return self.source.probabilities(lifted, limits + lifted @ self.origin)

    def gradients(self, directions: Array, p: float) -> Array:
        return self._image(self.source.gradients(self._lift(directions), p))

    @property
    def has_tail_moments(self) -> bool:
        return self.source.has_tail_moments

    def tail_moments(self, directions: Array, limits: Array) -> Array:
        lifted = self._lift(directions)
        found = self.source.tail_moments(lifted, limits + lifted @ self.origin)
        moments = (found[:, 1:] - found[:, :1] * self.origin) @ self.matrix.T
        return np.column_stack([found[:, 0], moments])

    def _lift(self, directions: Array) -> Array:
        lifted = directions @ self.matrix
        # Rounding must not turn an axis, whose quantile is exact, into a sum of terms.
        lifted[np.abs(lifted) < 1e-13 * (np.abs(directions) @ np.abs(self.matrix))] = 0
        return lifted

    @cached_property
    def frame(self) -> Frame:
        return self.source.frame.mapped(self.matrix, self.origin)

    @cached_property
    def moments(self) -> Frame | None:
        moments = self.source.moments
        return None if moments is None else moments.mapped(self.matrix, self.origin)

    @property
    def least_risk(self) -> float:
        return self.source.least_risk

    @property
    def rests_on_draws(self) -> bool:
        return self.source.rests_on_draws

    def is_known_regular(self, p: float) -> bool:
        return self.source.is_known_regular(p)

    def is_exact_along(self, direction: Array) -> bool:
        return self.source.is_exact_along(direction @ self.matrix)

    def coarse(self) -> Law:
        return Projected(self.source.coarse(), self.matrix, self.origin)


def onto_values(law: Law, points: Array, directions: Array, values: Array | float) -> Array:
    """Each point x moved, by as few spreads as it takes, to where cᵀx has its value."""
    shortfalls = values - np.einsum("ij,ij->i", points, directions)
    spreads = law.frame.spread(directions)
    steps = np.divide(shortfalls, spreads, out=np.zeros(len(points)), where=spreads > 0)
    return points + steps[:, None] * law.frame.steepest(directions)


def has_moment(quantile: Callable[[Array], Array], order: int, far: float) -> bool:
    """Whether the share of a moment that a tail holds falls off, on the way out to ``far``."""
    tails = np.array([far, 100 * far])
    ends = quantile(np.r_[tails, 1 - tails, 0.5])
    shares = np.abs(ends[:4] - ends[4]).reshape(2, 2).max(axis=0) ** order * tails
    return bool(shares[0] <= 0.7 * shares[1] or shares[1] == 0)


def default_sample_size(law: Law, p: float, failures: int = 10_000) -> int:
    """A power of two large enough to see ``failures`` failures, within a memory budget."""
    wanted = max(failures / (1 - p), 10 * failures)
    affordable = max(min(2**22, 2**25 / law.dimension), 2**12)
    return min(2 ** math.ceil(math.log2(wanted)), 2 ** math.floor(math.log2(affordable)))


def cautious_level(p: float, size: int) -> float:
    """The level at which a sample's quantile covers the true p-quantile, but once in 10⁵."""
    confidence = 1 - 1e-5
    failures = allowed_failures(size, p, confidence)
    if failures < 0:
        needed = observations_needed(p, confidence)
        raise ChanceError(
            f"{size:,} draws are too few to confirm p={p:.16g}. Raise samples to at least "
            f"{needed:,}."
        )
    return 1 - (failures + 0.5) / size
