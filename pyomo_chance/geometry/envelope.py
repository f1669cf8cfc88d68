"""From a whitened law to the paper's polytope, and to the safe polytope around it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..arrays import Array, row_norms
from ..distributions.laws.atoms import Atoms, drawn
from ..distributions.laws.elliptical import Elliptical, WorstCase
from ..distributions.laws.law import Law, cautious_level, default_sample_size
from ..errors import ChanceError
from ..limits import MAX_VERTEX_RANK, MAX_VERTICES
from ..stored import Stored, stored_as
from . import nets, outer, repair
from .certificate import certified
from .interpolated import Interpolated
from .probes import Probes

_PILOT = 30_000


@stored_as("net options")
@dataclass(frozen=True)
class NetOptions(Stored):
    """How fine the polytope is to be."""

    tol: float = 1e-3
    directions: int | None = None
    max_vertices: int | None = None
    samples: int | None = None
    seed: int = 0


@dataclass(frozen=True, eq=False)
class Envelope:
    """The kernel of a whitened law."""

    normals: Array
    offsets: Array
    #: The vertices of the paper's polytope; none if it is empty.
    plain: Array
    #: Vertices whose hull reaches the quantile in every direction.
    safe: Array
    is_regular: bool
    #: The most that the safe hull passes a quantile by, as a share of the spread.
    accuracy: float
    guarantee: str
    #: The guarantee of one offset by itself.
    line_guarantee: str = "estimated"


def envelope(
    law: Law, p: float, options: NetOptions, axes: Array, focus: Array, touch: Array | None = None
) -> Envelope:
    """Build the kernel. The net includes ``axes``; the rest are as in :class:`Probes`."""
    rank = law.dimension
    if rank == 0:
        point = np.zeros((1, 0))
        guarantee = "estimated" if law.observations or law.is_sampled else "exact"
        return Envelope(np.zeros((0, 0)), np.zeros(0), point, point, True, 0.0, guarantee)
    check_size(rank, options)
    if isinstance(law, Elliptical):
        # Every whitened ellipsoid of one radius is the same ball.
        signed = float(law.radius(p))
        return _ball(rank, signed, options, axes.round(12).tobytes(), focus.round(12).tobytes())
    return _envelope(law, p, options, axes, focus, touch)


def check_size(rank: int, options: NetOptions) -> None:
    """Refuse a polytope that would be too large, before building any of it."""
    if rank > MAX_VERTEX_RANK:
        raise ChanceError(
            f"the random term has rank {rank} or more, past the limit of {MAX_VERTEX_RANK} for "
            "listing vertices. Leave directions unset and formulation at 'auto', or use the "
            "chance solver."
        )
    most = options.max_vertices or MAX_VERTICES
    count = (options.directions or 0) * nets.vertices_per_direction(rank) * (rank > 1)
    if max(count, 2**rank) > most:
        raise ChanceError(
            f"the polytope would have about {max(count, 2**rank):,.0f} vertices in rank {rank}, "
            f"past the limit of {most:,}. Lower directions, or raise max_vertices (up to "
            f"{MAX_VERTICES:,})."
        )


def expected_vertices(law: Law, rank: int, p: float, options: NetOptions, signed: int) -> float:
    """About how many :func:`envelope` gives. Each sign that is known halves the fine part."""
    fine, coarse = (nets.vertices_needed(rank, options.tol * x) for x in (0.5, 15))
    most = options.max_vertices or _affordable_vertices(law, p)
    return min(coarse + 1.3 * fine / 2 ** min(signed, rank), most)


def seems_regular(law: Law, p: float, axes: Array) -> bool:
    """Whether the polytope of a coarse net meets all its quantiles, as a regular kernel's does."""
    if law.is_known_regular(p) or p < 0.5 or law.dimension < 2:
        return p >= 0.5
    rank, rng = law.dimension, np.random.default_rng(0)
    probes = Probes(law.coarse(), p, NetOptions.tol, np.zeros((0, rank)), axes)
    net = np.vstack([axes, nets.scattered(rank, 12 ** (rank - 1), rng)])
    vertices = outer.intersect(probes, probes.add(net)).vertices
    return len(vertices) > 0 and not repair.is_missed(probes, vertices)


@lru_cache(maxsize=64)
def _ball(rank: int, radius: float, options: NetOptions, axes: bytes, focus: bytes) -> Envelope:
    unit = np.zeros(rank), np.eye(rank)
    axis_rows, focus_rows = (np.frombuffer(rows).reshape(-1, rank) for rows in (axes, focus))
    return _envelope(_Ball(*unit, radius), 0.5, options, axis_rows, focus_rows)


