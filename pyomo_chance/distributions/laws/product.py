"""Independent laws side by side."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ...arrays import Array, block_diagonal, row_norms
from ...errors import ChanceError
from ...stored import stored_as
from ..numerics.fourier import Fourier, Terms
from ..numerics.frame import Frame
from ..numerics.lattice import Term, sum_gradient, sum_probabilities, sum_quantiles, sum_shortage
from .atoms import Atoms
from .elliptical import Elliptical, WorstCase
from .law import Law, StandardForm, onto_values
from .marginal import Marginal

_MAX_ATOMS = 300_000


def independent(laws: Sequence[Law]) -> Law:
    """The joint law in its simplest form. Equal requests return the same object."""
    if len(laws) == 1:
        return laws[0]
    if not laws:
        return _NOTHING
    return laws[0].remember(("beside", *laws[1:]), lambda: _simplest(laws))


def _simplest(laws: Sequence[Law]) -> Law:
    ends = np.cumsum([law.dimension for law in laws])
    pieces: list[tuple[Law, Array]] = []
    for law, end in zip(laws, ends):
        place = np.arange(end - law.dimension, end)
        if isinstance(law, Product):
            pieces.extend((part, place[inner]) for part, inner in zip(law.parts, law.places))
        else:
            pieces.append((law, place))
    laws, places = zip(*pieces)
    if any(isinstance(law, WorstCase) for law in laws):
        moments = Product(laws, places).moments
        if moments is None or any(law.observations for law in laws):
            raise ChanceError(
                "Moments is combined with a distribution whose covariance is unknown or infinite. "
                "Give all the quantities as Moments, or all as distributions."
            )
        return WorstCase(*moments, *_shape_of_sums(laws))
    is_normal = [isinstance(law, Elliptical) and math.isinf(law.df) for law in laws]
    if all(is_normal):
        return Elliptical(*Product(laws, places).frame)
    parts = [(law, place) for law, place, normal in zip(laws, places, is_normal) if not normal]
    if any(is_normal):
        normals = independent([law for law, normal in zip(laws, is_normal) if normal])
        if not normals.frame.factor.shape[1]:
            normals = Atoms(normals.frame.centre[None])
        parts.append((normals, np.concatenate([p for p, n in zip(places, is_normal) if n])))
    product = Product(*zip(*parts))
    return product.atoms or product


def _shape_of_sums(laws: Sequence[Law]) -> tuple[bool, bool]:
    """Whether sums of independent terms of these laws are surely unimodal, and symmetric."""
    known = [law for law in laws if not isinstance(law, WorstCase)]
    worst = [law for law in laws if isinstance(law, WorstCase)]
    are_bells = all(isinstance(x, Elliptical) or _is_symmetric_log_concave(x) for x in known)
    is_symmetric = are_bells and all(law.symmetric for law in worst)
    # Adding keeps a single peak if all are symmetric, or all but one are log-concave.
    are_log_concave = len(worst) == 1 and all(law.is_log_concave for law in known)
    return all(law.unimodal for law in worst) and (is_symmetric or are_log_concave), is_symmetric


@stored_as("product")
class Product(Law):
    """Independent parts, each at its own positions in ξ."""

    #: Lattice cells for each unit of spread.
    fineness = 256.0

    def __init__(self, parts: Sequence[Law], places: Sequence[Array]) -> None:
        self.parts, self.places = parts, places
        self.dimension = sum(part.dimension for part in parts)
        self.continuous = all(part.continuous or _is_constant(part) for part in parts)
        self.from_data = any(part.from_data for part in parts)
        self.observations = min((p.observations for p in parts if p.observations), default=0)
        if all(part.uniform_width for part in parts):
            self.uniform_width = sum(part.uniform_width for part in parts)
        if all(part.method != "sampling" and part.suits_lattice for part in parts):
            self.method = "convolution"

    def _assembled(self, blocks: Iterator[Array], size: int) -> Array:
        points = np.empty((self.dimension, size))
        for place, block in zip(self.places, blocks):
            points[place] = block.T
        return points.T

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return self._assembled((part.sample(size, rng) for part in self.parts), size)

    def from_uniform(self, uniforms: Array) -> Array:
        blocks = np.split(uniforms, np.cumsum([part.uniform_width for part in self.parts]), axis=1)
        draws = (part.from_uniform(block) for part, block in zip(self.parts, blocks))
        return self._assembled(draws, len(uniforms))

    def _joined(self, frames: Sequence[Frame]) -> Frame:
        centre = self._assembled((frame.centre[None] for frame in frames), 1)[0]
        factors = [frame.factor for frame in frames]
        return Frame(centre, block_diagonal(factors, self.places, self.dimension))

    @cached_property
    def frame(self) -> Frame:
        return self._joined([part.frame for part in self.parts])

    @cached_property
    def moments(self) -> Frame | None:
        frames = [part.moments for part in self.parts if part.moments is not None]
        return self._joined(frames) if len(frames) == len(self.parts) else None

    @cached_property
    def atoms(self) -> Atoms | None:
        parts = [part for part in self.parts if isinstance(part, Atoms)]
        sizes = [len(part.points) for part in parts]
        count = math.prod(sizes)
        if len(parts) < len(self.parts) or count > max(_MAX_ATOMS, *sizes):
            return None
        picks = [np.arange(count) // math.prod(sizes[:k]) % size for k, size in enumerate(sizes)]
        points = self._assembled((part.points[pick] for part, pick in zip(parts, picks)), count)
        if all(part.weights is None for part in parts):
            return Atoms(points, like=self)
        masses = np.prod([part.masses[pick] for part, pick in zip(parts, picks)], axis=0)
        possible = masses > 1e-18
        return Atoms(points[possible], masses[possible], like=self)

    @cached_property
    def mean(self) -> Array:
        return self._assembled((part.mean[None] for part in self.parts), 1)[0]

    def extreme_points(self) -> list[tuple[Array, Array]]:
        pairs = zip(self.parts, self.places)
        return [(place[inner], x) for part, place in pairs for inner, x in part.extreme_points()]

    @cached_property
    def _is_cauchy(self) -> bool:
        return all(
            isinstance(part, Marginal) and part.family.name == "cauchy" for part in self.parts
        )

    @cached_property
    def least_risk(self) -> float:
        """A convolution's rounding shows further out."""
        is_convolved = self.method == "convolution" and not self._is_cauchy
        is_convolved &= not all(isinstance(part, Atoms) for part in self.parts)
        return max(1e-10 * is_convolved, *(part.least_risk for part in self.parts))

    def is_known_regular(self, p: float) -> bool:
        return p >= 0.5 and (self._is_cauchy or all(map(_is_symmetric_log_concave, self.parts)))

    @property
    def is_log_concave(self) -> bool:
        """Log-concave parts make a log-concave whole."""
        marginals = (part for part in self.parts if not _is_normal(part))
        return all(isinstance(part, Marginal) and part.is_log_concave for part in marginals)

    def is_exact_along(self, direction: Array) -> bool:
        active = self._terms(direction[None])
        if self.method == "sampling" or len(active) <= 1:
            return self.method != "sampling"
        return any(law.continuous for law, _ in active) or _merged(active) is not None

    def coarse(self) -> Law:
        rougher = copy.copy(self)
        vars(rougher)["_fourier"] = self._fourier
        rougher.fineness = 24.0
        return rougher

    def _select(self, positions: list[int]) -> Law:
        if self.dimension > len(self.parts):
            return super()._select(positions)
        owners = {int(place[0]): part for part, place in zip(self.parts, self.places)}
        return independent([owners[position] for position in positions])

    def _terms(self, directions: Array, unused: bool = False) -> list[Term]:
        terms = (Term(part, directions[:, place]) for part, place in zip(self.parts, self.places))
        return [term for term in terms if unused or term.directions.any()]

    def quantiles(self, directions: Array, levels: Sequence[float]) -> Array:
        if self.method == "sampling":
            return super().quantiles(directions, levels)
        # Constraints often repeat a direction at different lengths.
        lengths = np.abs(directions).max(axis=1)
        scaled = directions / np.where(lengths > 0, lengths, 1)[:, None]
        units = row_norms(self.frame.factor) + np.abs(self.frame.centre)
        keys = scaled * units / np.maximum(np.abs(scaled * units).max(axis=1), 1e-300)[:, None]
        _, firsts, owners = np.unique(
            keys.round(13), axis=0, return_index=True, return_inverse=True
        )
        distinct = scaled[firsts]
        found = np.zeros((len(levels), len(distinct)))
        rest = np.ones(len(distinct), bool)
        for chosen, law, rows, shift in self._exact_sums(distinct):
            found[:, chosen], rest[chosen] = law.quantiles(rows, levels) + shift, False
        rest &= distinct.any(axis=1)
        if rest.any() and self._fourier is not None:
            found[:, rest] = self._fourier.quantiles(distinct[rest], levels)
            rest &= np.isnan(found).any(axis=0)
        if rest.any():
            found[:, rest] = sum_quantiles(self._terms(distinct[rest]), levels, self._cells)
        return found[:, owners.ravel()] * lengths

    def probabilities(self, directions: Array, limits: Array) -> Array:
        if self.method == "sampling":
            return super().probabilities(directions, limits)
        found, rest = (limits >= 0).astype(float), np.count_nonzero(directions, axis=1) > 0
        for chosen, law, rows, shift in self._exact_sums(directions):
            found[chosen], rest[chosen] = law.probabilities(rows, limits[chosen] - shift), False
        if rest.any() and self._fourier is not None:
            found[rest] = self._fourier.probabilities(directions[rest], limits[rest])
            rest &= np.isnan(found)
        if rest.any():
            terms = self._terms(directions[rest])
            found[rest] = sum_probabilities(terms, limits[rest], self._cells)
        return found

    @cached_property
    def _fourier(self) -> Fourier | None:
        """The faster way, if every part is normal, or smooth with a variance."""
        normal = [k for k, part in enumerate(self.parts) if _is_normal(part)]
        others = [k for k in range(len(self.parts)) if k not in normal]
        laws = [self.parts[k] for k in others]
        if len(normal) > 1 or not laws or not all(getattr(x, "has_spectrum", False) for x in laws):
            return None
        positions = np.concatenate([self.places[k] for k in others])
        rest = (
            (self.places[normal[0]], self.parts[normal[0]].frame)
            if normal
            else (positions[:0], None)
        )
        return Fourier(Terms(positions, laws, *rest), self.frame.centre)

    @property
    def _cells(self) -> float:
        """Long sums cost the square of their length, and settle for a coarser lattice."""
        return self.fineness if len(self.parts) <= 8 else max(self.fineness / 4, 24)

    def _exact_sums(self, directions: Array) -> Iterator[tuple[Array, Law, Array, Array | float]]:
        """The directions that need no lattice, each with a law, its directions and a shift."""
        if self._is_cauchy:
            quartiles = np.array(
                [part.quantiles(np.ones((1, 1)), [0.5, 0.75]) for part in self.parts]
            )
            centres, scales = quartiles[:, 0, 0], np.diff(quartiles[..., 0])[:, 0]
            rows = (np.abs(directions) @ scales)[:, None]
            yield np.arange(len(rows)), _STANDARD_CAUCHY, rows, directions @ centres
            return
        terms = self._terms(directions, unused=True)
        active = np.array([rows.any(axis=1) & (not _is_constant(law)) for law, rows in terms])
        shifts = np.zeros(len(directions))
        for law, rows in terms:
            if _is_constant(law):
                shifts += rows @ law.frame.centre
        counts = active.sum(axis=0)
        for k in np.unique(active.argmax(axis=0)[counts == 1]):
            chosen = np.flatnonzero(active[k] & (counts == 1))
            yield chosen, terms[k].law, terms[k].directions[chosen], shifts[chosen]
        if (counts == 0).any():
            chosen = np.flatnonzero(counts == 0)
            yield chosen, _NOTHING, np.zeros((len(chosen), 0)), shifts[chosen]
        smoothed = active[[not isinstance(law, Atoms) for law, _ in terms]].any(axis=0)
        for row in np.flatnonzero(~smoothed & (counts > 1)):
            merged = _merged(self._terms(directions[[row]]), thorough=self.fineness > 64)
            if merged is not None:
                yield np.array([row]), merged, np.ones((1, 1)), 0.0

    def gradients(self, directions: Array, p: float) -> Array:
        if self.method == "sampling" or self._is_cauchy:
            return super().gradients(directions, p)
        points = np.full(directions.shape, np.nan)
        if self._fourier is not None:
            points = self._fourier.gradients(directions, p)
        # An error in the gradient costs the optimum only its square.
        fineness = 32.0 if len(self.parts) <= 8 else 12.0
        for row in np.flatnonzero(np.isnan(points).any(axis=1)):
            slopes = sum_gradient(self._terms(directions[[row]], unused=True), p, fineness)
            points[row] = self._assembled((slope[None] for slope in slopes), 1)[0]
        return points

    @property
    def has_tail_moments(self) -> bool:
        return self.method != "sampling" and all(part.has_tail_moments for part in self.parts)

    def tail_moments(self, directions: Array, limits: Array) -> Array:
        return np.array([self._tail_moments(*each) for each in zip(directions, limits)])

    def _tail_moments(self, direction: Array, limit: float) -> Array:
        pairs = zip(self.parts, self.places)
        active = [(x, place) for x, place in pairs if x.frame.varies(direction[None, place])[0]]
        terms = [Term(part, direction[None, place]) for part, place in active]
        places = np.concatenate([np.zeros(0, int), *(place for _, place in active)])
        room = limit - np.delete(direction, places) @ np.delete(self.mean, places)
        if len(terms) > 1:
            value, risk, moments = sum_shortage(terms, room, 128.0 if len(terms) <= 8 else 48.0)
            if (merged := _merged(terms)) is not None:
                value = merged.masses @ np.maximum(merged.points[:, 0] - room, 0)
        else:
            law, rows = terms[0] if terms else (_NOTHING, np.zeros((1, 0)))
            risk, *moments = law.tail_moments(rows, np.array([room]))[0]
            value = rows[0] @ moments - room * risk
        # A part that the sum does not depend on has its usual mean in the tail.
        found = risk * self.mean
        found[places] = moments
        return np.r_[risk, onto_values(self, found[None], direction[None], value + limit * risk)[0]]

    @cached_property
    def standard_form(self) -> StandardForm | None:
        forms = [form for part in self.parts if (form := part.standard_form) is not None]
        if len(forms) < len(self.parts):
            return None
        order, places = np.argsort(np.concatenate(self.places)), self.places
        shifts, scales = (np.concatenate([form[k] for form in forms])[order] for k in (1, 2))
        key = (*(form.key for form in forms), order.tobytes())

        def standard() -> Law:
            laws = {key: build() for key, build in {x.key: x.standard for x in forms}.items()}
            return Product([laws[form.key] for form in forms], places)

        return StandardForm(key, shifts, scales, standard)

    def quantile_bound(self, directions: Array, p: float) -> Array:
        bound = super().quantile_bound(directions, p)
        if self.moments is None or not self.has_light_tails:
            return bound
        # Cantelli's inequality for the square of the sum is far tighter in the tail.
        variance = self.moments.spread(directions) ** 2
        fourth = np.maximum(directions**4 @ self._fourth_cumulants + 2 * variance**2, 0)
        reach = np.sqrt(variance + np.sqrt(fourth * p / (1 - p)))
        return np.minimum(bound, directions @ self.moments.centre + reach)

    @property
    def has_light_tails(self) -> bool:
        return bool(np.isfinite(self._fourth_cumulants).all())

    @cached_property
    def _fourth_cumulants(self) -> Array:
        return self._assembled(map(_fourth_cumulant, self.parts), 1)[0]

    def __repr__(self) -> str:
        names = [repr(part) for part in self.parts[:3]] + ["..."] * (len(self.parts) > 3)
        return f"independent({', '.join(names)})"


