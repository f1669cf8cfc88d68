"""The methods in the order in which they are tried."""

from __future__ import annotations

from dataclasses import replace

from ...errors import blaming
from ...options import logger
from ..engines.clarabel import ConeFailure
from . import (
    additive,
    blame,
    bound,
    certify,
    corners,
    explore,
    levels,
    likeliest,
    polish,
    refine,
    restart,
    rows_alone,
    scenarios,
)
from .attempt import Attempt, Method, apply

#: The nodes of branch and bound for each round of a solve that is only a step to another.
STEP_NODES = 500
METHODS: tuple[Method, ...] = (
    levels,
    additive,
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
    """Solve a problem. Some are solved by a sequence of others."""
    if likeliest.applies(attempt):
        attempt.incumbent.method = likeliest.NAME
        attempt.stop = attempt.stops[likeliest.NAME] = likeliest.run(attempt, optimise)
        return attempt
    if certify.applies(attempt):
        attempt.incumbent.method = certify.NAME
        attempt.stop = attempt.stops[certify.NAME] = certify.run(attempt, optimise_step)
        return attempt
    with blaming("The chance solver"):
        try:
            return apply(methods, attempt)
        except ConeFailure as failure:
            logger.debug("Clarabel ended with %s; going on with HiGHS alone.", failure)
            attempt.setup = attempt.setup.built_in()
            vars(attempt).pop("search", None)
            return apply(methods, attempt)


def optimise_step(attempt: Attempt) -> Attempt:
    """Solve one of such a sequence, where neither a proof nor a culprit is of use."""
    attempt.setup = replace(attempt.setup, node_limit=STEP_NODES)
    return optimise(attempt, tuple(each for each in METHODS if each not in (bound, blame)))
