"""One SciPy random variable, classic or new, as a law."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from functools import cached_property, lru_cache, partial
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from ...arrays import Array
from ...errors import ChanceError
from ...stored import stored_as
from ..numerics.cdf_table import CdfTable, table_without_quantiles
from ..numerics.frame import Frame
from .atoms import REMOTE, Atoms
from .elliptical import Elliptical
from .families import ClassicFamily, Family
from .law import Law, StandardForm

_SYMMETRIC_LOG_CONCAVE = {"uniform", "laplace", "logistic", "hypsecant", "semicircular", "cosine"}
_LOG_CONCAVE = {
    *_SYMMETRIC_LOG_CONCAVE,
    *("expon", "gumbel_l", "gumbel_r", "halfnorm", "maxwell", "rayleigh", "skewnorm"),
    *("trapezoid", "triang", "truncexpon", "truncnorm"),
}
# Families that are log-concave when their shapes are at least this.
_LOG_CONCAVE_FROM = {"beta": 1, "chi": 1, "chi2": 2, "erlang": 1, "gamma": 1, "weibull_min": 1}
_NEGLIGIBLE_TAIL = 1e-14
# By how much the points of a power tail grow, beyond those that are listed.
_FAR_STEP = 1.002
# In spreads from the median: where a tail is looked at, closely at first and then ever further.
_DISTANCES = np.r_[np.geomspace(1, 1e3, 200), np.geomspace(1.5e3, 1e60, 400)]
# The same where it has an end, by what is left of the way there.
_SHARES_OF_THE_WAY = np.r_[np.geomspace(0.1, 1e-8, 60), np.geomspace(1e-9, 1e-299, 291)]
_LANDMARKS = (0.02, 0.25, 0.5, 0.75, 0.98)
# One spectrum serves every location and scale, for as long as some law uses it.
_SPECTRA: WeakValueDictionary[tuple, Array] = WeakValueDictionary()


@stored_as("marginal")
class Marginal(Law):
    """A continuous random variable: one entry of a family."""

    method = "formula"
    continuous = True
    dimension = 1
    uniform_width = 1

    def __init__(self, family: Family, entry: int) -> None:
        self.family, self.entry = family, entry

    @cached_property
    def landmarks(self) -> Array:
        """The quantiles at 2%, 25%, 50%, 75% and 98%."""
        return self.family.quantiles(_LANDMARKS, self.entry)

    @cached_property
    def support(self) -> Array:
        """The least and the greatest value, which may be infinite."""
        return self.family.support(self.entry)

    @cached_property
    def table(self) -> CdfTable:
        family = self.family
        if isinstance(family, ClassicFamily) and family.name and not family.is_discrete:
            *shapes, shift, scale = map(float, family.of(self.entry))
            return _standard_table(family.generator, *shapes).moved(shift, scale)
        return _table(self)

    @cached_property
    def standard_form(self) -> StandardForm | None:
        family = self.family
        if not isinstance(family, ClassicFamily) or not family.name or family.is_discrete:
            return None
        *shapes, shift, scale = map(float, family.of(self.entry))
        standard = partial(_standard, family.generator, *shapes)
        return StandardForm((family.name, *shapes), np.array([shift]), np.array([scale]), standard)

    @property
    def has_spectrum(self) -> bool:
        """Whether its frame is its mean and standard deviation, as a spectrum needs."""
        return (
            not self.family.is_discrete and self.family.has_moments and self.frame is self.moments
        )

    @cached_property
    def spectrum(self) -> Array:
        """The table of its characteristic function, in the units of its frame."""
        family = self.family
        if isinstance(family, ClassicFamily) and family.name:
            key = family.name, *map(float, family.of(self.entry)[:-2])
            if (spectrum := _SPECTRA.get(key)) is None:
                spectrum = _SPECTRA[key] = self.table.spectrum()
            return spectrum
        return self.table.spectrum()

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        if not self.family.has_quantiles:
            return self.from_uniform(rng.random((size, 1)))  # SciPy may search for each draw.
        return np.asarray(self.family.sample(self.entry, size, rng), float)[:, None]

    def from_uniform(self, uniforms: Array) -> Array:
        if self.family.is_discrete:  # Its steps are too fine to list, but a function may see them.
            median = self.landmarks[2]
            return median + np.round(self.table.ppf(uniforms) - median)
        return self.table.ppf(uniforms)

    def quantiles(self, directions: Array, levels: Sequence[float]) -> Array:
        scales, both = directions[:, 0], (*levels, *(1 - level for level in levels))
        ends = self.remember(both, lambda: self.family.quantiles(both, self.entry))
        if np.isnan(ends).any():
            ends = self.table.ppf(np.array(both))
        upper, lower = ends.reshape(2, -1, 1)
        return scales * np.where(scales > 0, upper, lower)

    def probabilities(self, directions: Array, limits: Array) -> Array:
        return family_probabilities(self.family, self.entry, directions[:, 0], limits)

    has_tail_moments = True

    def tail_moments(self, directions: Array, limits: Array) -> Array:
        entries = np.full(len(limits), self.entry)
        return family_tail_moments(self.family, entries, directions[:, 0], limits)

    def rough_quantiles(self, directions: Array, levels: Sequence[float]) -> Array:
        return self.table.scaled_quantiles(directions[:, 0], levels)

    def cell_means(self, directions: Array, start: Array, step: Array, count: int) -> Array:
        return self.table.cell_means(directions[:, 0], start, step, count)

    @cached_property
    def moments(self) -> Frame | None:
        mean, variance = self.family.moments[:, self.entry].tolist()
        if not 0 < variance < math.inf:
            return None
        return Frame(np.array([mean]), np.array([[math.sqrt(variance)]]))

    @cached_property
    def mean(self) -> Array:
        mean = self.family.moments[:1, self.entry]
        if not np.isfinite(mean[0]):
            return np.array([np.nan])
        if (
            np.isfinite(self.support).all()
            or self._is_tabulated
            or (self.family.has_moments and self.moments is not None)
        ):
            return mean
        # SciPy integrates where it has no formula, and some formulas hold only for light tails.
        risks = np.array([1e-7, 1e-9, 1e-20, 1e-22])
        shares = np.abs(self.tail_bounds(risks) - self.landmarks[2]).max(axis=0) * risks
        near, far = shares[~np.isnan(shares)][-2:] if not np.isnan(shares[1]) else (0, 1)
        return mean if far <= 0.98 * near else np.array([np.nan])

    def tail_bounds(self, risks: Array) -> Array:
        """From the density, since SciPy's quantiles seldom reach past 1e-16."""
        return np.array([self._tail_bound(side, risks) for side in (0, 1)])

    def _tail_bound(self, side: int, risks: Array) -> Array:
        """The mass beyond a point is about its density times its way to the median or end."""
        end, middle, sign = self.support[side], self.landmarks[2], 2 * side - 1
        if np.isfinite(end) and self.family.is_discrete:
            return np.full(len(risks), end)
        distances = (np.ptp(self.landmarks) / 4 or 1) * _DISTANCES
        if np.isfinite(end):
            # A light tail has died away long before its end, and a heavy one piles up there.
            way = abs(end - middle)
            early = way - distances[distances < 0.9 * way]
            distances = np.r_[way, early, way * _SHARES_OF_THE_WAY]
            points = end - sign * distances
        else:
            distances = np.ceil(distances) if self.family.is_discrete else distances
            points = middle + sign * distances
        masses = np.zeros(len(points))
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for part in np.array_split(np.arange(len(points)), 30):
                density = "pmf" if self.family.is_discrete else "pdf"
                masses[part] = self.family.call(density, points[part], self.entry) * distances[part]
                if not masses[part[-1]] > risks.min():
                    break
        is_known = np.cumprod((masses > 0) & np.isfinite(masses)) > 0
        if not is_known.any():
            return np.full(len(risks), end if np.isfinite(end) else np.nan)
        logs = np.log(np.maximum.accumulate(masses[is_known][::-1]))
        beyond = points[is_known][-1] if np.isfinite(end) else np.nan
        return np.interp(np.log(risks), logs, points[is_known][::-1], left=beyond)

    @property
    def limits(self) -> tuple[Array, Array]:
        return self.support[:1], self.support[1:]

    @property
    def least_risk(self) -> float:
        """A table, or a search along the cdf, does not reach as far as a formula."""
        return 1e-9 if self._is_tabulated else 0.0 if self.family.has_quantiles else 1e-10

    @property
    def _is_tabulated(self) -> bool:
        """Whether it is our own table of a function, whose tails are judged elsewhere."""
        return hasattr(getattr(self.family, "generator", None), "knots")

    def quantile_bound(self, directions: Array, p: float) -> Array:
        return self.quantiles(directions, [p])[0]

    @property
    def kurtosis(self) -> float:
        """The excess kurtosis; infinite where it does not exist or is not at hand."""
        return float(self.family.kurtoses[self.entry])

    @cached_property
    def frame(self) -> Frame:
        low, lower, median, upper, high = self.landmarks.tolist()
        moments = self.moments if self.family.has_moments else None
        if moments is not None and moments.factor[0, 0] <= high - low:
            return moments
        spread = (upper - lower) / 1.349 if moments is None else high - low
        return Frame(np.array([median]), np.array([[spread]]))

    @cached_property
    def is_symmetric_log_concave(self) -> bool:
        name = self.family.name
        if name in _SYMMETRIC_LOG_CONCAVE or not isinstance(self.family, ClassicFamily):
            return name in _SYMMETRIC_LOG_CONCAVE
        shapes = self.family.of(self.entry)[:-2]
        return bool(
            (name == "beta" and shapes[0] == shapes[1] >= 1)
            or (name == "triang" and shapes[0] == 0.5)
            or (name == "truncnorm" and shapes[0] == -shapes[1])
        )

    @property
    def is_log_concave(self) -> bool:
        name = self.family.name
        if name in _LOG_CONCAVE_FROM and isinstance(self.family, ClassicFamily):
            return min(self.family.of(self.entry)[:-2]) >= _LOG_CONCAVE_FROM[name]
        return name in _LOG_CONCAVE

    def __repr__(self) -> str:
        return self.family.describe(self.entry)


