"""What a solve has achieved so far, and how long it may go on."""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Sequence
from typing import TextIO

from ...arrays import Array
from ...progress import report_progress
from ..reading.problem import Problem
from ..reading.requirement import Assessment


class OutOfTime(Exception):
    """The user's time limit has been reached. Nothing else looks at the clock."""


class Incumbent:
    """The best verified point and the best bound, as costs to be minimised."""

    def __init__(self, time_limit: float | None = None, logs: Sequence[TextIO] = ()) -> None:
        self.started, self.logs = time.monotonic(), logs
        self.deadline = self.started + (time_limit or math.inf)
        self.x: Array | None = None
        self.cost, self.bound = math.inf, -math.inf
        self.rounds = self.expanded = 0
        #: The method at work, and the share of the cost that the user lets an answer miss by.
        self.method, self.allowed_gap = "", 0.0
        self._constant, self._unit = 0.0, 1.0

    def aside(self) -> Incumbent:
        """A blank one with the same deadline, for work on another problem."""
        blank = copy.copy(self)
        blank.x, blank.cost, blank.bound, blank.logs = None, math.inf, -math.inf, ()
        return blank

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def offer(self, problem: Problem, seen: Assessment) -> float:
        """Keep the point if it is verified and the best so far. Returns its cost if verified."""
        seen, model = problem.tightened(seen), problem.model
        if not seen.is_verified or not model.holds(seen.x):
            return math.inf
        cost = model.objective_at(seen.x)
        if cost < self.cost:
            self.x, self.cost = seen.x, cost
            self._constant, self._unit = model.cost[0], model.cost_unit
        return cost

    def offer_bound(self, bound: float) -> None:
        self.bound = max(self.bound, bound)

    def allowance(self, tol: float) -> float:
        """The difference in cost that counts for nothing at this tolerance."""
        share = max(tol * abs(self.cost - self._constant), self.allowed_gap * abs(self.cost))
        return share + 1e-9 * self._unit + 1e-14 * abs(self.cost)

    def is_closed(self, tol: float) -> bool:
        """Whether the bound proves the best point optimal."""
        return self.x is not None and self.cost - self.bound <= self.allowance(tol)

    def log(self, problem: Problem, seen: Assessment, expanded: int, remark: str | None) -> None:
        self.rounds += 1
        self.expanded = max(self.expanded, expanded)
        sign, violated = problem.model.sign, int((seen.excess > seen.rounding).sum())
        best = "none" if self.x is None else f"{sign * self.cost:.8g}"
        report_progress(f"round {self.rounds}, {violated:,} violated, best verified {best}")
        for stream in self.logs:
            objective = sign * problem.model.objective_at(seen.x)
            print(
                f"round {self.rounds:3}  {remark or self.method:<10} objective {objective:<14.8g}"
                f" expanded {expanded:<5} violated {violated:<5} best verified {best:<14}"
                f" {time.monotonic() - self.started:.2f} s",
                file=stream,
                flush=True,
            )
