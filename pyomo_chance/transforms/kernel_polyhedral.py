"""``chance.kernel_polyhedral``: linear rows from a polytope around the p-kernel."""

from __future__ import annotations

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

from pyomo.common.config import Bool, ConfigDict
from pyomo.core import TransformationFactory

from .. import limits
from ..options import configured, one_of, option
from .base import ChanceTransformation, common_options
from .kernel_planner import KernelPlanner


def _options() -> ConfigDict:
    config = common_options(
        "How many draws stand in for a distribution that has no exact quantiles."
    )
    formulations = one_of("formulation", "auto", "vertices", "lifted", "cvar")
    responses = one_of("on_irregular", "repair", "warn", "error")
    for name, default, domain, description in (
        (
            "tol",
            1e-3,
            limits.tolerance,
            "How far the constraints may pass the quantile, in standard deviations.",
        ),
        ("directions", None, limits.direction_count, "Use the paper's net of this size."),
        ("formulation", "auto", formulations, "Which polytope to write."),
        ("on_irregular", "repair", responses, "What to do when a kernel's vertices are unsafe."),
        ("max_vertices", None, limits.vertex_count, "Where the net stops growing."),
        (
            "preliminary_solve",
            True,
            Bool,
            "Whether to solve first, to fit the constraints to the optimum.",
        ),
        (
            "time_limit",
            None,
            lambda x: limits.positive_number("time_limit", x),
            "The seconds that the preliminary solve may take.",
        ),
        ("warmstart", False, Bool, "Whether the present values are that solve's point to beat."),
        ("solver", None, None, "A Pyomo solver, or its name, for each round of that solve."),
        ("options", None, None, "Options for that solver."),
    ):
        config.declare(name, option(default, domain, description))
    return config


@TransformationFactory.register(
    "chance.kernel_polyhedral", doc="Expand chance constraints into linear constraints."
)
class KernelPolyhedral(ChanceTransformation):
    """Replace each chance constraint by linear rows from a polytope around its p-kernel."""

    NAME = "chance.kernel_polyhedral"
    CONFIG = _options()
    PLANNER = KernelPlanner

    def configuration(self, given: dict[str, Any]) -> ConfigDict:
        """Pyomo's transformations may take their own keywords in ``options``.

        So those are ours, unless ``solver`` is given. The rest are the solver's.
        """
        options = given.get("options")
        if given.get("solver") is None and isinstance(options, Mapping):
            # HiGHS has an option "solver". A misspelling of one of ours gets our own error.
            names = set(self.CONFIG) - {"solver", "options"}
            ours = {k: x for k, x in options.items() if get_close_matches(str(k), names, 1, 0.8)}
            given = {
                **ours,
                **given,
                "options": {k: x for k, x in options.items() if k not in ours},
            }
        return configured(self.CONFIG, given)
