"""The refinement loop: solve, judge the point against the laws, mend the rows, and repeat."""

from __future__ import annotations

import math
from enum import Enum

import numpy as np

from ..engines.choice import Setup
from ..engines.subproblem import Solution, Status, Subproblem
from ..reading.problem import Problem
from ..reading.requirement import Assessment
from ..trackers.cuts import Cuts
from ..trackers.joint import Joint
from .incumbent import Incumbent
from .proposer import Kind, Proposal, Proposer, stop_if_told
from .tracking import Tracking

#: The most rounds that any one run of the loop gets.
MOST_ROUNDS = 300
# Rounds without a gain, or without a feasible subproblem, after which a run gives up.
_PATIENCE = 30
# Rounds of a joint constraint longer than this are costly, and their last gains are noise.
_LONG = 10
# With this many costly trackers, two verified points of about one cost end the run.
_MANY = 20


class Stop(Enum):
    """Why a run of the loop ended."""

    SETTLED = "the rows agree with the laws at the last point"
    CLOSED = "the bound has met the best point"
    STALLED = "further rounds brought no gain"
    NO_POINT = "no point meets the rows"
    UNBOUNDED = "the objective improves without limit"
    OUT_OF_ROUNDS = "it used up its rounds"
    OUT_OF_NODES = "it used up its nodes"
    TOO_LARGE = "its model would be too large"
    VOUCHED_FOR = "the held-out observations vouch for no cheaper point"
    NOT_VOUCHED_FOR = "the held-out observations vouch for no point"


class Search:
    """One subproblem and its trackers.

    With ``only``, the search minimises the excess of that one requirement in place of the cost.
    """

    def __init__(
        self, problem: Problem, setup: Setup, incumbent: Incumbent, only: int | None = None
    ) -> None:
        self.problem, self.setup, self.incumbent = problem, setup, incumbent
        self.subproblem = Subproblem(problem.model, setup.takes_cones)
        self.subproblem.node_limit = setup.node_limit
        self.tracking = Tracking(problem, self.subproblem, setup.tol, only)
        engine = setup.engine(self.subproblem)
        self.proposer = Proposer(self.subproblem, engine, self.tracking, incumbent)
        #: The latest point, the engine's answer behind it, and the run's lowest verified cost.
        self.seen: Assessment | None = None
        self.solution = Solution(Status.INFEASIBLE)
        self.cost = math.inf
        self._idle_rounds = self._elastic_rounds = 0
        self._was_at_box = self._is_level = self._is_moving = False

    def run(self, rounds: int = MOST_ROUNDS, needs_verified: bool = True) -> Stop:
        """Refine until the rows are right at their own optimum."""
        self.cost, self._idle_rounds = math.inf, 0
        for _ in range(rounds):
            proposal = self.proposer.propose()
            if proposal.solution.x is None:
                is_cut_short = proposal.solution.status is Status.OUT_OF_WORK
                return Stop.OUT_OF_NODES if is_cut_short else Stop.NO_POINT
            seen, is_verified = self._judge(proposal)
            stop_if_told(proposal.solution)
            if proposal.kind is Kind.PLAIN and self.incumbent.is_closed(self.setup.tol / 100):
                return Stop.CLOSED
            is_settled = self.tracking.update(seen)
            self.subproblem.is_elastic = False
            is_done = is_settled and (is_verified or not needs_verified)
            if stop := self._reason_to_stop(proposal.kind, seen, is_settled, is_done, is_verified):
                return stop
        return Stop.OUT_OF_ROUNDS

    def _judge(self, proposal: Proposal) -> tuple[Assessment, bool]:
        """Assess the point, and offer it and any bound to the incumbent."""
        problem, (solution, kind) = self.problem, proposal
        assert solution.x is not None
        give = float(solution.x[self.subproblem.elastic]) if kind is Kind.ELASTIC else 0.0
        seen = problem.assess(problem.model.cleaned(solution.x))
        seen = seen._replace(give=give if abs(give) > 1e-8 else 0.0, columns=solution.x)
        self._is_moving = self._has_moved(seen)
        self.seen, self.solution = seen, solution
        if kind is Kind.PLAIN and self.setup.is_global and self.tracking.is_relaxation_at(seen):
            if solution.bound is not None:
                self.incumbent.offer_bound(solution.bound)
            elif solution.status is Status.OPTIMAL:
                self.incumbent.offer_bound(problem.model.objective_at(solution.x[: len(seen.x)]))
        cost = self.incumbent.offer(problem, seen)
        gain = self.setup.tol if self._is_noisy else 1e-7
        is_better = cost < self.cost - gain * abs(cost - float(problem.model.cost[0]))
        self._idle_rounds = 0 if is_better else self._idle_rounds + 1
        self._is_level = abs(self.cost - cost) <= self.incumbent.allowance(self.setup.tol / 5)
        self.cost = min(self.cost, cost)
        remark = None if kind is Kind.PLAIN else kind.value
        self.incumbent.log(problem, seen, len(self.tracking.trackers), remark)
        return seen, cost < math.inf

    def _has_moved(self, seen: Assessment) -> bool:
        """The model of a joint risk limits its steps, so agreeing with the law does not end it."""
        if self.seen is None or all(each.is_on_points for each in self.tracking.of_kind(Joint)):
            return False
        before, now = map(self.problem.model.objective_at, (self.seen.x, seen.x))
        return before - now > self.setup.tol * abs(now - self.problem.model.cost[0])

    @property
    def _is_noisy(self) -> bool:
        return any(self.problem.requirements[k].count > _LONG for k in self.problem.joint)

    def _reason_to_stop(
        self, kind: Kind, seen: Assessment, is_settled: bool, is_done: bool, is_verified: bool
    ) -> Stop | None:
        was_at_box, self._was_at_box = self._was_at_box, False
        self._elastic_rounds = self._elastic_rounds + 1 if kind is Kind.ELASTIC else 0
        if kind is Kind.ELASTIC:
            if was_at_box:
                return Stop.UNBOUNDED  # The next box is more than the engine can handle.
            is_lost = self._elastic_rounds > _PATIENCE and not self.tracking.is_outer
            # A verified point shows that the rows, and not the problem, were infeasible.
            has_given_way = seen.give > 0 and not is_verified
            is_short = is_settled and (self.tracking.only is not None or has_given_way)
            return Stop.NO_POINT if is_lost or is_short else None
        if kind is Kind.BOXED:
            self._was_at_box = is_verified and np.abs(seen.x).max() >= self.proposer.box / 2
            is_endless = (self._was_at_box or is_done) and not self.proposer.widen_box()
            return Stop.UNBOUNDED if is_endless else None
        if is_done and not self._is_moving:
            return Stop.SETTLED
        if self._is_level and sum(each.is_costly for each in self.tracking.of_kind(Cuts)) > _MANY:
            return Stop.STALLED
        patience = _PATIENCE // 3 if self._is_noisy else _PATIENCE
        return Stop.STALLED if self._idle_rounds > patience and self.cost < math.inf else None
