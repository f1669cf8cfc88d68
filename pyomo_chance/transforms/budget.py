"""One budget of rows and of work, spent down the list of formulations."""

from __future__ import annotations

from collections.abc import Sequence

from ..errors import blaming
from ..progress import counted
from .formulations import Formulation
from .pending import Pending
from .sizes import ROWS, WORK

# Branch and bound solves its rows many times over, so it gets this share of them.
_FOR_INTEGERS = 0.15
# The most that goes to constraints with slack, which only a later change can make bind.
_FOR_SLACK = 0.2
# The work of solving over one row, to test it.
_TEST_WORK = 5
# In tolerances: the share of its premium by which rows may overshoot, if they will be tested.
_OVERSHOOT = 10


class Budget:
    def __init__(self, formulations: Sequence[Formulation], tol: float) -> None:
        self.formulations, self.tol = formulations, tol
        #: What is left. Work is spent for good, even on rows that are not kept.
        self.work = float(WORK)

    def options(self, pending: Pending) -> list[Formulation]:
        """Those that apply, down to the first last resort."""
        found: list[Formulation] = []
        for each in self.formulations:
            if (each.is_joint or not pending.together) and each.applies(pending):
                found.append(each)
                if each.is_last_resort:
                    break
        return found

    def spend_on_whole(self, pendings: Sequence[Pending]) -> bool:
        """Try for rows that lose nothing wherever the optimum lies. False if some would."""
        chosen, rows = [], 0.0
        for pending in pendings:
            whole = [each for each in self.options(pending) if each.is_whole]
            if not (whole and pending.may_be_lossless):
                return False
            chosen.append(whole[0])
            if (rows := rows + whole[0].rows(pending)) > ROWS:
                return False
        # Inequalities that share a kernel share the work on it.
        works = {each.work_key(x): each.work(x) for x, each in zip(pendings, chosen)}
        if sum(works.values()) > self.work:
            return False
        for pending, formulation in zip(counted(pendings, "kernel of inequality"), chosen):
            with blaming(pending.constraint):
                if not formulation.is_promising(pending):
                    return False
                self.work -= formulation.work(pending)
                pending.take(formulation)
            if not pending.is_lossless:
                return False
        return True

    def affords_test(self, pendings: Sequence[Pending]) -> bool:
        """Whether a solve over the fewest rows that keep the optimum is quick."""
        resorts = ((self.options(pending)[-1], pending) for pending in pendings)
        rows = sum(each.rows(pending) for each, pending in resorts if not each.is_presolved)
        return _TEST_WORK * rows <= WORK

    def spend(self, pendings: Sequence[Pending], has_integers: bool) -> None:
        """Give each inequality the first plan that it can afford, and that keeps the optimum.

        Those that bind come first, and each may use an equal share of what is left.
        """
        options = {pending: self.options(pending) for pending in pendings}
        fewest = sum(each[-1].rows(pending) for pending, each in options.items())
        rows = ROWS * (_FOR_INTEGERS if has_integers else 1) - fewest
        binding, slack = list[Pending](), list[Pending]()
        for pending in pendings:
            (binding if pending.is_binding else slack).append(pending)
        for group in (binding, slack):
            for number, pending in enumerate(counted(group, "choosing for inequality")):
                count = len(group) - number
                shares = max(rows, 0) / count, max(self.work, 0) / count
                with blaming(pending.constraint):
                    rows -= self._choose(pending, options[pending], *shares)
            rows, self.work = min(rows, ROWS * _FOR_SLACK), min(self.work, WORK * _FOR_SLACK)

    def _choose(
        self, pending: Pending, options: list[Formulation], rows: float, work: float
    ) -> float:
        """With so many spare rows and so much work. Returns the spare rows that it has taken."""
        if pending.focus is None:  # Nothing shows where rows can be spared.
            pending.take(options[0])
            return 0.0
        *better, resort = options
        at, least = pending.optimum, resort.rows(pending)
        assert at is not None
        allowed = pending.noise + pending.will_be_tested * _OVERSHOOT * self.tol * pending.premium
        for formulation in better:
            has_room = formulation.room_needed(pending) * at.spread <= at.room + allowed
            if not has_room or (extra := formulation.rows(pending) - least) > rows:
                continue
            needed = 0.0 if pending.has_built(formulation) else formulation.work(pending)
            if needed <= work and formulation.is_promising(pending):
                work, self.work = work - needed, self.work - needed
                if pending.overshoot(pending.take(formulation)) <= allowed:
                    return max(extra, 0)
        pending.take(resort)
        return 0.0
