"""Rows that can be written for many requirements at once, before there is any point."""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...arrays import Array, Matrix, unit_rows
from ...distributions.laws.law import Law
from ...lazy import scipy
from ..reading.problem import Problem

# Quantiles in more directions than this are worked out only as points come to need them.
_MOST_DIRECTIONS = 200


class Rows(NamedTuple):
    """``matrix @ x <= 0`` in the units of each row's requirement, and the numbers of those."""

    numbers: Array
    matrix: Matrix


_KNOWN: WeakKeyDictionary[Problem, Rows] = WeakKeyDictionary()


def exact_rows(problem: Problem) -> Rows:
    """For requirements whose random term is a fixed sum times one column, and convex."""
    if problem not in _KNOWN:
        _KNOWN[problem] = _exact_rows(problem)
    return _KNOWN[problem]


def _exact_rows(problem: Problem) -> Rows:
    model, matrix, pieces = problem.model, problem.matrix, []
    # The rows of a(x) follow that of b(x), so their entries are a run of the matrix's own.
    stops = np.r_[problem.starts[1:], matrix.shape[0]]
    first, last = matrix.indptr[np.minimum(problem.starts + 1, stops)], matrix.indptr[stops]
    columns = np.append(matrix.indices, 0)[first] * (last > first)
    changes = np.r_[0, 0, np.cumsum(np.diff(matrix.indices) != 0)]
    is_single = (last - first <= 1) | (changes[last] == changes[np.minimum(first + 1, last)])
    sums, can_fall = np.ravel(matrix.sum(axis=1)), model.lower[columns] < 0
    can_rise = (model.upper[columns] > 0) | ~can_fall
    for law, p, numbers, places in problem.batches:
        directions, numbers = sums[places[is_single[numbers], 1:]], numbers[is_single[numbers]]
        if not len(numbers) or not _is_cheap(law, directions):
            continue
        rises, falls = can_rise[numbers], can_fall[numbers]
        if not falls.any():
            pieces.append(
                (numbers, columns[numbers], problem.verifier.quantiles(law, directions, p))
            )
            continue
        up, down = (
            sign * problem.verifier.quantiles(law, sign * directions, p) for sign in (1, -1)
        )
        for slopes, happens in ((up, rises), (down, falls)):
            chosen = happens & (~(rises & falls) | (up >= down))
            pieces.append((numbers[chosen], columns[numbers[chosen]], slopes[chosen]))
    if not pieces:
        return Rows(np.empty(0, int), None)
    numbers, columns, values = map(np.concatenate, zip(*pieces))
    shape = len(numbers), len(model.cost)
    random = scipy.sparse.csr_array((values, columns, np.arange(len(numbers) + 1)), shape)
    return _in_units(problem, numbers, problem.matrix[problem.starts[numbers]] + random)


def _is_cheap(law: Law, directions: Array) -> bool:
    if law.method == "formula" or len(directions) <= _MOST_DIRECTIONS:
        return True
    # Only a convolution works out each distinct direction just once.
    distinct = np.unique(unit_rows(directions).round(12), axis=0)
    return (law.method == "convolution" and len(distinct) <= _MOST_DIRECTIONS) or law.dimension == 1


def centre_rows(problem: Problem, skipped: Array) -> Rows:
    """The other individual requirements with ξ at its centre, to bring the first point close."""
    numbers, places, values = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0)]
    is_wanted = ~np.isin(np.arange(len(problem.requirements)), skipped)
    for law, _, members, where in problem.batches if is_wanted.any() else ():
        wanted = is_wanted[members]
        numbers.append(members[wanted])
        places.append(where[wanted].ravel())
        values.append(np.tile(np.append(1, law.frame.centre), wanted.sum()))
    chosen = np.concatenate(numbers)
    widths = [problem.requirements[number].law.dimension + 1 for number in chosen.tolist()]
    entries = np.concatenate(values), np.concatenate(places), np.cumsum([0, *widths])
    points = scipy.sparse.csr_array(entries, (len(chosen), problem.matrix.shape[0]))
    return _in_units(problem, chosen, points @ problem.matrix)


def _in_units(problem: Problem, numbers: Array, matrix: Matrix) -> Rows:
    matrix.data /= np.repeat(problem.units[numbers], np.diff(matrix.indptr))
    return Rows(numbers, matrix)
