"""Limits on shortages and tail averages, judged at the present values."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Constraint
from pyomo.core.expr import InequalityExpression, replace_expressions
from pyomo.core.expr.numvalue import as_numeric

from ..arrays import Array
from ..components import lookup
from ..components.convert.refilling import random_form
from ..components.convert.rules import Substitution
from ..components.forms.form import Feature, Form, feature_value
from ..components.forms.nodes import is_mean, nodes_of
from ..components.one_sided import slopes_in
from ..components.random.mean_term import term_of
from ..components.random.means import Means
from ..components.random.source import Source
from ..components.tails.term import TailTermData, Worth
from ..components.tails.uses import Uses, is_bound
from ..distributions.laws.atoms import Atoms
from ..errors import blaming
from ..lazy import scipy
from .other_data import is_in_sample
from .report import LimitRow

# Held-out observations are left out in so many runs, one after another.
_GROUPS = 16
# A solver's tolerance: absolute, and as a share of the terms.
_ABSOLUTE, _RELATIVE = 1e-6, 1e-7
# The error allowed for a convolution: in spreads, and as a share of a shortage.
_IN_SPREADS, _OF_ITSELF = 1e-4, 3e-3
# From the least sure to the surest.
_METHODS = "worst case", "simulation", "convolution", "enumeration", "formula"


def limits_in(block: Any) -> list[Limit]:
    """Those of the Constraints in force that hold a term."""
    holders = (x for each in Uses(block).holders.values() for x in each if x.ctype is Constraint)
    return [Limit(x) for x in {id(x): x for x in holders}.values() if lookup.is_selected(x)]


def holds_term(expr: Any) -> bool:
    return any(map(is_bound, nodes_of(expr)))


class Averages:
    """All in an expression that depends on a distribution."""

    def __init__(self, expr: Any) -> None:
        self.terms: dict[int, TailTermData] = {}
        self.means: dict[int, Means] = {}
        #: By the ``id`` of each mean that ``make_chance`` has made random, what it is the mean of.
        self.converted: dict[int, Form] = {}
        self._collect([expr])

    def _collect(self, roots: Iterable[Any]) -> None:
        for node in (x for root in roots for x in nodes_of(root, into_means=False)):
            if is_mean(node) and id(node) not in self.converted:
                if (form := _converted_form(node)) is not None:
                    self.converted[id(node)] = form
                self._collect(node.args[1:] if form is None else form.factors)
            elif is_bound(node) and id(node) not in self.terms:
                self.terms[id(node)] = node.tail_term
                self._collect(node.tail_term.form.factors)
            elif node.is_component_type() and isinstance(owner := node.parent_component(), Means):
                self.means[id(owner)] = owner

    @property
    def sources(self) -> list[Source]:
        forms = [term.form for term in self.terms.values()]
        forms += [*(means.form for means in self.means.values()), *self.converted.values()]
        return list({id(x): x for form in forms for x, _ in form.quantities}.values())


class Limit(Averages):
    """A Constraint that holds terms."""

    def __init__(self, entry: Any) -> None:
        super().__init__(entry.expr)
        self.entry = entry
        #: The side with the terms; and each other side, with 1 if that is the larger.
        self.body, self.bounds = _sides_of(entry)

    def row(
        self,
        replaced: Mapping[int, Source],
        samples: int | None,
        seed: int,
        confidence: float,
        tolerance: float | None,
    ) -> LimitRow:
        """Its interval covers the error of any draws, and that of held-out observations."""
        with blaming(lookup.Titled(self.entry)):
            present = _Values(self, replaced, samples, seed)
            achieved = present.of(self.body)
            limits = [(present.of(bound), sense) for bound, sense in self.bounds]
            limit, sense = max(limits, key=lambda each: each[1] * (achieved - each[0]))
            pairs = [(x, replaced.get(id(x), x)) for x in self.sources]
            in_sample = any(is_in_sample(*pair) for pair in pairs)
            error, held_out = (
                present.error_of_draws(self.entry),
                [] if in_sample else _held_out(pairs),
            )
            if held_out:
                excesses = [
                    _Values(self, {**replaced, **fewer}, samples, seed).of(
                        self.body - self.bounds[0][0]
                    )
                    for fewer in _without_each_group(held_out)
                ]
                error += _jackknife_error(np.array(excesses), confidence)
        allowed = present.tolerance(self.entry, limit) if tolerance is None else tolerance
        method = "held-out" if held_out else present.method()
        is_ok = sense * (achieved - limit) <= error + allowed
        figures = achieved, achieved - error, achieved + error, method, in_sample, False, is_ok
        return LimitRow(
            self.entry.name, math.nan, *figures, None, np.empty((0, 0)), None, limit, sense
        )


def with_averages_under(replaced: Mapping[int, Source], expr: Any, seed: int) -> Any:
    """With a number for each mean and each term, as it is under other distributions."""
    return _Values(Averages(expr), replaced, None, seed).put_into(expr) if replaced else expr


def _sides_of(entry: Any) -> tuple[Any, list[tuple[Any, int]]]:
    """As they were written. Pyomo's own body is their difference, unless one is a plain bound."""
    if not isinstance(entry.expr, InequalityExpression):
        sides = (entry.upper, 1), (entry.lower, -1)
        return entry.body, [each for each in sides if each[0] is not None]
    smaller, larger = entry.expr.args
    return (smaller, [(larger, 1)]) if holds_term(smaller) else (larger, [(smaller, -1)])


