"""Laws whose kernel is an ellipsoid: the normal, Student's t, and the worst case of two moments."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ... import limits
from ...arrays import Array, Matrix, dense, finite_array, row_norms, square_factor, tall_product
from ...errors import ChanceError, blaming
from ...lazy import scipy
from ...stored import stored_as
from ..inputs.foreign import as_labelled
from ..inputs.labels import labels_of, match_labels
from ..numerics.bisection import bisect
from ..numerics.cdf_table import CdfTable
from ..numerics.frame import Frame
from ..numerics.moment_bounds import worst_radius, worst_risk, worst_shortage
from .law import Law, StandardForm

# In spreads: no tail that counts reaches so far.
_REMOTE = 1e8


@stored_as("elliptical")
class Elliptical(Law):
    """``centre + factor @ z`` for a spherical z: normal, or Student's t with finite ``df``."""

    method = "formula"
    continuous = is_elliptical = True
    least_risk = 0.0

    def __init__(self, centre: Array, factor: Matrix, df: float = math.inf) -> None:
        self.frame, self.df = Frame(centre, factor), df
        self.dimension = len(centre)
        self.uniform_width = factor.shape[1] + math.isfinite(df)

    def __getstate__(self) -> dict[str, Any]:
        # Here the frame is no cache, but the parameters themselves.
        return {**super().__getstate__(), "frame": tuple(self.frame)}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        super().__setstate__(fields)
        self.frame = Frame(*fields["frame"])

    @property
    def is_log_concave(self) -> bool:
        return math.isinf(self.df)

    def radius(self, p: Any) -> Any:
        """The p-quantile of a component of z."""
        return _standard_ppf(self.df, p)

    def conic_radius(self, p: float) -> float:
        return float(self.radius(p))

    def _standard_cdf(self, scores: Array) -> Array:
        return _standard_cdf(self.df, scores)

    has_tail_moments = True

    def tail_moments(self, directions: Array, limits: Array) -> Array:
        spreads, rooms = self.frame.spread(directions), limits - directions @ self.frame.centre
        scores = np.divide(rooms, spreads, out=np.zeros(len(rooms)), where=spreads > 0)
        risks, moments = self.standard_tail(scores.clip(-_REMOTE, _REMOTE))
        risks = np.where(spreads > 0, risks, rooms < 0)[:, None]
        shifts = moments[:, None] * self.frame.steepest(directions)
        return np.hstack([risks, risks * self.frame.centre + shifts])

    def standard_tail(self, scores: Array) -> tuple[Array, Array]:
        """For a component z, and each score k: P(z > k) and E[z; z > k]."""
        risks, df = _standard_cdf(self.df, -scores), self.df
        if math.isinf(df):
            return risks, np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)
        return risks, (df + scores**2) / (df - 1) * scipy.stats.t.pdf(scores, df)

    @cached_property
    def standard(self) -> Elliptical:
        """The law of one component, with no location and a scale of one."""
        return self._like(Frame(np.zeros(1), np.ones((1, 1))))

    def _like(self, frame: Frame) -> Elliptical:
        return Elliptical(*frame, self.df)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        scores = rng.standard_normal((size, self.frame.factor.shape[1]))
        if math.isfinite(self.df):
            scores /= np.sqrt(rng.chisquare(self.df, (size, 1)) / self.df)
        return self.frame.centre + scores @ self.frame.factor.T

    def from_uniform(self, uniforms: Array) -> Array:
        scores = scipy.special.ndtri(uniforms[:, : self.frame.factor.shape[1]])
        if math.isfinite(self.df):
            scores /= np.sqrt(scipy.special.chdtri(self.df, uniforms[:, -1:]) / self.df)
        factor = self.frame.factor.T
        is_dense = isinstance(factor, np.ndarray)
        return self.frame.centre + (tall_product(scores, factor) if is_dense else scores @ factor)

    def quantiles(self, directions: Array, levels: Sequence[float]) -> Array:
        radii = self.radius(np.asarray(levels))[:, None]
        return directions @ self.frame.centre + radii * self.frame.spread(directions)

    def quantile_bound(self, directions: Array, p: float) -> Array:
        return self.quantiles(directions, [p])[0]

    def probabilities(self, directions: Array, limits: Array) -> Array:
        return self.cdf_of(limits - directions @ self.frame.centre, self.frame.spread(directions))

    def cdf_of(self, room: Array, spread: Array) -> Array:
        """The probability that a centred term with this spread stays within ``room``."""
        scores = np.divide(room, spread, out=np.where(room >= 0, np.inf, -np.inf), where=spread > 0)
        return self._standard_cdf(scores)

    def gradients(self, directions: Array, p: float) -> Array:
        return self.frame.centre + self.radius(p) * self.frame.steepest(directions)

    @cached_property
    def standard_form(self) -> StandardForm | None:
        centre, factor = self.frame
        rows, columns = factor.nonzero()
        is_diagonal = np.array_equal(rows, np.arange(self.dimension)) and len(set(columns)) == len(
            rows
        )
        if not is_diagonal or self.is_worst_case:
            return None
        size, df = self.dimension, self.df

        def standard() -> Law:
            identity = (
                np.eye(size) if size <= 256 else scipy.sparse.csr_array(scipy.sparse.eye(size))
            )
            return Elliptical(np.zeros(size), identity, df)

        return StandardForm(("elliptical", df, size), centre, row_norms(factor), standard)

    def cell_means(self, directions: Array, start: Array, step: Array, count: int) -> Array:
        start = start - directions @ self.frame.centre
        return standard_table(self.df).cell_means(self.frame.spread(directions), start, step, count)

    @cached_property
    def moments(self) -> Frame | None:
        if self.df <= 2:
            return None
        return Frame(self.frame.centre, self.frame.factor / math.sqrt(1 - 2 / self.df))

    @cached_property
    def mean(self) -> Array:
        return self.frame.centre if self.df > 1 else np.full(self.dimension, np.nan)

    @property
    def limits(self) -> tuple[Array, Array]:
        reach = np.where(row_norms(self.frame.factor) > 0, np.inf, 0)
        return self.frame.centre - reach, self.frame.centre + reach

    def tail_bounds(self, risks: Array) -> Array:
        reach = -self.radius(risks) * self.frame.spread(np.ones(1))
        return self.frame.centre + np.outer([-1, 1], np.where(reach >= 0, reach, np.nan))

    @property
    def elliptical_parts(self) -> Sequence[tuple[float, Any]]:
        return [(1.0, self)]

    def is_known_regular(self, p: float) -> bool:
        return bool(self.radius(p) >= 0)

    def project(self, matrix: Array, origin: Array) -> Elliptical:
        return self._like(self.frame.mapped(matrix, origin))

    def compact(self) -> Elliptical:
        """The same law with a factor no wider than it is tall."""
        centre, factor = self.frame
        if factor.shape[1] <= self.dimension:
            return self
        return self._like(Frame(centre, square_factor(dense(factor))))

    def _select(self, positions: list[int]) -> Elliptical:
        factor = self.frame.factor[positions]
        used = np.unique(factor.nonzero()[1])
        return self._like(Frame(self.frame.centre[positions], factor[:, used])).compact()

    def __repr__(self) -> str:
        family = "normal" if math.isinf(self.df) else f"t{self.df:g}"
        return f"{family}(dimension={self.dimension})"


