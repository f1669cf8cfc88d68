"""``formulation="auto"``: one budget of rows, spent first where constraints bind."""

from __future__ import annotations

from collections.abc import Sequence

from pyomo.common.config import ConfigDict

from ..approximations.vertices import Kernels
from ..errors import blaming
from ..progress import report_progress
from .formulations import FORMULATIONS, Formulation
from .pending import Pending

#: The rows that a model gets, unless it takes more to keep its optimum. Solvers take far longer
#: to receive rows than we take to write them: about a second for these.
ROWS = 12_000
# Branch and bound solves its rows many times over, so it gets this share of them.
_FOR_INTEGERS = 0.15
# The most of them that go to constraints with slack, which only a later change can make bind.
_FOR_SLACK = 0.2
# In tolerances: the share of its premium by which rows may overshoot, if the model is then tested.
_OVERSHOOT = 10


class RowBudget:
    def __init__(self, config: ConfigDict, kernels: Kernels) -> None:
        self.tol = config.tol
        self.formulations = [kind(config, kernels) for kind in FORMULATIONS]

    def options(self, pending: Pending) -> list[Formulation]:
        """Those that apply, down to the first that needs no budget."""
        found: list[Formulation] = []
        for each in self.formulations:
            if (each.is_joint or not pending.together) and each.applies(pending):
                found.append(each)
                if each.is_floor:
                    break
        return found

    def fewest_rows(self, pendings: Sequence[Pending]) -> float:
        return sum(self.options(pending)[-1].cost(pending) for pending in pendings)

    def spend(self, pendings: Sequence[Pending], must_keep: bool, has_integers: bool) -> None:
        """Give each inequality the first plan that it can afford, and that keeps the optimum.

        Without ``must_keep`` it is enough to come very near.
        """
        binding = [pending for pending in pendings if pending.is_binding]
        left, done = ROWS * (_FOR_INTEGERS if has_integers else 1) - self.fewest_rows(pendings), 0
        for group in (binding, [pending for pending in pendings if not pending.is_binding]):
            if group is not binding:
                left = min(left, ROWS * _FOR_SLACK)
            for number, pending in enumerate(group):
                done += 1
                report_progress(
                    f"choosing constraints for inequality {done:,} of {len(pendings):,}"
                )
                with blaming(pending.constraint):
                    left -= self._choose(pending, max(left, 0) / (len(group) - number), must_keep)

    def _choose(self, pending: Pending, share: float, must_keep: bool) -> float:
        """Returns what was spent, on plans that failed too."""
        *better, floor = self.options(pending)
        if (
            pending.optimum is None or not pending.may_fit
        ):  # Nothing shows where rows can be spared.
            pending.plan = pending.plan or [*better, floor][0].plan(pending)
            return 0.0
        allowed = pending.noise + (0 if must_keep else _OVERSHOOT * self.tol * pending.premium)
        if pending.plan is not None and pending.overshoot(pending.plan) <= allowed:
            return 0.0
        spent, least, at = 0.0, floor.cost(pending), pending.optimum
        for formulation in better:
            cost = formulation.cost(pending) - least
            is_hopeless = formulation.room_needed(pending) * at.spread > at.room + allowed
            if spent + cost > share or is_hopeless:
                continue
            pending.plan, spent = formulation.plan(pending), spent + max(cost, 0)
            if pending.overshoot(pending.plan) <= allowed:
                return spent
        pending.plan = floor.plan(pending)
        return spent
