"""What it costs when one row of a joint constraint overtakes another.

Strongly dependent rows are nearly tied in many draws, so moving one of them a little changes which
is the largest. That makes the joint quantile far more curved than each row's own tail suggests.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array

_CLOSEST = 3
# The shares of a pair's draws at which its cost is matched by a tangent.
_KNOTS = (0.05, 0.15, 0.4, 1.0)


class Rivalry(NamedTuple):
    """If ``rival`` gains d on ``leader``, the quantile rises by max(slopes * d - offsets, 0)."""

    leader: int
    rival: int
    slopes: Array
    offsets: Array

    def cost(self, moves: Array) -> float:
        gain = moves[self.rival] - moves[self.leader]
        return max(float((self.slopes * gain - self.offsets).max()), 0)


def rivalries(values: Array, weights: Array, reach: float, most: int) -> list[Rivalry]:
    """The pairs that matter most, from the rows' values at weighted draws on the boundary."""
    count, size = values.shape
    leaders, draws = values.argmax(axis=0), np.arange(size)
    gaps = values[leaders, draws] - values
    gaps[leaders, draws] = np.inf
    is_rival = np.zeros(gaps.shape, bool)
    is_rival[gaps.argmin(axis=0), draws] = True
    # A row that is never second could otherwise leap to the front at no cost.
    closest = np.argsort(gaps, axis=1)[:, :_CLOSEST]
    is_rival[np.arange(count)[:, None], closest] = True
    rivals, draws = np.nonzero(is_rival & (gaps < reach))
    gaps, weights = gaps[rivals, draws], weights[draws]
    pairs, owners = np.unique(leaders[draws] * count + rivals, return_inverse=True)
    importance = np.bincount(owners, weights * (reach - gaps), len(pairs))
    found = []
    for pair in np.argsort(-importance, kind="stable")[:most]:
        members = np.flatnonzero(owners == pair)
        members = members[np.argsort(gaps[members])]
        ends = np.unique(np.ceil(np.multiply(_KNOTS, len(members))).astype(int) - 1)
        slopes, offsets = np.cumsum(weights[members]), np.cumsum((weights * gaps)[members])
        leader, rival = divmod(int(pairs[pair]), count)
        found.append(Rivalry(leader, rival, slopes[ends], offsets[ends]))
    return found
