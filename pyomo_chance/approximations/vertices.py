"""The paper's formulation: one row for each vertex of a polytope around the kernel."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from ..arrays import Array, dense, unit_rows
from ..distributions.elliptical import Elliptical
from ..geometry import nets
from ..geometry.envelope import Envelope, NetOptions, check_size, envelope
from ..geometry.span import Span, whitened
from .big_m import largest
from .inequality import Inequality
from .plan import Plan


class Kernels:
    """Kernels by reduced law and probability, so that constraints share them."""

    def __init__(self, options: NetOptions, share_balls: bool = False) -> None:
        self.options, self.share_balls = options, share_balls
        self.spans: dict[Hashable, tuple[Span, Array]] = {}
        self.envelopes: dict[Hashable, Envelope] = {}

    def of(self, inequality: Inequality) -> tuple[Span, Envelope]:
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
        is_ball = isinstance(law, Elliptical)
        if len(basis) > span.rank + 3 or (is_ball and self.share_balls):
            axes = nets.axes(span.rank)
        if span.rank > 2 and not (is_ball and self.share_balls):
            focus = _focus(inequality, whitening)
        wanted = key, inequality.p, focus.tobytes()
        if wanted not in self.envelopes:
            self.envelopes[wanted] = envelope(span.law, inequality.p, self.options, axes, focus)
        return span, self.envelopes[wanted]


def vertex_plan(inequality: Inequality, kernels: Kernels, repaired: bool = True) -> Plan:
    """One row a vertex. An empty kernel is always repaired: no rows would be no constraint."""
    span, found = kernels.of(inequality)
    is_plain = not repaired and not found.is_regular and len(found.plain) > 0
    vertices = found.plain if is_plain else found.safe
    accuracy, guarantee, is_regular = found.accuracy, found.guarantee, found.is_regular
    if span.rank == 1 and inequality.is_right_hand_side:
        # A random right-hand side has one direction, and its quantile is exact at any p.
        sign = float(dense(inequality.random[[0]])[0] @ span.embedding[:, 0])
        side = int(sign < 0)
        vertices = found.normals[[side]] * found.offsets[side]
        accuracy, guarantee, is_regular = 0.0, found.line_guarantee, True
    plan = inequality.rows_at("vertices", span.centre, span.embedding, vertices)
    plan.guarantee = "unsafe" if is_plain else guarantee
    plan.accuracy, plan.is_regular = accuracy, is_regular
    return plan


def _focus(inequality: Inequality, whitening: Array) -> Array:
    """Rows f with f·c ≥ 0 for every whitened direction c that the variables' bounds allow."""
    box = inequality.features.lasting_box
    columns = dense(inequality.random).T
    signs = (largest(-columns, *box) <= 0).astype(float) - (largest(columns, *box) <= 0)
    rows = unit_rows((whitening * signs).T)
    return rows[rows.any(axis=1)]
