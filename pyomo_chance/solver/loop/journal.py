"""The record of one solve: its rounds, why each tier stopped, and how long it may go on."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from typing import TextIO

from ...progress import report_progress
from ..reading.problem import Problem
from ..reading.requirement import Assessment
from .outcome import Stop


class Journal:
    def __init__(self, time_limit: float | None = None, logs: Sequence[TextIO] = ()) -> None:
        self.started, self.logs = time.monotonic(), logs
        self.deadline = self.started + (time_limit or math.inf)
        self.rounds = self.expanded = 0
        #: Whether a round was stopped by a limit among the user's options.
        self.was_limited = False
        #: The tier at work, and why each one last stopped.
        self.tier = ""
        self.stops: dict[str, Stop] = {}

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def record(
        self, problem: Problem, seen: Assessment, best_cost: float, expanded: int, remark: str
    ) -> None:
        self.rounds += 1
        self.expanded = max(self.expanded, expanded)
        sign, violated = problem.model.sign, int((seen.excess > seen.rounding).sum())
        best = "none" if best_cost == math.inf else f"{sign * best_cost:.8g}"
        report_progress(f"round {self.rounds}, {violated:,} violated, best verified {best}")
        for stream in self.logs:
            objective = sign * problem.model.objective_at(seen.x)
            print(
                f"round {self.rounds:3}  {remark or self.tier:<10} objective {objective:<14.8g}"
                f" expanded {expanded:<5} violated {violated:<5} best verified {best:<14}"
                f" {time.monotonic() - self.started:.2f} s",
                file=stream,
                flush=True,
            )
