"""The rows of all requirements: which have trackers, and which get one next."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Array, beside
from ..engines.subproblem import Subproblem
from ..reading.problem import Problem
from ..reading.requirement import NEAR, Assessment, Shape
from ..trackers.base import Relation, Tracker
from ..trackers.cone import Cone
from ..trackers.curved import Curved
from ..trackers.cuts import Cuts
from ..trackers.factors import Factors
from ..trackers.held_points import HeldPoints
from ..trackers.joint import Joint
from ..trackers.lines import Lines
from ..trackers.plain_rows import Rows, centre_rows, exact_rows
from ..trackers.robust import Robust
from ..trackers.squares import cut_squares

#: A requirement gets the first of these that applies.
TRACKERS: tuple[type[Tracker], ...] = (Robust, Factors, Joint, Lines, Cone, Curved, Cuts)
# A margin also covers an engine's tolerance, which counts as a spread of this many units.
_ENGINE_ROOM = 0.01


def kind_for(
    problem: Problem, shape: Shape, kinds: Sequence[type[Tracker]] = TRACKERS
) -> type[Tracker]:
    return next(kind for kind in kinds if kind.applies(problem, shape))


class Tracking:
    """With ``only``, those requirements alone give way in an elastic round."""

    def __init__(
        self,
        problem: Problem,
        subproblem: Subproblem,
        tol: float,
        only: Sequence[int] | None,
        skipped: Sequence[int],
    ) -> None:
        self.problem, self.subproblem, self.tol, self.only = problem, subproblem, tol, only
        self._gives_way = np.full(len(problem.requirements), only is None)
        self._gives_way[list(only or ())] = True
        # An active-set method for a quadratic objective loses its way in a lifted polytope.
        takes_norms = subproblem.takes_cones or problem.model.hessian is None
        self.kinds = [kind for kind in TRACKERS if takes_norms or kind not in (Cone, Curved)]
        #: If given, the share of the risk that each sampled gradient averages over.
        self.window: float | None = None
        self.trackers: dict[int, Tracker] = {}
        self._is_passive, self._is_tracked = np.zeros((2, len(problem.requirements)), bool)
        self._is_tracked[list(skipped)] = True
        self._is_skipped = self._is_tracked.copy()
        exact = exact_rows(problem)
        #: The handles of the rows that belong to no tracker.
        self.plain_rows = self._write(exact)
        #: Requirements that are plain linear rows. They get a tracker only if rounding fails them.
        self.is_linear = np.isin(np.arange(len(problem.requirements)), exact.numbers)
        self._centre_rows: dict[int, int] = {}
        if problem.is_large and only is None and not problem.model.integer.any():
            self._centres = centre_rows(problem, exact.numbers)
            handles = self._write(self._centres)
            self.plain_rows += handles
            self._centre_rows = dict(zip(self._centres.numbers.tolist(), handles))
            subproblem.prefers_interior = bool(self._centre_rows)

    def _write(self, rows: Rows) -> list[int]:
        if not len(rows.numbers):
            return []
        gives_way = self._gives_way[rows.numbers]
        columns = np.r_[np.arange(rows.matrix.shape[1]), self.subproblem.elastic]
        return self.subproblem.add_rows(columns, beside(rows.matrix, -1.0 * gives_way[:, None]))

    def track(self, number: int, kind: type[Tracker] | None = None) -> Any:
        """Give a requirement a tracker, in place of any that it has."""
        problem = self.problem
        if number in self.trackers:
            self.trackers[number].clear()
        shape = problem.shape(number)
        kind = kind or kind_for(problem, shape, self.kinds)
        tracker = kind(
            problem, number, shape, self.subproblem, self.tol, bool(self._gives_way[number])
        )
        if isinstance(tracker, Cuts) and self.window is not None:
            tracker.window = self.window
        self._enter(number, tracker)
        return tracker

    def _enter(self, number: int, tracker: Tracker) -> None:
        if number in self._centre_rows:
            self.subproblem.retire([self._centre_rows.pop(number)])
        self.trackers[number], self._is_tracked[number] = tracker, True
        self._is_passive[number] = tracker.is_passive

    def adopt(self, earlier: Tracking) -> None:
        """Take over the trackers of a problem in which their requirements were the same."""
        for number, tracker in earlier.trackers.items():
            tracker.resume(self.problem)
            self._enter(number, tracker)

    @property
    def on_points(self) -> list[Any]:
        """The trackers that smooth a law on finitely many points."""
        trackers = self.trackers.values()
        return [each for each in trackers if isinstance(each, Cuts) and each.shape.is_on_points]

    @property
    def held(self) -> list[HeldPoints]:
        return [each for each in self.trackers.values() if isinstance(each, HeldPoints)]

    def hold_points(self) -> None:
        """From now on, hold chosen points of such laws exactly."""
        if HeldPoints not in self.kinds:
            self.kinds.insert(0, HeldPoints)
        for tracker in self.on_points:
            self.track(tracker.number)

    def seed(self, numbers: Iterable[int]) -> bool:
        """Model requirements that no point has violated yet. False if there were none left."""
        fresh = [k for k in numbers if not (self._is_tracked[k] or self.is_linear[k])]
        for number in fresh:
            self.track(number).seed()
        return bool(fresh)

    def start_at(self, seen: Assessment, everywhere: bool = True) -> None:
        """Model the requirements at a point, or only those near their limits there."""
        is_wanted = everywhere | (seen.excess > -NEAR * seen.spread - seen.rounding)
        for number in np.flatnonzero(is_wanted & ~self.is_linear & ~self._is_skipped).tolist():
            (self.trackers.get(number) or self.track(number)).update(seen)

    def update(self, seen: Assessment) -> bool:
        """Mend the rows at this point. True if none needed it."""
        is_violated, was_tracked = seen.excess > seen.rounding, self._is_tracked.copy()
        wanted = is_violated | self._held_at_centre(seen)
        is_settled = not (wanted & ~was_tracked).any()
        if self.problem.model.cuts_squares:
            # A point that no engine gave lays the first tangents.
            below = seen.columns
            if below is None:
                below = seen.x.copy()
                below[list(self.problem.model.squares)] /= 2
            is_settled &= cut_squares(self.subproblem, below)
        # Once nothing is violated, there is no call to expand what merely comes close.
        if wanted.any():
            wanted |= (seen.excess > -NEAR * seen.spread) & (seen.spread > 0) & ~self.is_linear
        for number in np.flatnonzero(wanted & ~was_tracked).tolist():
            self.track(number).update(seen)
        is_active = was_tracked & (is_violated | ~self._is_passive)
        for number in np.flatnonzero(is_active & ~self._is_skipped).tolist():
            is_settled &= self.trackers[number].update(seen)
        return is_settled

    @cached_property
    def _are_centres_outer(self) -> bool:
        return all(law.is_known_regular(p) for law, p, *_ in self.problem.batches)

    def _held_at_centre(self, seen: Assessment) -> Array:
        """Marks the requirements whose row at the centre binds."""
        held = np.zeros(len(self.is_linear), bool)
        if self._centre_rows:
            held[self._centres.numbers] = self._centres.matrix @ seen.x > seen.give - 1e-6
        return held & ~self._is_tracked

    def relax(self) -> None:
        """Take out all that could exclude a true solution, so the next round gives a bound."""
        self.subproblem.retire(self._centre_rows.values())
        self._centre_rows.clear()
        for tracker in self.trackers.values():
            tracker.relax()
            tracker.margin = 0

    def shed_margins(self) -> bool:
        """Margins can make a model infeasible that has little room. False if there were none."""
        held = [tracker for tracker in self.trackers.values() if tracker.margin > 0]
        for tracker in held:
            tracker.shed_margin()
        return bool(held)

    @property
    def is_outer(self) -> bool:
        """Whether the rows can be made a relaxation of the true problem."""
        return all(Relation.OUTER in tracker.relation for tracker in self.trackers.values())

    @property
    def limits_steps(self) -> bool:
        return any(tracker.limits_steps for tracker in self.trackers.values())

    def is_relaxation(self, seen: Assessment | None = None, tol: float = 0.0) -> bool:
        """Whether the rows exclude no true solution that has ``tol`` spreads of room.

        Rows at the centre may, but count for nothing if they do not bind at the optimum ``seen``.
        """
        is_doubtful = bool(self._centre_rows) and not self._are_centres_outer
        if is_doubtful and (seen is None or self._held_at_centre(seen).any()):
            return False
        for number, tracker in self.trackers.items():
            spread = 0.0 if seen is None else seen.spread[number]
            allowed = tol * spread + (1e-8 + _ENGINE_ROOM * tol) * tracker.unit
            if not tracker.is_relaxation or tracker.margin > allowed:
                return False
        return True
