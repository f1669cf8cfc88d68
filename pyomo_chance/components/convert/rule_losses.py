"""What linear rules lose, from a few outcomes that are decided afresh."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...lazy import scipy
from ...subproblems.outcomes import AtFeatures, decided
from ..forms.form import Feature
from .decisions import points_of
from .rules import Rules
from .subproblems import Subproblems

# The outcomes in which the rules are tried. Of those, so many that hold and that fail are decided.
_DRAWS, _DECIDED = 1000, (24, 16)
# The subproblems that are looked at, and the numbers in them.
_MOST_GROUPS, _MOST_NUMBERS = 12, 20_000
# In spreads: by how much a rule may miss a limit.
_ROUNDING = 1e-4


class Losses(NamedTuple):
    """Summed over the subproblems that were looked at."""

    #: The most, for one of them, of the outcomes in which the rules fail and a decision exists.
    rescued: float
    #: The mean of the cost of deciding afresh, less that of the rules; and its standard error.
    cost: float
    error: float


def losses_of(
    subproblems: Subproblems, rules: Rules, value_of: Callable[[Feature], float], seed: int
) -> Losses:
    rng, draws = np.random.default_rng([seed, 0x10]), dict[int, Array]()

    def outcomes_of(quantity: Any) -> Array:
        source = quantity.source
        if id(source) not in draws:
            draws[id(source)] = np.hstack([law.sample(_DRAWS, rng) for law in source.laws])
        return draws[id(source)][:, quantity.position]

    found, size = [], 0
    for group in subproblems.groups[:: len(subproblems.groups) // _MOST_GROUPS + 1]:
        size += sum(part.size for part in group.parts)
        if size <= _MOST_NUMBERS:
            form = subproblems.policy_of(group)
            at, points = (
                form.at(form.law(), form.present_features(value_of=value_of)),
                points_of(form, outcomes_of)[0],
            )
            ruled = _by_rules(form.recourse, rules, value_of, outcomes_of)
            found.append(_losses(at, np.broadcast_to(points, (_DRAWS, form.size)), ruled))
    rescued, costs, errors = np.reshape(found, (-1, 3)).T
    scale = len(subproblems.groups) / max(len(found), 1)
    return Losses(rescued.max(initial=0), scale * costs.sum(), scale * np.linalg.norm(errors))


def _by_rules(
    variables: list[Any],
    rules: Rules,
    value_of: Callable[[Feature], float],
    outcomes_of: Callable[[Any], Array],
) -> Array:
    """One column for each Var."""
    places, surprises, entries = dict[int, int](), list[Array](), []
    for row, variable in enumerate(variables):
        for quantity, slope in rules.slopes.get(variable, ()):
            if id(quantity) not in places:
                places[id(quantity)] = len(surprises)
                surprises.append(outcomes_of(quantity) - rules.means[quantity])
            entries.append((row, places[id(quantity)], value_of((slope,))))
    rows, columns, values = np.reshape(entries, (-1, 3)).T
    where = rows.astype(int), columns.astype(int)
    slopes = scipy.sparse.csr_array((values, where), (len(variables), len(surprises)))
    planned = np.array([value_of((variable,)) for variable in variables])
    return planned + (slopes @ np.reshape(surprises, (-1, _DRAWS))).T


def _losses(at: AtFeatures, points: Array, ruled: Array) -> tuple[float, float, float]:
    """The outcomes in which the rules hold, and the others, are sampled apart."""
    misses, rule_costs = at.judged(points, ruled)
    rescued = cost = variance = 0.0
    for fails, count in enumerate(_DECIDED):
        if len(among := np.flatnonzero((misses > _ROUNDING) == fails)):
            share, chosen = len(among) / _DRAWS, among[:count]
            is_kept = at.violations(points[chosen]).values <= _ROUNDING
            gaps = np.nan_to_num(decided(at, points[chosen]).costs - rule_costs[chosen])
            rescued += fails * share * is_kept.mean()
            cost, variance = (
                cost + share * gaps.mean(),
                variance + share**2 * gaps.var() / len(gaps),
            )
    return rescued, cost, variance**0.5
