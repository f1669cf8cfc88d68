"""A statistic of b(x) + a(x)ᵀξ, where b and a are linear in x."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Array, block_diagonal
from ...distributions.laws.law import Law
from ...lazy import scipy
from ..reading.requirement import Assessment
from .batch import Batch, Compiled, Cuts, Factors, Pattern

_MOST_RANK, _RANK_TOLERANCE = 4, 1e-10


class Group(NamedTuple):
    """Terms with one law and one level."""

    law: Law
    p: float
    terms: Array
    #: For each of those, the places of its row (b, a) among the batch's coefficients.
    places: Array


class _Entries(NamedTuple):
    """Of the map from x to the coefficients, each with its place in the pattern."""

    rows: Array
    places: Array
    values: Array


class Bilinear(Batch):
    """A subclass gives the statistic and its gradient, as functions of rows (b, a).

    The statistic must grow in proportion to (b, a), so that it is its gradient times the row.
    """

    def __init__(self, problem: Compiled, numbers: Array) -> None:
        super().__init__(problem, numbers)
        members, heights = defaultdict(list), []
        for term, number in enumerate(numbers.tolist()):
            requirement = problem.requirements[number]
            members[requirement.law, requirement.p].append(term)
            heights.append(requirement.law.dimension + 1)
        #: For each term its first coefficient, which is b; and for each coefficient its term.
        self.starts = np.cumsum(heights) - heights
        self.owners = np.repeat(np.arange(self.size), heights)
        self.matrix = problem.matrix
        if len(self.owners) < problem.matrix.shape[0]:
            moved = (problem.starts[numbers] - self.starts)[self.owners]
            self.matrix = problem.matrix[np.arange(len(self.owners)) + moved]
        self.groups = [
            Group(law, p, np.array(terms), self.starts[terms, None] + np.arange(law.dimension + 1))
            for (law, p), terms in members.items()
        ]
        self.lower, self.upper = problem.model.lower, problem.model.upper

    def statistic(self, law: Law, p: float, rows: Array) -> Array:
        """Its value for each row (b, a)."""
        raise NotImplementedError

    def gradients(self, law: Law, p: float, rows: Array) -> Array:
        """Its gradient in (b, a), with one row for each of ``rows``."""
        raise NotImplementedError

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        coefficients, (values, spreads) = self.matrix @ x, np.empty((2, self.size))
        for law, p, terms, places in self.groups:
            rows = coefficients[places]
            spreads[terms] = law.frame.spread(rows[:, 1:])
            values[terms] = self.screened(law, p, rows, spreads[terms])
        return values, spreads

    def screened(self, law: Law, p: float, rows: Array, spreads: Array) -> Array:
        """The statistic, or a cheap bound on it for rows that are far inside their limit."""
        return self.statistic(law, p, rows)

    def cuts(self, seen: Assessment, is_chosen: Array, window: float | None = None) -> Cuts:
        coefficients, slopes = self.matrix @ seen.x, np.zeros(len(self.owners))
        for law, p, _, places in self.groups_of(is_chosen):
            slopes[places] = self.gradients(law, p, coefficients[places])
        return Cuts(self.in_columns(slopes), np.zeros(self.size))

    def groups_of(self, is_chosen: Array) -> Iterator[Group]:
        """With only the marked terms."""
        for number in np.unique(self._group_numbers[is_chosen]).tolist():
            law, p, terms, places = self.groups[number]
            yield Group(law, p, terms[is_chosen[terms]], places[is_chosen[terms]])

    def by_group(self, values: list) -> Array:
        """For each term, the value of its group."""
        return np.array(values)[self._group_numbers]

    @cached_property
    def _group_numbers(self) -> Array:
        found = np.empty(self.size, int)
        for number, group in enumerate(self.groups):
            found[group.terms] = number
        return found

    @cached_property
    def _structure(self) -> tuple[Pattern, _Entries]:
        matrix, width = self.matrix, self.matrix.shape[1]
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        keys, places = np.unique(self.owners[rows] * width + matrix.indices, return_inverse=True)
        values = matrix.data.copy()  # SciPy may sort its own in place.
        return Pattern(*np.divmod(keys, width), self.size), _Entries(rows, places, values)

    @property
    def pattern(self) -> Pattern:  # type: ignore[override]
        return self._structure[0]

    def in_columns(self, slopes: Array) -> Array:
        """From a slope for each coefficient to one for each place in the pattern."""
        rows, places, values = self._structure[1]
        return np.bincount(places, slopes[rows] * values, len(self.pattern.terms))

    @cached_property
    def random_entries(self) -> _Entries:
        """Those of a(x)."""
        rows, places, values = self._structure[1]
        is_random = (rows > self.starts[self.owners[rows]]) & (values != 0)
        return _Entries(rows[is_random], places[is_random], values[is_random])

    @cached_property
    def ranks_of_maps(self) -> Array:
        """The rank of each map x → a(x)."""
        return self.ranks_of(self.random_entries, slice(None))

    def ranks_of(self, entries: _Entries, chosen: Array | slice) -> Array:
        """Those of some entries A, from a sketch ΨAΩ with random Ψ and Ω of four columns.

        The columns and rows of A are equilibrated first, so that units do not count.
        """
        (rows, places, values), height = (x[chosen] for x in entries), len(self.owners)
        values = values / np.bincount(places, np.abs(values))[places]
        values /= np.bincount(rows, np.abs(values))[rows]
        rng = np.random.default_rng(0)
        right = rng.standard_normal((_MOST_RANK, len(self.pattern.terms)))
        images = np.array([np.bincount(rows, values * each[places], height) for each in right]).T
        left = rng.standard_normal((height, _MOST_RANK))
        sketches = np.add.reduceat(left[:, :, None] * images[:, None, :], self.starts)
        sizes = np.linalg.svd(sketches, compute_uv=False)
        return (sizes > _RANK_TOLERANCE * sizes[:, :1]).sum(axis=1)

    @cached_property
    def ranks(self) -> Array:
        widths = self.by_group([group.law.frame.factor.shape[1] for group in self.groups])
        return np.minimum(self.ranks_of_maps, widths)

    def factors(self, is_chosen: Array) -> Factors:
        """W = FᵀA, for the law's factor F; or R of its QR decomposition, if that has fewer rows."""
        rows, places, values = self.random_entries
        is_used = np.zeros(len(self.owners), bool)
        is_used[rows] = True
        # For each coefficient, its row among the rows of the factors that are needed.
        components, blocks, positions, height = np.full(len(self.owners), -1), [], [], 0
        for law, _, _, own in self.groups_of(is_chosen):
            needed = np.flatnonzero(is_used[own[:, 1:]].any(axis=0))
            blocks.append(law.frame.factor[needed])
            positions.append(height + np.arange(len(needed)))
            components[own[:, 1 + needed]], height = positions[-1], height + len(needed)
        factor, used = block_diagonal(blocks, positions, height), components[rows] >= 0
        index, shape = (places[used], components[rows[used]]), (len(self.pattern.terms), height)
        maps = scipy.sparse.csr_array((values[used], index), shape)
        product = scipy.sparse.coo_array(maps @ scipy.sparse.csr_array(factor))
        order = np.cumsum(is_chosen) - 1
        terms = order[self.pattern.terms[product.row]]
        return _narrowed(int(is_chosen.sum()), terms, product.col, product.row, product.data)


