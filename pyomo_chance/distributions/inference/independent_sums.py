"""Many sums aᵀξ that are independent of each other, in memory that grows only with their number."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Matrix, row_norms
from ...lazy import scipy
from ..laws.elliptical import Elliptical
from ..laws.law import Law
from ..laws.marginal import Marginal, family_probabilities
from ..laws.product import Product

# The least risk that a formula resolves, and that a convolution does.
_LEAST_BY_FORMULA, _LEAST_BY_CONVOLUTION = 1e-11, 1e-9
# A sum whose terms cancel to less than this share has too few digits left to divide by.
_LEAST_LEFT = 1e-7


class _Piece(NamedTuple):
    """Sums that one call serves. Both functions take, and give, one column for each."""

    members: Array
    cdf: Callable[[Array], Array]
    quantiles: Callable[[Array], Array]
    least_risk: float


class IndependentSums:
    """Each sum has a spread of one."""

    def __init__(self, law: Law, lines: Matrix) -> None:
        self.count, self._pieces = lines.shape[0], _pieces(law, lines)
        self.least_risk = max(piece.least_risk for piece in self._pieces)

    def cdf(self, limits: Array) -> Array:
        """For each sum, the probability that it is at most its limit."""
        found = np.empty(self.count)
        for members, cdf, *_ in self._pieces:
            found[members] = cdf(limits[members])
        return found

    def quantiles(self, levels: Array) -> Array:
        """For rows of levels, with a column for each sum. A column of NaN is passed over."""
        found, is_asked = np.full(levels.shape, np.nan), ~np.isnan(levels[0])
        for members, _, quantiles, _ in self._pieces:
            if is_asked[members].any():
                found[:, members] = quantiles(levels[:, members])
        return found


class Lines(NamedTuple):
    """Sums that differ only in scale and by a constant share a line: aᵀξ = spread (line + offset).

    The offset comes from the parts of ξ that do not vary, as under a singular covariance.
    """

    #: One a row, each with a spread of one.
    directions: Matrix
    #: For each of the directions that were given: its line, its spread and its offset.
    owners: Array
    spreads: Array
    offsets: Array


def lines_of(law: Law, directions: Matrix, may_oppose: bool = False) -> Lines | None:
    """None unless all these directions vary, and their lines are known to be independent.

    With ``may_oppose``, opposite directions share a line too, and one has a negative spread.
    """
    directions, factor = map(scipy.sparse.csr_array, (directions, law.frame.factor))
    if not law.frame.varies(directions, _LEAST_LEFT).all():
        return None
    whitened = directions @ factor
    spreads = row_norms(whitened)
    # Two random projections tell unit vectors apart.
    projections = whitened @ np.random.default_rng(0).standard_normal((factor.shape[1], 2))
    if may_oppose:
        spreads = np.copysign(spreads, projections[:, 0])
    keys = (projections / spreads[:, None]).round(11) + 0.0
    # The row nearest to zero stands for its line, so that the offsets keep their digits.
    centres = directions @ law.frame.centre / spreads
    order = np.argsort(np.abs(centres), kind="stable")
    _, firsts, owners = np.unique(keys[order], axis=0, return_index=True, return_inverse=True)
    firsts, owners = order[firsts], owners.ravel()[np.argsort(order)]
    if len(firsts) > factor.shape[1]:
        return None
    lines = scipy.sparse.csr_array(scipy.sparse.diags(1 / spreads[firsts]) @ directions[firsts])
    lines.eliminate_zeros()
    if not _are_independent(law, lines):
        return None
    offsets = centres - centres[firsts][owners]
    offsets[np.abs(offsets) <= 1e-14 * np.abs(centres)] = 0  # Rounding must not pass an atom.
    return Lines(lines, owners, spreads, offsets)


def _parts_of(law: Law) -> tuple[Sequence[Law], Array]:
    """Its independent parts, and the part of each component."""
    if not isinstance(law, Product):
        return [law], np.zeros(law.dimension, int)
    owners = np.empty(law.dimension, int)
    owners[np.concatenate(law.places)] = np.repeat(
        range(len(law.parts)), list(map(len, law.places))
    )
    return law.parts, owners


def _is_normal(law: Law) -> bool:
    return isinstance(law, Elliptical) and np.isinf(law.df) and not law.is_worst_case


def _are_independent(law: Law, lines: Matrix) -> bool:
    """No two may share a part of the law, unless it is normal and they are uncorrelated in it."""
    (parts, owners), entries = _parts_of(law), lines.tocoo()
    is_normal = np.array([_is_normal(part) for part in parts])
    uses = np.unique(owners[entries.col] * lines.shape[0] + entries.row) // lines.shape[0]
    if (np.bincount(uses, minlength=len(parts))[~is_normal] > 1).any():
        return False
    normal = (
        lines
        @ scipy.sparse.diags(1.0 * is_normal[owners])
        @ scipy.sparse.csr_array(law.frame.factor)
    )
    covariances = scipy.sparse.triu(normal @ normal.T, 1)
    return bool((np.abs(covariances.data) <= 1e-12).all())


def _pieces(law: Law, lines: Matrix) -> list[_Piece]:
    parts, owners = _parts_of(law)
    is_other = np.array([not _is_normal(part) for part in parts])[owners]
    is_normal, pieces = abs(lines) @ is_other == 0, []
    if is_normal.any():
        pieces.append(_normal(np.flatnonzero(is_normal), (lines @ law.frame.centre)[is_normal]))
    by_family, starts = defaultdict(list), lines.indptr.tolist()
    for line in np.flatnonzero(~is_normal).tolist():
        used = slice(starts[line], starts[line + 1])
        components, weights = lines.indices[used], lines.data[used]
        part = parts[owners[components[0]]]
        if len(components) == 1 and isinstance(part, Marginal) and _has_formulas(part):
            by_family[id(part.family)].append((line, part, weights[0]))
        else:
            order = np.argsort(components)
            pieces.append(
                _alone(line, law.select(components[order].tolist()), weights[order][None])
            )
    return pieces + [_of_family(*zip(*members)) for members in by_family.values()]


def _has_formulas(law: Marginal) -> bool:
    return law.family.has_quantiles and not law.family.is_discrete


def _normal(members: Array, means: Array) -> _Piece:
    return _Piece(
        members,
        lambda limits: scipy.special.ndtr(limits - means),
        lambda levels: means + scipy.special.ndtri(levels),
        _LEAST_BY_FORMULA,
    )


def _of_family(
    members: Sequence[int], laws: Sequence[Marginal], weights: Sequence[float]
) -> _Piece:
    family, entries, scales = laws[0].family, np.array([x.entry for x in laws]), np.array(weights)
    return _Piece(
        np.array(members),
        lambda limits: family_probabilities(family, entries, scales, limits),
        lambda levels: (
            scales * family.call("ppf", np.where(scales > 0, levels, 1 - levels), entries)
        ),
        max(laws[0].least_risk, _LEAST_BY_FORMULA),
    )


def _alone(member: int, law: Law, direction: Array) -> _Piece:
    return _Piece(
        np.array([member]),
        lambda limits: law.probabilities(direction, limits),
        lambda levels: law.quantiles(direction, levels[:, 0].tolist()),
        max(law.least_risk, _LEAST_BY_CONVOLUTION),
    )