def family_probabilities(
    family: Family, entries: Array | int, scales: Array, limits: Array
) -> Array:
    """P(scale × X ≤ limit), where each X is an entry of one continuous family."""
    points = limits / np.where(scales == 0, 1, scales)
    below, above = (family.call(method, points, entries) for method in ("cdf", "sf"))
    return np.where(scales == 0, limits >= 0, np.clip(np.where(scales > 0, below, above), 0, 1))


def family_tail_moments(family: Family, entries: Array, scales: Array, limits: Array) -> Array:
    """P(scale × X > limit) and E[X; scale × X > limit], for entries of one continuous family.

    E[X; X > s] is s P(X > s) plus the integral of the tail past s. Each is worked out for the
    thinner side of s, and the other side has the rest.
    """
    lower, upper = family.tail_integrals
    medians = upper.nodes[entries, 0]
    means = medians + upper.beyond[entries, 0] - lower.beyond[entries, 0]
    with np.errstate(over="ignore"):
        points = np.clip(limits / np.where(scales == 0, 1, scales), -1e300, 1e300)
    found, is_high = np.empty((len(points), 2)), points > medians
    for side, chosen in ((lower, ~is_high), (upper, is_high)):
        if chosen.any():
            found[chosen] = side.moments(points[chosen], entries[chosen])
    whole = np.column_stack([np.ones(len(points)), means])
    found = np.where((is_high == (scales > 0))[:, None], found, whole - found)
    return np.where((scales == 0)[:, None], whole * (limits < 0)[:, None], found)


