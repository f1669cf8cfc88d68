"""How ``chance.kernel_polyhedral`` chooses its rows, and tests them against the optimum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from pyomo.common.config import ConfigDict

from ..approximations.cvar import cvar_plan
from ..approximations.ellipsoid import lifted_plan
from ..approximations.half_spaces import frozen
from ..approximations.inequality import Inequality
from ..approximations.pinned import pinned_plan
from ..approximations.plan import Plan
from ..approximations.vertices import Kernels, vertex_plan
from ..components.chance.chance_data import ChanceConstraintData
from ..components.chance.enforcement import enforcement
from ..components.chance.observations import sample_of
from ..distributions.laws.elliptical import Elliptical
from ..distributions.laws.law import Law
from ..errors import ChanceError, IrregularKernelError, blaming
from ..geometry.envelope import NetOptions
from ..geometry.nets import vertices_needed
from ..limits import MAX_VERTEX_RANK
from ..progress import counted
from . import budget, joint, loss
from .base import Planner, levels_of, owned, refuse_worst_case
from .confident import enclosing_plans
from .formulations import LOW_RANK, is_dear, is_smooth
from .one_quantity import one_quantity_plan
from .pending import Pending
from .preliminary import NOTABLE_LOSS, USE_THE_SOLVER, Optimum

# With no optimum to show where rows can be spared, the kernels of a model share this many.
_UNFITTED_ROWS = 200_000
# So many kernels are written whole whatever their size, and more if they fit the budget.
_FEW = 3
# In budgets, for the fewest rows that keep the optimum: up to the first they are cheap to test, and
# past the second a simplex method takes many minutes unless the random terms are fixed.
_TESTED, _FROZEN = 0.2, 2
_FITTED = "The linear constraints keep the point found, and are conservative away from it"


class KernelPlanner(Planner):
    def __init__(
        self, model: Any, config: ConfigDict, constraints: Sequence[ChanceConstraintData]
    ) -> None:
        super().__init__(model, config, constraints)
        if config.directions is not None and config.formulation in ("lifted", "cvar"):
            raise ChanceError(
                f"directions applies to vertices, not to formulation='{config.formulation}'. "
                "Leave out one of the two."
            )
        count = max(sum(len(c.form.inequalities) for c in constraints), 1)
        share, most = max(_UNFITTED_ROWS // count, 1), config.max_vertices
        if most is None and config.directions is None and share < 2000:
            most = max(share, 300)
        options = NetOptions(config.tol, config.directions, most, config.samples, config.seed)
        self.kernels = Kernels(options, share_balls=count > 10)
        self.budget = budget.RowBudget(config, self.kernels)
        self.is_auto = config.formulation == "auto" and config.directions is None
        #: The inequalities whose rows are not known at once to be exact.
        self.pendings: list[Pending] = []
        #: By the ``id`` of each constraint, its plans. Some may be ``Pending``.
        self._plans: dict[int, list[Any]] = {}

    def plan_all(self) -> list[list[Plan]]:
        for constraint in self.each_constraint():
            with blaming(constraint):
                self._plans[id(constraint)] = self._first_plans(constraint)
        asked = self._plan_as_asked()
        doubtful = [
            pending
            for pending in self.pendings
            if pending.plan is None or not self._is_lossless(pending)
        ]
        if doubtful or self.preliminary.has_run:
            # Rows that are fitted to the optimum leave the others no room to miss it by a hair.
            doubtful = [pending for pending in self.pendings if not self._is_exact(pending)]
        for pending in doubtful:
            pending.optimum = self.preliminary.at(pending.constraint)
        self._fit(doubtful, [pending for pending in doubtful if pending not in asked])
        self._tell_losses(doubtful)
        for pending in self.pendings:
            with blaming(pending.constraint):
                self._apply_on_irregular(pending)
        return [plans for _, plans in self._planned()]

    def _first_plans(self, constraint: ChanceConstraintData) -> list[Any]:
        """A plan for each inequality that needs no choice, and a ``Pending`` for each other."""
        if constraint.p == 1:
            return self.robust_plans(constraint)
        is_plain = self.config.formulation in ("auto", "vertices")
        if is_plain and (plan := one_quantity_plan(constraint)) is not None:
            self.risks[id(constraint)] = (1 - constraint.p,)
            return [plan]
        (law, p, confidence, _), count = enforcement(constraint), len(constraint.form.inequalities)
        if confidence:
            return self._confident(constraint, law, p, confidence)
        risks: tuple[float, ...] | None = constraint.form.equal_risks(p)
        together: list[Inequality] = []
        can_fit = self.is_auto and not law.has_only_moments
        if can_fit and sum(map(bool, risks or ())) > 1 and (at := self.preliminary.at(constraint)):
            together = self.inequalities(constraint, law, [p] * count)
            risks = None if law.is_worst_case else joint.split(together, at.features)
        if risks is None:
            shared: dict[str, Any] = {}
            pendings = [
                Pending(constraint, k, x, together, shared=shared) for k, x in enumerate(together)
            ]
        else:
            self.risks[id(constraint)] = risks
            inequalities = self.inequalities(constraint, law, levels_of(risks, p))
            pendings = [Pending(constraint, k, each) for k, each in enumerate(inequalities)]
        self.pendings += pendings
        return pendings

    def _confident(
        self, constraint: ChanceConstraintData, law: Law, p: float, confidence: float
    ) -> list[Plan]:
        together = self.inequalities(constraint, law, [p] * len(constraint.form.inequalities))
        at = self.preliminary.at(constraint) if self.preliminary.has_objective else None
        if at is not None:
            self._tell_doubt(constraint, _FITTED)
            return owned(together, lambda each: pinned_plan(each, at.features))
        self._tell_doubt(
            constraint,
            "The linear constraints cover an ellipsoid that the held-out observations confirm by "
            "itself, which is conservative",
        )
        sample, config = sample_of(constraint.form), self.config
        plans = iter(enclosing_plans(together, sample, confidence, config.tol, config.seed))
        return owned(together, lambda _: next(plans))

    def _plan_as_asked(self) -> set[Pending]:
        """Choose the rows that the options name, or else the paper's, where those are few.

        Returns the pendings whose rows may not be replaced.
        """
        config, alone = self.config, [pending for pending in self.pendings if not pending.together]
        # An option that describes the whole polytope asks for one that does not lean on a point.
        is_described = config.max_vertices is not None or config.on_irregular != "repair"
        curved = [pending for pending in alone if 1 < pending.inequality.rank <= LOW_RANK]
        rows = sum(vertices_needed(pending.inequality.rank, config.tol / 2) for pending in curved)
        are_few, asked = len(curved) <= _FEW or rows <= budget.ROWS, set()
        must_solve = any(x.together or x.inequality.rank > LOW_RANK for x in self.pendings)
        for pending in counted(alone, "kernel of inequality"):
            inequality = pending.inequality
            with blaming(pending.constraint):
                if not self.is_auto or (is_described and self._can_list(inequality)):
                    pending.plan = self.plan(inequality, pending.constraint)
                    asked.add(pending)
                elif inequality.rank <= 1 or (
                    are_few and self._may_be_regular(inequality, must_solve)
                ):
                    pending.plan = vertex_plan(inequality, self.kernels)
        return asked

    def _can_list(self, inequality: Inequality) -> bool:
        rank, most = inequality.rank, self.config.max_vertices or budget.ROWS
        return rank <= LOW_RANK or (
            rank <= MAX_VERTEX_RANK and vertices_needed(rank, self.config.tol / 2) <= most
        )

    def _may_be_regular(self, inequality: Inequality, must_solve: bool) -> bool:
        """Whether its whole kernel is worth building on the chance that it needs no repair."""
        law, p = inequality.law, inequality.p
        # In rank 3 it takes seconds to find out, which pays only if that spares the solve.
        is_worth_it = law.is_known_regular(p) or inequality.rank == 2 or not must_solve
        is_worth_it &= not is_dear(law)
        return p >= 0.5 and is_smooth(law) and is_worth_it and self._can_list(inequality)

    def plan(self, inequality: Inequality, constraint: ChanceConstraintData) -> Plan:
        config, law = self.config, inequality.law
        if config.formulation == "cvar":
            refuse_worst_case("formulation='cvar'", law)
            return cvar_plan(inequality, config.samples, config.seed)
        if config.formulation == "lifted" and inequality.rank:
            if not isinstance(law, Elliptical):
                raise ChanceError(
                    "formulation='lifted' needs an elliptical distribution (normal, multivariate "
                    f"t or Moments), but this is {law}. Use formulation='auto' or the chance "
                    "solver."
                )
            return lifted_plan(inequality, law, config.tol)
        return vertex_plan(inequality, self.kernels, config.on_irregular != "warn")

    def _is_lossless(self, pending: Pending) -> bool:
        """Whether its rows lose nothing beyond their accuracy, wherever the optimum lies."""
        plan, inequality = pending.plan, pending.inequality
        assert plan is not None
        is_split = sum(map(bool, self.risks.get(id(pending.constraint), ()))) > 1
        if is_split and not inequality.law.has_only_moments:
            return False
        # On points or with integers, a hair of room can be all that the optimum has.
        has_no_ties = inequality.rank <= 1 or inequality.law.atoms is None
        if self.is_auto and inequality.rank > 1 and pending.has_integers:
            has_no_ties = False
        is_regular = bool(plan.is_regular) and has_no_ties
        return is_regular or not inequality.rank or plan.guarantee == "unsafe"

    def _is_exact(self, pending: Pending) -> bool:
        return (
            pending.plan is not None
            and pending.plan.guarantee == "exact"
            and self._is_lossless(pending)
        )

    def _fit(self, doubtful: Sequence[Pending], free: Sequence[Pending]) -> None:
        """Choose rows for those that are ``free`` to keep the optimum, and measure any loss."""
        optimum = self.preliminary.optimum if doubtful or self.preliminary.has_run else None
        if optimum is None:
            self.budget.spend(free, must_keep=False, has_integers=False)
            return
        can_test = loss.can_measure(optimum, self.constraints)
        has_integers = bool(optimum.problem.model.integer.any())
        for pending in free:
            pending.may_fit = self.preliminary.has_objective or not can_test
        fewest, most = self.budget.fewest_rows(free), min(2 * self.config.tol, NOTABLE_LOSS)
        # The test is a solve of its own, which only a small model can afford.
        self.budget.spend(free, not can_test or fewest > _TESTED * budget.ROWS, has_integers)
        if can_test and fewest > _FROZEN * budget.ROWS and self._freeze(optimum, free, most):
            return
        self.loss = self._measured(optimum, doubtful, can_test)
        if (self.loss or 0) > most and _cutting(free):
            for pending in free:
                pending.may_fit = True
            self.budget.spend(free, True, has_integers)
            self.loss = self._measured(optimum, doubtful, can_test)
        if has_integers and (self.loss or 0) > NOTABLE_LOSS:
            self.loss = loss.loss_with_any_integers(optimum, self._planned())

    def _freeze(self, optimum: Optimum, pendings: Sequence[Pending], most: float) -> bool:
        """Fix the random terms of half-spaces, unless rounding then loses the optimum."""
        turning = {x: x.plan for x in pendings if x.plan and x.plan.formulation == "half-spaces"}
        if not turning:
            return False
        for pending, plan in turning.items():
            pending.plan = frozen(plan, pending.features)
        self.loss = loss.loss_with_same_integers(optimum, self._planned())
        if self.loss > most:
            for pending, plan in turning.items():
                pending.plan = plan
        return self.loss <= most

    def _measured(
        self, optimum: Optimum, pendings: Sequence[Pending], can_test: bool
    ) -> float | None:
        if not _cutting(pendings):
            return 0.0
        return loss.loss_with_same_integers(optimum, self._planned()) if can_test else None

    def _tell_losses(self, doubtful: Sequence[Pending]) -> None:
        if self.loss is None or self.loss > NOTABLE_LOSS:
            if self.loss is None:
                lost = "cut off the optimum by an amount that is not known"
            elif math.isinf(self.loss):
                lost = "leave no feasible point"
            else:
                lost = f"lose {self.loss:.1%} of the optimum"
            for pending in _cutting(doubtful):
                self.tell(
                    pending.constraint,
                    f"the linear constraints are conservative, and {lost}. {USE_THE_SOLVER}",
                )
        if self.preliminary.doubt:
            self.loss = None
            for pending in doubtful:
                self._tell_doubt(
                    pending.constraint, _cause_of_loss(pending, self._is_lossless(pending))
                )

    def _tell_doubt(self, constraint: ChanceConstraintData, cause: str | None) -> None:
        doubt, remedy = self.preliminary.doubt, self.preliminary.remedy
        if doubt and cause:
            self.tell(constraint, f"no optimum is known, since {doubt}. {cause}. {remedy}")

    def _planned(self) -> list[tuple[ChanceConstraintData, list[Plan]]]:
        for pending in self.pendings:
            assert pending.plan is not None
            pending.plan.owners, pending.plan.scales = pending.number, pending.inequality.row_scale
            self._plans[id(pending.constraint)][pending.number] = pending.plan
        return [(constraint, self._plans[id(constraint)]) for constraint in self.constraints]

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

    def touches_at(self, constraint: ChanceConstraintData) -> Any:
        return self.preliminary.values(constraint)


def _cutting(pendings: Sequence[Pending]) -> list[Pending]:
    """Those whose rows do not allow the optimum."""
    return [
        pending
        for pending in pendings
        if pending.plan and pending.overshoot(pending.plan) > pending.noise
    ]


def _cause_of_loss(pending: Pending, is_lossless: bool) -> str | None:
    """Why rows that were not fitted to an optimum may lose some of it."""
    plan = pending.plan
    assert plan is not None
    if is_lossless and not plan.is_focused:
        return None
    if plan.is_focused:
        return _FITTED
    if plan.formulation in ("touching", "cvar"):
        shape = "the CVaR polytope" if plan.formulation == "cvar" else "an ellipsoid"
        return f"The linear constraints are {shape}, which is conservative"
    if plan.is_regular:
        is_alone = len(pending.constraint.form.inequalities) == 1
        return None if is_alone else "The risk is split equally, which is conservative"
    if pending.inequality.p < 0.5:
        return (
            "The linear constraints are conservative below p=0.5, and may give the answer for p=0.5"
        )
    return "The linear constraints cover a repaired kernel, which is conservative"
