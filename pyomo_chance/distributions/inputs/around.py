"""``Around``: a distribution that is given as the error of a forecast."""

from __future__ import annotations

from typing import Any

from ... import limits
from ...errors import blaming
from ...stored import Stored, stored_as


@stored_as("Around")
class Around(Stored):
    """The present value of a Param or a fixed Var, plus a random error. For ``make_chance``.

    The value stays symbolic: assign a new forecast to it, and solve again.

    Args:
        law: The distribution of the error, in any form that :class:`RandomParam` takes. A table of
            past forecast errors has one column for each entry.
        relative: Whether the outcome is the value times (1 + error).
    """

    def __init__(self, law: Any, relative: bool = False) -> None:
        with blaming("Around"):
            self.law, self.relative = law, limits.switch("relative", relative)

    @property
    def kind(self) -> str:
        return "relative" if self.relative else "absolute"

    def __repr__(self) -> str:
        return f"Around({type(self.law).__name__}, relative={self.relative})"


def placing(kind: str | None, forecast: Any) -> tuple[Any, Any]:
    """The data are the first of these, plus the second times a quantity of this kind."""
    return 0 if kind is None else forecast, forecast if kind == "relative" else 1
