"""Units for the variables and the rows, so that an engine's tolerances mean the same for each."""

from __future__ import annotations

import numpy as np

from ...arrays import Array, Matrix
from ...lazy import scipy
from .deterministic import Deterministic

# Within this factor of one, a size that bounds show is left as it is.
_LEEWAY = 64
# The same for a size that is only inferred from right-hand sides.
_INFERRED_LEEWAY = 1e4
# A row is lowered only when even its small coefficients pass this.
_HUGE = 1e6
# How many rows away from a right-hand side a size is carried.
_SWEEPS = 6


def column_scales(
    model: Deterministic, chance: Matrix, chance_sizes: Matrix, is_risky: Array
) -> Array:
    """Powers of two. ``chance @ x <= 0`` are the chance constraints with ξ at its centre."""
    own = []
    for sign, sides in ((1, model.row_upper), (-1, model.row_lower)):
        chosen = np.flatnonzero(np.isfinite(sides))
        places = np.arange(len(chosen)), np.zeros(len(chosen), int)
        constants = scipy.sparse.csr_array((sides[chosen], places), (len(chosen), len(model.cost)))
        own.append(sign * (model.matrix[chosen] - constants))
    signed = scipy.sparse.coo_array(scipy.sparse.vstack([*own, chance]))
    rows = scipy.sparse.coo_array(scipy.sparse.vstack([*map(abs, own), chance_sizes]))
    rows.eliminate_zeros()
    reach = np.maximum(np.abs(model.lower), np.abs(model.upper))
    is_scalable = (reach > 0) & ~model.integer
    scales = np.where(is_scalable & (reach < 1 / _LEEWAY), reach, 1.0)
    # A wide bound may be a mere formality, so it counts only where the coefficients are small.
    sizes = rows.data * scales[rows.col] * (rows.col > 0)
    largest = _largest(rows.row, sizes, rows.shape[0]) + 1e-300
    weights = _largest(rows.col, sizes / largest[rows.row], len(reach)) + 1e-300
    inferred = np.minimum(_inferred_sizes(model, signed, rows), reach)
    wanted = np.minimum(reach, 1 / weights)
    is_wide = is_scalable & np.isfinite(reach) & (wanted > _LEEWAY) & (weights > 1e-300)
    scales = np.where(is_wide, wanted, scales)
    logs = np.log(np.where(is_scalable & (np.arange(len(reach)) > 0), inferred, np.nan))
    if (np.abs(logs) > np.log(_INFERRED_LEEWAY)).any():
        trusted = _trusted(logs, rows, is_risky)
        # The neighbours by which a column was widened may be the ones that are out of scale.
        scales = np.where(is_wide & (inferred < 1), 1, scales)
        scales = np.where(trusted != 0, np.exp(trusted), scales)
    return power_of_two(scales)


def even_scales(spreads: Array, fixed: Array) -> Array:
    """Powers of two that bring the spreads of some rows to their median, where they are far off.

    A row is raised only as far as keeps its ``fixed`` coefficients, those of b, in reach.
    """
    if not spreads.any():
        return np.ones(len(spreads))
    # None is lowered below one, where an engine's tolerance would count for more.
    usual = max(np.quantile(spreads[spreads > 0], 0.5, method="lower"), min(spreads.max(), 1))
    sizes = np.maximum(spreads, np.minimum(fixed / _INFERRED_LEEWAY, usual))
    ratios = usual / np.where(sizes > 0, sizes, usual)
    return np.where((ratios > _LEEWAY) | (ratios < 1 / _LEEWAY), power_of_two(ratios), 1)


def _trusted(logs: Array, rows: Matrix, is_risky: Array) -> Array:
    """The inferred sizes, as logarithms, that more than one right-hand side bears out; else zero.

    A small load in a large grid says nothing of the flows beside it. So columns that share rows
    take their median size, and one leaves the others only if its coefficients do too. Those that
    multiply a random quantity, such as slopes, have units of their own, and so their own median.
    """
    used, width = rows.col > 0, len(logs)
    row, column, sizes = rows.row[used], rows.col[used], np.log(rows.data[used])
    nodes = width + rows.shape[0]
    links = scipy.sparse.csr_array((np.ones(len(row)), (column, width + row)), (nodes, nodes))
    groups = scipy.sparse.csgraph.connected_components(links, directed=False)[1][:width]
    groups = 2 * groups + is_risky
    is_known, limit = ~np.isnan(logs), np.log(_INFERRED_LEEWAY)
    common = np.zeros(width)
    common[is_known] = scipy.ndimage.median(logs[is_known], groups[is_known], groups[is_known])
    common[np.abs(common) < limit] = 0
    counts = np.bincount(row)[row]
    others = (np.bincount(row, sizes)[row] - sizes) / np.maximum(counts - 1, 1)
    total = np.bincount(column, (others - sizes) * (counts > 1), width)
    apart = total / np.maximum(np.bincount(column, counts > 1, width), 1)
    is_apart = (np.abs(apart) > limit / 2) & (np.sign(apart) * (logs - common) > limit / 2)
    return np.where(is_apart, logs, common)