def _is_constant(law: Law) -> bool:
    return isinstance(law, Atoms) and len(law.points) == 1


def _is_normal(law: Law) -> bool:
    return _is_constant(law) or (isinstance(law, Elliptical) and math.isinf(law.df))


def _is_symmetric_log_concave(law: Law) -> bool:
    return _is_normal(law) or (isinstance(law, Marginal) and law.is_symmetric_log_concave)


def _fourth_cumulant(law: Law) -> Array:
    if isinstance(law, Marginal) and math.isfinite(law.kurtosis) and law.moments is not None:
        return law.kurtosis * law.moments.factor**4
    return np.full((1, law.dimension), 0 if _is_normal(law) else np.inf)


def _merged(terms: Sequence[Term], thorough: bool = True) -> Atoms | None:
    """The exact law of a sum of discrete terms in one direction, if it has few enough values."""
    values, masses = np.zeros(1), np.ones(1)
    for law, rows in terms:
        if not isinstance(law, Atoms):
            return None
        if len(values) * len(law.points) > (3 * _MAX_ATOMS if thorough else 2000):
            return None
        sums = np.add.outer(values, law.points @ rows[0]).ravel()
        order = np.argsort(sums)
        sums, weights = sums[order], np.outer(masses, law.masses).ravel()[order]
        starts = np.flatnonzero(np.r_[True, np.diff(sums) > 1e-12 * np.abs(sums).max()])
        values, masses = np.maximum.reduceat(sums, starts), np.add.reduceat(weights, starts)
        values, masses = values[masses > 1e-20], masses[masses > 1e-20]
    return Atoms(values[:, None], masses)


_NOTHING = Elliptical(np.zeros(0), np.zeros((0, 0)))
_STANDARD_CAUCHY = Elliptical(np.zeros(1), np.ones((1, 1)), df=1)
