"""One inequality b(u) + a(u)ᵀξ ≤ 0, as numbers between its features and ξ."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.expr import identify_variables, value
from pyomo.core.expr.numvalue import NumericConstant

from ...arrays import Array, Matrix
from ...distributions.laws.derived import derived_hull, derived_parts, mean_of
from ...distributions.laws.law import Law
from ...distributions.laws.product import independent
from ...distributions.laws.support import Support
from ...distributions.numerics.terms import Term, places_in
from ...errors import ChanceError
from ...lazy import scipy
from ...stored import Stored, stored_as
from ..random.source import Source

#: A product of Vars, mutable Params and deterministic subexpressions. The empty one is 1.
Feature = tuple[Any, ...]


class Entries(NamedTuple):
    """The inequality Σ value · feature · ξ[column - 1] ≤ 0. Column 0 has no random factor."""

    features: Array
    columns: Array
    values: Array


@stored_as("form")
class Form(Stored):
    """Inequalities that must hold together, over shared features and random quantities.

    Everything that may change after it is read stays inside the features. So the numbers, and
    the rank that they give, depend on the structure alone.
    """

    #: If any function of the quantities is used: what each column is, by their places.
    terms: Sequence[Term] | None = None
    #: Whether its inequalities are the branches of an ``abs``, ``max`` or ``min``.
    is_branched = False
    #: If its last features are the margins that ``Near(shift=...)`` needs, the form without them.
    without_margins: Form | None = None
    #: Whether it is not bilinear, and so is known only outcome by outcome.
    is_by_outcome = False
    #: The Vars that are decided afresh in each outcome. Only a ``SubproblemForm`` has any.
    recourse: Sequence[Any] = ()
    #: The Vars that nonlinear equalities fix in each outcome. Only an ``ExpressionForm`` has any.
    states: Sequence[Any] = ()
    #: Whether it is a subproblem that holds in every outcome anyway, if its cost is in use.
    is_implied = False

    def __init__(
        self,
        features: Sequence[Feature],
        quantities: Sequence[tuple[Source, Sequence[int]]],
        inequalities: Sequence[Entries],
        named: Sequence[tuple[Any, Any]] = (),
        closed: Sequence[tuple[Any, Any]] = (),
        terms: Sequence[Term] | None = None,
    ) -> None:
        self.features, self.quantities, self.inequalities = features, quantities, inequalities
        #: The named Expressions that were looked into, each with its content at the time.
        self.named = named
        #: The same for those left whole, whose changes the rows follow by themselves.
        self.closed = closed
        self.terms = terms
        self.size = len(terms) if terms else sum(len(positions) for _, positions in quantities)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "inequalities": list(map(tuple, self.inequalities))}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        super().__setstate__(fields)
        self.inequalities = [Entries(*entries) for entries in fields["inequalities"]]

    def scaled(self, scale: float, constant: float) -> Form:
        """Its only inequality times a number, plus another. The first entry is the constant."""
        twin, (features, columns, values) = object.__new__(Form), self.inequalities[0]
        vars(twin).update(vars(self))
        twin.inequalities = [Entries(features, columns, values * scale)]
        twin.inequalities[0].values[0] += constant
        return twin

    @property
    def as_written(self) -> Form:
        return self.without_margins or self

    @property
    def is_current(self) -> bool:
        """Whether the named Expressions still hold what was read."""
        return not self.named or are_unchanged(self.named)

    def other_terms(self, quantities: Sequence[Any]) -> Iterable[dict]:
        """What else two forms must agree on to be the same, given a name for each column."""
        return ()

    def equal_risks(self, p: float) -> tuple[float, ...]:
        """An equal share of the risk for each inequality that is random (Bonferroni)."""
        is_random = [bool(np.abs(values) @ columns) for _, columns, values in self.inequalities]
        return tuple((1 - p) * random / max(sum(is_random), 1) for random in is_random)

    def law(self, replaced: Mapping[int, Source] | None = None) -> Law:
        """The joint law of the quantities used, with sources replaced by their ``id``."""
        if self.terms is None:
            return independent(self.parts(replaced))
        parts, order = self._derived(self.parts(replaced))
        return independent(parts).select(order.tolist())

    def _derived(self, laws: list[Law]) -> tuple[list[Law], Array]:
        if self.terms is None:
            return laws, np.arange(self.size)
        terms = tuple(self.terms)
        return laws[0].remember(("derived", terms, *laws[1:]), lambda: derived_parts(laws, terms))

    def support(self, replaced: Mapping[int, Source] | None = None) -> Support:
        """The hull of all the outcomes, as a law."""
        law, laws = self.law(replaced), self.parts(replaced)
        terms = self.terms or [("quantity", k) for k in range(self.size)]
        return law.remember("support", lambda: Support(law, derived_hull(laws, terms)))

    def means(self, replaced: Mapping[int, Source] | None = None) -> Array:
        """The mean of each column; NaN where there is none."""
        if self.terms is None:
            return np.concatenate([[], *(law.mean for law in self.parts(replaced))])
        return mean_of(self.parts(replaced), self.terms)

    def leaves(self) -> list[Any]:
        """The entries of RandomParams that it uses; None for a quantity that belongs to none."""
        return [source.leaf(k) for source, positions in self.quantities for k in positions]

    def name_of(self, column: int) -> str:
        """The quantity of a column, or those that it is a function of."""
        places = sorted(set(places_in(self.terms[column]))) if self.terms else [column]
        leaves = self.leaves()
        names = ", ".join(f"ξ[{k}]" if leaves[k] is None else leaves[k].given_name for k in places)
        return (
            f"a function of {names}"
            if self.terms and self.terms[column][0] != "quantity"
            else names
        )

    def parts(self, replaced: Mapping[int, Source] | None = None) -> list[Law]:
        """Independent laws of the quantities, before any function is applied to them."""
        laws = []
        for source, positions in self.quantities:
            source.check_present()
            laws += (replaced.get(id(source), source) if replaced else source).select(positions)
        return laws

    def matrices(self, number: int) -> tuple[Array, Matrix]:
        """For one inequality, the b and A with b(u) = fᵀb and a(u) = Aᵀf. A large A is sparse."""
        rows, columns, values = self.inequalities[number]
        random, shape = columns > 0, (len(self.features), self.size)
        fixed = np.bincount(rows[~random], values[~random], len(self.features)).astype(float)
        index = rows[random], columns[random] - 1
        if shape[0] * shape[1] > 100_000:
            return fixed, scipy.sparse.csr_array((values[random], index), shape=shape)
        matrix = np.zeros(shape)
        matrix[index] = values[random]
        return fixed, matrix

    def evaluated(
        self, zeroed: Any = None, value_of: Callable[[Feature], float] | None = None
    ) -> tuple[Array, Array]:
        """At present values: each inequality as a row (b, a), and the sizes of its terms.

        The Var ``zeroed`` counts as zero. ``value_of`` may give the features other values.
        """
        features = self._feature_values(zeroed, value_of or feature_value)
        rows, sizes = np.empty((2, len(self.inequalities), self.size + 1))
        for row, size, (which, columns, values) in zip(rows, sizes, self.inequalities):
            terms = values * features[which]
            row[:] = np.bincount(columns, terms, len(row))
            size[:] = np.bincount(columns, np.abs(terms), len(row))
        return rows, sizes

    def evaluated_sparsely(self) -> tuple[Matrix, Matrix]:
        """The same, for more rows and quantities than an array should hold."""
        which, columns, values = map(np.concatenate, zip(*self.inequalities))
        count = len(self.inequalities)
        terms = values * self._feature_values(None, feature_value)[which]
        rows = np.repeat(np.arange(count), [len(each.values) for each in self.inequalities])
        index, shape = (rows, columns), (count, self.size + 1)
        return tuple(scipy.sparse.csr_array((x, index), shape) for x in (terms, np.abs(terms)))

    def _feature_values(self, zeroed: Any, value_of: Callable[[Feature], float]) -> Array:
        return np.array([0 if f and f[0] is zeroed else value_of(f) for f in self.features], float)

    @cached_property
    def variables(self) -> list[Any]:
        """The Vars in the order in which they first appear."""
        return variables_in(self.features)

    def parameter_sizes(self) -> Array:
        """For each feature, how far below one its Params and fixed Vars now bring it."""
        sizes = np.ones(len(self.features))
        for k, feature in enumerate(self.features):
            for factor in feature:
                if factor.is_fixed():
                    sizes[k] *= abs(value(factor, exception=False) or 1)
        return np.fmin(sizes, 1)

    def check_parameters(self) -> None:
        """Refuse a Param or a fixed Var that is NaN or infinite at present."""
        for factor in self.factors:
            if factor.is_fixed() and not math.isfinite(value(factor, exception=False) or 0):
                raise ChanceError(f"'{factor}' is NaN or infinite. Give it a finite value.")

    @cached_property
    def factors(self) -> list[Any]:
        return list({id(factor): factor for each in self.features for factor in each}.values())


def are_unchanged(named: Iterable[tuple[Any, Any]]) -> bool:
    """Whether each named Expression still has the content that it is paired with."""
    for expression, content in named:
        now = expression.expr
        if now is not content:
            # Pyomo wraps a plain number anew each time that it is asked for.
            are_numbers = type(now) is type(content) is NumericConstant
            if not are_numbers or now.value != content.value:
                return False
    return True


def feature_ranges(features: Sequence[Feature]) -> tuple[Array, Array]:
    """The least and the most of each, within the bounds of its Vars."""
    ends = [compute_bounds_on_expr(feature_expression(f)) if f else (1, 1) for f in features]
    low, high = np.array(ends, float).reshape(-1, 2).T
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def variables_in(features: Iterable[Feature]) -> list[Any]:
    """The Vars of some features, each once, in the order in which they first appear."""
    found: dict[int, Any] = {}
    for feature in features:
        for factor in feature:
            inside = identify_variables(factor) if factor.is_expression_type() else [factor]
            found.update((id(var), var) for var in inside if var.is_variable_type())
    return list(found.values())


def feature_expression(feature: Feature) -> Any:
    """The feature as a Pyomo expression."""
    product = feature[0] if feature else 1
    for factor in feature[1:]:
        product = product * factor
    return product


def feature_value(feature: Feature) -> float:
    """The feature at present values."""
    product = 1.0
    for factor in feature:
        number = factor(False) if factor.is_variable_type() else value(factor, exception=False)
        if number is None:
            unset = [var for var in identify_variables(factor) if var.value is None]
            raise ChanceError(
                f"'{unset[0].name if unset else factor}' has no value. Solve the model first, "
                "or give it one."
            )
        product *= number
    if not np.isfinite(product):
        raise ChanceError(
            f"'{feature_expression(feature)}' is NaN or infinite. Give it a finite value."
        )
    return product
