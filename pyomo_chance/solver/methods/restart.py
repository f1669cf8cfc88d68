"""Rows that turn make local optima, and an equal split of the risk may lie near a better one."""

from __future__ import annotations

from ..loop.search import Stop
from ..trackers.joint import Joint
from . import polish, refine
from .attempt import Attempt, apply

NAME = "restart"
# With more rows than this, an equal split is too far from any optimum to help.
_MOST_ROWS = 10


def applies(attempt: Attempt) -> bool:
    shapes = [each.shape for each in attempt.search.tracking.trackers.values()]
    joint = [shape for shape in shapes if Joint.applies(attempt.problem, shape)]
    if attempt.incumbent.x is None:
        return bool(joint)
    return any(shape.count <= _MOST_ROWS and not shape.is_right_hand_side for shape in joint)


def run(attempt: Attempt) -> Stop:
    problem, incumbent = attempt.problem, attempt.incumbent
    split = Attempt(problem.with_rows_apart(split_risk=True), attempt.setup, incumbent.aside())
    rough = apply((refine, polish), split).incumbent
    if rough.x is None or rough.cost >= incumbent.cost:
        return split.stop
    seen, again = problem.assess(rough.x), Attempt(problem, attempt.setup, incumbent)
    incumbent.offer(problem, seen)
    again.search.tracking.start_at(seen)
    attempt.stop = apply((refine, polish), again).stop
    return attempt.stop
