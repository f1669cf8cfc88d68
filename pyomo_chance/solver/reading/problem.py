"""All chance constraints as one sparse map from x to their coefficients, judged in batches."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Array, Matrix, row_norms
from ...components.chance.chance_data import ChanceConstraintData
from ...lazy import scipy
from .. import budgets
from ..batches.batch import Batch
from ..batches.kinds import batches_of
from . import scaling
from .constraints import read_constraints
from .deterministic import Deterministic
from .requirement import Assessment, Requirement, Shape
from .verifier import Verifier


class Problem:
    """The deterministic part of a model, and its requirements."""

    def __init__(
        self,
        model: Deterministic,
        constraints: Sequence[ChanceConstraintData],
        verifier: Verifier,
        as_expressions: Mapping[int, Any] | None = None,
    ) -> None:
        self.model, self.verifier = model, verifier
        read = read_constraints(model, constraints, verifier, as_expressions or {})
        self.requirements, self.matrix, self.features, self.feature_rows = read

    def changed(self, **parts: Any) -> Problem:
        """The same problem with another ``model``, ``matrix`` or list of ``requirements``."""
        twin = object.__new__(Problem)
        for name in ("model", "verifier", "requirements", "matrix", "features", "feature_rows"):
            setattr(twin, name, parts.get(name, getattr(self, name)))
        return twin

    def relaxed(self) -> Problem:
        """A relaxation of what was posed, where some requirements are stricter than that."""
        kept = [k for k, r in enumerate(self.requirements) if not r.law.rests_on_draws]
        problem = self.only(kept)
        unsplit = [replace(r, p=r.asked, share=None) for r in problem.requirements]
        return problem.changed(requirements=unsplit)

    def with_rows_apart(self) -> Problem:
        """A relaxation: each row of a joint requirement by itself."""
        rows = [r.row(k) for r in self.requirements for k in range(r.count)]
        return self.changed(requirements=rows)

    def only(self, numbers: Sequence[int]) -> Problem:
        """A relaxation: some of the requirements, without the others."""
        kept: list[Requirement] = []
        rows: list[int] = []
        for requirement in map(self.requirements.__getitem__, numbers):
            kept.append(replace(requirement, start=len(rows)))
            rows += range(requirement.start, requirement.stop)
        return self.changed(requirements=kept, matrix=self.matrix[np.array(rows, int)])

    def at_level(self, number: int, p: float) -> Problem:
        """The same problem with one requirement at another probability."""
        requirements = list(self.requirements)
        requirements[number] = requirements[number].at_level(p)
        return self.changed(requirements=requirements)

    def with_integers(self, fixed_at: Array | None) -> Problem:
        """The same problem with its integers fixed at a point, or else relaxed."""
        model, whole = copy.copy(self.model), self.model.integer
        model.integer = np.zeros_like(whole)
        if fixed_at is None or not whole.any():
            return self.changed(model=model)
        lower, upper = (np.where(whole, fixed_at, x) for x in (model.lower, model.upper))
        return self.changed(model=model).within(lower, upper)

    def within(self, lower: Array, upper: Array) -> Problem:
        """The same problem with other bounds. The columns that they fix join the constant."""
        model, places = copy.copy(self.model), np.arange(len(lower))
        # A function of the Vars has the value that they give it, whatever its column's bounds.
        lower, upper = (
            np.where(model.is_derived, *x) for x in ((model.lower, lower), (model.upper, upper))
        )
        model.lower, model.upper, is_free = lower, upper, lower < upper
        entries = np.where(is_free, 1, lower), (places, places * is_free)
        matrix = self.matrix @ scipy.sparse.csr_array(entries, (len(lower), len(lower)))
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return self.changed(model=model, matrix=matrix)

    def rescaled(self) -> Problem:
        """A linear problem with its variables and rows in units of about their own size."""
        problem = self._scaled(self.column_sizes())._with_even_rows()
        scales = np.ones(len(self.model.cost))
        for number, (column, weight) in problem.free_columns.items():
            scales[column] = scaling.power_of_two(problem.units[number] / abs(weight))
        problem = problem._scaled(np.where((scales < 1e-2) | (scales > 1e2), scales, 1))
        model = problem.model
        model.row_scales = rows = scaling.row_scales(model.matrix)
        model.matrix = scaling.scaled(model.matrix, np.ones(len(scales)), 1 / rows)
        model.row_lower, model.row_upper = model.row_lower / rows, model.row_upper / rows
        return problem

    def _with_even_rows(self) -> Problem:
        """The rows of a joint requirement share one unit, so those far from the rest are scaled."""
        if not self.joint:
            return self
        spreads = np.maximum.reduceat(row_norms(self.matrix) * self._spreads, self.firsts)
        fixed = row_norms(self.matrix[self.firsts])
        scales, requirements = np.ones(len(spreads)), list(self.requirements)
        for number in self.joint:
            requirement = requirements[number]
            own = np.searchsorted(self.firsts, requirement.start) + np.arange(requirement.count)
            scales[own] = scaling.even_scales(spreads[own], fixed[own])
            by_inequality = dict(zip(requirement.inequalities, scales[own].tolist()))
            requirements[number] = replace(requirement, scales=by_inequality)
        rows = scales[np.cumsum(self.places == 0) - 1]
        matrix = scaling.scaled(self.matrix, np.ones(self.matrix.shape[1]), rows)
        return self.changed(requirements=requirements, matrix=matrix)

    def _scaled(self, scales: Array) -> Problem:
        if (scales == 1).all():
            return self
        model = copy.copy(self.model)
        model.matrix = scaling.scaled(model.matrix, scales)
        if model.hessian is not None:
            model.hessian = scaling.scaled(model.hessian, scales, scales)
        model.cost, model.scales = model.cost * scales, model.scales * scales
        model.lower, model.upper = model.lower / scales, model.upper / scales
        matrix, features = (scaling.scaled(each, scales) for each in (self.matrix, self.features))
        return self.changed(model=model, matrix=matrix, features=features)

    def column_sizes(self) -> Array:
        """About how large each column is, where that is far from one."""
        centres = self._for_each_row(lambda law: np.append(1, law.frame.centre))

        def by_inequality(weights: Array) -> Matrix:
            entries = weights, np.arange(len(weights)), np.r_[self.firsts, len(weights)]
            return scipy.sparse.csr_array(entries, (len(self.firsts), len(weights)))

        at_centre = by_inequality(centres) @ self.matrix
        sizes = by_inequality(np.abs(centres) + self._spreads) @ self._sizes
        return scaling.column_scales(self.model, at_centre, sizes, self.is_risky)

    def _for_each_row(self, of_law: Any) -> Array:
        values = {law: of_law(law) for law in {r.law for r in self.requirements}}
        sizes = np.cumsum([0, *map(len, values.values())]).tolist()
        offset_of = dict(zip(values, sizes))
        offsets = np.array([offset_of[r.law] for r in self.requirements], int)
        return np.concatenate([[], *values.values()])[offsets[self.owners] + self.places]

    @cached_property
    def places(self) -> Array:
        """For each row of the matrix, its place in its (b, a)."""
        return np.concatenate([np.empty(0, int), *(each.places for each in self.requirements)])

    @cached_property
    def owners(self) -> Array:
        """For each row of the matrix, the number of its requirement."""
        heights = np.diff(np.r_[self.starts, self.matrix.shape[0]])
        return np.repeat(np.arange(len(self.starts)), heights)

    @cached_property
    def firsts(self) -> Array:
        """The row of the matrix that gives b, for each inequality in turn."""
        return np.flatnonzero(self.places == 0)

    @cached_property
    def _spreads(self) -> Array:
        return self._for_each_row(lambda law: np.append(0, row_norms(law.frame.factor)))

    @cached_property
    def _sizes(self) -> Matrix:
        return abs(self.matrix)

    @cached_property
    def starts(self) -> Array:
        return np.array([requirement.start for requirement in self.requirements], int)

    def shape(self, number: int) -> Shape:
        if number in self._joint_shapes:
            return self._joint_shapes[number]
        shape = Shape(self.requirements[number], self.matrix, self.model)
        if shape.count > 1:
            self._joint_shapes[number] = shape
        return shape

    @cached_property
    def _joint_shapes(self) -> dict[int, Shape]:
        """These are few, and slow to read."""
        return {}

    @cached_property
    def batches(self) -> list[Batch]:
        return batches_of(self)

    def _gathered(self, of_batch: Callable[[Batch], Any], kind: type) -> Array:
        found: Array = np.zeros(len(self.requirements), kind)
        for batch in self.batches:
            found[batch.numbers] = of_batch(batch)
        return found

    @cached_property
    def batch_numbers(self) -> Array:
        """For each requirement, the place of its batch."""
        place_of = {batch: place for place, batch in enumerate(self.batches)}
        return self._gathered(place_of.__getitem__, int)

    @cached_property
    def is_convex(self) -> Array:
        """Marks the requirements whose cuts exclude no point that holds."""
        return self._gathered(lambda batch: batch.is_convex, bool)

    @cached_property
    def is_term(self) -> Array:
        return np.array([requirement.is_term for requirement in self.requirements], bool)

    @cached_property
    def is_sampled(self) -> Array:
        """Marks those whose cuts follow a sample."""
        return self._gathered(lambda batch: batch.is_sampled, bool)

    @cached_property
    def is_on_points(self) -> Array:
        """Marks the quantiles whose cuts follow a sample that is the law itself."""
        is_sampled = self.is_sampled.copy()
        for number in np.flatnonzero(is_sampled).tolist():
            requirement = self.requirements[number]
            is_sampled[number] = requirement.law.atoms is not None and not requirement.statistic
        return is_sampled

    @cached_property
    def is_right_hand_side(self) -> Array:
        """Marks those in which no random quantity multiplies a decision."""
        turns = (self._sizes @ np.arange(self.matrix.shape[1]) > 0) & (self.places > 0)
        return np.bincount(self.owners[turns], minlength=len(self.requirements)) == 0

    @cached_property
    def parts(self) -> dict[int, list[Requirement]]:
        """By the ``id`` of each chance constraint, the requirements that it became."""
        found = defaultdict(list)
        for requirement in self.requirements:
            found[id(requirement.constraint)].append(requirement)
        return found

    @cached_property
    def joint(self) -> list[int]:
        return [k for k, requirement in enumerate(self.requirements) if requirement.count > 1]

    @cached_property
    def is_small(self) -> bool:
        """Whether SLSQP can take it, with its dense matrices."""
        model = self.model
        return bool(
            model.is_linear
            and not (model.squares or model.integer.any())
            and (model.lower < model.upper).sum() <= budgets.DENSE_COLUMNS
            and model.matrix.shape[0] <= budgets.DENSE_ROWS
            and len(self.requirements) <= budgets.DENSE_REQUIREMENTS
        )

    @cached_property
    def large_joint(self) -> list[int]:
        """The joint requirements whose rows are too many, and too free, to be modelled together.

        SLSQP on all the points of a finite law needs no such model.
        """
        found = []
        for number in (k for k in self.joint if not self.is_right_hand_side[k]):
            requirement, columns = self.requirements[number], self.shape(number).columns
            size = requirement.count * (self.is_risky & ~self.model.integer)[columns].sum()
            if requirement.count <= budgets.JOINT_ROWS or size <= budgets.JOINT_SIZE:
                continue
            atoms = requirement.law.atoms
            if not (self.is_small and atoms and len(atoms.points) <= budgets.DRAWS.at(size)):
                found.append(number)
        return found

    @cached_property
    def spreads(self) -> Array:
        """For each column, about how much spread one unit of it adds to all the requirements."""
        return self._spreads @ self._sizes

    @cached_property
    def is_risky(self) -> Array:
        """Marks the columns that multiply a random quantity, and can change."""
        return (self.spreads > 0) & (self.model.lower < self.model.upper)

    def made_random_by(self, columns: Array) -> list[int]:
        """The requirements in which one of the marked columns multiplies a random quantity."""
        weights = self._spreads * (self._sizes @ (columns & self.is_risky).astype(float))
        return np.flatnonzero(np.add.reduceat(weights, self.starts)).tolist()

    @cached_property
    def units(self) -> Array:
        """For each requirement, the size of its random term when the decisions are about one."""
        units = np.maximum.reduceat(row_norms(self.matrix) * self._spreads, self.starts)
        # Dividing rows by a moderately large unit would only loosen the engine's tolerance on them.
        return np.where(units > 0, np.maximum(np.minimum(units, 1), 1e-3 * units), 1)

    def assess(self, x: Array) -> Assessment:
        """Judge a point against the laws themselves."""
        coefficients = self.matrix @ x
        excess, spread = np.empty((2, len(self.requirements)))
        for batch in self.batches:
            excess[batch.numbers], spread[batch.numbers] = batch.evaluate(x)
        return Assessment(x, coefficients, excess, spread, self._rounding(x, spread))

    def _rounding(self, x: Array, spread: Array) -> Array:
        sizes = (self._sizes @ np.abs(x))[self.starts]
        tolerance = np.minimum(1e-8, 1e-5 * self.units)
        # A constant term shows the scale, so a constraint that is tiny throughout is not noise.
        tolerance = np.minimum(tolerance, np.where(self._has_constant, 1e-5 * (sizes + spread), 1))
        return tolerance + np.clip(
            np.where(spread > 0, 1e-3 * spread, np.inf), 1e-15 * sizes, 1e-13 * sizes
        )

    @cached_property
    def _has_constant(self) -> Array:
        return (self._sizes @ (np.arange(self.matrix.shape[1]) == 0))[self.starts] > 1e-14

    @cached_property
    def free_columns(self) -> dict[int, tuple[int, float]]:
        """Requirements that a variable of their own can meet exactly, as in a quantile objective.

        Such a variable is in no other row. Each comes with its column and its coefficient.
        """
        model = self.model
        squared = [] if model.hessian is None else model.hessian.indices
        places = np.concatenate([self.matrix.indices, model.matrix.indices, squared]).astype(int)
        alone = np.bincount(places, minlength=len(model.cost)) == 1
        alone &= ~model.integer & (model.lower < model.upper)
        found = {}
        if not model.nonlinear and alone.any():
            fixed_parts = self.matrix[self.starts].tocoo()
            for number, column, weight in zip(fixed_parts.row, fixed_parts.col, fixed_parts.data):
                loosens = model.upper[column] if weight < 0 else -model.lower[column]
                is_priced = model.cost[column] * weight < 0 and loosens == np.inf
                requirement = self.requirements[number]  # A quantile moves one for one with b.
                is_quantile = requirement.count == 1 and requirement.statistic is None
                if alone[column] and is_priced and is_quantile:
                    found[int(number)] = int(column), float(weight)
        return found

    @cached_property
    def term_columns(self) -> dict[int, tuple[int, float]]:
        """The same for each term whose bound is in no other requirement. Rows may limit it."""
        numbers = np.flatnonzero(self.is_term).tolist()
        if not numbers or self.model.nonlinear:
            return {}
        counts, own = np.bincount(self.matrix.indices), self.matrix[self.starts[numbers]].tocoo()
        is_alone = (counts[own.col] == 1) & (self.model.lower < self.model.upper)[own.col]
        found = zip(*(x[is_alone].tolist() for x in (own.row, own.col, own.data)))
        return {numbers[row]: (column, weight) for row, column, weight in found}

    def tightened(self, seen: Assessment) -> Assessment:
        """The point with each free variable moved to just meet its requirement.

        So is each term's bound, unless that takes a row past its limit, even within a tolerance.
        """
        if self.term_columns:
            moved, model = self._moved(seen, self.free_columns | self.term_columns), self.model
            before, after = model.matrix @ seen.x, model.matrix @ moved.x
            low, high = np.minimum(model.row_lower, before), np.maximum(model.row_upper, before)
            hairs = 1e-11 * (abs(model.matrix) @ np.abs(seen.x))
            if ((low - hairs <= after) & (after <= high + hairs)).all():
                return moved
        return self._moved(seen, self.free_columns) if self.free_columns else seen

    def _moved(self, seen: Assessment, free: dict[int, tuple[int, float]]) -> Assessment:
        x, excess, numbers = seen.x.copy(), seen.excess.copy(), np.array(list(free))
        columns, weights = map(np.array, zip(*free.values()))
        # A hair of room, so that rounding cannot fail an observation at the limit.
        room = np.abs(weights * x[columns]) + np.abs(excess[numbers]) + seen.spread[numbers]
        moved = x[columns] - (excess[numbers] + 1e-12 * room) / weights
        moved = np.clip(moved, self.model.lower[columns], self.model.upper[columns])
        excess[numbers] += weights * (moved - x[columns])
        x[columns] = moved
        return seen._replace(x=x, excess=excess)
