"""How a search ended. Its points and its bounds are in the Incumbent."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from enum import Enum
from types import MappingProxyType
from typing import NamedTuple

from ..reading.problem import Problem
from ..reading.requirement import Assessment


class Stop(Enum):
    SETTLED = "the cuts agree with the distributions at the last point"
    CLOSED = "the bound has met the best point"
    STALLED = "further rounds brought no gain"
    NO_POINT = "no point meets the cuts"
    NO_PLAN_LEFT = "no cheaper plan is left to try"
    UNBOUNDED = "the objective improves without limit"
    OUT_OF_ROUNDS = "it used up its rounds"
    OUT_OF_NODES = "it used up its nodes"
    TOO_LARGE = "its model would be too large"
    VOUCHED_FOR = "the held-out observations confirm no cheaper point"
    NOT_VOUCHED_FOR = "the held-out observations confirm no point"


class Outcome(NamedTuple):
    stop: Stop
    #: The last point that was judged. If none is verified, it is one that fails by little.
    last: Assessment | None = None
    #: The problem whose duals are the prices, if another stood in for the one that was posed.
    priced: Problem | None = None
    #: For each constraint in a conflict: the probability asked for, and the most found.
    culprits: Mapping[str, tuple[float, float]] = MappingProxyType({})
    #: The highest probability that all chance constraints were seen to reach at one point.
    reachable: float | None = None
    #: The names of the Constraints on shortages and tail averages that are in the conflict.
    limits: Sequence[str] = ()
    #: With subproblems, no culprit is looked for.
    has_subproblems: bool = False
