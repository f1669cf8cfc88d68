"""What every transformation does: find its targets, plan all their rows, and only then write."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.common.config import Bool, ConfigDict
from pyomo.common.gc_manager import PauseGC
from pyomo.common.timing import TicTocTimer
from pyomo.core import Block, Constraint, Transformation
from pyomo.gdp import Disjunct

from .. import limits
from ..approximations.inequality import Inequality
from ..approximations.plan import Plan
from ..approximations.robust import robust_plan
from ..components import lookup
from ..components.chance.cautions import Notices
from ..components.chance.chance_constraint import ChanceConstraint
from ..components.chance.chance_data import ChanceConstraintData
from ..components.chance.probability_objective import ProbabilityBound
from ..components.chance.standing import standing
from ..components.objective_uses import check_uses_of_objective
from ..components.onlookers import warn_of_onlookers
from ..distributions.laws.law import Law
from ..errors import ChanceError, blaming
from ..options import configured, logger, option, timing_logger
from ..progress import report_progress, showing_progress
from .features import ModelFeatures, VariableScales, inequalities_of
from .preliminary import Preliminary
from .writer import vanishing_variable, write


def common_options(samples: str | None = None) -> ConfigDict:
    """The options that transformations share. ``samples`` describes that option, if it applies."""
    config = ConfigDict()
    targets = "The chance constraints, objectives, Blocks or Disjuncts to transform. Default: all."
    config.declare("targets", option(None, None, targets))
    config.declare("progress", option(True, Bool, "Whether long work shows progress."))
    if samples is not None:
        config.declare("samples", option(None, limits.sample_count, samples))
        config.declare("seed", option(0, limits.seed_number, "The seed of the draws."))
    return config


class Planner:
    """Plans the rows for one application of a transformation. The model is not touched."""

    #: Whether an optimum on the rows leans on the observations as much as an exact one.
    overfits = True

    def __init__(
        self, model: Any, config: ConfigDict, constraints: Sequence[ChanceConstraintData]
    ) -> None:
        self.model, self.config, self.constraints = model, config, constraints
        self.notices, self.scales = Notices(self.overfits), VariableScales(model, constraints)
        #: By the ``id`` of each constraint whose risk was split, the share of each inequality.
        self.risks: dict[int, tuple[float, ...]] = {}

    def plans(self, constraint: ChanceConstraintData) -> list[Plan]:
        """One plan for each inequality, with the risk split equally among them."""
        (law, p, confidence), form = standing(constraint), constraint.form
        refuse_to_hold_out(confidence)
        return self.split_plans(constraint, law, p, form.equal_risks(p))

    def split_plans(
        self, constraint: ChanceConstraintData, law: Law, p: float, risks: tuple[float, ...]
    ) -> list[Plan]:
        self.risks[id(constraint)] = risks
        levels = [1 - risk if 0 < risk < 1 - p else p for risk in risks]
        return owned(self.inequalities(constraint, law, levels), lambda x: self.plan(x, constraint))

    def robust_plans(self, constraint: ChanceConstraintData) -> list[Plan]:
        """At ``p=1`` every transformation writes the same exact rows."""
        (law, p, _), count = standing(constraint), len(constraint.form.inequalities)
        return owned(self.inequalities(constraint, law, [p] * count), robust_plan)

    def inequalities(
        self, constraint: ChanceConstraintData, law: Law, levels: list[float]
    ) -> list[Inequality]:
        return inequalities_of(ModelFeatures(constraint, self.scales), law, levels)

    def plan(self, inequality: Inequality, constraint: ChanceConstraintData) -> Plan:
        raise NotImplementedError

    @cached_property
    def preliminary(self) -> Preliminary:
        config = self.config
        is_wanted = getattr(config, "preliminary_solve", True)
        return Preliminary(
            self.model, is_wanted, *(getattr(config, x, 0) for x in ("samples", "seed"))
        )

    def likeliest(self) -> float:
        """The greatest probability, at which rows with the most room give the likeliest plan."""
        optimum = self.preliminary.optimum
        if optimum is None or optimum.level is None:
            raise ChanceError(
                "its rows need the greatest probability, which no preliminary solve has found. "
                "Use the chance solver."
            )
        return optimum.level

    def review(self, planned: Sequence[Sequence[Plan]]) -> None:
        """Look over the plans of all the constraints together."""

    def touches_at(self, constraint: ChanceConstraintData) -> Any:
        """The values of its Vars at which a focused plan is tight."""


def owned(inequalities: Sequence[Inequality], plan_of: Callable[[Inequality], Plan]) -> list[Plan]:
    """A plan for each inequality, marked with the one that it stands for."""
    plans = list(map(plan_of, inequalities))
    for number, (plan, inequality) in enumerate(zip(plans, inequalities)):
        plan.owners, plan.scales = number, inequality.row_scale
    return plans


def refuse_to_hold_out(confidence: float | None) -> None:
    if confidence:
        raise ChanceError(
            "its confidence needs observations to be held out, which this transformation does not "
            "do. Use chance.kernel_polyhedral or the chance solver."
        )


class ChanceTransformation(Transformation):
    """Base of the transformations. A subclass gives NAME, CONFIG and PLANNER."""

    NAME: str
    CONFIG: ConfigDict
    PLANNER: type[Planner]

    def _apply_to(self, model: Any, **options: Any) -> None:
        with blaming(self.NAME):
            config = configured(self.CONFIG, {**options.pop("options", {}), **options})
        timer = TicTocTimer(logger=timing_logger)
        with showing_progress(self.NAME, config.progress), PauseGC():
            constraints = _chosen(model, config.targets)
            for component in [*lookup.check_objectives(model), *lookup.ordinary(model, Constraint)]:
                lookup.check_deterministic(component)
            check_uses_of_objective(model, constraints)
            planner = self.PLANNER(model, config, constraints)
            planned = list(self._planned(planner))
            planner.notices.issue()
            if planner.preliminary.has_run:
                warn_of_onlookers(model, constraints)
            planner.review(planned)
            timer.toc("%s planned %d chance constraints", self.NAME, len(constraints))
            _remove_leftovers(model)
            for number, (constraint, plans) in enumerate(zip(constraints, planned)):
                report_progress(f"writing constraint {number + 1:,} of {len(constraints):,}")
                expansion = constraint.begin_expansion(self.NAME, config.targets is not None)
                expansion.risks = planner.risks.get(id(constraint))
                if any(plan.is_focused for plan in plans):
                    expansion.touches_at = planner.touches_at(constraint)
                write(expansion, plans)
                if lookup.enclosing_disjuncts(constraint):
                    constraint.parent_component().watch_from_outside()
                logger.debug("%s: %s", constraint, expansion)
            for component in ComponentSet(each.parent_component() for each in constraints):
                component.settle()
            timer.toc("%s wrote the rows", self.NAME)

    def _planned(self, planner: Planner) -> Iterator[list[Plan]]:
        for number, constraint in enumerate(planner.constraints):
            report_progress(f"constraint {number + 1:,} of {len(planner.constraints):,}")
            with blaming(constraint):
                constraint.check_rows_can_change()
                if isinstance(constraint, ProbabilityBound):
                    constraint.set_probability(planner.likeliest())
                form = constraint.form
                form.check_parameters()
                planner.notices.add_cautions(constraint, constraint.p, form.law())
                plans = (planner.robust_plans if constraint.p == 1 else planner.plans)(constraint)
                if any(plan.rank > 1 for plan in plans):
                    planner.scales.check_optimum_can_be_found(constraint.form)
                planner.notices.add(constraint, vanishing_variable(form, plans))
            yield plans


def _chosen(model: Any, targets: Any) -> list[ChanceConstraintData]:
    if targets is not None:
        return lookup.targeted(model, targets)
    # Rows asked for by name, and rows that GDP has copied, stay for as long as they are valid.
    return [
        constraint
        for constraint in lookup.enforced(model, include_absorbed=True)
        if constraint.expansion is None
        or constraint.expansion.objection() is not None
        or not (constraint.expansion._pinned or constraint.is_absorbed())
    ]


def _remove_leftovers(model: Any) -> None:
    """Take out what deleted chance constraints and objectives left on their blocks."""
    everywhere = {"descend_into": (Block, Disjunct)}
    for component in list(model.component_objects(ChanceConstraint, **everywhere)):
        if lookup.is_orphan(component):
            component.deactivate()
    for guard in lookup.abandoned_guards(model):
        guard.tripwire.watched.remove_rows()