def _inferred_sizes(model: Deterministic, signed: Matrix, rows: Matrix) -> Array:
    """The size of each column that the constants of the rows imply; NaN if they imply none.

    A row that fails at zero forces a size, and one that no column can ease caps it.
    """
    (height, width), is_constant = rows.shape, signed.col == 0
    at_zero = np.bincount(signed.row[is_constant], signed.data[is_constant], height)
    eases = np.where(signed.data < 0, model.upper[signed.col], -model.lower[signed.col]) > 0
    is_eased = np.bincount(signed.row, eases & ~is_constant & (signed.data != 0), height) > 0
    constants = np.bincount(rows.row, rows.data * (rows.col == 0), height)
    largest = _largest(rows.row, rows.data * (rows.col > 0), height)
    # A coefficient far below its neighbours says little, and may be only rounding.
    is_telling = rows.data > largest[rows.row] / _INFERRED_LEEWAY
    guesses = constants[rows.row] / rows.data * is_telling
    least = _largest(rows.col, guesses * (at_zero >= 0)[rows.row], width)
    is_cap = ((at_zero < 0) & ~is_eased)[rows.row] & (guesses > 0)
    with np.errstate(divide="ignore"):
        most = 1 / _largest(rows.col[is_cap], 1 / guesses[is_cap], width)
    sizes = np.where(least > 0, np.maximum(least, np.minimum(1, most)), most)
    sizes = np.where(np.isinf(most), np.where(least > 0, least, np.nan), sizes)
    sizes[0], sizes[model.integer] = 1, 1
    for _ in range(_SWEEPS):
        # The rest take the size, nearest to one, at which they match the known terms of a row.
        known = _largest(rows.row, rows.data * np.nan_to_num(sizes)[rows.col], height)
        is_new = np.isnan(sizes)[rows.col] & (known[rows.row] > 0)
        columns, guesses = rows.col[is_new], known[rows.row[is_new]] / rows.data[is_new]
        order = np.argsort(-np.abs(np.log(guesses)), kind="stable")
        sizes[columns[order]] = guesses[order]
    return sizes


def _largest(places: Array, values: Array, count: int) -> Array:
    found = np.zeros(count)
    np.maximum.at(found, places, values)
    return found


def row_scales(matrix: Matrix) -> Array:
    """What to divide each row by, where its coefficients are all tiny, or some are huge."""
    entries, smallest = matrix.tocoo(), np.full(matrix.shape[0], np.inf)
    largest = _largest(entries.row, np.abs(entries.data), matrix.shape[0])
    np.minimum.at(smallest, entries.row, np.where(entries.data, np.abs(entries.data), np.inf))
    # Lowering a row no further than its smallest coefficient keeps a big-M's partner visible.
    scales = np.where(largest < 1 / _LEEWAY, largest, np.maximum(smallest, 1e-6 * largest))
    is_extreme = (largest > 0) & ((largest < 1 / _LEEWAY) | (scales > _HUGE))
    return power_of_two(np.where(is_extreme, scales, 1))


def big_m_ratio(matrix: Matrix, is_integer: Array) -> float:
    """The most that an integer's coefficient outweighs those of the continuous Vars in its row."""
    entries = matrix.tocoo()
    whole, other = (
        _largest(entries.row, np.abs(entries.data) * chosen[entries.col], matrix.shape[0])
        for chosen in (is_integer, ~is_integer)
    )
    return float((whole[other > 0] / other[other > 0]).max(initial=0))


def power_of_two(sizes: Array) -> Array:
    return 2.0 ** np.round(np.log2(sizes))


def scaled(matrix: Matrix, columns: Array, rows: Array | None = None) -> Matrix:
    """A sparse matrix by rows, with each column and each row multiplied by its scale."""
    matrix = matrix.copy()
    matrix.data *= columns[matrix.indices]
    if rows is not None:
        matrix.data *= np.repeat(rows, np.diff(matrix.indptr))
    return matrix
