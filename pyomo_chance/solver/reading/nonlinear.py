"""The parts of a model that HiGHS does not take: on tapes, and copied onto variables of our own.

The user's model is never cloned or written to, so a framework may hang anything on it.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import SumExpression, replace_expressions

from ...arrays import Array
from ...components.forms.columns import give_a_value
from ...components.forms.nodes import nodes_of
from ...components.forms.recording import Recording
from ...expressions.tape import FEATURE, Tape

# The share of its terms by which a constraint may be missed. Ipopt's own limit is this loose.
_TOLERANCE = 1e-4


class Tapes(NamedTuple):
    objective: Tape | None
    constraints: Tape
    features: dict[int, Tape]


class Nonlinear:
    """False if there are no such parts."""

    def __init__(self, model: Any, terms: list[Any]) -> None:
        self.model, self.terms = model, terms
        self.objective: Any = None
        self.constraints: list[Any] = []
        self.ordered_sets: list[Any] = []
        #: The chance constraint of each column that is a nonlinear feature.
        self.features: dict[int, Any] = {}

    def __bool__(self) -> bool:
        return bool(self.culprits)

    @property
    def culprits(self) -> list[Any]:
        objectives = [] if self.objective is None else [self.objective]
        return [*objectives, *self.constraints, *self.ordered_sets, *self.features.values()]

    @cached_property
    def copy(self) -> Any:
        """A model with a Var ``x`` for the columns, and these constraints on it."""
        copy = pyo.ConcreteModel()
        columns = [k for k in range(1, len(self.terms)) if k not in self.features]
        copy.x = pyo.Var(columns)
        self._twins = {id(self.terms[k]): copy.x[k] for k in columns}
        for k in columns:
            term = self.terms[k]
            copy.x[k].domain, copy.x[k].bounds = term.domain, term.bounds
            copy.x[k].set_value(term.value, skip_validation=True)
            give_a_value(copy.x[k])  # It keeps this for as long as no row mentions it.
        copy.constraints = pyo.Constraint(
            range(len(self.constraints)), rule=lambda _, k: self._copied_row(self.constraints[k])
        )
        for k, ordered_set in enumerate(self.ordered_sets):
            members, weights = zip(*ordered_set.get_items())
            entries = [self._twin_of(copy, member) for member in members], list(weights)
            rule = lambda _, entries=entries: entries  # noqa: E731
            copy.add_component(f"set{k}", pyo.SOSConstraint(rule=rule, sos=ordered_set.level))
        self._copy_suffixes(copy)
        return copy

    def _twin_of(self, copy: Any, variable: Any) -> Any:
        if id(variable) not in self._twins:  # It is fixed.
            twin = self._twins[id(variable)] = pyo.Var(bounds=(variable.value, variable.value))
            copy.add_component(f"fixed{len(self._twins)}", twin)
        return self._twins[id(variable)]

    def _copy_suffixes(self, copy: Any) -> None:
        """Such as branching priorities and scaling factors."""
        for suffix in self.model.component_objects(pyo.Suffix, active=True, descend_into=False):
            entries = [(self._twins[id(x)], y) for x, y in suffix.items() if id(x) in self._twins]
            if suffix.export_enabled() and entries and copy.component(suffix.local_name) is None:
                twin = pyo.Suffix(direction=pyo.Suffix.EXPORT, datatype=suffix.datatype)
                copy.add_component(suffix.local_name, twin)
                twin.update(entries)

    def _copied(self, expr: Any) -> Any:
        leaves = (node for node in nodes_of(expr) if not node.is_expression_type())
        fixed = {id(leaf): pyo.value(leaf) for leaf in leaves if leaf.is_fixed()}
        return replace_expressions(expr, {**self._twins, **fixed} if fixed else self._twins)

    def _copied_row(self, constraint: Any) -> Any:
        low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
        return (low, self._copied(body)) if constraint.equality else (low, self._copied(body), high)

    @cached_property
    def columns(self) -> list[Any]:
        """What each column stands for in the copy."""
        x = self.copy.x
        return [1.0] + [
            self._copied(self.terms[k]) if k in self.features else x[k]
            for k in range(1, len(self.terms))
        ]

    @cached_property
    def copied_objective(self) -> Any:
        return self._copied(self.objective.expr)

    @cached_property
    def tapes(self) -> Tapes:
        """The same parts for SciPy, with the columns as their features."""
        columns = {id(term): k for k, term in enumerate(self.terms) if k not in self.features}
        recording = Recording(lambda x: (FEATURE, columns[id(x)]) if id(x) in columns else None)

        def tape(*expressions: Any) -> Tape:
            outputs = list(map(recording.record, expressions))
            return Tape(recording.steps, outputs)

        return Tapes(
            None if self.objective is None else tape(self.objective.expr),
            tape(*(each.to_bounded_expression()[1] for each in self.constraints)),
            {k: tape(self.terms[k]) for k in self.features},
        )

    @property
    def sides(self) -> Array:
        """The lower bounds of the constraints, and the upper."""
        ends = [each.to_bounded_expression(evaluate_bounds=True)[::2] for each in self.constraints]
        found = np.array(ends, float).T
        return np.where(np.isnan(found), [[-np.inf], [np.inf]], found)

    def assign(self, x: Array) -> None:
        """Give the copy's Vars the values of a point."""
        for k, variable in self.copy.x.items():
            variable.set_value(float(x[k]), skip_validation=True)

    def with_features(self, x: Array) -> Array:
        """The point with each nonlinear feature evaluated there."""
        for column, tape in self.tapes.features.items():
            x[column] = tape.evaluate({FEATURE: x})[tape.outputs[0]]
        return x

    def holds(self, x: Array) -> bool:
        if not (self.constraints or self.ordered_sets):
            return True
        self.assign(x)
        ordered_sets = self.copy.component_data_objects(pyo.SOSConstraint)
        return all(map(_is_met, self.copy.constraints.values())) and all(
            map(_is_kept, ordered_sets)
        )

    def slacks(self, x: Array) -> list[float]:
        """The room in each constraint."""
        if not self.constraints:
            return []
        self.assign(x)
        return [row.slack() for row in self.copy.constraints.values()]

    def objective_at(self, x: Array) -> float:
        tape = self.tapes.objective
        assert tape is not None
        return float(tape.evaluate({FEATURE: x})[tape.outputs[0]])


def _is_met(constraint: Any) -> bool:
    low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
    try:
        parts = body.args if isinstance(body, SumExpression) else [body]
        terms = [float(each() if callable(each) else each) for each in parts]
    except (ArithmeticError, TypeError, ValueError):
        return False
    total, allowed = sum(terms), _TOLERANCE * (1 + sum(map(abs, terms)))
    return (low is None or total >= low - allowed) and (high is None or total <= high + allowed)


def _is_kept(ordered_set: Any) -> bool:
    members = [member for member, _ in sorted(ordered_set.get_items(), key=lambda x: x[1])]
    used = [k for k, member in enumerate(members) if abs(member.value or 0) > _TOLERANCE]
    return not used or used[-1] - used[0] < ordered_set.level
