"""Pictures of kernels and of results. Matplotlib is loaded on demand."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array
from .distributions.laws.law import Law
from .errors import ChanceError, require
from .geometry.polytope import extreme
from .lazy import scipy

_GREY, _RED = "0.55", "#c0392b"
_MOST_POINTS, _MOST_TICKS = 3000, 12
_DRAWS = 200_000


def _axes(ax: Any, dimension: int = 2) -> Any:
    if ax is None:
        figure = require("matplotlib.pyplot", "plot", "Plotting").figure(layout="constrained")
        return figure.add_subplot(projection="3d" if dimension == 3 else None)
    if (ax.name == "3d") != (dimension == 3):
        needed = "projection='3d'" if dimension == 3 else "no projection"
        raise ChanceError(f"plot(): this picture needs axes with {needed}. Give those, or none.")
    return ax


def _plain(name: str) -> dict[str, Any]:
    """Arguments for a label that shows a user's name as it is, dollar signs and all."""
    return {"text": name, "parse_math": False, "usetex": False}


def plot_kernels(kernels: Sequence[Any], law: Law, names: Sequence[str], ax: Any) -> Any:
    """Kernels of one law over its density or its points, with what repair added."""
    dimension = law.dimension
    if dimension not in (2, 3):
        raise ChanceError(
            f"plot(): the kernel has {dimension} dimension(s), and only two or three can be drawn. "
            "Choose the components first, or pass dimension=2 to kernel()."
        )
    ax = _axes(ax, dimension)
    ax.computed_zorder = False  # In three dimensions, inner kernels would be hidden.
    corners = np.vstack([kernel.repaired_vertices for kernel in kernels])
    low, high = corners.min(axis=0), corners.max(axis=0)
    room = np.maximum(0.3 * (high - low), law.frame.spread(np.eye(dimension)))
    room = np.where(room > 0, room, 1)
    low, high = low - room, high + room
    _draw_law(ax, law, low, high)
    for number, kernel in enumerate(sorted(kernels, key=lambda kernel: -kernel.p)):
        colour, label = f"C{number}", f"p = {kernel.p:g}"
        if not kernel.is_empty:
            _draw_hull(ax, kernel.vertices, colour, label)
        if not kernel.is_regular:
            label += ": empty, so all repair" if kernel.is_empty else ", repaired"
            _draw_hull(ax, kernel.repaired_vertices, colour, label, is_repair=True)
    for letter, name, ends in zip("xyz", names, zip(low, high)):
        getattr(ax, f"{letter}axis").set_label_text(name).set(**_plain(name))
        getattr(ax, f"set_{letter}lim")(*ends)
    ax.legend(loc="upper right", fontsize="small")
    return ax


