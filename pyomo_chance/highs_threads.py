"""What solvers share with the rest of the process: HiGHS's threads, and the standard output."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_turn = threading.RLock()


@contextmanager
def own_highs_threads() -> Iterator[None]:
    """HiGHS keeps its pool of threads after a run, and refuses a later run of another size."""
    _stop_highs_threads()
    try:
        yield
    finally:
        _stop_highs_threads()


def _stop_highs_threads() -> None:
    highs = getattr(sys.modules.get("highspy"), "Highs", None)
    if highs is not None:
        highs.resetGlobalScheduler(True)


@contextmanager
def one_at_a_time() -> Iterator[None]:
    """Pyomo's solvers redirect the output of the whole process, so two threads would deadlock."""
    with _turn:
        yield


def _forget_other_threads() -> None:
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):  # A child has no threads, and would wait for them for ever.
    os.register_at_fork(before=_stop_highs_threads, after_in_child=_forget_other_threads)
