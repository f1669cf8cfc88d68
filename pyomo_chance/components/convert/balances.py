"""Equalities that hold in every outcome: the coefficient of each random quantity vanishes."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Container, Sequence
from typing import Any, NamedTuple

from pyomo.common.collections import ComponentSet
from pyomo.core.expr import identify_variables

from ...errors import ChanceError, listing
from ..forms.form import Form, variables_in
from ..forms.reader import Polynomial
from .affine import AffineReader
from .quantities import Quantities
from .rules import Rules


class _Equality(NamedTuple):
    original: Any
    #: The ``id`` of each recourse Var in it, and of those whose coefficient is never zero.
    variables: set[int]
    firm: set[int]
    #: The quantities that it holds itself.
    direct: set[int]


class Information:
    """The quantities that each recourse Var sees, less those that the equalities rule out."""

    def __init__(self, seen: dict[int, set[int]], quantities: Quantities) -> None:
        self.seen, self.quantities = seen, quantities
        #: By the ``id`` of a Var: each equality that took quantities from it, and which.
        self._taken: dict[int, list[tuple[Any, set[int]]]] = defaultdict(list)

    def narrow(self, balances: Sequence[tuple[Any, Polynomial]], reader: AffineReader) -> None:
        """A Var cannot react to a quantity that nothing else in one of its equalities does."""
        equalities = [self._equality(*balance, reader) for balance in balances]
        by_variable = defaultdict(list)
        for number, equality in enumerate(equalities):
            for variable in equality.variables:
                by_variable[variable].append(number)
        pending = set(range(len(equalities)))
        while pending:
            equality = equalities[pending.pop()]
            counts = Counter(equality.direct)
            for variable in equality.variables:
                counts.update(self.seen[variable])
            lone = {number for number, count in counts.items() if count == 1}
            for variable in equality.firm if lone else ():
                if taken := self.seen[variable] & lone:
                    self.seen[variable] = self.seen[variable] - taken
                    self._taken[variable].append((equality.original, taken))
                    pending.update(by_variable[variable])

    def _equality(self, original: Any, polynomial: Polynomial, reader: AffineReader) -> _Equality:
        variables, loose, leaves = set(), set(), []
        for (factors, moving), number in polynomial.items():
            if moving in self.seen:
                variables.add(moving)
                loose.update([moving] if factors or not number else [])
            elif moving:
                leaves.append(reader.quantities[moving])
        return _Equality(original, variables, variables - loose, self.quantities.varying(leaves))

    def check_absorbed(self, original: Any, form: Form, slopes: Container[int]) -> None:
        """Refuse an equality, with the rules put in, in which some quantity cannot cancel."""
        rows, columns, values = (each.tolist() for each in form.inequalities[0])
        has_slope = [_has_slope(feature, slopes) for feature in form.features]
        absorbed, others = {0}, defaultdict(list)
        for row, column, number in zip(rows, columns, values):
            if number and has_slope[row]:
                absorbed.add(column)
            elif number:
                others[column].append(form.features[row])
        for column in sorted(others.keys() - absorbed):
            # Shares that are decided in advance can absorb it too, but a lone factor would be zero.
            features = others[column]
            if len(features) == 1 or all(each.fixed for each in variables_in(features)):
                raise ChanceError(self._unabsorbed(original, form, column - 1))

    def _unabsorbed(self, original: Any, form: Form, column: int) -> str:
        leaf = None if form.terms else form.leaves()[column]
        chain = self._chain(original, None if leaf is None else self.quantities.number_of(leaf))
        free = ComponentSet(each for equality in chain for each in _free_variables(equality))
        names = [each.name for each in free if len(chain) == 1 or id(each) not in self._taken]
        remedy = "Make it an inequality, or add a Var that can absorb it."
        if names:
            is_listed = any(id(each) in self.seen and each.name in names for each in free)
            verb = "Let one see it" if is_listed else "List one in recourse"
            remedy = f"The candidates are {listing(names, 8)}. {verb}, or make it an inequality."
        held = ""
        if len(chain) > 1:
            held = f" Those that see it are held still by {listing([x.name for x in chain[1:]])}."
        return (
            f"the equality must hold for every value of '{form.name_of(column)}', but no recourse "
            f"Var can absorb that.{held} {remedy}"
        )

    def _chain(self, original: Any, number: int | None) -> list[Any]:
        """An equality, those that keep its Vars from reacting to a quantity, and so on."""
        chain, met = [original], {id(original)}
        for equality in chain:
            for variable in _free_variables(equality):
                for blocker, taken in self._taken.get(id(variable), ()):
                    if number in taken and id(blocker) not in met:
                        chain.append(blocker)
                        met.add(id(blocker))
        return chain


def held_by_curvature(form: Form, reacting: Sequence[Any], rules: Rules) -> list[Any]:
    """The Vars with a slope on a product or a function of quantities, which must cancel too."""
    if form.terms is None:
        return []
    is_curved = [False, *(term[0] != "quantity" for term in form.terms)]
    rows, columns, values = (each.tolist() for each in form.inequalities[0])
    curved = [
        form.features[k] for k, column, x in zip(rows, columns, values) if x and is_curved[column]
    ]
    used = set(map(id, variables_in(curved)))
    has_rule = ComponentSet(variable for variable in reacting if variable in rules.slopes)
    return [x for x in has_rule if any(id(slope) in used for _, slope in rules.slopes[x])]


def _has_slope(feature: tuple, slopes: Container[int]) -> bool:
    for factor in feature:  # noqa: SIM110 (a loop is faster, and this is hot)
        if id(factor) in slopes:
            return True
    return False


def _free_variables(equality: Any) -> list[Any]:
    free = identify_variables(equality.expr, include_fixed=False)
    return [variable for variable in free if variable.is_continuous()]
