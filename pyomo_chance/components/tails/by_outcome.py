"""The mean or the CVaR of a cost that is decided afresh in each outcome, as a term."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...stored import stored_as
from ...subproblems.estimates import WORK, Draws
from ...subproblems.statistics import Statistic
from ..chance.ambiguity import Replaced
from ..forms.form import Entries, Feature
from ..forms.subproblem_form import SubproblemForm, present_cost
from .term import TailTermData, Worth


@stored_as("cost of a subproblem")
class RecourseCost(TailTermData):
    """The last row of its form is the cost less the bound."""

    __slots__ = ()

    def take_subproblem(self, form: SubproblemForm) -> None:
        """One whose last row is the cost alone. Its Params are as they were when it was read."""
        last = Entries(*map(np.append, form.inequalities[-1], (len(form.features), 0, -1.0)))
        form.features, form.inequalities = (
            [*form.features, (self.bound,)],
            [*form.inequalities[:-1], last],
        )
        self._form = form

    def form_of_branches(self) -> Any:
        form = copy.copy(self.form)
        last = Entries(*(each[:-1] for each in form.inequalities[-1]))
        form.inequalities = [*form.inequalities[:-1], last]
        return form

    @property
    def title(self) -> str:
        return f"the {'CVaR' if self.is_cvar else 'mean'} of the cost of {self.written}"

    @property
    def form(self) -> Any:
        return self._form

    @property
    def statistic(self) -> Statistic:
        return Statistic(self.level, is_quantile=False)

    def present_range(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def worth(
        self,
        value_of: Callable[[Feature], float] | None = None,
        samples: int | None = None,
        seed: int = 0,
        replaced: Replaced = None,
    ) -> Worth:
        draws = Draws(seed, samples, WORK / len(self.parent_component()))
        cost = present_cost(self.form, self.statistic, self.bound, draws, replaced, value_of)
        value, _, upper, count = cost.estimate
        return Worth(value, upper - value, cost.spread, "simulation" if count else "enumeration")
