"""What must change in a model for it to hold a derivation. All is planned before any is done."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core import Constraint, Objective, Var
from pyomo.core.expr import NPV_SumExpression, SumExpression
from pyomo.core.expr.numvalue import NumericConstant

from ...errors import ChanceError
from .. import lookup
from ..chance.always import Always, Balance
from ..chance.chance_constraint import ChanceConstraint
from ..forms.columns import Columns
from ..forms.comparison import is_same
from ..forms.form import Form, are_unchanged
from ..forms.nodes import is_mean
from ..host import pyomo_private as private
from ..host.construction import add_named
from ..host.units import units_of, without_units
from ..random.means import expression_of
from .derivation import Derivation
from .generated import Expectation
from .joint_changes import JointChanges
from .limit_changes import LimitChanges
from .subproblem_changes import SubproblemChanges


class Changes:
    """Planning touches nothing, and raises whatever error there is to raise."""

    def __init__(self, declaration: Any, derivation: Derivation) -> None:
        self.declaration, self.derivation = declaration, derivation
        self.generated = declaration.generated
        #: Each with the user's entry that it is due to. While there are any, rows are out of date.
        self.steps: list[tuple[Any, Callable[[], None]]] = []
        self._balances, self._rewritten = ComponentMap(), ComponentSet()
        self._plan_balances()
        separate = () if declaration.is_joint else derivation.separate
        self.limits: list[Any] = [LimitChanges(declaration, derivation, separate)]
        if declaration.is_joint:
            self.limits.append(JointChanges(declaration, derivation))
        self.limits.append(SubproblemChanges(declaration, derivation))
        self.steps += [step for part in self.limits for step in part.steps]
        self._plan_expectations()
        self._plan_means()
        self._plan_bounds()
        self._retiring = [
            *(use.entry for use in derivation.uses.constraints if not use.entry.equality),
            *(x for part in derivation.subproblems.without_rules for x in part.equalities),
            *(each.original for each in derivation.balances if each.replaces_original),
            *(original for original, _ in derivation.expectations),
        ]
        self.steps += [(entry, entry.deactivate) for entry in self._retiring if entry.active]

    def apply(self) -> None:
        generated, derivation = self.generated, self.derivation
        self._store_slopes()
        for _, step in self.steps:
            step()
        for part in self.limits:
            part.hand_over_forms()
        for component, balances in self._balances.items():
            generated.always[component].balances = balances
        kept = [entry for entry in generated.retired if entry.parent_component() is not None]
        generated.retired = ComponentSet([*kept, *self._retiring])
        generated.reached = ComponentSet(use.entry for use in derivation.uses.all())
        if self.declaration.is_optimal:
            parts = derivation.subproblems.without_rules
            generated.afresh = ComponentSet(x for part in parts for x in part.variables)
        generated.disjuncts = derivation.inputs.disjuncts
        # Transformations rewrite only active Constraints, and so would miss the replaced ones.
        features = without_units([(), *((x,) for x in derivation.uses.restated_variables())])
        generated.guard.hold(Columns(features).sum(range(len(features)), [1] * len(features)))

    def _store_slopes(self) -> None:
        slopes = [each for pairs in self.derivation.rules.slopes.values() for _, each in pairs]
        private.keep_only(self.generated.slopes, slopes)
        self.generated.rules = self.derivation.rules

    def _plan_balances(self) -> None:
        by_component = defaultdict(list)
        for balance in self.derivation.balances:
            by_component[id(balance.original.parent_component())].append(balance)
        for balances in by_component.values():
            self._balances[balances[0].original.parent_component()] = balances
        for component, always in self.generated.always.items():
            if component not in self._balances and not self._is_dormant(component):
                self._plan(component, partial(self._remove_always, component), always)
        for component, balances in self._balances.items():
            always = self.generated.always.get(component)
            if always is None or always.parent_block() is None or not always.stands_for(balances):
                self._plan(component, partial(self._write_always, component, balances), always)
                self._rewritten.add(component)

    def new_curved_balances(self) -> list[tuple[Any, list[Any]]]:
        """The nonlinear equalities whose rows these changes write, with the Vars that they hold."""
        return [x for x in self.derivation.curved if x[0].parent_component() in self._rewritten]

    def _plan(self, original: Any, step: Callable[[], None], written: Any) -> None:
        disjuncts = [] if written is None else lookup.enclosing_disjuncts(written)
        if any(getattr(each, "transformation_block", None) is not None for each in disjuncts):
            raise ChanceError(
                f"the linear constraints for '{original.name}' are out of date, but a GDP "
                "transformation has copied them. Make the change on a copy of the model from "
                "before that step."
            )
        self.steps.append((original, step))

    def _is_dormant(self, entry: Any) -> bool:
        return self.derivation.inputs.is_dormant(entry.parent_block())

    def _remove_always(self, component: Any) -> None:
        _remove(self.generated.always.pop(component))

    def _write_always(self, component: Any, balances: list[Balance]) -> None:
        always = self.generated.always.get(component)
        if always is None or always.parent_block() is None:
            # Beside the original, since that may be in a Disjunct.
            name = f"_{component.local_name}_always"
            always = add_named(component.parent_block(), name, Always())
            self.generated.always[component] = always
        always.take(balances)

    def _plan_expectations(self) -> None:
        wanted = ComponentMap(self.derivation.expectations)
        for original, known in self.generated.expected.items():
            if original not in wanted and not self._is_dormant(original):
                self.steps.append((known.objective, partial(self._remove_expectation, original)))
        for original, form in wanted.items():
            known = self.generated.expected.get(original)
            if known is not None and known.objective.parent_block() is not None:
                if not are_unchanged([(known.objective, known.expr)]):
                    raise ChanceError(
                        f"'{known.objective.name}' has been edited, but it is derived from "
                        f"'{original.name}'. Delete it, and edit and activate the original."
                    )
                is_same_sense = known.is_minimised == original.is_minimizing()
                if is_same_sense and not original.active and is_same(known.form, form):
                    continue
            self.steps.append((original, partial(self._write_expectation, original, form)))

    def _remove_expectation(self, original: Any) -> None:
        _remove(self.generated.expected.pop(original).objective)

    def _write_expectation(self, original: Any, form: Form) -> None:
        known = self.generated.expected.get(original)
        if known is None or known.objective.parent_block() is None:
            name = f"{original.parent_component().local_name}_expected"
            objective = Objective(expr=0, sense=original.sense)
            add_named(original.parent_block(), name, objective).deactivate()
        else:
            objective = known.objective
            if known.is_minimised != original.is_minimizing():
                objective.set_sense(original.sense)
        objective.set_value(expression_of(form, units_of(original.expr)))
        if original.active:
            objective.activate()
        known = Expectation(objective, form, objective.expr, original.is_minimizing())
        self.generated.expected[original] = known

    def _plan_means(self) -> None:
        holding = ComponentSet()
        for holders, term, form in self.derivation.means:
            if form is None or term.form is None or not is_same(term.form, form):
                self.steps.append((holders[0], partial(term.refill, self.generated.guard, form)))
                holding.update(holders)
        self.steps += [(entry, partial(_renew, entry)) for entry in holding]

    def _plan_bounds(self) -> None:
        """A random bound must not also hold at the Param's own value."""
        for variable, end in self.derivation.random_bounds:
            bound = private.declared_bounds(variable)[end]
            if bound is self.derivation.inputs.records.bounds_of(variable)[end]:
                self.steps.append((variable, partial(lift, self.generated, variable, end)))


