"""Separation: which requirements a point calls on, and the rows that answer for each."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TypeVar

import numpy as np

from ...arrays import Array
from ..batches.batch import Batch
from ..cuts.approximation import Approximation
from ..cuts.chance_rows import ChanceRows
from ..cuts.held_points import HeldPoints
from ..cuts.kinds import curvature_model, special_rows
from ..cuts.squares import cut_squares
from ..cuts.tangents import Tangents
from ..engines.master import Master
from ..reading.problem import Problem
from ..reading.requirement import NEAR, Assessment

A = TypeVar("A", bound=Approximation)

# A margin also covers an engine's tolerance, which counts as a spread of this many units.
_ENGINE_ROOM = 0.01


class Separation:
    """A requirement has at most a cut at the centre until a point comes near. Then it is active.

    Marks are by requirement. With ``only``, those alone give way in an elastic round. No rows are
    written for those in ``skipped``.
    """

    def __init__(
        self,
        problem: Problem,
        master: Master,
        tol: float,
        only: Sequence[int] | None,
        skipped: Sequence[int],
    ) -> None:
        self.problem, self.master, self.only = problem, master, only
        count = len(problem.requirements)
        gives_way = self.marked(range(count) if only is None else only)
        self.rows = ChanceRows(problem, master, tol, gives_way)
        #: If given, the share of the risk that each sampled gradient averages over.
        self.window: float | None = None
        self._is_wanted, self._holds_points = ~self.marked(skipped), False
        #: Linear requirements are active from the start, and need no more rows.
        self.is_active, self.is_linear = np.zeros((2, count), bool)
        #: Those that only a violation can teach anything, and those with just a cut at the centre.
        self._is_passive, self._is_centred = np.zeros((2, count), bool)
        self._tangents: dict[Batch, Tangents] = {}
        #: The requirements that have rows of a special form, in the place of cuts.
        self._special: dict[int, Approximation] = {}
        for batch in problem.batches:
            self._begin(batch)

    def marked(self, numbers: Sequence[int]) -> Array:
        is_listed = np.zeros(len(self.problem.requirements), bool)
        is_listed[list(numbers)] = True
        return is_listed

    def _begin(self, batch: Batch) -> None:
        """Write the rows that need no point."""
        numbers, is_wanted = batch.numbers, self._is_wanted[batch.numbers]
        for is_chosen, cuts in batch.linear_cuts:
            self._tangents_of(batch).pool.add(is_chosen & is_wanted, cuts)
            self.is_linear[numbers[is_chosen & is_wanted]] = True
        self.is_active[numbers] = self.is_linear[numbers]
        for is_chosen, cuts in batch.first_cuts:
            self._tangents_of(batch).pool.add(
                is_chosen & is_wanted & ~self.is_linear[numbers], cuts
            )
        self._is_passive[numbers] = batch.is_piecewise_linear & batch.is_convex
        # Among integers, a wrong cut can exclude a plan without ever binding.
        is_rest = is_wanted & ~self.is_linear[numbers]
        if batch.centre_cuts is not None and is_rest.any() and not self.problem.model.integer.any():
            self._tangents_of(batch).model.write_centres(is_rest)
            self._is_centred[numbers] = is_rest
            # A central solution violates fewer of the other constraints than a vertex does.
            self.master.prefers_interior |= bool((is_rest & (batch.ranks > 1)).sum() > 1)

    def _tangents_of(self, batch: Batch) -> Tangents:
        if batch not in self._tangents:
            model = curvature_model(batch, self.rows)
            self._tangents[batch] = Tangents(batch, self.rows, model)
        return self._tangents[batch]

    def _by_batch(self, is_chosen: Array) -> Iterator[tuple[Tangents, Array]]:
        """The marked requirements that have cuts, as marks of each batch's terms."""
        is_chosen = is_chosen & ~self.marked(list(self._special))
        for place in np.unique(self.problem.batch_numbers[is_chosen]).tolist():
            batch = self.problem.batches[place]
            yield self._tangents_of(batch), is_chosen[batch.numbers]

    def _activate(self, is_new: Array) -> None:
        """Those that call for rows of a special form get them."""
        problem = self.problem
        for number in np.flatnonzero(is_new).tolist():
            batch = problem.batches[problem.batch_numbers[number]]
            if special := special_rows(batch, self.rows, number, self._holds_points):
                self.replace(special)
        self.is_active |= is_new
        self._is_centred &= ~is_new

    def replace(self, approximation: A) -> A:
        """Let rows of a special form take the place of a requirement's cuts."""
        number = approximation.number
        batch = self.problem.batches[self.problem.batch_numbers[number]]
        if batch in self._tangents:
            self._tangents[batch].release(batch.numbers == number)
        self._special[number], self._is_passive[number] = approximation, approximation.is_passive
        self.is_active[number], self._is_centred[number] = True, False
        self.rows.offsets[number] = 0
        self.rows.set_margins(number, 0.0)
        return approximation

    @property
    def expanded(self) -> int:
        """How many requirements have needed work."""
        return int((self.is_active & ~self.is_linear).sum())

    @property
    def _on_points(self) -> Array:
        return self.is_active & self.problem.is_on_points & ~self.marked(list(self._special))

    @property
    def follows_points(self) -> bool:
        """Whether some cuts smooth a law on finitely many points."""
        return bool(self._on_points.any())

    def restart_on_points(self, window: float, seen: Assessment) -> None:
        """Have those cuts follow the quantile averaged over another window, from a point."""
        for tangents, is_chosen in self._by_batch(self._on_points):
            tangents.pool.withdraw(is_chosen[tangents.pool.terms])
        self.window = window
        self._update(seen._replace(columns=None), self._on_points)  # The rows have changed.

    @property
    def held(self) -> list[HeldPoints]:
        return [each for each in self._special.values() if isinstance(each, HeldPoints)]

    def hold_points(self) -> None:
        """From now on, hold chosen points of such laws exactly."""
        self._holds_points = True
        self._activate(self._on_points)

    def seed(self, is_chosen: Array | bool = True) -> bool:
        """Activate requirements that no point has come near. False if there were none left."""
        is_new = is_chosen & self._is_wanted & ~self.is_active
        self._activate(is_new)
        for number in np.flatnonzero(is_new & self.marked(list(self._special))).tolist():
            self._special[number].seed()
        for tangents, is_seeded in self._by_batch(is_new):
            tangents.model.seed(is_seeded)
        return bool(is_new.any())

    def start_at(self, seen: Assessment, everywhere: bool = False) -> None:
        """Model the requirements that are near their limits at a point, or all of them."""
        is_near = everywhere | (seen.excess > -NEAR * seen.spread - seen.rounding)
        is_chosen = is_near & self._is_wanted & ~self.is_linear
        self._activate(is_chosen & ~self.is_active)
        self._update(seen, is_chosen)

    def update(self, seen: Assessment) -> bool:
        """Mend the rows at this point. True if none needed it."""
        is_violated, is_idle = seen.excess > seen.rounding, self._is_wanted & ~self.is_active
        is_called = is_violated | self._binds_at_centre(seen)
        is_new = is_idle & is_called
        is_settled = not is_new.any()
        if self.problem.model.cuts_squares:
            is_settled &= cut_squares(self.master, seen)
        is_old = self.is_active & (is_violated | ~self._is_passive)
        if is_called.any():  # What merely comes close is then likely to be next.
            is_new |= is_idle & ~seen.is_far_inside & (seen.spread > 0)
        self._activate(is_new)
        return self._update(seen, is_old | is_new) and is_settled

    def _update(self, seen: Assessment, is_chosen: Array) -> bool:
        self.rows.note_bounds(seen.x)
        are_right = [each.update(seen) for k, each in self._special.items() if is_chosen[k]]
        for tangents, is_own in self._by_batch(is_chosen):
            are_right.append(tangents.update(seen, is_own, self.window))
        return all(are_right)

    def _binds_at_centre(self, seen: Assessment) -> Array:
        binds = np.zeros(len(self.is_active), bool)
        for batch in self._tangents if self._is_centred.any() else ():
            if batch.centre_cuts is not None:
                values = batch.pattern.at(batch.centre_cuts[0], seen.x) / batch.units
                binds[batch.numbers] = (
                    values > seen.give * self.rows.gives_way[batch.numbers] - 1e-6
                )
        return binds & self._is_centred

    def relax(self) -> None:
        """Take out all that could exclude a true solution, so the next round gives a bound."""
        for batch in self.problem.batches:
            if batch.centre_cuts is not None or batch in self._tangents:
                self._tangents_of(batch).model.relax()
        self._is_centred[:] = False
        self.rows.set_margins(slice(None), 0.0)

    @property
    def is_outer(self) -> bool:
        """Whether the rows can be made a relaxation of the true problem."""
        is_outer = self.problem.is_convex.copy()
        is_outer[list(self._special)] = [each.is_outer for each in self._special.values()]
        return bool(is_outer[self.is_active].all())

    @property
    def is_curved(self) -> bool:
        """Whether some rows model a curvature."""
        return any(each.model.is_matched.any() for each in self._tangents.values())

    @property
    def limits_steps(self) -> bool:
        models = ((x.model, self.is_active[batch.numbers]) for batch, x in self._tangents.items())
        return any(model.limits_steps and is_active.any() for model, is_active in models)

    def is_relaxation(self, seen: Assessment | None = None, tol: float = 0.0) -> bool:
        """Whether the rows exclude no true solution that has ``tol`` spreads of room.

        Cuts at the centre may, but count for nothing in a convex program if they do not bind at
        its optimum ``seen``.
        """
        # A small shortage can be worth a great deal, so its room counts only in its own spread.
        engine_room = _ENGINE_ROOM * tol * ~self.problem.is_term
        allowed = (1e-8 + engine_room) * self.rows.units + (
            0 if seen is None else tol * seen.spread
        )
        if not self.is_outer or (self.rows.margins(slice(None)) > allowed).any():
            return False
        is_harmless = np.zeros(len(self.is_active), bool)
        if seen is not None and self.problem.model.is_linear:
            is_harmless = self._is_centred & ~self._binds_at_centre(seen)
        for batch, tangents in self._tangents.items():
            is_guessed = tangents.model.is_guessed & ~is_harmless[batch.numbers]
            if batch.centre_cuts is not None:
                is_guessed &= ~(self._is_centred[batch.numbers] & batch.centre_cuts[1])
            if is_guessed.any():
                return False
        return True
