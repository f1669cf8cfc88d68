"""Enough of a problem, at its answer, to tell later whether the model has changed."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays import Array
from ...components.forms.comparison import is_same
from ..reading.problem import Problem


class Fingerprint:
    """Its numbers are sorted, since the same model may be compiled in another order."""

    def __init__(self, problem: Problem, x: Array, back: Callable[[Any], Any]) -> None:
        model, constraints = problem.model, [back(x.constraint) for x in problem.requirements]
        sources = {id(x): x for each in constraints for x, _ in each.form.quantities}.values()
        self._laws = [part for source in sources for part in (source.laws, source.radii)]
        self._asked = [(each.p, each.confidence, each.form.terms) for each in constraints]
        self._subproblems = [each.form for each in constraints if each.form.is_by_outcome]
        rows, curved = model.matrix @ x, model.nonlinear.slacks(x)
        parts: list[Any] = [
            [(model.objective_at(x) - model.cost[0]) / model.cost_unit],
            model.cost[1:] / model.cost_unit,
            np.r_[x - model.lower, model.upper - x],
            np.r_[rows - model.row_lower, model.row_upper - rows, curved],
            problem.matrix @ x,
            np.ravel(abs(model.matrix).sum(axis=0)),
            np.ravel(abs(problem.matrix).sum(axis=0)),
        ]
        self._numbers = [np.sort(part) for part in parts]

    def matches(self, other: Fingerprint) -> bool:
        if len(self._laws) != len(other._laws) or self._asked != other._asked:
            return False
        if not all(map(is_same, self._subproblems, other._subproblems)):
            return False
        return all(map(operator.is_, self._laws, other._laws)) and all(
            one.shape == two.shape and np.allclose(one, two, rtol=1e-7, atol=1e-7)
            for one, two in zip(self._numbers, other._numbers)
        )
