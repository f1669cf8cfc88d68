"""The search on draws, or on a long table: the planes of each outcome stand in for its solves."""

from __future__ import annotations

from ...arrays import Array
from .. import budgets
from ..loop.outcome import Outcome, Stop
from .linear import LinearPlanner
from .nonlinear import NonlinearPlanner
from .search import Decomposition

# A share of the cost that is worth another verification.
_NOTABLE = 0.005


def run(work: Decomposition) -> Outcome:
    """Few draws at first, and more near the end. Then verify, aim anew, and repeat."""
    has_draws = any(stage.table is None for stage in work.stages)
    parts = iter(budgets.PARTS_OF_THE_DRAWS if has_draws else [1.0])
    work.use(next(parts))
    planner = NonlinearPlanner(work) if work.expressions else LinearPlanner(work)
    work.learn(x := planner.start())
    rounds = verifications = 0
    for _ in range(budgets.DECOMPOSITION_ROUNDS):
        planned, stop = planner.plan(x)
        if planned is None:
            return Outcome(stop)
        x, rounds = planned, rounds + 1
        is_right = work.learn(x) and planner.accept(x)
        if not (is_right or (rounds >= budgets.ROUNDS_ON_SAME_DRAWS and not work.is_boxed)):
            continue
        rounds = 0
        if (part := next(parts, None)) is not None:
            work.use(part)
            work.learn(x)
            continue
        if work.is_boxed:
            if work.widen_box():
                continue
            return Outcome(Stop.UNBOUNDED if _is_borne_out(work, x) else Stop.STALLED)
        holds, is_tight = work.verify(x)
        verifications += 1
        # A plan that just fails, and is much cheaper, shows that one more round will gain.
        cost = work.problem.model.objective_at(x)
        is_promising = not holds and cost < work.best.to_beat(_NOTABLE)
        is_enough = verifications >= budgets.VERIFICATIONS * (2 if is_promising else 1)
        if (holds and is_tight) or (is_enough and work.best.x is not None):
            return Outcome(Stop.SETTLED)
        if verifications >= 3 * budgets.VERIFICATIONS:
            return Outcome(Stop.STALLED)
    return Outcome(Stop.OUT_OF_ROUNDS)


def _is_borne_out(work: Decomposition, x: Array) -> bool:
    """Whether other draws agree that a plan at the edge of the widest box gains a great deal."""
    work.verify(x)
    is_borne_out = work.best.cost <= work.problem.model.objective_at(x) / 2
    work.best.forget_point()
    return is_borne_out
