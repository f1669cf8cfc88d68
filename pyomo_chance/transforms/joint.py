"""A split of a joint constraint's risk, where the optimum leaves room for one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..approximations.inequality import VANISHED, Inequality
from ..arrays import Array
from ..distributions.laws.atoms import drawn
from ..distributions.laws.law import default_sample_size

# The share of the risk that goes equally to all rows, so that none is left with nothing. A law
# that is only sampled cannot resolve so little.
_SPREAD_EVENLY, _SPREAD_IF_SAMPLED = 0.01, 0.2


def split(inequalities: Sequence[Inequality], features: Array) -> tuple[float, ...] | None:
    """Each one's share of the risk; None if no split keeps the optimum."""
    law, risk = inequalities[0].law, 1 - inequalities[0].p
    own, is_random = _own_risks(inequalities, features), [each.rank > 0 for each in inequalities]
    even = _SPREAD_IF_SAMPLED if law.is_sampled else _SPREAD_EVENLY
    if own.sum() > risk * (1 - even):
        return None
    return tuple((own + (risk - own.sum()) * np.array(is_random) / max(sum(is_random), 1)).tolist())


def _own_risks(inequalities: Sequence[Inequality], features: Array) -> Array:
    """The risk of each inequality by itself, at the optimum."""
    law, p = inequalities[0].law, inequalities[0].p
    law = drawn(law, default_sample_size(law, p), 0) if law.is_sampled else law
    directions = np.array([features @ each.random for each in inequalities])
    room = np.array([VANISHED * each.unit - features @ each.fixed for each in inequalities])
    return np.maximum(1 - law.probabilities(directions, room), 0)
