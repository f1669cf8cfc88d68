"""Disjuncts, by big-M on a copy of the model."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.common.modeling import unique_component_name
from pyomo.core import Any as AnyIndex
from pyomo.core import Block, BooleanVar, Constraint, TransformationFactory, Var
from pyomo.gdp import Disjunct, Disjunction, GDP_Error

from ...approximations.big_m import largest
from ...arrays import dense
from ...components import lookup
from ...components.chance.chance_constraint import ChanceConstraint, TailTerm
from ...components.chance.chance_data import ChanceConstraintData
from ...components.chance.enforcement import enforcement
from ...components.forms.form import feature_ranges, variables_in
from ...components.tails.upkeep import bound_for_disjuncts
from ...errors import ChanceError, blaming, listing

_EVERYWHERE = {"descend_into": (Block, Disjunct)}
# A row that is switched off may still fail in about this share of the risk that is allowed. It is
# always less than all of it, so a big-M rules out no point.
_SWITCHED_OFF = 1e-2
# A solver lets a binary miss a whole number by a little, which a big-M multiplies.
_LARGEST_BIG_M = 1e7


def has_disjuncts(model: Any) -> bool:
    return bool(lookup.active_types(model) & {Disjunct, Disjunction})


class Flattened:
    """A copy with binaries in the place of Disjuncts, and the way back to the user's components."""

    def __init__(self, model: Any) -> None:
        constraints, memo = lookup.enforced(model), dict[Any, Any]()
        self.copy = model.clone(memo)
        kinds = Var, BooleanVar, Constraint, ChanceConstraint, TailTerm
        members = (x for kind in kinds for x in model.component_data_objects(kind, **_EVERYWHERE))
        self.originals = ComponentMap((memo[id(x)], x) for x in members if id(x) in memo)
        for declaration in lookup.declarations(self.copy):  # What is added below is not an edit.
            declaration.generated.guard.parent_block().del_component(declaration.generated.guard)
        unbounded = bound_for_disjuncts(self.copy)
        for original in filter(lookup.enclosing_disjuncts, constraints):
            with blaming(original):
                self.originals[self._lifted_out(memo[id(original)], original.name)] = original
        for component in self.copy.component_objects(ChanceConstraint, **_EVERYWHERE):
            component.replacement = None
            if lookup.enclosing_disjuncts(component):
                component.deactivate()
        try:
            TransformationFactory("gdp.bigm").apply_to(self.copy)
        except GDP_Error as error:
            for term in unbounded[:1]:
                raise ChanceError(
                    f"{term.title} is in a Disjunct, which needs bounds on all its Vars. Give "
                    "some. A decision rule has none, so write such a term without recourse Vars."
                ) from None
            raise ChanceError(f"its Disjuncts cannot be written with big-Ms. {error}") from None

    def original_of(self, component: Any) -> Any:
        return self.originals.get(component)

    def _lifted_out(self, member: ChanceConstraintData, name: str) -> ChanceConstraintData:
        """The constraint on the top block, with room to spare unless its Disjuncts are chosen."""
        unchosen = sum(1 - each.binary_indicator_var for each in lookup.enclosing_disjuncts(member))
        pairs = zip(member.sides_in_force(), _big_ms(member))
        expr = [smaller - big_m * unchosen <= larger for (smaller, larger), big_m in pairs]
        if not hasattr(self, "lifted"):
            self.lifted = ChanceConstraint(AnyIndex, p=0.5)
            self.copy.add_component(unique_component_name(self.copy, "in_disjunct"), self.lifted)
        self.lifted[name] = expr
        self.lifted[name].set_probability(member.p)
        self.lifted[name].confidence = member.confidence
        return self.lifted[name]


def _big_ms(member: ChanceConstraintData) -> list[float]:
    """For each inequality, the most that it can be over, in all but a few outcomes."""
    if member.form.is_by_outcome:
        raise ChanceError(
            "it is in a Disjunct, and is not linear in its random quantities. Switch it off by a "
            "binary Var and a big-M of your own."
        )
    form, (law, p, *_) = member.form, enforcement(member)
    low, high = feature_ranges(form.features)
    risk = min(_SWITCHED_OFF * max(1 - p, 1e-3), (1 - p) / 2)
    level, axes = 1 - risk / (2 * law.dimension + 1), np.eye(law.dimension)
    above, below = (law.quantiles(sign * axes, [level])[0] for sign in (1, -1))
    centre, reach, found = (above - below) / 2, np.maximum(above + below, 0) / 2, []
    for number in range(len(form.inequalities)):
        fixed, random = form.matrices(number)
        sizes = np.maximum(*(largest(sign * dense(random).T, low, high) for sign in (1, -1)))
        big_m = (
            largest((fixed + random @ centre)[None], low, high)[0]
            + sizes[reach > 0] @ reach[reach > 0]
        )
        if not big_m <= _LARGEST_BIG_M * (np.abs(form.inequalities[number].values).max() or 1):
            variables = variables_in(form.features)
            loose = [x.name for x in variables if None in x.bounds] or [x.name for x in variables]
            raise ChanceError(
                f"it is in a Disjunct, which needs tight bounds on {listing(loose)}. Give some."
            )
        found.append(max(big_m, 0) * 1.01 if math.isfinite(big_m) else 0)
    return found
