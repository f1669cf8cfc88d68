"""Putting a verified point, and its duals, where Pyomo's solvers put theirs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core import Suffix
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus

from ...components.duals import stand_ins
from ...components.pyomo_private import attach_symbols
from .duals import Prices

Pairs = Sequence[tuple[Any, float]]


def import_suffixes(model: Any) -> dict[str, Suffix]:
    return dict(active_import_suffix_generator(model))


def suffix_entries(prices: Prices | None, constraints: Sequence[Any]) -> dict[str, Pairs]:
    """What belongs in the ``dual`` and the ``rc`` Suffix."""
    if prices is None:
        return {}
    duals = ComponentMap(prices.constraints)
    for member in constraints:
        dual = float(prices.multipliers[id(member)] @ member.orientations) + 0.0
        duals.update([(each, duals.get(each, 0.0) + dual) for each in stand_ins(member)])
    return {"dual": list(duals.items()), "rc": prices.variables}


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
