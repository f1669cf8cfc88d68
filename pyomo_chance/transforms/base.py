"""What every transformation does: find its targets, plan all their rows, and only then write."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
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
from ..components.chance.enforcement import enforcement
from ..components.chance.probability_objective import ProbabilityBound
from ..components.forms.subproblem_form import implied_among
from ..components.host.changing import changing
from ..components.objective_uses import check_uses_of_objective
from ..components.onlookers import warn_of_onlookers, warn_of_uncovered_terms
from ..components.tails.upkeep import bound_for_disjuncts, withdraw_unused
from ..components.tails.uses import terms_of
from ..distributions.laws.law import Law
from ..errors import ChanceError, blaming
from ..options import configured, logger, option, timing_logger
from ..progress import counted, showing_progress
from .bounds import implied_boxes
from .dependence import fitted_data
from .features import ModelFeatures, VariableScales, inequalities_of
from .formulations import FITTED
from .preliminary import USE_THE_SOLVER, Preliminary
from .subproblems import subproblem_plans
from .terms import TermPlanner
from .writer import check_sizes, vanishing_variable, write

_UNFITTED = (
    "its linear constraints are conservative, since only chance.kernel_polyhedral fits them to the "
    "optimum."
)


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
    #: Whether it takes subproblems.
    writes_copies = False

    def __init__(
        self, model: Any, config: ConfigDict, constraints: Sequence[ChanceConstraintData]
    ) -> None:
        self.model, self.config = model, config
        terms = terms_of(model)
        for term in (each for each in terms if not lookup.is_inside(each, model)):
            raise ChanceError(
                f"{term.title} has all its Vars outside '{model.name}', so its linear constraints "
                "would not be solved with that Block. Transform the whole model, or use the chance "
                "solver."
            )
        for member in (*constraints, *terms):
            if member.form.is_by_outcome and not member.form.recourse:
                raise ChanceError(
                    f"{member.title} is not linear in its random quantities, so no linear "
                    'constraints can stand for it. Use SolverFactory("chance").'
                )
        self.subproblems = [each for each in (*constraints, *terms) if each.form.recourse]
        self.constraints = [each for each in constraints if not each.form.recourse]
        terms = [each for each in terms if not each.form.recourse]
        #: All that get rows, in order.
        self.members: list[ChanceConstraintData] = [*self.constraints, *terms, *self.subproblems]
        self.notices, self.scales = Notices(self.overfits), VariableScales(model, self.members)
        self.preliminary = Preliminary(model, config)
        self.terms = TermPlanner(terms, config, self.scales, self.preliminary)
        #: By the ``id`` of each constraint whose risk was split, the share of each inequality.
        self.risks: dict[int, tuple[float, ...]] = {}
        #: The share of the optimum that all the rows lose, if that was measured.
        self.loss: float | None = None
        #: By the ``id`` of each constraint whose rows rest on the optimum: the share by which the
        #: data may move before they lose notably.
        self.leeways: dict[int, float] = {}
        #: By the ``id`` of each constraint, what the user was told of a loss.
        self.told: dict[int, str] = {}

    def plan_all(self) -> list[list[Plan]]:
        """The plans of each constraint, in order."""
        planned = []
        for constraint in self.each_constraint():
            with blaming(constraint):
                planned.append((self.robust_plans if constraint.p == 1 else self.plans)(constraint))
        return planned

    def plan_terms(self) -> list[list[Plan]]:
        """The same for each term, once the constraints have shown whether an optimum is needed."""
        preliminary, terms = self.preliminary, self.terms
        for term, plan in zip(terms.terms, terms.plans):
            self.notices.add_cautions(term, term.p)
            if terms.survives_changes(plan):
                continue
            if plan.is_focused:
                self.leeways[id(term)] = 0.0
            cause = FITTED if plan.is_focused else "The linear constraints are conservative"
            if preliminary.doubt:
                self.tell_doubt(term, cause)
            elif not preliminary.has_run:
                self.tell(term, f"{_UNFITTED} {USE_THE_SOLVER}")
            elif not plan.is_focused and preliminary.at(term) is not None:
                self.tell(term, f"its linear constraints are conservative. {USE_THE_SOLVER}")
        return [[plan] for plan in terms.plans]

    def plan_subproblems(self) -> list[list[Plan]]:
        planned, boxes = [], cache(partial(implied_boxes, self.model, self.subproblems))
        implied = implied_among([each.form for each in self.subproblems])
        for constraint in counted(self.subproblems, "subproblem"):
            with blaming(constraint):
                if not self.writes_copies:
                    raise ChanceError(
                        "its Vars are decided afresh in each outcome. Use the chance solver, "
                        "chance.kernel_polyhedral or chance.scenario."
                    )
                constraint.check_rows_can_change()
                is_implied = id(constraint.form) in implied
                planned.append(subproblem_plans(constraint, is_implied, boxes, self.notices))
                self.notices.add_cautions(constraint, constraint.p)
        return planned

    def each_constraint(self) -> Iterator[ChanceConstraintData]:
        """Each one, once it has been checked and has its probability."""
        for constraint in counted(self.constraints, "constraint"):
            with blaming(constraint):
                constraint.check_rows_can_change()
                if isinstance(constraint, ProbabilityBound):
                    constraint.set_probability(self.likeliest())
                constraint.form.check_parameters()
                self.notices.add_cautions(constraint, constraint.p, constraint.form.law())
            yield constraint

    def check_scales(self, constraint: ChanceConstraintData, plans: Sequence[Plan]) -> None:
        """Refuse or point out numbers that are too large or too small for a solver."""
        with blaming(constraint):
            check_sizes(plans)
            if any(plan.rank > 1 for plan in plans):
                self.scales.check_optimum_can_be_found(constraint.form)
            self.notices.add(constraint, vanishing_variable(constraint.form, plans))

    def tell(self, constraint: ChanceConstraintData, message: str) -> None:
        """Warn of a loss, and keep the words for the constraint's expansion."""
        if id(constraint) not in self.told:
            self.told[id(constraint)] = message
            self.notices.add(constraint, message)

    def tell_doubt(self, constraint: ChanceConstraintData, cause: str | None) -> None:
        doubt, remedy = self.preliminary.doubt, self.preliminary.remedy
        if doubt and cause:
            self.tell(constraint, f"no optimum is known, since {doubt}. {cause}. {remedy}")

    def plans(self, constraint: ChanceConstraintData) -> list[Plan]:
        """One plan for each inequality, with the risk split equally among them."""
        (law, p, confidence, _), form = enforcement(constraint), constraint.form
        refuse_to_hold_out(confidence)
        risks = self.risks[id(constraint)] = form.equal_risks(p)
        inequalities = self.inequalities(constraint, law, levels_of(risks, p))
        return owned(inequalities, lambda each: self.plan(each, constraint))

    def robust_plans(self, constraint: ChanceConstraintData) -> list[Plan]:
        """At ``p=1`` every transformation writes the same exact rows."""
        (law, p, *_), count = enforcement(constraint), len(constraint.form.inequalities)
        return owned(self.inequalities(constraint, law, [p] * count), robust_plan)

    def inequalities(
        self, constraint: ChanceConstraintData, law: Law, levels: list[float]
    ) -> list[Inequality]:
        return inequalities_of(ModelFeatures(constraint, self.scales), law, levels)

    def plan(self, inequality: Inequality, constraint: ChanceConstraintData) -> Plan:
        raise NotImplementedError

    def likeliest(self) -> float:
        """The greatest probability, at which rows with the most room give the likeliest plan."""
        optimum = self.preliminary.optimum
        if optimum is None or optimum.level is None:
            raise ChanceError(
                "its linear constraints need the greatest probability, which no preliminary solve "
                f"has found, since {self.preliminary.doubt}. Use the chance solver."
            )
        return optimum.level


