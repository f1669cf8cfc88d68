"""Components that see the observations which test an answer, and so fall outside its confidence."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core import Constraint, Objective, Param

from ..errors import blaming
from . import lookup
from .chance.cautions import Notices
from .chance.chance_data import ChanceConstraintData
from .chance.enforcement import enforcement
from .chance.observations import Tables
from .forms.form import Form
from .forms.nodes import nodes_of
from .random.mean_term import means_in, term_of
from .random.means import Means
from .tails.uses import terms_of


def warn_of_onlookers(model: Any, constraints: Sequence[ChanceConstraintData]) -> None:
    """Other chance constraints on a table do not count: the search hides the tested rows there."""
    tested = [each for each in constraints if each.confidence and _is_tested(each)]
    if not tested:
        return
    onlookers, notices = list(_onlookers(model)), Notices()
    tables = Tables([*(each.form for each in tested), *(form for _, form, _ in onlookers)])
    seen: dict[int, tuple[Any, str]] = {}
    for component, form, remedy in reversed(onlookers):
        seen.update(dict.fromkeys(tables.used_by(form), (component, remedy)))
    for constraint in tested:
        for number in sorted(tables.used_by(constraint.form) & seen.keys())[:1]:
            component, remedy = seen[number]
            notices.add(
                constraint,
                f"its confidence is not proved, since {lookup.Titled(component).title} depends on "
                f"the observations that test the answer. {remedy}",
            )
    notices.issue()


def warn_of_uncovered_terms(model: Any) -> None:
    """``confidence=`` vouches for probabilities only, though ``make_chance`` takes it for all."""
    terms = [each for each in terms_of(model) if each.form.law().observations]
    if not terms:
        return
    asked = [each.confidence for each in lookup.enforced(model)]
    asked += [x for each in lookup.declarations(model) for _, x in each.confidence]
    if any(asked):
        notices = Notices()
        for term in terms:
            notices.add(
                term,
                "confidence= does not cover it, so its value is in-sample. Test the plan with "
                "check() on held-out observations.",
            )
        notices.issue()


def _is_tested(constraint: ChanceConstraintData) -> bool:
    if constraint.form.is_by_outcome:
        return bool(constraint.form.law().observations) and not constraint.form.is_implied
    with blaming(constraint):
        return enforcement(constraint).confidence is not None


def _onlookers(model: Any) -> Iterator[tuple[Any, Form, str]]:
    """Each with a form that has the quantities it sees, and a remedy."""
    constraints = lookup.enforced(model)
    for constraint in constraints:
        if constraint.p == 1 and not constraint.form.is_implied:
            yield constraint, constraint.form, "Give that a p below 1, or observations of its own."
    for term in (each for each in terms_of(model) if not each.form.recourse):
        yield term, term.form, "Give that term observations of its own."
    if any(isinstance(each, Means) for each in model.model().component_objects(Param)):
        for component in (*lookup.ordinary(model, Objective), *lookup.ordinary(model, Constraint)):
            for means in _coefficients_in(component.expr):
                yield component, means.form, "Take its mean from other observations."
        for constraint in constraints:
            for means in _coefficients_in(
                *(x for feature in constraint.form.features for x in feature)
            ):
                yield constraint, means.form, "Take its mean from other observations."
    for declaration in lookup.declarations(model.model()):
        for user in _users_of_the_mean(model, declaration):
            for each in constraints:
                if lookup.is_inside(each, declaration.block):
                    yield user, each.form, "It uses only their mean. Run check() on other data."


def _coefficients_in(*expressions: Any) -> Iterator[Means]:
    leaves = (x for expr in expressions for x in nodes_of(expr) if x.is_parameter_type())
    owners = ComponentSet(x.parent_component() for x in leaves if x.is_component_type())
    return (each for each in owners if isinstance(each, Means))


def _users_of_the_mean(model: Any, declaration: Any) -> Iterator[Any]:
    """A reacting Var holds its value at the mean of all the observations."""
    reacting = declaration.generated.rules.slopes
    expectations = ComponentSet(declaration.generated.expectations())
    for objective in lookup.ordinary(model, Objective):
        if objective in expectations or any(x in reacting for x in nodes_of(objective.expr)):
            yield objective
    for constraint in lookup.ordinary(model, Constraint):
        for mean in means_in(constraint.expr):
            is_refilled = getattr(term_of(mean), "owner", None) is declaration.generated.guard
            if is_refilled or any(x in reacting for x in nodes_of(mean)):
                yield constraint
