"""The exact model of a law on few points: binaries say which outcomes are given up."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..arrays import Array, Matrix, beside, dense, stacked
from ..deadline import check_time
from ..distributions.laws.atoms import Atoms
from ..distributions.laws.derived import independent_pieces
from ..distributions.numerics.order_statistics import padded
from ..errors import ChanceError
from ..lazy import scipy
from ..limits import check_scenarios
from .big_m import scenario_big_m, tightened_box
from .inequality import Inequality
from .plan import Plan

# The risk is counted in large units, so that a solver's tolerance cannot admit one outcome more.
_RISK_UNITS = 1e3
# A solver lets a binary miss a whole number by 1e-6, which a big-M multiplies.
_LARGEST_BIG_M = 1e6
# No row covers outcomes that are rarer than this share of the risk.
_NEGLIGIBLE = 1e-6


class NoBigM(ChanceError):
    """The bounds of some features are missing, or too loose for a solver's tolerances."""

    def __init__(self, features: Array) -> None:
        super().__init__("no big-M can be derived.")
        self.features = features


def big_m_plan(
    inequalities: Sequence[Inequality], box: tuple[Array, Array], open_sizes: Array
) -> Plan:
    """Rows that hold together in scenarios of total probability at least ``p``.

    A feature with an entry in ``open_sizes`` (not NaN) is a point of the box times a number that
    has that size now, and may take any other.
    """
    scenarios, p, width = inequalities[0].law, inequalities[0].p, len(open_sizes)
    assert isinstance(scenarios, Atoms)
    masses, is_open = scenarios.masses, ~np.isnan(open_sizes)
    check_scenarios(len(masses), width * len(inequalities))
    randoms = [scenarios.points @ each.random.T for each in inequalities]
    blocks = [random + each.fixed for random, each in zip(randoms, inequalities)]
    low, high = box if is_open.any() else tightened_box(blocks, masses, p, *box)
    reach = np.maximum(-low, high)
    # An unbounded factor beside a Param costs so much that only a bound without it is chosen.
    sizes = open_sizes * np.minimum(reach, 1e100)
    big_ms, rates, looseness = [], [], 0.0
    for inequality, random, block in zip(inequalities, randoms, blocks):
        big_m, rate = scenario_big_m(random, inequality.fixed, masses, p, low, high, sizes)
        rate = rate * np.where(rate > 0, reach[is_open], 0)
        size = np.abs(block).max(axis=0) * np.nan_to_num(open_sizes, nan=1)
        largest = (big_m + rate @ open_sizes[is_open]).max()
        looseness = max(looseness, largest / (size.max() or 1))
        if looseness > _LARGEST_BIG_M:
            varies = np.ptp(random, axis=0) > 0
            raise NoBigM(np.flatnonzero(varies & (reach >= reach[varies].max())))
        big_ms.append(big_m * inequality.row_scale)
        rates.append(rate * inequality.row_scale)
    droppable = np.flatnonzero(np.any(big_ms, axis=0) | np.any(rates, axis=(0, 2)))
    switches = scipy.sparse.identity(len(masses), format="csr")[:, droppable]
    relaxations = scipy.sparse.vstack([switches.multiply(-big_m[:, None]) for big_m in big_ms])
    all_rates, binary_of = np.vstack(rates), {s: k for k, s in enumerate(droppable.tolist())}
    opened = np.flatnonzero(is_open).tolist()
    scales = np.repeat([each.row_scale for each in inequalities], len(masses))
    return Plan(
        "scenario",
        "estimated" if scenarios.observations else "exact",
        beside(np.vstack(blocks) * scales[:, None], relaxations),
        np.tile(scenarios.points, (len(blocks), 1)),
        max(inequality.rank for inequality in inequalities),
        accuracy=0.0,
        definitions=_budget(masses[droppable], p, width) if len(droppable) else None,
        bounds=np.tile([0.0, 1.0], (len(droppable), 1)),
        binaries=len(droppable),
        owners=np.repeat(np.arange(len(blocks)), len(masses)),
        scales=scales,
        open_terms=[
            (row, opened[k], -float(all_rates[row, k]), binary_of[row % len(masses)])
            for row, k in np.argwhere(all_rates).tolist()
        ],
    )


def _budget(masses: Array, p: float, first: int) -> Array:
    """The outcomes given up, whose columns start at ``first``, weigh no more than the risk."""
    counts = masses / masses.min()
    if counts.max() < _RISK_UNITS and np.allclose(counts, counts.round(), rtol=1e-12, atol=0):
        weights, allowed = counts.round(), float(math.floor(padded((1 - p) / masses.min())))
    else:
        weights, allowed = _RISK_UNITS * masses / (1 - p), padded(_RISK_UNITS)
    return np.r_[-allowed, np.zeros(first - 1), weights][None]


