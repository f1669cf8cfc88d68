"""The tie between a Constraint that ``make_chance`` replaced and its chance constraint."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

from pyomo.core.expr import InequalityExpression

from ...errors import ChanceError, blaming
from ...stored import Stored, stored_as
from ..forms.branches import branches, read_any
from ..forms.comparison import is_multiple
from ..forms.form import are_unchanged
from ..forms.nodes import is_mean, nodes_of, replaced
from ..forms.sides import sides
from ..random.mean_term import argument_of, level_of, marked_mean, means_in
from .twins import Twins


@stored_as("replaced entry")
@dataclass(eq=False)
class Copied(Stored):
    """An entry of the original, as it was when it was last copied."""

    original: Any
    expr: Any
    #: The named Expressions inside, each with its content.
    named: list[tuple[Any, Any]]

    def stands_for(self, original: Any) -> bool:
        is_same = original is self.original and original.expr is self.expr
        return is_same and are_unchanged(self.named)


@stored_as("replacement")
class Replacement(Stored):
    """Copies each edit of the original into the chance constraint, with its Params made random."""

    def __init__(self, original: Any, twins: Twins) -> None:
        self.original, self.twins = original, twins
        self.rows: dict[Hashable, Copied] = {}
        #: Entries that the user had switched off, and that therefore stay out.
        self.skipped = {index for index, row in self._entries().items() if not row.active}

    def _entries(self) -> dict[Hashable, Any]:
        if self.original.is_indexed():
            return dict(self.original.items())
        return {None: self.original}

    def originals_of(self, index: Hashable) -> list[Any]:
        return [self.rows[index].original] if index in self.rows else []

    def first_copies(self) -> dict[Hashable, Any]:
        """The random inequality for each index."""
        copies = {}
        for index, original in self._entries().items():
            if index not in self.skipped:
                copies[index], self.rows[index] = self._copy(original)
        return copies

    def _copy(self, original: Any) -> tuple[Any, Copied]:
        named = [(x, x.expr) for x in nodes_of(original.expr) if x.is_named_expression_type()]
        return self._made_random(original.expr), Copied(original, original.expr, named)

    def _made_random(self, expr: Any) -> Any:
        random = {}
        for node in nodes_of(expr, into_means=False):
            if is_mean(node):
                argument = argument_of(node)
                if any(self.twins.of(leaf) is not None for leaf in leaves_of(argument)):
                    random[id(node)] = marked_mean(self._made_random(argument), level_of(node))
            elif not node.is_expression_type() and (twin := self.twins.of(node)) is not None:
                random[id(node)] = twin.outcome(twin, node)
        return replaced(expr, random)

    def follow(self, chance: Any) -> None:
        """Bring the chance constraint up to date."""
        self.twins.warn_of_new_values()
        if self.original.parent_component() is None:
            return
        with blaming(chance.title_of(chance.name)):
            self.twins.check_originals()
        self._copy_edits(chance)

    def _copy_edits(self, chance: Any) -> None:
        """Each edit is noted last, so that one which is interrupted is copied again."""
        entries = self._entries()
        for index in self.rows.keys() - entries.keys():
            if index in chance:
                del chance[index]
            del self.rows[index]
        for index, original in entries.items():
            row = self.rows.get(index)
            if index in self.skipped or (row is not None and row.stands_for(original)):
                continue
            with blaming(f"make_chance('{original.name}')"):
                expr, fresh = self._copy(original)
                if row is None:
                    chance.index_set().add(index)
                if index not in chance or not _was_rewritten_alike(chance[index], expr):
                    chance[index] = expr
            original.deactivate()
            self.rows[index] = fresh


@stored_as("joint replacement")
class JointReplacement(Replacement):
    """The same for one chance constraint that holds all the entries together."""

    #: The entry that each inequality stands for.
    _owners: list[Any]

    def originals_of(self, index: Hashable) -> list[Any]:
        return self._owners

    def first_copies(self) -> dict[Hashable, Any]:
        self.rows, self._owners = {}, []
        copies = super().first_copies()
        for index, expr in copies.items():
            self._owners += [self.rows[index].original] * len(branches(sides(expr)))
        return {None: list(copies.values()) or InequalityExpression((0, 0), False)}

    def _copy_edits(self, chance: Any) -> None:
        entries = {k: entry for k, entry in self._entries().items() if k not in self.skipped}
        if entries.keys() == self.rows.keys() and all(
            self.rows[index].stands_for(entry) for index, entry in entries.items()
        ):
            return
        fresh = copy.copy(self)
        with blaming(f"make_chance('{self.original.name}')"):
            expr = fresh.first_copies()[None]
            if not _was_rewritten_alike(chance, expr):
                chance.set_value(expr)
        for entry in entries.values():
            entry.deactivate()
        self.rows, self._owners = fresh.rows, fresh._owners


def leaves_of(expr: Any) -> Iterator[Any]:
    """With those that are only in the argument of a mean."""
    arguments = expr, *map(argument_of, means_in(expr))
    return (x for each in arguments for x in nodes_of(each) if not x.is_expression_type())


def _was_rewritten_alike(member: Any, expr: Any) -> bool:
    """Whether one transformation rewrote both, as ``core.scale_model`` does."""
    if not member.is_rewritten:
        return False
    if is_multiple(read_any(sides(expr)), member.own_form):
        return True
    if member.has_foreign_variables:
        raise ChanceError(
            "it has changed since another transformation substituted variables in its chance "
            "constraint. Make all such changes first, and call make_chance last."
        )
    return False