class _Ball(WorstCase):
    """Stands for any spherical law: its radius at level one half is the one asked for."""

    def __init__(self, centre: Array, factor: Array, length: float) -> None:
        super().__init__(centre, factor)
        self.length = length

    def radius(self, p: Array | float) -> Array | float:
        # A tenth of the risk moves a normal quantile at least this far.
        return self.length + (p - 0.5) / 0.05 * 0.1 / (min(abs(self.length), 4) + 1)


def _envelope(
    law: Law, p: float, options: NetOptions, axes: Array, focus: Array, touch: Array | None = None
) -> Envelope:
    rank, tol = law.dimension, options.tol
    known_regular = law.is_known_regular(p)
    estimated = bool(law.observations) or law.rests_on_draws
    if law.is_sampled:
        size = options.samples or default_sample_size(law, p, 40_000 if rank == 1 else 6_000)
        law, p = drawn(law, size, options.seed), cautious_level(p, size)
        # A net finer than the margin for sampling would buy nothing.
        tol = max(tol, 1 / math.sqrt(size * (1 - p)) / 4)
    elif law.observations > 10_000 and rank > 2:
        tol = max(tol, min(1 / math.sqrt(law.observations * (1 - p)), 0.01))
    if rank == 1:
        return _interval(law, p, estimated)
    if isinstance(law, Atoms) and law.has_repeats():
        law = law.distinct()
    probes = Probes(law.coarse() if tol >= 1e-4 else law, p, tol, focus, axes, touch)
    rng = np.random.default_rng(0)
    # A coarse hull stands clear of most quantiles, so it needs fewer probes.
    effort = 96 if rank == 2 else 800 if touch is None else 120
    paper = _paper_polytope(probes, options, rng, 0 if known_regular else effort)
    normals, offsets = probes.directions[paper.net], probes.quantiles[paper.net]
    safe, is_regular = paper.vertices, known_regular
    if not known_regular:
        safe, is_regular = _made_safe(probes, paper, rng, effort)
    proved = known_regular or law.is_elliptical or _can_certify(law)
    guarantee = "safe" if proved and not estimated else "estimated"
    accuracy = _accuracy(probes, safe, rng)
    return Envelope(normals, offsets, paper.vertices, safe, is_regular, accuracy, guarantee)


def _interval(law: Law, p: float, estimated: bool) -> Envelope:
    normals = nets.axes(1)
    offsets = law.quantiles(normals, [p])[0]
    ends, gap = normals * offsets[:, None], -offsets.sum()
    is_regular = bool(gap <= 1e-9 or law.is_known_regular(p))
    if abs(gap) <= 1e-9:
        ends = ends[:1]
    line = "estimated" if estimated else "exact" if law.is_exact_along(normals[0]) else "safe"
    guarantee = "safe" if line == "exact" and not is_regular else line
    plain, accuracy = (ends, 0.0) if is_regular else (ends[:0], float(gap))
    return Envelope(normals, offsets, plain, ends, is_regular, accuracy, guarantee, line)


