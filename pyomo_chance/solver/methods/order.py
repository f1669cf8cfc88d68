"""The methods in the order in which they are tried."""

from __future__ import annotations

from ...errors import blaming
from ...options import logger
from ..engines.clarabel import ConeFailure
from . import blame, bound, corners, explore, polish, refine, restart, rows_alone, scenarios
from .attempt import Attempt, Method, apply

METHODS: tuple[Method, ...] = (
    refine,
    polish,
    bound,
    corners,
    restart,
    scenarios,
    explore,
    rows_alone,
    blame,
)


def optimise(attempt: Attempt, methods: tuple[Method, ...] = METHODS) -> Attempt:
    with blaming("The chance solver"):
        try:
            return apply(methods, attempt)
        except ConeFailure as failure:
            logger.debug("Clarabel ended with %s; going on with HiGHS alone.", failure)
            attempt.setup = attempt.setup.built_in()
            vars(attempt).pop("search", None)
            return apply(methods, attempt)