def _table(law: Marginal) -> CdfTable:
    cdf, ppf = (partial(law.family.call, method, entries=law.entry) for method in ("cdf", "ppf"))
    if law.family.has_quantiles:
        return CdfTable(cdf, ppf)
    return table_without_quantiles(cdf, law.landmarks, law.support)


@lru_cache(maxsize=256)
def _standard_table(generator: object, *shapes: float) -> CdfTable:
    """One table serves every location and scale of a SciPy family."""
    return _table(_standard(generator, *shapes))


def _standard(generator: object, *shapes: float) -> Marginal:
    return Marginal(ClassicFamily(generator, np.array([*shapes, 0, 1])[:, None]), 0)


def laws_of(family: Family) -> list[Law]:
    """The law of each entry, in its simplest form."""
    if family.name == "norm":
        means, variances = family.moments
        sds = np.sqrt(variances)  # A variance can overflow, or vanish, where a scale does not.
        if isinstance(family, ClassicFamily):
            means, sds = np.array(family.parameters, float)
            sds = np.where(sds > 0, sds, np.nan)
        _check(family, np.isfinite(means) & np.isfinite(sds))
        return [Elliptical(mean, sd) for mean, sd in zip(means[:, None], sds[:, None, None])]
    laws = [Marginal(family, entry) for entry in range(family.size)]
    with np.errstate(all="ignore"):
        _check(family, np.isfinite([law.landmarks for law in laws]).all(axis=1))
    return [_discrete(law) for law in laws] if family.is_discrete else list(laws)


