"""The inequalities of a chance constraint, kept where Pyomo's own tools can rewrite them.

Transformations that scale, merge or substitute variables look at Constraints and nothing else. So
each inequality lives in a hidden ordinary Constraint, and all else is read from there.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from pyomo.core import Any as AnyIndex
from pyomo.core import Constraint, SetOf
from pyomo.core.base.constraint import ConstraintData, IndexedConstraint
from pyomo.core.expr import InequalityExpression, NegationExpression, SumExpression
from pyomo.core.expr.numvalue import native_types

from ...stored import stored_as
from . import pyomo_private as private


@stored_as("statement")
class Statement(private.StoredComponent, ConstraintData):
    """``smaller - larger <= 0``, in force for as long as its chance constraint awaits rows."""

    __slots__ = ("given", "member")

    @property
    def is_rewritten(self) -> bool:
        return self.expr is not self.given

    @property
    def active(self) -> bool:
        return self.member.active


@stored_as("statements")
class Statements(private.StoredComponent, private.Described, IndexedConstraint):
    """The statements of one ChanceConstraint."""

    def __init__(self, owner: Any) -> None:
        super().__init__(AnyIndex, ctype=Constraint)
        self.owner, self.count = owner, 0
        self.construct()

    @property
    def active(self) -> bool:
        return self.owner.parent_block() is not None and self.owner.active

    def attributes(self) -> list[tuple[str, Any]]:
        return [("Inequalities of", self.owner.local_name)]

    def state(self, member: Any, smaller: Any, larger: Any) -> Statement:
        """Add an inequality. No bound holds a RandomParam, since tools evaluate bounds freely."""
        terms = [] if _is_zero(smaller) else [smaller]
        if not _is_zero(larger):
            terms.append(-larger if type(larger) in native_types else NegationExpression((larger,)))
        statement = Statement(InequalityExpression((SumExpression(terms), 0), False), self)
        statement.member, statement.given = member, statement.expr
        private.store(self, self.count, statement)
        self.count += 1
        return statement


def _is_zero(side: Any) -> bool:
    """A plain zero fits any units only as a bound, so it is left out of the sum."""
    return type(side) in native_types and side == 0


def is_continuous(index_set: Any) -> bool:
    """Whether a discretisation may add indices to this set."""
    subsets = index_set.subsets() if hasattr(index_set, "subsets") else ()
    return any(hasattr(each, "get_discretization_info") for each in subsets)


def disguised(sets: Sequence[Any]) -> list[Any]:
    """Live views in place of ContinuousSets, which pyomo.dae allows only on types that it knows."""
    return [SetOf(each) if is_continuous(each) else each for each in sets]


def growth(sets: Sequence[Any], grow: Callable[..., Any]) -> Constraint:
    """An empty Constraint whose rule pyomo.dae calls for each index, after it has added some."""
    return Constraint(*sets, rule=grow)
