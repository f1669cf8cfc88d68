"""One self-erasing line of progress, for work that outlasts a few seconds."""

from __future__ import annotations

import os
import shutil
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TextIO, TypeVar

T = TypeVar("T")

DELAY = 2.0
INTERVAL = 0.25


class _Line(threading.Thread):
    """Redraws from a thread, so that the clock runs during a long call to a solver."""

    def __init__(self, title: str, stream: TextIO) -> None:
        super().__init__(daemon=True)
        self.title, self.stream, self.status = title, stream, ""
        self.finished = threading.Event()

    def run(self) -> None:
        started, width = time.monotonic(), 0
        self.finished.wait(DELAY)
        while not self.finished.is_set():
            text = f"{self.title} [{time.monotonic() - started:.0f} s] {self.status}"
            text = text[: shutil.get_terminal_size().columns - 1]
            self._write("\r" + text.ljust(width))
            width = len(text)
            self.finished.wait(INTERVAL)
        if width:
            self._write("\r" + " " * width + "\r")

    def _write(self, text: str) -> None:
        self.stream.write(text)
        self.stream.flush()


_outermost: ContextVar[_Line | None] = ContextVar("pyomo_chance_progress", default=None)


def _is_watched(stream: TextIO | None) -> bool:
    if stream is None or os.environ.get("PYOMO_CHANCE_PROGRESS") == "0":
        return False
    return type(stream).__module__.startswith("ipykernel") or stream.isatty()


@contextmanager
def showing_progress(title: str, enabled: bool = True) -> Iterator[None]:
    """Show progress on a terminal or in a notebook. Nested work reports to the outer line."""
    if _outermost.get() is not None:
        yield
        return
    line = _Line(title, sys.stderr)
    token = _outermost.set(line)
    if enabled and _is_watched(sys.stderr):
        line.start()
    try:
        yield
    finally:
        _outermost.reset(token)
        line.finished.set()
        if line.is_alive():
            line.join()


def report_progress(status: str, title: str | None = None) -> None:
    """Say what is being done now. A ``title`` restricts the news to that line."""
    line = _outermost.get()
    if line is not None and title in (None, line.title):
        line.status = status


def counted(items: Sequence[T], name: str) -> Iterator[T]:
    """Go through items, saying how far the work has come."""
    for number, item in enumerate(items):
        report_progress(f"{name} {number + 1:,} of {len(items):,}")
        yield item
