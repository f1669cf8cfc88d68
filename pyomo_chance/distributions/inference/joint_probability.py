"""The probability that inequalities b + aᵀξ ≤ 0 hold together."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import Array, Matrix, chunks, dense, largest_row, row_norms
from ...lazy import scipy
from ...progress import report_progress
from ..laws.atoms import drawn
from ..laws.law import Law, cautious_level, default_sample_size
from ..laws.wasserstein import Wasserstein
from ..numerics.binomial import risk_bound
from .independent_sums import IndependentSums, lines_of


class Achieved(NamedTuple):
    """A probability, how it was found, and the count of trials behind it if it is an estimate."""

    probability: float
    method: str
    trials: int = 0


def exact_probabilities(law: Law, rows: Array) -> list[Achieved]:
    """For rows (b, a) that each stand alone, under a law that is not sampled."""
    method = "worst case" if law.is_worst_case else law.method
    trials = law.draws_used if isinstance(law, Wasserstein) else 0
    return [Achieved(float(p), method, trials) for p in law.probabilities(rows[:, 1:], -rows[:, 0])]


def exact_joint_probability(law: Law, rows: Matrix) -> Achieved | None:
    """For rows that must hold together, where their structure or the law allows."""
    fixed, directions = dense(rows[:, :1])[:, 0], rows[:, 1:]
    varies = row_norms(directions) > 0 if law.is_sampled else law.frame.varies(directions)
    flat, varying = np.flatnonzero(~varies), np.flatnonzero(varies)
    if len(flat) and (fixed[flat] + directions[flat] @ law.frame.centre > 0).any():
        return Achieved(0.0, "formula")
    if not len(varying):
        return Achieved(1.0, "formula")
    if law.is_sampled:
        return None
    if law.atoms is None and not law.is_worst_case:
        return _by_independent_sums(law, fixed[varying], directions[varying])
    rows = dense(rows[varying])
    if law.atoms is not None:
        holds = largest_row(rows, law.atoms.points) <= 0
        return Achieved(float(law.atoms.mass_of(holds)), "enumeration")
    if isinstance(law, Wasserstein):
        return Achieved(law.joint_probability(rows), "worst case", law.draws_used)
    risks = 1 - law.probabilities(rows[:, 1:], -rows[:, 0])
    return Achieved(max(1 - float(risks.sum()), 0), "worst case")


def _by_independent_sums(law: Law, fixed: Array, directions: Matrix) -> Achieved | None:
    """Rows along one line confine one sum to an interval, and independent intervals multiply."""
    lines = lines_of(law, directions, may_oppose=True)
    if lines is None:
        return None
    limits = np.full((2, lines.directions.shape[0]), np.inf)
    sides = (lines.spreads < 0).astype(int)
    rooms = -(fixed + lines.spreads * lines.offsets) / np.abs(lines.spreads)
    np.minimum.at(limits, (sides, lines.owners), rooms)
    held = np.ones(limits.shape)
    for side, sign in enumerate((1, -1)):
        if len(bounded := np.flatnonzero(np.isfinite(limits[side]))):
            sums = IndependentSums(law, sign * lines.directions[bounded])
            held[side, bounded] = sums.cdf(limits[side, bounded])
    return Achieved(float(np.prod(np.maximum(held.sum(axis=0) - 1, 0))), law.method)


def simulated_probabilities(law: Law, groups: list[Array], count: int, seed: int) -> list[Achieved]:
    """For each group of rows, the share of fresh draws in which they all hold."""
    # A stream of its own, so that these are never the draws that the rows were built on.
    rng = np.random.default_rng([seed, 0xC4EC])
    rows, starts = np.vstack(groups), np.cumsum([0, *map(len, groups[:-1])])
    held = np.zeros(len(groups), int)
    for part in chunks(count, max(len(rows), law.dimension)):
        report_progress(f"draw {part.start:,} of {count:,}")
        fails = rows[:, 1:] @ law.sample(part.stop - part.start, rng).T > -rows[:, :1]
        if len(rows) > len(groups):
            fails = np.logical_or.reduceat(fails, starts)
        held += fails.shape[1] - np.count_nonzero(fails, axis=1)
    return [Achieved(int(k) / count, "simulation", count) for k in held]


def confidence_interval(achieved: Achieved, confidence: float) -> tuple[float, float]:
    """Clopper and Pearson's interval; a single point for an exact figure."""
    if not achieved.trials:
        return achieved.probability, achieved.probability
    successes = round(achieved.probability * achieved.trials)
    count, each = achieved.trials, (1 + confidence) / 2
    return 1 - risk_bound(count - successes, count, each), risk_bound(successes, count, each)


def largest_quantile(law: Law, rows: Array, p: float) -> float:
    """The p-quantile of the largest row; an upper confidence bound where it rests on draws."""
    if not law.is_sampled:
        levels = [p, 1 - (1 - p) / len(rows)]
        low, high = (law.quantiles(rows[:, 1:], levels) + rows[:, 0]).max(axis=1)
        if high <= low:
            return float(low)

        def surplus(level: float) -> float:
            exact = exact_joint_probability(law, rows - level * np.eye(1, rows.shape[1]))
            return np.nan if exact is None else exact.probability - p

        if law.continuous and not np.isnan(at_low := surplus(low)):
            if at_low >= 0:
                return low
            return scipy.optimize.brentq(surplus, low, high) if surplus(high) > 0 else high
    atoms = law.atoms
    if atoms is None:
        size = default_sample_size(law, p, 40_000)
        atoms, p = drawn(law, size, 0), cautious_level(p, size)
    return float(atoms.tail(p).quantile((atoms.points @ rows[:, 1:].T + rows[:, 0]).max(axis=1)))
