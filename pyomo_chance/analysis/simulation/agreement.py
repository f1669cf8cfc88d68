"""Whether two ``make_chance`` calls give the same data the same distribution."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from pyomo.core import value

from ...arrays import Array
from ...components.random.random_param import RandomParamData
from ...components.random.source import Source
from ...distributions.inputs.around import placing
from ...distributions.laws.law import Law
from ...distributions.laws.product import independent

_LEVELS = (0.001, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 0.999)
_DIRECTIONS = 4
# As shares of the range of the quantiles. Those of a sum may come from numerical integration.
_ALONE, _IN_SUMS = 1e-6, 1e-3

Quantities = Sequence[RandomParamData]


def have_one_law(firsts: Quantities, others: Quantities, replaced: Mapping[int, Source]) -> bool:
    """By the quantiles of each entry and, where entries may depend on each other, of some sums."""
    for first, other in zip(firsts, others):
        one, two = (_quantiles([each], np.ones((1, 1)), replaced) for each in (first, other))
        if not _agree(one, two, _ALONE):
            return False
    sources = {id(x.source): replaced.get(id(x.source), x.source) for x in (*firsts, *others)}
    if len(firsts) == 1 or all(len(each.laws) == each.size for each in sources.values()):
        return True
    ranges = [np.ptp(_quantiles([each], np.ones((1, 1)), replaced)) or 1 for each in firsts]
    directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, len(firsts))) / ranges
    directions[0] = np.abs(directions[0])
    one, two = (_quantiles(each, directions, replaced) for each in (firsts, others))
    return _agree(one, two, _IN_SUMS)


def _quantiles(quantities: Quantities, directions: Array, replaced: Mapping[int, Source]) -> Array:
    """Of weighted sums of the data that the quantities stand for, with one row a level."""
    by_source: dict[int, list[int]] = {}
    for place in sorted(range(len(quantities)), key=lambda k: quantities[k].position):
        by_source.setdefault(id(quantities[place].source), []).append(place)
    laws: list[Law] = []
    order: list[int] = []
    for key, places in by_source.items():
        source = replaced.get(key, quantities[places[0]].source)
        laws += source.select([quantities[k].position for k in places])
        order += places
    offsets, scales = np.array(
        [placing(each.error_kind, value(each.original, exception=False)) for each in quantities]
    ).T
    random = independent(laws).quantiles((directions * scales)[:, order], _LEVELS)
    return random + directions @ offsets


def _agree(one: Array, two: Array, share: float) -> bool:
    return bool((np.abs(one - two) <= share * np.ptp(one, axis=0) + 1e-12 * np.abs(one)).all())
