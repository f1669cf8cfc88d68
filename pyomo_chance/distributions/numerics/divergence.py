"""A Kullback–Leibler ball. Only whether an outcome fails counts, so it acts on a coin's bias."""

from __future__ import annotations

import math
from functools import lru_cache

from ...lazy import scipy


def _divergence(risk: float, log_nominal: float) -> float:
    failing = risk * (math.log(risk) - log_nominal)
    return failing + (1 - risk) * (math.log1p(-risk) - math.log1p(-math.exp(log_nominal)))


@lru_cache(maxsize=1024)
def nominal_risk(p: float, divergence: float) -> float:
    """The nominal risk at which the worst law in the ball holds with probability ``p``."""
    risk = 1 - p
    if not divergence or not risk:
        return risk
    highest = math.log(risk)
    if _divergence(risk, highest) >= divergence:  # It is lost in rounding.
        return risk
    lowest = highest - (divergence - p * math.log(p)) / risk - 1
    root = scipy.optimize.brentq(lambda x: _divergence(risk, x) - divergence, lowest, highest)
    return math.exp(root)


def worst_probability(nominal: float, divergence: float) -> float:
    """The least probability in the ball, of what has this nominal one."""
    if not divergence or not 0 < nominal < 1:
        return nominal
    risk, most = 1 - nominal, 1 - 1e-15

    def surplus(worst: float) -> float:
        return _divergence(worst, math.log(risk)) - divergence

    if risk >= most or surplus(most) <= 0:
        return 0.0
    if surplus(risk) >= 0:
        return nominal
    return 1 - scipy.optimize.brentq(surplus, risk, most, xtol=1e-16)
