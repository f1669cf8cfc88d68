"""What the states, and the Vars that are decided afresh, come to, in given outcomes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...arrays import Array
from ...distributions.numerics.terms import evaluate_all
from ...errors import blaming
from ...subproblems.outcomes import decided
from ..forms.form import Feature, Form
from .subproblems import Subproblems


def decisions(
    subproblems: Subproblems,
    outcomes_of: Callable[[Any], Any],
    value_of: Callable[[Feature], float] | None = None,
) -> Iterator[tuple[Any, Array]]:
    """Each Var with its values, which are NaN where there is no decision.

    ``outcomes_of`` gives a random quantity's: a number or an array. ``value_of`` gives the plan, if
    that is not the present one.
    """
    for group in subproblems.groups:
        form = subproblems.policy_of(group)
        points, shape = points_of(form, outcomes_of)
        with blaming(f"the subproblem of {group.title}"), form.naming_what_is_unbounded():
            at = form.at(form.law(), form.present_features(value_of=value_of))
            found = decided(at, points, wants_decisions=True)
        for variable, values in zip(form.recourse, found.decisions.T):
            yield variable, values.reshape(shape)
    for part in subproblems.with_states:
        form = subproblems.form_of_states(part)
        points, shape = points_of(form, outcomes_of)
        states = form.at(form.law(), form.present_features(value_of=value_of)).states(points)
        for variable, values in zip(form.states, states.T):
            yield variable, values.reshape(shape)


def points_of(form: Form, outcomes_of: Callable[[Any], Any]) -> tuple[Array, tuple[int, ...]]:
    """The values of its columns, one row an outcome; and the shape in which those were given."""
    columns = np.broadcast_arrays(0.0, *map(outcomes_of, form.leaves()))
    points = np.column_stack([np.ravel(each) for each in columns])[:, 1:]
    return (points if form.terms is None else evaluate_all(form.terms, points)), columns[0].shape


def mean_of(quantity: Any) -> float:
    """Or its centre, if it has no mean."""
    (law,) = quantity.source.select([quantity.position])
    return float(law.frame.centre[0] if np.isnan(law.mean[0]) else law.mean[0])
