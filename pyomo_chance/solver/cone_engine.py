"""Clarabel for rounds that have cones, and HiGHS for those that do not."""

from __future__ import annotations

import importlib.util
import time
from functools import cached_property

import numpy as np

from ..arrays import Array, Matrix
from ..lazy import scipy
from .highs_engine import HighsEngine
from .master import Master, Solution

# Clarabel's own regularisation, 1e-8, breaks down when free variables are only in equalities.
_ATTEMPTS = ((2e-8, 2), (1e-7, 10))
_OUTCOMES = {"PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded", "MaxTime": "stopped"}


class ConeFailure(Exception):
    """Clarabel gave up, so the cones must be written as linear rows."""


def has_clarabel() -> bool:
    """Whether the optional cone solver is installed."""
    try:
        return importlib.util.find_spec("clarabel") is not None
    except (ImportError, ValueError):
        return False


class ConeEngine:
    def __init__(self, master: Master) -> None:
        self.master = master

    @cached_property
    def linear(self) -> HighsEngine:
        return HighsEngine(self.master, {})

    def solve(self, box: float | None, seconds: float) -> Solution:
        # In a large model, a central solution violates fewer new constraints than a vertex does.
        if not self.master.norms and not (self.master.prefers_interior and self.master.takes_cones):
            return self.linear.solve(box, seconds)
        import clarabel

        lower, upper = self.master.bounds(box)
        free = lower < upper
        matrix, sides, equalities, inequalities = self._standard_form(lower, upper, free)
        cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(inequalities)]
        cones += [
            clarabel.SecondOrderConeT(n.matrix.shape[0] + 1) for n in self.master.norms.values()
        ]
        no_squares = scipy.sparse.csc_matrix((free.sum(), free.sum()))
        cost = self.master.cost()[free]
        scale, deadline = np.abs(cost).max(initial=0) or 1, time.monotonic() + seconds
        for regularisation, refinements in _ATTEMPTS:
            settings = clarabel.DefaultSettings()
            settings.verbose, settings.time_limit = False, max(deadline - time.monotonic(), 1e-3)
            settings.static_regularization_constant = regularisation
            settings.iterative_refinement_max_iter = refinements
            settings.tol_gap_abs = settings.tol_gap_rel = 1e-8 / np.clip(scale, 1, 100)
            solver = clarabel.DefaultSolver(
                no_squares, cost / scale, matrix, sides, cones, settings
            )
            found = solver.solve()
            status = str(found.status).removeprefix("Almost")
            if status in _OUTCOMES:
                return Solution(_OUTCOMES[status])
            x = lower.copy()
            x[free] = found.x
            # "Almost solved" can be far from the optimum, so the gap is judged here.
            gap = abs(found.obj_val - found.obj_val_dual) * scale
            is_close = gap <= 1e-6 * max(abs(found.obj_val) * scale, min(scale, 1))
            if status == "Solved" and is_close and found.r_dual < 1e-7 and self._keeps_program(x):
                return Solution("optimal", x)
        raise ConeFailure(status)

    def _keeps_program(self, x: Array) -> bool:
        """An interior-point method measures its error against the largest number in the model."""
        program = self.master.program
        own = np.clip(x[: len(program.cost)], program.lower, program.upper)
        rows, allowed = program.matrix @ own, 1e-7 * (1 + abs(program.matrix) @ np.abs(own))
        return bool(
            ((rows >= program.row_lower - allowed) & (rows <= program.row_upper + allowed)).all()
        )

    def _standard_form(
        self, lower: Array, upper: Array, free: Array
    ) -> tuple[Matrix, Array, int, int]:
        """A and b with b - Ax in the cones, over the free columns; and the linear cones' sizes."""
        master, program, width = self.master, self.master.program, len(lower)
        added, added_lower = master.stacked(list(master.rows))
        own, count = program.matrix, int(free.sum())
        values = np.r_[own.data, added.data, np.ones(count)]
        columns = np.r_[own.indices, added.indices, np.flatnonzero(free)]
        starts = np.r_[
            own.indptr, own.nnz + added.indptr[1:], own.nnz + added.nnz + 1 + np.arange(count)
        ]
        rows = scipy.sparse.csr_array((values, columns, starts), (len(starts) - 1, width))
        low = np.r_[program.row_lower, added_lower, lower[free]]
        high = np.r_[program.row_upper, np.zeros(len(added_lower)), upper[free]]
        equal = low == high
        chosen = [
            np.flatnonzero(x) for x in (equal, ~equal & (high < np.inf), ~equal & (low > -np.inf))
        ]
        signs = np.repeat([1.0, 1.0, -1.0], [len(x) for x in chosen])
        linear = rows[np.concatenate(chosen)].tocoo()
        entries, height = [(linear.data * signs[linear.row], linear.row, linear.col)], len(signs)
        for bound, used, matrix in master.norms.values():
            inner = scipy.sparse.coo_array(matrix)
            entries += [
                ([-1.0], [height], [bound]),
                (-inner.data, height + 1 + inner.row, used[inner.col]),
            ]
            height += matrix.shape[0] + 1
        values, places, columns = map(np.concatenate, zip(*entries))
        sides = np.r_[
            high[chosen[0]], high[chosen[1]], -low[chosen[2]], np.zeros(height - len(signs))
        ]
        sides -= np.bincount(places, values * np.where(free, 0, lower)[columns], height)
        kept = free[columns] & (values != 0)
        index = places[kept], (np.cumsum(free) - 1)[columns[kept]]
        matrix = scipy.sparse.csc_matrix((values[kept], index), (height, count))
        return matrix, sides, len(chosen[0]), len(signs) - len(chosen[0])
