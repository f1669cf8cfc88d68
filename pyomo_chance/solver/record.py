"""What a solve has achieved so far, and how long it may go on."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator

from ..arrays import Array
from ..progress import report_progress
from .problem import Assessment, Problem


class OutOfTime(Exception):
    """The time limit, or a limit of the engine, has been reached."""


class Record:
    """The best verified point and the best bound, as costs to be minimised."""

    def __init__(self, time_limit: float | None, tee: bool) -> None:
        self.started, self.tee = time.monotonic(), tee
        self.deadline = self.started + (time_limit or math.inf)
        self.x: Array | None = None
        self.cost, self.bound = math.inf, -math.inf
        self.rounds = self.expanded = 0
        self._constant, self._unit = 0.0, 1.0

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    @contextlib.contextmanager
    def for_at_most(self, seconds: float) -> Iterator[None]:
        """Give an optional stage this long. Running out ends the stage, and not the solve."""
        deadline = self.deadline
        self.deadline = min(deadline, time.monotonic() + seconds)
        try:
            yield
        except OutOfTime:
            if self.deadline == deadline:
                raise
        finally:
            self.deadline = deadline

    def offer(self, problem: Problem, seen: Assessment) -> float:
        """Keep the point if it is verified and the best so far. Returns its cost if verified."""
        seen = problem.tightened(seen)
        if not seen.is_verified:
            return math.inf
        cost = problem.program.objective_at(seen.x)
        if cost < self.cost:
            self.x, self.cost = seen.x, cost
            self._constant, self._unit = problem.program.cost[0], problem.program.cost_unit
        return cost

    def is_closed(self, tol: float) -> bool:
        """Whether the bound proves the best point optimal."""
        allowed = tol * abs(self.cost - self._constant) + 1e-9 * self._unit + 1e-14 * abs(self.cost)
        return self.x is not None and self.cost - self.bound <= allowed

    def log(self, problem: Problem, seen: Assessment, stage: str, expanded: int) -> None:
        self.rounds += 1
        self.expanded = max(self.expanded, expanded)
        sign, violated = problem.program.sign, int((seen.excess > seen.rounding).sum())
        best = "none" if self.x is None else f"{sign * self.cost:.8g}"
        report_progress(f"round {self.rounds}, {violated:,} violated, best verified {best}")
        if self.tee:
            objective = sign * problem.program.objective_at(seen.x)
            print(
                f"round {self.rounds:3}  {stage:<9} objective {objective:<14.8g}"
                f" expanded {expanded:<5} violated {violated:<5} best verified {best:<14}"
                f" {time.monotonic() - self.started:.2f} s",
                flush=True,
            )
