"""Making an irregular kernel safe: adding points until the hull reaches every quantile.

The point added for a missed direction comes from the least swollen kernel that reaches it. That
passes the other quantiles by as little as any point could, and works when the kernel is empty.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .nets import around, beside_axes, scattered
from .polytope import corners, deepest_point, extreme, facets, support
from .probes import Probes

# As shares of the risk: a shortfall beyond numerical error, and the room left by a repair.
_NOTICEABLE, _ROOM = 5e-4, 6e-3


class Ladder:
    """The kernel swollen by more and more, each rung built when it is first needed."""

    def __init__(self, probes: Probes, net: Array) -> None:
        count = len(probes.directions)
        # The directions in which slack wastes most risk must bound every rung.
        sensitive = np.argsort(probes.strides, kind="stable")[:1000]
        chosen = np.unique(np.r_[net, sensitive, np.arange(0, count, count // 2000 + 1)])
        self.normals, self.offsets = probes.directions[chosen], probes.quantiles[chosen]
        self.strides = probes.strides[chosen]
        self.inside, room = deepest_point(self.normals, self.offsets, self.strides)
        self.first = max(-room, 0)
        self.rungs: list[Array] = []

    def rung(self, number: int) -> Array:
        while len(self.rungs) <= number:
            swelling = self.first + 0.004 * 1.6 ** len(self.rungs)
            offsets = self.offsets + swelling * self.strides
            self.rungs.append(corners(self.normals, offsets, self.inside)[0])
        return self.rungs[number]

    def points_reaching(self, vertices: Array, directions: Array, targets: Array) -> Array:
        """For each direction c, a point with cᵀx at its target, on the lowest rung that has one."""
        reached, owners = support(vertices, directions)
        points, short, number = vertices[owners], np.arange(len(directions)), 0
        while len(short):
            rung = self.rung(number)
            values, owners = support(rung, directions[short])
            needed, gained = targets[short] - reached[short], values - reached[short]
            share = np.where(gained > needed, needed / np.maximum(gained, 1e-300), 1)
            points[short] += share[:, None] * (rung[owners] - points[short])
            reached[short] = values
            short, number = short[gained < needed], number + 1
        return points


def shortfalls(probes: Probes, vertices: Array, chosen: Array | slice = slice(None)) -> Array:
    """How far each quantile lies beyond the polytope."""
    return probes.quantiles[chosen] - support(vertices, probes.directions[chosen])[0]


def is_missed(probes: Probes, vertices: Array) -> bool:
    """Whether some quantile lies beyond the polytope by more than numerical error."""
    return bool((shortfalls(probes, vertices) > probes.share_of_risk(_NOTICEABLE)).any())


def search(probes: Probes, vertices: Array, rng: np.random.Generator, effort: int) -> None:
    """Probe where the polytope is most likely to fall short: at its facets and its tight spots."""
    dimension = probes.law.dimension
    tightness = shortfalls(probes, vertices) / probes.strides
    tightest = probes.directions[np.argsort(-tightness.round(9), kind="stable")[: effort // 2]]
    normals = facets(vertices)[0]
    known = {row.tobytes() for row in probes.directions.round(7) + 0.0}
    unknown = [row.tobytes() not in known for row in normals.round(7) + 0.0]
    near = around(tightest, rng, 2e-3, 0.1)
    others = scattered(dimension, effort // 2, rng), beside_axes(probes.axes, effort, rng)
    probes.add(np.vstack([normals[unknown], near, *others]))


def reach_probes(
    probes: Probes, vertices: Array, ladder: Ladder, room: Array, ignored: Array | float = 0.0
) -> Array:
    """Add few points so that no probe is missed by more than ``ignored``."""
    gaps = shortfalls(probes, vertices) - ignored
    missed = np.flatnonzero(gaps > 0)
    missed = missed[np.argsort(-(gaps / probes.strides)[missed].round(9), kind="stable")]
    directions, needed = probes.directions[missed], (probes.quantiles - ignored)[missed]
    points = ladder.points_reaching(vertices, directions, (probes.quantiles + room)[missed])
    kept, open_ = [], np.ones(len(missed), bool)
    for k in range(len(missed)):
        if open_[k]:
            kept.append(k)
            open_ &= directions @ points[k] < needed
    return extreme(np.vstack([vertices, points[kept]]))


def repair_by_probing(
    probes: Probes,
    vertices: Array,
    ladder: Ladder,
    rng: np.random.Generator,
    effort: int,
    margin: float = 0.0,
) -> Array:
    """Repair, and look again in new directions, until none is found that is missed.

    Every probe is cleared by the share ``margin`` of the risk, for the roughness between probes.
    """

    def mended() -> Array:
        room, clearance = probes.share_of_risk(_ROOM + margin), probes.share_of_risk(margin)
        return reach_probes(probes, vertices, ladder, room, -clearance)

    vertices, missed = mended(), np.empty(0, int)
    for _ in range(12):
        fresh = slice(len(probes.directions), None)
        search(probes, vertices, rng, effort)
        if len(missed):
            # Where a repaired hull was still missed, the quantile is rough and more may hide.
            suspects = probes.directions[rng.choice(missed[-effort // 8 :], effort // 2)]
            probes.add(around(suspects, rng, 5e-3, 0.2))
        bearable = probes.share_of_risk(0 if margin else 2 * _NOTICEABLE)[fresh]
        newly_missed = np.flatnonzero(shortfalls(probes, vertices, fresh) > bearable)
        vertices, missed = mended(), np.r_[missed, fresh.start + newly_missed]
        if not len(newly_missed):
            break
    return vertices