@stored_as("worst case")
class WorstCase(Elliptical):
    """The worst law with a given mean, covariance and shape, direction by direction."""

    elliptical_parts = ()
    is_log_concave = False
    is_worst_case = has_only_moments = True
    #: What is known of the shape of every projection.
    unimodal = symmetric = False

    def __init__(
        self, centre: Array, factor: Matrix, unimodal: bool = False, symmetric: bool = False
    ) -> None:
        super().__init__(centre, factor)
        self.unimodal, self.symmetric = unimodal, symmetric

    def radius(self, p: Any) -> Any:
        return worst_radius(p, self.unimodal, self.symmetric)

    def level(self, radius: float) -> float:
        """The probability whose kernel has this radius."""
        return float(self._standard_cdf(np.array(radius)))

    def _standard_cdf(self, scores: Array) -> Array:
        return 1 - worst_risk(scores, self.unimodal, self.symmetric)

    def standard_tail(self, scores: Array) -> tuple[Array, Array]:
        """Those of the law that has the largest shortage at each score."""
        risks, shortages = worst_shortage(scores, self.unimodal, self.symmetric)
        return risks, shortages + scores * risks

    def tail_starts(self, directions: Array, p: float) -> Array:
        def is_past(scores: Array) -> Array:
            return self.standard_tail(scores)[0] < 1 - p

        score = self.remember(("tail start", p), lambda: bisect(is_past, -_REMOTE, _REMOTE, 80)[1])
        return directions @ self.frame.centre + score * self.frame.spread(directions)

    def _like(self, frame: Frame) -> WorstCase:
        return WorstCase(*frame, self.unimodal, self.symmetric)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        raise ChanceError(
            "Moments names no single distribution, so it cannot be sampled. Use "
            "chance.kernel_polyhedral, chance.conic or the chance solver, or give a distribution."
        )

    def from_uniform(self, uniforms: Array) -> Array:
        return self.sample(len(uniforms), np.random.default_rng(0))

    def __repr__(self) -> str:
        return f"Moments(dimension={self.dimension})"


