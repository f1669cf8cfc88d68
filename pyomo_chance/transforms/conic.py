"""``chance.conic``: the exact second-order cone of an elliptical law."""

from __future__ import annotations

from functools import cached_property

from pyomo.core import TransformationFactory

from ..approximations.ellipsoid import cone_plan
from ..approximations.inequality import Inequality
from ..approximations.plan import Plan
from ..approximations.vertices import Kernels, vertex_plan
from ..components.chance.chance_data import ChanceConstraintData
from ..distributions.laws.elliptical import Elliptical
from ..errors import ChanceError
from ..geometry.envelope import NetOptions
from .base import ChanceTransformation, Planner, common_options


class ConicPlanner(Planner):
    @cached_property
    def kernels(self) -> Kernels:
        return Kernels(NetOptions())

    def plan(self, inequality: Inequality, constraint: ChanceConstraintData) -> Plan:
        law = inequality.law
        if not isinstance(law, Elliptical):
            raise ChanceError(
                "chance.conic needs an elliptical distribution (normal, multivariate t or "
                f"Moments), but this is {law}. Use chance.kernel_polyhedral or the chance solver."
            )
        if inequality.rank <= 1:
            # A cone over one coordinate is two linear rows.
            plan = vertex_plan(inequality, self.kernels)
            plan.formulation = "conic"
            if plan.is_regular:
                return plan
        if law.radius(inequality.p) < 0:
            raise ChanceError(
                "below p=0.5 the constraint is not convex, so no cone describes it. Use "
                "chance.kernel_polyhedral or the chance solver."
            )
        return cone_plan(inequality, law)


@TransformationFactory.register("chance.conic", doc="Write chance constraints as exact cones.")
class Conic(ChanceTransformation):
    """Replace each chance constraint on an elliptical law by its exact second-order cone."""

    NAME = "chance.conic"
    CONFIG = common_options()
    PLANNER = ConicPlanner
