"""Every use of a name that Pyomo keeps private. When Pyomo renames one, mend it here."""

from __future__ import annotations

import sys
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.common.modeling import NOTSET
from pyomo.core import Reals
from pyomo.core.base import units_container
from pyomo.core.base.component import ActiveComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.indexed_component import ActiveIndexedComponent, UnindexedComponent_set
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr.base import ExpressionBase
from pyomo.core.expr.boolean_value import BooleanValue
from pyomo.core.expr.numvalue import NumericValue, native_types
from pyomo.opt import OptSolver
from pyomo.util import check_units

from ...stored import reduced


def is_scalar_declaration(sets: Sequence[Any]) -> bool:
    """Whether these positional arguments declare an unindexed component."""
    return not sets or (len(sets) == 1 and sets[0] is UnindexedComponent_set)


def fields_of(state: list, slots: Sequence[str]) -> dict[str, Any]:
    """By name, the state of a component, which Pyomo gives as its slots and then its dict."""
    fields = dict(zip(slots, state))
    return {**fields, **state[-1]} if len(state) > len(slots) else fields


def slots_of(kind: Any) -> tuple[str, ...]:
    return tuple(kind.__auto_slots__.slots)


class StoredComponent:
    """Mixin for a component or its data: pickles hold its fields by name. Clones are Pyomo's."""

    __slots__ = ()

    def stored_fields(self: Any) -> dict[str, Any]:
        """What a pickle holds. A subclass takes out what is derived."""
        return fields_of(self.__getstate__(), slots_of(self))

    def __reduce_ex__(self, protocol: Any) -> tuple:
        return reduced(self, self.stored_fields())

    def __setstate__(self: Any, state: Any) -> None:
        if isinstance(state, dict):
            fields = dict(state)
            state = [fields.pop(slot, None) for slot in slots_of(self)]
            state += [fields] * self.__auto_slots__.has_dict
        super().__setstate__(state)  # type: ignore[misc]


class Member(StoredComponent, ActiveComponentData):
    """Base of the data objects of an active component."""

    __slots__ = ()

    def __init__(self: Any, component: Any = None) -> None:
        self._component = None if component is None else weakref.ref(component)
        self._index = NOTSET
        self._active = True


class Container(StoredComponent, ActiveIndexedComponent):
    """Base of an active component that prints as a table."""

    def table(self) -> tuple[Sequence[str], Callable[[Any], list[Any]]]:
        """The headings for pprint, and a function from a member to its cells."""
        raise NotImplementedError

    def _pprint(self) -> tuple:
        headings, cells = self.table()
        index = self.index_set() if self.is_indexed() else None
        attributes = [("Size", len(self)), ("Index", index), ("Active", self.active)]
        return attributes, self._data.items(), tuple(headings), lambda _, member: cells(member)


def begin_construction(component: Any) -> bool:
    """Mark a component as constructed and build its implicit sets. False if it was already."""
    if component._constructed:
        return False
    component._constructed = True
    for implicit in component._anonymous_sets or ():
        implicit.construct()
    return True


def is_abstract(block: Any) -> bool:
    """The public test asks each guard whether it is active, as only a solver should."""
    return not block.parent_component()._constructed


def mark_inactive(component: Any) -> None:
    """Switch a container off without a call to each of its members."""
    component._active = False


def mark_active(component: Any) -> None:
    component._active = True


def store(component: Any, index: Hashable, member: Any) -> None:
    """Make ``member`` the component's entry at ``index``."""
    member._index = index
    component._data[index] = member


def store_row(constraint: Any, expr: Any) -> Any:
    """Append a relation to a Constraint on 0, 1, 2, ..., without the checks on its index."""
    row = ConstraintData(expr, constraint)
    store(constraint, len(constraint._data), row)
    return row


def move_entries(source: Any, target: Any) -> None:
    """Make the entries of one indexed component those of another."""
    target._data, target._active, source._data = source._data, source._active, {}
    for entry in target._data.values():
        entry._component = weakref.ref(target)


class FilledOnDemand:
    """Mixin for an indexed component that makes its entries when any is first asked for."""

    def fill(self) -> None:
        raise NotImplementedError

    @cached_property
    def _data(self) -> dict:
        entries = vars(self)["_data"] = {}
        try:
            self.fill()
        except BaseException:  # Some of the entries must not pass for all.
            del vars(self)["_data"]
            raise
        return entries

    @property
    def is_filled(self) -> bool:
        return "_data" in vars(self)

    def forget_entries(self) -> None:
        for entry in vars(self).pop("_data", {}).values():
            entry._component = None  # As ``del`` leaves it: a persistent solver may ask its name.


def new_variable(component: Any) -> Any:
    """A free Var at zero, which ``keep_only`` can later make an entry of the component."""
    variable = VarData(component)
    variable._domain, variable._value = Reals, 0
    return variable


def keep_only(component: Any, variables: Sequence[Any]) -> None:
    """Make these the entries of a Var on 0, 1, 2, ... Those that it has keep their indices."""
    wanted, next_index = set(map(id, variables)), max(component._data, default=-1) + 1
    for index in [k for k, variable in component._data.items() if id(variable) not in wanted]:
        del component[index]
    for index, variable in enumerate((x for x in variables if x._index is NOTSET), next_index):
        store(component, index, variable)


def declared_bounds(variable: Any) -> tuple[Any, Any]:
    """The public getters merge them with the domain's, in a new object each time."""
    return variable._lb, variable._ub


def declare_bound(variable: Any, end: int, bound: Any) -> None:
    setattr(variable, "_ub" if end else "_lb", bound)


def set_arguments(node: Any, arguments: tuple) -> None:
    """Change a node in place, for all the expressions that hold it."""
    type(node).__init__(node, arguments)


