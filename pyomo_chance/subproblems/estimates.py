"""How often a subproblem holds, and what it costs: on a whole table, or on draws with an error."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Array, chunks
from ..distributions.inference.importance import Mixture
from ..distributions.inference.tail_averages import REPLICATES, STANDARD_ERRORS
from ..distributions.laws.atoms import Atoms
from ..distributions.laws.law import Law
from ..distributions.numerics.binomial import observations_needed, risk_bound
from ..limits import LEAST_SUBPROBLEM_RISK, MAX_SCENARIOS
from .outcomes import HAIR, AtFeatures, decided
from .statistics import Statistic
from .subproblem import Subproblem

#: In about microseconds: what one estimate may take, if the model needs no other.
WORK = 3e6
# The draws that show how much work each takes.
_PILOT = 256
# The fewest draws that should fall into a tail, and how many are enough; and enough for a mean.
_LEAST_IN_TAIL, _ENOUGH_IN_TAIL, _ENOUGH = 200, 20_000, 2**16
# Below this many failures, the replicates say too little of their own error.
_FEW_FAILURES, _CONFIDENCE = 100, 0.9995
# The draws that look for costs beyond the highest in a sample.
_FAR_DRAWS = 512
KEEPING_IS_DEARER = (
    "in some outcomes, keeping a ChanceConstraint on recourse Vars costs more than breaking it. "
    "The cost counts that, but the choice of a plan does not, so a plan may be too dear, or be "
    "missed. Put a price on breaking it that makes that a last resort."
)


class Draws(NamedTuple):
    """Which outcomes to use where a law has no table."""

    seed: int = 0
    #: How many. By default, as many as ``work`` affords.
    samples: int | None = None
    work: float = WORK
    #: The fewest that will do, whatever the work.
    least: int = 0


class Estimate(NamedTuple):
    value: float
    #: Its standard error, and a value that the truth passes once in 2,000. A table has no error.
    error: float
    upper: float
    #: How many draws it rests on; zero for a table.
    draws: int


class Cost(NamedTuple):
    #: NaN if there is no decision in some outcome.
    estimate: Estimate
    #: The mean of what has been added by keeping the rows that may be broken.
    extra: float
    #: The standard deviation over the outcomes.
    spread: float

    @property
    def has_extra(self) -> bool:
        return self.extra > HAIR * self.spread + 1e-12


def table_of(law: Law) -> Atoms | None:
    """All its outcomes, if they are few enough to solve."""
    if not law.dimension:
        return Atoms(np.zeros((1, 0)))
    atoms = law.atoms
    if atoms is None or (len(atoms.points) > MAX_SCENARIOS and not atoms.from_data):
        return None
    return law.remember("distinct", lambda: atoms.distinct() if atoms.has_repeats() else atoms)


def work_of(subproblem: Subproblem, solves: float) -> float:
    """For one outcome, given the share of outcomes that need a solve of their own."""
    size = subproblem.height + len(subproblem.bounds)
    return 0.8 + 0.04 * (size + subproblem.feature_count) + solves * (25 + 0.6 * size)


def affordable(work: float, each: float, least: float, most: float) -> int:
    """A power of two."""
    return 2 ** max(math.floor(math.log2(min(work / each, most))), math.ceil(math.log2(least)))


def _samples(at: AtFeatures, law: Law, tail: float, draws: Draws, solves: float) -> Iterator[Array]:
    """Independent Sobol samples side by side, in pieces that are small enough to hold."""
    each, least = (
        work_of(at.subproblem, solves),
        max(_LEAST_IN_TAIL / tail, _PILOT * REPLICATES, draws.least),
    )
    most = max(_ENOUGH_IN_TAIL / tail, _ENOUGH)
    size = max((draws.samples or affordable(draws.work, each, least, most)) // REPLICATES, 1)
    rng = np.random.default_rng([draws.seed, 0x5B])
    for part in chunks(REPLICATES, size * (law.dimension + at.subproblem.feature_count)):
        yield np.vstack([law.even_sample(size, rng) for _ in range(REPLICATES)[part]])


def draws_to_confirm(p: float) -> int:
    """So many that ``p`` is confirmed if none of them fails."""
    return observations_needed(p, _CONFIDENCE)


def _pilot(law: Law) -> Array:
    return law.even_sample(_PILOT, np.random.default_rng(0))


def risk_of(at: AtFeatures, law: Law, p: float, draws: Draws) -> Estimate:
    """The probability that it fails. With a cost, it also fails where that is above zero."""

    def judged(outcomes: Array) -> tuple[Array, float]:
        if not at.subproblem.costs:
            found = at.violations(outcomes)
            return found.values > HAIR, found.solves.mean()
        policy = decided(at, outcomes)
        return ~(policy.costs <= HAIR * np.nanstd(np.r_[0, policy.costs])), policy.solves.mean()

    if (table := table_of(law)) is not None:
        risk = float(table.mass_of(judged(table.points)[0]))
        return Estimate(risk, 0.0, risk, 0)
    pieces = _samples(
        at, law, max(1 - p, LEAST_SUBPROBLEM_RISK) if p < 1 else 1e-3, draws, judged(_pilot(law))[1]
    )
    fails = np.concatenate([judged(piece)[0] for piece in pieces])
    found = from_replicates(fails.reshape(REPLICATES, -1).mean(axis=1), fails.mean(), len(fails))
    if fails.sum() < _FEW_FAILURES:
        return found._replace(upper=risk_bound(int(fails.sum()), len(fails), _CONFIDENCE))
    return found


def cost_of(at: AtFeatures, law: Law, statistic: Statistic, draws: Draws) -> Cost:
    """A statistic of its cost, with the decisions that would be made in each outcome."""
    table = table_of(law)
    if table is None:
        solves = decided(at, _pilot(law)).solves.mean()
        pieces = _samples(at, law, 1 - statistic.p or 1e-3, draws, solves)
    policies = (decided(at, piece) for piece in (pieces if table is None else [table.points]))
    costs, extras = map(np.concatenate, zip(*((x.costs, x.extra) for x in policies)))
    masses = np.full(len(costs), 1 / len(costs)) if table is None else table.masses
    if np.isnan(costs).any():
        return Cost(Estimate(math.nan, math.nan, math.nan, len(costs) * (table is None)), 0.0, 0.0)
    value = statistic.of(costs, masses)
    estimate = Estimate(value, 0.0, value, 0)
    if table is None:
        own = masses[: len(costs) // REPLICATES] * REPLICATES
        each = [statistic.of(part, own) for part in costs.reshape(REPLICATES, -1)]
        beyond = 0.0 if statistic.is_quantile else _mean_excess(at, law, costs.max(), draws)
        estimate = from_replicates(np.array(each), value, len(costs), beyond / (1 - statistic.p))
    spread = math.sqrt(masses @ (costs - masses @ costs) ** 2)
    return Cost(estimate, float(masses @ extras), spread)


def _mean_excess(at: AtFeatures, law: Law, highest: float, draws: Draws) -> float:
    """E max(cost - highest, 0), which a rare and steep penalty can hide from a sample."""
    if not law.has_scores:
        return 0.0
    outcomes, masses = next(
        Mixture.wide(law).samples(_FAR_DRAWS, 1, np.random.default_rng([draws.seed, 0x5C]))
    )
    return float(masses @ np.fmax(decided(at, outcomes).costs - highest, 0))


def from_replicates(figures: Array, value: float, draws: int, rough: float = 0.0) -> Estimate:
    """``rough`` is a part of it that the draws lack, and that is known only to a half."""
    error = math.hypot(figures.std(ddof=1) / math.sqrt(REPLICATES), rough / 2)
    value = float(value + rough)
    return Estimate(value, error, value + STANDARD_ERRORS * error, draws)