class InvalidParameters(ChanceError):
    """SciPy gives NaN for one entry of a family."""

    entry: int


def _check(family: Family, is_valid: Any) -> None:
    if not is_valid.all():
        entry = int(np.argmin(is_valid))
        error = InvalidParameters(
            f"{family.describe(entry)} has invalid parameters. Check their ranges in SciPy's "
            "documentation: a scale must be positive, and a quantity that does not vary is a "
            "plain number."
        )
        error.entry = entry
        raise error


def _discrete(law: Marginal) -> Law:
    family, (_, lower, median, upper, _) = law.family, law.landmarks
    origin = family.of(law.entry)[-1] if isinstance(family, ClassicFamily) else 0
    generator = getattr(family, "generator", None)
    if generator is not None and hasattr(generator, "xk"):
        return _atoms(generator.xk + origin, generator.pk)
    # Steps this much finer than the spread are continuous for every purpose here.
    if upper - lower >= 20_000:
        return law
    atoms = _enumerated(law, median, origin)
    atoms.ends, atoms.origin = law.support, law
    with np.errstate(all="ignore"):  # With p=0, SciPy's Bernoulli law still counts 1 as possible.
        is_degenerate = len(atoms.points) == 1 and law.family.moments[1, law.entry] == 0
    atoms.ends = np.repeat(atoms.points, 2) if is_degenerate else atoms.ends
    atoms.is_truncated = not np.isfinite(atoms.ends).all()
    return atoms


def _enumerated(law: Marginal, median: float, origin: float) -> Atoms:
    """The atoms of an integer-spaced law, out to where the tails are negligible."""
    call, reaches = partial(law.family.call, entries=law.entry), []
    for sign, tail in ((-1, "cdf"), (1, "sf")):
        reach = 16
        while reach < 2**20 and call(tail, median + sign * reach) > _NEGLIGIBLE_TAIL:
            reach *= 2
        reaches.append(reach)
    steps = np.arange(-reaches[0], reaches[1] + 1.0)
    if origin % 1:
        # SciPy's pmf is zero where a fractional location leaves a rounding error.
        masses = np.diff(call("cdf", median + np.r_[steps[0] - 1, steps] + 0.5))
    else:
        masses = call("pmf", median + steps)
    left_out = 1 - masses.sum()
    if left_out > 1e-9:
        # A power tail: pool distant atoms outward, and put the remainder farther still.
        pooled = np.ceil(1.0005 ** np.ceil(np.log(np.abs(steps) + 1e-9) / math.log(1.0005)))
        far, far_masses = _far_tail(partial(call, "pmf"), median, steps[-1], left_out)
        steps = np.r_[np.where(np.abs(steps) > 4096, np.sign(steps) * pooled, steps), far]
        steps, owners = np.unique(steps, return_inverse=True)
        masses = np.bincount(owners, np.r_[masses, far_masses])
    return _atoms(median + steps, np.where(masses > _NEGLIGIBLE_TAIL / 100, masses, 0))


def _far_tail(pmf: Any, median: float, start: float, mass: float) -> tuple[Array, Array]:
    """Steps from the median out to ``REMOTE``, each with the mass since the one before."""
    edges = np.ceil(start * _FAR_STEP ** np.arange(math.log(REMOTE / start, _FAR_STEP)))
    with np.errstate(all="ignore"):
        masses = np.diff(edges) * pmf(np.round(median + (edges[:-1] + edges[1:] + 1) / 2))
    masses = np.nan_to_num(masses)[edges[1:] < REMOTE / 2]
    masses *= min(1, mass / max(masses.sum(), 1e-300))
    rest = max(mass - masses.sum(), _NEGLIGIBLE_TAIL)
    return np.r_[edges[1 : len(masses) + 1], REMOTE], np.r_[masses, rest]


def _atoms(points: Array, masses: Array) -> Atoms:
    kept = masses > 0
    return Atoms(np.asarray(points, float)[kept, None], masses[kept] / masses.sum())
