"""The best verified point and the best bound that a search has found so far."""

from __future__ import annotations

import math

from ...arrays import Array
from ..engines.settings import Gap
from ..reading.deterministic import Deterministic
from ..reading.problem import Problem
from ..reading.requirement import Assessment
from .journal import Journal

# Shares of the cost: what an engine's own gap leaves open, and by how much a bound may pass a
# verified point before it is known to be wrong.
_ENGINE_GAP, _CONTRADICTION = 2e-6, 1e-4


class Incumbent:
    """Both are costs to be minimised. A bound that is infinite proves that there is no point."""

    def __init__(self, journal: Journal | None = None) -> None:
        self.journal = journal or Journal()
        #: That of the problem which the user posed, and of one that has all of this one's points.
        self._posed = self
        self._wider: Incumbent | None = None
        self.x: Array | None = None
        self.cost, self.bound = math.inf, -math.inf
        #: The standard error of the cost, where that is an estimate from draws of subproblems.
        self.error = 0.0
        #: A bound on the points that are inside each limit by the tolerance, as answers may be.
        self._inner_bound = -math.inf
        #: Where to start while no point is verified, if a like problem has shown a good place.
        self.hint: Array | None = None
        self.allowed_gap = Gap()
        #: False for a problem that is only nearly convex, whose cuts may pass its optimum.
        self.takes_bounds = True
        #: The model of the best point, with its objective's constant and unit.
        self._model: Deterministic | None = None
        self._constant, self._unit = 0.0, 1.0

    def aside(self) -> Incumbent:
        """A blank one, for work on another problem."""
        blank = Incumbent(self.journal)
        blank.allowed_gap, blank._posed = self.allowed_gap, self._posed
        return blank

    def within(self) -> Incumbent:
        """A blank one for a part of the problem. Its points count here too, but no bound."""
        blank = self.aside()
        blank._wider, blank.allowed_gap = self, Gap()
        return blank

    def restricted(self) -> Incumbent:
        """The same with this one's point and gap, for a stricter problem that stands in whole."""
        twin = self.within()
        twin.x, twin.cost, twin.hint = self.x, self.cost, self.hint
        twin.allowed_gap, twin._constant, twin._unit = self.allowed_gap, self._constant, self._unit
        return twin

    def offer(self, problem: Problem, seen: Assessment) -> float:
        """Keep the point if it is verified and the best so far. Returns its cost if verified."""
        seen, model = problem.tightened(seen), problem.model
        if not seen.is_verified or not model.holds(seen.x):
            return math.inf
        cost = model.objective_at(seen.x)
        self.keep(problem, seen.x, cost)
        return cost

    def keep(self, problem: Problem, x: Array, cost: float) -> bool:
        """The same, for a point that is known to be verified. True if it is the best so far."""
        if is_best := cost < self.cost:
            self.x, self.cost, model = x, cost, problem.model
            if model is not self._model:
                # A penalty sets no scale.
                self._unit = min(model.cost_unit, 1e3 * model.smallest_weight)
                self._model, self._constant = model, model.cost[0]
            if self._contradicts(self.bound):
                self.bound = self._inner_bound = -math.inf
        if self._wider is not None:
            self._wider.keep(problem, x, cost)
        return is_best

    def forget_point(self) -> None:
        """No point is the answer to a problem that is unbounded."""
        self.x = None

    def offer_bound(self, bound: float) -> None:
        if self.takes_bounds and not self._contradicts(bound):
            self.bound = max(self.bound, bound)

    def offer_inner_bound(self, bound: float) -> None:
        if self.takes_bounds and bound <= self.cost + self.allowance(10 * _CONTRADICTION):
            self._inner_bound = max(self._inner_bound, bound)

    def offer_bounds_of(self, relaxation: Incumbent) -> None:
        self.offer_bound(relaxation.bound)
        self.offer_inner_bound(relaxation._inner_bound)

    def _contradicts(self, bound: float) -> bool:
        return bound > self.cost + self.allowance(_CONTRADICTION) + 1e-6 * self._unit

    def allowance(self, tol: float) -> float:
        """The difference in cost that counts for nothing at this tolerance."""
        share = max(tol * abs(self.cost - self._constant), self.allowed_gap.at(self.cost))
        return share + 1e-9 * self._unit + 1e-14 * abs(self.cost)

    def to_beat(self, tol: float) -> float:
        """The cost below which a point is a gain."""
        return math.inf if self.x is None else self.cost - self.allowance(tol)

    def is_closed(self, tol: float) -> bool:
        """Whether the bound is this close to the best point, with the constant or without."""
        return self._is_met_by(self.bound, tol)

    def is_optimal(self, tol: float) -> bool:
        """Whether no point is better by more than the tolerance, in cost or in room."""
        return self._is_met_by(max(self.bound, self._inner_bound), tol)

    def _is_met_by(self, bound: float, tol: float) -> bool:
        if self.x is None:
            return False
        of_whole = tol * abs(self.cost) + self.allowance(_ENGINE_GAP)
        return self.cost - bound <= min(self.allowance(tol), of_whole)

    @property
    def is_part(self) -> bool:
        """Whether its problem is stricter than another, to which its bounds are of no use."""
        return self._wider is not None

    @property
    def is_infeasible(self) -> bool:
        return self.bound == math.inf

    def log(self, problem: Problem, seen: Assessment, expanded: int, remark: str = "") -> None:
        """Record a round."""
        self.journal.record(problem, seen, self._posed.cost, expanded, remark)
