"""E max(X - s, 0) for all the entries of a family at once, as the integral of the tail past s."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...arrays import Array, chunks

#: The probabilities of the tail beyond each node, from the median outward.
TAILS = np.r_[np.linspace(0.5, 0.1, 9), 0.05 * 0.25 ** np.arange(17)]
_PLACES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class TailIntegrals:
    """For one side of the median. ``tail(points, entries)`` is the probability beyond each point.

    ``nodes`` has a row for each entry, which leads outward. The integral beyond each is kept, so a
    new point needs Gauss's rule only as far as the next.
    """

    def __init__(self, tail: Callable[[Array, Array], Array], nodes: Array, sign: int) -> None:
        self.tail, self.sign = tail, sign
        self.nodes = np.fmax.accumulate(np.where(np.isfinite(nodes), sign * nodes, np.nan), axis=1)
        pieces = np.empty((len(nodes), nodes.shape[1] - 1))
        for part in chunks(len(nodes), nodes.shape[1], 50_000):
            entries = np.arange(part.start, part.stop)[:, None]
            pieces[part] = self._between(self.nodes[part, :-1], self.nodes[part, 1:], entries)
        # The last pieces of a power tail shrink by a constant ratio, and so do those beyond them.
        ratios = np.minimum(pieces[:, -1] / np.maximum(pieces[:, -2], 1e-300), 0.99)
        pieces = np.column_stack([pieces, pieces[:, -1] * ratios / (1 - ratios)])
        self.beyond = np.cumsum(pieces[:, ::-1], axis=1)[:, ::-1]

    def _between(self, starts: Array, ends: Array, entries: Array) -> Array:
        halves = (ends - starts) / 2
        points = (starts + halves)[..., None] + halves[..., None] * _PLACES
        return halves * (self._risks(self.sign * points, entries[..., None]) @ _WEIGHTS)

    def _risks(self, points: Array, entries: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.tail(points, entries)).clip(0, 1)

    def moments(self, points: Array, entries: Array) -> Array:
        """P(X is beyond s) and E[X; X is beyond s]. No point s may be short of its median."""
        places, nodes = self.sign * points, self.nodes[entries]
        following = np.minimum((nodes < places[:, None]).sum(axis=1), nodes.shape[1] - 1)
        ends = nodes[np.arange(len(places)), following]
        integrals = self._between(np.minimum(places, ends), ends, entries)
        integrals += self.beyond[entries, following] * (places <= ends)
        risks = self._risks(points, entries)
        return np.column_stack([risks, points * risks + self.sign * integrals])
