"""Clarabel for rounds that have cones, and HiGHS for those that do not."""

from __future__ import annotations

import importlib.util
import time
from functools import cached_property, partial

import numpy as np

from ...arrays import Array
from ...lazy import scipy
from .highs import HighsEngine
from .master import Duals, Master, Solution, Status

# Clarabel's own regularisation, 1e-8, breaks down when free variables are only in equalities.
_ATTEMPTS = ((2e-8, 2), (1e-7, 10))
_OUTCOMES = {
    "PrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
    "MaxTime": Status.OUT_OF_TIME,
}
# An interior-point method loses its accuracy to a bound this large, so it is checked afterwards.
_FORMALITY = 1e9


class ConeFailure(Exception):
    """Clarabel gave up, so the cones must be written as linear rows."""


def has_clarabel() -> bool:
    """Whether the optional cone solver is installed."""
    try:
        return importlib.util.find_spec("clarabel") is not None
    except (ImportError, ValueError):
        return False


class ClarabelEngine:
    def __init__(self, master: Master) -> None:
        self.master = master

    @cached_property
    def linear(self) -> HighsEngine:
        return HighsEngine(self.master, {})

    def solve(self, box: float | None, seconds: float) -> Solution:
        master = self.master
        # In a large model, a central solution violates fewer new constraints than a vertex does.
        sizes = master.cones()[0]
        if not (len(sizes) or master.prefers_interior or master.hessian() is not None):
            return self.linear.solve(box, seconds)
        import clarabel

        lower, upper = master.bounds(box)
        form = _StandardForm(master, lower, upper, keeps_all_bounds=box is not None)
        cones = [clarabel.ZeroConeT(form.equalities), clarabel.NonnegativeConeT(form.inequalities)]
        cones += map(clarabel.SecondOrderConeT, sizes.tolist())
        scale = np.abs(np.r_[form.cost, form.squares.data]).max(initial=0) or 1
        deadline = time.monotonic() + seconds
        for regularisation, refinements in _ATTEMPTS:
            settings = clarabel.DefaultSettings()
            settings.verbose, settings.time_limit = False, max(deadline - time.monotonic(), 1e-3)
            settings.static_regularization_constant = regularisation
            settings.iterative_refinement_max_iter = refinements
            settings.tol_gap_abs = settings.tol_gap_rel = 1e-8 / np.clip(scale, 1, 100)
            problem = form.squares / scale, form.cost / scale, form.matrix, form.sides, cones
            found = clarabel.DefaultSolver(*problem, settings).solve()
            status = str(found.status).removeprefix("Almost")
            if status == "DualInfeasible" and form.has_dropped_bounds:
                break
            if status in _OUTCOMES:
                return Solution(_OUTCOMES[status], is_proved=status == str(found.status))
            x = lower.copy()
            x[form.free] = found.x
            # "Almost solved" can be far from the optimum, so the gap is judged here.
            gap = abs(found.obj_val - found.obj_val_dual) * scale
            # Its dual counts as feasible by the largest cost, which may dwarf the objective.
            doubt = form.dual_error(np.array(found.x), scale * np.array(found.z))
            is_close = gap <= 1e-6 * max(abs(found.obj_val) * scale, min(scale, 1))
            if status == "Solved" and is_close and found.r_dual < 1e-7 and self._keeps_model(x):
                duals = partial(form.duals, x, scale * np.array(found.z))
                model = master.model
                bound = model.objective_at(x[: len(model.cost)]) - (gap + doubt) * model.cost_unit
                return Solution(Status.OPTIMAL, x, bound, duals)
        raise ConeFailure(status)

    def _keeps_model(self, x: Array) -> bool:
        """An interior-point method measures its error against the largest number in the model."""
        model = self.master.model
        own = np.clip(x[: len(model.cost)], model.lower, model.upper)
        rows, allowed = model.matrix @ own, 1e-7 * (1 + abs(model.matrix) @ np.abs(own))
        return bool(np.abs(own - x[: len(own)]).max() < 1) and bool(
            ((rows >= model.row_lower - allowed) & (rows <= model.row_upper + allowed)).all()
        )


