"""A chance constraint as the numbers that the approximations take."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..approximations.inequality import Inequality
from ..arrays import Array, row_norms
from ..components.chance.chance_data import ChanceConstraintData
from ..components.forms.form import Form
from ..components.lookup import enclosing_disjuncts
from ..distributions.laws.law import Law
from ..errors import ChanceError
from ..solver.reading.deterministic import Deterministic
from ..solver.reading.problem import Problem
from ..solver.reading.verifier import Verifier
from .bounds import feature_bounds

# Within this range, a constant over the coefficients beside it needs no look at the whole model.
_ORDINARY = 1e-4, 1e6
# About twenty times the tolerance of a usual solver.
_TINY = 2e-6


class VariableScales:
    """The size of each Var, where the model as a whole shows it to be far from one."""

    def __init__(self, model: Any, constraints: Sequence[ChanceConstraintData]) -> None:
        self.model, self.constraints = model, constraints
        self._objective_size = 0.0

    @cached_property
    def _sizes(self) -> dict[int, float]:
        try:
            problem = Problem(Deterministic(self.model), self.constraints, Verifier(None, 0))
        except ValueError:  # A Param has no value yet, say. Rows can still be written.
            return {}
        sizes = problem.column_sizes().tolist()
        extreme = [(k, v) for k, v in problem.model.variables if not 1e-3 < sizes[k] < 1e5]
        self._objective_size = max(np.abs(problem.model.cost * sizes)[1:], default=0)
        return {id(variable): sizes[k] for k, variable in extreme}

    def check_optimum_can_be_found(self, form: Form) -> None:
        """Rows that are scaled up to be safe have duals that are as much smaller."""
        tiny = [v for v in form.variables if self.of(v) < _TINY] if "_sizes" in vars(self) else []
        if tiny and 0 < self._objective_size < _TINY:
            raise ChanceError(
                f"'{tiny[0].name}' and the objective are about {self.of(tiny[0]):.0e} in size, "
                "which is within a solver's tolerances. Change their units, or use the chance "
                "solver, which scales for itself."
            )

    def of(self, factor: Any) -> float:
        return self._sizes.get(id(factor), 1.0)


class ModelFeatures:
    """What the model says of the features of one constraint."""

    def __init__(self, constraint: ChanceConstraintData, scales: VariableScales) -> None:
        self.constraint, self.form, self.scales = constraint, constraint.form, scales

    @cached_property
    def sizes(self) -> Array:
        sizes = self.form.parameter_sizes()
        if self._may_be_extreme(sizes):
            sizes *= [math.prod(map(self.scales.of, feature)) for feature in self.form.features]
        return sizes

    def _may_be_extreme(self, sizes: Array) -> bool:
        """Whether its constant term, or the lack of one, suggests decisions far from one."""
        form, largest = self.form, [0.0, 0.0]
        frame = form.law().frame
        quantities = np.append(1, np.abs(frame.centre) + row_norms(frame.factor))
        moves = np.array([any(not each.is_fixed() for each in f) for f in form.features])
        for rows, columns, values in form.inequalities:
            terms = np.abs(values) * sizes[rows] * quantities[columns]
            for k, chosen in enumerate((~moves[rows], moves[rows])):
                largest[k] = max(largest[k], terms[chosen].max(initial=0))
        return not _ORDINARY[0] * largest[1] < largest[0] < _ORDINARY[1] * largest[1]

    @cached_property
    def lasting_box(self) -> tuple[Array, Array]:
        return feature_bounds(self.form.features, trust_values=False)

    @cached_property
    def bounding_box(self) -> tuple[Array, Array] | None:
        return feature_bounds(self.form.features) if enclosing_disjuncts(self.constraint) else None

    def are_linear(self, rows: Array) -> bool:
        for row in np.unique(rows):
            moving = [each for each in self.form.features[row] if each.is_potentially_variable()]
            if len(moving) > 1 or (moving and moving[0].polynomial_degree() not in (0, 1)):
                return False
        return True


def inequalities_of(features: ModelFeatures, law: Law, levels: list[float]) -> list[Inequality]:
    """The inequalities of a constraint, each with its own probability."""
    return [
        Inequality(law, p, *features.form.matrices(number), features)
        for number, p in enumerate(levels)
    ]