def levels_of(risks: Sequence[float], p: float) -> list[float]:
    """The probability that each inequality must reach, given its share of the risk."""
    return [1 - risk if 0 < risk < 1 - p else p for risk in risks]


def owned(inequalities: Sequence[Inequality], plan_of: Callable[[Inequality], Plan]) -> list[Plan]:
    """A plan for each inequality, marked with the one that it stands for."""
    plans = list(map(plan_of, inequalities))
    for number, (plan, inequality) in enumerate(zip(plans, inequalities)):
        plan.owners, plan.scales = number, inequality.row_scale
    return plans


def refuse_worst_case(method: str, law: Law) -> None:
    if law.is_worst_case:
        name = "Moments" if law.has_only_moments else "Near(wasserstein=...)"
        raise ChanceError(
            f"{method} needs scenarios, and {name} has none. Use chance.kernel_polyhedral with its "
            "default options, or the chance solver."
        )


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

    def configuration(self, given: dict[str, Any]) -> ConfigDict:
        """The checked options. As elsewhere in Pyomo, they may come in one dict."""
        return configured(self.CONFIG, {**given.pop("options", {}), **given})

    def _apply_to(self, model: Any, **options: Any) -> None:
        with blaming(self.NAME):
            config = self.configuration(options)
        timer = TicTocTimer(logger=timing_logger)
        with showing_progress(self.NAME, config.progress), PauseGC():
            constraints = _chosen(model, config.targets)
            for component in [*lookup.check_objectives(model), *lookup.ordinary(model, Constraint)]:
                lookup.check_deterministic(component)
            check_uses_of_objective(model, constraints)
            planner = self.PLANNER(model, config, constraints)
            copies = planner.plan_subproblems()  # First, since it may refuse at once.
            planned = planner.plan_all() + planner.plan_terms() + copies
            for constraint, plans in zip(planner.members, planned):
                planner.check_scales(constraint, plans)
            planner.notices.issue()
            warn_of_uncovered_terms(model)
            if planner.preliminary.has_run:
                warn_of_onlookers(model, constraints)
            timer.toc("%s planned %d chance constraints", self.NAME, len(constraints))
            data = (
                fitted_data(model, planner.leeways, planner.preliminary)
                if planner.leeways
                else None
            )
            with changing(model, self.NAME) as commit:
                commit()
                _remove_leftovers(model)
                withdraw_unused(model)
                bound_for_disjuncts(model)
                self._write(planner, planned, data)
            timer.toc("%s wrote the constraints", self.NAME)

    def _write(self, planner: Planner, planned: Sequence[Sequence[Plan]], data: Any) -> None:
        constraints = planner.members
        for constraint, plans in zip(counted(constraints, "writing constraint"), planned):
            expansion = constraint.begin_expansion(self.NAME, planner.config.targets is not None)
            expansion.risks = planner.risks.get(id(constraint))
            expansion.loss, expansion.warning = planner.loss, planner.told.get(id(constraint))
            if any(plan.is_focused for plan in plans):
                expansion.touches_at = planner.preliminary.values(constraint)
                expansion.termination_condition = planner.preliminary.termination_condition
            expansion._fitted_data = data if id(constraint) in planner.leeways else None
            write(expansion, plans)
            if lookup.enclosing_disjuncts(constraint):
                constraint.parent_component().watch_from_outside()
            logger.debug("%s: %s", constraint, expansion)
        if any(plan.is_focused for plans in planned for plan in plans):
            planner.preliminary.start_from_optimum()
        for component in ComponentSet(each.parent_component() for each in constraints):
            component.settle()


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
