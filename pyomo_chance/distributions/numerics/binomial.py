"""What a count of failures in independent trials shows of their probability."""

from __future__ import annotations

import math

from ...lazy import scipy


def observations_needed(p: float, confidence: float) -> int:
    """The fewest for which even the worst one bounds the p-quantile with this confidence."""
    return math.ceil(math.log(1 - confidence) / math.log(p) - 1e-9)


def allowed_failures(count: int, p: float, confidence: float) -> int:
    """The most failures in ``count`` trials that still show the risk to be at most 1 - p."""
    failures = int(scipy.stats.binom.ppf(1 - confidence, count, 1 - p))
    is_allowed = scipy.special.bdtr(failures, count, 1 - p) <= (1 - confidence) * (1 + 1e-12)
    return failures - (not is_allowed)


def risk_bound(failures: int, count: int, confidence: float) -> float:
    """Clopper and Pearson's upper bound on the risk."""
    if failures >= count:
        return 1.0
    return float(scipy.special.betaincinv(failures + 1, count - failures, confidence))
