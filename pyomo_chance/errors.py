"""The package's errors and warnings."""

from __future__ import annotations

import importlib
import os
import sys
import warnings
from types import FrameType, ModuleType
from typing import Any


class ChanceError(ValueError):
    """Bad input. The message names the component, the cause and the remedy."""


class IrregularKernelError(ChanceError):
    """The paper's rows would be unsafe, and ``on_irregular="error"`` was set."""


class ChanceWarning(UserWarning):
    """The answer may be riskier, or more conservative, than it looks."""


def warn(message: str) -> None:
    """Issue a ChanceWarning that points at the user's own line."""
    libraries = (os.path.dirname(__file__), f"{os.sep}pyomo{os.sep}")
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and any(part in frame.f_code.co_filename for part in libraries):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ChanceWarning, stacklevel=level)


class blaming:
    """Put a text, or a component's ``title``, before any ChanceError raised inside."""

    def __init__(self, subject: Any) -> None:
        self.subject = subject

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if isinstance(error, ChanceError):
            title = self.subject if isinstance(self.subject, str) else self.subject.title
            if not str(error).startswith(title):
                error.args = (f"{title}: {error}",)


def listing(names: list[str], most: int = 5) -> str:
    """The first few names, quoted, for a message."""
    shown = ", ".join(f"'{name}'" for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(
            f'{purpose} needs {package}. Install it with: pip install "pyomo-chance[{extra}]" '
            f"(or: pip install {package})"
        ) from error