def _narrowed(count: int, terms: Array, rows: Array, places: Array, values: Array) -> Factors:
    """Matrices by their entries, each without its empty rows and no taller than it is wide."""
    (rows, heights), (columns, widths) = (_renumbered(count, terms, x) for x in (rows, places))
    sizes, is_tall = np.minimum(heights, widths), heights > widths
    starts, is_kept = np.cumsum(sizes) - sizes, ~is_tall[terms]
    pieces = [((starts[terms] + rows)[is_kept], places[is_kept], values[is_kept])]
    for height, width in sorted(set(zip(heights[is_tall].tolist(), widths[is_tall].tolist()))):
        is_alike = (heights == height) & (widths == width)
        own, slots = is_alike[terms], (np.cumsum(is_alike) - 1)[terms]
        stack, where = (
            np.zeros((is_alike.sum(), height, width)),
            np.zeros((is_alike.sum(), width), int),
        )
        stack[slots[own], rows[own], columns[own]] = values[own]
        where[slots[own], columns[own]] = places[own]
        triangles = np.asarray(np.linalg.qr(stack, mode="r"))
        slot, row, column = triangles.nonzero()
        pieces.append(
            (starts[is_alike][slot] + row, where[slot, column], triangles[slot, row, column])
        )
    return Factors(sizes, *map(np.concatenate, zip(*pieces)))


def _renumbered(count: int, terms: Array, labels: Array) -> tuple[Array, Array]:
    """Each term's labels as 0, 1, 2 and so on, and how many each term has."""
    span = int(labels.max(initial=0)) + 1
    keys, numbers = np.unique(terms * span + labels, return_inverse=True)
    counts = np.bincount(keys // span, minlength=count)
    return numbers - (np.cumsum(counts) - counts)[terms], counts
