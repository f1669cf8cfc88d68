"""A shortage or a tail average as a Var that bounds it, and the statement that ties the two.

An expression holds only the Var. A solver, or the rows of a transformation, keep it at or above the
statistic. That is exact wherever a lower value is never worse, and any other use is refused.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core import Any as AnyIndex
from pyomo.core import NonNegativeReals, Reals
from pyomo.core.base.var import VarData
from pyomo.gdp import Disjunct

from ... import limits
from ...arrays import Array, chunks, dense
from ...distributions.laws.zonoid import Zonoid
from ...errors import ChanceError, blaming
from ...stored import stored_as
from ..chance.ambiguity import Replaced
from ..chance.chance_constraint import ChanceConstraint, TailTerm
from ..chance.chance_data import ChanceConstraintData
from ..forms.form import Entries, Feature, Form, feature_ranges
from ..host import pyomo_private as private
from ..host.auxiliary import add_variables_to
from ..host.construction import add_named
from ..host.guard import INSTRUCTION
from . import uses
from .kinks import shown


class Worth(NamedTuple):
    """A term at some values."""

    value: float
    #: What covers the error of any draws, and the spread of what it is a statistic of.
    margin: float
    spread: float
    #: How it was found, in the words of ``check``.
    method: str


@stored_as("bound of a term")
class TermBound(private.StoredComponent, VarData):
    """Solvers see a Var. ``pyo.value`` gives the statistic itself."""

    __slots__ = ("tail_term",)

    def __call__(self, exception: Any = True) -> float | None:
        try:
            with blaming(self.tail_term):
                return self.tail_term.worth().value
        except ChanceError:
            if exception:
                raise
            return None

    @property
    def fixed(self) -> bool:
        """It must follow the Vars inside it, even after a loop has fixed every Var of a model."""
        return False

    @fixed.setter
    def fixed(self, is_fixed: bool) -> None:
        pass


@stored_as("term")
class TailTermData(ChanceConstraintData):
    """CVaR at level ``p``, or the mean at zero, of the largest of some branches.

    Each inequality of its form is a branch less the bound.
    """

    #: ``given_range`` has the bounds that its Var was given for a big-M, or None.
    __slots__ = ("bound", "given_range", "is_floored", "is_whole", "written")
    #: Whether its Var only bounds it, so that a lower value must never be worse.
    is_one_sided = True

    def state(self, form: Form, branches: Sequence[Any], units: Any) -> None:
        """``form`` is that of the branches alone."""
        place, bound = len(form.features), self.bound if units is None else self.bound * units
        less_bound = [
            Entries(*map(np.append, each, (place, 0, -1.0))) for each in form.inequalities
        ]
        features = [*form.features, (self.bound,)]
        own = Form(features, form.quantities, less_bound, form.named, form.closed, form.terms)
        self._state([(branch, bound) for branch in branches], own)

    @property
    def is_cvar(self) -> bool:
        return self.p_is_mutable or self._p > 0

    @property
    def level(self) -> float:
        """Its ``p``, which unlike that of a constraint cannot be one."""
        return limits.probability(self.p) if self.is_cvar else 0.0

    @property
    def title(self) -> str:
        return (
            f"cvar({shown(self.written)})" if self.is_cvar else f"expected({shown(self.written)})"
        )

    @property
    def active(self) -> bool:
        """Whether the model uses it, and it awaits rows."""
        return self._expansion is None and uses.is_in_use(self)

    @property
    def form(self) -> Form:
        if not (self.is_whole or self._form is None or self._form.is_current):
            raise ChanceError(
                f"{self.title}: a named Expression in it, or a Param in a random function, has "
                "changed. Write that term again."
            )
        return self.own_form

    @property
    def inner_terms(self) -> list[TailTermData]:
        """Those that its branches hold."""
        bounds = (x for x in self.form.variables if uses.is_bound(x) and x is not self.bound)
        return [each.tail_term for each in bounds]

    def zonoid(
        self, samples: int | None = None, seed: int = 0, replaced: Replaced = None
    ) -> Zonoid:
        """The statistic, as a function of the rows (b, a) of its branches."""
        form = self.form
        for declared, _ in form.quantities:
            if kind := (replaced or {}).get(id(declared), declared).near:
                raise ChanceError(
                    f"Near({kind}=...) of '{declared.owner_name}' does not cover shortages or tail "
                    "averages. Give the distribution itself, or Moments."
                )
        law, count = form.law(replaced), len(form.inequalities)
        if law.has_only_moments and count > 1:
            raise ChanceError(
                "Moments gives the worst case of one random branch, or the mean of the larger of "
                "two. Give a distribution."
            )
        self.check_has_mean(replaced)
        return Zonoid.of(law, self.level, count, self.is_floored, samples, seed)

    def check_has_mean(self, replaced: Replaced = None) -> None:
        for column in np.flatnonzero(np.isnan(self.form.means(replaced)))[:1].tolist():
            raise ChanceError(
                f"the mean of '{self.form.name_of(column)}' does not exist, or cannot be found. "
                "Use a ChanceConstraint or a QuantileObjective, or a distribution with lighter "
                "tails."
            )

    def _bound_entries(self, form: Form) -> Iterator[tuple[Entries, Array]]:
        """Each inequality, with marks of the entries that are the bound's."""
        is_own = np.array([bool(each) and each[0] is self.bound for each in form.features])
        return ((each, is_own[each.features]) for each in form.inequalities)

    def form_of_branches(self) -> Form:
        """Without the bound, as it was last read."""
        assert self._form is not None
        form, marked = copy.copy(self._form), self._bound_entries(self._form)
        form.inequalities = [Entries(*(x[~is_own] for x in each)) for each, is_own in marked]
        return form

    def form_over_zonoid(self) -> Form:
        """The one inequality -t + rᵀz ≤ 0. It names no quantities, since z is not one."""
        form, parts = self.form, []
        for number, ((rows, columns, values), is_own) in enumerate(self._bound_entries(form)):
            places = np.where(is_own, 0, 1 + number * (1 + form.size) + columns)
            # A transformation may have scaled the inequality, or the bound in it.
            entries = rows, places, values / -values[is_own].sum()
            parts.append([each[~is_own | (number == 0)] for each in entries])
        stacked = Form(form.features, [], [Entries(*map(np.concatenate, zip(*parts)))])
        stacked.size = len(parts) * (1 + form.size)
        return stacked

    def present_range(self) -> tuple[float, float]:
        """With r = Σ fⱼRⱼ: T(r) ≥ E[r] by Jensen's inequality, and T(r) ≤ Σ T(fⱼRⱼ).

        Each T(fⱼRⱼ) is convex in the feature fⱼ, and so is largest at an end of its range.
        """
        zonoid, rows = self.zonoid(), self.form_over_zonoid().matrices(0)[1]
        used = np.unique(rows.nonzero()[0])
        ends = np.array(feature_ranges([self.form.features[k] for k in used.tolist()]))
        if not np.isfinite(ends).all():
            return -math.inf, math.inf
        low = high = 0.0
        for part in chunks(len(used), zonoid.dimension):
            at_ends = [end[part, None] * dense(rows[used[part]]) for end in ends]
            low += np.min([each @ zonoid.frame.centre for each in at_ends], axis=0).sum()
            high += np.max([zonoid.values(each) for each in at_ends], axis=0).sum()
        return float(low), float(high)

    @property
    def has_left_its_range(self) -> bool:
        """Whether the bounds that it was given for a Disjunct rule out values that it can have."""
        if self.given_range is None:
            return False
        (low, high), (least, most) = self.present_range(), self.given_range
        return low < least - 1e-9 * (most - least) or high > most + 1e-9 * (most - least)

    @property
    def is_limited_by_bound(self) -> bool:
        """Whether another transformation has made a bound of a Constraint on it."""
        return self.bound.ub not in (None, self.given_range and self.given_range[1])

    def worth(
        self,
        value_of: Callable[[Feature], float] | None = None,
        samples: int | None = None,
        seed: int = 0,
        replaced: Replaced = None,
    ) -> Worth:
        """At the present values of its features, or at those that ``value_of`` gives."""
        zonoid = self.zonoid(samples, seed, replaced)
        rows = self.form_over_zonoid().evaluated(self.bound, value_of)[0][:, 1:]
        figures = zonoid.estimates(rows) @ rows[0], zonoid.margins(rows), zonoid.frame.spread(rows)
        value, margin, spread = (float(each[0]) for each in figures)
        return Worth(
            value, margin, spread, "worst case" if zonoid.law.has_only_moments else zonoid.basis
        )


