"""The small integer program that chooses each step of the walk.

At an integer point the gradient of a quantile misleads: it does not see the spread of an item that
is not yet chosen. So where an integer multiplies a random quantity, the quantile is modelled by its
true change under each move of one Var by one. Other requirements keep their cuts from plan to plan.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Array
from .. import budgets
from ..engines.choice import Setup
from ..loop.incumbent import Incumbent
from ..loop.proposer import Kind, Proposal
from ..loop.refinement import Refinement
from ..reading.problem import Problem
from ..reading.requirement import NEAR, Assessment
from .estimates import estimate
from .moves import Moves

# In spreads: how closely cuts follow a quantile, and how far draws may misjudge one.
_ROUGH, _NOISE = 1e-2, 0.03
# The window of a gradient in the continuous Vars, as a share of the risk.
_WINDOW = 0.3


class Neighbourhood:
    def __init__(self, problem: Problem, setup: Setup, best: Incumbent) -> None:
        self.problem, self.best, self.tol = problem, best, setup.tol
        model = problem.model
        numbers = problem.made_random_by(model.integer)
        self.estimates = {number: estimate(problem, number) for number in numbers}
        rough = replace(setup, tol=max(setup.tol, _ROUGH), node_limit=budgets.STEP_NODES)
        # Its rows exclude true plans, so its bounds must not count.
        self.loop = Refinement(problem, rough, best.within(), skipped=numbers)
        self.loop.begin()
        self.subproblem = self.loop.subproblem
        self.moves = Moves(self.subproblem, problem.is_risky)
        self._has_continuous = ((model.lower < model.upper) & ~model.integer).any()
        self._radius, self._was_elastic = budgets.RADIUS, False

    @property
    def size(self) -> int:
        return self.subproblem.size

    def learn(self, seen: Assessment) -> None:
        self.loop.tracking.update(seen)

    def rounded(self, seen: Assessment) -> Assessment | None:
        """A first plan, from the tangents at a point that is not whole."""
        self.loop.tracking.start_at(seen)
        first = self.subproblem.next_handle
        self._write_tangents(seen)
        written = range(first, self.subproblem.next_handle)
        # It must meet the model's own constraints, however many nodes that takes.
        for nodes in (budgets.STEP_NODES, None):
            self.subproblem.node_limit = nodes
            if (proposal := self._propose(None)).solution.x is not None:
                break
        self.subproblem.node_limit = budgets.STEP_NODES
        self.subproblem.retire(written)
        return self._judged(proposal)

    def is_promising(self, seen: Assessment) -> bool:
        """Whether other values of the continuous Vars might make this plan the best."""
        if not self._has_continuous:
            return False
        first = self.subproblem.next_handle
        self._write_tangents(seen, _NOISE)
        self._write_cutoff()
        with self.subproblem.holding(self.problem.model.integer, seen.x):
            solution = self.loop.proposer.elastic(0).solution
        self.subproblem.is_elastic = False
        self.subproblem.retire(range(first, self.subproblem.next_handle))
        is_short = solution.x is None or solution.x[self.subproblem.elastic] > 1e-6
        return self.best.x is None or not is_short

    def step(self, seen: Assessment, idle: int) -> Assessment | None:
        """A plan near this one that is new, and cheaper than the best. None if there is none."""
        first = self.subproblem.next_handle
        self.moves.start_at(seen.x)
        self._write_secants(seen)
        self._write_cutoff()
        written = range(first, self.subproblem.next_handle)
        if self.best.x is None:  # Seek room, and not a low cost, until some plan holds.
            radius, room = 4 * self._radius, 1.0 if idle > 2 else None
        else:
            radius, room = self._radius, 0.0 if idle and self._was_elastic else None
        while True:
            limit = self.moves.limit(radius)
            proposal = self._propose(room)
            self.subproblem.retire([limit])
            if proposal.solution.x is not None or radius >= self.moves.most:
                break
            radius *= 2  # One large item may beat five small ones.
        self.subproblem.retire(written)
        return self._judged(proposal)

    def _propose(self, room: float | None) -> Proposal:
        """The cheapest plan that the rows allow. Else, or if asked, the one that fails least."""
        proposer = self.loop.proposer
        proposal = proposer.propose() if room is None else proposer.elastic(-room)
        if proposal.solution.x is None and proposal.kind is not Kind.ELASTIC:
            proposal = proposer.elastic(0)
        return proposal

    def _judged(self, proposal: Proposal) -> Assessment | None:
        if proposal.solution.x is None:
            return None
        seen = self.loop.judge(proposal)[0]
        self._was_elastic = seen.give > 0
        self.learn(seen)
        self.subproblem.is_elastic = False
        return seen

    def _level(self, number: int, seen: Assessment) -> float:
        """The quantile at a point: from the law, where that is smooth and has been worked out."""
        guess, x = self.estimates[number], seen.x[self.estimates[number].columns]
        guess.rescale(x, 1)
        is_known = seen.excess[number] > -NEAR * seen.spread[number]
        if is_known and guess.law.continuous and len(guess.scales) == 1:
            return float(seen.excess[number] / guess.scales[0])
        return float(guess.after_moves(x, np.zeros(1, int), np.zeros(1))[0])

    def _write_tangents(self, seen: Assessment, doubt: float = 0.0) -> None:
        for number, guess in self.estimates.items():
            level, x = self._level(number, seen), seen.x[guess.columns]
            slopes = guess.tangent(x, _WINDOW)[1]
            slopes[0] += level - doubt - slopes @ x
            self._write(guess.columns, slopes)

    def _write_secants(self, seen: Assessment) -> None:
        for number, guess in self.estimates.items():
            level, x = self._level(number, seen), seen.x[guess.columns]
            slopes = guess.tangent(x, _WINDOW)[1] * ~self.problem.model.integer[guess.columns]
            slopes[0] += level - slopes @ x
            chosen, places = self.moves.among(guess.columns)
            levels = guess.after_moves(x, np.r_[0, places], np.r_[0, self.moves.steps[chosen]])
            columns, values = self.moves.weighted(chosen, levels[1:] - levels[0])
            self._write(np.r_[guess.columns, columns], np.r_[slopes, values])

    def _write(self, columns: Array, values: Array) -> None:
        """A row that gives way if the program has no other solution."""
        self.subproblem.add_sum(np.r_[columns, self.subproblem.elastic], np.r_[values, -1])

    def _write_cutoff(self) -> None:
        model = self.problem.model
        if self.best.x is not None and model.hessian is None and not model.nonlinear.objective:
            cost = model.cost.copy()
            cost[0] -= self.best.to_beat(self.tol / 5) - 1e-6 * model.cost_unit
            self.subproblem.add_sum(np.arange(len(cost)), cost / model.cost_unit)
