"""What a solver's options mean for its answer, in whichever solver's words they are."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

# What solvers, and Pyomo's interfaces, call each kind of option. In lower case.
TIME_OPTIONS = ("time_limit", "timelimit", "limits/time", "sec", "seconds", "tmlim", "maxtime")
_RELATIVE = (
    *("mip_rel_gap", "mipgap", "limits/gap", "ratio", "ratiogap", "mip_tolerances_mipgap"),
    *("rel_gap", "mip_gap"),
)
_ABSOLUTE = (
    *("mip_abs_gap", "mipgapabs", "limits/absgap", "allow", "allowablegap"),
    *("mip_tolerances_absmipgap", "abs_gap"),
)
# Parts of the names of options that discard every point that is dearer than some cost.
_CUT_OFFS = (
    *("cuto", "objective_bound", "objlim", "objul", "objll"),
    *("upperobj", "lowerobj", "obj_cut"),
)
# The same for limits on nodes, iterations and solutions, and for targets.
_WORK_LIMITS = ("lim", "max", "stop", "target")
# The loosest tolerance with which a solver still proves something.
_TIGHT = 1e-5


class Gap(NamedTuple):
    """Both refer to the user's own objective, with its constant."""

    relative: float = 0.0
    absolute: float = 0.0

    @classmethod
    def among(cls, settings: Mapping[str, Any]) -> Gap:
        def largest(names: tuple[str, ...]) -> float:
            given = [value for name, value in settings.items() if name.lower() in names]
            return max((as_number(value) or 0.0 for value in given), default=0.0)

        return cls(largest(_RELATIVE), largest(_ABSOLUTE))

    def at(self, cost: float) -> float:
        """The difference from this cost that the user allows."""
        return max(self.relative * abs(cost) if self.relative else 0.0, self.absolute)


def as_number(setting: Any) -> float | None:
    """Solvers take numbers as text too. None for what is no number."""
    try:
        return float(setting)
    except (TypeError, ValueError):
        return None


def is_loosened(options: Mapping[str, Any]) -> bool:
    """Whether options make a solver answer another question, or answer it only roughly."""
    for name, given in options.items():
        name, text = name.lower(), str(given).lower()
        is_tolerance = name.endswith(("tol", "tolerance")) and "gap" not in name
        if is_tolerance and (as_number(given) or 0) > _TIGHT:
            return True
        if name == "solve_relaxation" and text not in ("false", "f", "off", "0"):
            return True
        if name == "solver" and "pdlp" in text:
            return True
    return False


def has_cut_off(options: Mapping[str, Any]) -> bool:
    """Whether "infeasible" may only mean that no point is better than some cost."""
    return any(part in name.lower() for name in options for part in _CUT_OFFS)


def has_work_limit(options: Mapping[str, Any]) -> bool:
    """Whether options may stop a solver before its end, by something other than the clock."""
    names = [
        name.lower()
        for name in options
        if name.lower() not in (*TIME_OPTIONS, *_RELATIVE, *_ABSOLUTE)
    ]
    return has_cut_off(options) or any(part in name for name in names for part in _WORK_LIMITS)
