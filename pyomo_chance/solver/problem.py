"""All chance constraints as one sparse map from x to their coefficients, judged in batches."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Matrix, row_norms
from ..components.chance_data import ChanceConstraintData
from ..distributions.elliptical import WorstCase
from ..distributions.law import Law
from ..errors import blaming
from ..lazy import scipy
from ..transforms.plan import split_risk
from .program import Program
from .scaling import column_scales, scaled_columns
from .verification import Verifier

#: A constraint within this many spreads of its limit counts as nearly violated.
NEAR = 0.5


@dataclass(frozen=True, eq=False)
class Requirement:
    """``count`` inequalities that must hold together with probability ``p``."""

    constraint: ChanceConstraintData
    law: Law
    p: float
    count: int
    #: Where its rows (b, a) start among all coefficients.
    start: int

    @property
    def stop(self) -> int:
        return self.start + self.count * (self.law.dimension + 1)

    def rows(self, coefficients: Array) -> Array:
        return coefficients[self.start : self.stop].reshape(self.count, -1)


class Assessment(NamedTuple):
    """A point, and for each requirement how it fares under its law."""

    x: Array
    coefficients: Array
    #: The quantile of the violation; only an upper bound where that is well below zero.
    excess: Array
    spread: Array
    #: The excess that is no more than a solver's rounding.
    rounding: Array
    #: How far the rows were allowed to give way, in an elastic round.
    give: float = 0.0

    @property
    def is_verified(self) -> bool:
        return bool((self.excess <= self.rounding).all())


class Problem:
    """A program and its requirements."""

    def __init__(
        self, program: Program, constraints: Sequence[ChanceConstraintData], verifier: Verifier
    ) -> None:
        self.program, self.verifier = program, verifier
        self.requirements: list[Requirement] = []
        self._first_feature: dict[int, int] = {}
        starts, columns, values = [0], [], []
        places, features, numbers, offsets = (
            [np.empty(0, int)],
            [np.empty(0, int)],
            [np.empty(0)],
            [(0, 0)],
        )
        height = 0
        for constraint in constraints:
            form = constraint.form
            first = self._first_feature[id(constraint)] = len(starts) - 1
            for feature in form.features:
                expanded = program.expand(feature, constraint)
                columns += expanded[0]
                values += expanded[1]
                starts.append(len(columns))
            with blaming(constraint):
                law = form.law()
            for chosen, p in _parts(constraint, law, len(form.inequalities)):
                self.requirements.append(Requirement(constraint, law, p, len(chosen), height))
                for number in chosen:
                    entries = form.inequalities[number]
                    features.append(entries.features)
                    places.append(entries.columns)
                    numbers.append(entries.values)
                    offsets.append((height, first))
                    height += law.dimension + 1
        program.finish()
        shape = len(starts) - 1, len(program.terms)
        self._features = scipy.sparse.csr_array(
            (np.array(values, float), np.array(columns, int), starts), shape
        )
        shifts = np.repeat(offsets, [len(part) for part in numbers], axis=0).T
        index = np.concatenate(places) + shifts[0], np.concatenate(features) + shifts[1]
        entries = scipy.sparse.csr_array((np.concatenate(numbers), index), (height, shape[0]))
        self.matrix = entries @ self._features
        self.starts = np.array([requirement.start for requirement in self.requirements], int)

    def rescale(self) -> None:
        """Put the variables of a linear problem in units of about their own size."""
        self._scale_columns(column_scales(self.program, self.matrix, self.starts))
        scales = np.ones(len(self.program.cost))
        for number, (column, weight) in self.free_columns.items():
            scales[column] = 2.0 ** np.round(np.log2(self.units[number] / abs(weight)))
        self._scale_columns(np.where((scales < 1e-2) | (scales > 1e2), scales, 1))

    def _scale_columns(self, scales: Array) -> None:
        program = self.program
        if (scales != 1).any():
            self.matrix, self._features, program.matrix = (
                scaled_columns(each, scales)
                for each in (self.matrix, self._features, program.matrix)
            )
            program.cost, program.scales = program.cost * scales, program.scales * scales
            program.lower, program.upper = program.lower / scales, program.upper / scales
            for cached in ("units", "free_columns"):
                vars(self).pop(cached, None)

    def with_risk_split(self) -> Problem:
        """The same problem with each joint requirement as individual ones, which is safe."""
        split = copy.copy(self)
        split.requirements = [
            replace(
                r, p=1 - (1 - r.p) / r.count, count=1, start=r.start + k * (r.law.dimension + 1)
            )
            for r in self.requirements
            for k in range(r.count)
        ]
        split.starts = np.array([requirement.start for requirement in split.requirements], int)
        for cached in ("batches", "units", "free_columns", "_joint", "_has_constant"):
            vars(split).pop(cached, None)
        return split

    def features_of(self, constraint: ChanceConstraintData) -> Matrix:
        """The map from x to the constraint's features."""
        first = self._first_feature[id(constraint)]
        return self._features[first : first + len(constraint.form.features)]

    def block(self, requirement: Requirement) -> tuple[Array, Matrix]:
        """The columns that a requirement uses, and the map from them to its rows (b, a)."""
        bounds = self.matrix.indptr[requirement.start : requirement.stop + 1]
        entries = slice(bounds[0], bounds[-1])
        columns, local = np.unique(self.matrix.indices[entries], return_inverse=True)
        shape = len(bounds) - 1, len(columns)
        if shape[0] * shape[1] > 100_000:
            return columns, scipy.sparse.csr_array(
                (self.matrix.data[entries], local, bounds - bounds[0]), shape
            )
        matrix = np.zeros(shape)
        matrix[np.repeat(np.arange(shape[0]), np.diff(bounds)), local] = self.matrix.data[entries]
        return columns, matrix

    def at_level(self, number: int, p: float) -> Problem:
        """The same problem with one requirement at another probability."""
        changed = copy.copy(self)
        changed.requirements = list(self.requirements)
        changed.requirements[number] = replace(self.requirements[number], p=p)
        vars(changed).pop("batches", None)
        return changed

    @cached_property
    def batches(self) -> list[tuple[Law, float, Array, Array]]:
        """Individual requirements that share a law and p, with the places of their coefficients."""
        members = defaultdict(list)
        for number, requirement in enumerate(self.requirements):
            if requirement.count == 1:
                members[requirement.law, requirement.p].append(number)
        return [
            (law, p, np.array(numbers), self.starts[numbers, None] + np.arange(law.dimension + 1))
            for (law, p), numbers in members.items()
        ]

    @cached_property
    def _magnitudes(self) -> Matrix:
        return abs(self.matrix)

    @cached_property
    def units(self) -> Array:
        """For each requirement, the size of its random term when the decisions are about one."""
        scales = {
            law: np.r_[0, row_norms(law.frame.factor)] for law in {r.law for r in self.requirements}
        }
        each = [scales[r.law] for r in self.requirements for _ in range(r.count)]
        units = np.maximum.reduceat(
            row_norms(self.matrix) * np.concatenate([[], *each]), self.starts
        )
        # Dividing rows by a moderately large unit would only loosen the engine's tolerance on them.
        return np.where(units > 0, np.maximum(np.minimum(units, 1), 1e-3 * units), 1)

    @property
    def is_large(self) -> bool:
        """Whether rounds cost enough that it pays to make them few."""
        return len(self.requirements) > 50

    def assess(self, x: Array) -> Assessment:
        """Judge a point against the laws themselves."""
        coefficients = self.matrix @ x
        excess, spread = np.empty((2, len(self.requirements)))
        for law, p, numbers, places in self.batches:
            fixed, random = coefficients[places[:, 0]], coefficients[places[:, 1:]]
            spreads = spread[numbers] = law.frame.spread(random)
            found = fixed + self.verifier.quantile_bound(law, random, p)
            close = found > -NEAR * spreads
            if close.any():
                found[close] = fixed[close] + self.verifier.quantiles(law, random[close], p)
            excess[numbers] = found
        for number in self._joint:
            requirement = self.requirements[number]
            rows, law = requirement.rows(coefficients), requirement.law
            scales = row_scales(law, rows, self.units[number])
            spread[number] = scales.max()
            quantile = self.verifier.joint_quantile(law, rows / scales[:, None], requirement.p)
            excess[number] = quantile * spread[number]
        return Assessment(x, coefficients, excess, spread, self._rounding(x, spread))

    def _rounding(self, x: Array, spread: Array) -> Array:
        sizes = (self._magnitudes @ np.abs(x))[self.starts]
        tolerance = np.minimum(1e-8, 1e-5 * self.units)
        # A constant term shows the scale, so a constraint that is tiny throughout is not noise.
        tolerance = np.minimum(tolerance, np.where(self._has_constant, 1e-5 * (sizes + spread), 1))
        return tolerance + np.clip(
            np.where(spread > 0, 1e-3 * spread, np.inf), 1e-15 * sizes, 1e-13 * sizes
        )

    @cached_property
    def _has_constant(self) -> Array:
        return np.abs(self.matrix @ (np.arange(self.matrix.shape[1]) == 0))[self.starts] > 1e-14

    @cached_property
    def _joint(self) -> list[int]:
        return [k for k, requirement in enumerate(self.requirements) if requirement.count > 1]

    @cached_property
    def free_columns(self) -> dict[int, tuple[int, float]]:
        """Requirements that a variable of their own can meet exactly, as in a quantile objective.

        Such a variable is in no other row. Each comes with its column and its coefficient.
        """
        program = self.program
        uses = np.bincount(
            np.r_[self.matrix.indices, program.matrix.indices], minlength=len(program.cost)
        )
        alone = (uses == 1) & ~program.integer & (program.lower < program.upper)
        found = {}
        if program.nonlinear is None and alone.any():
            fixed_parts = self.matrix[self.starts].tocoo()
            for number, column, weight in zip(fixed_parts.row, fixed_parts.col, fixed_parts.data):
                loosens = program.upper if weight < 0 else -program.lower
                is_priced = program.cost[column] * weight < 0 and loosens[column] == np.inf
                if alone[column] and is_priced and self.requirements[number].count == 1:
                    found[int(number)] = int(column), float(weight)
        return found

    def tightened(self, seen: Assessment) -> Assessment:
        """The point with each free variable moved to just meet its requirement."""
        if not self.free_columns:
            return seen
        x, excess = seen.x.copy(), seen.excess.copy()
        for number, (column, weight) in self.free_columns.items():
            # A hair of room, so that rounding cannot fail an observation at the limit.
            room = 1e-12 * (abs(weight * x[column]) + abs(excess[number]) + seen.spread[number])
            moved = x[column] - (excess[number] + room) / weight
            moved = min(max(moved, self.program.lower[column]), self.program.upper[column])
            excess[number] += weight * (moved - x[column])
            x[column] = moved
        return seen._replace(x=x, excess=excess)


def row_scales(law: Law, rows: Array, unit: float) -> Array:
    """What to divide each row by, so that rows of a joint constraint can be compared."""
    spreads = law.frame.spread(rows[:, 1:])
    return np.maximum(spreads, 1e-3 * min(unit, spreads.max() or unit))


def _parts(constraint: ChanceConstraintData, law: Law, count: int) -> list[tuple[list[int], float]]:
    """Which inequalities hold together, and with what probability."""
    p = constraint.p
    if count == 1:
        return [([0], p)]
    risks = split_risk(constraint)
    if isinstance(law, WorstCase):
        # Moments say too little of the dependence to improve on splitting the risk.
        return [([number], 1 - risk if risk else p) for number, risk in enumerate(risks)]
    random = [number for number, risk in enumerate(risks) if risk]
    return [([number], p) for number, risk in enumerate(risks) if not risk] + [(random, p)] * bool(
        random
    )
