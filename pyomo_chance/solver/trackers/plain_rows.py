"""Rows that can be written for many requirements at once, before there is any point."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import Array, Matrix, unit_rows
from ...distributions.law import Law
from ...lazy import scipy
from ..reading.problem import Problem

# Quantiles in more directions than this are worked out only as points come to need them.
_MOST_DIRECTIONS = 200


class Rows(NamedTuple):
    """``matrix @ x <= 0`` in the units of each row's requirement, and the numbers of those."""

    numbers: Array
    matrix: Matrix


def exact_rows(problem: Problem) -> Rows:
    """For requirements whose random term is a fixed sum times one column, and convex."""
    model, pieces = problem.model, []
    for law, p, numbers, places in problem.batches:
        random = problem.matrix[places[:, 1:].ravel()].tocoo()
        owners, components = np.divmod(random.row, max(law.dimension, 1))
        first, last = np.full(len(numbers), len(model.cost)), np.zeros(len(numbers), int)
        np.minimum.at(first, owners, random.col)
        np.maximum.at(last, owners, random.col)
        directions = np.zeros((len(numbers), law.dimension))
        directions[owners, components] = random.data
        is_single = first >= last
        columns, directions, numbers = last[is_single], directions[is_single], numbers[is_single]
        if not len(numbers) or not _is_cheap(law, directions):
            continue
        can_fall = model.lower[columns] < 0
        can_rise = (model.upper[columns] > 0) | ~can_fall
        slopes = np.zeros((2, len(numbers)))
        for slope, sign, happens in zip(slopes, (1, -1), (can_rise, can_fall)):
            if happens.any():
                slope[happens] = sign * problem.verifier.quantiles(
                    law, sign * directions[happens], p
                )
        is_convex = ~(can_rise & can_fall) | (slopes[0] >= slopes[1])
        for slope, happens in zip(slopes, (can_rise, can_fall)):
            chosen = happens & is_convex
            pieces.append((numbers[chosen], columns[chosen], slope[chosen]))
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
    for law, _, members, where in problem.batches:
        wanted = ~np.isin(members, skipped)
        numbers.append(members[wanted])
        places.append(where[wanted].ravel())
        values.append(np.tile(np.r_[1, law.frame.centre], wanted.sum()))
    chosen = np.concatenate(numbers)
    widths = [problem.requirements[number].law.dimension + 1 for number in chosen.tolist()]
    entries = np.concatenate(values), np.concatenate(places), np.cumsum([0, *widths])
    points = scipy.sparse.csr_array(entries, (len(chosen), problem.matrix.shape[0]))
    return _in_units(problem, chosen, points @ problem.matrix)


def _in_units(problem: Problem, numbers: Array, matrix: Matrix) -> Rows:
    matrix.data /= np.repeat(problem.units[numbers], np.diff(matrix.indptr))
    return Rows(numbers, matrix)
