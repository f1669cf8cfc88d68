"""What ``make_chance`` was told of a whole model. All else is derived from that."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block

from ...errors import ChanceError, blaming, listing, warn
from ...stored import Stored, stored_as
from .. import lookup
from ..forms.form import are_unchanged
from ..forms.nodes import nodes_of
from ..host.auxiliary import add_variables_to
from ..host.changing import changing
from ..host.construction import add_named
from ..host.duals import lend
from ..host.guard import Guard
from ..pairs import Pairs
from .changes import Changes
from .derivation import Derivation, Limit
from .generated import Generated
from .inputs import Inputs
from .recourse import Recourse
from .survey import Survey
from .twins import Twins


class _Known(NamedTuple):
    """What a derivation showed, and from which inputs."""

    fingerprint: list[Any]
    named: list[tuple[Any, Any]]
    objection: str | None
    is_applied: bool
    limits: Sequence[Limit] = ()
    #: It is kept only where some Vars see everything, and so may be decided afresh.
    derivation: Derivation | None = None


@stored_as("make_chance")
class Declaration(Stored):
    """Our own tools have it ``follow`` the model. Other solvers meet its ``objection``."""

    _DERIVED = ("_known", "_survey")
    #: Kept alive for the next call on the same model.
    _survey: Survey | None = None
    _known: _Known | None = None
    #: Whether all limits hold together.
    is_joint = False
    #: Whether the recourse Vars that are listed alone are decided afresh in each outcome.
    is_optimal = False

    def __init__(
        self, block: Any, twins: Twins, recourse: list[Recourse], p: Pairs, confidence: Pairs
    ) -> None:
        self.block, self.twins, self.recourse = block, twins, recourse
        self.p, self.confidence = p, confidence
        home = add_named(block, lookup.HOME, Block(concrete=True))
        add_variables_to(home, "slopes", initialize=0)
        home.guard = Guard(self)
        self.generated = Generated(home)

    def __deepcopy__(self, memo: dict) -> Declaration:
        twin = memo[id(self)] = object.__new__(Declaration)
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin

    @property
    def title(self) -> str:
        return f"make_chance('{self.block.name}')"

    def parent_block(self) -> Any:
        return self.block

    def derived(self, inputs: Inputs | None = None) -> Derivation:
        if self.generated.guard.is_rewritten:
            raise ChanceError(
                "another transformation has rewritten the model since the call, but not the "
                "components that were replaced. Apply that one before make_chance."
            )
        return Derivation(self, inputs or self._inputs())

    def _planned(self, inputs: Inputs) -> Changes:
        with blaming(self), PauseGC():
            return Changes(self, self.derived(inputs))

    def apply(self, changes: Changes) -> None:
        changes.apply()
        changes.derivation.inputs.records.note(self)
        derivation, fingerprint = changes.derivation, self._inputs().fingerprint
        self._known = _Known(
            fingerprint,
            derivation.named,
            None,
            True,
            derivation.limits,
            derivation if self.has_vars_alone or self.is_optimal else None,
        )
        self._lend_duals()

    def follow(self) -> None:
        """Bring the generated components up to date."""
        self.twins.warn_of_new_values()
        with blaming(self):
            self.twins.check_originals()
        inputs = self._inputs()
        if not (self._still_known(inputs) and self._known and self._known.is_applied):
            changes = self._planned(inputs)
            with changing(self.block, self.title) as commit:
                commit()
                self.apply(changes)
            self.warn_of(changes)
            if not are_unchanged(changes.derivation.named):  # It read a mean that it has refilled.
                self.follow()

    @property
    def limits(self) -> Sequence[Limit]:
        """Each inequality and bound that randomness reaches now."""
        self.follow()
        assert self._known is not None
        return self._known.limits

    @property
    def has_vars_alone(self) -> bool:
        """Whether some recourse Vars are listed without what they see."""
        return any(each.params is None and each.answers is None for each in self.recourse)

    @property
    def derivation(self) -> Derivation:
        """What the model says now. Only under ``rules="optimal"``, or with Vars alone."""
        self.follow()
        assert self._known is not None and self._known.derivation is not None
        return self._known.derivation

    def decides_afresh(self, expr: Any) -> bool:
        leaves = (x for x in nodes_of(expr, into_means=False) if x.is_variable_type())
        return bool(self.generated.afresh) and any(x in self.generated.afresh for x in leaves)

    def warn_of(self, changes: Changes) -> None:
        for group in [x for x in changes.derivation.subproblems.groups if len(x.kept) > 1][:1]:
            warn(
                f"{self.title}: {listing([each.name for each in group.kept])} are in one "
                "subproblem, so they are kept together, with the highest p among them."
            )
        if added := [each for part in changes.limits for each in part.added]:
            added[0].parent_component().warn_if_unlikely(added)
        if curved := changes.new_curved_balances():
            names = list(dict.fromkeys(each.name for _, held in curved for each in held))
            warn(
                f"{self.title}: {listing([entry.name for entry, _ in curved])} is nonlinear in the "
                f"outcome, so in general no linear rule for {listing(names)} keeps it but a "
                'constant one. The plan may be far too dear, or infeasible. Give rules="optimal", '
                "under which it fixes its Vars in each outcome. Or write it as an inequality."
            )
        for quantity, count in changes.derivation.short_constants(self)[:1]:
            warn(
                f"{self.title}: the {count} observations of '{quantity.name}' are all equal, so it "
                "counts as a known number. So few cannot show that, whatever confidence= says. Add "
                "data, or give a distribution, or the number itself if it is known."
            )
        for component in changes.derivation.inputs.ignored_switches[:1]:
            warn(
                f"{self.title} had replaced entries of '{component.name}', so deactivating it "
                "leaves them in force. Deactivate what was generated for it."
            )

    def objection(self) -> str | None:
        """Why another solver must not take the model. This changes nothing in the model."""
        if not lookup.is_switched_on(self.block):
            return None
        self.twins.warn_of_new_values()
        self._lend_duals()
        try:
            self._plan_without_applying()
        except ChanceError as error:
            self._known = None
            return str(error)
        # The guard must be active while rows are missing, to witness other transformations.
        waiting = (each.objection() for each in self._chance_constraints_in_force())
        return (self._known and self._known.objection) or next(filter(None, waiting), None)

    def _plan_without_applying(self) -> None:
        with blaming(self):
            self.twins.check_originals()
        inputs = self._inputs()
        if not self._still_known(inputs):
            changes = self._planned(inputs)
            stale = self._outdated_by(changes.steps[0][0]) if changes.steps else None
            self._known = _Known(inputs.fingerprint, changes.derivation.named, stale, False)

    def _chance_constraints_in_force(self) -> list[Any]:
        containers = self.generated.containers()
        return [each for each in containers if lookup.is_switched_on(each.parent_block())]

    def _outdated_by(self, entry: Any) -> str:
        return (
            f"{self.title}: what it means for '{entry.name}' has changed since it was "
            'transformed. Apply TransformationFactory("chance.kernel_polyhedral") again, or solve '
            'it with SolverFactory("chance").'
        )

    def forget_survey(self) -> None:
        """Have every declaration on the model look at all of it afresh."""
        Survey.forget(self.block.model())

    def _inputs(self) -> Inputs:
        self._survey = Survey.of(self.block.model())
        return Inputs(self, self._survey)

    def _still_known(self, inputs: Inputs) -> bool:
        known = self._known
        return bool(known and inputs.is_same_as(known.fingerprint) and are_unchanged(known.named))

    def _lend_duals(self) -> None:
        """A replaced equality has the dual of its row at the means."""

        def duals(suffix: Any) -> list[tuple[Any, Any]]:
            return [
                (original, lambda row=rows[-1]: suffix.get(row))
                for always in self.generated.always.values()
                for original, rows in always.rows_of.items()
                if original in self.generated.retired
            ]

        lend(self, self.block, duals)
