"""What every transformation does: find its targets, plan all their rows, and only then write."""

from __future__ import annotations

import difflib
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.common.config import Bool, ConfigDict, ConfigValue
from pyomo.common.gc_manager import PauseGC
from pyomo.common.timing import TicTocTimer
from pyomo.core import Block, Constraint, Transformation
from pyomo.gdp import Disjunct

from .. import limits
from ..components import lookup
from ..components.cautions import cautions
from ..components.chance_constraint import ChanceConstraint
from ..components.chance_data import ChanceConstraintData
from ..errors import ChanceError, blaming, listing, warn
from ..progress import report_progress, showing_progress
from .plan import Inequality, Plan, inequalities_of, split_risk
from .writer import vanishing_variable, write

logger = logging.getLogger("pyomo.contrib.chance")
timing_logger = logging.getLogger("pyomo.common.timing.chance")


def option(default: Any, domain: Callable[[Any], Any] | None, description: str) -> ConfigValue:
    """A documented entry for a CONFIG."""
    return ConfigValue(default=default, domain=domain, description=description)


def one_of(name: str, *choices: str) -> Callable[[Any], str]:
    """A check that the option ``name`` is among some choices."""

    def choice(given: Any) -> str:
        if not isinstance(given, str) or given not in choices:
            raise ChanceError(f"{name}={given!r} is unknown. Choose from {listing(list(choices))}.")
        return given

    return choice


def configured(declared: ConfigDict, given: dict[str, Any]) -> ConfigDict:
    """The options, checked one by one so that an error is short and names its option."""
    config = declared()
    for name, value in given.items():
        if name not in declared:
            close = difflib.get_close_matches(name, list(declared), 1)
            hint = f"Did you mean '{close[0]}'? " if close else ""
            raise ChanceError(
                f"there is no option '{name}'. {hint}The options are {', '.join(declared)}."
            )
        try:
            config[name] = value
        except ValueError as error:
            cause = error.__context__
            raise cause if isinstance(cause, ChanceError) else ChanceError(str(error)) from None
    return config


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


class Notices:
    """Warnings gathered over many constraints, so that each kind is given once."""

    def __init__(self) -> None:
        self.subjects: dict[str, list[str]] = {}

    def add(self, constraint: ChanceConstraintData, message: str | None) -> None:
        if message is not None:
            titles = self.subjects.setdefault(message, [])
            titles += [constraint.title] * (constraint.title not in titles[-1:])

    def issue(self) -> None:
        for message, titles in self.subjects.items():
            others = f" (and {len(titles) - 1} more)" if len(titles) > 1 else ""
            warn(f"{titles[0]}{others}: {message}")


class Planner:
    """Plans the rows for one application of a transformation. The model is not touched."""

    splits_risk = True

    def __init__(self, config: ConfigDict, constraints: Sequence[ChanceConstraintData]) -> None:
        self.config, self.constraints, self.notices = config, constraints, Notices()

    def plans(self, constraint: ChanceConstraintData) -> list[Plan]:
        inequalities = inequalities_of(constraint)
        return [replace(self.plan(each), scale=each.row_scale) for each in inequalities]

    def plan(self, inequality: Inequality) -> Plan:
        raise NotImplementedError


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
            planner = self.PLANNER(config, constraints)
            planned = list(self._planned(planner))
            planner.notices.issue()
            timer.toc("%s planned %d chance constraints", self.NAME, len(constraints))
            _remove_leftovers(model)
            for number, (constraint, plans) in enumerate(zip(constraints, planned)):
                report_progress(f"writing constraint {number + 1:,} of {len(constraints):,}")
                expansion = constraint.begin_expansion(self.NAME, config.targets is not None)
                expansion.risks = split_risk(constraint) if planner.splits_risk else None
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
                constraint.form.check_parameters()
                for caution in cautions(constraint, constraint.form.law(), constraint.p):
                    planner.notices.add(constraint, caution)
                plans = planner.plans(constraint)
                planner.notices.add(constraint, vanishing_variable(constraint.form, plans))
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
