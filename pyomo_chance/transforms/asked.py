"""The formulations that the options ask for by name. Each comes first, and is never replaced."""

from __future__ import annotations

import math

from pyomo.common.config import ConfigDict

from ..approximations.ellipsoid import lifted_plan
from ..approximations.plan import Plan
from ..approximations.vertices import vertex_plan
from ..distributions.laws.elliptical import Elliptical
from ..errors import ChanceError
from ..geometry.nets import vertices_needed
from ..limits import MAX_VERTEX_RANK
from . import budget
from .base import refuse_worst_case
from .formulations import LOW_RANK, Formulation, TailAverage, Vertices
from .pending import Pending


class Asked(Formulation):
    is_whole = is_last_resort = True

    def applies(self, pending: Pending) -> bool:
        return True

    def rows(self, pending: Pending) -> float:
        return 0  # The budget has no say.

    def leeway(self, pending: Pending) -> float:
        return math.inf  # Transforming again would give the same rows.


class AskedVertices(Asked, Vertices):
    def plan(self, pending: Pending) -> Plan:
        return vertex_plan(pending.inequality, self.kernels, self.config.on_irregular != "warn")


class DescribedVertices(AskedVertices):
    """An option that describes the whole polytope asks for it, wherever it can be listed."""

    def applies(self, pending: Pending) -> bool:
        rank, most = pending.inequality.rank, self.config.max_vertices or budget.ROWS
        return rank <= LOW_RANK or (
            rank <= MAX_VERTEX_RANK and vertices_needed(rank, self.config.tol / 2) <= most
        )


class AskedLifted(AskedVertices):
    def plan(self, pending: Pending) -> Plan:
        inequality, law = pending.inequality, pending.inequality.law
        if not inequality.rank:
            return super().plan(pending)
        if not isinstance(law, Elliptical):
            raise ChanceError(
                "formulation='lifted' needs an elliptical distribution (normal, multivariate "
                f"t or Moments), but this is {law}. Use formulation='auto' or the chance solver."
            )
        return lifted_plan(inequality, law, self.config.tol)


class AskedTailAverage(Asked, TailAverage):
    def plan(self, pending: Pending) -> Plan:
        refuse_worst_case("formulation='cvar'", pending.inequality.law)
        return super().plan(pending)


def asked_for(config: ConfigDict) -> list[type[Formulation]]:
    """The one that the options name, if they do."""
    if config.formulation in ("lifted", "cvar"):
        if config.directions is not None:
            raise ChanceError(
                f"directions applies to vertices, not to formulation='{config.formulation}'. "
                "Leave out one of the two."
            )
        return [AskedLifted if config.formulation == "lifted" else AskedTailAverage]
    if config.formulation == "vertices" or config.directions is not None:
        return [AskedVertices]
    is_described = config.max_vertices is not None or config.on_irregular != "repair"
    return [DescribedVertices] if is_described else []
