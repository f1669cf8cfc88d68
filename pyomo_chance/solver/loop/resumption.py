"""Going on from the rows of a model's last solve, as a persistent solver does.

A new forecast changes the deterministic part of a converted model and seldom its limits, so what
the trackers have learnt of those still holds.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ..engines.choice import Setup
from ..engines.subproblem import Subproblem
from ..reading.problem import Problem
from .tracking import Tracking

# Rows gather from solve to solve. Past this many times their first size, a fresh start is faster.
_MOST_GROWTH = 2


class LastRows(NamedTuple):
    tracking: Tracking
    #: The size that the subproblem had after the first of these solves.
    first_size: int

    def fits(self, problem: Problem, setup: Setup) -> bool:
        """Whether each tracker would be written the same for this problem."""
        tracking, old = self.tracking, self.tracking.problem
        if (setup.takes_cones, setup.tol) != (tracking.subproblem.takes_cones, tracking.tol):
            return False
        if tracking.subproblem.size > _MOST_GROWTH * self.first_size:
            return False
        if _keys(old) != _keys(problem):
            return False
        model, earlier = problem.model, old.model
        if list(map(id, model.terms[1:])) != list(map(id, earlier.terms[1:])):
            return False
        if (model.hessian is None) != (earlier.hessian is None) or not can_resume(problem):
            return False
        if not all(map(np.array_equal, (model.lower, model.upper), (earlier.lower, earlier.upper))):
            return False
        is_changed = _changed_requirements(old, problem)
        return not is_changed[list(tracking.trackers)].any()

    def subproblem_for(self, problem: Problem) -> Subproblem:
        """With the trackers' rows alone."""
        subproblem = self.tracking.subproblem
        subproblem.retire([each for each in self.tracking.plain_rows if each in subproblem.rows])
        subproblem.model, subproblem.is_elastic = problem.model, False
        return subproblem


def can_resume(problem: Problem) -> bool:
    """Other searches choose among points or plans, and an old choice would mislead them."""
    model = problem.model
    if model.integer.any() or model.squares or not model.is_linear:
        return False
    return all(each.law.continuous and each.count == 1 for each in problem.requirements)


def _keys(problem: Problem) -> list[tuple]:
    return [(id(r.constraint), id(r.law), r.p, r.start) for r in problem.requirements]


def _changed_requirements(old: Problem, new: Problem) -> Array:
    differences = np.diff((old.matrix != new.matrix).indptr)
    return np.add.reduceat(differences, new.starts) > 0