class _StandardForm:
    """``sides - matrix @ x`` in the cones, over the columns that are free."""

    def __init__(self, master: Master, lower: Array, upper: Array, keeps_all_bounds: bool):
        self.master, self.free = master, lower < upper
        model, free, fixed = master.model, self.free, np.where(lower < upper, 0, lower)
        self.handles, added, added_lower = master.rows()
        own, count = model.matrix, int(free.sum())
        values = np.r_[own.data, added.data, np.ones(count)]
        columns = np.r_[own.indices, added.indices, np.flatnonzero(free)]
        ends = own.nnz + added.nnz + 1 + np.arange(count)
        starts = np.r_[own.indptr, own.nnz + added.indptr[1:], ends]
        rows = scipy.sparse.csr_array((values, columns, starts), (len(starts) - 1, len(free)))
        low = np.r_[model.row_lower, added_lower, lower[free]]
        high = np.r_[model.row_upper, np.zeros(len(added_lower)), upper[free]]
        equal, limit = low == high, np.inf if keeps_all_bounds else _FORMALITY
        chosen = [
            np.flatnonzero(x) for x in (equal, ~equal & (high < limit), ~equal & (low > -limit))
        ]
        sizes = np.r_[-low, high]
        self.has_dropped_bounds = bool(((sizes >= limit) & (sizes < np.inf)).any())
        self.origins = np.concatenate(chosen)
        self.signs = np.repeat([1.0, 1.0, -1.0], [len(x) for x in chosen])
        self.first_bound = len(low) - count
        self.equalities, self.inequalities = len(chosen[0]), len(self.signs) - len(chosen[0])
        linear, height = rows[self.origins].tocoo(), len(self.signs)
        entries = [(linear.data * self.signs[linear.row], linear.row, linear.col)]
        sizes, cones = master.cones()
        entries.append((-cones.values, height + cones.rows, cones.columns))
        height += int(sizes.sum())
        self.entries = values, places, columns = tuple(map(np.concatenate, zip(*entries)))
        sides = np.r_[high[chosen[0]], high[chosen[1]], -low[chosen[2]]]
        self.sides = np.pad(sides, (0, height - len(sides)))
        self.sides -= np.bincount(places, values * fixed[columns], height)
        kept = free[columns] & (values != 0)
        index = places[kept], (np.cumsum(free) - 1)[columns[kept]]
        self.matrix = scipy.sparse.csc_matrix((values[kept], index), (height, count))
        self.cost, self.squares = master.cost()[free], scipy.sparse.csc_matrix((count, count))
        if (hessian := master.hessian()) is not None:
            self.cost += (hessian @ fixed)[free]
            self.squares = scipy.sparse.csc_matrix(scipy.sparse.triu(hessian[free][:, free]))

    def dual_error(self, x: Array, multipliers: Array) -> float:
        """By how much the multipliers' failure to price each column may overstate the bound."""
        curved = self.squares @ x + self.squares.T @ x - self.squares.diagonal() * x
        return float(np.abs(self.cost + curved + self.matrix.T @ multipliers) @ np.abs(x))

    def duals(self, x: Array, multipliers: Array) -> Duals:
        """For the columns that there were at the time. More may have been added since."""
        model, hessian = self.master.model, self.master.hessian()
        multipliers[: len(self.origins)][self.origins >= self.first_bound] = 0
        values, places, columns = self.entries
        reduced = self.master.cost()[: len(x)] + np.bincount(
            columns, values * multipliers[places], len(x)
        )
        reduced += 0 if hessian is None else hessian[: len(x), : len(x)] @ x
        weights = -self.signs * multipliers[: len(self.signs)]
        rows = np.bincount(self.origins, weights, self.first_bound)
        own, added = np.split(rows, [len(model.row_lower)])
        by_handle = dict(zip(self.handles.tolist(), added.tolist()))
        return Duals(own * model.cost_unit, reduced * model.cost_unit, by_handle)
