"""How far from the optimum the user lets an answer be, however that was said."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

# What solvers, and Pyomo's interfaces, call each kind. In lower case.
_RELATIVE = (
    *("mip_rel_gap", "mipgap", "limits/gap", "ratio", "ratiogap", "mip_tolerances_mipgap"),
    *("rel_gap", "mip_gap"),
)
_ABSOLUTE = (
    *("mip_abs_gap", "mipgapabs", "limits/absgap", "allow", "allowablegap"),
    *("mip_tolerances_absmipgap", "abs_gap"),
)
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
            return max((float(value) for value in given if value is not None), default=0.0)

        return cls(largest(_RELATIVE), largest(_ABSOLUTE))

    def at(self, cost: float) -> float:
        """The difference from this cost that the user allows."""
        return max(self.relative * abs(cost) if self.relative else 0.0, self.absolute)


def is_loosened(options: Mapping[str, Any]) -> bool:
    """Whether options make a solver answer another question, or answer it only roughly."""
    for name, given in options.items():
        name, is_number = name.lower(), isinstance(given, (int, float))
        is_tolerance = name.endswith(("tol", "tolerance")) and "gap" not in name
        if is_tolerance and is_number and given > _TIGHT:
            return True
        if (name == "solve_relaxation" and given) or (name == "solver" and "pdlp" in str(given)):
            return True
    return False