@stored_as("terms")
class TailTerms(private.Described, ChanceConstraint):
    """The terms whose Vars and Params are on one Block. Only those in use have any effect."""

    _CTYPE = TailTerm

    def __init__(self) -> None:
        super().__init__(AnyIndex, p=0.5)

    @classmethod
    def of(cls, block: Any) -> TailTerms:
        for found in block.component_map(TailTerm).values():
            return found
        terms = add_named(block, "_terms", cls())
        terms.construct()
        terms.bounds = add_variables_to(block, unique_component_name(block, "_term_values"))
        if block.parent_block() is not None:
            terms.watch_from_outside()
        return terms

    def attributes(self) -> list[tuple[str, Any]]:
        return [("Holds", "shortages and tail averages")]

    @property
    def active(self) -> bool:
        return any(term.active for term in self.values())

    def new_term(
        self, written: Any, p: Any, is_floored: bool, is_whole: bool, kind: type = TailTermData
    ) -> Any:
        """``written`` is for messages. With ``is_whole``, no part of that stands outside it."""
        term, index = kind(self), len(self)
        term._p, term.written, term.is_floored, term.is_whole = p, written, is_floored, is_whole
        term.bound, term.given_range = TermBound(self.bounds), None
        term.bound.tail_term = term
        term.bound.domain = NonNegativeReals if is_floored else Reals
        private.store(self.bounds, index, term.bound)
        private.store(self, index, term)
        return term

    def objection(self) -> str | None:
        if self.parent_block() is None:
            return None
        try:
            own = [x for x in uses.noted(self).checked() if x.parent_component() is self]
        except ChanceError as error:
            return str(error)
        for term in own:
            if term.expansion is None:
                return f"{term.title} is not transformed: {INSTRUCTION}."
            if objection := term.expansion.objection() or term.expansion.undefined():
                return objection
        for expansion in {id(x.expansion._fitted_data): x.expansion for x in own}.values():
            expansion.warn_if_outdated()
        return None


def home_of(leaves: Sequence[Any]) -> Any:
    """The innermost Block of these, so that a clone of it gets a term of its own.

    It lies outside all Disjuncts, since a term has its value whichever is chosen.
    """
    home, depth = None, -math.inf
    for block in {id(x): x for x in (leaf.parent_block() for leaf in leaves)}.values():
        around: list[Any] = []
        while block is not None:
            around = [] if block.ctype is Disjunct else [*around, block]
            block = block.parent_block()
        if around and len(around) > depth:
            home, depth = around[0], len(around)
    if home is None:
        raise ChanceError("nothing in it is on a model. Declare its Vars there first.")
    return home


private.exempt_from_unit_checks(TailTerm)
private.introduce_to_scip(TermBound, like=VarData)
