"""One inequality whose rows are still to be chosen, and what is known of it at the optimum."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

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
    #: What the inequalities of one constraint work out only once.
    shared: dict[str, Any] = field(default_factory=dict)
    #: Whether it has a share of the risk, where holding the inequalities together might cost less.
    is_split: bool = False
    optimum: AtOptimum | None = None
    #: Whether the rows may be fitted to the optimum, and whether a solve over them will follow.
    may_fit: bool = True
    will_be_tested: bool = False
    #: The present choice, and its rows.
    formulation: Any = None
    plan: Plan | None = None
    _built: dict[tuple[Any, bool], Plan] = field(default_factory=dict)

    def take(self, formulation: Any) -> Plan:
        """Choose a formulation. Its rows are built once."""
        if not self.has_built(formulation):
            self._built[self._key(formulation)] = formulation.plan(self)
        self.formulation, self.plan = formulation, self._built[self._key(formulation)]
        return self.plan

    def has_built(self, formulation: Any) -> bool:
        return self._key(formulation) in self._built

    def _key(self, formulation: Any) -> tuple[Any, bool]:
        return formulation, self.focus is not None and not formulation.is_last_resort

    @property
    def may_be_lossless(self) -> bool:
        """On points or with integers, a hair of room can be all that the optimum has."""
        inequality = self.inequality
        has_ties = inequality.rank > 1 and (inequality.law.atoms is not None or self.has_integers)
        return not (self.is_split or has_ties)

    @property
    def is_lossless(self) -> bool:
        """Whether its rows lose nothing beyond their accuracy, wherever the optimum lies."""
        assert self.plan is not None
        is_tight = self.plan.is_regular or self.plan.guarantee == "unsafe"
        return self.may_be_lossless and bool(is_tight or not self.inequality.rank)

    @property
    def may_cut_off(self) -> bool:
        """Whether its rows are not sure to allow the optimum."""
        assert self.plan is not None
        return self.overshoot(self.plan) > self.noise

    @property
    def features(self) -> Array:
        """Their values at the optimum, which must be known."""
        assert self.optimum is not None
        return self.optimum.features

    @property
    def focus(self) -> Array | None:
        """The features at which the rows should be tight, if there are any."""
        is_fitted = self.optimum is not None and (self.may_fit or self.together)
        return self.features if is_fitted else None

    @property
    def kept_points(self) -> Atoms:
        """The points of a finite law that hold at the optimum."""
        if "kept" not in self.shared:
            inequalities = self.together or [self.inequality]
            self.shared["kept"] = kept_points(inequalities, self.features)
        return self.shared["kept"]

    @cached_property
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
        return at is None or bool(at.room <= NEAR * at.spread + 100 * self.noise)

    @property
    def premium(self) -> float:
        """How far the inequality is from its limit at the optimum, with ξ at its centre."""
        return abs(self._value_at(self.inequality.law.frame.centre))

    @property
    def relative_spread(self) -> float:
        """At the optimum: its spread, as a share of the terms on either of its sides."""
        inequality, frame = self.inequality, self.inequality.law.frame
        sizes = np.abs(inequality.fixed) + abs(inequality.random) @ np.abs(frame.centre)
        spread = float(frame.spread(self.features @ inequality.random))
        return spread / (np.abs(self.features) @ sizes / 2 or 1)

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
