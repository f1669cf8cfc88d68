"""Sets of unit directions."""

from __future__ import annotations

import itertools
import math

import numpy as np

from ..arrays import Array, unit_rows


def cube_net(dimension: int, count: int) -> Array:
    """The paper's net: even points on the surface of the cube, projected on the sphere.

    In two dimensions it has ``count`` points; in more, it is the finest grid with no more.
    """
    if dimension == 1:
        return axes(1)
    if dimension == 2:
        side, along = np.divmod(4 * np.arange(count), count)
        points = (2 * along / count - 1 + 1j) * np.array([1, -1j, -1, 1j])[side]
        return unit_rows(np.column_stack([points.real, points.imag]))
    ticks = 2
    while (ticks + 1) ** dimension - (ticks - 1) ** dimension <= count:
        ticks += 1
    line = (2 * np.arange(ticks) - (ticks - 1)) / (ticks - 1)
    face = np.array(list(itertools.product(line, repeat=dimension - 1)))
    faces = [np.insert(face, axis, sign, axis=1) for axis in range(dimension) for sign in (1, -1)]
    return unit_rows(np.unique(np.vstack(faces), axis=0))


def axes(dimension: int) -> Array:
    """Both directions of each axis."""
    return np.vstack([np.eye(dimension), -np.eye(dimension)])


def compass(dimension: int) -> Array:
    """The axes and the diagonals."""
    return cube_net(dimension, 3**dimension - 1)


def scattered(dimension: int, count: int, rng: np.random.Generator) -> Array:
    """Directions that cover the sphere and fall on no grid."""
    if dimension == 2:
        angles = 2 * math.pi * (np.arange(count) + rng.random(count)) / count
        return np.column_stack([np.cos(angles), np.sin(angles)])
    return unit_rows(rng.standard_normal((count, dimension)))


def graded(dimension: int, centre: Array | None) -> Array:
    """Few directions in two or three dimensions: rings that crowd around a centre, if given."""
    if centre is None:
        return cube_net(dimension, 16 if dimension == 2 else 98)
    across, rings = np.linalg.svd(centre[None])[2][1:], [centre[None], -centre[None]]
    for number, angle in enumerate((0.08, 0.25, 0.55, 1.0, 1.6, 2.35)):
        turns = np.pi * (np.arange(8) / 4 + number / 8)
        ring = axes(1) if dimension == 2 else np.column_stack([np.cos(turns), np.sin(turns)])
        rings.append(math.cos(angle) * centre + math.sin(angle) * ring @ across)
    return np.vstack(rings)


def around(directions: Array, rng: np.random.Generator, nearest: float, farthest: float) -> Array:
    """One direction near each, at angles spread evenly on a log scale."""
    angles = np.exp(rng.uniform(math.log(nearest), math.log(farthest), (len(directions), 1)))
    return unit_rows(directions + angles * unit_rows(rng.standard_normal(directions.shape)))


def beside_axes(axes: Array, count: int, rng: np.random.Generator) -> Array:
    """Directions in which some terms almost fade out. A quantile can turn sharply there."""
    shape = count, len(axes) // 2
    fading = 10 ** rng.uniform(-2.5, -0.7, shape)
    fading = np.where(rng.random(shape) < 0.25, fading**2, fading)
    # One term always fades, and one never does.
    ranks = rng.random(shape).argsort(axis=1)
    is_fading = (ranks == 0) | ((ranks > 1) & (rng.random(shape) < 0.35))
    weights = rng.standard_normal(shape) * np.where(is_fading, fading, 1)
    return unit_rows(weights @ axes[: shape[1]])


def snapped(net: Array, targets: Array) -> Array:
    """The net with its nearest direction moved onto each target that it nearly holds."""
    moved = net.copy()
    for target in targets:
        nearest = np.argmax(net @ target)
        if net[nearest] @ target > math.cos(0.4) and (moved[nearest] == net[nearest]).all():
            moved[nearest] = target
    return moved


def vertices_per_direction(dimension: int) -> float:
    """About how many vertices each direction of a net brings."""
    return (1, 1, 2, 7, 25, 100)[dimension - 1]


def vertices_needed(dimension: int, error: float) -> float:
    """About how many vertices a polytope needs to fit the unit ball within ``error``."""
    cap = min(math.sqrt(2 * error), 1)
    sphere = 2 * math.pi ** (dimension / 2) / math.gamma(dimension / 2)
    return 1.5 * vertices_per_direction(dimension) * sphere / (1.5 * cap) ** (dimension - 1)
