"""The terms that a model uses, and whether each is used on the side where it is convex."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core import Constraint, Objective

from ...errors import ChanceError
from .. import lookup
from ..chance.chance_constraint import TailTerm
from ..host.calls import notes_of_call
from ..host.guard import guards_of
from ..one_sided import slopes_in, slopes_in_form


def is_bound(node: Any) -> bool:
    """Whether this is the Var that stands for a term."""
    return hasattr(node, "tail_term")


class Uses:
    """One pass over a model, which changes nothing."""

    def __init__(self, model: Any) -> None:
        self.model = model
        #: By its ``id``: each term, and the entries that hold it.
        self.terms: dict[int, Any] = {}
        self.holders: dict[int, list[Any]] = {}
        self._error: ChanceError | None = None
        if containers_of(model.model() or model):
            self._read()

    def _read(self) -> None:
        model = self.model
        for entry in (*lookup.ordinary(model, Objective), *lookup.ordinary(model, Constraint)):
            self._add(entry, lambda entry=entry: slopes_in(entry, is_bound))
        for balance in lookup.unbuilt(model):
            slopes = slopes_in_form(balance.form, is_bound)
            self._add(balance.original, lambda slopes=slopes: [(x, -abs(y)) for x, y in slopes])
        for member in lookup.declared(model):
            self._add(member, lambda member=member: slopes_in_form(member.latest_form, is_bound))
        for container in containers_of(model):
            for term in filter(lambda term: term.is_limited_by_bound, container.values()):
                self._add(term.bound, lambda term=term: [(term.bound, 1.0)])

    def _add(self, entry: Any, slopes_of_entry: Any) -> None:
        """An error is kept for later, so that the terms in use are known whatever happens."""
        try:
            slopes = [pair for pair in slopes_of_entry() if pair[0].tail_term is not entry]
        except ChanceError as error:
            self._error = self._error or error
            return
        for bound, slope in slopes:
            term = bound.tail_term
            self.holders.setdefault(id(term), []).append(entry)
            if term.is_one_sided and not slope >= 0:
                self._error = self._error or _misuse(entry, term)
            if id(term) not in self.terms:
                self.terms[id(term)] = term
                self._add(term, lambda term=term: slopes_in_form(term.form, is_bound))

    def in_disjuncts(self) -> list[Any]:
        """The terms that a Disjunct holds, each after those that are inside it."""
        found: dict[int, Any] = {}

        def add(term: Any) -> None:
            if id(term) not in found:
                for inner in term.inner_terms:
                    add(inner)
                found[id(term)] = term

        for key, term in self.terms.items():
            if any(map(lookup.enclosing_disjuncts, self.holders[key])):
                add(term)
        return list(found.values())

    def checked(self) -> list[Any]:
        """The terms, unless one is misused."""
        if self._error is not None:
            raise ChanceError(str(self._error))
        for term in {id(x.parent_component()): x for x in self.terms.values()}.values():
            block = term.parent_block()
            is_inside = block is not None and block.model() is self.model.model()
            if not (is_inside and lookup.is_switched_on(block)):
                raise ChanceError(
                    f"{term.title} is in use, but the Block of its Vars is switched off or has "
                    "left the model. Activate that Block, or move those Vars out of it."
                )
        ranged = {id(x): x for x in self.terms.values() if x.given_range is not None}
        for term in self.in_disjuncts() if ranged else ():  # Those get new bounds.
            ranged.pop(id(term), None)
        for term in (each for each in ranged.values() if each.has_left_its_range):
            raise ChanceError(
                f"{term.title} has changed since it was given bounds for the big-M of a Disjunct. "
                "Make that change on a copy of the model from before its transformation."
            )
        return list(self.terms.values())


def terms_of(model: Any) -> list[Any]:
    """Those that a model uses now. Call it after ``lookup.enforced``, which follows edits."""
    notes_of_call("terms").clear()
    return Uses(model).checked()


def noted(component: Any) -> Uses:
    """For the model of a component, once for each of the user's calls."""
    model, notes = component.parent_block(), notes_of_call("terms")
    while model.parent_block() is not None:
        model = model.parent_block()
    if id(model) not in notes:
        notes[id(model)] = Uses(model)
    return notes[id(model)]


def limits_on(terms: Sequence[Any]) -> list[str]:
    """The names of the Constraints that hold some terms, if only inside other terms."""
    holders = Uses(terms[0].model()).holders if terms else {}
    pending, found = list(terms), []
    while pending:
        for entry in holders.pop(id(pending.pop()), ()):
            if entry.ctype is TailTerm:
                pending.append(entry)
            elif entry.ctype is Constraint:
                found.append(entry)
    return [each.name for each in ComponentSet(found)]


def is_in_use(term: Any) -> bool:
    return term.parent_block() is not None and id(term) in noted(term).terms


def containers_of(model: Any) -> list[Any]:
    """Those of its terms, used or not."""
    watched = {id(each.tripwire.watched): each.tripwire.watched for each in guards_of(model)}
    return [each for each in watched.values() if getattr(each, "ctype", None) is TailTerm]


def _misuse(entry: Any, term: Any) -> ChanceError:
    return ChanceError(
        f"{lookup.Titled(entry).title} uses {term.title} where it is not convex. cvar(), and the "
        "mean of maximum() or abs(), may be minimised or limited from above; the mean of "
        "minimum() may be maximised or limited from below. Each must enter linearly. For its "
        "present value as a number, write pyo.value() around it."
    )
