"""The mean of a random expression, as an ordinary one."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core import Any as AnyIndex
from pyomo.core import Param, Reals
from pyomo.core.base.param import IndexedParam

from ...arrays import Array
from ...errors import ChanceError
from ...stored import stored_as
from ..chance.ambiguity import Replaced
from ..forms.columns import Columns
from ..forms.form import Entries, Form
from ..forms.functions import Watched
from ..forms.reader import read
from ..host.pyomo_private import StoredComponent
from ..host.units import units_of, without_units


@stored_as("means")
class Means(StoredComponent, IndexedParam):
    """Coefficients that are means. They are mutable, and follow a change of distribution."""

    def __init__(self, form: Form) -> None:
        super().__init__(AnyIndex, mutable=True, within=Reals, ctype=Param)
        self.form = Form(
            [()] * len(form.features), form.quantities, form.inequalities, terms=form.terms
        )

    def computed(self, replaced: Replaced = None) -> dict[int, float]:
        return mean_coefficients(self.form, replaced)


def mean_coefficients(form: Form, replaced: Replaced = None) -> dict[int, float]:
    """For each feature that has a random coefficient, the mean of that."""
    features, columns, values = form.inequalities[0]
    means, is_used = np.r_[1, form.means(replaced)], values != 0
    for column in columns[is_used & np.isnan(means[columns])][:1]:
        raise ChanceError(
            f"the mean of '{form.name_of(column - 1)}' does not exist, or cannot be found, since "
            "its tails are too heavy or it cannot be shown to have no pole. Use a "
            "QuantileObjective, or give that mean as a number."
        )
    sums = np.bincount(features[is_used], (values * means[columns])[is_used], len(form.features))
    return {k: float(sums[k]) for k in np.unique(features[columns > 0]).tolist()}


def mean_form(form: Form) -> Form:
    """The mean of one expression, with nothing random left."""
    numbers = form.matrices(0)[0]
    for row, mean in mean_coefficients(form).items():
        numbers[row] = mean
    return deterministic_form(form, numbers)


def deterministic_form(form: Form, numbers: Array) -> Form:
    """Its features with these coefficients."""
    rows = np.flatnonzero(np.abs(numbers) > 0)
    entries = Entries(np.arange(len(rows)), np.zeros(len(rows), int), numbers[rows])
    return Form([form.features[row] for row in rows.tolist()], [], [entries])


def expression_of(form: Form, units: Any) -> Any:
    """For a form that ``deterministic_form`` gave."""
    numbers = form.inequalities[0].values.tolist()
    total = Columns(without_units(form.features)).sum(range(len(numbers)), numbers)
    return total if units is None else total * units


def mean_over_random_params(expr: Any) -> Any:
    """With each Var and Param taken for a number. It follows later changes to distributions."""
    form = read([(expr, 0)])
    if not form.size:
        return expr
    if any(isinstance(each, Watched) for each, _ in form.named):
        raise ChanceError(
            "a mutable Param is inside a function of random quantities, where a change to it "
            "would be missed. Write value(param) there."
        )
    means, owner, units = Means(form), form.quantities[0][0].owner, units_of(expr)
    numbers = means.computed()
    fixed, features = form.matrices(0)[0].tolist(), list(without_units(form.features))
    if owner is not None:
        block = owner.parent_block()
        block.add_component(unique_component_name(block, f"_{owner.local_name}_means"), means)
        means.construct()
    for k, number in numbers.items():
        if owner is None:
            fixed[k] = number
        else:
            means[k] = number
            fixed[k], features[k] = 1, (means[k], *features[k])
    total = Columns(features).sum(range(len(fixed)), fixed)
    return total if units is None else total * units
