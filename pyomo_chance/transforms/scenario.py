"""``chance.scenario``: one binary for each scenario that may be given up."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import TransformationFactory, value

from ..arrays import Array
from ..components.chance_data import ChanceConstraintData
from ..components.form import Feature, feature_expression, variables_in
from ..distributions.atoms import Atoms, drawn
from ..distributions.elliptical import WorstCase
from ..distributions.order_statistics import padded
from ..errors import ChanceError, listing
from ..geometry.big_m import scenario_big_m
from ..lazy import scipy
from ..limits import check_scenarios
from .base import ChanceTransformation, Planner, common_options
from .bounds import feature_bounds, implied_bounds
from .plan import Inequality, Plan, beside


class MissingBound(ChanceError):
    """No big-M can be derived."""


class Ranges:
    """The box of each constraint's features, as declared and as the other constraints imply."""

    def __init__(self, constraints: Any, trust_values: bool = True) -> None:
        self.constraints, self.trust_values = constraints, trust_values

    @cached_property
    def boxes(self) -> dict[int, tuple[Array, Array]]:
        with implied_bounds(self.constraints[0].model(), self.trust_values):
            return {id(each): _box(each.form.features) for each in self.constraints}

    def of(self, constraint: ChanceConstraintData) -> tuple[Array, Array]:
        return self.boxes[id(constraint)]


def _split(feature: Feature) -> tuple[Feature, Feature]:
    """The factors that a user may set to anything later, and those that have bounds."""

    def is_open(factor: Any) -> bool:
        if factor.is_variable_type():
            return factor.fixed and None in factor.bounds
        return not factor.is_potentially_variable()

    return tuple(filter(is_open, feature)), tuple(f for f in feature if not is_open(f))


def _box(features: Any) -> tuple[Array, Array]:
    return feature_bounds([_split(feature)[1] for feature in features])


def scenario_plan(
    constraint: ChanceConstraintData, scenarios: Atoms, p: float, box: tuple[Array, Array]
) -> Plan:
    """Rows that hold in scenarios of total probability at least ``p``.

    Each big-M is symbolic in the mutable Params that it depends on.
    """
    form, masses = constraint.form, scenarios.masses
    check_scenarios(len(masses), len(form.features) * len(form.inequalities))
    low, high = box
    opened = [_split(feature)[0] for feature in form.features]
    is_open, reach = np.array([bool(factors) for factors in opened]), np.maximum(-low, high)
    symbols = [(feature_expression(factors) ** 2) ** 0.5 for factors in opened if factors]
    sizes = np.full(len(opened), np.nan)
    sizes[is_open] = [value(symbol, exception=False) or 1 for symbol in symbols]
    inequalities = [Inequality(constraint, scenarios, k, p) for k in range(len(form.inequalities))]
    blocks, big_ms, rates = [], [], []
    for inequality in inequalities:
        random = scenarios.points @ inequality.random.T
        # An unbounded factor beside a Param costs so much that only a bound without it is chosen.
        open_sizes = sizes * np.minimum(reach, 1e100)
        big_m, rate = scenario_big_m(random, inequality.fixed, masses, p, low, high, open_sizes)
        if np.isinf(big_m).any() or rate[:, np.isinf(reach[is_open])].any():
            raise _missing_bound(form.features, random, reach)
        scale = inequality.row_scale
        blocks.append((random + inequality.fixed) * scale)
        big_ms.append(big_m * scale)
        rates.append(rate * np.nan_to_num(reach[is_open], posinf=0) * scale)
    droppable = np.flatnonzero(np.any(big_ms, axis=0) | np.any(rates, axis=(0, 2)))
    switches = scipy.sparse.identity(len(masses), format="csr")[:, droppable]
    relaxations = scipy.sparse.vstack([switches.multiply(-big_m[:, None]) for big_m in big_ms])
    all_rates, binary_of = np.vstack(rates), {s: k for k, s in enumerate(droppable.tolist())}
    terms = [
        (row, -float(all_rates[row, k]) * symbols[k], binary_of[row % len(masses)])
        for row, k in np.argwhere(all_rates).tolist()
    ]
    return Plan(
        "scenario",
        "estimated" if scenarios.observations else "exact",
        beside(np.vstack(blocks), relaxations),
        np.tile(scenarios.points, (len(blocks), 1)),
        max(inequality.rank for inequality in inequalities),
        accuracy=0.0,
        definitions=_budget(scenarios, p, droppable, len(opened)) if len(droppable) else None,
        bounds=np.tile([0.0, 1.0], (len(droppable), 1)),
        binary=True,
        symbolic_terms=terms,
    )