@stored_as("Moments")
class Moments(WorstCase):
    """Only the mean and covariance are known: the constraint holds whatever else is true.

    Args:
        mean: A number, a vector, or a Series matched to the index by label.
        cov: A variance, a vector of variances, or a positive semidefinite matrix or DataFrame.
        unimodal: Whether every weighted sum of the quantities is known to have a single peak.
        symmetric: Whether each is known to be symmetric about its mean.
    """

    def __init__(
        self, mean: Any, cov: Any, unimodal: bool = False, symmetric: bool = False
    ) -> None:
        with blaming("Moments"):
            shape = limits.switch("unimodal", unimodal), limits.switch("symmetric", symmetric)
        self.labels = labels_of(mean) or labels_of(cov)
        super().__init__(*read_frame(mean, cov, self.labels), *shape)


def read_frame(mean: Any, cov: Any, labels: Sequence[Hashable] | None = None) -> Frame:
    """A checked mean and covariance, in the order of ``labels`` where they have labels."""
    centre = np.atleast_1d(in_label_order("the mean", mean, labels))
    matrix = in_label_order("the covariance", cov, labels)
    if matrix.ndim == 0 or matrix.shape == centre.shape:
        matrix = np.diag(np.broadcast_to(matrix, centre.shape).ravel())
    if centre.ndim != 1 or matrix.shape != (len(centre), len(centre)):
        raise ChanceError(
            f"the mean has shape {centre.shape} but the covariance has shape {matrix.shape}. "
            "Give a vector and a square matrix of the same size."
        )
    return Frame(centre, covariance_factor(matrix))


def in_label_order(name: str, given: Any, labels: Sequence[Hashable] | None) -> Array:
    """A vector or a square matrix as numbers, reordered if it has labels of its own."""
    given = as_labelled(given)
    values, own = finite_array(name, given), labels_of(given)
    if labels is None or own is None:
        return values
    values = values[..., match_labels(labels, own)]
    if values.ndim == 2 and list(given.index) != list(range(len(values))):
        return values[match_labels(labels, list(given.index), "row")]
    if values.ndim == 2:
        # Rows that are merely numbered follow the columns, unless the numbers are the labels.
        rows = list(given.index) if set(given.index) == set(own) else own
        return values[match_labels(labels, rows, "row")]
    return values


def covariance_factor(cov: Array, name: str = "the covariance") -> Array:
    """L with LLᵀ = cov: triangular where possible, and with one column for each rank."""
    scales = np.sqrt(np.abs(np.diag(cov)))
    units = np.where(scales > 0, scales, 1)
    correlation = cov / units / units[:, None]
    if np.abs(correlation - correlation.T).max() > 1e-8:
        raise ChanceError(f"{name} is not symmetric. Give a symmetric matrix.")
    try:
        lower = np.linalg.cholesky(correlation)
        if np.diag(lower).min() > 1e-6:
            return units[:, None] * lower
    except np.linalg.LinAlgError:
        pass
    sizes, axes = np.linalg.eigh(correlation)
    if sizes[0] < -1e-8 * max(sizes[-1], 1):
        raise ChanceError(
            f"{name} is not positive semidefinite: scaled to a unit diagonal, it has the "
            f"eigenvalue {sizes[0]:.3g}. Correct it, or clip its negative eigenvalues to zero."
        )
    spanned = sizes > 1e-14 * max(sizes[-1], 1)
    return scales[:, None] * axes[:, spanned] * np.sqrt(sizes[spanned])


def constant(value: float) -> Elliptical:
    """The law of a number."""
    return Elliptical(finite_array("a constant", [value]), np.zeros((1, 0)))


def _standard_ppf(df: float, p: Any) -> Any:
    if math.isinf(df):
        return scipy.special.ndtri(p)
    return np.where(np.equal(p, 0.5), 0.0, scipy.stats.t.ppf(p, df))[()]


def _standard_cdf(df: float, scores: Array) -> Array:
    return scipy.special.ndtr(scores) if math.isinf(df) else scipy.special.stdtr(df, scores)


@lru_cache(maxsize=32)
def standard_table(df: float) -> CdfTable:
    """The table of the standard normal, or of Student's t."""
    return CdfTable(lambda x: _standard_cdf(df, x), lambda p: _standard_ppf(df, p))
