"""``simulate``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.common.gc_manager import PauseGC

from ... import limits
from ...components import lookup
from ...components.chance.probability_objective import ProbabilityObjective
from ...components.chance.quantile_objective import QuantileObjective
from ...components.host.auxiliary import is_auxiliary
from ...errors import ChanceError, blaming
from ...progress import counted, showing_progress
from ...subproblems.outcomes import shared_with
from ..equalities import RESIDUAL
from ..other_data import replacements
from ..term_limits import limits_in, with_averages_under
from .evaluation import Evaluator
from .originals import Original, bounds_of, constraints_of, objective_of
from .outcomes import Outcomes, sources_of
from .result import BOUND_LEVELS, Simulation, Tally

# A solver's rounding: absolute, and as a share of the terms.
_ABSOLUTE, _RELATIVE = 1e-6, 1e-7
# The most that this may be of what varies, which it must not swallow: in a limit and an equality.
_OF_THE_SPREAD, _OF_THE_SPREAD_IF_EQUAL = 1e-4, 1e-2
# The confidence with which a limit on a term is said to fail.
_SURE = 0.999


def simulate(
    model: Any,
    size: int = 10_000,
    seed: int = 0,
    random: Any = None,
    *,
    tolerance: float | None = None,
    rules: str | None = None,
    executor: Any = None,
    progress: bool = True,
) -> Simulation:
    """Play a solved model's plan out in many outcomes. The model is unchanged.

    Each Var follows its decision rule or is decided afresh, and the constraints, bounds and
    objective are evaluated as they were written.

    Args:
        model: A solved model or Block.
        size: How many outcomes.
        seed: The seed of their draws.
        random: Other distributions or held-out observations, as :func:`check` takes them.
            Observations are used in turn, as often as it takes to make ``size`` outcomes.
        tolerance: By how much a constraint may be missed and still count as held. By default a
            solver's feasibility tolerance.
        rules: With ``"optimal"``, the recourse Vars that see everything are decided afresh in each
            outcome, even if the plan was made under linear rules.
        executor: A ``concurrent.futures`` executor, whose workers share the outcomes in which Vars
            are decided afresh.
        progress: Whether long work shows progress on a terminal.
    """
    with blaming("simulate()"), showing_progress("simulate", progress), PauseGC():
        size = limits.whole_number("size", size, 1, limits.MAX_SAMPLES)
        seed = limits.seed_number(seed)
        tolerance = tolerance and limits.positive_number("tolerance", tolerance)
        if rules not in (None, "optimal"):
            raise ChanceError(f'rules must be "optimal", or be left out, and not {rules!r}.')
        in_force = list(filter(lookup.is_selected, lookup.enforced(model, include_absorbed=True)))
        sources, term_limits = sources_of(model, in_force), limits_in(model)
        if not sources:
            raise ChanceError("nothing in the model is random. Call make_chance first.")
        limits.check_draws(size, sum(source.size for source in sources), "size")
        constraints = list(constraints_of(model, in_force))
        if size * len(constraints) > limits.MAX_SIMULATED_TESTS:
            raise ChanceError(
                f"{size:,} outcomes of {len(constraints):,} constraints are past the limit of "
                f"{limits.MAX_SIMULATED_TESTS:,} tests. Lower size."
            )
        replaced = replacements(sources, random)
        with shared_with(limits.executor(executor)):
            outcomes = Outcomes(model, sources, replaced, size, seed, rules == "optimal")
        # Such a limit is on all the outcomes together, so it has one verdict for all.
        rows = {id(x.entry): x.row(replaced, None, seed + 1, _SURE, tolerance) for x in term_limits}
        judge, tally = _Judge(outcomes, tolerance), Tally(size)
        name, objective = judge.objective(
            model, partial(with_averages_under, replaced, seed=seed + 1)
        )
        for original in _with_bounds(constraints, judge.evaluator):
            with blaming(lookup.Titled(original.entry)):
                verdict, row = judge.verdict(original), rows.get(id(original.entry))
                tally.add(original, *(verdict if row is None else (row.ok, row.excess)))
    tally.kept_values = [each.name for each in judge.evaluator.kept_values]
    tally.random_bounds = judge.random_bounds
    return Simulation(tally, outcomes, name, objective)


def _with_bounds(constraints: list[Original], evaluator: Evaluator) -> Iterator[Original]:
    """The Vars are those that the constraints turn out to hold. No solve gave others a value."""
    yield from counted(constraints, "constraint")
    for variable in list(evaluator.decisions):
        is_plain = not (is_auxiliary(variable) or evaluator.outcomes.reacts(variable))
        if is_plain and variable.value is not None:
            yield from bounds_of(variable)


class _Judge:
    def __init__(self, outcomes: Outcomes, tolerance: float | None) -> None:
        self.evaluator, self.tolerance = Evaluator(outcomes), tolerance
        self.random_bounds = ComponentMap()

    def verdict(self, original: Original) -> tuple[Any, Any]:
        """In each outcome: whether it holds, and by how much it passes its limit."""
        holds, excess = True, -np.inf
        for pair in original.pairs:
            left, right = (
                self.evaluator.evaluate(side, original.twins, original.has_rules) for side in pair
            )
            if original.entry.is_variable_type():
                end = int(pair[0] is original.entry)
                if np.ndim(bound := (left, right)[end].values):
                    quantiles = np.nanquantile(bound, BOUND_LEVELS)
                    self.random_bounds.setdefault(original.entry, {})[end] = quantiles
            size, difference = left.size + right.size, left.values - right.values
            allowed, share = _ABSOLUTE + _RELATIVE * size, _OF_THE_SPREAD
            if original.side == "equality" or not np.ndim(difference):
                allowed, share = RESIDUAL * (1 + size), _OF_THE_SPREAD_IF_EQUAL
            if original.side == "equality":
                difference = abs(difference)
            if spread := left.spread + right.spread:
                allowed = min(allowed, share * spread + 1e-14 * size)
            holds = holds & (difference <= (allowed if self.tolerance is None else self.tolerance))
            excess = np.maximum(excess, difference)
        return holds, excess

    def objective(self, model: Any, averaged: Callable[[Any], Any]) -> tuple[str, Any]:
        """Its name and its values. A ProbabilityObjective is one where its inequalities hold."""
        objective, twins = objective_of(model)
        if objective is None:
            return "", None
        with blaming(lookup.Titled(objective)):
            if isinstance(objective, ProbabilityObjective):
                values = self.verdict(Original(objective, "", objective.random_expr, twins, True))[
                    0
                ]
            else:
                is_quantile = isinstance(objective, QuantileObjective)
                expr = objective.as_random(objective.expr) if is_quantile else objective.expr
                values = self.evaluator.evaluate(averaged(expr), twins, True).values
        return objective.name, values + np.zeros(self.evaluator.outcomes.size)
