"""What the user wrote and is in force, each with the data that is random in it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from pyomo.core import Constraint, is_constant

from ...components import lookup
from ...components.chance.always import Always
from ...components.chance.chance_data import ChanceConstraintData
from ...components.chance.quantile_objective import QuantileBound, QuantileObjective
from ...components.forms.branches import branches
from ...components.forms.sides import Pair
from ...components.host.duals import originals_of
from ..equalities import balances_in_force


class Original(NamedTuple):
    """A constraint, one side of a ranged one, or one bound of a Var."""

    entry: Any
    #: ``lower``, ``upper`` or ``equality``; empty for an inequality that is whole.
    side: str
    #: Each (smaller, larger), or the two sides of an equality.
    pairs: Sequence[Pair]
    #: The quantity for each Param and fixed Var that is random in it.
    twins: Mapping[Any, Any] = {}
    #: False for what a transformation wrote, in which a Var stands for its value at the mean.
    has_rules: bool = False
    #: The chance constraint that holds it, if one does.
    chance: ChanceConstraintData | None = None


def constraints_of(model: Any, in_force: Sequence[ChanceConstraintData]) -> Iterator[Original]:
    by_side = {}
    for member in in_force:
        if member.is_generated:
            side = getattr(member.parent_component().replacement, "side", None)
            by_side.update({(id(each), side): member for each in originals_of(member)})
        elif not isinstance(member, QuantileBound):
            yield from _declared(member)
    balanced = set()
    for declaration in lookup.declarations(model.model()):
        if not lookup.is_switched_on(declaration.block):
            continue
        twins = declaration.twins.quantities
        for limit in declaration.limits:
            original, side = limit.original, limit.side
            chance = by_side.get((id(original), side), by_side.get((id(original), None)))
            if chance is not None:
                yield Original(original, side.lstrip("_"), limit.pairs, twins, True, chance)
        for part in (
            declaration.derivation.subproblems.without_rules if declaration.is_optimal else ()
        ):
            own = [x for entry in part.constraints for x in _sides(entry, twins, True)]
            own += [x for variable in part.variables for x in bounds_of(variable)]
            for each in own:
                if (chance := by_side.get((id(each.entry), None))) is not None:
                    yield each._replace(twins=twins, has_rules=True, chance=chance)
        for balance in balances_in_force(declaration, model):
            balanced.add(id(balance.original))
            yield from _sides(balance.original, twins, True)
    for entry in lookup.ordinary(model, Constraint):
        is_written = id(entry) not in balanced and not isinstance(entry.parent_component(), Always)
        if is_written and lookup.is_selected(entry):
            yield from _sides(entry, {}, False)


def _declared(member: ChanceConstraintData) -> Iterator[Original]:
    originals, twins = originals_of(member) or [member], twins_in(member)
    if len(originals) == 1:
        yield Original(originals[0], "", member.given_sides(), twins, True, member)
    else:
        for original, pair in zip(originals, branches(member.given_sides())):
            yield Original(original, "", [pair], twins, True, member)


def twins_in(member: ChanceConstraintData) -> Mapping[Any, Any]:
    return {} if member._converted_by is None else member._converted_by.twins.quantities


def _sides(entry: Any, twins: Mapping[Any, Any], has_rules: bool) -> Iterator[Original]:
    low, body, high = entry.to_bounded_expression()
    if entry.equality:
        yield Original(entry, "equality", [(body, high)], twins, has_rules)
    else:
        pairs = [pair for pair in ((low, body), (body, high)) if all(x is not None for x in pair)]
        yield Original(entry, "", pairs, twins, has_rules)


def bounds_of(variable: Any) -> Iterator[Original]:
    """For a Var that has no linear rule."""
    if variable.lower is not None and (not is_constant(variable.lower) or variable.has_lb()):
        yield Original(variable, "lower", [(variable.lower, variable)])
    if variable.upper is not None and (not is_constant(variable.upper) or variable.has_ub()):
        yield Original(variable, "upper", [(variable, variable.upper)])


def objective_of(model: Any) -> tuple[Any, Mapping[Any, Any]]:
    """The objective as it was written, or None, and the quantities for its random data."""
    objectives = lookup.check_objectives(model)
    if len(objectives) != 1:
        return None, {}
    if isinstance(objectives[0], QuantileObjective):
        return objectives[0], twins_in(objectives[0].constraint)
    for declaration in lookup.declarations(model.model()):
        for original, expectation in declaration.generated.expected.items():
            if expectation.objective is objectives[0]:
                return original, declaration.twins.quantities
    return objectives[0], {}
