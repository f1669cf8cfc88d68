"""The form of constraints that hold Vars which are decided afresh in each outcome."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.repn import generate_standard_repn

from ...arrays import Array
from ...distributions.laws.law import Law
from ...errors import ChanceError, listing, warn
from ...stored import stored_as
from ...subproblems.estimates import KEEPING_IS_DEARER, Cost, Draws, Estimate, cost_of, risk_of
from ...subproblems.outcomes import AtFeatures, UnboundedRecourse
from ...subproblems.statistics import Statistic
from ...subproblems.subproblem import Products, Subproblem
from .by_outcome import FormByOutcome
from .form import Entries, Feature, Form, feature_expression
from .functions import Watched
from .nodes import nodes_of
from .reader import read
from .sides import Pair


@stored_as("form of a subproblem")
class SubproblemForm(FormByOutcome):
    """Its features and inequalities are only h, in A y + h ≤ 0. See ``Subproblem``."""

    _OTHERWISE = 'use rules="linear"'

    def __init__(
        self, whole: Form, recourse: Sequence[Any], bounds: Any, counts: tuple[int, int, int, int]
    ) -> None:
        """``whole`` has the Vars in ``recourse`` among its features."""
        splitter = _Splitter(recourse)
        parts = list(map(splitter.parts, whole.features))
        found: tuple[list, list] = [], []
        for row, entries in enumerate(whole.inequalities):
            for feature, column, number in zip(*(each.tolist() for each in entries)):
                for is_recourse, factor, weight in parts[feature] if number else ():
                    found[is_recourse].append((row, factor, column, number * weight))
        given, products = map(_products, found)
        ends = np.searchsorted(given.rows, np.arange(1, len(whole.inequalities)))
        inequalities = [Entries(*each) for each in zip(*(np.split(x, ends) for x in given[1:]))]
        named = [*whole.named, *whole.closed, *splitter.watched.values()]
        super().__init__(splitter.features, whole.quantities, inequalities, named, (), whole.terms)
        self.recourse, self.counts = list(recourse), counts
        self.products, self.bounds = tuple(products), np.array(bounds, float).reshape(-1, 2)

    @cached_property
    def subproblem(self) -> Subproblem:
        lengths = [len(each.values) for each in self.inequalities]
        rows = np.repeat(np.arange(len(lengths)), lengths)
        given = Products(rows, *map(np.concatenate, zip(*self.inequalities)))
        shape = len(self.features), 1 + self.size
        return Subproblem(Products(*self.products), given, self.bounds, self.counts, shape)

    def at(self, law: Law, features: Array) -> AtFeatures:
        return AtFeatures(self.subproblem, features, law.frame)

    def risk(
        self, law: Law, features: Array, p: float, draws: Draws, tolerance: Array | float = 0.0
    ) -> Estimate:
        with self.naming_what_is_unbounded():
            return risk_of(self.at(law, features), law, p, draws)

    def _cost(self, law: Law, features: Array, statistic: Statistic, draws: Draws) -> Cost:
        with self.naming_what_is_unbounded():
            cost = cost_of(self.at(law, features), law, statistic, draws)
        if math.isnan(cost.estimate.value):
            raise ChanceError(
                "in some outcomes no decision meets the constraints, and a failure has no cost. "
                "Add a slack with a price."
            )
        if cost.has_extra and not draws.seed:
            warn(f"The subproblem of '{self.recourse[0].name}': {KEEPING_IS_DEARER}")
        return cost

    @contextmanager
    def naming_what_is_unbounded(self) -> Iterator[None]:
        try:
            yield
        except UnboundedRecourse:
            is_open = np.isinf(self.bounds).any(axis=1)
            names = [each.name for each, is_so in zip(self.recourse, is_open) if is_so]
            raise ChanceError(
                f"in some outcome its cost falls without limit. Bound {listing(names)}, or correct "
                "their costs."
            ) from None

    def other_terms(self, quantities: Sequence[Any]) -> Iterator[dict]:
        products: dict = {}
        for row, owner, column, number in zip(*(each.tolist() for each in self.products)):
            key = row, id(self.recourse[owner]), quantities[column]
            products[key] = products.get(key, 0.0) + number
        yield products
        ends = zip(self.recourse, self.bounds.tolist())
        yield {(id(each), k): end for each, pair in ends for k, end in enumerate(pair)}
        yield dict(enumerate([*self.counts, self.is_implied]))


def implied_among(forms: Sequence[Any]) -> set[int]:
    """The ``id`` of each that must hold in every outcome anyway, for a cost among these."""
    with_costs = {
        id(x) for form in forms if form.recourse and form.counts[-1] for x in form.recourse
    }
    return {id(x) for x in forms if x.is_implied and with_costs.issuperset(map(id, x.recourse))}


def read_subproblem(
    rows: Sequence[Sequence[Pair]], recourse: Sequence[Any], bounds: Any
) -> SubproblemForm:
    """From its equalities, its inequalities, those that are kept, and its cost if it has one."""
    pairs = [pair for kind in rows for pair in kind]
    return SubproblemForm(read(pairs), recourse, bounds, tuple(map(len, rows)))  # type: ignore[arg-type]


def _products(entries: list[tuple[int, int, int, float]]) -> Products:
    table = np.array(entries, float).reshape(-1, 4).T
    return Products(*table[:3].astype(int), table[3])  # type: ignore[call-arg]


class _Splitter:
    """A Param that multiplies a recourse Var becomes a number, and is watched."""

    def __init__(self, recourse: Sequence[Any]) -> None:
        self._owners = {id(each): k for k, each in enumerate(recourse)}
        self.features: list[Feature] = [()]
        self._places: dict[tuple[int, ...], int] = {(): 0}
        self.watched: dict[int, tuple[Watched, bool]] = {}

    def parts(self, feature: Feature) -> list[tuple[bool, int, float]]:
        """For each: whether it is a recourse Var, which one or which feature, and its weight."""
        if len(feature) == 1 and id(feature[0]) in self._owners:
            return [(True, self._owners[id(feature[0])], 1.0)]
        nodes = [node for factor in feature for node in nodes_of(factor, into_means=False)]
        held = [node for node in nodes if id(node) in self._owners]
        if not held:
            return [(False, self._place_of(feature), 1.0)]
        repn = generate_standard_repn(feature_expression(feature), quadratic=False)
        if not repn.is_linear() or not all(map(math.isfinite, (repn.constant, *repn.linear_coefs))):
            raise ChanceError(
                f"'{held[0].name}' is decided afresh, so it must enter linearly with a finite "
                f"coefficient, which it does not in '{feature_expression(feature)}'. Make that "
                "linear, or list the Var with what it sees."
            )
        for node in (x for factor in feature for x in nodes_of(factor)):
            if not node.is_expression_type() and node.is_fixed() and not node.is_constant():
                self.watched.setdefault(id(node), (Watched(node), True))
        pairs = zip(repn.linear_vars, repn.linear_coefs)
        found = [(*self.parts((variable,))[0][:2], weight) for variable, weight in pairs]
        return [*found, (False, 0, repn.constant)]

    def _place_of(self, feature: Feature) -> int:
        place = self._places.setdefault(tuple(map(id, feature)), len(self.features))
        self.features += [feature] * (place == len(self.features))
        return place