def _converted_form(node: Any) -> Form | None:
    if (term := term_of(node)) is None:
        return None
    for declaration in lookup.declarations_around(nodes_of(term.argument)):
        rules, twins = declaration.generated.rules, declaration.twins
        leaves = (x for x in nodes_of(term.argument, into_means=False) if x.is_component_type())
        if declaration.decides_afresh(term.argument):
            return declaration.derivation.random_form_of(node)
        if any(x in rules.slopes or twins.of(x) is not None for x in leaves):
            substitution = Substitution(rules, twins, ComponentMap(), hidden=())
            return random_form(term.argument, term.p, substitution)
    return None


class _Values:
    """The parts of a limit at the present values, with other sources in the place of some."""

    def __init__(
        self, averages: Averages, replaced: Mapping[int, Source], samples: int | None, seed: int
    ) -> None:
        self.averages, self.replaced, self._draws = averages, replaced, (samples, seed)
        self._coefficients = {key: x.computed(replaced) for key, x in averages.means.items()}
        self._terms: dict[int, Worth] = {}

    def of(self, expr: Any) -> float:
        return feature_value((as_numeric(self.put_into(expr)),))

    def put_into(self, expr: Any) -> Any:
        """With a number for each mean and each term."""
        numbers = {}
        for node in nodes_of(expr, into_means=False):
            if id(node) in self.averages.converted:
                form = self.averages.converted[id(node)]
                row = form.evaluated(value_of=self._feature)[0][0]
                numbers[id(node)] = row[0] + row[1:] @ form.means(self.replaced)
            elif is_mean(node):
                numbers[id(node)] = self.of(node.args[1])
            elif is_bound(node):
                numbers[id(node)] = self._term(node.tail_term).value
            elif node.is_component_type() and id(node.parent_component()) in self._coefficients:
                numbers[id(node)] = self._coefficients[id(node.parent_component())][node.index()]
        return replace_expressions(expr, numbers) if numbers else expr

    def _feature(self, feature: Feature) -> float:
        return math.prod(map(self.of, feature))

    def _term(self, term: TailTermData) -> Worth:
        if id(term.bound) not in self._terms:
            with blaming(term):
                self._terms[id(term.bound)] = term.worth(self._feature, *self._draws, self.replaced)
        return self._terms[id(term.bound)]

    def _weighted_terms(self, entry: Any) -> Iterator[tuple[float, TailTermData, Worth]]:
        for bound, slope in slopes_in(entry, is_bound):
            worth = self._term(bound.tail_term)
            slope = self._slope(entry, bound, worth) if math.isnan(slope) else slope
            yield abs(slope), bound.tail_term, worth

    def _slope(self, entry: Any, bound: Any, worth: Worth) -> float:
        """By a difference, for a term that enters nonlinearly or is limited on both sides."""
        before, step = self.of(entry.body), worth.margin or 1e-9 * worth.spread
        self._terms[id(bound)] = worth._replace(value=worth.value + step)
        after, self._terms[id(bound)] = self.of(entry.body), worth
        return (after - before) / step

    def error_of_draws(self, entry: Any) -> float:
        return sum(weight * worth.margin for weight, _, worth in self._weighted_terms(entry))

    def tolerance(self, entry: Any, limit: float) -> float:
        size, errors = abs(limit), 0.0
        for weight, term, (number, _, spread, method) in self._weighted_terms(entry):
            size += weight * (abs(number) + spread)
            if method == "convolution":
                most = _OF_ITSELF * abs(number) if term.is_floored else math.inf
                errors += weight * min(_IN_SPREADS * spread, most)
        # The absolute part must not swallow a limit that is itself tiny.
        return min(_ABSOLUTE, 1e-4 * size or 1) + _RELATIVE * size + errors

    def method(self) -> str:
        return min((each.method for each in self._terms.values()), key=_METHODS.index)


def _held_out(pairs: Sequence[tuple[Source, Source]]) -> list[tuple[Source, Source]]:
    return [pair for pair in pairs if pair[0] is not pair[1] and any(map(_is_sample, pair[1].laws))]


def _is_sample(law: Any) -> bool:
    return isinstance(law, Atoms) and law.weights is None and (law.observations or 0) > 1


def _without_each_group(pairs: Sequence[tuple[Source, Source]]) -> Iterator[dict[int, Source]]:
    """Tables of one length lose the same rows, since they may have been observed together."""
    tables = [law for _, used in pairs for law in used.laws if _is_sample(law)]
    count = min(_GROUPS, *(law.observations for law in tables))

    def without(law: Any, group: int) -> Any:
        if not _is_sample(law):
            return law
        groups = np.arange(len(law.points)) * count // len(law.points)
        return Atoms(law.points[groups != group], like=law)

    for group in range(count):
        fewer = {id(declared): copy.copy(used) for declared, used in pairs}
        for source in fewer.values():
            source.laws = [without(law, group) for law in source.laws]
        yield fewer


def _jackknife_error(values: Array, confidence: float) -> float:
    """Half the interval: t · √((g - 1) · var), from g values that each lack a group."""
    freedom = len(values) - 1
    return float(
        scipy.special.stdtrit(freedom, (1 + confidence) / 2) * np.sqrt(freedom * values.var())
    )
