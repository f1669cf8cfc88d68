"""The user's ``time_limit``, which long computations look at between their steps."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_deadline: ContextVar[float] = ContextVar("pyomo_chance_deadline", default=math.inf)


class OutOfTime(Exception):
    """The time limit has been reached. What was computed so far stays valid."""


@contextmanager
def ending_at(deadline: float) -> Iterator[None]:
    """Within this, ``check_time`` raises once the monotonic clock has passed the deadline."""
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


def seconds_left() -> float:
    return _deadline.get() - time.monotonic()


def check_time() -> None:
    if seconds_left() <= 0:
        raise OutOfTime
