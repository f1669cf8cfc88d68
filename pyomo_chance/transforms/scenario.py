"""``chance.scenario``: one binary for each scenario that may be given up."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from pyomo.core import TransformationFactory, value

from ..approximations.copies import Box
from ..approximations.plan import Plan
from ..approximations.scenarios import Levels, NoBigM, big_m_plan
from ..components.chance.chance_data import ChanceConstraintData
from ..components.chance.enforcement import enforcement
from ..components.forms.form import variables_in
from ..distributions.laws.atoms import Atoms, drawn
from ..distributions.numerics.binomial import allowed_failures
from ..errors import ChanceError, listing
from ..limits import check_scenarios
from .base import (
    ChanceTransformation,
    Planner,
    common_options,
    refuse_to_hold_out,
    refuse_worst_case,
)
from .bounds import feature_bounds, implied_bounds, implied_boxes, open_size, split_open
from .features import ModelFeatures, inequalities_of


class ScenarioPlanner(Planner):
    writes_copies = True

    @cached_property
    def lasting_boxes(self) -> dict[int, Box]:
        """The bounds of the features, without the factors that a user may set to anything."""
        with implied_bounds(self.model, trust_values=False):
            return {
                id(each): feature_bounds([split_open(f)[1] for f in each.form.features])
                for each in self.constraints
            }

    @cached_property
    def present_boxes(self) -> dict[int, Box]:
        return implied_boxes(self.model, self.constraints, trust_values=True)

    def _plan(self, constraint: ChanceConstraintData, scenarios: Atoms, p: float) -> Plan:
        features, count = constraint.form.features, len(constraint.form.inequalities)
        inequalities = inequalities_of(
            ModelFeatures(constraint, self.scales), scenarios, [p] * count
        )
        if count > 1 and all(each.is_right_hand_side for each in inequalities):
            check_scenarios(len(scenarios.points), count)
            return Levels(inequalities).plan(p)
        sizes = [open_size(feature) for feature in features]
        now = [math.nan if size is None else value(size, exception=False) or 1 for size in sizes]
        try:
            return big_m_plan(inequalities, self.lasting_boxes[id(constraint)], np.array(now))
        except NoBigM:
            closed = np.full(len(features), math.nan)
        try:
            plan = big_m_plan(inequalities, self.present_boxes[id(constraint)], closed)
        except NoBigM as error:
            raise _no_big_m([features[k] for k in error.features]) from None
        self.notices.add(
            constraint,
            "its big-Ms rest on the present values of Params or fixed Vars. Apply chance.scenario "
            "again after changing those, or bound the variables.",
        )
        return plan

    def plans(self, constraint: ChanceConstraintData) -> list[Plan]:
        law, p, confidence, _ = enforcement(constraint)
        refuse_to_hold_out(confidence)
        refuse_worst_case("chance.scenario", law)
        scenarios = law.atoms if law.dimension else Atoms(np.zeros((1, 0)))
        is_drawn = scenarios is None or len(scenarios.points) > (self.config.samples or math.inf)
        if scenarios is None or is_drawn:
            count = self.config.samples or min(max(500, math.ceil(25 / (1 - p))), 5000)
            check_scenarios(
                count, len(constraint.form.features) * len(constraint.form.inequalities)
            )
            scenarios = drawn(law, count, self.config.seed)
            # Fewer may fail than p allows: the sample may be mild, and the optimum leans on it.
            leaning = min(len(constraint.form.variables), law.dimension) - 1
            failures = max(allowed_failures(count, p, 0.99) - max(leaning, 0), 0)
            p = 1 - (failures + 0.5) / count
            self.notices.add(
                constraint,
                f"chance.scenario sampled {count:,} scenarios from its distribution, so the "
                "constraints are an estimate. Verify the answer with check(), or raise samples.",
            )
        elif law.dimension and scenarios.has_repeats():
            scenarios = scenarios.distinct()
        plan = self._plan(constraint, scenarios, p)
        if is_drawn:
            plan.guarantee, plan.accuracy = "estimated", None
        return [plan]


def _no_big_m(features: Sequence) -> ChanceError:
    variables = variables_in(features)
    unbounded = [variable.name for variable in variables if None in variable.bounds]
    fault = "unbounded" if unbounded else "bounded too loosely for a solver's tolerances"
    names = listing(unbounded or [variable.name for variable in variables])
    return ChanceError(
        f"no big-M can be derived, because the variable {names} is {fault}. Give it tight "
        "bounds, or use chance.kernel_polyhedral or the chance solver."
    )


@TransformationFactory.register("chance.scenario", doc="Write one binary for each scenario.")
class ScenarioApproach(ChanceTransformation):
    """Replace each chance constraint by big-M rows with one binary a scenario."""

    NAME = "chance.scenario"
    CONFIG = common_options(
        "How many scenarios to draw from a distribution that has more, or no list."
    )
    PLANNER = ScenarioPlanner
