"""The risk and the statistics of inequalities: on a whole table, or on draws with an error."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..distributions.inference.importance import Mixture, aimed
from ..distributions.inference.subset_simulation import Figure
from ..distributions.inference.tail_averages import REPLICATES
from ..distributions.laws.law import Law, has_moment
from ..errors import ChanceError, warn
from ..limits import LEAST_EXPRESSION_RISK, LEAST_SUBPROBLEM_RISK, MAX_SAMPLES
from ..subproblems.estimates import Cost, Draws, Estimate, affordable, from_replicates, table_of
from ..subproblems.statistics import Statistic
from .inequalities import HAIR, AtFeatures

# The draws of each replicate at first, and the points that find where it fails.
_FIRST, _PARTICLES = 512, 1024
# The standard error that is enough, as a share of a risk, or of the spread of a cost.
_RISK_ERROR, _COST_ERROR = 2e-3, 1e-3
# Below this many failures, the replicates say too little of their own error.
_FEW_FAILURES = 100
# In about microseconds, for each quantity in a draw.
_DRAW_WORK = 0.12
# Draws of an expression are cheap, so this share of a subproblem's work is precise enough.
_WORK_SHARE = 0.25
_RARE_GAP = 1e-6


class Unsolved(NamedTuple):
    """The outcomes in which the states were not found. Draws may be aimed at just those."""

    number: int
    mass: float

    @classmethod
    def of(cls, is_unsolved: Array, masses: Array) -> Unsolved:
        return cls(int(is_unsolved.sum()), float(masses @ is_unsolved))


class Risk(NamedTuple):
    estimate: Estimate
    unsolved: Unsolved


def check_is_in_reach(law: Law, p: float) -> None:
    """Refuse a risk that no draws of this law can confirm."""
    least = LEAST_EXPRESSION_RISK if law.has_scores else LEAST_SUBPROBLEM_RISK
    if table_of(law) is not None or 1 - p >= 0.99 * least:
        return
    cause = "" if law.has_scores else " of a Sampler, which cannot be moved into its tails,"
    raise ChanceError(
        f"p={p:.12g} is out of reach, since draws{cause} can confirm no risk below {least:g}. "
        f"Lower p, or give {'scenarios' if law.has_scores else 'a SciPy distribution'}."
    )


def work_of(at: AtFeatures) -> float:
    """In about microseconds, to draw one outcome and evaluate it."""
    return at.inequalities.work + _DRAW_WORK * (at.law.dimension + 1)


def risk_of(at: AtFeatures, p: float, draws: Draws) -> Risk:
    """The probability that some inequality fails, or has no value.

    More draws are taken until it is plain on which side of 1 - ``p`` that lies, or it is precise.
    """
    spreads = at.spreads()
    spreads[at.inequalities.rows :] = 0

    def figure(outcomes: Array) -> Array:
        return at.worst(outcomes, spreads).values - HAIR

    if (table := table_of(at.law)) is not None:
        worst = at.worst(table.points, spreads)
        risk = float(table.mass_of(worst.values > HAIR))
        return Risk(Estimate(risk, 0.0, risk, 0), Unsolved.of(worst.is_unsolved, table.masses))
    asked, rng = max(1 - p, LEAST_EXPRESSION_RISK), np.random.default_rng([draws.seed, 0x5D])
    mixture = _aimed(at.law, figure, asked, rng, stops_at_zero=True)
    for size in _sizes(at, mixture, asked, draws):
        drawn = list(_replicates(at, spreads, mixture, size, rng))
        found = _higher([_risk(x.values - HAIR, x.masses, mixture, asked) for x in drawn])
        is_plain = found.upper < 0.7 * asked or found.value - 6 * found.error > 1.3 * asked
        if is_plain or (found.value and found.upper <= found.value * (1 + 4 * _RISK_ERROR)):
            break
    unsolved = (Unsolved.of(x.is_unsolved.ravel(), x.masses.ravel() / REPLICATES) for x in drawn)
    return Risk(found, max(unsolved, key=lambda each: each.mass))


def _aimed(
    law: Law, figure: Figure, tail: float, rng: np.random.Generator, stops_at_zero: bool = False
) -> Mixture:
    mixture = aimed(law, figure, tail, _PARTICLES, rng, stops_at_zero)
    if mixture.has_very_many_ways:
        warn(
            "An expression has too many ways to fail to follow each. Any that comes suddenly, as "
            "with Expr_if, a count or a discrete quantity, may have been missed. Its risk or its "
            "cost may then be higher than reported. Write such ways so that they rise gradually."
        )
    return mixture


def _higher(estimates: list[Estimate]) -> Estimate:
    """It keeps the margin of the first, whose strata see further than the mixture alone."""
    found = max(estimates, key=lambda each: each.value)
    return found._replace(upper=max(found.upper, estimates[0].upper))


def _risk(values: Array, masses: Array, mixture: Mixture, asked: float) -> Estimate:
    fails = values > 0
    each = (masses * fails).sum(axis=1)
    found = from_replicates(each, each.mean(), values.size)
    upper = found.upper
    if not (fails.any() or mixture.has_seen_failure):
        upper = asked / 10
    elif fails.sum() < _FEW_FAILURES:  # Then it is below that of so many of the worst draws.
        worst = np.argsort(-values, axis=None)[: int(_with_margin(fails.sum()))]
        upper = max(upper, masses.ravel()[worst].sum() / REPLICATES)
    if fails.any() and (worth := _worth(masses[fails])) < _FEW_FAILURES:
        # Uneven weights are skewed, so most samples show too little of them and of their error.
        upper = max(upper, found.value * _with_margin(worth) / worth)
    return found._replace(upper=min(upper, 1.0))


def _worth(masses: Array) -> float:
    """How many draws of equal weight these are worth."""
    shares = masses / masses.max()
    return float(shares.sum() ** 2 / (shares @ shares))


def _with_margin(count: float) -> float:
    """A mean at which a Poisson count is seldom as low as this."""
    return count + 4 * count**0.5 + 8


def cost_of(at: AtFeatures, statistic: Statistic, draws: Draws) -> Cost:
    """A statistic of the largest inequality. In a mean, an outcome with no value is an error."""
    ones = 1.0 * (np.arange(len(at.inequalities.tape.outputs)) < at.inequalities.rows)

    def figure(outcomes: Array) -> Array:
        return at.worst(outcomes, ones).values

    spread = float(at.spreads()[0])
    if (table := table_of(at.law)) is not None:
        value = _checked(statistic, figure(table.points)[None], table.masses[None])[0]
        return Cost(Estimate(value, 0.0, value, 0), 0.0, spread)
    rng, tail = np.random.default_rng([draws.seed, 0x5E]), 1 - statistic.p
    mixture = for_statistic(_aimed(at.law, figure, tail, rng), statistic)
    for size in _sizes(at, mixture, tail, draws):
        drawn = list(_replicates(at, ones, mixture, size, rng))
        if not statistic.is_quantile:
            drawn = [each.without_far_gaps(tail) for each in drawn]
        found = _higher([each.estimate(statistic) for each in drawn])
        if found.error <= _COST_ERROR * min(spread, abs(found.value)) and found.draws >= 2**15:
            break
    for each in [] if statistic.is_quantile else drawn:
        _check_has_mean(each.values.ravel(), each.masses.ravel() / REPLICATES, statistic.p)
    return Cost(found, 0.0, spread)


def for_statistic(mixture: Mixture, statistic: Statistic) -> Mixture:
    """A mean feels the far tails, which a quantile does not."""
    return mixture if mixture.is_aimed or statistic.is_quantile else Mixture.wide(mixture.law)


def without_far_gaps(values: Array, masses: Array) -> Array:
    """Outcomes with no value count as usual ones, if they are as rare as a normal's far tail.

    The masses are shares of all that the statistic takes in.
    """
    is_gap = np.isinf(values)
    is_rare = is_gap.any() and masses[is_gap].sum() < _RARE_GAP
    return np.where(is_gap, np.median(values[~is_gap]), values) if is_rare else values


def _check_has_mean(values: Array, masses: Array, p: float) -> None:
    order = np.argsort(values)
    levels, values = 1 - np.cumsum(masses[order][::-1])[::-1], values[order]
    values = values.clip(np.interp(0.5, levels, values)) if p else values
    if not has_moment(lambda asked: np.interp(asked, levels, values), 1, 1e-4):
        raise ChanceError(
            "its tails are too heavy for a mean to be found from draws. Use a ChanceConstraint or "
            "a QuantileObjective, or bound its Vars or its distribution away from any pole."
        )


def _checked(statistic: Statistic, values: Array, masses: Array) -> Array:
    """The statistic of each row."""
    if statistic.is_quantile or np.isfinite(values).all():
        found = np.array([statistic.of(*row) for row in zip(values, masses)])
        if np.isfinite(found).all():
            return found
    share = (masses * np.isinf(values)).sum(axis=1).mean()
    raise ChanceError(
        f"it has no value with probability {share:.2g}, as at the root of a negative number. Bound "
        "its Vars, or give a distribution that keeps clear of that, such as stats.truncnorm."
    )


def _sizes(at: AtFeatures, mixture: Mixture, tail: float, draws: Draws) -> Iterator[int]:
    """Of each replicate: ever larger, up to what the work affords."""
    if draws.samples:
        yield max(
            2 ** math.floor(math.log2(max(draws.samples / REPLICATES, 32))), mixture.least_size
        )
        return
    is_plain = mixture.has_seen_failure and not mixture.is_aimed
    least = max(_FIRST, 2 * _FEW_FAILURES / tail / REPLICATES if is_plain else mixture.least_size)
    least = min(least, MAX_SAMPLES / REPLICATES / 2)
    most = affordable(
        _WORK_SHARE * draws.work / REPLICATES, work_of(at), least, max(2**15, 4 * least)
    )
    size = 2 ** math.ceil(math.log2(least))
    while size < most:
        yield size
        size *= 8
    yield most


class _Replicates(NamedTuple):
    """Independent samples, one in each row."""

    values: Array
    masses: Array
    is_unsolved: Array

    def without_far_gaps(self, tail: float) -> _Replicates:
        return self._replace(values=without_far_gaps(self.values, self.masses / REPLICATES / tail))

    def estimate(self, statistic: Statistic) -> Estimate:
        each = _checked(statistic, self.values, self.masses)
        value = statistic.of(self.values.ravel(), self.masses.ravel() / REPLICATES)
        return from_replicates(each, value, self.values.size)


def _replicates(
    at: AtFeatures, spreads: Array, mixture: Mixture, size: int, rng: np.random.Generator
) -> Iterator[_Replicates]:
    """With its strata, and without them. The one that shows more counts.

    Far from the centres, strata are blind to what no slope leads to, and a mixture to the rest.
    """
    for each in [mixture, mixture._replace(strata=None)] if mixture.strata else [mixture]:
        rows = []
        for outcomes, masses in each.samples(size, REPLICATES, rng):
            worst = at.worst(outcomes, spreads)
            rows.append((worst.values, masses, worst.is_unsolved))
        yield _Replicates(*map(np.array, zip(*rows)))
