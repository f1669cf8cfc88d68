"""What is worked out only once for each of the user's calls, in which the model cannot change."""

from __future__ import annotations

import sys
from typing import Any

_NOTES = "_pyomo_chance_notes"


def notes_of_call(subject: str) -> dict[int, Any]:
    """These last until Pyomo or this package returns to the user, who may then edit the model."""
    frame: Any = sys._getframe()
    while frame.f_back is not None and _is_library(frame.f_back):
        frame = frame.f_back
    return frame.f_locals.setdefault(_NOTES, {}).setdefault(subject, {})


def _is_library(frame: Any) -> bool:
    return frame.f_globals.get("__name__", "").partition(".")[0] in ("pyomo", "pyomo_chance")
