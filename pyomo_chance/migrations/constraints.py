"""Chance constraints and objectives of formats 1 and 2.

Format 2 differs from today's only by its caches. Format 1 also lacks ``confidence``, the
statements, and the tie between ``make_chance``'s constraint and the original.
"""

from __future__ import annotations

from functools import partial
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core import Any as AnyIndex
from pyomo.core import Constraint

from ..components.chance.expansion import Expansion
from ..components.chance.fitted_data import FittedData
from ..components.convert.replacement import Copied, Replacement
from ..components.convert.twins import Twins
from ..components.host.construction import add_beside
from ..components.host.statement import Statements
from ..errors import warn
from ..stored import stored_as
from .former import Fields, Relic
from .waiting import is_blank, when_model_is_filled

FORMAT_1_SLOTS = "_expansion", "_expr", "_form", "_origin", "_p", "_sides"
FORMAT_2_SLOTS = (
    *("_confidence", "_expansion", "_expr", "_form", "_p", "_read_from", "_sides", "_statements"),
)


class Substitution(Relic):
    """Format 1's record of ``make_chance``: an inequality, and the quantity for each Param."""

    original: Any
    twins: Any


class CopiedRows(Relic):
    """What a guard of format 1 watched from outside a Disjunct."""

    component: Any


def fill_chance_constraint(instance: Any, fields: Fields) -> None:
    """For a container, an entry of one, or a scalar, which is both."""
    is_container = "_guards" in fields
    is_format_1 = "statements" not in fields if is_container else "_origin" in fields
    if is_format_1 and "_origin" in fields:
        # Until there are statements, their place holds what they will be made from.
        fields["_statements"], fields["_read_from"] = fields.pop("_origin"), ()
    if is_format_1 and is_container:
        fields.update(statements=None, replacement=None, _usual_confidence=None, _growing_sets=())
    instance.__setstate__(fields)
    container = instance.parent_component()
    if is_format_1 and not is_blank(container):
        when_model_is_filled(container, partial(_add_statements, container))


def _add_statements(container: Any) -> None:
    if not container.is_constructed() or container.statements is not None:
        return
    members = dict(container.items())
    if not all(hasattr(member, "_form") for member in members.values()):
        return  # The pickle began at an entry, which is filled last and calls again.
    container.statements, container._given = Statements(container), []
    if container.parent_block() is not None:
        add_beside(container, "statements", container.statements)
    if hasattr(container.model(), "scaled_component_to_original_name_map"):
        warn(
            f"{container.title_of(container.name)} was stored by release 0.1.0, which missed "
            "core.scale_model. Linear constraints from before the scaling hold, but new ones, the "
            "chance solver, check and prices take it in the old units. Build the model again."
        )
    origins = {index: member._statements for index, member in members.items()}
    for member in members.values():
        member._statements = ()
        if member._sides is None:
            member.take_form(member._form)
        else:
            member._state(member._sides, member._form)
    substitutions = {k: each for k, each in origins.items() if isinstance(each, Substitution)}
    if substitutions:
        container.replacement = _replacement(container, substitutions)


def _replacement(chance: Any, substitutions: dict[Any, Substitution]) -> Replacement:
    twins = Twins()
    for entry, quantity in next(iter(substitutions.values())).twins.items():
        twins.add(entry, quantity)
    for twin in ComponentSet(each.parent_component() for each in twins.quantities.values()):
        param = next(iter(twin.originals.values())).parent_component()
        if twin.is_indexed() and list(twin) == list(param):
            twins.whole.append((param, twin))
    original = _original(chance, {index: each.original for index, each in substitutions.items()})
    replacement = Replacement(original, twins)
    entries = dict(original.items()) if original.is_indexed() else {None: original}
    replacement.skipped -= substitutions.keys()
    for index in substitutions:
        named = list(chance[index]._form.named)
        replacement.rows[index] = Copied(entries[index], substitutions[index].original, named)
    return replacement


def _original(chance: Any, exprs: dict[Any, Any]) -> Any:
    """The Constraint that these inequalities came from, or else one that is on no block."""
    block, name = chance.parent_block(), chance.local_name.rpartition("_chance")[0]
    found = None if block is None else block.component(name)
    if isinstance(found, Constraint) and chance.is_indexed():
        if all(index in found and not found[index].active for index in exprs):
            return found
    elif isinstance(found, Constraint):
        for entry in found.values():
            if entry.expr is exprs[None] or not (found.is_indexed() or found.active):
                return entry
    warn(
        f"{chance.title_of(chance.name)} was stored by release 0.1.0, and the Constraint that it "
        "replaces cannot be found, so edits to that are not followed. Edit the former instead."
    )
    apart = Constraint(*[AnyIndex] * chance.is_indexed(), name=name)
    apart.construct()
    for index, expr in exprs.items():
        apart[index] = expr
    return apart


def fill_expansion(expansion: Expansion, fields: Fields) -> None:
    expansion.__setstate__({"_origins": (), "_written": [], **fields})
    if "_written" not in fields:
        when_model_is_filled(expansion.block, partial(_note_rows, expansion))


def _note_rows(expansion: Expansion) -> None:
    rows = expansion.block.component_data_objects(Constraint, descend_into=False)
    expansion._written = [(row, row.expr) for row in rows]


def fill_tripwire(tripwire: Any, fields: Fields) -> None:
    if isinstance(fields["watched"], CopiedRows):
        fields["watched"] = fields["watched"].component
    tripwire.__setstate__(fields)


def fill_objective(objective: Any, fields: Fields) -> None:
    if len(fields["_declared"]) == 2:
        fields["_declared"] = *fields["_declared"], None
    objective.__setstate__(fields)


@stored_as("forecasts")
class Forecasts(FittedData):
    """Format 3 had only the values, and those only of forecasts."""

    def __setstate__(self, fields: Fields) -> None:
        self.__class__ = FittedData  # type: ignore[assignment]
        FittedData.__init__(self)
        self.values = fields["values"]
