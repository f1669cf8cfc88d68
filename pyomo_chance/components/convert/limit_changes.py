"""What must change in a model's chance constraints for them to hold a derivation."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

from pyomo.common.collections import ComponentMap
from pyomo.core import Set, value

from ... import limits
from ...errors import ChanceError, blaming
from .. import lookup
from ..chance.chance_constraint import ChanceConstraint
from ..chance.chance_data import Restatement, stored_probability
from ..forms.comparison import is_same
from ..host.construction import add_named
from .derivation import Derivation, Limit
from .generated import Origins
from .settings import Settings


class Choice(NamedTuple):
    """What users can set on a generated chance constraint."""

    p: Any
    confidence: float | None
    is_on: bool


class LimitChanges:
    """A chance constraint that says the same as before keeps its rows."""

    def __init__(self, declaration: Any, derivation: Derivation, separate: Sequence[Limit]) -> None:
        self.declaration, self.derivation = declaration, derivation
        self.generated = declaration.generated
        self.steps: list[tuple[Any, Callable[[], None]]] = []
        #: The chance constraints that have been added.
        self.added: list[Any] = []
        self._p = Settings("p", declaration.p)
        self._confidence = Settings("confidence", declaration.confidence)
        self._choices = ComponentMap((k, dict(x)) for k, x in self.generated.choices.items())
        self._wanted: dict[Hashable, dict[Hashable, Limit]] = defaultdict(dict)
        for limit in separate:
            key = id(limit.original.parent_component()), limit.side, id(limit.block)
            self._wanted[key][limit.original.index()] = limit
        self._containers: dict[Hashable, Any] = {}
        for container in self.generated.chance_constraints:
            if not derivation.inputs.is_dormant(container.replacement.block):
                self._plan_removals(container)
        for place, wanted in self._wanted.items():
            self._plan_additions(place, wanted)
        self._plan_declared()

    def _plan_removals(self, container: Any) -> None:
        origins, is_present = container.replacement, container.parent_block() is not None
        key = id(origins.component), origins.side, id(origins.block)
        wanted = self._wanted.get(key, {}) if is_present else {}
        members = dict(container.items())
        for index, original in origins.originals.items():
            member = members.get(index)
            if member is None or index not in wanted or wanted[index].original is not original:
                choice = Choice(None, None, False)  # To delete one is to switch it off.
                if member is not None:
                    member.check_rows_can_change()
                    is_on = is_present and lookup.is_enforced(member)
                    choice = Choice(member._p, member.confidence, is_on)
                # What is said of one side outdates what was said of the whole, and the reverse.
                earlier = self._choices.get(original, {}).items()
                kept = {side: each for side, each in earlier if side and origins.side}
                self._choices[original] = {**kept, origins.side: tuple(choice)}
                self.steps.append((origins.component, partial(_remove_member, container, index)))
        if wanted:
            self._containers[key] = container
        else:
            self.steps.append((origins.component, partial(self._remove_container, container)))

    def _plan_additions(self, key: Hashable, wanted: dict[Hashable, Limit]) -> None:
        container, new = self._containers.get(key), {}
        originals = {} if container is None else container.replacement.originals
        for index, limit in wanted.items():
            if (
                container is None
                or originals.get(index) is not limit.original
                or index not in container
            ):
                new[index] = self._choice(limit, container)
                continue
            member = container[index]
            if self.generated.is_reactivated(limit.original) and not lookup.is_enforced(member):
                self.steps.append((limit.original, member.activate))
            elif member.is_generated:
                self._plan_rows(limit.original, member, limit.restatement)
        if new:
            self.steps.append((wanted[next(iter(new))].original, partial(self._add, key, new)))

    def _plan_rows(self, original: Any, member: Any, restatement: Restatement | None) -> None:
        if member.expansion is not None:
            form = member.own_form if restatement is None else restatement.form
            if not is_same(member.expansion._form.as_written, form):
                member.check_rows_can_change()
                self.steps.append((original, member.activate))

    def _plan_declared(self) -> None:
        """The user's own chance constraints are restated in place."""
        wanted, self._released = ComponentMap(self.derivation.restated), []
        for member in self.generated.restated:
            if member not in wanted and not self.derivation.inputs.is_dormant(
                member.parent_block()
            ):
                self._released.append(member)
                if member.parent_block() is not None:
                    self._plan_rows(member, member, None)
        for member, restatement in wanted.items():
            self._plan_rows(member, member, restatement)

    def _choice(self, limit: Limit, container: Any) -> Choice:
        """What was set on it before, or else on its component, or else in the call."""
        original, earlier = limit.original, self._choices.get(limit.original, {})
        # Which of two sides is left cannot be told, so it is held as the stricter was.
        made = [
            each for side, each in earlier.items() if not limit.side or side in (limit.side, "")
        ]
        p, confidence, is_on = max(made, key=_strictness, default=(None, None, True))
        is_on = is_on or self.generated.is_reactivated(original)
        if p is not None:
            return Choice(p, confidence, is_on)
        if container is not None and container.is_indexed():
            p, confidence = container.usual_p(original.index()), container.confidence
        p = self._p.of(original) if p is None else p
        confidence = confidence or self._confidence.of(original)
        if p is None:
            raise ChanceError(
                f"p has no entry for '{original.name}'. Add one, or a default under the key None."
            )
        with blaming(lookup.Titled(original)):
            confidence = None if confidence is None else limits.confidence(confidence)
            return Choice(stored_probability(p), confidence, is_on)

    def _remove_container(self, container: Any) -> None:
        container.leave_model()
        kept = [each for each in self.generated.chance_constraints if each is not container]
        self.generated.chance_constraints = kept

    def _add(self, key: Hashable, choices: dict[Hashable, Choice]) -> None:
        wanted, container = self._wanted[key], self._containers.get(key)
        if container is None:
            first = next(iter(wanted.values()))
            component = first.original.parent_component()
            sets = [Set(initialize=list(wanted), dimen=component.dim())] * component.is_indexed()
            container = self._containers[key] = ChanceConstraint(*sets, p={})
            add_named(first.block, f"{component.local_name}{first.side}_chance", container)
            container.replacement = Origins(component, first.side, first.block)
            self.generated.chance_constraints.append(container)
        for index, (p, confidence, is_on) in choices.items():
            container.replacement.originals[index] = wanted[index].original
            self.added.append(container.add_generated(index, p, confidence))
            if not is_on:
                self.added.pop().deactivate()

    def hand_over_forms(self) -> None:
        """After the steps: give each chance constraint its form."""
        for key, wanted in self._wanted.items():
            for index, member in self._containers[key].items():
                if member.is_generated:
                    member.restate(self.declaration, wanted[index].restatement)
        for member in self._released:
            member.restate(None, None)
        for member, restatement in self.derivation.restated:
            member.restate(self.declaration, restatement)
        members = ComponentMap((x, None) for x in self.generated.restated if x._converted_by)
        members.update(self.derivation.restated)
        self.generated.restated = list(members)
        present = ((k, x) for k, x in self._choices.items() if k.parent_block() is not None)
        self.generated.choices = ComponentMap(present)


def _strictness(choice: tuple) -> tuple[bool, float, float]:
    p, confidence, is_on = choice
    return is_on, 0 if p is None else value(p), confidence or 0


def _remove_member(container: Any, index: Hashable) -> None:
    del container.replacement.originals[index]
    if index in container:
        del container[index]