def lift(generated: Any, variable: Any, end: int) -> None:
    """The endless bound is an object of its own, so that any later one is told from it."""
    endless = NumericConstant(math.inf if end else -math.inf)
    others = [each for each in generated.lifted.get(variable, ()) if each[0] != end]
    generated.lifted[variable] = [*others, (end, endless, private.declared_bounds(variable)[end])]
    private.declare_bound(variable, end, endless)


def _renew(entry: Any) -> None:
    """Give it an equal expression, since persistent solvers miss most changes inside one."""

    def copied(expr: Any) -> Any:
        if is_mean(expr):  # Its record knows it by its identity.
            return (SumExpression if expr.is_potentially_variable() else NPV_SumExpression)([expr])
        is_node = getattr(expr, "is_expression_type", bool)() and not expr.is_component_type()
        return expr.create_node_with_local_data(tuple(expr.args)) if is_node else expr

    if entry.ctype in (Constraint, Objective) and entry.active:
        entry.set_value(copied(entry.expr))
    elif entry.ctype is ChanceConstraint and entry.expansion is not None:
        entry.activate()
    elif entry.ctype is Var:
        for end, bound in enumerate(private.declared_bounds(entry)):
            private.declare_bound(entry, end, copied(bound))


def _remove(component: Any) -> None:
    if component.parent_block() is not None:
        component.parent_block().del_component(component)
