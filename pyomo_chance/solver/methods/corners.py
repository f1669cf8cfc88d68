"""Below one half, risk is best taken all in one place, and each such place is a local optimum."""

from __future__ import annotations

import numpy as np

from ...approximations.cuts import onto_quantile
from ...arrays import row_norms
from ..loop.search import Stop
from ..trackers.cuts import Cut, Cuts
from .attempt import Attempt

NAME = "corners"
# How many starts are tried in all, and the rounds for each.
_STARTS, _ROUNDS = 40, 10


def _unlikely(attempt: Attempt) -> list[Cuts]:
    trackers = attempt.search.tracking.of_kind(Cuts)
    return [
        each for each in trackers if each.p < 0.5 and each.shape.count == 1 and not each.is_outer
    ]


def applies(attempt: Attempt) -> bool:
    return 0 < len(_unlikely(attempt)) <= _STARTS


def run(attempt: Attempt) -> Stop:
    trackers = _unlikely(attempt)
    for tracker in trackers:
        law, (centre, factor) = tracker.law, tracker.law.frame
        widest = np.argsort(-row_norms(factor) * row_norms(tracker.shape.block[1:]), kind="stable")
        axes = np.eye(law.dimension)[widest[: max(_STARTS // len(trackers) // 2, 1)]]
        axes = np.vstack([axes, -axes])[np.tile(law.frame.spread(axes) > 0, 2)]
        for axis, quantile in zip(axes, attempt.problem.verifier.quantiles(law, axes, tracker.p)):
            tracker.forget_cuts()
            tracker.forget_curvature()
            row = tracker.shape.row_at(onto_quantile(law, centre, axis, quantile))
            tracker.cuts.append(Cut(tracker.add_row(row), row))
            if attempt.search.run(_ROUNDS) is Stop.UNBOUNDED:
                attempt.stop = Stop.UNBOUNDED
                return attempt.stop
    return Stop.STALLED
