"""States y that equalities h(f, ξ, y) = 0 fix, by Newton's method in all outcomes at once."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Array
from .tape import FEATURE, QUANTITY, STATE, Gradient, Tape

_ITERATIONS, _LEAST_DAMPING = 80, 1e-5
# As a share of each state: after so short a step, the error is about its square.
_CONVERGED = 1e-7
# As a share of its terms: a residual that is only rounding, as at a state of zero.
_ROUNDING = 1e-14
_NEAR_ZERO = 1e-6
# How far inside its bounds the further starts put each state.
_DISTANCES = 1.0, 0.1, 10.0, 1e-3, 100.0, 1e4, 1e6


class States:
    def __init__(self, tape: Tape, bounds: Array, guesses: Array) -> None:
        """The outputs of the tape are h. A guess may be NaN."""
        self.tape, self.bounds, self.guesses = tape, bounds, guesses
        self.count = len(bounds)

    def at_centre(self, features: Array, centre: Array, others: Array) -> Array:
        """The root from which all outcomes start. Of several, the first within the bounds."""
        starts = self._starts()
        roots = self.solve(features, np.tile(centre, (len(starts), 1)), starts)
        slack = 1e-9 * np.abs(roots)
        is_inside = (self.bounds[:, 0] - slack <= roots) & (roots <= self.bounds[:, 1] + slack)
        ranks = is_inside.all(axis=1) * 1 + ~np.isnan(roots[:, 0])
        root, start = roots[ranks.argmax()], starts[ranks.argmax()]
        if not ranks.any():
            return start
        if (np.abs(root) > _NEAR_ZERO * np.abs(start)).all():
            return root
        # A square is flat at zero, so from there the method may solve few of the other outcomes.
        return min(root, start, key=lambda x: np.isnan(self.solve(features, others, x)).sum())

    def _starts(self) -> Array:
        """The guesses, then points ever further from a bound. Equal values may be singular."""
        (low, high), uneven = self.bounds.T, 1 + 0.3 * np.sin(np.arange(self.count))
        distances = np.outer(_DISTANCES, uneven)
        with np.errstate(invalid="ignore"):
            between = low + (high - low) * distances / (1 + distances)
        one_sided = np.where(
            np.isfinite(low), low + distances, np.fmin(high - distances, distances)
        )
        one_sided = np.where(np.isinf(self.bounds).all(axis=1), distances, one_sided)
        starts = np.where(np.isfinite(high - low), between, one_sided)
        return np.vstack([np.where(np.isnan(self.guesses), starts[0], self.guesses), starts])

    def solve(self, features: Array, outcomes: Array, start: Array) -> Array:
        """One row of states for each outcome; NaN where the method does not converge.

        A step that raises the residuals, or leaves where they have a value, is cut.
        """
        roots, left = np.full((len(outcomes), self.count), np.nan), np.arange(len(outcomes))
        bases = np.broadcast_to(start, roots.shape).copy()
        own_floors = 1e-3 * np.abs(bases)
        floors = own_floors.max(axis=1, keepdims=True) + 1e-12
        steps, weights = np.zeros(roots.shape), np.zeros(roots.shape)
        dampings, norms = np.ones(len(left)), np.full(len(left), np.inf)
        for _ in range(_ITERATIONS):
            tried = bases[left] - dampings[left, None] * steps[left]
            residuals, jacobians = self._linearised(features, outcomes[left], tried)
            with np.errstate(all="ignore"):
                is_better = np.abs(residuals * weights[left]).sum(axis=1) < norms[left]
            is_better &= np.isfinite(jacobians).all(axis=(1, 2))
            dampings[left] = np.minimum(dampings[left] * np.where(is_better, 3, 0.2), 1)
            moved, tried, residuals = left[is_better], tried[is_better], residuals[is_better]
            sizes = np.abs(tried) + floors[moved]
            weights[moved] = 1 / (np.abs(jacobians[is_better]) @ sizes[..., None])[..., 0].clip(
                1e-150
            )
            bases[moved], steps[moved] = tried, _solved(jacobians[is_better], residuals)
            norms[moved] = np.abs(residuals * weights[moved]).sum(axis=1)
            is_short = np.abs(steps[moved]) <= _CONVERGED * (np.abs(tried) + own_floors[moved])
            terms = (np.abs(jacobians[is_better]) @ np.abs(tried)[..., None])[..., 0]
            is_root = (np.abs(residuals) <= _ROUNDING * terms).all(axis=1)
            done = moved[is_short.all(axis=1)]
            roots[moved[is_root]], roots[done] = tried[is_root], bases[done] - steps[done]
            left = left[np.isnan(roots[left, 0]) & (dampings[left] > _LEAST_DAMPING)]
            if not len(left):
                break
        return roots

    def _linearised(self, features: Array, outcomes: Array, states: Array) -> tuple[Array, Array]:
        """h, and its Jacobian in y."""
        values = self.tape.evaluate(inputs_of(features, outcomes, states))
        jacobians = self._jacobians(self.tape.gradients(values, [STATE]), len(outcomes))
        return outputs_of(self.tape, values, len(outcomes)), jacobians

    def _jacobians(self, gradients: list[Gradient], count: int) -> Array:
        found = np.zeros((self.count, self.count, count))
        for row, gradient in enumerate(gradients):
            for (kind, column), slope in gradient.items():
                if kind == STATE:
                    found[row, column] = slope
        return found.transpose(2, 0, 1)

    def add_effects(self, inputs: dict[str, Any], in_states: Array, in_features: Array) -> None:
        """Add to a gradient what the features do through the states: -g_y h_y⁻¹ h_f."""
        gradients = self.tape.gradients(self.tape.evaluate(inputs), [STATE, FEATURE])
        jacobians = np.nan_to_num(self._jacobians(gradients, len(in_states)))
        multipliers = _solved(jacobians.transpose(0, 2, 1), in_states)
        for multiplier, gradient in zip(multipliers.T, gradients):
            for (kind, column), slope in gradient.items():
                if kind == FEATURE:
                    in_features[:, column] -= multiplier * slope


def inputs_of(features: Array, outcomes: Array, states: Array) -> dict[str, Any]:
    columns = (np.ascontiguousarray(each.T) for each in (outcomes, states))
    return dict(zip((FEATURE, QUANTITY, STATE), (features, *columns)))


def outputs_of(tape: Tape, values: list[Any], count: int) -> Array:
    """One row for each outcome."""
    found = np.empty((len(tape.outputs), count))
    for row, place in zip(found, tape.outputs):
        row[:] = values[place]
    return found.T


def _solved(matrices: Array, sides: Array) -> Array:
    """A singular matrix is moved a little, so that its step is long and is then shortened."""
    try:
        return np.linalg.solve(matrices, sides[..., None])[..., 0]
    except np.linalg.LinAlgError:
        sizes = 1e-9 * np.abs(matrices).max(axis=(1, 2), keepdims=True) + 1e-100
        moves = sizes * np.sin(1 + np.arange(matrices[0].size) ** 2).reshape(matrices[0].shape)
        return np.linalg.solve(matrices + moves, sides[..., None])[..., 0]
