"""One inequality whose rows are still to be chosen, and what is known of it at the optimum."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..approximations.inequality import VANISHED, Inequality
from ..approximations.plan import Plan
from ..approximations.touching import kept_points
from ..arrays import Array
from ..components.chance.chance_data import ChanceConstraintData
from ..distributions.laws.atoms import Atoms
from ..solver.reading.requirement import NEAR


class AtOptimum(NamedTuple):
    """A chance constraint at the best verified point."""

    features: Array
    #: How far inside its limit it is, or less; the spread of its random term; and the failure
    #: that was put down to rounding.
    room: float
    spread: float
    rounding: float


@dataclass(eq=False)
class Pending:
    constraint: ChanceConstraintData
    #: Its place among the constraint's inequalities.
    number: int
    inequality: Inequality
    #: All the inequalities, if they keep the same outcomes instead of splitting the risk.
    together: Sequence[Inequality] = ()
    optimum: AtOptimum | None = None
    #: Whether the rows may be fitted to the optimum.
    may_fit: bool = True
    plan: Plan | None = None
    #: What the inequalities of one constraint work out only once.
    shared: dict[str, Any] = field(default_factory=dict)

    @property
    def features(self) -> Array:
        """Their values at the optimum, which must be known."""
        assert self.optimum is not None
        return self.optimum.features

    @property
    def focus(self) -> Array | None:
        """The features at which the rows should be tight, if there are any."""
        return self.features if self.optimum is not None and self.may_fit else None

    @property
    def kept_points(self) -> Atoms:
        """The points of a finite law that hold at the optimum."""
        if "kept" not in self.shared:
            inequalities = self.together or [self.inequality]
            self.shared["kept"] = kept_points(inequalities, self.features)
        return self.shared["kept"]

    @property
    def has_integers(self) -> bool:
        return any(each.is_integer() and not each.fixed for each in self.constraint.form.variables)

    @property
    def noise(self) -> float:
        """An overshoot that a solver's tolerance covers."""
        return VANISHED * min(self.inequality.unit, 1) + (
            self.optimum.rounding if self.optimum else 0
        )

    @property
    def is_binding(self) -> bool:
        at = self.optimum
        return at is None or at.room <= NEAR * at.spread + 100 * self.noise

    @property
    def premium(self) -> float:
        """How far the inequality is from its limit at the optimum, with ξ at its centre."""
        return abs(self._value_at(self.inequality.law.frame.centre))

    def overshoot(self, plan: Plan) -> float:
        """By how much the optimum breaks these rows, or more. Not positive if they keep it."""
        if plan.overshoot is not None or self.optimum is None:
            return plan.overshoot or 0.0
        law, direction = self.inequality.law, self.features @ self.inequality.random
        if plan.ball is None:
            return self._value_at(plan.points[(plan.points @ direction).argmax()])
        centre, radius = plan.ball
        return self._value_at(centre) + radius * float(law.frame.spread(direction))

    def _value_at(self, outcome: Array) -> float:
        inequality = self.inequality
        return float(self.features @ (inequality.fixed + inequality.random @ outcome))
