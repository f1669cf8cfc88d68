"""The joint law of functions of random quantities. Their dependence is kept."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Array, dense
from ...errors import ChanceError, warn
from ...lazy import scipy
from ...stored import stored_as
from ..numerics.terms import Term, evaluate_all, factors_of, moved, places_in
from . import extremes, tails
from .atoms import Atoms
from .elliptical import Elliptical, WorstCase
from .law import Law
from .marginal import Marginal
from .product import Product, independent
from .tabulated import tabulated


class Group(NamedTuple):
    """Terms that depend on each other, with the places of their quantities among ``inputs``."""

    members: list[int]
    inputs: list[Law]
    terms: tuple[Term, ...]


def derived_parts(laws: Sequence[Law], terms: Sequence[Term]) -> tuple[list[Law], Array]:
    """Independent laws of groups of the terms, and where in them each term is."""
    groups = _groups(laws, terms)
    order = [member for group in groups for member in group.members]
    return [_image(group.inputs, group.terms) for group in groups], np.argsort(order)


def derived_hull(laws: Sequence[Law], terms: Sequence[Term]) -> list[tuple[Array, Array]]:
    """The hull of the terms' support as a product: places, each with points that span it."""
    factors = []
    for members, inputs, own in _groups(laws, terms):
        if all(term[0] == "quantity" for term in own):
            found = _image(inputs, own).extreme_points()
            factors += [(np.array(members)[places], points) for places, points in found]
        else:
            factors.append((np.array(members), extremes.extreme_points(inputs, own)))
    return factors


def _groups(laws: Sequence[Law], terms: Sequence[Term]) -> list[Group]:
    if not terms:
        return []
    pieces = independent_pieces(laws)
    owners = np.empty(sum(law.dimension for law in laws), int)
    for number, (_, places) in enumerate(pieces):
        owners[places] = number
    links = [(k, len(terms) + owners[place]) for k, x in enumerate(terms) for place in places_in(x)]
    size = len(terms) + len(pieces)
    graph = scipy.sparse.coo_matrix((np.ones(len(links)), tuple(zip(*links))), (size, size))
    labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    groups = []
    for label in dict.fromkeys(labels[: len(terms)].tolist()):
        members = np.flatnonzero(labels[: len(terms)] == label).tolist()
        inputs = [pieces[k] for k in np.flatnonzero(labels[len(terms) :] == label)]
        places = np.concatenate([x for _, x in inputs]).tolist()
        inner = {place: k for k, place in enumerate(places)}
        own = tuple(moved(terms[k], inner) for k in members)
        groups.append(Group(members, [law for law, _ in inputs], own))
    return groups


def independent_pieces(laws: Sequence[Law]) -> list[tuple[Law, Array]]:
    """The laws, split as far as their components are known to be independent, with their places."""
    pieces, first = [], 0
    for law in laws:
        inner = [(law, np.arange(law.dimension))]
        if isinstance(law, Product):
            inner = [
                (piece, where[places])
                for part, where in zip(law.parts, law.places)
                for piece, places in independent_pieces([part])
            ]
        elif type(law) is Elliptical and np.isinf(law.df) and law.dimension > 1:
            columns = law.frame.factor.nonzero()[1]
            if len(columns) == len(set(columns.tolist())):
                inner = [(law.select([k]), np.array([k])) for k in range(law.dimension)]
        pieces += [(piece, first + places) for piece, places in inner]
        first += law.dimension
    return pieces


def _image(inputs: Sequence[Law], terms: tuple[Term, ...]) -> Law:
    source = independent(inputs)
    if all(term[0] == "quantity" for term in terms):
        return source.select([term[1] for term in terms])
    if isinstance(source, WorstCase):
        raise ChanceError(
            "Moments says nothing of a function of its quantities. Give a distribution, or the "
            "moments of the function as a RandomParam of its own."
        )
    return source.remember(("image", terms), lambda: _simplest_image(source, inputs, terms))


def _simplest_image(source: Law, inputs: Sequence[Law], terms: tuple[Term, ...]) -> Law:
    mapped = Mapped(source, inputs, terms)
    if source.dimension and not source.frame.factor.shape[1] and source.method != "sampling":
        return Atoms(mapped.image(source.frame.centre[None]), like=source)
    if source.atoms is not None:
        law = Atoms(mapped.image(source.atoms.points), source.atoms.weights, like=source)
        law.is_truncated = any(getattr(each, "ends", None) is not None for each in inputs)
        return law
    if source.dimension == len(terms) == 1 and isinstance(source, (Marginal, Elliptical)):
        return tabulated(source, terms[0]) or mapped
    return mapped


@stored_as("function of a distribution")
class Mapped(Law):
    """Functions of a law that are known only by their draws."""

    def __init__(self, source: Law, inputs: Sequence[Law], terms: Sequence[Term]) -> None:
        self.source, self.inputs, self.terms = source, inputs, terms
        self.dimension, self.uniform_width = len(terms), source.uniform_width
        self.observations, self.from_data = source.observations, source.from_data

    @cached_property
    def continuous(self) -> bool:  # type: ignore[override]
        columns = self.sample(1000, np.random.default_rng(0)).T
        return self.source.continuous and all(len(np.unique(x)) == 1000 for x in columns)

    def image(self, points: Array) -> Array:
        values = evaluate_all(self.terms, points)
        if not np.isfinite(values).all():
            raise ChanceError(
                "a function of its random quantities is undefined or infinite in some outcomes, "
                "as a logarithm of a negative number is. Give a distribution that rules those out."
            )
        return values

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return self.image(self.source.sample(size, rng))

    def from_uniform(self, uniforms: Array) -> Array:
        return self.image(self.source.from_uniform(uniforms))


def mean_of(laws: Sequence[Law], terms: Sequence[Term]) -> Array:
    """The mean of each term; NaN where it has none."""
    pieces = independent_pieces(laws)
    homes = {int(x): (k, j) for k, (_, places) in enumerate(pieces) for j, x in enumerate(places)}

    def mean(term: Term) -> float:
        factors = factors_of(term)
        if all(each[0] == "quantity" for each in factors):
            owners, inner = zip(*(homes[each[1]] for each in factors))
            if len(set(owners)) == len(owners):
                return float(np.prod([pieces[k][0].mean[j] for k, j in zip(owners, inner)]))
            if len(owners) == 2 and (moments := pieces[owners[0]][0].moments) is not None:
                first, second = dense(moments.factor[list(inner)])
                return float(moments.centre[list(inner)].prod() + first @ second)
        owned = [{homes[place][0] for place in places_in(each)} for each in factors]
        if len(factors) > 1 and sum(map(len, owned)) == len(set().union(*owned)):
            return float(np.prod([mean(each) for each in factors]))
        ((_, inputs, own),) = _groups(laws, [term])
        image = _image([x.listed() if isinstance(x, Atoms) else x for x in inputs], own)
        is_listed = all(isinstance(each, Atoms) and each.ends is None for each in inputs)
        if not is_listed and not tails.has_mean(inputs, own[0]):
            return np.nan
        is_sampled = image.method == "sampling" and not is_listed
        if is_sampled and tails.eludes_draws(inputs, own[0]):
            warn(
                "the mean of a function of several random quantities was estimated from draws, "
                "and outcomes too rare to be drawn may move it. Give that mean as a number."
            )
        return float(image.mean[0])

    return np.array([mean(term) for term in terms])
