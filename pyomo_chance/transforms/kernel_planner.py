"""How ``chance.kernel_polyhedral`` chooses its rows, and tests them against the optimum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from pyomo.common.config import ConfigDict

from ..approximations.pinned import pinned_plan
from ..approximations.plan import Plan
from ..approximations.vertices import Kernels
from ..components.chance.chance_data import ChanceConstraintData
from ..components.chance.enforcement import enforcement
from ..components.chance.observations import sample_of
from ..distributions.laws.law import Law
from ..errors import IrregularKernelError, blaming
from ..geometry.envelope import NetOptions
from . import joint, loss
from .asked import asked_for
from .base import Planner, levels_of, owned
from .budget import Budget
from .confident import enclosing_plans
from .formulations import FITTED, FORMULATIONS
from .one_quantity import one_quantity_plan
from .pending import Pending
from .preliminary import NOTABLE_LOSS, USE_THE_SOLVER, Optimum
from .sizes import UNFITTED_ROWS


class KernelPlanner(Planner):
    writes_copies = True

    def __init__(
        self, model: Any, config: ConfigDict, constraints: Sequence[ChanceConstraintData]
    ) -> None:
        super().__init__(model, config, constraints)
        self.is_auto = config.formulation == "auto" and config.directions is None
        #: The inequalities whose rows are chosen from the list of formulations.
        self.pendings: list[Pending] = []
        #: By the ``id`` of each constraint, its plans. Some may be ``Pending``.
        self._plans: dict[int, list[Any]] = {}
        kernels = _kernels(config, sum(len(each.form.inequalities) for each in constraints))
        kinds = *asked_for(config), *FORMULATIONS
        self.budget = Budget([kind(config, kernels, self.pendings) for kind in kinds], config.tol)

    def plan_all(self) -> list[list[Plan]]:
        for constraint in self.each_constraint():
            with blaming(constraint):
                self._plans[id(constraint)] = self._first_plans(constraint)
        # Rows that are fitted to the optimum leave the others no room to miss it by a hair.
        is_fitted = self.terms.needs_optimum and self.preliminary.optimum is not None
        if is_fitted or self.preliminary.has_run or not self.budget.spend_on_whole(self.pendings):
            self._fit()
            self._tell_losses()
            self._note_leeways()
        for pending in self.pendings:
            with blaming(pending.constraint):
                self._apply_on_irregular(pending)
        return [plans for _, plans in self._planned()[: len(self.constraints)]]

    def _first_plans(self, constraint: ChanceConstraintData) -> list[Any]:
        """A plan for each inequality that needs no choice, and a ``Pending`` for each other."""
        if constraint.p == 1:
            return self.robust_plans(constraint)
        is_plain = self.config.formulation in ("auto", "vertices")
        if is_plain and (plan := one_quantity_plan(constraint)) is not None:
            self.risks[id(constraint)] = (1 - constraint.p,)
            return [plan]
        law, p, confidence, _ = enforcement(constraint)
        if confidence:
            return self._confident(constraint, law, p, confidence)
        self.pendings += (pendings := self._pendings_of(constraint, law, p))
        return pendings

    def _pendings_of(self, constraint: ChanceConstraintData, law: Law, p: float) -> list[Pending]:
        """Several inequalities split the risk, unless no split would keep the optimum."""
        risks = constraint.form.equal_risks(p)
        # Moments say too little of the dependence to improve on an equal split.
        is_split = sum(map(bool, risks)) > 1 and not law.has_only_moments
        if is_split and self.is_auto and (at := self.preliminary.at(constraint)):
            together, shared = (
                self.inequalities(constraint, law, [p] * len(risks)),
                dict[str, Any](),
            )
            found = None if law.is_worst_case else joint.split(together, at.features)
            if found is None:
                return [Pending(constraint, k, x, together, shared) for k, x in enumerate(together)]
            risks = found
        self.risks[id(constraint)] = risks
        inequalities = self.inequalities(constraint, law, levels_of(risks, p))
        return [Pending(constraint, k, x, is_split=is_split) for k, x in enumerate(inequalities)]

    def _confident(
        self, constraint: ChanceConstraintData, law: Law, p: float, confidence: float
    ) -> list[Plan]:
        together = self.inequalities(constraint, law, [p] * len(constraint.form.inequalities))
        at = self.preliminary.at(constraint) if self.preliminary.has_objective else None
        if at is not None:
            self.tell_doubt(constraint, FITTED)
            if any(each.rank > 1 for each in together):
                self.leeways[id(constraint)] = 0.0
            return owned(together, lambda each: pinned_plan(each, at.features))
        self.tell_doubt(
            constraint,
            "The linear constraints cover an ellipsoid that the held-out observations confirm by "
            "itself, which is conservative",
        )
        sample, config = sample_of(constraint.form), self.config
        plans = iter(enclosing_plans(together, sample, confidence, config.tol, config.seed))
        return owned(together, lambda _: next(plans))

    def _fit(self) -> None:
        """Choose rows that keep the optimum, if one can be found, and measure any loss."""
        if (optimum := self.preliminary.optimum) is None:
            self.budget.spend(self.pendings, has_integers=False)
            return
        can_test = loss.can_measure(optimum, self.members)
        for pending in self.pendings:
            pending.optimum, pending.will_be_tested = self.preliminary.at(pending.constraint), True
        if can_test and self.budget.affords_test(self.pendings):
            # Rows that come very near will do, if they lose next to nothing. A model that has no
            # objective needs them fitted only if they leave it no point.
            self._spend(optimum, may_fit=self.preliminary.has_objective, will_be_tested=True)
        if self.loss is None or self.loss > min(2 * self.config.tol, NOTABLE_LOSS):
            self._spend(optimum, may_fit=True, will_be_tested=False)
        if optimum.problem.model.integer.any() and (self.loss or 0) > NOTABLE_LOSS:
            self.loss = loss.loss_with_any_integers(optimum, self._planned())

    def _spend(self, optimum: Optimum, may_fit: bool, will_be_tested: bool) -> None:
        before = [pending.plan for pending in self.pendings]
        for pending in self.pendings:
            pending.may_fit, pending.will_be_tested = may_fit, will_be_tested
        self.budget.spend(self.pendings, bool(optimum.problem.model.integer.any()))
        is_new = any(pending.plan is not plan for pending, plan in zip(self.pendings, before))
        if not any(pending.may_cut_off for pending in self.pendings):
            self.loss = 0.0
        elif (is_new or self.loss is None) and loss.can_measure(optimum, self.members):
            self.loss = loss.loss_with_same_integers(optimum, self._planned())

    def _note_leeways(self) -> None:
        if (optimum := self.preliminary.optimum) is None:
            return
        for pending in self.pendings:
            if pending.focus is None and not self.preliminary.has_objective:
                continue
            if (leeway := pending.formulation.leeway(pending)) < math.inf:
                # The optimum of integers jumps, and so may the best split of a risk.
                can_jump = pending.is_split or optimum.problem.model.integer.any()
                known = self.leeways.get(id(pending.constraint), math.inf)
                self.leeways[id(pending.constraint)] = min(known, 0.0 if can_jump else leeway)

    def _tell_losses(self) -> None:
        if self.loss is None or self.loss > NOTABLE_LOSS:
            if self.loss is None:
                lost = "cut off the optimum by an amount that is not known"
            elif math.isinf(self.loss):
                lost = "leave no feasible point"
            else:
                lost = f"lose {self.loss:.1%} of the optimum"
            for pending in (each for each in self.pendings if each.may_cut_off):
                self.tell(
                    pending.constraint,
                    f"the linear constraints are conservative, and {lost}. {USE_THE_SOLVER}",
                )
        if self.preliminary.doubt:
            self.loss = None
            for pending in self.pendings:
                self.tell_doubt(pending.constraint, _caveat(pending))

    def _planned(self) -> list[tuple[ChanceConstraintData, list[Plan]]]:
        for pending in self.pendings:
            assert pending.plan is not None
            pending.plan.owners, pending.plan.scales = pending.number, pending.inequality.row_scale
            self._plans[id(pending.constraint)][pending.number] = pending.plan
        own = [self._plans[id(constraint)] for constraint in self.constraints]
        return list(zip(self.members, [*own, *([plan] for plan in self.terms.plans)]))

    def _apply_on_irregular(self, pending: Pending) -> None:
        plan = pending.plan
        if plan is None or plan.is_regular is not False or self.config.on_irregular == "repair":
            return
        if self.config.on_irregular == "error":
            raise IrregularKernelError(
                f"its kernel at p={pending.inequality.p:g} is irregular or empty, so its vertices "
                "would be riskier than asked. Use on_irregular='repair' or the chance solver."
            )
        if plan.guarantee == "unsafe":
            message = (
                "is irregular, so these linear constraints are unsafe: they may deliver less than p"
            )
        else:
            message = "is empty and so gives no constraints. The repaired ones were written"
        self.notices.add(
            pending.constraint, f"its kernel {message}. on_irregular='repair' is safe."
        )


def _kernels(config: ConfigDict, count: int) -> Kernels:
    """For a model of ``count`` inequalities."""
    share, most = max(UNFITTED_ROWS // max(count, 1), 1), config.max_vertices
    if most is None and config.directions is None and share < 2000:
        most = max(share, 300)
    options = NetOptions(config.tol, config.directions, most, config.samples, config.seed)
    return Kernels(options, share_balls=count > 10)


def _caveat(pending: Pending) -> str | None:
    """Why its rows may lose some of an optimum that is not known, if they may."""
    assert pending.plan is not None
    if pending.plan.is_focused:
        return FITTED
    if pending.is_lossless:
        return None
    if pending.plan.is_regular:
        return "The risk is split equally, which is conservative" if pending.is_split else None
    return pending.formulation.caveat(pending)
