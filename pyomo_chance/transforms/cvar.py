"""``chance.cvar``: the conservative CVaR rows on scenarios."""

from __future__ import annotations

from pyomo.core import TransformationFactory

from ..approximations.cvar import cvar_plan
from ..approximations.inequality import Inequality
from ..approximations.plan import Plan
from ..components.chance.chance_data import ChanceConstraintData
from .base import ChanceTransformation, Planner, common_options, refuse_worst_case


class CvarPlanner(Planner):
    overfits = False

    def plan(self, inequality: Inequality, constraint: ChanceConstraintData) -> Plan:
        refuse_worst_case("chance.cvar", inequality.law)
        return cvar_plan(inequality, self.config.samples, self.config.seed)


@TransformationFactory.register("chance.cvar", doc="Bound chance constraints by CVaR on scenarios.")
class Cvar(ChanceTransformation):
    """Replace each chance constraint by the conservative CVaR rows on scenarios."""

    NAME = "chance.cvar"
    CONFIG = common_options("How many scenarios to write. Default: by the rank and p.")
    PLANNER = CvarPlanner
