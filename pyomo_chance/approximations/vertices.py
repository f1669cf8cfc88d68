"""The paper's formulation: one row for each vertex of a polytope around the kernel."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ..arrays import Array, dense, unit_rows
from ..geometry import nets
from ..geometry.envelope import (
    Envelope,
    NetOptions,
    check_size,
    envelope,
    expected_vertices,
    seems_regular,
)
from ..geometry.span import Span, whitened
from .big_m import largest
from .inequality import Inequality
from .plan import Plan


class _Request(NamedTuple):
    key: Hashable
    span: Span
    axes: Array
    focus: Array


class Kernels:
    """Kernels by reduced law and probability, so that constraints share them."""

    def __init__(self, options: NetOptions, share_balls: bool = False) -> None:
        self.options, self.share_balls = options, share_balls
        self.spans: dict[Hashable, tuple[Span, Array]] = {}
        self.envelopes: dict[Hashable, Envelope] = {}

    def _request(self, inequality: Inequality) -> _Request:
        basis, law = inequality.basis, inequality.law
        if basis is None:
            check_size(inequality.rank, self.options)
        assert basis is not None
        digits, exponents = np.frexp(basis)
        key = law, (digits.round(13) + 0.0).tobytes(), exponents.tobytes()
        if key not in self.spans:
            self.spans[key] = whitened(law, basis)
        span, whitening = self.spans[key]
        axes, focus = span.axes, np.zeros((0, span.rank))
        is_shared = law.is_elliptical and self.share_balls
        if len(basis) > span.rank + 3 or is_shared:
            axes = nets.axes(span.rank)
        if span.rank > 2 and not is_shared:
            focus = _focus(inequality, whitening)
        return _Request((key, inequality.p, focus.tobytes()), span, axes, focus)

    def of(self, inequality: Inequality, features: Array | None = None) -> tuple[Span, Envelope]:
        """The kernel, which is fine only near the direction at ``features`` if those are given."""
        key, span, axes, focus = self._request(inequality)
        touch = inequality.direction_at(span, features) if span.rank > 1 else None
        key = key if touch is None else (key, touch.tobytes())
        if key not in self.envelopes:
            self.envelopes[key] = envelope(span.law, inequality.p, self.options, axes, focus, touch)
        return span, self.envelopes[key]

    def key(self, inequality: Inequality) -> Hashable:
        """Equal for the inequalities that have one whole kernel."""
        return self._request(inequality).key

    def has(self, inequality: Inequality) -> bool:
        """Whether its whole kernel has been built."""
        return self.key(inequality) in self.envelopes

    def size(self, inequality: Inequality) -> float:
        """About how many vertices its whole kernel has."""
        is_focused = inequality.rank > 2 and not (inequality.law.is_elliptical and self.share_balls)
        signed = int(np.count_nonzero(_signs(inequality))) if is_focused else 0
        return expected_vertices(
            inequality.law, inequality.rank, inequality.p, self.options, signed
        )

    def seems_regular(self, inequality: Inequality) -> bool:
        """False if a coarse net shows its kernel to be irregular or empty."""
        key, span, axes, _ = self._request(inequality)
        if key in self.envelopes:
            return self.envelopes[key].is_regular
        return seems_regular(span.law, inequality.p, axes)


def vertex_plan(
    inequality: Inequality, kernels: Kernels, repaired: bool = True, features: Array | None = None
) -> Plan:
    """One row a vertex. An empty kernel is always repaired: no rows would be no constraint."""
    span, found = kernels.of(inequality, features)
    is_plain = not repaired and not found.is_regular and len(found.plain) > 0
    vertices = found.plain if is_plain else found.safe
    accuracy, guarantee, is_regular = found.accuracy, found.guarantee, found.is_regular
    is_focused = features is not None and is_regular
    if span.rank == 1 and (inequality.is_right_hand_side or not is_regular):
        # A right-hand side has one direction. A concave quantile lies below either of its lines.
        is_fixed = inequality.is_right_hand_side
        sign = float(dense(inequality.random[[0]])[0] @ span.embedding[:, 0]) if is_fixed else 0
        if not is_fixed and inequality.basis is not None:
            sign = inequality.sign * float(inequality.basis[0] @ span.embedding[:, 0])
        if sign:
            accuracy, guarantee, is_regular = 0.0, found.line_guarantee, True
        elif features is not None:
            sign, is_focused = float(features @ inequality.random @ span.embedding[:, 0]) or 1, True
        if sign:
            vertices = found.normals[[int(sign < 0)]] * found.offsets[int(sign < 0)]
    plan = inequality.rows_at("vertices", span.centre, span.embedding, vertices)
    plan.guarantee = "unsafe" if is_plain else guarantee
    plan.accuracy, plan.is_regular, plan.is_focused = accuracy, is_regular, is_focused
    return plan


def _focus(inequality: Inequality, whitening: Array) -> Array:
    """Rows f with f·c ≥ 0 for every whitened direction c that the variables' bounds allow."""
    rows = unit_rows((whitening * _signs(inequality)).T)
    return rows[rows.any(axis=1)]


def _signs(inequality: Inequality) -> Array:
    """For each quantity: the sign that the bounds give its coefficient, or zero if none."""
    columns = dense(inequality.random).T
    below, above = np.split(
        largest(np.vstack([-columns, columns]), *inequality.features.lasting_box), 2
    )
    return (below <= 0).astype(float) - (above <= 0)
