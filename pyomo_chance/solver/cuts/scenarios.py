"""The exact model of a discrete requirement, with binaries for the outcomes given up."""

from __future__ import annotations

import numpy as np

from ...approximations.plan import Plan
from ...approximations.scenarios import Levels, big_m_plan, independent_levels_plan
from ...arrays import Array
from ...distributions.laws.atoms import drawn
from ...distributions.laws.law import default_sample_size
from ...errors import ChanceError
from ..reading.problem import Problem
from ..reading.requirement import Assessment, Shape
from .approximation import Approximation

# The binaries of right-hand sides are far easier than those of a big-M, and count for less.
_DISCOUNT = 10
# How many patterns of outcomes, or points in low rank, each binary of the budget stands for.
_PATTERNS_A_BINARY, _POINTS_A_BINARY = 30, 10
_FAILING_DRAWS = 30_000
_FIRST_STEP, _LAST_STEP = 2e-3, 0.1


class TooLarge(Exception):
    """The exact model cannot be written, or would take too long."""


def separate_levels(shape: Shape) -> Plan | None:
    """The exact rows of right-hand sides that each have a discrete law to themselves."""
    if not shape.is_right_hand_side or shape.law.continuous:
        return None
    return independent_levels_plan([shape.inequality(k) for k in range(shape.count)])


class Scenarios(Approximation):
    is_passive = True
    #: The share of the risk that is held back when draws stand in for the law.
    _held_back = 0.0

    @staticmethod
    def applies(problem: Problem, number: int) -> bool:
        requirement = problem.requirements[number]
        is_discrete = requirement.count > 1 and not requirement.law.continuous
        has_levels = is_discrete and problem.is_right_hand_side[number]
        return bool(problem.is_on_points[number] or has_levels)

    def write(self, budget: int, box: tuple[Array, Array]) -> int:
        """Write the rows if they fit in a budget of binaries, and return how much they use."""
        atoms, self.is_outer = self.law.atoms, True
        if atoms is None and (plan := separate_levels(self.shape)) is not None:
            if plan.binaries // _DISCOUNT > budget:
                raise TooLarge
            self.add_plan(plan)
            return plan.binaries // _DISCOUNT
        if atoms is None:
            self.is_outer = False
            size = default_sample_size(self.law, self.p, _FAILING_DRAWS)
            atoms = drawn(self.law, size, self.problem.verifier.seed)
        elif not self.shape.is_right_hand_side and (
            len(atoms.points) < 5000 or atoms.has_repeats()
        ):
            atoms = atoms.distinct()
        inequalities = [self.shape.inequality(k).under(atoms) for k in range(self.shape.count)]
        if self.shape.is_right_hand_side:
            self._levels = levels = Levels(inequalities)
            used = levels.binaries // _DISCOUNT
            if used > budget or len(levels.patterns) > budget * _PATTERNS_A_BINARY:
                raise TooLarge
            self.add_plan(levels.plan(self.p))
            return used
        if len(atoms.points) > budget * (1 if self.law.dimension > 3 else _POINTS_A_BINARY):
            raise TooLarge
        try:
            low, high = (bounds[self.shape.columns] for bounds in box)
            plan = big_m_plan(inequalities, (low, high), np.full(len(low), np.nan))
        except ChanceError as error:
            raise TooLarge from error
        if plan.binaries > budget:
            raise TooLarge
        self.add_plan(plan)
        return plan.binaries

    def update(self, seen: Assessment) -> bool:
        if self.is_outer or seen.is_elastic:
            self.keep_exact_margin(seen)
            return True
        # The draws were milder than those that verify, so fewer of them may fail.
        self._held_back += min(max(self._held_back, _FIRST_STEP), _LAST_STEP)
        self.clear()
        self.add_plan(self._levels.plan(self.p + (1 - self.p) * min(self._held_back, 1)))
        return False
