"""``chance.kernel_polyhedral``: linear rows from a polytope around the p-kernel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyomo.common.config import ConfigDict
from pyomo.core import TransformationFactory

from .. import limits
from ..approximations.cvar import cvar_plan, scenario_count
from ..approximations.ellipsoid import box_plan, lifted_plan
from ..approximations.inequality import Inequality
from ..approximations.plan import Plan
from ..approximations.vertices import Kernels, vertex_plan
from ..components.chance_data import ChanceConstraintData
from ..distributions.elliptical import Elliptical, WorstCase
from ..errors import ChanceError, IrregularKernelError
from ..geometry.envelope import NetOptions
from ..geometry.nets import vertices_needed
from ..options import one_of, option
from .base import ChanceTransformation, Planner, common_options

# Solvers take longer to receive rows than we take to write them, so a model gets only so many.
_ROW_BUDGET = 200_000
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
        self.share = max(_ROW_BUDGET // count, 1)
        most = config.max_vertices
        if most is None and config.directions is None and self.share < 2000:
            most = max(self.share, 300)
        options = NetOptions(config.tol, config.directions, most, config.samples, config.seed)
        self.kernels = Kernels(options, share_balls=count > 10)

    def plan(self, inequality: Inequality, constraint: ChanceConstraintData) -> Plan:
        self.constraint = constraint
        formulation, law = self.config.formulation, inequality.law
        if formulation == "auto":
            if not self._can_afford_vertices(inequality):
                return (
                    self._lifted(inequality)
                    if isinstance(law, Elliptical)
                    else self._bound(inequality)
                )
        elif formulation == "lifted" and inequality.rank:
            return self._lifted(inequality)
        elif formulation == "cvar":
            if isinstance(law, WorstCase):
                raise ChanceError("Moments has no scenarios for CVaR. Use formulation='lifted'.")
            return cvar_plan(inequality, self.config.samples, self.config.seed)
        repaired = self.config.on_irregular != "warn"
        return self._judged(inequality, vertex_plan(inequality, self.kernels, repaired))

    def _can_afford_vertices(self, inequality: Inequality) -> bool:
        rank, law = inequality.rank, inequality.law
        if rank <= 1 or self.config.directions is not None:
            return True
        if rank > limits.MAX_VERTEX_RANK:
            return False
        needed = vertices_needed(rank, self.config.tol / 2)
        if rank <= 3:
            return not isinstance(law, Elliptical) or min(needed, 5000) <= self.share
        return needed <= min(self.config.max_vertices or 8000, self.share)

    def _lifted(self, inequality: Inequality) -> Plan:
        if not isinstance(inequality.law, Elliptical):
            raise ChanceError(
                "formulation='lifted' needs an elliptical law (normal, multivariate t or Moments), "
                f"but this is {inequality.law}. Use formulation='auto' or the chance solver."
            )
        return self._judged(inequality, lifted_plan(inequality, inequality.law, self.config.tol))

    def _bound(self, inequality: Inequality) -> Plan:
        """A conservative polytope for a law that is not elliptical, in high rank."""
        law, p, config = inequality.law, inequality.p, self.config
        count = scenario_count(inequality, config.samples)
        if count is None or config.samples or count * (1 - p) >= inequality.rank / 2:
            kind, plan = "the CVaR polytope", cvar_plan(inequality, config.samples, config.seed)
        elif law.moments is not None:
            # Too few draws would fall in the tail, so take the worst CVaR that the moments allow.
            worst = WorstCase(*law.moments)
            worst.observations = law.observations
            kind = "the CVaR bound of its moments"
            plan = lifted_plan(inequality.under(worst), worst, config.tol)
            plan.accuracy = plan.is_regular = None
        else:
            kind, plan = "a box around the law", box_plan(inequality, config.seed)
        self.notices.add(
            self.constraint,
            f"the rank is too high for vertices, so the rows are {kind}, which is "
            f"conservative. {_SOLVER}",
        )
        return plan

    def _judged(self, inequality: Inequality, plan: Plan) -> Plan:
        """Apply ``on_irregular``."""
        if plan.is_regular or self.config.on_irregular == "repair":
            return plan
        if self.config.on_irregular == "error":
            raise IrregularKernelError(
                f"its kernel at p={inequality.p:g} is irregular or empty, so the paper's rows "
                "would be riskier than asked. Use on_irregular='repair' or the chance solver."
            )
        if plan.guarantee == "unsafe":
            message = (
                "its kernel is irregular, so these rows are unsafe: they may deliver less than p."
            )
        else:
            message = "its kernel is empty and so gives no rows. The repaired ones were written."
        self.notices.add(self.constraint, f"{message} on_irregular='repair' is safe.")
        return plan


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