def _budget(scenarios: Atoms, p: float, droppable: Array, features: int) -> Array:
    """The scenarios given up weigh no more than the risk."""
    masses = scenarios.masses[droppable]
    if np.ptp(masses) <= 1e-12 * masses[0]:
        weights, allowed = np.ones(len(masses)), math.floor(padded((1 - p) / masses[0]))
    else:
        # In large units, so that the solver's tolerance cannot admit one scenario more.
        weights, allowed = 1e3 * masses / (1 - p), 1e3 + 1e-7  # type: ignore[assignment]
    return np.r_[-allowed, np.zeros(features - 1), weights][None]


def _missing_bound(features: Any, random: Array, reach: Array) -> MissingBound:
    loose = np.flatnonzero(np.isinf(reach) & (np.ptp(random, axis=0) > 0))
    variables = variables_in(features[k] for k in loose)
    names = [v.name for v in variables if None in v.bounds] or [v.name for v in variables]
    return MissingBound(
        f"no big-M can be derived, because the variable {listing(names)} is "
        "unbounded. Give it finite bounds, or use chance.kernel_polyhedral or the chance solver."
    )


class ScenarioPlanner(Planner):
    splits_risk = False

    @cached_property
    def ranges(self) -> tuple[Ranges, Ranges]:
        return Ranges(self.constraints, trust_values=False), Ranges(self.constraints)

    def _plan(self, constraint: ChanceConstraintData, scenarios: Atoms, p: float) -> Plan:
        lasting, present = self.ranges
        try:
            return scenario_plan(constraint, scenarios, p, lasting.of(constraint))
        except MissingBound:
            plan = scenario_plan(constraint, scenarios, p, present.of(constraint))
        self.notices.add(
            constraint,
            "its big-Ms rest on the present values of Params or fixed Vars in other constraints. "
            "Apply chance.scenario again after changing those, or bound the variables.",
        )
        return plan

    def plans(self, constraint: ChanceConstraintData) -> list[Plan]:
        law, p = constraint.form.law(), constraint.p
        if isinstance(law, WorstCase):
            raise ChanceError(
                "chance.scenario needs scenarios, and Moments has none. Use "
                "chance.kernel_polyhedral or chance.conic."
            )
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
            failures = max(scipy.stats.binom.ppf(0.01, count, 1 - p) - 1 - max(leaning, 0), 0)
            p = 1 - (failures + 0.5) / count
            self.notices.add(
                constraint,
                f"chance.scenario sampled {count:,} scenarios from its law, so the rows are an "
                "estimate. Verify the answer with check(), or raise samples.",
            )
        elif law.dimension and scenarios.has_repeats():
            scenarios = scenarios.distinct()
        plan = self._plan(constraint, scenarios, p)
        if is_drawn:
            plan.guarantee, plan.accuracy = "estimated", None
        return [plan]


@TransformationFactory.register("chance.scenario", doc="Write one binary for each scenario.")
class Scenario(ChanceTransformation):
    """Replace each chance constraint by big-M rows with one binary a scenario."""

    NAME = "chance.scenario"
    CONFIG = common_options("How many scenarios to draw from a law that has more, or no list.")
    PLANNER = ScenarioPlanner
