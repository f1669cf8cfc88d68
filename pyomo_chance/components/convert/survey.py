"""One pass over a whole model that serves all its ``make_chance`` calls, however many there are.

Each call reads its own Block afresh. It asks the survey only what lies outside that.
"""

from __future__ import annotations

import weakref
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from pyomo.core import Constraint, Objective
from pyomo.core.expr.numvalue import native_types

from .. import lookup
from ..forms.nodes import is_mean, summands
from ..host.calls import notes_of_call
from ..random.mean_term import argument_of, term_of
from .contents import GENERATED, Contents, Records

# So many calls on one model each get a new survey.
_FEW_CALLS = 8
_latest: weakref.WeakKeyDictionary[Any, weakref.ref[Survey]] = weakref.WeakKeyDictionary()


class Survey(Records):
    def __init__(self, model: Any) -> None:
        super().__init__(lookup.declarations(model))
        self.model, self._first_count = model, len(self.blocks)
        #: By ``id``: the place of each entry, and the entries that hold each leaf, by their places.
        self._places: dict[int, int] = {}
        self._holders: dict[int, dict[int, Any]] = defaultdict(dict)
        #: By the ``id`` of an Objective and of a leaf: the terms of its sum that hold that leaf.
        self._terms: dict[tuple[int, int], dict[int, Any]] = defaultdict(dict)
        #: By ``id``: components around converted Blocks, with their sizes and scalars' contents.
        self._met: dict[int, tuple[Any, int, Any]] = {}
        self._is_indexed = False

    @classmethod
    def of(cls, model: Any) -> Survey:
        """One for each of the user's calls, in which a solver may ask every guard in turn."""
        known = notes_of_call("surveys")
        if id(model) not in known:
            known[id(model)] = cls(model)
            _latest[model] = weakref.ref(known[id(model)])
        return known[id(model)]

    @staticmethod
    def forget(model: Any) -> None:
        notes_of_call("surveys").pop(id(model), None)

    @classmethod
    def prepare_for_call(cls, block: Any) -> None:
        """In a long run of calls, a survey is kept until their number has doubled.

        It takes in what has been added to the Blocks around this one. An edit anywhere else is
        met at the next solve.
        """
        model = block.model()
        known = _latest[model]() if model in _latest else None
        is_new = known is not None and id(block) not in known.blocks
        if known and is_new and _FEW_CALLS <= len(known.blocks) < 2 * known._first_count:
            notes_of_call("surveys")[id(model)] = known
            known._catch_up(block)
        else:
            cls.forget(model)

    def holders_of(self, leaves: Iterable[Any]) -> list[Any]:
        """The entries that hold any of these, in the order in which they were met."""
        if not self._is_indexed:
            whole = Contents(self.model, self)
            self._index([*whole.constraints, *whole.objectives, *whole.chance_constraints])
            self._index([*whole.unsupported, *whole.variables])
            self._is_indexed = True
        found = {k: x for leaf in leaves for k, x in self._holders.get(id(leaf), {}).items()}
        return [found[place] for place in sorted(found)]

    def terms_with(self, objective: Any, leaves: Iterable[Any]) -> list[Any]:
        """The terms of an Objective, which ``holders_of`` gave, that hold any of these."""
        found = (self._terms.get((id(objective), id(leaf)), {}) for leaf in leaves)
        return list({key: term for terms in found for key, term in terms.items()}.values())

    def _catch_up(self, block: Any) -> None:
        while (block := block.parent_block()) is not None:
            for component in block.component_map((Constraint, Objective)).values():
                if isinstance(component, GENERATED) or id(component) in self.expectations:
                    continue
                size = len(component)
                content = component.expr if size and not component.is_indexed() else None
                _, old_size, old_content = self._met.get(id(component), (None, 0, None))
                if size != old_size or content is not old_content:
                    self._met[id(component)] = component, size, content
                    self._index(component.values())

    def _index(self, entries: Iterable[Any]) -> None:
        for entry in entries:
            place = self._places.setdefault(id(entry), len(self._places))
            is_objective = entry.ctype is Objective
            for root in summands(entry.expr) if is_objective else self.expressions_of(entry):
                for leaf in _leaves(root):
                    self._holders[id(leaf)][place] = entry
                    if is_objective:
                        self._terms[id(entry), id(leaf)][id(root)] = root


def _leaves(root: Any) -> Iterator[Any]:
    """A mean that a call has taken also counts as holding that call's guard."""
    pending = [root]
    while pending:
        if type(node := pending.pop()) in native_types:
            continue
        if not node.is_expression_type():
            yield node
        elif is_mean(node):
            yield getattr(term_of(node), "owner", None)
            pending.append(argument_of(node))
        else:
            pending += node.args
