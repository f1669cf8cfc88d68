"""Holding Ctrl-C back while work is under way that must not be cut in two."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def holding_interrupts(may_insist: bool) -> Iterator[threading.Event]:
    """Ctrl-C only sets the event. With ``may_insist``, a second one interrupts as usual."""
    pressed = threading.Event()
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield pressed
        return

    def note(*_: Any) -> None:
        if may_insist and pressed.is_set():
            raise KeyboardInterrupt
        pressed.set()

    try:
        signal.signal(signal.SIGINT, note)
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