class Levels:
    """Random right-hand sides, in the extended form of Luedtke, Ahmed and Nemhauser (2010).

    Each row must cover its own quantile, and has a variable for each higher level that it may
    leave uncovered. Outcomes that pass the same levels are merged into one pattern.
    """

    def __init__(self, inequalities: Sequence[Inequality]) -> None:
        self.inequalities, scenarios = inequalities, inequalities[0].law
        assert isinstance(scenarios, Atoms)
        tail, self.levels = scenarios.tail(inequalities[0].p), []
        ranks = np.zeros((len(scenarios.points), len(inequalities)), np.int32)
        for k, inequality in enumerate(inequalities):
            values = scenarios.points @ dense(inequality.random[[0]])[0]
            self.levels.append(np.unique(values[values >= tail.quantile(values)]))
            ranks[:, k] = np.searchsorted(self.levels[k], values)
        exposed = ranks.any(axis=1)
        self.patterns, owners = np.unique(ranks[exposed], axis=0, return_inverse=True)
        self.masses = np.bincount(owners.ravel(), scenarios.masses[exposed], len(self.patterns))
        self.scenarios, self.steps = scenarios, sum(len(each) - 1 for each in self.levels)

    @property
    def binaries(self) -> int:
        """Either the patterns or the steps must be binary, and the others then follow."""
        return min(len(self.patterns), self.steps)

    def plan(self, p: float) -> Plan:
        """The rows, at the level of the inequalities or at a higher ``p``."""
        width, count = len(self.inequalities[0].fixed), len(self.patterns)
        first_step, first_pattern = width + count, width
        if self.steps < count:
            first_step, first_pattern = width, width + self.steps
        rows, order, starts = step_rows(self.inequalities, self.levels, first_step)
        patterns, which = self.patterns.nonzero()
        steps = starts[which] + self.patterns[patterns, which] - 1
        definitions = [order, _at_most(steps, first_pattern + patterns)]
        definitions += [_budget(self.masses, p, first_pattern)] if count else []
        return Plan(
            "scenario",
            "estimated" if self.scenarios.observations else "exact",
            rows,
            self.scenarios.points,
            1,
            accuracy=0.0,
            definitions=stacked(*definitions) if count else None,
            bounds=np.tile([0.0, 1.0], (count + self.steps, 1)),
            binaries=self.binaries,
            owners=np.arange(len(self.levels)),
            scales=np.array([each.row_scale for each in self.inequalities]),
        )


def step_rows(
    inequalities: Sequence[Inequality], levels: Sequence[Array], first: int
) -> tuple[Matrix, Matrix, Array]:
    """Rows that cover their highest level, less the steps that are left uncovered.

    Also the rows that leave the higher steps first, and the column of each row's lowest step.
    """
    counts = [len(each) - 1 for each in levels]
    starts, owners = first + np.cumsum([0, *counts]), np.repeat(np.arange(len(levels)), counts)
    fixed = np.array([inequality.fixed for inequality in inequalities])
    fixed[:, 0] += [each[-1] for each in levels]
    columns, heights = np.arange(first, starts[-1]), np.concatenate(list(map(np.diff, levels)))
    steps = scipy.sparse.csr_array((-heights, (owners, columns)), (len(levels), starts[-1]))
    scales = np.array([[inequality.row_scale] for inequality in inequalities])
    rows = beside(fixed, steps[:, fixed.shape[1] :])
    lower = columns[:-1][np.diff(owners) == 0]
    return scipy.sparse.csr_array(rows).multiply(scales).tocsr(), _at_most(lower, lower + 1), starts


def _at_most(smaller: Array, larger: Array) -> Matrix:
    """Rows that keep some columns at or below others."""
    rows = np.tile(np.arange(len(smaller)), 2)
    entries = np.repeat([1.0, -1.0], len(smaller)), (rows, np.r_[smaller, larger])
    return scipy.sparse.csr_array(entries, (len(smaller), np.r_[0, smaller, larger].max() + 1))


def independent_levels_plan(inequalities: Sequence[Inequality]) -> Plan | None:
    """Exact rows for right-hand sides on separate discrete laws, whose log-probabilities add up."""
    law, p, width = inequalities[0].law, inequalities[0].p, len(inequalities[0].fixed)
    pieces, levels, logs = independent_pieces([law]), [], []
    piece_of, unused = np.empty(law.dimension, int), set(range(len(pieces)))
    for number, (_, places) in enumerate(pieces):
        piece_of[places] = number
    for inequality in inequalities:
        check_time()
        direction = dense(inequality.random[[0]])[0]
        own = set(piece_of[direction != 0].tolist())
        if len(own) != 1 or not own <= unused:
            return None
        unused -= own
        part, places = pieces[own.pop()]
        if (atoms := part.atoms) is None:
            return None
        values, owners = np.unique(atoms.points @ direction[places], return_inverse=True)
        below = np.cumsum(np.bincount(owners.ravel(), atoms.masses))
        kept = slice(
            np.searchsorted(below, p - 1e-12), np.searchsorted(below, 1 - _NEGLIGIBLE * (1 - p)) + 1
        )
        levels.append(values[kept])
        logs.append(np.log(below[kept]))
    rows, order, _ = step_rows(inequalities, levels, width)
    losses = np.concatenate(list(map(np.diff, logs)))
    allowed = sum(each[-1] for each in logs) - math.log(p)
    budget = np.r_[-allowed, np.zeros(width - 1), losses][None] * _RISK_UNITS / (1 - p)
    return Plan(
        "scenario",
        "exact",
        rows,
        np.empty((0, law.dimension)),
        1,
        accuracy=0.0,
        definitions=stacked(order, budget),
        bounds=np.tile([0.0, 1.0], (len(losses), 1)),
        binaries=len(losses),
        owners=np.arange(len(levels)),
        scales=np.array([each.row_scale for each in inequalities]),
    )
