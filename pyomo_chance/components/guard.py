"""Making solvers refuse a model whose chance constraints have no rows, or stale ones.

Several solver interfaces skip a component of a type that they do not know. All of them evaluate
the Params in an ordinary Constraint, so a Param that raises can stop them.
"""

from __future__ import annotations

from typing import Any

from pyomo.core import Constraint
from pyomo.core.base.constraint import ScalarConstraint
from pyomo.core.base.param import ScalarParam

from ..errors import ChanceError
from .pyomo_private import introduce_to_scip, reset_calling_solver

INSTRUCTION = (
    'apply TransformationFactory("chance.kernel_polyhedral") before solving or writing the model, '
    'or solve it with SolverFactory("chance")'
)


class Instructive(type):
    """Writers that refuse an unknown type print that type, so its repr carries the instruction."""

    def __repr__(cls) -> str:
        return f"<{cls.__name__}, not transformed: {INSTRUCTION}>"


class Tripwire(ScalarParam, metaclass=Instructive):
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


class Guard(ScalarConstraint):
    """An ordinary Constraint that is active for as long as its owner awaits transformation."""

    def __init__(self, owner: Any) -> None:
        self.tripwire = Tripwire(owner, "apply chance.kernel_polyhedral")
        self.tripwire.construct()
        super().__init__(expr=self.tripwire <= 0, ctype=Constraint)

    @property
    def active(self) -> bool:
        return self.tripwire.watched.objection() is not None


class CopiedRows:
    """Watches the rows that a GDP transformation has copied, as ``gdp.hull`` drops a Tripwire."""

    def __init__(self, component: Any) -> None:
        self.component = component

    def parent_block(self) -> Any:
        return self.component.parent_block()

    def remove_rows(self) -> None:
        self.component.remove_rows()

    def objection(self) -> str | None:
        copied = (m for m in self.component.values() if m.expansion is not None and m.is_absorbed())
        return next(filter(None, (member.expansion.objection() for member in copied)), None)


introduce_to_scip(Tripwire)
