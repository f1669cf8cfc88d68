"""``chance.kernel_polyhedral``: linear rows from a polytope around the p-kernel."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from pyomo.common.config import Bool, ConfigDict
from pyomo.core import TransformationFactory

from .. import limits
from ..approximations.cvar import cvar_plan
from ..approximations.ellipsoid import lifted_plan
from ..approximations.inequality import Inequality
from ..approximations.pinned import pinned_plan
from ..approximations.plan import Plan
from ..approximations.touching import kept_plan, kept_points
from ..approximations.vertices import Kernels, vertex_plan
from ..arrays import Array
from ..components.chance.chance_data import ChanceConstraintData
from ..components.chance.observations import sample_of
from ..components.chance.standing import standing
from ..distributions.laws.elliptical import Elliptical, WorstCase
from ..distributions.laws.law import Law
from ..errors import ChanceError, IrregularKernelError, warn
from ..geometry.envelope import NetOptions
from ..options import one_of, option
from . import joint
from .automatic import Automatic
from .base import ChanceTransformation, Planner, common_options, owned
from .confident import enclosing_plans
from .one_quantity import one_quantity_plan

# Solvers take longer to receive rows than we take to write them, so a model gets only so many.
_ROW_BUDGET = 200_000
# A loss is reported from this share of the optimum up.
_NOTABLE_LOSS = 0.01
# Up to this many points, a joint constraint of high rank gets a row for each one that is kept.
_FEW = 2000
_SOLVER = 'SolverFactory("chance") gives a tighter answer.'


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
        share, most = max(_ROW_BUDGET // count, 1), config.max_vertices
        if most is None and config.directions is None and share < 2000:
            most = max(share, 300)
        options = NetOptions(config.tol, config.directions, most, config.samples, config.seed)
        self.kernels = Kernels(options, share_balls=count > 10)
        # An option that describes the whole polytope asks for one that does not lean on a point.
        is_described = config.max_vertices is not None or config.on_irregular != "repair"
        self.automatic = Automatic(
            config, self.kernels, self.preliminary, constraints, share, is_described
        )

    def plans(self, constraint: ChanceConstraintData) -> list[Plan]:
        is_plain = self.config.formulation in ("auto", "vertices")
        plan = one_quantity_plan(constraint) if is_plain else None
        if plan is not None:
            self.risks[id(constraint)] = (1 - constraint.p,)
            return [plan]
        law, p, confidence = standing(constraint)
        if confidence:
            together = self.inequalities(constraint, law, [p] * len(constraint.form.inequalities))
            return self._confident(together, confidence, constraint)
        is_auto = self.config.formulation == "auto" and self.config.directions is None
        is_joint = sum(map(bool, constraint.form.equal_risks(p))) > 1
        can_fit = is_joint and is_auto and not isinstance(law, WorstCase)
        if can_fit and (optimum := self.preliminary.features(constraint)) is not None:
            return self._joint(constraint, law, p, optimum)
        return super().plans(constraint)

    def _joint(
        self, constraint: ChanceConstraintData, law: Law, p: float, optimum: Array
    ) -> list[Plan]:
        together = self.inequalities(constraint, law, [p] * len(constraint.form.inequalities))
        if law.atoms is not None and all(
            each.rank <= 3 or len(law.atoms.points) <= _FEW for each in together
        ):
            kept = kept_points(together, optimum)
            return owned(together, lambda each: kept_plan(each, kept))
        if (risks := joint.split(together, joint.own_risks(together, optimum))) is None:
            return owned(together, lambda each: joint.half_space_plan(each, optimum, len(together)))
        plans = self.split_plans(constraint, law, p, risks)
        plans[0].is_focused = True
        return plans

    def _confident(
        self, together: list[Inequality], confidence: float, constraint: Any
    ) -> list[Plan]:
        if (optimum := self.preliminary.features(constraint)) is not None:
            return owned(together, lambda each: pinned_plan(each, optimum))
        self.notices.add(
            constraint,
            "no optimum is known that the held-out observations vouch for, so the rows cover an "
            f"ellipsoid that itself has probability p, which is conservative. {_SOLVER}",
        )
        sample, config = sample_of(constraint.form), self.config
        plans = iter(enclosing_plans(together, sample, confidence, config.tol, config.seed))
        return owned(together, lambda _: next(plans))

    def plan(self, inequality: Inequality, constraint: ChanceConstraintData) -> Plan:
        config, law = self.config, inequality.law
        if config.formulation == "cvar":
            if isinstance(law, WorstCase):
                raise ChanceError("Moments has no scenarios for CVaR. Use formulation='lifted'.")
            return cvar_plan(inequality, config.samples, config.seed)
        if config.formulation == "lifted" and inequality.rank:
            if not isinstance(law, Elliptical):
                raise ChanceError(
                    "formulation='lifted' needs an elliptical law (normal, multivariate t or "
                    f"Moments), but this is {law}. Use formulation='auto' or the chance solver."
                )
            plan = lifted_plan(inequality, law, config.tol)
        elif config.formulation == "auto" and config.directions is None:
            plan = self.automatic.plan(inequality, constraint)
        else:
            plan = vertex_plan(inequality, self.kernels, config.on_irregular != "warn")
        self._point_out_slack(inequality, plan, constraint)
        self._apply_on_irregular(inequality, plan, constraint)
        return plan

    def _point_out_slack(self, inequality: Inequality, plan: Plan, constraint: Any) -> None:
        """Where no optimum is known, the loss cannot be measured, but its cause can be named."""
        if plan.is_focused or self.preliminary.has_run:
            return
        if plan.formulation in ("touching", "cvar"):
            shape = "the CVaR polytope" if plan.formulation == "cvar" else "an ellipsoid"
            cause = f"the rows are {shape}, which is conservative"
        elif inequality.p < 0.5 and plan.is_regular is False:
            cause = "below p=0.5 the rows are conservative, and may give the answer for p=0.5"
        else:
            return
        self.notices.add(
            constraint, f"no optimum is known to fit the rows to, so {cause}. {_SOLVER}"
        )

    def _apply_on_irregular(self, inequality: Inequality, plan: Plan, constraint: Any) -> None:
        if plan.is_regular is not False or self.config.on_irregular == "repair":
            return
        if self.config.on_irregular == "error":
            raise IrregularKernelError(
                f"its kernel at p={inequality.p:g} is irregular or empty, so the paper's rows "
                "would be riskier than asked. Use on_irregular='repair' or the chance solver."
            )
        if plan.guarantee == "unsafe":
            message = "is irregular, so these rows are unsafe: they may deliver less than p"
        else:
            message = "is empty and so gives no rows. The repaired ones were written"
        self.notices.add(constraint, f"its kernel {message}. on_irregular='repair' is safe.")

    def review(self, planned: Sequence[Sequence[Plan]]) -> None:
        """Warn of a loss that the preliminary optimum shows."""
        loose = [
            constraint
            for constraint, plans in zip(self.constraints, planned)
            if not all(plan.is_tight(10 * self.config.tol) for plan in plans)
            or sum(map(bool, self.risks.get(id(constraint), ()))) > 1
        ]
        if not self.preliminary.has_run or not loose:
            return
        pairs = zip(self.constraints, planned)
        loss = self.preliminary.loss(
            [x for x in pairs if self.preliminary.features(x[0]) is not None]
        )
        if loss > _NOTABLE_LOSS:
            others = f" (and {len(loose) - 1} more)" * (len(loose) > 1)
            lost = (
                "leave no feasible point" if math.isinf(loss) else f"lose {loss:.1%} of the optimum"
            )
            warn(f"{loose[0].title}{others}: the rows are conservative, and {lost}. {_SOLVER}")

    def touches_at(self, constraint: ChanceConstraintData) -> Any:
        return self.preliminary.values(constraint)


def _options() -> ConfigDict:
    config = common_options("How many draws stand in for a law that has no exact quantiles.")
    formulations = one_of("formulation", "auto", "vertices", "lifted", "cvar")
    responses = one_of("on_irregular", "repair", "warn", "error")
    for name, default, domain, description in (
        ("tol", 1e-3, limits.tolerance, "How far the rows may pass the quantile, in spreads."),
        ("directions", None, limits.direction_count, "Use the paper's net of this size."),
        ("formulation", "auto", formulations, "Which polytope to write."),
        ("on_irregular", "repair", responses, "What to do when the paper's rows are unsafe."),
        ("max_vertices", None, limits.vertex_count, "Where the net stops growing."),
        (
            "preliminary_solve",
            True,
            Bool,
            "Whether to solve first, to fit the rows to the optimum.",
        ),
    ):
        config.declare(name, option(default, domain, description))
    return config


@TransformationFactory.register(
    "chance.kernel_polyhedral", doc="Expand chance constraints into linear rows."
)
class KernelPolyhedral(ChanceTransformation):
    """Replace each chance constraint by linear rows from a polytope around its p-kernel."""

    NAME = "chance.kernel_polyhedral"
    CONFIG = _options()
    PLANNER = KernelPlanner
