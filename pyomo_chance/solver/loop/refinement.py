"""The refinement loop: solve, judge the point against the laws, mend the rows, and repeat."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from .. import budgets
from ..engines.choice import Setup
from ..engines.master import Master, Solution, Status
from ..reading.problem import Problem
from ..reading.requirement import Assessment
from .incumbent import Incumbent
from .outcome import Outcome, Stop
from .proposer import Kind, Proposal, Proposer, stop_if_told
from .separation import Separation

# In tolerances: the most room that the margins may ask of a point that is called optimal.
_MOST_ROOM = 2
# The share of the violation that an elastic round must take off for another to be worth while.
_NOTABLE_GAIN = 0.01


class Refinement:
    """One master problem, and the separation that mends it.

    With ``only``, it minimises the excess of those requirements in place of the cost. It writes
    no rows for the requirements in ``skipped``.
    """

    def __init__(
        self,
        problem: Problem,
        setup: Setup,
        best: Incumbent,
        only: Sequence[int] | None = None,
        skipped: Sequence[int] = (),
    ) -> None:
        self.problem, self.setup, self.best = problem, setup, best
        self.master = Master(problem.model, setup.takes_cones)
        self.master.node_limit = setup.node_limit
        # HiGHS's active-set method for a quadratic objective loses its way in a lifted polytope.
        is_active_set = setup.uses_highs and problem.model.hessian is not None
        self.master.takes_norms = setup.takes_cones or not is_active_set
        self.separation = Separation(problem, self.master, setup.tol, only, skipped)
        engine = setup.engine(self.master)
        self.proposer = Proposer(self.master, engine, self.separation)
        #: The latest point, the engine's answer behind it, and the run's lowest verified cost.
        self.seen: Assessment | None = None
        self.solution = Solution(Status.INFEASIBLE)
        self.cost = self._lowest = math.inf
        self._idle_rounds = self._elastic_rounds = 0
        self._was_at_box = self._is_level = False

    def begin(self, start: Array | None = None) -> None:
        """Write the first rows, at a point if there is one."""
        problem = self.problem
        if start is not None:
            self.separation.start_at(problem.assess(start))
        elif problem.model.is_linear:
            self.separation.seed(self.separation.marked(list(problem.free_columns)))
        else:  # It may run far off, or fail, without its chance constraints.
            self.separation.seed()

    def run(self, rounds: int = budgets.ROUNDS, needs_verified: bool = True) -> Stop:
        """Refine until the rows are right at their own optimum."""
        self.cost, self._idle_rounds = math.inf, 0
        for _ in range(rounds):
            proposal, before = self.proposer.propose(), self.seen
            if proposal.is_ruled_out:
                self.best.offer_bound(math.inf)
            self.best.journal.was_limited |= self._is_at_users_limit(proposal)
            if proposal.solution.x is None:
                is_cut_short = proposal.solution.status is Status.OUT_OF_WORK
                return Stop.OUT_OF_NODES if is_cut_short else Stop.NO_POINT
            seen, is_verified = self.judge(proposal)
            if proposal.kind is Kind.PLAIN and self.best.is_closed(self.setup.tol / 100):
                return Stop.CLOSED
            if proposal.is_ruled_out and not self.setup.wants_proof:
                return Stop.NO_POINT  # Only the search for culprits wants the least violation.
            is_settled = self.separation.update(seen)
            is_done = is_settled and (is_verified or not needs_verified)
            if proposal.kind is Kind.ELASTIC:
                is_settled = is_settled and not self._is_held_back(before, seen)
                stop = self._after_elastic(is_settled, seen.give > 0 and not is_verified)
            elif proposal.kind is Kind.BOXED:
                stop = self._after_boxed(seen, is_done, is_verified)
            else:
                stop = self._after_plain(is_done and not self._is_held_back(before, seen))
            if stop:
                return stop
        return Stop.OUT_OF_ROUNDS

    def _is_at_users_limit(self, proposal: Proposal) -> bool:
        has_ours = self.master.node_limit is not None or proposal.kind is Kind.BOXED
        is_cut_short = proposal.solution.status is Status.OUT_OF_WORK
        return is_cut_short and self.setup.has_work_limit and not has_ours

    def outcome(self, stop: Stop) -> Outcome:
        return Outcome(stop, self.seen)

    def judge(self, proposal: Proposal) -> tuple[Assessment, bool]:
        """Assess a point, and offer it and any bound. Also says whether it is verified."""
        problem, solution, kind = self.problem, proposal.solution, proposal.kind
        assert solution.x is not None
        give = float(solution.x[self.master.elastic]) if kind is Kind.ELASTIC else 0.0
        seen = problem.assess(problem.model.cleaned(solution.x))
        give = give if abs(give) > 1e-8 else 0.0
        seen = seen._replace(is_elastic=kind is Kind.ELASTIC, give=give, columns=solution.x)
        self.seen, self.solution = seen, solution
        if kind is Kind.PLAIN:
            self._offer_bound(solution, seen)
        cost, promised = self.best.offer(problem, seen), problem.model.objective_at(seen.x)
        self._lowest = min(self._lowest, promised)
        # What safety costs may be a small part of the whole, and a gain is measured against both.
        small = min(
            self.best.allowance(self.setup.tol / 5), 10 * self.setup.tol * (cost - self._lowest)
        )
        is_as_promised = cost - promised <= self.best.allowance(10 * self.setup.tol)
        self._is_level = is_as_promised and abs(self.cost - cost) <= small
        if cost < math.inf and cost < self.cost - self.best.allowance(self.setup.tol):
            self._idle_rounds = 0
        elif self.cost < math.inf:
            self._idle_rounds += 1
        self.cost = min(self.cost, cost)
        self.best.log(problem, seen, self.separation.expanded, kind.value)
        stop_if_told(solution)
        return seen, cost < math.inf

    def _offer_bound(self, solution: Solution, seen: Assessment) -> None:
        """Every finite bound comes from here: a global solve of rows that are all outer."""
        assert solution.x is not None
        bound = solution.bound
        if bound is None and solution.status is Status.OPTIMAL:
            bound = self.problem.model.objective_at(solution.x[: len(seen.x)])
        if bound is None or not solution.is_proved:
            return
        bound -= self.problem.model.overlooked_gain(seen.x)
        if self.separation.is_relaxation(seen):
            self.best.offer_bound(bound)
        elif self.separation.is_relaxation(seen, _MOST_ROOM * self.setup.tol):
            self.best.offer_inner_bound(bound)

    def _is_held_back(self, before: Assessment | None, seen: Assessment) -> bool:
        """Rows that limit the step can agree with the laws while a round still gains."""
        if before is None or not self.separation.limits_steps:
            return False
        if seen.is_elastic:
            gain = before.give - seen.give if before.is_elastic else math.inf
            return gain > _NOTABLE_GAIN * abs(seen.give)
        earlier, now = map(self.problem.model.objective_at, (before.x, seen.x))
        return earlier - now > self.setup.tol * abs(now - self.problem.model.cost[0])

    def _after_plain(self, is_done: bool) -> Stop | None:
        self._was_at_box, self._elastic_rounds = False, 0
        if is_done:
            return Stop.SETTLED
        # A convex problem is followed to the end, for the proof.
        if self.separation.is_outer:
            return Stop.STALLED if self._idle_rounds > budgets.IDLE_CONVEX_ROUNDS else None
        is_level = self._is_level and not self.separation.limits_steps
        return Stop.STALLED if is_level or self._idle_rounds > budgets.IDLE_ROUNDS else None

    def _after_boxed(self, seen: Assessment, is_done: bool, is_verified: bool) -> Stop | None:
        self._elastic_rounds = 0
        self._was_at_box = is_verified and np.abs(seen.x).max() >= self.proposer.box / 2
        is_endless = (self._was_at_box or is_done) and not self.proposer.widen_box()
        return Stop.UNBOUNDED if is_endless else None

    def _after_elastic(self, is_settled: bool, has_given_way: bool) -> Stop | None:
        """A verified point shows that the rows, and not the problem, were infeasible."""
        if self._was_at_box:
            return Stop.UNBOUNDED  # The next box is more than the engine can handle.
        self._elastic_rounds += 1
        is_lost = self._elastic_rounds > budgets.INFEASIBLE_ROUNDS and not self.separation.is_outer
        is_short = is_settled and (self.separation.only is not None or has_given_way)
        return Stop.NO_POINT if is_lost or is_short else None
