"""What a subproblem comes to in many outcomes: by how much it fails, and what it costs.

Each solve also gives a plane in the features, which lies below that outcome's figure for any other
features. That is weak duality: the multipliers stay feasible, since the features are only in h.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, chunks, row_norms
from ..deadline import check_time
from ..distributions.numerics.frame import Frame
from ..lazy import scipy
from ..progress import report_progress
from .programs import INFEASIBLE, OPTIMAL, UNBOUNDED, Programs
from .subproblem import Products, Subproblem

#: In spreads: a subproblem that misses its limits by no more than this holds.
HAIR = 1e-6
# The most outcomes, and about the most numbers, that one piece of work has. Where outcomes share
# their bases, each piece must find those anew, so it is larger.
_PIECE, _SHARING_PIECE = (8192, 2**19), (2**16, 2**21)
# Past this size a basis serves few outcomes, and workers gain more from small pieces.
_MOST_SHARING = 128
_executor: ContextVar[Any] = ContextVar("executor", default=None)


class UnboundedRecourse(Exception):
    """In some outcome the cost falls without limit."""


class Results(NamedTuple):
    """One row for each outcome."""

    #: By how much it fails, in spreads; or its cost, which is NaN where it fails.
    values: Array
    #: The gradient of that in the features, with which it is ``planes @ features``.
    planes: Array
    #: Whether the plane rests on a row with a random part.
    is_random: Array
    #: The values of y. There are no columns unless they were asked for.
    decisions: Array
    #: Whether it needed a solve of its own, on average.
    solves: Array


@contextmanager
def shared_with(executor: Any) -> Iterator[None]:
    """Within this, the outcomes go to its workers. The pieces, and so the answers, are the same."""
    token = _executor.set(executor)
    try:
        yield
    finally:
        _executor.reset(token)


class AtFeatures:
    """A subproblem at given features, with its rows and its y in units of their spreads."""

    def __init__(self, subproblem: Subproblem, features: Array, frame: Frame) -> None:
        self.subproblem, self.features = subproblem, features
        spreads = row_norms(frame.factor)
        self._row_scales, self._scales = subproblem.scales(features, frame.centre, spreads)
        self._sizes = np.r_[1, np.abs(frame.centre) + spreads]

    def without(self, kept: bool = False, cost: bool = False) -> AtFeatures:
        twin, own = object.__new__(AtFeatures), self.subproblem
        vars(twin).update(vars(self), subproblem=own.without(kept, cost))
        lengths = own.equalities + own.inequalities, own.kept, own.costs
        twin._row_scales = self._row_scales[np.repeat([True, not kept, not cost], lengths)]
        return twin

    def violations(self, outcomes: Array, wants_decisions: bool = False) -> Results:
        """The least s + Σ|e|, where s loosens all inequalities and e shifts each equality."""
        return self._in_pieces(
            partial(self.without(cost=True)._violations, wants_decisions), outcomes
        )

    def costs(self, outcomes: Array, wants_decisions: bool = False) -> Results:
        """The least that its last row can be, with all the others held."""
        return self._in_pieces(partial(self._costs, wants_decisions), outcomes)

    def judged(self, outcomes: Array, decisions: Array) -> tuple[Array, Array]:
        """For given decisions in each outcome: their largest miss in spreads, and their cost."""
        own, outcomes = self.subproblem, _with_ones(outcomes)
        rows, owners, columns, values = own.recourse
        sums = scipy.sparse.csr_array(
            (values, (np.arange(len(rows)), rows)), (len(rows), own.height)
        )
        found = outcomes @ own.sides(self.features).T
        for part in chunks(len(outcomes), len(rows)):
            found[part] += (decisions[part][:, owners] * outcomes[part][:, columns]) @ sums
        costs = found[:, -1] * own.costs
        found[:, : own.equalities] = np.abs(found[:, : own.equalities])
        outside = np.maximum(own.bounds[:, 0] - decisions, decisions - own.bounds[:, 1])
        misses = (found / self._row_scales)[:, : own.height - own.costs], outside / self._scales
        return np.hstack(misses).max(axis=1), costs

    def _in_pieces(self, work: Callable[[Array], Results], outcomes: Array) -> Results:
        own = self.subproblem
        size = own.height + len(own.bounds) + own.feature_count
        is_sharing = size <= _MOST_SHARING and not own.recourse.columns.any()
        most, numbers = _SHARING_PIECE if is_sharing else _PIECE
        size = max(size, numbers // most)
        pieces = [outcomes[part] for part in chunks(len(outcomes), size, numbers)]
        executor, found = _executor.get(), []
        is_shared = executor is not None and len(pieces) > 1
        futures = [executor.submit(work, piece) for piece in pieces] if is_shared else []
        try:
            for number, piece in enumerate(pieces or [outcomes]):
                if number:
                    report_progress(f"{number * len(pieces[0]):,} of {len(outcomes):,} outcomes")
                check_time()
                found.append(futures[number].result() if futures else work(piece))
        finally:
            for future in futures[len(found) :]:
                future.cancel()
        return Results(*map(np.concatenate, zip(*found)))

    def _scaled(self) -> tuple[Products, Any, Array]:
        """The products of y, H and the bounds of y."""
        own, rows = self.subproblem, self._row_scales
        products = own.recourse
        values = products.values * self._scales[products.factors] / rows[products.rows]
        sides = scipy.sparse.csr_array(own.sides(self.features).multiply(1 / rows[:, None]))
        return products._replace(values=values), sides, own.bounds / self._scales[:, None]

    def _elastic(self) -> Programs:
        """After y come s, and the two signs of e."""
        own, (products, sides, bounds) = self.subproblem, self._scaled()
        count, equalities = len(bounds), np.arange(own.equalities)
        inequalities, added = np.arange(own.equalities, own.height), 1 + 2 * own.equalities
        rows = np.r_[inequalities, equalities, equalities, np.full(added, own.height)]
        factors = count + np.r_[0 * inequalities, 1:added, 0:added]
        values = np.repeat([-1.0, 1.0], [own.height, own.equalities + added])
        both = Products(*map(np.concatenate, zip(products, (rows, factors, 0 * rows, values))))
        bounds = np.vstack([bounds, np.tile([0, np.inf], (added, 1))])
        return Programs(both, sides, own.equalities, bounds)

    def _violations(self, wants_decisions: bool, outcomes: Array) -> Results:
        outcomes, programs = _with_ones(outcomes), self._elastic()
        found = programs.solve(outcomes)
        values = programs.costs(outcomes, found.decisions)
        values[found.statuses != OPTIMAL] = np.inf  # The bounds of some y cross.
        duals = found.duals * (values > HAIR)[:, None] / self._row_scales
        return self._results(values, duals, outcomes, found, wants_decisions)

    def _costs(self, wants_decisions: bool, outcomes: Array) -> Results:
        own, outcomes, (products, sides, bounds) = (
            self.subproblem,
            _with_ones(outcomes),
            self._scaled(),
        )
        is_cost = products.rows == own.height - 1
        unit = _cost_unit(np.abs(products.values * self._sizes[products.columns])[is_cost])
        products = products._replace(values=products.values / np.where(is_cost, unit, 1))
        programs = Programs(products, sides[:-1], own.equalities, bounds)
        found = programs.solve(outcomes)
        if (failed := np.flatnonzero(found.statuses == INFEASIBLE)).size:
            near, room = self.without(cost=True)._room_for_hairs(outcomes[failed])
            for whole, part in zip(found[:3], programs.solve(outcomes[failed[near]], room)):
                whole[failed[near]] = part
        if (found.statuses == UNBOUNDED).any():
            raise UnboundedRecourse
        values = unit * programs.costs(outcomes, found.decisions) + (outcomes @ sides[-1:].T)[:, 0]
        values = np.where(found.statuses == OPTIMAL, values * self._row_scales[-1], np.nan)
        duals = np.column_stack([unit * found.duals, np.ones(len(outcomes))])
        duals *= self._row_scales[-1] / self._row_scales
        return self._results(values, duals, outcomes, found, wants_decisions)

    def _room_for_hairs(self, outcomes: Array) -> tuple[Array, Array]:
        """Marks of the outcomes that fail by a hair, and the room that each of their rows needs."""
        own = self.subproblem
        added = self._elastic().solve(outcomes).decisions[:, len(own.bounds) :]
        is_near = added.sum(axis=1) <= HAIR
        most, below, above = np.split(added[is_near], [1, 1 + own.equalities], axis=1)
        return is_near, np.hstack([below - above, np.tile(most, own.height - own.equalities)])

    def _results(
        self, values: Array, duals: Array, outcomes: Array, found: Any, wants_decisions: bool
    ) -> Results:
        own = self.subproblem
        planes = own.slopes(duals, outcomes)
        planes[:, 0] += values - planes @ self.features
        is_random = np.abs(duals * self._row_scales) @ own.is_row_random > 1e-9
        used = len(own.bounds) * wants_decisions
        decisions = found.decisions[:, :used] * self._scales[:used]
        solves = np.full(len(values), found.solves / max(len(values), 1))
        return Results(values, planes, is_random, decisions, solves)


def _with_ones(outcomes: Array) -> Array:
    return np.column_stack([np.ones(len(outcomes)), outcomes])


def _cost_unit(sizes: Array) -> float:
    """A penalty must not hide the small costs from the solver."""
    sizes = sizes[sizes > 0]
    return float(max(sizes.min(), 1e-6 * sizes.max())) if len(sizes) else 1.0


class Policy(NamedTuple):
    """The decisions in each outcome, with what is to be kept held wherever it can be."""

    #: NaN where there is no decision. With no cost, it is zero elsewhere.
    costs: Array
    decisions: Array
    #: What keeping has added to the cost.
    extra: Array
    solves: Array


def decided(at: AtFeatures, outcomes: Array, wants_decisions: bool = False) -> Policy:
    def attempt(version: AtFeatures, chosen: Array) -> Results:
        if version.subproblem.costs:
            return version.costs(chosen, wants_decisions)
        found = version.violations(chosen, wants_decisions)
        return found._replace(values=np.where(found.values > HAIR, np.nan, 0))

    free = attempt(at.without(kept=True), outcomes)
    costs, decisions, solves = free.values.copy(), free.decisions, free.solves
    if at.subproblem.kept:
        kept = attempt(at, outcomes)
        is_kept, solves = ~np.isnan(kept.values), solves + kept.solves
        costs[is_kept], decisions[is_kept] = kept.values[is_kept], kept.decisions[is_kept]
    decisions[np.isnan(costs)] = np.nan
    return Policy(costs, decisions, costs - free.values, solves)
