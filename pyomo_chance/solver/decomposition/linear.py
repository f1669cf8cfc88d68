"""The plan under the planes of subproblems, by the ordinary search."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...subproblems.planes import PlaneModel
from ..loop.outcome import Stop
from ..reading.deterministic import Deterministic
from ..reading.problem import Problem
from .search import Decomposition

# The stand-ins are only estimates, so they are not solved more closely than this.
_TOL = 3e-4
# As a share of each Var, or of the usual one if that is larger.
_FIRST_MOVE = 0.1


class LinearPlanner:
    def __init__(self, work: Decomposition) -> None:
        self.work, self._setup = work, work.setup
        self._region = TrustRegion(work.problem.model, work.decisions_in(work.stages))
        #: Whether each stand-in is a relaxation, which may give a bound.
        self._is_exact = all(x.table is not None and x.statistic.is_convex for x in work.stages)
        #: Whether the latest plan was far from the bound of its own stand-in.
        self._is_loose = False
        if not self._is_exact:
            tol = max(work.setup.tol, _TOL)
            self._setup = replace(work.setup.without_proof(), tol=tol, wants_global=False)

    def start(self) -> Array:
        return self.work.start

    def accept(self, x: Array) -> bool:
        """Go on from a plan at which the planes were right. False if the next may still gain."""
        return self.work.is_boxed or not (self._region.move_to(x) or self._is_loose)

    def plan(self, hint: Array) -> tuple[Array | None, Stop]:
        work, problem, unknown = self.work, self.work.stand_in(), self.work.unknown_costs
        found = work.best.aside()
        found.hint, found.takes_bounds = hint, all(x.statistic.is_convex for x in work.stages)
        if not (unknown or problem.model.nonlinear):
            found.offer(problem, problem.assess(hint))
            if self._region.has_limits and _averages_a_quantile(problem):
                near = found.within()  # Its points count in ``found`` too.
                near.hint = hint
                work.solve(self._region.of(problem), self._setup, near)
                # Other integers may need a long step of the rest.
                if near.x is not None and not problem.model.integer[1:].any():
                    work.is_boxed = False
                    return found.x, Stop.SETTLED
        stop, last, *_ = work.planned(problem, self._setup, found, work.solve, unknown)
        is_whole = all(x.is_complete and not x.offset for x in work.costings)
        if self._is_exact and is_whole and not work.is_boxed:
            if work.costings:
                # A margin on a cost is a share of its spread, which a rare penalty makes huge.
                self._is_loose = -np.inf < found.bound < found.to_beat(self._setup.tol)
                work.best.offer_bound(found.bound)
            else:
                work.best.offer_bounds_of(found)
        if stop is Stop.UNBOUNDED:
            return None, stop
        is_nearly = found.x is None and stop is not Stop.NO_POINT
        return (last.x if is_nearly and last is not None else found.x), stop


def _averages_a_quantile(problem: Problem) -> bool:
    laws = (each.law for each in problem.requirements)
    return any(isinstance(law, PlaneModel) and not law.statistic.is_convex for law in laws)


class TrustRegion:
    """Move limits about the last plan at which the planes were right.

    An averaged quantile is convex only nearby, so cuts from far away may rule out its optimum.
    """

    def __init__(self, model: Deterministic, is_limited: Array) -> None:
        self._model, self._is_limited = model, is_limited & ~model.integer
        self._move, self._limits = _FIRST_MOVE, np.full(len(is_limited), np.inf)
        self._centre = np.zeros(len(is_limited))

    @property
    def has_limits(self) -> bool:
        return bool(np.isfinite(self._limits).any())

    def of(self, problem: Problem) -> Problem:
        ends = self._centre - self._limits, self._centre + self._limits
        return problem.within(*(x.clip(problem.model.lower, problem.model.upper) for x in ends))

    def move_to(self, x: Array) -> bool:
        """True if a limit has stopped a step that changed the cost. The next is then wider."""
        before, now = (self._model.objective_at(each) for each in (self._centre, x))
        is_notable = abs(now - before) > _TOL * abs(now - self._model.cost[0])
        is_at_limit = np.isclose(np.abs(x - self._centre), self._limits, 1e-2, 0).any()
        was_stopped = bool(is_notable and is_at_limit)
        self._centre, self._move = x, 2 * self._move if was_stopped else _FIRST_MOVE
        sizes = np.abs(x) * self._is_limited
        usual = np.median(sizes[sizes > 0]) if sizes.any() else np.inf
        self._limits = np.where(self._is_limited, self._move * np.maximum(sizes, usual), np.inf)
        return was_stopped
