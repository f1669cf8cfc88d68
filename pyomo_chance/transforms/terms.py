"""How a transformation chooses the rows of shortages and tail averages."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

from pyomo.common.config import ConfigDict

from ..approximations.conic_hull import hull_plan
from ..approximations.plan import Plan
from ..approximations.secants import elliptical_plan, secant_plan
from ..approximations.terms import TermInequality, certain_plan, table_plan
from ..arrays import Array
from ..components.tails.term import TailTermData
from ..errors import blaming
from ..progress import counted
from .features import ModelFeatures, VariableScales
from .preliminary import Preliminary
from .sizes import CLOSE, LIFTED_ROWS, ROWS, UNFITTED_ROWS, USUAL_LENGTH

_USUAL_TOL = 1e-3
# The secants that a loss function needs at that tolerance, and the fewest that any gets.
_SECANTS, _LEAST_SECANTS = 200, 8
# The values from which a hull is built.
_HULL_POINTS = 1000
# A convolution takes as long as writing so many rows.
_CONVOLUTION_ROWS = 20


class TermPlanner:
    """Rows that lose nothing if the model can afford them, and else ones that keep the optimum."""

    def __init__(
        self,
        terms: Sequence[TailTermData],
        config: ConfigDict,
        scales: VariableScales,
        preliminary: Preliminary,
    ) -> None:
        self.terms, self.preliminary = terms, preliminary
        self.tol = getattr(config, "tol", _USUAL_TOL)
        self._secants = math.ceil(_SECANTS * math.sqrt(_USUAL_TOL / self.tol))
        self._inequalities = []
        for term in terms:
            with blaming(term):
                term.check_rows_can_change()
                term.form.check_parameters()
                law = term.zonoid(preliminary.config.samples, preliminary.config.seed)
                fixed, random = term.form_over_zonoid().matrices(0)
                features = ModelFeatures(term, scales)
                self._inequalities.append(TermInequality(law, law.LEVEL, fixed, random, features))

    @property
    def plans(self) -> list[Plan]:
        """One for each term. They keep the optimum, if anything has asked for that."""
        return self._fitted if self.preliminary.has_run else self._unfitted

    @property
    def needs_optimum(self) -> bool:
        if sum(map(self._whole_rows, self._inequalities)) > ROWS:
            return True
        return not all(map(self.is_lossless, self.terms, self._unfitted))

    def is_lossless(self, term: TailTermData, plan: Plan) -> bool:
        """With integers, a hair of room can be all that the optimum has."""
        has_integers = any(each.is_integer() and not each.fixed for each in term.form.variables)
        return plan.accuracy is not None and plan.accuracy <= (0 if has_integers else self.tol)

    def survives_changes(self, plan: Plan) -> bool:
        return plan.accuracy is not None and plan.accuracy <= max(CLOSE, self.tol)

    @cached_property
    def _unfitted(self) -> list[Plan]:
        return self._planned(UNFITTED_ROWS, [None] * len(self.terms))

    @cached_property
    def _fitted(self) -> list[Plan]:
        found = map(self.preliminary.at, self.terms)
        return self._planned(ROWS, [None if at is None else at.features for at in found])

    def _planned(self, rows: float, features: Sequence[Array | None]) -> list[Plan]:
        """Each may use an equal share of the rows that are left. The least needy come first."""
        needs, plans = list(map(self._whole_rows, self._inequalities)), dict[int, Plan]()
        for k in counted(sorted(range(len(needs)), key=needs.__getitem__), "term"):
            share = rows / (len(needs) - len(plans))
            with blaming(self.terms[k]):
                plans[k] = self._plan(self._inequalities[k], features[k], share)
            rows -= min(needs[k], share)
        return [plans[k] for k in range(len(needs))]

    def _whole_rows(self, term: TermInequality) -> float:
        """About how many rows lose nothing, wherever the optimum lies."""
        zonoid = term.law
        secants = self._secants if zonoid.is_floored else 1
        if not term.rank:
            return zonoid.count
        if term.direction is not None:
            return min(secants, _table_rows(term)) * _work_of_a_secant(term)
        return secants + LIFTED_ROWS * term.rank if zonoid.is_radial else _table_rows(term)

    def _plan(self, term: TermInequality, features: Array | None, rows: float) -> Plan:
        secants = max(int(min(rows / _work_of_a_secant(term), 2 * self._secants)), _LEAST_SECANTS)
        if not term.rank:
            return certain_plan(term)
        if term.direction is not None:
            return secant_plan(term, features, self.tol, secants)
        if term.law.is_radial:
            return elliptical_plan(term, features, self.tol, secants)
        if _table_rows(term) <= rows:
            return table_plan(term)
        return hull_plan(term, features, int(min(rows, _HULL_POINTS)))


def _work_of_a_secant(term: TermInequality) -> int:
    """In rows."""
    return _CONVOLUTION_ROWS if term.law.basis == "convolution" else 1


def _table_rows(term: TermInequality) -> float:
    zonoid = term.law
    if zonoid.rests_on_draws or zonoid.table is None:
        return math.inf
    return len(zonoid.table.points) * zonoid.count * max(1, term.rank / USUAL_LENGTH)
