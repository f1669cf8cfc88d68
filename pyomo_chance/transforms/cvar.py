"""``chance.cvar``: the conservative CVaR rows on scenarios."""

from __future__ import annotations

from pyomo.core import TransformationFactory

from ..approximations.cvar import cvar_plan
from ..approximations.inequality import Inequality
from ..approximations.plan import Plan
from ..components.chance.chance_data import ChanceConstraintData
from ..distributions.laws.elliptical import WorstCase
from ..errors import ChanceError
from .base import ChanceTransformation, Planner, common_options


class CvarPlanner(Planner):
    overfits = False

    def plan(self, inequality: Inequality, constraint: ChanceConstraintData) -> Plan:
        if isinstance(inequality.law, WorstCase):
            raise ChanceError(
                "chance.cvar needs scenarios, and Moments has none. Use chance.kernel_polyhedral "
                "or chance.conic."
            )
        return cvar_plan(inequality, self.config.samples, self.config.seed)


@TransformationFactory.register("chance.cvar", doc="Bound chance constraints by CVaR on scenarios.")
class Cvar(ChanceTransformation):
    """Replace each chance constraint by the conservative CVaR rows on scenarios."""

    NAME = "chance.cvar"
    CONFIG = common_options("How many scenarios to write. Default: by the rank and p.")
    PLANNER = CvarPlanner
