"""The next point to judge, even from a round that has no optimum."""

from __future__ import annotations

from enum import Enum
from functools import cached_property
from typing import NamedTuple

from ...deadline import OutOfTime, check_time, seconds_left
from ...errors import ChanceError
from ..engines.master import Engine, Master, Solution, Status
from ..reading.scaling import big_m_ratio
from .separation import Separation

# An unbounded round is solved within a box of this many times the model's largest number.
_BOXES = (1e4, 1e7, 1e10)
# How far below zero, in the model's largest number, one requirement's excess may be driven.
_MOST_ROOM = 1e3
# Branch and bound takes a number this far below one for zero, and has been seen to cut off optima.
_MOST_BIG_M = 1e8


class Kind(Enum):
    #: The optimum of the rows.
    PLAIN = ""
    #: Their optimum within a box, since they are unbounded.
    BOXED = "boxed"
    #: The point that violates them least, since they are infeasible.
    ELASTIC = "elastic"


class Proposal(NamedTuple):
    solution: Solution
    kind: Kind
    #: Whether rows that exclude no true solution were proved to have none.
    is_ruled_out: bool = False


class Proposer:
    def __init__(self, master: Master, engine: Engine, separation: Separation) -> None:
        self.master, self.engine, self.separation = master, engine, separation
        self._box = 0

    @property
    def box(self) -> float:
        return _BOXES[self._box] * self.master.model.size

    def widen_box(self) -> bool:
        """False if it is already as wide as an engine can bear."""
        is_widest = self._box == len(_BOXES) - 1
        self._box += not is_widest
        return not is_widest

    def propose(self, may_give_way: bool = True) -> Proposal:
        if self.separation.only is not None:
            return self.elastic(-_MOST_ROOM * self.master.model.size)
        solution = self._solve()
        if solution.status is Status.UNBOUNDED and self.separation.seed():
            solution = self._solve()
        if solution.status is Status.INFEASIBLE and self.separation.rows.shed_margins():
            solution = self._solve()
        if solution.status is Status.UNBOUNDED:
            return self._boxed() or self.elastic(0)
        if solution.status is not Status.INFEASIBLE:
            return Proposal(solution, Kind.PLAIN)
        is_ruled_out = solution.is_proved and self.separation.is_relaxation()
        proposal = self.elastic(0) if may_give_way else Proposal(solution, Kind.PLAIN)
        return proposal._replace(is_ruled_out=is_ruled_out)

    def _boxed(self) -> Proposal | None:
        while True:
            try:
                solution = self._solve(self.box)
            except ChanceError:
                if not self._box:
                    raise
                return None
            if solution.x is not None:
                return Proposal(solution, Kind.BOXED)
            if not self.widen_box():
                return None

    def elastic(self, least: float) -> Proposal:
        """The point that violates the rows least, or has room in them as far as ``least``."""
        self.separation.rows.shed_margins()
        with self.master.giving_way(least):
            return Proposal(self._solve(), Kind.ELASTIC)

    def _solve(self, box: float | None = None) -> Solution:
        check_time()
        solution = self.engine.solve(box, seconds_left())
        if solution.x is None:
            stop_if_told(solution)
        return solution._replace(is_proved=False) if self._has_huge_big_m else solution

    @cached_property
    def _has_huge_big_m(self) -> bool:
        model = self.master.model
        return big_m_ratio(model.matrix, model.integer) > _MOST_BIG_M


def stop_if_told(solution: Solution) -> None:
    """Raise if the user's time ran out, or Ctrl-C was pressed, during a round."""
    if solution.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if solution.status is Status.OUT_OF_TIME:
        raise OutOfTime
