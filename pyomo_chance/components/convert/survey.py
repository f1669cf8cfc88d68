"""One pass over a whole model that serves all its ``make_chance`` calls, however many there are.

Each call reads its own Block afresh. It asks the survey only what lies outside that.
"""

from __future__ import annotations

import sys
import weakref
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import Any

from pyomo.core.expr.numvalue import native_types

from .. import lookup
from ..forms.nodes import is_mean
from ..random.mean_term import argument_of, term_of
from .contents import Contents, Records

# So many calls on one model each get a new survey.
_FEW_CALLS = 8
_NOTES = "_pyomo_chance_surveys"
_latest: weakref.WeakKeyDictionary[Any, weakref.ref[Survey]] = weakref.WeakKeyDictionary()


class Survey(Records):
    def __init__(self, model: Any) -> None:
        super().__init__(lookup.declarations(model))
        self.model, self._first_count = model, len(self.blocks)

    @classmethod
    def of(cls, model: Any) -> Survey:
        """One for each of the user's calls, in which a solver may ask every guard in turn."""
        known = _surveys_of_call()
        if id(model) not in known:
            known[id(model)] = cls(model)
            _latest[model] = weakref.ref(known[id(model)])
        return known[id(model)]

    @staticmethod
    def forget(model: Any) -> None:
        _surveys_of_call().pop(id(model), None)

    @classmethod
    def prepare_for_call(cls, block: Any) -> None:
        """In a long run of calls, a survey is kept until their number has doubled.

        What was added outside the Block in between is then met at the next solve.
        """
        model = block.model()
        known = _latest[model]() if model in _latest else None
        is_new = known is not None and id(block) not in known.blocks
        if known and is_new and _FEW_CALLS <= len(known.blocks) < 2 * known._first_count:
            _surveys_of_call()[id(model)] = known
        else:
            cls.forget(model)

    def holders_of(self, leaves: Iterable[Any]) -> list[Any]:
        """The entries that hold any of these, in the model's order."""
        entries, places = self._index
        return [entries[k] for k in sorted({k for x in leaves for k in places.get(id(x), ())})]

    @cached_property
    def _index(self) -> tuple[list[Any], dict[int, list[int]]]:
        """A mean that a call has taken also counts as holding that call's guard."""
        whole, places = Contents(self.model, self), defaultdict(list)
        entries = [*whole.constraints, *whole.objectives, *whole.chance_constraints]
        entries += *whole.unsupported, *whole.variables
        for place, entry in enumerate(entries):
            pending = whole.expressions_of(entry)
            while pending:
                if type(node := pending.pop()) in native_types:
                    continue
                if not node.is_expression_type():
                    places[id(node)].append(place)
                elif is_mean(node):
                    places[id(getattr(term_of(node), "owner", None))].append(place)
                    pending.append(argument_of(node))
                else:
                    pending += node.args
        return entries, places


def _surveys_of_call() -> dict[int, Survey]:
    """These last until Pyomo or this package returns to the user, who may then edit the model."""
    frame: Any = sys._getframe()
    while frame.f_back is not None and _is_library(frame.f_back):
        frame = frame.f_back
    return frame.f_locals.setdefault(_NOTES, {})


def _is_library(frame: Any) -> bool:
    return frame.f_globals.get("__name__", "").partition(".")[0] in ("pyomo", "pyomo_chance")
