"""A joint chance constraint: the quantile of the largest of its rows, each in its own spreads."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...approximations.shares import Shares, Standard, risk_shares, standardised
from ...arrays import Array
from ..reading.requirement import Assessment, Shape
from ..reading.verifier import joint_window
from .batch import Batch, Compiled, Cuts, Pattern

#: A row that is past its own quantile by this many spreads is modelled as if it were at it.
FAR_OUT = 0.3


class Linearised(NamedTuple):
    """A joint constraint around one point."""

    standard: Standard
    #: None if no row varies there.
    shares: Shares | None
    #: For each row that varies, its cut at its own part of the boundary.
    tangents: Array
    #: Whether rows that are far out were moved to their own quantiles.
    is_clipped: bool
    cuts: Cuts


class JointQuantile(Batch):
    """It has one term."""

    def __init__(self, problem: Compiled, number: int) -> None:
        super().__init__(problem, np.array([number]))
        self.shape: Shape = problem.shape(number)
        self.law, self.p, columns = self.shape.law, self.shape.p, self.shape.columns
        self.pattern = Pattern(np.zeros(len(columns), int), columns, 1)
        self._latest: tuple[tuple[bytes, float | None], Linearised] | None = None

    @cached_property
    def is_sampled(self) -> Array:
        return np.ones(1, bool)

    def _rows(self, x: Array) -> Array:
        return (self.shape.block @ x[self.shape.columns]).reshape(self.shape.count, -1)

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        excess, spread = self.verifier.joint_excess(
            self.law, self._rows(x), self.p, self.shape.units
        )
        return np.array([excess]), np.array([spread])

    def cuts(self, seen: Assessment, is_chosen: Array, window: float | None = None) -> Cuts:
        return self.linearised(seen.x, window).cuts

    def linearised(self, x: Array, window: float | None) -> Linearised:
        key = x[self.shape.columns].tobytes(), window
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._linearised(x, window or joint_window(self.shape.count))
        return self._latest[1]

    def _linearised(self, x: Array, window: float) -> Linearised:
        """The gradient is the rows' own, weighted by their shares of the boundary."""
        law, verifier, shape = self.law, self.verifier, self.shape
        standard = standardised(law, self._rows(x), shape.units)
        rows, offset = standard.rows, 0.0
        if not len(rows):
            cut = shape.row_at(law.frame.centre, int(np.argmax(standard.at_centre)))
            return Linearised(
                standard, None, np.empty((0, len(cut))), False, Cuts(cut, np.zeros(1))
            )
        boundary = verifier.boundary(law, rows, self.p, window)
        if is_clipped := boundary.level > FAR_OUT:
            # One row would own the whole boundary, and the others would be left out.
            rows = rows.copy()
            rows[:, 0] = np.minimum(rows[:, 0], -verifier.rough_quantiles(law, rows[:, 1:], self.p))
            boundary = verifier.boundary(law, rows, self.p, window)
        else:
            offset = standard.size * (verifier.joint_level(law, rows, self.p) - boundary.level)
        shares = risk_shares(law, rows, boundary)
        tangents = np.array([shape.row_at(x, k) for k, x in zip(standard.varying, shares.points)])
        cut = standard.size * (shares.shares / standard.scales) @ tangents
        return Linearised(standard, shares, tangents, is_clipped, Cuts(cut, np.array([offset])))
