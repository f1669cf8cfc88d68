"""The probability that inequalities b + aᵀξ ≤ 0 hold together."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import Array, chunks, unit_rows
from ...lazy import scipy
from ...progress import report_progress
from ..laws.atoms import drawn
from ..laws.elliptical import Elliptical, WorstCase
from ..laws.law import Law, cautious_level, default_sample_size
from ..laws.product import Product
from ..laws.wasserstein import Wasserstein
from ..numerics.binomial import risk_bound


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


def exact_joint_probability(law: Law, rows: Array) -> Achieved | None:
    """For rows that must hold together, where their structure or the law allows."""
    varies = law.frame.spread(rows[:, 1:]) > 0 if not law.is_sampled else rows[:, 1:].any(axis=1)
    if (rows[~varies, 0] + rows[~varies, 1:] @ law.frame.centre > 0).any():
        return Achieved(0.0, "formula")
    rows = rows[varies]
    if not len(rows):
        return Achieved(1.0, "formula")
    if law.is_sampled:
        return None
    if law.atoms is not None:
        points, holds = law.atoms.points, np.empty(len(law.atoms.points), bool)
        for part in chunks(len(points), len(rows)):
            holds[part] = (points[part] @ rows[:, 1:].T + rows[:, 0]).max(axis=1) <= 0
        return Achieved(float(law.atoms.mass_of(holds)), "enumeration")
    if isinstance(law, Wasserstein):
        return Achieved(law.joint_probability(rows), "worst case", law.draws_used)
    if isinstance(law, WorstCase):
        risks = 1 - law.probabilities(rows[:, 1:], -rows[:, 0])
        return Achieved(max(1 - float(risks.sum()), 0), "worst case")
    # Rows along one line confine one sum to an interval; independent intervals multiply.
    lengths, units = np.linalg.norm(rows[:, 1:], axis=1), unit_rows(rows[:, 1:])
    leads = units[np.arange(len(units)), (units != 0).argmax(axis=1)]
    signs = np.sign(leads)
    firsts, owners = distinct_rows(units * signs[:, None])
    lines = units[firsts] * signs[firsts, None]
    if not are_independent(law, lines):
        return None
    limits = np.full((2, len(lines)), np.inf)
    np.minimum.at(limits, ((signs < 0).astype(int), owners), -rows[:, 0] / lengths)
    held = np.ones(limits.shape)
    for side, sign in enumerate((1, -1)):
        bounded = np.isfinite(limits[side])
        if bounded.any():
            held[side, bounded] = law.probabilities(sign * lines[bounded], limits[side, bounded])
    return Achieved(float(np.prod(np.maximum(held.sum(axis=0) - 1, 0))), law.method)


def distinct_rows(units: Array) -> tuple[Array, Array]:
    """The place of the first of each kind, and the kind of each."""
    keys = units.round(13) + 0.0
    _, firsts, owners = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return firsts, owners.ravel()


def are_independent(law: Law, lines: Array) -> bool:
    """Whether the sums along these directions are known to be independent."""
    lines = lines[lines.any(axis=1)]
    if len(lines) <= 1:
        return True
    if isinstance(law, Product):
        parts = zip(law.parts, law.places)
        return all(are_independent(part, lines[:, place]) for part, place in parts)
    if isinstance(law, Elliptical) and np.isinf(law.df):
        scores = unit_rows(lines @ law.frame.factor)
        return np.allclose(scores @ scores.T, np.eye(len(lines)), rtol=0, atol=1e-12)
    return False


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
            is_between = at_low < 0 < surplus(high)
            return (
                scipy.optimize.brentq(surplus, low, high)
                if is_between
                else low
                if at_low >= 0
                else high
            )
    atoms = law.atoms
    if atoms is None:
        size = default_sample_size(law, p, 40_000)
        atoms, p = drawn(law, size, 0), cautious_level(p, size)
    return float(atoms.tail(p).quantile((atoms.points @ rows[:, 1:].T + rows[:, 0]).max(axis=1)))
