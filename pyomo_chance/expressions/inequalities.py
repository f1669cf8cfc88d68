"""Inequalities g(f, ξ, y) ≤ 0 at given features f: their values and gradients by outcome."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array, chunks
from ..deadline import check_time
from ..distributions.laws.law import Law
from .states import States, inputs_of, outputs_of
from .tape import FEATURE, STATE, Tape

# The most outcomes, and about the most numbers, that are worked on at once.
_PIECE, _PIECE_NUMBERS = 8192, 2**22
# The draws that show the spread of each inequality.
_PILOT = 512
#: In spreads: an inequality that is exceeded by no more than this holds.
HAIR = 1e-9


class Inequalities(NamedTuple):
    #: Its first ``rows`` outputs are g. Each other is above zero where some function has no value.
    tape: Tape
    rows: int
    states: States | None = None
    #: What is taken off each g.
    tolerance: Array | float = 0.0

    @property
    def work(self) -> float:
        """In about microseconds, for one outcome."""
        if self.states is None:
            return self.tape.work
        return self.tape.work + 15 * self.states.tape.work + 0.2 * self.states.count**2


class Worst(NamedTuple):
    """For each outcome."""

    #: The largest output, in its spread; infinite where there is none.
    values: Array
    #: Which output that is.
    rows: Array
    states: Array

    @property
    def is_unsolved(self) -> Array:
        return _is_unsolved(self.states)


class AtFeatures:
    def __init__(self, inequalities: Inequalities, features: Array, law: Law) -> None:
        self.inequalities, self.features, self.law = inequalities, features, law
        tape, states = inequalities.tape, inequalities.states
        self._size = len(tape.steps) + law.dimension
        if states is not None:
            self._size += len(states.tape.steps) + 3 * states.count**2
            self._start = states.at_centre(features, law.frame.centre, law.draws(16, seed=0))

    def _pieces(self, count: int, width: int = 1) -> list[slice]:
        size = max(width * self._size, _PIECE_NUMBERS // _PIECE)
        return list(chunks(count, size, _PIECE_NUMBERS))

    def outputs(self, outcomes: Array, near: Array | None = None) -> tuple[Array, Array]:
        """Those of the tape, NaN where they have no value, and the states: a row for each outcome.

        ``near`` may give states to start from.
        """
        check_time()
        tape, rows, system, tolerance = self.inequalities
        states = np.empty((len(outcomes), 0))
        if system is not None:
            start = self._start if near is None else np.where(np.isnan(near), self._start, near)
            states = system.solve(self.features, outcomes, start)
        values = tape.evaluate(inputs_of(self.features, outcomes, states))
        found = outputs_of(tape, values, len(outcomes))
        found[:, :rows] -= tolerance
        found[np.isinf(found) | _is_unsolved(states)[:, None]] = np.nan
        return found, states

    def states(self, outcomes: Array) -> Array:
        return np.vstack([self.outputs(outcomes[k])[1] for k in self._pieces(len(outcomes))])

    def spreads(self) -> Array:
        """For each g, its mean distance from its median, short of its tails; or its size."""
        pilot = self.law.draws(_PILOT, seed=0)
        found = np.vstack([self.outputs(pilot[k])[0] for k in self._pieces(len(pilot))])
        return np.array([_spread(column[~np.isnan(column)]) for column in found.T])

    def worst(self, outcomes: Array, spreads: Array, near: Array | None = None) -> Worst:
        """Of the outputs that have a spread. Unless one of those is a domain, NaN is infinite."""
        used, count, found = np.flatnonzero(spreads), self.inequalities.rows, []
        for part in self._pieces(len(outcomes)):
            outputs, states = self.outputs(outcomes[part], None if near is None else near[part])
            scaled = outputs[:, used] / spreads[used]
            is_undefined = np.isnan(scaled[:, :count]).any(axis=1)
            scaled[np.isnan(scaled)] = -np.inf
            values, rows = scaled.max(axis=1), used[scaled.argmax(axis=1)]
            values[is_undefined & ((rows < count) | (values <= 0))] = np.inf
            found.append(Worst(values, rows, states))
        return Worst(*map(np.concatenate, zip(*found)))

    def gradients(self, outcomes: Array, rows: Array, states: Array) -> Array:
        """In the features, of one output for each outcome. Zero where there is none."""
        tape, system = self.inequalities.tape, self.inequalities.states
        found = np.zeros((len(outcomes), len(self.features)))
        for part in self._pieces(len(outcomes), min(len(self.features), 8)):
            inputs = inputs_of(self.features, outcomes[part], states[part])
            gradients = tape.gradients(tape.evaluate(inputs), [FEATURE, STATE])
            slopes = {FEATURE: found[part], STATE: np.zeros(states[part].shape)}
            for row in np.unique(rows[part]).tolist():
                is_own = rows[part] == row
                for (kind, column), slope in gradients[row].items():
                    np.copyto(slopes[kind][:, column], slope, where=is_own)
            if system is not None:
                with np.errstate(all="ignore"):
                    system.add_effects(inputs, np.nan_to_num(slopes[STATE]), found[part])
        found[_is_unsolved(states)] = 0
        return np.nan_to_num(found, posinf=0, neginf=0)


def _is_unsolved(states: Array) -> Array:
    """Marks the outcomes in which the states were not found."""
    return np.isnan(states[:, :1]).any(axis=1)


def _spread(values: Array) -> float:
    if not len(values):
        return 1.0
    ordered = np.sort(values)
    distances = np.sort(np.abs(ordered - ordered[len(values) // 2]))
    size = abs(ordered[len(values) // 2])
    for spread in (distances[: 1 + len(values) * 9 // 10].mean(), distances.mean()):
        if spread > 1e-12 * size:
            return float(spread)
    return float(size) or 1.0
