"""The refinement loop: solve, judge the point against the laws, mend the rows, and repeat."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..distributions.elliptical import Elliptical
from ..errors import ChanceError
from ..transforms.plan import beside
from .bundle import Bundle
from .data import DataBundle, JointDataBundle
from .joint import JointBundle
from .master import Engine, Master, Solution
from .opening import Rows, centre_rows, exact_rows
from .problem import NEAR, Assessment, Problem
from .record import OutOfTime, Record
from .tracker import ConeTracker, Tracker

_PATIENCE = 30
_BOXES = (1e4, 1e7, 1e10)


@dataclass(frozen=True)
class Setup:
    """How to solve each round."""

    engine: Callable[[Master], Engine]
    takes_cones: bool
    tol: float


class Search:
    """One master problem and its trackers.

    With ``only``, the search minimises the excess of that one requirement in place of the cost.
    """

    def __init__(
        self, problem: Problem, setup: Setup, record: Record, only: int | None = None
    ) -> None:
        self.problem, self.setup, self.record, self.only = problem, setup, record, only
        self.master = Master(problem.program, setup.takes_cones)
        self.engine = setup.engine(self.master)
        self.trackers: dict[int, Tracker] = {}
        self.seen: Assessment | None = None
        self.stage = "refine"
        #: The lowest verified cost in the latest run.
        self.cost = math.inf
        self._passive = np.zeros(len(problem.requirements), bool)
        self._box = self._elastic_rounds = 0
        self._was_at_box = False
        self._is_relaxation = True
        exact = exact_rows(problem)
        self._write(exact)
        #: Requirements that are plain linear rows. They get a tracker only if rounding fails them.
        self.is_linear = np.zeros(len(problem.requirements), bool)
        self.is_linear[exact.numbers] = True
        self._centre_rows: dict[int, int] = {}
        if problem.is_large and only is None and not problem.program.integer.any():
            self._centres = centre_rows(problem, exact.numbers)
            self._centre_rows = dict(
                zip(self._centres.numbers.tolist(), self._write(self._centres))
            )
            self.master.prefers_interior = bool(self._centre_rows)

    def _write(self, rows: Rows) -> list[int]:
        if not len(rows.numbers):
            return []
        gives_way = np.ones(len(rows.numbers)) if self.only is None else rows.numbers == self.only
        columns = np.r_[np.arange(rows.matrix.shape[1]), self.master.elastic]
        return self.master.add_rows(columns, beside(rows.matrix, -1.0 * gives_way[:, None]))

    def _held_at_centre(self, seen: Assessment) -> Array:
        """Marks the requirements whose row at the centre binds."""
        held = np.zeros(len(self.is_linear), bool)
        if self._centre_rows:
            held[self._centres.numbers] = self._centres.matrix @ seen.x > seen.give - 1e-6
            held[list(self.trackers)] = False
        return held

    def track(self, number: int, kind: type[Tracker] | None = None) -> Tracker:
        """Start to model a requirement."""
        requirement = self.problem.requirements[number]
        law, is_joint = requirement.law, requirement.count > 1
        arguments = self.problem, number, self.master, self.setup.tol, self.only in (None, number)
        tracker = (kind or (JointBundle if is_joint else Bundle))(*arguments)
        if kind is None and isinstance(tracker, Bundle) and not tracker.is_exact:
            if law.atoms is not None:
                tracker = (JointDataBundle if is_joint else DataBundle)(*arguments)
            elif isinstance(law, Elliptical) and tracker.is_outer and tracker.needs_curvature:
                tracker = ConeTracker(*arguments)
        if number in self._centre_rows:
            self.master.retire([self._centre_rows.pop(number)])
        self.trackers[number], self._passive[number] = tracker, tracker.is_passive
        return tracker

    @property
    def is_outer(self) -> bool:
        """Whether its rows can be made a relaxation of the true problem."""
        is_linear = self.problem.program.nonlinear is None
        return is_linear and all(tracker.is_outer for tracker in self.trackers.values())

    def seed(self, numbers: list[int]) -> bool:
        """Model requirements that no point has violated yet. False if there were none left."""
        fresh = [
            number
            for number in numbers
            if number not in self.trackers and not self.is_linear[number]
        ]
        for number in fresh:
            tracker = self.track(number)
            tracker.seed()
            self._is_relaxation &= isinstance(tracker, ConeTracker)
        return bool(fresh)

    def run(self, most_rounds: int, needs_verified: bool = True) -> str:
        """Refine, and return one of: settled, infeasible, unbounded, stalled, unfinished."""
        self.cost, since = math.inf, 0
        constant = float(self.problem.program.cost[0])
        # Rounds on the draws of a long joint constraint are costly, and their last gains are noise.
        is_noisy = any(requirement.count > 10 for requirement in self.problem.requirements)
        gain, patience = (self.setup.tol, _PATIENCE // 3) if is_noisy else (1e-7, _PATIENCE)
        for _ in range(most_rounds):
            solution, kind = self._solve()
            if solution.x is None:
                return "infeasible"
            seen = self._assess(solution, kind)
            cost = self.record.offer(self.problem, seen) if self.only is None else math.inf
            since = 0 if cost < self.cost - gain * abs(cost - constant) else since + 1
            self.cost = min(self.cost, cost)
            self.record.log(
                self.problem, seen, self.stage if kind == "plain" else kind, len(self.trackers)
            )
            if solution.interrupted:
                raise KeyboardInterrupt
            if solution.status == "stopped":
                raise OutOfTime
            if kind == "elastic" and self._was_at_box:
                return "unbounded"  # The next box is more than the engine can handle.
            self._was_at_box = kind == "boxed" and cost < math.inf and self._reaches_box(seen)
            self._elastic_rounds = self._elastic_rounds + 1 if kind == "elastic" else 0
            if self._elastic_rounds > _PATIENCE and not self.is_outer:
                return "infeasible"
            if kind == "plain" and self.record.is_closed(self.setup.tol / 100):
                return "settled"
            is_settled = self._update(seen)
            self.master.is_elastic = False
            if is_settled and kind == "elastic":
                if self.only is not None or seen.give > 0:
                    return "infeasible"
            elif self._was_at_box or (is_settled and (cost < math.inf or not needs_verified)):
                if kind == "plain":
                    return "settled"
                if self._box == len(_BOXES) - 1:
                    return "unbounded"
                self._box += 1
            if since > patience and self.cost < math.inf and kind == "plain":
                return "stalled"
        return "unfinished"

    def start_at(self, seen: Assessment) -> None:
        """Model every requirement at a point, so that the search sets out from there."""
        for number in np.flatnonzero(~self.is_linear).tolist():
            self.track(number).update(seen)
        self._is_relaxation = False

    def _reaches_box(self, seen: Assessment) -> bool:
        return bool(np.abs(seen.x).max() >= 0.5 * _BOXES[self._box] * self.problem.program.size)

    def relax(self) -> None:
        """Take out all that could exclude a true solution, so the next round gives a bound."""
        for tracker in self.trackers.values():
            tracker.relax()
            tracker.set_margin(0)
        self._is_relaxation = True

    def _engine_solve(self, box: float | None = None) -> Solution:
        if self.record.seconds_left <= 0:
            raise OutOfTime
        solution = self.engine.solve(box, self.record.seconds_left)
        if solution.interrupted and solution.x is None:
            raise KeyboardInterrupt
        if solution.status == "stopped" and solution.x is None:
            raise OutOfTime
        return solution

    def _solve(self) -> tuple[Solution, str]:
        """A point, from the ``plain`` master, a ``boxed`` one, or an ``elastic`` one."""
        if self.only is None:
            solution = self._engine_solve()
            if solution.status == "unbounded" and self._seed_all():
                solution = self._engine_solve()
            if solution.status == "infeasible" and self._shed_margins():
                solution = self._engine_solve()
            if solution.x is not None:
                return solution, "plain"
            while solution.status == "unbounded":
                try:
                    boxed = self._engine_solve(_BOXES[self._box] * self.problem.program.size)
                except ChanceError:
                    if not self._box:
                        raise
                    break
                if boxed.x is not None:
                    return boxed, "boxed"
                if self._box == len(_BOXES) - 1:
                    break
                self._box += 1
        master = self.master
        master.is_elastic = True
        master.lower[master.elastic] = (
            0.0 if self.only is None else -1e3 * self.problem.program.size
        )
        master.upper[master.elastic] = math.inf
        self._shed_margins()
        solution = self._engine_solve()
        master.fix(master.elastic, 0)
        return solution, "elastic"

    def _seed_all(self) -> bool:
        count = len(self.problem.requirements)
        return count <= 200 and self.seed(list(range(count)))

    def _shed_margins(self) -> bool:
        """Margins can make a model infeasible that has little room, or none."""
        held = [tracker for tracker in self.trackers.values() if tracker.margin > 0]
        for tracker in held:
            tracker.shed_margin()
        return bool(held)

    def _assess(self, solution: Solution, kind: str) -> Assessment:
        assert solution.x is not None
        program = self.problem.program
        x = np.clip(solution.x[: len(program.cost)], program.lower, program.upper)
        x = program.with_whole_numbers(x)
        give = float(solution.x[self.master.elastic]) if kind == "elastic" else 0.0
        self.seen = self.problem.assess(x)._replace(give=give if abs(give) > 1e-8 else 0.0)
        # The optimum with no chance constraint at all is a bound, but too weak to report.
        is_telling = bool(self.trackers) or self.seen.is_verified
        is_telling = is_telling and not self._held_at_centre(self.seen).any()
        if kind == "plain" and self._is_relaxation and self.is_outer and is_telling:
            bound = solution.bound
            if bound is None and solution.status == "optimal":
                bound = program.objective_at(solution.x[: len(x)])
            self.record.bound = max(self.record.bound, -math.inf if bound is None else bound)
        return self.seen

    def _update(self, seen: Assessment) -> bool:
        """Mend the rows at this point. True if none needed it."""
        is_violated = seen.excess > seen.rounding
        is_tracked = np.zeros(len(is_violated), bool)
        is_tracked[list(self.trackers)] = True
        is_near = (seen.excess > -NEAR * seen.spread) & (seen.spread > 0) & ~self.is_linear
        wanted = is_violated | self._held_at_centre(seen)
        is_settled = not (wanted & ~is_tracked).any()
        # Once nothing is violated, there is no call to expand what merely comes close.
        wanted |= is_near & wanted.any()
        for number in np.flatnonzero(wanted & ~is_tracked).tolist():
            self.track(number).update(seen)
        for number in np.flatnonzero(is_tracked & (is_violated | ~self._passive)).tolist():
            is_settled &= self.trackers[number].update(seen)
        self._is_relaxation = all(tracker.is_relaxed for tracker in self.trackers.values())
        return is_settled
