"""Rows that keep an inequality true on one half-space of ξ: the one on which it holds at a point.

Whatever is known of that half-space then holds for every solution. The random term may grow or
shrink, but not turn.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Matrix, dense, row_norms, stacked
from ..distributions.law import Law
from ..geometry.span import spanning_rows
from ..lazy import scipy
from ..limits import MAX_VERTEX_RANK
from .inequality import VANISHED, Inequality
from .plan import Plan

# A coefficient this far below the terms that it came from is rounding.
_ROUNDING = 1e-12


class Pins(NamedTuple):
    """``limits @ f <= 0`` and ``equalities @ f == 0``. The first limit is the inequality itself."""

    limits: Array
    equalities: Matrix


def pinned_rows(fixed: Array, random: Matrix, features: Array, law: Law) -> Pins:
    """With a(f) = s·a(features) and s ≥ 0, ask for b(f) ≤ s·b(features)."""
    scales = row_norms(law.frame.factor)
    scaled = scipy.sparse.csr_array(
        scipy.sparse.csr_array(random).multiply(np.where(scales > 0, scales, 1))
    )
    basis = spanning_rows(scaled, MAX_VERTEX_RANK)
    coordinates = scipy.sparse.csr_array(scaled.T if basis is None else (scaled @ basis.T).T)
    at_point, size = coordinates @ features, row_norms(coordinates).max(initial=0)
    if np.abs(at_point).max(initial=0) <= VANISHED * size:
        return Pins(fixed[None], coordinates / (size or 1))
    pivot = int(np.abs(at_point).argmax())
    stretch = dense(coordinates[[pivot]])[0] / at_point[pivot]
    limits = [fixed - (features @ fixed) * stretch]
    limits += [-stretch / np.abs(stretch).max()] * bool(stretch[1:].any())
    at_point[np.abs(at_point) < _ROUNDING * abs(at_point[pivot])] = 0
    turned = coordinates - scipy.sparse.csr_array(at_point[:, None]) @ scipy.sparse.csr_array(
        stretch[None]
    )
    turned = scipy.sparse.csr_array(turned / size)
    return Pins(np.array(limits), turned[np.flatnonzero(row_norms(turned) > _ROUNDING)])


def pinned_plan(inequality: Inequality, features: Array) -> Plan:
    """Those rows as a plan. Its guarantee is that of the half-space."""
    limits, equalities = pinned_rows(inequality.fixed, inequality.random, features, inequality.law)
    has_definitions = equalities.shape[0] + len(limits) > 1
    return Plan(
        "pinned",
        "estimated",
        limits[:1] * inequality.row_scale,
        np.empty((0, inequality.law.dimension)),
        inequality.rank,
        definitions=stacked(equalities, limits[1:]) if has_definitions else None,
        equalities=equalities.shape[0],
        is_focused=True,
    )
