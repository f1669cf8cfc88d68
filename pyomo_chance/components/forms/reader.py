"""Reading Pyomo inequalities into a Form, in one pass over each expression."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.expr import (
    DivisionExpression,
    NegationExpression,
    PowExpression,
    ProductExpression,
    SumExpression,
    value,
)
from pyomo.core.expr.numvalue import native_types

from ...distributions.numerics.terms import Term, moved, places_in
from ...errors import ChanceError
from ..host import pyomo_private as private
from ..random.random_param import RandomParamData
from .form import Entries, Form, are_unchanged
from .functions import Derived, NotLinear, as_term, product_of, term_of
from .nodes import is_mean, is_text

# A polynomial maps (the ids of a feature's factors, the id of a random quantity or 0) to a number.
Polynomial = dict[tuple[tuple[int, ...], int], float]

_ONE: tuple[tuple[int, ...], int] = ((), 0)
_SUM, _PRODUCT, _NEGATION, _DIVISION, _NAMED, _RANDOM, _LEAF, _OTHER, _NUMBER, _UNIT = range(10)
_MOST_PRODUCTS = 250_000
_kinds: dict[type, int] = {}


def read(pairs: Sequence[tuple[Any, Any]], memory: dict | None = None) -> Form:
    """The form of inequalities given as pairs (smaller, larger).

    Calls that share a ``memory`` read each named Expression only once.
    """
    memory = {} if memory is None else memory
    if len(pairs) == 1 and (shared := _limit_on_named(*pairs[0], memory)) is not None:
        return shared
    return _read(pairs, memory)


def _limit_on_named(smaller: Any, larger: Any, memory: dict) -> Form | None:
    """A number against a multiple of a named Expression. Its limits all share one reading."""
    sign, side, limit = (
        (1, smaller, larger) if type(larger) in native_types else (-1, larger, smaller)
    )
    scale, kind = 1.0, _kinds.get(type(side)) or _kind_of(side)
    if kind == _NEGATION or (kind == _PRODUCT and type(side.args[0]) in native_types):
        scale, side = -1 if kind == _NEGATION else side.args[0], side.args[-1]
    is_named = (_kinds.get(type(side)) or _kind_of(side)) == _NAMED
    if (
        type(limit) not in native_types
        or not is_named
        or side.expr is None
        or not math.isfinite(scale * _number(limit))
    ):
        return None
    form = memory.get((id(side), "form"))
    if form is None or not form.is_current:
        form = memory[id(side), "form"] = _read([(side.expr, 0)], memory)
        form.named = [*form.named, (side, side.expr)]
    # An Expression with nothing random stays whole, so that the rows follow changes to it.
    return form.scaled(sign * scale, -sign * limit) if form.size else None


def _read(pairs: Sequence[tuple[Any, Any]], memory: dict) -> Form:
    reader = Reader(False, memory)
    form = reader.form(pairs)
    if len(reader.closed) > 2:
        # Named Expressions stay live as features, unless they hide a low rank.
        opened = Reader(True, memory).form(pairs)
        if _random_features(opened) < _random_features(form):
            return opened
    return form


def _random_features(form: Form) -> int:
    return max(len(set(rows[columns > 0].tolist())) for rows, columns, _ in form.inequalities)


def _kind_of(node: Any) -> int:
    if type(node) in native_types or not hasattr(node, "is_expression_type"):
        kind = _NUMBER
    elif isinstance(node, RandomParamData):
        kind = _RANDOM
    elif not node.is_expression_type():
        kind = _UNIT if private.is_unit(node) else _LEAF
    elif node.is_named_expression_type():
        kind = _NAMED
    else:
        classes = SumExpression, ProductExpression, NegationExpression, DivisionExpression
        kind = next((k for k, base in enumerate(classes) if isinstance(node, base)), _OTHER)
    _kinds[type(node)] = kind
    return kind


class Reader:
    """Expands expressions into polynomials."""

    def __init__(self, open_named: bool, memory: dict) -> None:
        self.open_named, self.memory = open_named, memory
        self.factors: dict[int, Any] = {}
        self.quantities: dict[int, RandomParamData] = {}
        #: Functions of those, by their terms and by their ``id``.
        self.terms: dict[Term, Derived] = memory.setdefault("terms", {})
        self.derived: dict[int, Derived] = {}
        self.named: dict[int, tuple[Any, Any]] = {}
        #: Named Expressions that hold nothing random, and so stay whole as features.
        self.closed: dict[int, tuple[Any, Any]] = {}
        self.orders: dict[tuple[int, ...], tuple[int, ...]] = memory.setdefault("orders", {})
        self.seen: dict[int, Polynomial] = {}

    def form(self, pairs: Sequence[tuple[Any, Any]]) -> Form:
        polynomials: list[Polynomial] = [{_ONE: 0.0} for _ in pairs]
        for total, (smaller, larger) in zip(polynomials, pairs):
            self.add(smaller, 1.0, total)
            self.add(larger, -1.0, total)
        by_source: dict[int, list[RandomParamData]] = {}
        for quantity in self.quantities.values():
            by_source.setdefault(id(quantity.source), []).append(quantity)
        columns, quantities = {0: 0}, []
        for members in by_source.values():
            members.sort(key=lambda member: member.position)
            columns.update(zip(map(id, members), range(len(columns), len(columns) + len(members))))
            quantities.append((members[0].source, [member.position for member in members]))
        terms = None
        if self.derived:
            places = {key: column - 1 for key, column in columns.items()}
            used = dict.fromkeys(key for total in polynomials for _, key in total if key)
            by_place = {key: moved(term_of(self.any_quantity(key)), places) for key in used}
            order = sorted(
                used, key=lambda key: (min(places_in(by_place[key])), key in self.derived)
            )
            terms = [_sorted_product(by_place[key]) for key in order]
            columns = {key: column for column, key in enumerate([0, *order])}
        features: dict[tuple[int, ...], int] = {(): 0}
        inequalities = []
        for total in polynomials:
            if not math.isfinite(sum(total.values())):
                raise ChanceError("a coefficient is NaN or infinite. Give finite numbers.")
            rows = [features.setdefault(feature, len(features)) for feature, _ in total]
            inequalities.append(
                Entries(
                    np.array(rows, int),
                    np.array([columns[quantity] for _, quantity in total], int),
                    np.fromiter(total.values(), float, len(total)),
                )
            )
        factors = [tuple([self.factors[key] for key in feature]) for feature in features]
        named, closed = list(self.named.values()), list(self.closed.values())
        return Form(factors, quantities, inequalities, named, closed, terms)

    def add(self, root: Any, scale: float, total: Polynomial) -> None:
        """Add ``scale * root`` to ``total``. Sums take no recursion, however deeply they nest."""
        pending = [(root, scale)]
        while pending:
            node, scale = pending.pop()
            kind = _kinds.get(type(node))
            kind = _kind_of(node) if kind is None else kind
            if kind == _PRODUCT:
                left, right = node.args
                if type(left) in native_types:
                    pending.append((right, scale * left))
                elif type(right) in native_types:
                    pending.append((left, scale * right))
                elif is_mean(node):  # It stays whole, since make_chance may rewrite its inside.
                    key = self.factor(node)
                    total[key] = total.get(key, 0.0) + scale
                else:
                    self.multiply(node, self.polynomial(left), self.polynomial(right), scale, total)
            elif kind == _SUM:
                self.add_terms(node.args, scale, total, pending)
            elif kind == _NUMBER:
                total[_ONE] = total.get(_ONE, 0.0) + scale * _number(node)
            elif kind == _RANDOM:
                key = self.quantity(node)
                total[key] = total.get(key, 0.0) + scale
            elif kind == _LEAF:
                if node.is_constant():
                    pending.append((value(node), scale))
                else:
                    key = self.factor(node)
                    total[key] = total.get(key, 0.0) + scale
            elif kind == _UNIT:
                pending.append((1.0, scale))
            elif kind == _NEGATION:
                pending.append((node.args[0], -scale))
            elif kind == _DIVISION and type(node.args[1]) in native_types:
                pending.append((node.args[0], scale / node.args[1]))
            else:
                found = self.unusual(node, kind)
                if scale == 1 and total.keys() <= {_ONE} and _ONE not in found:
                    total.update(found)
                    continue
                for key, number in found.items():
                    total[key] = total.get(key, 0.0) + scale * number

    def add_terms(
        self, terms: Sequence[Any], scale: float, total: Polynomial, pending: list
    ) -> None:
        """Take a sum's leading multiples of random quantities at once, and leave the rest."""
        done, quantities = 0, self.quantities
        for term in terms:
            if _kinds.get(type(term)) != _PRODUCT:
                break
            number, leaf = term.args
            if (
                type(number) is not float
                or _kinds.get(type(leaf)) != _RANDOM
                or leaf.source is None
            ):
                break
            quantities[id(leaf)], key = leaf, ((), id(leaf))
            total[key] = total.get(key, 0.0) + scale * number
            done += 1
        pending += [(term, scale) for term in reversed(terms[done:])]

    def polynomial(self, node: Any) -> Polynomial:
        if _kinds.get(type(node)) == _RANDOM:
            return {self.quantity(node): 1.0}
        total: Polynomial = {}
        self.add(node, 1.0, total)
        return total

    def quantity(self, node: RandomParamData) -> tuple[tuple[int, ...], int]:
        if node.source is None:
            raise ChanceError(
                f"RandomParam '{node.name}' is not constructed yet. Declare it on the model first."
            )
        self.quantities[id(node)] = node
        return (), id(node)

    def factor(self, node: Any) -> tuple[tuple[int, ...], int]:
        self.factors[id(node)] = node
        return (id(node),), 0

    def random_in(self, polynomial: Polynomial) -> Any:
        for _, quantity in polynomial:
            if quantity:
                return self.any_quantity(quantity)
        return None

    def any_quantity(self, key: int) -> Any:
        return self.derived[key] if key in self.derived else self.quantities[key]

    def term(self, node: Any) -> Term | None:
        return as_term(node, self.named)

    def function(self, term: Term, name: str) -> int:
        """The key of a function of random quantities."""
        derived = self.terms.setdefault(term, Derived(term, name))
        self.derived[id(derived)] = derived
        return id(derived)

    def product(self, one: int, other: int) -> int:
        first, second = self.any_quantity(one), self.any_quantity(other)
        term = product_of([term_of(first), term_of(second)])
        return self.function(term, "" if term in self.terms else first.name)

    def multiply(
        self, node: Any, left: Polynomial, right: Polynomial, scale: float, total: Polynomial
    ) -> None:
        in_left, in_right = self.random_in(left), self.random_in(right)
        if in_left is not None and in_right is not None and len(left) * len(right) > _MOST_PRODUCTS:
            raise NotLinear(f"is in a product of more than {_MOST_PRODUCTS:,} terms")
        if in_left is None and in_right is None and min(len(left), len(right)) > 3:
            left, right = {self.factor(node): 1.0}, {_ONE: 1.0}
        for (first, one), a in left.items():
            a *= scale
            for (second, other), b in right.items():
                feature = self.ordered(first + second) if first and second else first or second
                key = feature, self.product(one, other) if one and other else one or other
                total[key] = total.get(key, 0.0) + a * b

    def ordered(self, factors: tuple[int, ...]) -> tuple[int, ...]:
        """The order in which these factors were first multiplied."""
        return self.orders.setdefault(tuple(sorted(factors)), factors)

    def unusual(self, node: Any, kind: int) -> Polynomial:
        """A named Expression, a quotient or a nonlinear function."""
        if id(node) in self.seen:
            return self.seen[id(node)]
        if kind == _NAMED and node.expr is None:
            self.closed[id(node)] = node, None
            return {self.factor(node): 1.0}
        part_of = self.remembered if kind == _NAMED else self.polynomial
        parts = [{} if is_text(arg) else part_of(arg) for arg in node.args]
        random = [self.random_in(part) for part in parts]
        culprit = next((quantity for quantity in random if quantity is not None), None)
        found: Polynomial = {}
        if kind != _NAMED and all(part.keys() == {_ONE} for part in parts):
            found = {_ONE: value(node)}  # Arithmetic on units.
        elif kind == _DIVISION and parts[1].keys() == {_ONE}:
            found = {key: number / parts[1][_ONE] for key, number in parts[0].items()}
        elif kind == _NAMED and (culprit is not None or self.open_named):
            self.named[id(node)], found = (node, node.expr), parts[0]
        elif culprit is None:
            if kind == _NAMED:
                self.closed[id(node)] = node, node.expr
            found = {self.factor(node): 1.0}
        elif kind == _DIVISION and random[1] is None:
            self.multiply(node, parts[0], self.polynomial(self.reciprocal(node.args[1])), 1, found)
        elif kind == _DIVISION:
            if (term := self.term(node.args[1])) is None:
                raise NotLinear(f"'{culprit.name}' is in a denominator with a Var")
            inverse = self.function(("pow", term, ("number", -1.0)), culprit.name)
            self.multiply(node, parts[0], {((), inverse): 1.0}, 1, found)
        elif isinstance(node, PowExpression) and parts[1] == {_ONE: 1.0}:
            found = parts[0]
        elif isinstance(node, PowExpression) and parts[1] == {_ONE: 0.0}:
            found = {_ONE: 1.0}
        elif (
            isinstance(node, PowExpression)
            and parts[1] == {_ONE: 2.0}
            and (len(parts[0]) == 1 or any(f for f, _ in parts[0]))
        ):
            self.multiply(node, parts[0], parts[0], 1, found)
        elif (term := self.term(node)) is not None:
            found = {((), self.function(term, culprit.name)): 1.0}
        else:
            raise NotLinear(f"'{culprit.name}' is inside '{str(node)[:80]}' with a Var")
        self.seen[id(node)] = found
        return found

    def remembered(self, content: Any) -> Polynomial:
        """The content of a named Expression, which other constraints may have read already."""
        key = id(content), self.open_named
        _, inner, found = self.memory.get(key, (None, None, None))
        if inner is None or not are_unchanged(inner.named.values()):
            inner = Reader(self.open_named, self.memory)
            found = inner.polynomial(content)
            self.memory[key] = content, inner, found
        self.factors.update(inner.factors)
        self.quantities.update(inner.quantities)
        self.derived.update(inner.derived)
        self.named.update(inner.named)
        self.closed.update(inner.closed)
        return found

    def reciprocal(self, denominator: Any) -> Any:
        """One object for each denominator, so that equal quotients are one feature."""
        return self.memory.setdefault(id(denominator), (denominator, 1 / denominator))[1]


def _number(node: Any) -> float:
    try:
        return float(node)
    except (TypeError, ValueError):
        raise ChanceError(f"{node!r} is not a number. Give numbers, Params and Vars.") from None


def _sorted_product(term: Term) -> Term:
    """By places, and not by addresses, so that the same model gives the same numbers."""
    return product_of([term]) if term[0] == "product" else term
