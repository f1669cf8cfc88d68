"""The exact model of a requirement on few points: one binary for each that may be given up."""

from __future__ import annotations

import numpy as np
from pyomo.core import value

from ..lazy import scipy
from ..transforms.scenario import MissingBound, Ranges, scenario_plan
from .problem import Assessment
from .tracker import Tracker


class TooLarge(Exception):
    """The scenario model cannot be written, or would take too long."""


class ScenarioTracker(Tracker):
    is_outer = is_passive = True

    def write(self, ranges: Ranges, budget: int) -> int:
        """Write the rows if they fit in a budget of binaries, and return how much they use."""
        atoms, constraint = self.law.atoms, self.requirement.constraint
        assert atoms is not None
        atoms = atoms.distinct() if len(atoms.points) < 5000 or atoms.has_repeats() else atoms
        # In low rank, few of the points need a binary.
        if len(atoms.points) > budget * (1 if self.law.dimension > 3 else 10):
            raise TooLarge
        try:
            plan = scenario_plan(constraint, atoms, self.p, ranges.of(constraint))
        except MissingBound as error:
            raise TooLarge from error
        if len(plan.bounds) > budget:
            raise TooLarge
        switches = self.master.add_columns(len(plan.bounds), 0, 1, integer=True)
        features = self.problem.features_of(constraint)
        to_columns = scipy.sparse.block_diag(
            [features, scipy.sparse.identity(len(switches))], "csr"
        )
        rows = scipy.sparse.lil_array(plan.rows)
        for row, coefficient, switch in plan.symbolic_terms:
            rows[row, features.shape[0] + switch] += value(coefficient)
        columns = np.r_[np.arange(features.shape[1]), switches]
        self.master.add_rows(columns, rows.tocsr() @ to_columns)
        if plan.definitions is not None:
            self.master.add_rows(columns, plan.definitions @ to_columns)
        return len(switches)

    def seed(self) -> None:
        pass

    def update(self, seen: Assessment) -> bool:
        return True
