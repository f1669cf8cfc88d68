"""``prices``: what each chance constraint costs, and the outcome that binds it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from pyomo.common.config import ConfigDict
from pyomo.core import Suffix, Var, value

from ..arrays import Array
from ..components import lookup
from ..components.chance.chance_data import ChanceConstraintData
from ..components.chance.probability_objective import ProbabilityBound
from ..components.chance.quantile_objective import QuantileBound
from ..components.forms.form import Form
from ..components.forms.subproblem_form import implied_among
from ..components.host.auxiliary import is_auxiliary
from ..components.host.duals import original_names
from ..components.tails.uses import terms_of
from ..errors import ChanceError, blaming
from ..solver.plugin import ChanceSolver
from ..solver.reading.verifier import Verifier
from ..solver.results.loading import last_solve
from ..solver.solve import OUTDATED, is_by_outcome, multipliers_at_present, outcomes_that_bind
from ..subproblems.estimates import table_of
from .binding import binding
from .check import check
from .frontier import frontier
from .optimality import is_still_optimal
from .price_table import Price, PriceTable

# A multiplier this far below the largest is an engine's rounding.
_ROUNDING = 1e-7
# Where a price comes from solving again, the risk is changed by this factor.
_STEP = 0.75
_HELD = ("pinned", "half-spaces")


def prices(model: Any) -> PriceTable:
    """What each chance constraint costs at the optimum that the model holds.

    After a transformation, the solver must have filled a ``dual`` Suffix. After the chance solver
    none is needed. Integers are fixed at their values. With subproblems, or expressions that
    are not bilinear, it solves again for each constraint that binds. A subproblem has only the
    price of ``p``.
    """
    with blaming("prices()"):
        constraints = list(filter(lookup.is_selected, lookup.enforced(model)))
        if any(each.form.is_by_outcome for each in (*constraints, *terms_of(model))) or (
            (solved := last_solve(model)) and is_by_outcome(model, solved.config)
        ):
            return _by_solving_again(model, constraints)
        variables = (x for x in model.component_data_objects(Var, active=True) if not x.fixed)
        integers = [
            each for each in variables if not each.is_continuous() and each.value is not None
        ]
        config, fingerprint = last_solve(model) or (None, None)
        found = _from_rows(model, constraints)
        is_transformed = bool(constraints) and all(each.expansion for each in constraints)
        if config is None and is_transformed:
            duals = model.model().component("dual") if found and not integers else None
            if not is_still_optimal(model.model(), duals):
                raise ChanceError(OUTDATED)
        # Rows that hold a direction or a threshold fixed show only part of the price.
        is_held = any(
            each.expansion and each.expansion.formulation in _HELD for each in constraints
        )
        # The duals of a ProbabilityObjective's rows are not in probability.
        is_held |= any(isinstance(each, ProbabilityBound) for each in constraints)
        if config is not None or found is None or integers or is_held:
            if (
                config is None
                and is_transformed
                and not (integers or _has_duals(model, constraints))
            ):
                raise ChanceError(
                    "the linear constraints have no duals. Before solving, add m.dual = "
                    "pyo.Suffix(direction=pyo.Suffix.IMPORT), or use the chance solver."
                )
            found = multipliers_at_present(
                model, config or ChanceSolver.CONFIG(), fingerprint, is_checked=is_transformed
            )
    config = config or ChanceSolver.CONFIG()
    largest = max((np.abs(found[id(each)]).max() for each in constraints), default=0)
    rows = []
    for each in constraints:
        if not isinstance(each, ProbabilityBound):
            multipliers = np.where(
                np.abs(found[id(each)]) > _ROUNDING * largest, found[id(each)], 0
            )
            rows.append(_price(each, multipliers, config))
    return PriceTable(rows, any(not is_auxiliary(each) for each in integers))


def _by_solving_again(model: Any, constraints: Sequence[ChanceConstraintData]) -> PriceTable:
    """From the optimum at other risks, for each constraint that binds."""
    if (solved := last_solve(model)) is None:
        raise ChanceError(
            "for what is not bilinear, it needs the chance solver's answer. Use that."
        )
    config, report, rows = solved.config, check(model, progress=False), []
    binding_of = outcomes_that_bind(model, solved.config, solved.fingerprint)
    options = {name: config[name] for name in ("solver", "options", "tol", "samples", "seed")}
    implied = implied_among([x.form for x in (*constraints, *terms_of(model)) if x.form.recourse])
    present = value(lookup.check_objectives(model)[0])
    for constraint in (each for each in constraints if not isinstance(each, ProbabilityBound)):
        form, p, rate, next_p = constraint.form, constraint.p, 0.0, None
        name = _name_of(constraint)
        table, levels = table_of(form.law()), [1 - _STEP * (1 - p), 1 - (1 - p) / _STEP]
        if p == 1:
            rate = math.nan
        elif table is not None and id(form) not in implied:
            next_p = min(max(report[name].achieved + table.masses.min(), levels[0]), 1.0)
            (point,) = frontier(model, [next_p], targets=constraint, **options)
            rate = (point.objective - present) / (next_p - p)
        elif id(form) not in implied and report[name].achieved < levels[0]:
            higher, lower = frontier(model, levels, targets=constraint, **options)
            rate = (higher.objective - lower.objective) / (higher.p - lower.p)
        scenario: Callable[[], Array] = _no_scenario
        per_unit, outcome, rise = math.nan, None, 0.0
        if id(constraint) in binding_of:
            outcome, rise = binding_of[id(constraint)]
        elif not (form.is_by_outcome or constraint.is_joint):
            with blaming(constraint):
                where = binding(form, p, np.ones(1), Verifier(config.samples, config.seed))
            outcome, rise = where.point, where.rates[0]
        if outcome is not None:
            scenario = outcome.copy
            if not constraint.is_joint and (rise > 0 or not rate):  # A higher p takes so much room.
                per_unit = rate and -rate / rise * constraint.orientations[0]
        original = original_names(constraint)
        rows.append(Price(name, p, per_unit, rate, next_p, (), form, scenario, original))
    return PriceTable(rows, False)


def _name_of(constraint: ChanceConstraintData) -> str:
    return (constraint.objective if isinstance(constraint, QuantileBound) else constraint).name


def _no_scenario() -> Array:
    raise ChanceError("No single outcome binds it. Look at simulate() instead.")


def _has_duals(model: Any, transformed: Sequence[Any]) -> bool:
    suffix = model.model().component("dual")
    rows = (row for each in transformed for row in each.expansion.rows.values())
    return isinstance(suffix, Suffix) and all(row in suffix for row in rows)


def _from_rows(model: Any, constraints: Sequence[ChanceConstraintData]) -> dict[int, Array] | None:
    suffix = model.model().component("dual")
    if not isinstance(suffix, Suffix) or not all(each.expansion for each in constraints):
        return None
    found = {id(each): each.expansion.multipliers(suffix) for each in constraints if each.expansion}
    known = {key: each for key, each in found.items() if each is not None}
    return known if len(known) == len(found) else None


def _price(constraint: ChanceConstraintData, multipliers: Array, config: ConfigDict) -> Price:
    form, p, per_row = constraint.form, constraint.p, multipliers * constraint.orientations + 0.0
    # Most constraints of a large model are free, and nobody asks where those would bind.
    where = cache(partial(binding, form, p, multipliers, Verifier(config.samples, config.seed)))
    with blaming(constraint):
        rate, next_p = (
            (-multipliers @ where().rates, where().next_p) if multipliers.any() else (0, None)
        )
    values, data = [each.value for each in form.variables], _data_of(form)

    def point() -> Array:
        if not where.cache_info().currsize and values != [each.value for each in form.variables]:
            raise ChanceError(f"{constraint.title}: its Vars have changed. Call prices() again.")
        if data != _data_of(form):
            raise ChanceError(f"{constraint.title}: its data have changed. Call prices() again.")
        return where().point

    name, original = (
        _name_of(constraint),
        original_names(constraint),
    )
    return Price(
        name,
        p,
        float(per_row.sum()),
        float(rate) + 0.0,
        next_p,
        tuple(per_row.tolist()),
        form,
        point,
        original,
    )


def _data_of(form: Form) -> list[Any]:
    """The present values of its Params and fixed Vars, and its distributions."""
    numbers = [value(factor, exception=False) for factor in form.factors if factor.is_fixed()]
    return [*numbers, *(id(source.laws) for source, _ in form.quantities)]
