"""The model of a joint requirement: cuts on the quantile of the largest row.

With many rows, cuts alone are slow. So the risk is also modelled as a sum over the rows, in which
each row's share grows exponentially as it nears its limit. The shares come from the draws on the
boundary, where rows that fail together are counted once: that is what uses their dependence.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .bundle import Bundle
from .problem import Assessment, row_scales
from .rivalry import Rivalry, rivalries
from .smoothing import boundary_weights
from .tracker import LOW_RANK, unit_direction
from .verification import largest_row

# Where the exponential is matched by tangents, densest where the last point lies.
_STEPS = np.array([0.03, 0.1, 0.25, 0.5, 1, 1.7, 2.7, 4])
_KNOTS = np.r_[-_STEPS, 0, _STEPS, 6]
_RIVALRIES_A_ROW = 4


class RiskModel(NamedTuple):
    """The joint quantile near one point."""

    #: For each row, its coefficients at its own part of the boundary, and its value there.
    tangents: Array
    levels: Array
    shares: Array
    #: The distance over which the risk changes by a factor e.
    decay: float
    rivalries: list[Rivalry]


class JointBundle(Bundle):
    _model: RiskModel | None = None
    #: How much more curved than the draws suggest the model is made. It damps the steps.
    _stiffness = 1.0

    @cached_property
    def _is_many(self) -> bool:
        return self.requirement.count > LOW_RANK or len(self.columns) > 3 * LOW_RANK

    @property
    def can_turn(self) -> bool:
        """Whether it is a short list of rows whose directions depend on the decisions."""
        return self.requirement.count <= 10 and not self.is_right_hand_side

    def tangent(self, seen: Assessment) -> Array:
        rows = self.requirement.rows(seen.coefficients)
        scales = row_scales(self.law, rows, self.unit)
        # The scales move the quantile, but not where it is zero, so older cuts stay of use.
        size, self._weights = scales.max(), scales.max() / scales
        guide = self.problem.verifier.guide(self.law, self.p)
        scaled = rows * self._weights[:, None]
        largest = largest_row(scaled, guide.points)
        window = max(self.window, 0.7 * self._is_many) if self.law.atoms is None else self.window
        chosen, weights = boundary_weights(largest, guide.weights, self.p, window)
        values = scaled[:, 1:] @ guide.points[chosen].T + scaled[:, :1]
        owners = values.argmax(axis=0)
        shares = np.bincount(owners, weights, len(rows))
        tangents = np.empty((len(rows), len(self.columns)))
        for k, share in enumerate(shares):
            own, own_weights = chosen[owners == k], weights[owners == k] / (share or 1)
            if not share and self._is_many:
                # Held where it is nearest to the lead, so that it cannot leap far past the others.
                own, own_weights = chosen[[np.argmax(values[k] - largest[chosen])]], np.ones(1)
            elif not share:
                # A row that never binds must still hold by itself.
                alone = guide.points @ scaled[k, 1:]
                own, own_weights = boundary_weights(alone, guide.weights, self.p, 0.3)
            tangents[k] = self.row_at(own_weights @ guide.points[own], k)
        tangents *= self._weights[:, None]
        marks = largest[chosen]
        decay = np.sqrt(6 * weights @ (marks - weights @ marks) ** 2) / window
        decay = float(np.clip(decay, 0.02 * size, 5 * size))
        pairs = rivalries(values, weights, decay, _RIVALRIES_A_ROW * len(rows) * self._is_many)
        self._next = RiskModel(tangents, tangents @ seen.x[self.columns], shares, decay, pairs)
        return shares @ tangents

    def predicted(self, x: Array) -> float:
        if self._model is None:
            alone = (
                (self._next.tangents @ x)[self._next.shares == 0]
                if self.provisional and self.cuts
                else ()
            )
            return max([super().predicted(x), *alone])
        levels = self._model.tangents @ x + self._bends(x)
        unshared = levels[self._model.shares == 0].max(initial=-np.inf) - self._model.decay
        return max(super().predicted(x), self._modelled(self._model, levels), unshared)

    def _modelled(self, model: RiskModel, levels: Array) -> float:
        top = levels[model.shares > 0].max()
        total = model.shares @ np.exp(np.minimum(levels - top, 0) / model.decay)
        overtaking = sum(pair.cost(levels - model.levels) for pair in model.rivalries)
        return top + model.decay * np.log(total) + overtaking

    def _bends(self, x: Array) -> Array:
        bends = np.zeros(self.requirement.count)
        for k, (slope, weight) in self._slopes.items():
            bends[k] = weight * (np.linalg.norm(self._factors[k] @ x) - slope @ x)
        return bends

    def forget_curvature(self) -> None:
        super().forget_curvature()
        self._model = None

    def drop_norms(self) -> None:
        if self.master.takes_cones:
            for norm in vars(self).pop("_norms", {}).values():
                del self.master.norms[norm]

    def _adapt(self, model: RiskModel, x: Array, value: float, noise: float) -> None:
        """Stiffen the model if the last step overshot, and ease it if the step was timid."""
        levels = model.tangents @ x
        modelled = self._modelled(model, levels + self._bends(x))
        bend = modelled - model.shares @ levels
        if value - modelled > max(noise, bend / 2):
            self._stiffness = min(self._stiffness * 2, 1e3)
        elif modelled - value > max(noise, bend / 2):
            self._stiffness = max(self._stiffness / 1.5, 1)

    def _learn(self, seen: Assessment, tangent: Array, noise: float, is_new: bool) -> None:
        x = seen.x[self.columns]
        if self._model is not None:
            self._adapt(self._model, x, tangent @ x, noise)
        super()._learn(seen, tangent, noise, is_new)
        model = self._next._replace(decay=self._next.decay / self._stiffness)
        if self._is_many:
            self._model = model
            self._write(model, x)
        else:
            self.provisional.extend(self.add_row(row) for row in model.tangents[model.shares == 0])

    def _write(self, model: RiskModel, x: Array) -> None:
        exponents, risks, costs = self._model_columns
        self._slopes: dict[int, tuple[Array, float]] = {}
        for k, row in enumerate(model.tangents):
            extra = [(exponents[k], -model.decay / self.unit)]
            if k in self._factors and model.shares[k]:
                weight = self.curvature * self._stiffness**0.5 * self.unit * self._weights[k]
                slope = unit_direction(self._factors[k], x)
                self._slopes[k], row = (slope, weight), row - weight * slope
                extra.append((self._norms[k], weight / self.unit))
            self.provisional.append(self.add_row(row, *extra))
            if not model.shares[k]:
                self.provisional.append(self.master.add_row(np.r_[exponents[k], 0], np.r_[1, -1.0]))
        for cost, pair in zip(costs, model.rivalries):
            columns = np.array([exponents[pair.rival], exponents[pair.leader], 0, cost])
            lead = model.levels[pair.rival] - model.levels[pair.leader]
            for slope, offset in zip(pair.slopes, pair.offsets):
                values = np.array([slope, -slope, -(slope * lead + offset) / model.decay, -1])
                self.provisional.append(self.master.add_row(columns, values))
        total = np.r_[model.shares, np.ones(len(costs)), -1]
        self.provisional.append(self.master.add_row(np.r_[risks, costs, 0], total))

    @cached_property
    def _model_columns(self) -> tuple[Array, Array, Array]:
        """For each row, columns w and r with r ≥ exp(w); and a column for each rivalry."""
        count = self.requirement.count
        exponents, risks = (self.master.add_columns(count, low, np.inf) for low in (-np.inf, 0))
        for exponent, risk in zip(exponents, risks):
            for knot in _KNOTS:
                self.master.add_row(np.r_[exponent, risk, 0], np.r_[1, -np.exp(-knot), 1 - knot])
        return exponents, risks, self.master.add_columns(_RIVALRIES_A_ROW * count, 0, np.inf)

    @cached_property
    def _factors(self) -> dict[int, Array]:
        """The factors of the rows whose direction can turn."""
        if self.is_right_hand_side:
            return {}
        factors = {k: self.factor_of(k) for k in range(self.requirement.count)}
        return {k: each for k, each in factors.items() if each.shape[0] > 1 and each.shape[1]}

    @cached_property
    def _norms(self) -> dict[int, int]:
        return {
            k: self.master.add_norm(self.columns, factor, 1e-4)
            for k, factor in self._factors.items()
        }
