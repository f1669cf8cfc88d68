"""Putting a verified point, and its duals, where Pyomo's solvers put theirs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, ref

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core import Suffix
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus

from ...components.host.duals import stand_ins
from ...components.host.pyomo_private import attach_symbols
from .duals import Prices
from .fingerprint import Fingerprint

Pairs = Sequence[tuple[Any, float]]
_WATCHED = 2000


class Solved(NamedTuple):
    """A solve that gave a model an answer."""

    config: Any
    fingerprint: Fingerprint


#: For each model, its last solve and some of the values that this gave.
_SOLVED: WeakKeyDictionary[Any, tuple[Solved, list[tuple[ref, float]]]] = WeakKeyDictionary()


def remember(model: Any, solved: Solved, values: Pairs) -> None:
    _SOLVED[model] = solved, [(ref(variable), number) for variable, number in values[:_WATCHED]]


def last_solve(model: Any) -> Solved | None:
    """That of the chance solver, if the model holds its answer."""
    solved, values = _SOLVED.get(model, (None, ()))
    is_held = all(getattr(variable(), "value", None) == number for variable, number in values)
    return solved if is_held else None


def import_suffixes(model: Any) -> dict[str, Suffix]:
    return dict(active_import_suffix_generator(model))


def suffix_entries(
    prices: Prices | None, constraints: Iterable[Any], back: Callable
) -> dict[str, Pairs]:
    """What belongs in the ``dual`` and the ``rc`` Suffix of the components that ``back`` gives."""
    if prices is None:
        return {}
    own, costs = ([(back(x), y) for x, y in pairs if back(x) is not None] for pairs in prices[:2])
    duals = ComponentMap(own)
    for member in ComponentSet(constraints):
        signed = prices.multipliers[id(member)] * back(member).orientations
        for each, places in stand_ins(back(member)):
            duals[each] = duals.get(each, 0.0) + float(signed[places].sum())
    return {"dual": list(duals.items()), "rc": costs}


def attach_solution(results: SolverResults, values: Pairs, entries: dict[str, Pairs]) -> None:
    """Store the values where ``model.solutions.load_from`` looks for them."""
    solution, symbols = _solution(results, values, [variable.name for variable, _ in values])
    for variable, cost in entries.get("rc", ()):
        solution.variable[symbols.byObject[id(variable)]]["Rc"] = cost
    for constraint, dual in entries.get("dual", ()):
        symbols.addSymbol(constraint, constraint.name)
        solution.constraint[constraint.name] = {"Dual": dual}
    results.solution.insert(solution)
    attach_symbols(results, symbols)


def load_solution(
    model: Any, results: SolverResults, values: Pairs, entries: dict[str, Pairs]
) -> None:
    """Give the Vars their values, and keep them in ``model.solutions`` as Pyomo's solvers do."""
    StaleFlagManager.mark_all_as_stale()
    for variable, number in values:
        variable.set_value(number, skip_validation=True)
    StaleFlagManager.mark_all_as_stale(delayed=True)
    for name, suffix in import_suffixes(model).items():
        suffix.update(entries.get(name, ()))
    if hasattr(model, "solutions"):
        solution, symbols = _solution(results, values, [f"x{k}" for k in range(len(values))])
        model.solutions.clear(clear_symbol_maps=False)
        model.solutions.add_symbol_map(symbols)
        model.solutions.add_solution(solution, id(symbols))


def _solution(
    results: SolverResults, values: Pairs, labels: list[str]
) -> tuple[Solution, SymbolMap]:
    solution, symbols = Solution(), SymbolMap()
    is_finished = results.solver.status == SolverStatus.ok
    solution.status = SolutionStatus.optimal if is_finished else SolutionStatus.feasible
    solution.gap = results.solver.gap
    symbols.addSymbols([(variable, label) for (variable, _), label in zip(values, labels)])
    solution.variable.update((label, {"Value": x}) for (_, x), label in zip(values, labels))
    return solution, symbols
