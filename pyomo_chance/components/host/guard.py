"""Making solvers refuse a model whose chance constraints have no rows, or stale ones.

Several solver interfaces skip a component of a type that they do not know. All of them evaluate
the Params in an ordinary Constraint, so a Param that raises can stop them.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core import Block, Constraint
from pyomo.core.base.constraint import ScalarConstraint
from pyomo.core.base.param import ScalarParam
from pyomo.gdp import Disjunct

from ...errors import ChanceError
from ...stored import stored_as
from .pyomo_private import StoredComponent, introduce_to_scip, reset_calling_solver

INSTRUCTION = (
    'apply TransformationFactory("chance.kernel_polyhedral") before solving or writing the model, '
    'or solve it with SolverFactory("chance")'
)


class Instructive(type):
    """Writers that refuse an unknown type print that type, so its repr carries the instruction."""

    def __repr__(cls) -> str:
        return f"<{cls.__name__}, not transformed: {INSTRUCTION}>"


@stored_as("tripwire")
class Tripwire(StoredComponent, ScalarParam, metaclass=Instructive):
    """Zero while ``watched.objection()`` is None; otherwise evaluating it raises that objection."""

    def __init__(self, watched: Any, name: str = "tripwire") -> None:
        super().__init__(mutable=True, initialize=0, name=name)
        self.watched = watched

    def __call__(self, exception: Any = True) -> float | None:
        objection = self.watched.objection()
        if objection and exception:
            reset_calling_solver()
            raise ChanceError(objection)
        return None if objection else 0


@stored_as("guard")
class Guard(StoredComponent, ScalarConstraint):
    """An ordinary Constraint that is active for as long as its owner has an objection.

    Every solver and transformation asks whether it is active before it reads the constraints
    beside it. That is when the owner catches up with edits.
    """

    #: Whether a transformation has been over it, and so over the Constraints around it.
    is_rewritten = False

    def __init__(self, owner: Any) -> None:
        self.tripwire = Tripwire(owner, "apply chance.kernel_polyhedral")
        self.tripwire.construct()
        super().__init__(expr=self.tripwire <= 0, ctype=Constraint)

    def construct(self, data: Any = None) -> None:
        if not self.is_constructed():
            super().construct(data)
            del self.is_rewritten

    def set_value(self, expr: Any) -> None:
        super().set_value(expr)
        self.is_rewritten = True

    def hold(self, expr: Any) -> None:
        """Take in the Vars of an expression, so that a transformation of those is noticed."""
        super().set_value(self.tripwire * expr <= 0)

    @property
    def active(self) -> bool:
        objection = self.tripwire.watched.objection()
        # A persistent solver may fail on an untransformed model before it reaches the tripwire.
        if objection and reset_calling_solver():
            raise ChanceError(objection)
        return objection is not None


def guards_of(model: Any) -> Iterator[Guard]:
    """Every guard, even on blocks that are switched off."""
    written = set()
    for component in model.component_map((Constraint, Block, Disjunct)).values():
        if isinstance(component, Guard):
            written.add(id(getattr(component.tripwire.watched, "expansion_blocks", None)))
            yield component
        elif component.ctype is not Constraint and id(component) not in written:
            for block in component.values():
                yield from guards_of(block)


def transformed_users(model: Any, source: Any) -> list[Any]:
    """The transformed chance constraints that use a source."""
    owners = ComponentSet(guard.tripwire.watched for guard in guards_of(model))
    return [
        member
        for owner in owners
        for member in getattr(owner, "values", tuple)()
        if member.expansion and any(s is source for s, _ in member.expansion._form.quantities)
    ]


introduce_to_scip(Tripwire)
