"""``joint=True``: one chance constraint for all the limits of a derivation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo.gdp import Disjunct

from ... import limits
from ...errors import ChanceError
from ..chance.chance_constraint import ChanceConstraint
from ..chance.chance_data import stored_probability
from ..forms.comparison import is_same
from ..host.construction import add_named
from .derivation import Derivation, Limit
from .generated import JointOrigins
from .settings import Settings


class JointChanges:
    """It keeps the ``p`` and the switch that the user gave it, through any edit."""

    def __init__(self, declaration: Any, derivation: Derivation) -> None:
        self.declaration, self.derivation = declaration, derivation
        self.generated, self.restatement = declaration.generated, derivation.joined()
        self.steps: list[tuple[Any, Callable[[], None]]] = []
        #: The chance constraint, once it has been added.
        self.added: list[Any] = []
        for limit in derivation.limits:
            _check_is_unconditional(limit, declaration.block)
        chance = self.generated.joint
        if chance is None:
            confidence = Settings("confidence", declaration.confidence).only()
            self._confidence = None if confidence is None else limits.confidence(confidence)
            self._p = stored_probability(Settings("p", declaration.p).only())
            self.steps.append((declaration.block, self._add))
        elif chance.parent_block() is not None and self._is_outdated(chance):
            chance.check_rows_can_change()
            self.steps.append((chance, chance.activate))

    def _is_outdated(self, chance: Any) -> bool:
        if chance.expansion is not None:
            return not is_same(chance.expansion._form.as_written, self.restatement.form)
        originals = (limit.original for limit in self.derivation.limits)
        return not chance.active and any(map(self.generated.is_reactivated, originals))

    def _add(self) -> None:
        chance = add_named(self.declaration.block, "joint_chance", ChanceConstraint(p={}))
        self.generated.joint = chance
        self.added.append(chance.add_generated(None, self._p, self._confidence))

    def hand_over_forms(self) -> None:
        chance, originals = self.generated.joint, []
        for limit in self.derivation.limits:
            originals += [limit.original] * len(limit.restatement.form.inequalities)
        for part in self.derivation.subproblems.parts:
            originals += *part.constraints, *part.variables
        chance.replacement = JointOrigins(originals)
        chance.restate(self.declaration, self.restatement)


def _check_is_unconditional(limit: Limit, block: Any) -> None:
    home = limit.block
    while home is not block:
        if home.ctype is Disjunct:
            raise ChanceError(
                f"'{limit.original.name}' is in a Disjunct, so it cannot hold jointly with limits "
                "outside that. Apply gdp.bigm before make_chance, or leave out joint=True."
            )
        home = home.parent_block()
