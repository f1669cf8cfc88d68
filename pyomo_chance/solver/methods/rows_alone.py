"""Each row of a joint constraint must reach ``p`` by itself, which can prove infeasibility."""

from __future__ import annotations

from ..loop.search import Stop
from . import refine
from .attempt import Attempt, apply

NAME = "rows alone"


def applies(attempt: Attempt) -> bool:
    return bool(attempt.problem.joint) and attempt.incumbent.x is None and not attempt.is_infeasible


def run(attempt: Attempt) -> Stop:
    problem = attempt.problem.with_rows_apart(split_risk=False)
    relaxed = apply((refine,), Attempt(problem, attempt.setup, attempt.incumbent.aside()))
    attempt.is_infeasible = relaxed.is_infeasible
    attempt.incumbent.offer_bound(relaxed.incumbent.bound)
    return relaxed.stop