def _paper_polytope(
    probes: Probes, options: NetOptions, rng: np.random.Generator, effort: int
) -> outer.Outer:
    law, rank, axes = probes.law, probes.law.dimension, probes.axes
    most = options.max_vertices or _affordable_vertices(law, probes.p)
    first = _first_net(probes, options.directions, most)
    if options.directions is None and isinstance(law, Atoms) and len(law.points) > 2 * _PILOT:
        # A pilot on some of the points chooses the net, so all of them are searched only once.
        pilot = probes.under(Atoms(law.sample(_PILOT, rng)))
        grown = outer.grow(pilot, pilot.add(first), most)
        others = [nets.scattered(rank, effort, rng), nets.beside_axes(axes, effort // 2, rng)]
        net = probes.add(np.vstack([pilot.directions[grown.net], *others]))
        return outer.intersect(probes, net[: most // 2] if rank > 2 else net[:most])
    net = probes.add(first)
    if probes.p == 0.5 and probes.law.is_known_regular(0.5) and probes.quantiles.max() < 1e-4:
        return outer.Outer(net, np.zeros((1, rank)))  # The centre of a symmetric law.
    is_dear = law.continuous and not law.has_formula
    if rank == 3 and is_dear and options.directions is None and probes.touch is None:
        return _grown_on_splines(probes, net, most, rng)
    probes.add(nets.scattered(rank, effort, rng))
    if effort and not _can_certify(law):
        probes.add(nets.beside_axes(axes, effort, rng))
    if options.directions is not None:
        return outer.intersect(probes, net)
    return outer.grow(probes, net, most)


def _first_net(probes: Probes, count: int | None, most: int) -> Array:
    """The paper's net of ``count`` directions, or else the one that is grown from."""
    rank, axes = probes.law.dimension, probes.axes
    if count is not None:
        directions = nets.cube_net(rank, count)
        has_axes = (np.abs(directions).max(axis=1) == 1).any()
        return nets.snapped(directions, axes) if has_axes else directions
    roomy = 3**rank * nets.vertices_per_direction(rank) <= most
    directions = nets.snapped(nets.compass(rank) if roomy else nets.axes(rank), axes)
    extra = axes[(axes @ directions.T).max(axis=1) < 1 - 1e-14]
    directions = np.vstack([directions, extra]) if roomy else directions
    if probes.touch is not None and (directions @ probes.touch).max() < 1 - 1e-10:
        directions = np.vstack([directions, probes.touch])
    return directions


def _grown_on_splines(
    probes: Probes, first: Array, most: int, rng: np.random.Generator
) -> outer.Outer:
    """Growing a net tries several directions for each that it keeps.

    So it is grown on interpolated quantiles, and the law is asked about the whole net together.
    """
    octants = probes.axes[:3] if len(probes.axes) == 6 else np.eye(3)
    pilot = probes.under(Interpolated(probes.law, octants, probes.focus))
    start = pilot.add(probes.directions[first])
    pilot.add(np.vstack([nets.scattered(3, 800, rng), nets.beside_axes(probes.axes, 800, rng)]))
    grown = outer.grow(pilot, start, most)
    found = outer.intersect(
        probes, np.r_[first, probes.add(pilot.directions[grown.net[len(start) :]])]
    )
    if len(found.vertices):  # The accuracy is measured where the pilot expects it to be worst.
        excesses = -repair.shortfalls(pilot, found.vertices) / pilot.spreads * pilot.in_focus
        probes.add(pilot.directions[np.argsort(-excesses.round(9), kind="stable")[:100]])
    return found


def _affordable_vertices(law: Law, p: float) -> int:
    """The default for ``max_vertices``: lower where each direction is costly to verify."""
    if law.is_known_regular(p):
        return 20_000
    if isinstance(law, Atoms):
        return 4000 if len(law.points) <= 2 * _PILOT else 2000
    return 8000 if law.continuous and law.moments is not None else 1500


def _made_safe(
    probes: Probes, paper: outer.Outer, rng: np.random.Generator, effort: int
) -> tuple[Array, bool]:
    """Safe vertices, and whether the paper's were safe already."""
    law, vertices = probes.law, paper.vertices
    if isinstance(law, Elliptical):
        return np.zeros((1, law.dimension)), False  # Below one half, the centre is enough.
    is_regular, is_finite = len(vertices) > 0, isinstance(law, Atoms)
    if is_finite:
        is_regular = is_regular and repair.shortfalls(probes, vertices).max() <= 1e-7
    for _ in range(1 if law.continuous else law.dimension - 1):
        if is_regular and not _can_certify(law):
            repair.search(probes, vertices, rng, effort)
            is_regular = not repair.is_missed(probes, vertices)
    if not is_regular:
        ladder = repair.Ladder(probes, paper.net)
        vertices = vertices if len(vertices) else ladder.inside[None]
        if _can_certify(law):
            no_room = np.zeros(len(probes.quantiles))
            vertices = repair.reach_probes(probes, vertices, ladder, no_room, probes.tol / 2)
        else:
            margin = 0.0 if law.continuous else _roughness(law, probes.p)
            vertices = repair.repair_by_probing(probes, vertices, ladder, rng, effort, margin)
    if isinstance(law, Atoms) and _can_certify(law):
        vertices, shortfall = certified(law.tail(probes.p), vertices, probes.tol / 4)
        is_regular = is_regular and shortfall <= 1e-7
    return vertices, bool(is_regular)


def _can_certify(law: Law) -> bool:
    return isinstance(law, Atoms) and (law.dimension == 2 or len(law.points) <= _PILOT)


def _roughness(law: Law, p: float) -> float:
    """The share of the risk by which a law with atoms may vary between neighbouring probes."""
    if isinstance(law, Atoms):
        return min(1.5 / math.sqrt(len(law.points) * (1 - p)), 0.3)
    return 0.004


def _accuracy(probes: Probes, vertices: Array, rng: np.random.Generator) -> float:
    if isinstance(probes.law, Elliptical):
        in_focus = (vertices @ probes.focus.T >= 0).all(axis=1)
        radius, reach = probes.quantiles[0], row_norms(vertices[in_focus]).max(initial=0)
        return float(max((reach - radius) / probes.spreads[0], 0))
    if len(probes.directions) < 200:
        probes.add(nets.scattered(probes.law.dimension, 64, rng))
    excess = -repair.shortfalls(probes, vertices) / probes.spreads
    return float(excess[probes.in_focus].max(initial=0))
