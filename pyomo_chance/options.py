"""Declaring and checking the options of the solver and the transformations."""

from __future__ import annotations

import difflib
import logging
from collections.abc import Callable
from typing import Any

from pyomo.common.config import ConfigDict, ConfigValue

from .errors import ChanceError, listing

logger = logging.getLogger("pyomo.contrib.chance")
timing_logger = logging.getLogger("pyomo.common.timing.chance")


def option(default: Any, domain: Callable[[Any], Any] | None, description: str) -> ConfigValue:
    """A documented entry for a CONFIG."""
    return ConfigValue(default=default, domain=domain, description=description)


def one_of(name: str, *choices: str) -> Callable[[Any], str]:
    """A check that the option ``name`` is among some choices."""

    def choice(given: Any) -> str:
        if not isinstance(given, str) or given not in choices:
            raise ChanceError(f"{name}={given!r} is unknown. Choose from {listing(list(choices))}.")
        return given

    return choice


def configured(declared: ConfigDict, given: dict[str, Any]) -> ConfigDict:
    """The options, checked one by one so that an error is short and names its option."""
    for name in given:
        if name not in declared:
            close = difflib.get_close_matches(name, list(declared), 1)
            hint = f"Did you mean '{close[0]}'? " if close else ""
            raise ChanceError(
                f"there is no option '{name}'. {hint}The options are {', '.join(declared)}."
            )
    try:
        config = declared()
        for name, value in given.items():
            config[name] = value
        config.value()  # Pyomo checks a default only when it is first read.
    except ValueError as error:
        cause = error.__context__
        is_ours = isinstance(cause, (ChanceError, KeyboardInterrupt))  # Pyomo wraps even that.
        raise (cause if cause and is_ours else ChanceError(str(error))) from None
    return config
