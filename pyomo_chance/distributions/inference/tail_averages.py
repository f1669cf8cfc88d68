"""Shortages and tail averages of η = b + aᵀξ, with their gradients in (b, a).

Each is the most that E[wη] can be, over weights with 0 ≤ w ≤ 1 / (1 - p):

- CVaR at level p asks that E[w] = 1;
- that of max(η, 0) asks only that E[w] ≤ 1. At p = 0 this is the shortage, E max(η, 0).

So each is convex, whatever the law. Its gradient is (E[w], E[wξ]) for the best weights, and its
value is that gradient times the row. The best weights are those of the outcomes above a threshold.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Array, chunks, largest_row, row_norms
from ...limits import check_draws
from ..laws.atoms import Atoms
from ..laws.elliptical import Elliptical
from ..laws.law import Law, default_sample_size, onto_values
from ..laws.marginal import Marginal, family_tail_moments

#: Draws come as so many independent Sobol samples, whose differences show the error.
REPLICATES = 16
#: Student's t with 15 degrees of freedom passes this once in 2,000.
STANDARD_ERRORS = 4.07
# In spreads: how near to a threshold an outcome is on it, in a table and on a lattice.
_ON_TABLE, _ON_LATTICE = 1e-9, 0.01
_TAIL_DRAWS = 20_000
# The thinnest tail whose shortage is still found to a share of its own size.
_THINNEST = 1e-6


def tail_gradients(law: Law, rows: Array, p: float, is_floored: bool) -> Array:
    """For each row (b, a). ``is_floored`` puts max(η, 0) in the place of η."""
    limits, directions = -rows[:, 0], rows[:, 1:]
    if not p:
        return law.tail_moments(directions, limits)
    starts = law.tail_starts(directions, p)
    is_full = starts >= limits if is_floored else np.ones(len(rows), bool)
    starts, spreads = np.where(is_full, starts, limits), law.frame.spread(directions)
    hairs = 0 if law.atoms is None else _ON_TABLE * spreads + 1e-14 * np.abs(starts)
    found = law.tail_moments(directions, starts + hairs)
    # What the tail lacks of 1 - p is made up by the outcomes on its edge.
    edges = np.tile(law.mean, (len(rows), 1))
    if not law.continuous:
        widths = _ON_LATTICE * spreads if law.atoms is None else hairs
        rises = law.tail_moments(directions, starts - widths) - found
        np.divide(rises[:, 1:], rises[:, :1], out=edges, where=rises[:, :1] > 1e-12)
    edges = np.column_stack([np.ones(len(rows)), onto_values(law, edges, directions, starts)])
    return (found + (is_full * (1 - p - found[:, 0]))[:, None] * edges) / (1 - p)


def thinner_side(weights: Array, is_mean: Array | bool) -> Array:
    """From E[w] of a shortage: the share of its spread in which its accuracy is measured."""
    return np.where(is_mean, 2 * np.minimum(weights, 1 - weights), weights).clip(_THINNEST, 1)


def largest_tail(table: Atoms, rows: Array, p: float) -> tuple[float, Array]:
    """CVaR of the largest of some rows, or its mean at p = 0; and its gradient in each row."""
    values = largest_row(rows, table.points)
    weights = _tail_weights(values, table, p)
    kept = np.flatnonzero(weights)
    points, gradients = np.column_stack([np.ones(len(kept)), table.points[kept]]), 0 * rows
    for part in chunks(len(kept), len(rows)):
        owners = (rows @ points[part].T).argmax(axis=0)
        shares = (owners == np.arange(len(rows))[:, None]) * weights[kept[part]]
        gradients += shares @ points[part]
    return float(weights @ values), gradients


def _tail_weights(values: Array, table: Atoms, p: float) -> Array:
    """They sum to one. The outcomes on the edge count in part."""
    if not p:
        return table.masses
    edge, masses = table.tail(p).quantile(values), table.masses
    above, on_edge = masses * (values > edge), masses * (values == edge)
    return (above + on_edge * (1 - p - above.sum()) / on_edge.sum()) / (1 - p)


def stand_in(law: Law, p: float, samples: int | None, seed: int) -> Atoms:
    """Draws for a law that has no tail moments of its own, one replicate after another."""
    size = (samples or default_sample_size(law, max(p, 0.9), _TAIL_DRAWS)) // REPLICATES

    def draw() -> Atoms:
        check_draws(size * REPLICATES, law.dimension)
        rng = np.random.default_rng([seed, 3])
        return Atoms(np.vstack([law.even_sample(max(size, 1), rng) for _ in range(REPLICATES)]))

    return law.remember(("replicates", size, seed), draw)


def sampling_margin(draws: Atoms, rows: Array, p: float) -> float:
    """What to add to :func:`largest_tail` on replicates, so that it covers the law's own."""
    values = largest_row(rows, draws.points)
    if p:
        values = np.maximum(values - draws.tail(p).quantile(values), 0) / (1 - p)
    means = values.reshape(REPLICATES, -1).mean(axis=1)
    return float(STANDARD_ERRORS * means.std(ddof=1) / math.sqrt(REPLICATES))


class ManyShortages:
    """The gradients of many shortages, each in one quantity, with one call for laws of a kind."""

    def __init__(self, laws: Sequence[Law]) -> None:
        members = defaultdict(list)
        for number, law in enumerate(laws):
            members[_kind_of(law)].append(number)
        self._pieces = [
            (np.array(numbers), _together([laws[number] for number in numbers]))
            for numbers in members.values()
        ]

    @staticmethod
    def takes(law: Law) -> bool:
        return law.dimension == 1 and _kind_of(law) is not None

    def gradients(self, rows: Array) -> Array:
        found = np.empty(rows.shape)
        for numbers, moments in self._pieces:
            found[numbers] = moments(rows[numbers, 1], -rows[numbers, 0])
        return found


def _kind_of(law: Law) -> Hashable:
    if isinstance(law, Marginal):
        return law.family
    if type(law) is Elliptical:
        return law.df
    return Atoms if isinstance(law, Atoms) else None


def _together(laws: Sequence[Any]) -> Callable[[Array, Array], Array]:
    """``tail_moments`` of each law in turn, as a function of their scales and limits."""
    if isinstance(laws[0], Marginal):
        return partial(family_tail_moments, laws[0].family, np.array([law.entry for law in laws]))
    return _of_tables(laws) if isinstance(laws[0], Atoms) else _of_one_shape(laws)


def _of_tables(laws: Sequence[Atoms]) -> Callable[[Array, Array], Array]:
    owners = np.repeat(np.arange(len(laws)), [len(law.points) for law in laws])
    points, masses = (np.concatenate(x) for x in zip(*((x.points[:, 0], x.masses) for x in laws)))
    unlisted = np.array([law.unlisted_mean for law in laws])

    def moments(scales: Array, limits: Array) -> Array:
        tails = masses * (scales[owners] * points > limits[owners])
        means = np.bincount(owners, tails * points) + unlisted * (scales > 0)
        return np.column_stack([np.bincount(owners, tails), means])

    return moments


def _of_one_shape(laws: Sequence[Elliptical]) -> Callable[[Array, Array], Array]:
    centres, spreads = np.array([(x.frame.centre[0], *row_norms(x.frame.factor)) for x in laws]).T

    def moments(scales: Array, limits: Array) -> Array:
        directions, rooms = (scales * spreads)[:, None], limits - scales * centres
        risks, means = laws[0].standard.tail_moments(directions, rooms).T
        return np.column_stack([risks, risks * centres + means * spreads])

    return moments
