"""The stated limits, and the checks on numbers that users pass as options."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np

from .errors import ChanceError

MAX_DIRECTIONS = 100_000
MAX_VERTICES = 200_000
MAX_VERTEX_RANK = 6
MAX_SAMPLES = 20_000_000
MAX_DRAWN_NUMBERS = 200_000_000
MAX_SIMULATED_TESTS = 5_000_000_000
MAX_SCENARIOS = 100_000
MAX_SCENARIO_COEFFICIENTS = 10_000_000
MAX_RULE_SLOPES = 500_000
MAX_JOINT_COEFFICIENTS = 50_000_000
MAX_TERM_BRANCHES = 64
MAX_SUBPROBLEM_REQUIREMENTS = 2_000
LEAST_SUBPROBLEM_RISK = 1e-4
LEAST_EXPRESSION_RISK = 1e-8
MAX_STATES = 200
MIN_TOL = 1e-8


def probability(p: Any, or_one: bool = False) -> float:
    """``p`` as a float strictly between 0 and 1, or else exactly 1 where that has a meaning."""
    if isinstance(p, bool) or not isinstance(p, numbers.Real):
        raise ChanceError(f"p must be a number between 0 and 1, such as p=0.95, not {p!r}.")
    if 0 < float(p) < 1 or (or_one and p == 1):
        return float(p)
    if 1 < float(p) < 100:
        remedy = f"It is not a percentage: write p={float(p) / 100:.10g}."
    elif p == 1:
        remedy = "For near certainty use a value such as p=0.9999."
    else:
        remedy = "Give the probability of holding, such as p=0.95."
    strictly = "between 0 and 1, and not be 0" if or_one else "strictly between 0 and 1"
    raise ChanceError(f"p must lie {strictly}, but p={p}. {remedy}")


def confidence(value: Any) -> float:
    """The option ``confidence``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ChanceError(f"confidence={value!r} is no probability below 1. Give one such as 0.99.")
    return float(value)


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """The option ``name`` as an int within its limits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise ChanceError(f"{name} must be a whole number, not {value!r}.")
    number = int(value)  # type: ignore[call-overload]
    if number < least:
        raise ChanceError(f"{name}={number} is too small. Raise {name} to at least {least}.")
    if number > most:
        raise ChanceError(f"{name}={number:,} is past the limit of {most:,}. Lower {name}.")
    return number


def positive_number(name: str, value: Any) -> float:
    """The option ``name`` as a positive float."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) > 0:
        raise ChanceError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def switch(name: str, value: Any) -> bool:
    """The option ``name``, for which any other number is likely a misplaced argument."""
    if not isinstance(value, (bool, np.bool_)):
        raise ChanceError(f"{name}={value!r} is not True or False. Give one.")
    return bool(value)


def tolerance(value: Any) -> float:
    """The option ``tol``."""
    if not MIN_TOL <= positive_number("tol", value) <= 1:
        raise ChanceError(f"tol={value} is past its limits. Give tol between {MIN_TOL} and 1.")
    return float(value)


def direction_count(value: Any) -> int:
    """The option ``directions``."""
    return whole_number("directions", value, 4, MAX_DIRECTIONS)


def vertex_count(value: Any) -> int:
    """The option ``max_vertices``."""
    return whole_number("max_vertices", value, 4, MAX_VERTICES)


def sample_count(value: Any) -> int:
    """The option ``samples``."""
    return whole_number("samples", value, 1, MAX_SAMPLES)


def seed_number(value: Any) -> int:
    """The option ``seed``."""
    return whole_number("seed", value, 0)


def check_draws(samples: int, dimension: int, option: str = "samples") -> None:
    """Refuse a sample that would not fit in memory."""
    if samples * dimension > MAX_DRAWN_NUMBERS:
        raise ChanceError(
            f"{samples:,} draws of {dimension:,} random quantities are past the limit of "
            f"{MAX_DRAWN_NUMBERS:,} numbers. Lower {option}."
        )


def check_scenarios(count: int, width: int) -> None:
    """Refuse more scenario rows than a model can bear."""
    if count > MAX_SCENARIOS or count * width > MAX_SCENARIO_COEFFICIENTS:
        raise ChanceError(
            f"{count:,} scenarios of {width:,} coefficients are past the limit of "
            f"{MAX_SCENARIOS:,} scenarios and {MAX_SCENARIO_COEFFICIENTS:,} coefficients. Lower "
            "samples, or use chance.kernel_polyhedral or the chance solver."
        )


def check_joint_size(count: int) -> None:
    """Refuse a joint constraint whose inequalities times its quantities would not fit in memory."""
    if count > MAX_JOINT_COEFFICIENTS:
        raise ChanceError(
            f"its inequalities times its random quantities make {count:,} coefficients, past the "
            f"limit of {MAX_JOINT_COEFFICIENTS:,}. Only one-sided limits on independent continuous "
            "right-hand sides may have more. Split it, and share the risk among the parts."
        )


def executor(given: Any) -> Any:
    if given is not None and not hasattr(given, "submit"):
        raise ChanceError(
            f"executor={given!r} has no submit(). Give a concurrent.futures executor."
        )
    return given