def expressions_held_by(entry: Any) -> list[Any]:
    """The Vars, Params and expressions in the fields of a component of any type."""
    found, met = [], set()
    pending = [entry, entry.parent_component()]
    while pending:
        part = pending.pop()
        if type(part) in native_types or id(part) in met:
            continue
        met.add(id(part))
        is_own = part is entry or part is entry.parent_component()
        if isinstance(part, (list, tuple, set, ComponentSet)):
            pending += part
        elif isinstance(part, (dict, ComponentMap)):
            pending += [*part.keys(), *part.values()]
        elif not is_own and isinstance(part, (NumericValue, BooleanValue, ExpressionBase)):
            found.append(part)
        elif hasattr(part, "ctype") and not _is_set_or_ancestor(part, entry):
            fields = {name: getattr(part, name, None) for name in slots_of(part)}
            fields.update(getattr(part, "__dict__", {}))
            skipped = "_data" if is_own and part.is_indexed() else None  # The other entries.
            pending += [field for name, field in fields.items() if name != skipped]
    return found


def _is_set_or_ancestor(part: Any, entry: Any) -> bool:
    block = entry.parent_block()
    while block is not None and block is not part:
        block = block.parent_block()
    return block is not None or hasattr(part, "dimen")


class Described:
    """Mixin for a component whose pprint is a single line."""

    def attributes(self) -> list[tuple[str, Any]]:
        raise NotImplementedError

    def _pprint(self: Any) -> tuple:
        index = self.index_set() if self.is_indexed() else None
        return [("Size", len(self)), ("Index", index), *self.attributes()], None, None, None


@contextmanager
def restoring_bounds(variables: Sequence[Any]) -> Iterator[None]:
    """Put back the bounds as they were declared, which the public getters merge with domains."""
    saved = [(variable, variable._lb, variable._ub, variable.domain) for variable in variables]
    try:
        yield
    finally:
        for variable, lower, upper, domain in saved:
            variable._lb, variable._ub = lower, upper
            if variable.domain is not domain:
                variable.domain = domain


def introduce_to_scip(*kinds: type, like: type = ParamData) -> None:
    """Pyomo's SCIP interface looks nodes up by exact type, so it is told of our subclasses."""
    for name, module in list(sys.modules.items()):
        handlers = getattr(module, "_operator_map", None) if ".solvers.scip" in name else None
        if handlers is not None and like in handlers:
            handler = (lambda node, *_: node()) if like is ParamData else handlers[like]
            handlers.update(dict.fromkeys(kinds, handler))


def reset_calling_solver() -> bool:
    """Make a solver that keeps its model start afresh next time. False if none is calling.

    Such a solver notes each constraint as sent before sending it, so a refusal halfway through
    would leave its notes wrong.
    """
    frame: Any = sys._getframe()
    was_called = False
    while frame is not None:
        is_solving = frame.f_code.co_name in ("solve", "write")
        is_pyomos = is_solving and frame.f_globals.get("__name__", "").startswith("pyomo.contrib.")
        caller = frame.f_locals.get("self") if is_pyomos else None
        if hasattr(caller, "set_instance"):
            was_called = True
            for name in {"_model", "_pyomo_model"} & vars(caller).keys():
                setattr(caller, name, None)
        frame = frame.f_back
    return was_called


def parse_options(text: str) -> dict[str, Any]:
    """Solver options given as ``name=value`` words."""
    return OptSolver._options_string_to_dict(text)


def attach_symbols(results: Any, symbol_map: Any) -> None:
    """Let ``model.solutions.load_from(results)`` find the variables."""
    results._smap = symbol_map


def is_unit(node: Any) -> bool:
    """Whether this leaf of an expression is a unit of measure."""
    return isinstance(node, units_container._PyomoUnit)


def is_function_token(argument: Any) -> bool:
    """Whether this argument of an external function only says which function that is."""
    return type(argument).__name__ == "_PythonCallbackFunctionID"


def exempt_from_unit_checks(ctype: type) -> None:
    """Let ``assert_units_consistent`` pass over a type of component that it does not know."""
    check_units._component_data_handlers[ctype] = None


class Growing:
    """Mixin for an indexed component that makes an entry when one is first asked for."""

    def new_entry(self, index: Hashable) -> Any:
        raise NotImplementedError

    def _getitem_when_not_present(self, index: Hashable) -> Any:
        return self.new_entry(index)


class _Derived(dict):
    """The store of a Suffix, with entries that are worked out when they are asked for."""

    def __init__(self, entries: dict) -> None:
        super().__init__(entries)
        self.sources: dict[int, Callable[[Any], tuple[Any, float] | None]] = {}

    def _derived(self, key: Any) -> tuple[Any, float] | None:
        key = key if isinstance(key, int) else id(key)
        found = list(filter(None, (source(key) for source in self.sources.values())))
        # Both sides of a ranged constraint answer for it.
        return (found[0][0], sum(number for _, number in found)) if found else None

    def __missing__(self, key: Any) -> tuple[Any, float]:
        if (found := self._derived(key)) is None:
            raise KeyError(key)
        return found

    def __contains__(self, key: Any) -> bool:
        return super().__contains__(key) or self._derived(key) is not None

    def __reduce__(self) -> tuple:
        return dict, (), None, None, iter(self.items())


def derive_missing_entries(suffix: Any, owner: Any, source: Callable[[Any], Any]) -> None:
    """Have a Suffix ask ``source``, with the ``id`` of a component, for (component, value)."""
    if not isinstance(suffix._dict, _Derived):
        suffix._dict = _Derived(suffix._dict)
    suffix._dict.sources[id(owner)] = source
