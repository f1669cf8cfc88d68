"""The small integer program that chooses each step of the walk.

Where an integer multiplies a random quantity, the requirement is modelled by secants at the present
plan. Other requirements keep their cuts from plan to plan.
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
from ..reading.requirement import Assessment
from .moves import Moves
from .secants import Secants

# In spreads: how closely cuts follow a quantile, and how far draws may misjudge one.
_ROUGH, _NOISE = 0.04, 0.03


class Neighbourhood:
    def __init__(self, problem: Problem, setup: Setup, best: Incumbent) -> None:
        self.problem, self.best, self.tol = problem, best, setup.tol
        model = problem.model
        numbers = problem.made_random_by(model.integer)
        rough = replace(setup.without_proof(budgets.STEP_NODES), tol=max(setup.tol, _ROUGH))
        # Its rows exclude true plans, so its bounds must not count.
        self.loop = Refinement(problem, rough, best.within(), skipped=numbers)
        self.loop.begin()
        self.master = self.loop.master
        self.master.is_rough, self.master.confirms_infeasibility = bool(numbers), not numbers
        self.moves = Moves(self.master, problem.is_risky)
        self.secants = [Secants(problem, number, self.moves) for number in numbers]
        self._has_continuous = ((model.lower < model.upper) & ~model.integer).any()
        self._was_elastic = False
        #: In spreads: by how much the last step failed, if the secants foresaw that it would hold.
        self._margin = 0.0
        #: The coefficients of the last step's program.
        self.size = 0
        #: Whether the last step was foreseen to fail by more than the secants have ever erred.
        self.is_convincing, self._errors = False, list[float]()

    def on_draws(self) -> Problem:
        """The problem with the secants' own draws for laws, which is much quicker to judge."""
        requirements = list(self.problem.requirements)
        for each in self.secants:
            requirements[each.number] = replace(requirements[each.number], law=each.estimate.sample)
        return self.problem.changed(requirements=requirements)

    def learn(self, seen: Assessment) -> None:
        self.loop.separation.update(seen)

    def started_at(self, x: Array) -> Assessment:
        seen = self.problem.assess(x)
        self.learn(seen)
        return seen

    def rounded_to_hold(self, seen: Assessment) -> Assessment | None:
        """The same as ``rounded``, but a plan that fails is chosen again with more room."""
        margin = 0.0
        for _ in range(budgets.ROUNDINGS):
            plan = self.rounded(seen, margin)
            if plan is None or plan.is_verified:
                break
            margin += 2 * max([0.0, *(each.level(plan) for each in self.secants)])
        return plan

    def rounded(self, seen: Assessment, margin: float = 0.0) -> Assessment | None:
        """A plan beside a point that is not whole, by its tangents with a margin in spreads."""
        self.loop.separation.start_at(seen, everywhere=True)
        first = self.master.next_handle
        for each in self.secants:
            each.write_tangent(seen, -margin)
        written = range(first, self.master.next_handle)
        # A tangent is flat, so a plan far along it would look as good as one close by.
        with self.master.holding(self.problem.model.integer, seen.x):
            proposal = self._propose(None)
        # It must meet the model's own constraints, however far or many nodes that takes.
        for nodes in (budgets.STEP_NODES, None):
            if proposal.solution.x is None:
                self.master.node_limit = nodes
                proposal = self._propose(None)
        self.master.node_limit = budgets.STEP_NODES
        self.master.retire(written)
        return self._judged(proposal)

    def is_promising(self, seen: Assessment) -> bool:
        """Whether other values of the continuous Vars might make this plan the best."""
        if not self._has_continuous:
            return False
        first = self.master.next_handle
        for each in self.secants:
            each.write_tangent(seen, _NOISE)
        self._write_cutoff()
        with self.master.holding(self.problem.model.integer, seen.x):
            solution = self.loop.proposer.elastic(0).solution
        self.master.retire(range(first, self.master.next_handle))
        is_short = solution.x is None or solution.x[self.master.elastic] > 1e-6
        return self.best.x is None or not is_short

    def step(self, seen: Assessment, idle: int) -> Assessment | None:
        """A plan near this one that is new, and cheaper than the best. None if there is none."""
        first = self.master.next_handle
        self.moves.start_at(seen.x)
        for each in self.secants:
            each.write(seen, self._margin)
        self._write_cutoff()
        if self.best.x is not None and not self.secants:
            # Cuts may be wrong, but are believed where they miss by more than a spread.
            most = (seen.spread / self.problem.units).max()
            self.master.add_row(np.array([self.master.elastic, 0]), np.array([1, -most]))
        written = range(first, self.master.next_handle)
        self.size = self.master.size
        # One large item may beat five small ones, so a walk that gains nothing looks further.
        is_stuck = idle >= budgets.NEAR_STEPS
        radius = budgets.RADIUS * (4 if self.best.x is None else 2 if is_stuck else 1)
        if self.best.x is None:
            room = 1.0 if is_stuck else None  # Seek room, and not a low cost, until a plan holds.
        else:
            room = 0.0 if idle and self._was_elastic else None
        while True:
            limit = self.moves.limit(radius)
            proposal = self._propose(room)
            self.master.retire([limit])
            if proposal.solution.x is not None or radius >= self.moves.most:
                break
            radius *= 4
        self.master.retire(written)
        return self._judged(proposal)

    def _propose(self, room: float | None) -> Proposal:
        """The cheapest plan that the rows allow. Else, or if asked, the one that fails least."""
        proposer = self.loop.proposer
        self.loop.separation.rows.shed_margins()
        if self.best.x is not None and not self.secants and self.size > budgets.DOUBTED_SIZE:
            return proposer.propose(may_give_way=False)
        proposal = proposer.propose() if room is None else proposer.elastic(-room)
        if proposal.solution.x is None and proposal.kind is not Kind.ELASTIC:
            proposal = proposer.elastic(0)
        return proposal

    def _judged(self, proposal: Proposal) -> Assessment | None:
        if proposal.solution.x is None:
            return None
        seen = self.loop.judge(proposal)[0]
        self._was_elastic = seen.give > 0
        level = max((each.level(seen) for each in self.secants), default=0.0)
        foreseen = seen.give - self._margin
        if self.secants and self._was_elastic:
            self._errors.append(abs(foreseen - level))
        is_tested = len(self._errors) >= budgets.NEAR_STEPS
        self.is_convincing = is_tested and foreseen > 2 * max(self._errors)
        is_surprise = proposal.kind is Kind.PLAIN and self.best.x is not None
        self._margin = max(level + self._margin, 0.0) if is_surprise and level > 0 else 0.0
        self.learn(seen)
        return seen

    def _write_cutoff(self) -> None:
        model = self.problem.model
        is_linear = model.hessian is None and model.nonlinear.objective is None
        if self.best.x is not None and is_linear:
            self.master.confirms_infeasibility = False  # That is now how a walk should end.
            cost = model.cost.copy()
            cost[0] -= self.best.to_beat(self.tol / 5) - 1e-6 * model.cost_unit
            self.master.add_row(np.arange(len(cost)), cost / model.cost_unit)
