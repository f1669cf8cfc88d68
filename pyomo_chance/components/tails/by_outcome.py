"""The mean or the CVaR of what is known only outcome by outcome, as a term."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...stored import stored_as
from ...subproblems.estimates import WORK, Draws
from ...subproblems.statistics import Statistic
from ..chance.ambiguity import Replaced
from ..forms.expression_form import ExpressionForm, System
from ..forms.form import Entries, Feature, Form
from ..forms.sides import Pair
from ..forms.subproblem_form import SubproblemForm
from .term import TailTermData, Worth


class TermByOutcome(TailTermData):
    __slots__ = ()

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
        form: Any = self.form
        cost = form.present_cost(self.statistic, self.bound, draws, replaced, value_of)
        value, _, upper, count = cost.estimate
        return Worth(
            value, abs(upper - value), cost.spread, "simulation" if count else "enumeration"
        )


@stored_as("cost of a subproblem")
class RecourseCost(TermByOutcome):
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


@stored_as("term of an expression")
class ExpressionTerm(TermByOutcome):
    """Its Var is held equal to the statistic, so it may stand anywhere."""

    __slots__ = ()
    is_one_sided = False

    def take_expression(self, system: System, units: Any) -> None:
        pairs = [(self.written, self.bound if units is None else self.bound * units)]
        self._form = ExpressionForm(pairs, system)
        if not system.states:  # Other transformations may rewrite it.
            self._state(pairs, self._form)

    def _read(self, pairs: Sequence[Pair], memory: dict | None = None) -> Form:
        return ExpressionForm(pairs)

    def form_of_branches(self) -> Any:
        return ExpressionForm([(self.written, 0)], self.form.system)

    @property
    def form(self) -> Any:
        return self._form if self._form is None or self._form.states else self.own_form
