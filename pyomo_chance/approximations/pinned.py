"""Rows that keep an inequality true on one half-space of ξ: the one on which it holds at a point.

Whatever is known of that half-space then holds for every solution. The random term may grow or
shrink, but not turn.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array, Matrix, dense, row_norms, stacked
from ..distributions.laws.law import Law
from ..geometry.span import spanning_rows
from ..lazy import scipy
from ..limits import MAX_VERTEX_RANK
from .inequality import Inequality
from .plan import Plan

# A coefficient this far below the terms that it came from is rounding.
_ROUNDING = 1e-12
# A random term below this share of its coefficients may be an engine's noise, and is not stretched.
_FLAT = 1e-4
#: In spreads: the room that a point must have, and the part of it that the rows give back. Without
#: it they might leave a single point, which a solver's rounding would miss.
ROOM, _GIVE = 1e-5, 1e-7


def pinned_rows(fixed: Array, random: Matrix, features: Array, law: Law) -> Matrix:
    """With a(f) = s·a(features) and s ≥ 0, ask for b(f) ≤ s·b(features). That row comes first."""
    scales, sparse = row_norms(law.frame.factor), scipy.sparse.csr_array
    scaled = sparse(sparse(random).multiply(np.where(scales > 0, scales, 1)))
    basis = spanning_rows(scaled, MAX_VERTEX_RANK)
    coordinates = sparse(scaled.T if basis is None else (scaled @ basis.T).T)
    at_point, size = coordinates @ features, row_norms(coordinates).max(initial=0)
    if not size:
        return fixed[None]
    pivot, stretch = int(np.abs(at_point).argmax()), np.eye(1, len(fixed))[0]
    if abs(at_point[pivot]) > _FLAT * size:
        stretch = dense(coordinates[[pivot]])[0] / at_point[pivot]
    give = _GIVE * abs(at_point[pivot]) * stretch
    limits = [fixed - (features @ fixed) * stretch - give]
    limits += [-stretch / np.abs(stretch).max()] * bool(stretch[1:].any())
    turned = sparse(coordinates - sparse(at_point[:, None]) @ sparse(stretch[None]))
    turned = turned[np.flatnonzero(row_norms(turned) > _ROUNDING * size)]
    band = sparse(np.ones((turned.shape[0], 1))) @ sparse(give[None])
    return stacked(np.array(limits), (turned - band) / size, (-turned - band) / size)


def pinned_plan(inequality: Inequality, features: Array) -> Plan:
    """Those rows as a plan. Its guarantee is that of the half-space."""
    rows = pinned_rows(inequality.fixed, inequality.random, features, inequality.law)
    rows = rows if isinstance(rows, np.ndarray) else scipy.sparse.csr_array(rows)
    return Plan(
        "pinned",
        "estimated",
        dense(rows[[0]]) * inequality.row_scale,
        np.empty((0, inequality.law.dimension)),
        inequality.rank,
        definitions=rows[1:] if rows.shape[0] > 1 else None,
        is_focused=True,
        overshoot=0.0,
    )
