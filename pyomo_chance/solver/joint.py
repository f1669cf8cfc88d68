"""The model of a joint requirement: cuts on the quantile of the largest row.

With many rows, cuts alone are slow. So the risk is also modelled as a sum over the rows, in which
each row's share grows exponentially as it nears its limit. The shares come from the draws on the
boundary, where rows that fail together are counted once: that is what uses their dependence.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..arrays import Array
from .bundle import Bundle
from .problem import Assessment, row_scales
from .smoothing import boundary_weights
from .tracker import LOW_RANK, unit_direction

# Where the exponential is matched by tangents, densest where the last point lies.
_KNOTS = np.r_[
    -4, -2.5, -1.5, -0.9, -0.5, -0.25, -0.1, -0.03, 0, 0.03, 0.1, 0.25, 0.5, 1, 1.7, 2.7, 4, 6
]


class JointBundle(Bundle):
    _shares: tuple[Array, Array, float] | None = None

    @cached_property
    def _is_many(self) -> bool:
        return self.requirement.count > LOW_RANK or len(self.columns) > 3 * LOW_RANK

    def tangent(self, seen: Assessment) -> Array:
        rows = self.requirement.rows(seen.coefficients)
        scales = row_scales(self.law, rows, self.unit)
        # The scales move the quantile, but not where it is zero, so older cuts stay of use.
        size, self._weights = scales.max(), scales.max() / scales
        guide = self.problem.verifier.guide(self.law, self.p)
        scaled = rows * self._weights[:, None]
        values = scaled[:, 1:] @ guide.points.T + scaled[:, :1]
        largest = values.max(axis=0)
        window = max(self.window, 0.7 * self._is_many) if self.law.atoms is None else self.window
        chosen, weights = boundary_weights(largest, guide.weights, self.p, window)
        owners = values[:, chosen].argmax(axis=0)
        shares = np.bincount(owners, weights, len(rows))
        tangents = np.empty((len(rows), len(self.columns)))
        for k, share in enumerate(shares):
            own, own_weights = chosen[owners == k], weights[owners == k] / (share or 1)
            if not share:
                # A row that never binds must still hold by itself.
                own, own_weights = boundary_weights(values[k], guide.weights, self.p, 0.3)
            tangents[k] = self.row_at(own_weights @ guide.points[own], k)
        tangents *= self._weights[:, None]
        marks = largest[chosen]
        # The distance over which the risk changes by a factor e.
        decay = np.sqrt(6 * weights @ (marks - weights @ marks) ** 2) / window
        self._next = tangents, shares, float(np.clip(decay, 0.02 * size, 5 * size))
        return shares @ tangents

    def predicted(self, x: Array) -> float:
        if self._shares is None:
            return super().predicted(x)
        tangents, shares, decay = self._shares
        levels = tangents @ x + self._bends(x)
        top = levels[shares > 0].max()
        total = shares @ np.exp(np.minimum(levels - top, 0) / decay)
        return max(
            super().predicted(x),
            top + decay * np.log(total),
            levels[shares == 0].max(initial=-np.inf),
        )

    def _bends(self, x: Array) -> Array:
        bends = np.zeros(self.requirement.count)
        for k, (slope, weight) in self._slopes.items():
            bends[k] = weight * (np.linalg.norm(self._factors[k] @ x) - slope @ x)
        return bends

    def forget_curvature(self) -> None:
        super().forget_curvature()
        self._shares = None

    def drop_norms(self) -> None:
        for norm in vars(self).pop("_norms", {}).values():
            self.master.norms.pop(norm, None)

    def _learn(self, seen: Assessment, tangent: Array, noise: float, is_new: bool) -> None:
        super()._learn(seen, tangent, noise, is_new)
        x = seen.x[self.columns]
        tangents, shares, decay = self._next
        if not self._is_many:
            self.provisional.extend(self.add_row(row) for row in tangents[shares == 0])
            return
        self._shares, self._slopes = self._next, {}
        exponents, risks = self._exponentials
        for k, row in enumerate(tangents):
            extra: list[tuple[int, float]] = [(exponents[k], -decay / self.unit)] * bool(shares[k])
            if k in self._factors and shares[k]:
                weight = self.curvature * self.unit * self._weights[k]
                slope = unit_direction(self._factors[k], x)
                self._slopes[k], row = (slope, weight), row - weight * slope
                extra.append((self._norms[k], weight / self.unit))
            self.provisional.append(self.add_row(row, *extra))
        self.provisional.append(self.master.add_row(np.r_[risks, 0], np.r_[shares, -1]))

    @cached_property
    def _exponentials(self) -> tuple[Array, Array]:
        """For each row, columns w and r with r ≥ exp(w)."""
        count = self.requirement.count
        exponents, risks = (self.master.add_columns(count, low, np.inf) for low in (-np.inf, 0))
        for exponent, risk in zip(exponents, risks):
            for knot in _KNOTS:
                self.master.add_row(np.r_[exponent, risk, 0], np.r_[1, -np.exp(-knot), 1 - knot])
        return exponents, risks

    @cached_property
    def _factors(self) -> dict[int, Array]:
        """The factors of the rows whose direction can turn."""
        if self.is_right_hand_side:
            return {}
        factors = {k: self.factor_of(k) for k in range(self.requirement.count)}
        return {
            k: factor for k, factor in factors.items() if factor.shape[0] > 1 and factor.shape[1]
        }

    @cached_property
    def _norms(self) -> dict[int, int]:
        return {
            k: self.master.add_norm(self.columns, factor, 1e-4)
            for k, factor in self._factors.items()
        }