def _draw_law(ax: Any, law: Law, low: Array, high: Array) -> None:
    if law.has_only_moments:
        return  # Moments name no single law to draw.
    rng, sizes = np.random.default_rng(0), np.array(5.0)
    if law.atoms is not None and len(law.atoms.points) <= _MOST_POINTS:
        points = law.atoms.points
        if law.atoms.weights is not None:
            sizes = 2 + 120 * law.atoms.weights / law.atoms.weights.max()
    elif law.dimension == 2 and law.atoms is None:
        density = np.histogramdd(law.even_sample(2**19, rng), 80, list(zip(low, high)))[0]
        density = scipy.ndimage.gaussian_filter(density, 0.7) ** 0.5
        extent = low[0], high[0], low[1], high[1]
        shades = {"cmap": "Greys", "vmin": 0, "vmax": 2.2 * density.max() or 1}
        ax.imshow(density.T, extent=extent, origin="lower", aspect="auto", **shades)
        return
    else:
        points = law.sample(_MOST_POINTS // (law.dimension - 1), rng)
    shown = ((points >= low) & (points <= high)).all(axis=1)
    sizes = np.broadcast_to(sizes, len(points))[shown]
    ax.scatter(*points[shown].T, s=sizes, color=_GREY, alpha=0.5, linewidths=0)


def _draw_hull(ax: Any, vertices: Array, colour: str, label: str, is_repair: bool = False) -> None:
    scales = np.where(np.ptp(vertices, axis=0) > 0, np.ptp(vertices, axis=0), 1)
    outline = extreme(vertices / scales) * scales
    style = {"color": colour, "label": label}
    if len(outline) > 3 and np.linalg.matrix_rank((outline - outline[0]) / scales, 1e-7) == 3:
        triangles = scipy.spatial.ConvexHull(outline / scales, qhull_options="QJ").simplices
        alpha = 0.12 if is_repair else 0.35
        ax.plot_trisurf(*outline.T, triangles=triangles, alpha=alpha, linewidth=0, color=colour)
        ax.plot([], [], [], linewidth=8, alpha=2 * alpha, **style)
        return
    marker = "o" if len(outline) <= 40 and (len(outline) == 1 or not is_repair) else None
    closed = np.vstack([outline, outline[:1]])
    ax.plot(*closed.T, linestyle="--" if is_repair else "-", marker=marker, markersize=3, **style)


def plot_slack(row: Any, law: Law, rows: Array, digits: int, ax: Any) -> Any:
    """A histogram of the least slack of the rows (b, a), with the limit at zero."""
    if row.method == "worst case" and row.p < 1:
        raise ChanceError(
            f"plot(): '{row.name}' rests on Moments or Near, which name no single distribution. "
            "Pass one to check(), and plot that report."
        )
    if law.atoms is not None:
        points, masses = law.atoms.points, law.atoms.masses
    else:
        count = max(min(_DRAWS, 10**7 // max(law.dimension, len(rows))), 1000)
        points, masses = law.even_sample(count, np.random.default_rng(0)), np.full(count, 1 / count)
    slacks = -(points @ rows[:, 1:].T + rows[:, 0]).max(axis=1)
    order = np.argsort(slacks)
    shares = [min((1 - row.p) / 20, 0.002), 0.25, 0.75, 0.998]
    low, lower, upper, high = slacks[order][np.searchsorted(np.cumsum(masses[order])[:-1], shares)]
    if upper > lower:  # A heavy tail would squeeze the body into one bar.
        low, high = max(low, lower - 10 * (upper - lower)), min(high, upper + 10 * (upper - lower))
    width = (max(high, 0) - min(low, 0)) / 60 or 1
    # An edge a hair below zero, so that an atom at the limit counts as holding.
    edges = width * (np.arange(min(low, 0) // width - 1, max(high, 0) // width + 3) - 1e-4)
    heights, fails = np.histogram(slacks, edges, weights=masses)[0], edges[:-1] < -width / 2
    ax = _axes(ax)
    for chosen, colour, label in (
        (~fails, "C0", f"holds: {row.achieved:.{digits}f} (asked {row.p:.10g})"),
        (fails, _RED, f"fails: {1 - row.achieved:.{digits}f}"),
    ):
        ax.bar(edges[:-1][chosen], heights[chosen], width, align="edge", color=colour, label=label)
    ax.axvline(0, color="black", linewidth=1, label="limit")
    ax.set_title("").set(**_plain(row.name))
    ax.set_xlabel("least slack of the inequalities" if len(rows) > 1 else "slack")
    ax.set_ylabel("probability")
    ax.legend(fontsize="small")
    return ax


def plot_frontier(points: Sequence[Any], objective_name: str, ax: Any) -> Any:
    """The objective against the probability, with a mark where there is no solution."""
    ax, points = _axes(ax), sorted(points, key=lambda point: point.p)
    levels = [point.p for point in points]
    ax.plot(levels, [point.objective for point in points], marker="o")
    if missing := [point.p for point in points if math.isnan(point.objective)]:
        at_top = {"transform": ax.get_xaxis_transform(), "color": _RED, "label": "no solution"}
        ax.plot(missing, [0.95] * len(missing), "x", **at_top)
        ax.legend(fontsize="small")
    if 1 - levels[-1] < (1 - levels[0]) / 20:
        ax.set_xscale("logit")
        ax.set_xticks(levels, [f"{level:g}" for level in levels], rotation=45)
        ax.set_xticks([], minor=True)
    ax.set_xlabel("probability of holding, p")
    ax.set_ylabel("").set(**_plain(objective_name))
    ax.grid(alpha=0.3)
    return ax


def plot_risk_path(points: Sequence[Any], objective_name: str, ax: Any) -> Any:
    """The risk asked for, in-sample and held out, from the safest answer to the cheapest."""
    ax, costs = _axes(ax), [point.objective for point in points]
    for field, label, style in (
        ("asked", "asked for", {"color": "black", "linewidth": 1}),
        ("in_sample", "in-sample", {"color": "C0"}),
        ("held_out", "held out", {"color": _RED}),
        ("bound", "confidence bound", {"color": _RED, "linestyle": ":"}),
    ):
        ax.plot(costs, [getattr(point, field) for point in points], label=label, **style)
    if accepted := [point.objective for point in points if point.accepted]:
        ax.axvline(accepted[-1], color=_GREY, linestyle="--", label="last accepted")
    if costs[0] > costs[-1]:
        ax.invert_xaxis()
    ax.set_xlabel("").set(**_plain(f"{objective_name}, from safest to cheapest"))
    ax.set_ylabel("risk")
    ax.legend(fontsize="small")
    return ax


class Fan(NamedTuple):
    indices: Sequence[Any]
    medians: Array
    #: Each with the share of outcomes that it holds, and its lower and upper edge.
    bands: Sequence[tuple[float, Array, Array]]
    #: For the lower and the upper bound: a low, the middle and a high quantile, by index.
    bounds: Array


def plot_fans(fans: Mapping[tuple, Fan], count: int, name: str, ax: Any) -> Any:
    """A panel for each of the first few of ``count`` entries. Returns the axes of the first."""
    if ax is None and len(fans) > 1:
        figure, columns = _axes(None).figure, 1 + (len(fans) > 3)
        rows = math.ceil(len(fans) / columns)
        figure.clear()
        figure.set_size_inches(2.4 + 4 * columns, 0.6 + 2 * rows)
        ax = [figure.add_subplot(rows, columns, 1 + k) for k in range(len(fans))]
    axes = [_axes(each) for each in np.ravel(np.array(ax, object))]
    for number, ((key, fan), own) in enumerate(zip(fans.items(), axes)):
        _plot_fan(*fan, name, own)
        if key:
            title = ", ".join(map(str, key))
            part = f" ({number + 1} of {count:,})" * (len(fans) < count)
            own.set_title("").set(**_plain(title + part))
    axes[0].legend(fontsize="small")
    return axes[0]


def _plot_fan(
    indices: Sequence[Any],
    medians: Array,
    bands: Sequence[tuple[float, Array, Array]],
    bounds: Array,
    name: str,
    ax: Any,
) -> None:
    places = np.arange(len(indices))
    if all(isinstance(each, numbers.Real) for each in indices) and (np.diff(indices) > 0).all():
        places = np.array(indices)
        if places.dtype.kind == "i" and ax.get_xscale() == "linear":
            ax.locator_params(axis="x", integer=True)
    else:
        shown = places[:: math.ceil(len(places) / _MOST_TICKS)]
        labels = [str(indices[k]) for k in shown]
        ax.set_xticks(shown, labels, rotation=45, ha="right", parse_math=False, usetex=False)
    for number, (share, low, high) in enumerate(bands):
        style = {"color": "C0", "alpha": 0.15 * (number + 1), "linewidth": 0}
        ax.fill_between(places, low, high, label=f"{share:.0%} of outcomes", **style)
    ax.plot(places, medians, color="C0", label="median")
    for number, (low, bound, high) in enumerate(x for x in bounds if np.isfinite(x).any()):
        ax.plot(places, bound, color=_RED, linestyle="--", label=None if number else "bounds")
        if (low < high).any():
            style = {"color": _RED, "alpha": 0.12, "linewidth": 0}
            ax.fill_between(places, low, high, label="90% of a random bound", **style)
    ax.set_ylabel("").set(**_plain(name))


def plot_bars(
    names: Sequence[str], values: Sequence[float], label: str, title: str, ax: Any
) -> Any:
    """A bar for each name, from the top down."""
    ax = _axes(ax)
    ax.barh(range(len(names)), values, color=["C0" if value >= 0 else _RED for value in values])
    ax.set_yticks(range(len(names)), names, parse_math=False, usetex=False)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.axvline(0, color="black", linewidth=1)
    ax.set_xlabel(label)
    ax.set_title("").set(**_plain(title))
    return ax
