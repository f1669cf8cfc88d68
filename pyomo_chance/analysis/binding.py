"""Where a solved chance constraint binds: the outcome, and how fast its limit moves with ``p``."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..approximations.cuts import sample_boundary
from ..approximations.shares import risk_shares, standardised
from ..arrays import Array, largest_row, row_norms
from ..components.chance.ambiguity import divergence_of, shifts_along, worst_law
from ..components.chance.enforcement import nominal_level
from ..components.forms.form import Form
from ..distributions.inference.joint_probability import exact_joint_probability
from ..distributions.laws.atoms import Atoms
from ..distributions.laws.law import Law, default_sample_size, onto_values
from ..distributions.laws.product import independent
from ..distributions.numerics.divergence import nominal_risk, worst_probability
from ..distributions.numerics.terms import evaluate_all
from ..solver.reading.verifier import Verifier

# The share of the risk, either side of p, over which a slope is measured: from exact quantiles,
# and from draws or observations.
_NARROW, _WIDE = 0.02, 0.3


class Binding(NamedTuple):
    #: The outcome of the quantities, before any function is applied to them.
    point: Array
    #: For each inequality, the room that it needs for each unit of p.
    rates: Array
    #: On atoms, the next probability that the answer can have. The rates are averages up to it.
    next_p: float | None = None


def binding(form: Form, p: float, multipliers: Array, verifier: Verifier) -> Binding:
    law, divergence = worst_law(form, p), divergence_of(form)
    level = nominal_level(law, p, divergence)
    point, rates, next_level = _at_level(form, law, level, multipliers, verifier)
    if not divergence or p == 1:
        return Binding(point, rates, next_level)
    if next_level is None:
        step = _NARROW * min(p, 1 - p)
        low, high = (nominal_risk(each, divergence) for each in (p + step, p - step))
        return Binding(point, rates * (high - low) / (2 * step))
    now = _present_level(form, law)
    gain = (next_p := worst_probability(next_level, divergence)) - worst_probability(
        now, divergence
    )
    return Binding(point, rates * (next_level - now) / (gain or 1), next_p)


def _present_level(form: Form, law: Law) -> float:
    rows = form.evaluated()[0]
    rows[:, 0] -= 1e-7 * law.frame.spread(rows[:, 1:])
    exact = exact_joint_probability(law, rows)
    return 1.0 if exact is None else exact.probability


def _units(form: Form, law: Law) -> Array:
    """For each inequality, the spread that decisions of about one give it."""
    scales = np.r_[0, row_norms(law.frame.factor)]
    moves = [any(not factor.is_fixed() for factor in feature) for feature in form.features]
    sizes = form.parameter_sizes() * moves
    spreads = (np.abs(values) * sizes[rows] * scales[k] for rows, k, values in form.inequalities)
    return np.array([each.max(initial=0) for each in spreads])


def _at_level(form: Form, law: Law, p: float, multipliers: Array, verifier: Verifier) -> Binding:
    rows = form.evaluated()[0]
    standard, rates = standardised(law, rows, _units(form, law)), np.zeros(len(rows))
    if not len(standard.rows):
        return Binding(independent(form.parts()).frame.centre, rates)
    dearest, next_p = int(np.argmax(np.abs(multipliers[standard.varying] * standard.scales))), None
    direction = standard.rows[dearest, 1:]
    slope: float | Array
    if p == 1:
        point, slope = form.support().gradient(direction, p), math.nan
    elif len(standard.rows) == 1:
        point, slope, next_p = _alone(law, direction, p, verifier)
    elif law.has_only_moments:  # Each of n rows holds with probability 1 - (1 - p) / n.
        count = sum(map(bool, form.equal_risks(p)))
        alone = [_alone(law, row[1:], 1 - (1 - p) / count, verifier) for row in standard.rows]
        point, slope = alone[dearest][0], np.array([each[1] for each in alone]) / count
    else:
        boundary = verifier.boundary(law, standard.rows, p, _WIDE)
        point, slope = (
            risk_shares(law, standard.rows, boundary).points[dearest],
            boundary.decay / (1 - p),
        )
        if law.atoms is not None and _is_discrete(law.atoms):
            slope, next_p = _step(
                Atoms(largest_row(standard.rows, law.atoms.points)[:, None], law.atoms.weights),
                np.ones(1),
                p,
            )
    rates[standard.varying] = slope * standard.scales
    if form.terms is not None:
        point = _underlying(form, standard.rows, dearest, p)
    else:
        point = point + shifts_along(form, direction)
    return Binding(point, rates, next_p)


def _is_discrete(law: Law) -> bool:
    return (
        not law.continuous
        and not law.is_sampled
        and (not law.observations or law.atoms is None or law.atoms.has_repeats())
    )


def _alone(
    law: Law, direction: Array, p: float, verifier: Verifier
) -> tuple[Array, float, float | None]:
    is_smooth = law.continuous and not law.is_sampled
    known = verifier.guide(law, p) if law.is_sampled else law
    width = (_NARROW if is_smooth else _WIDE) * min(p, 1 - p)
    low, quantile, high = known.quantiles(direction[None], [p - width, p, p + width])[:, 0]
    if is_smooth:
        point = law.gradient(direction, p)
    else:
        boundary = verifier.boundary(law, np.r_[0, direction][None], p, _WIDE)
        point = boundary.weights @ boundary.points
    slope, next_p = (
        _step(law, direction, p) if _is_discrete(law) else ((high - low) / 2 / width, None)
    )
    if next_p is not None and law.atoms is not None:
        on_limit = np.isclose(law.atoms.points @ direction, quantile, rtol=1e-9, atol=1e-9)
        point = np.average(law.atoms.points[on_limit], 0, law.atoms.masses[on_limit])
    return onto_values(law, point[None], direction[None], np.array([quantile]))[0], slope, next_p


def _step(law: Law, direction: Array, p: float) -> tuple[float, float]:
    """The rise to the next value over the probability that it gains, and the level there."""
    levels, values = [p], list[Array]()
    for _ in range(2):
        values.append(
            law.quantiles(direction[None], [min(levels[-1] + 1e-9 * len(values), 1 - 1e-12)])[0]
        )
        levels.append(float(law.probabilities(direction[None], values[-1] + 1e-9)[0]))
    gain = levels[2] - levels[1]
    return (float((values[1] - values[0])[0]) / gain if gain > 0 else 0.0), levels[2]


def _underlying(form: Form, rows: Array, dearest: int, p: float) -> Array:
    """Of the draws near the limit, the one whose functions come nearest to their mean there."""
    base, p = independent(form.parts()), min(p, 0.9999)
    points = base.draws(default_sample_size(base, p, 3000), 0)
    images = evaluate_all(form.terms or (), points)
    near = sample_boundary(
        Atoms(np.c_[images, points]), np.c_[rows, np.zeros((len(rows), base.dimension))], p, _NARROW
    )
    images, points = np.split(near.points, [images.shape[1]], axis=1)
    owned = (images @ rows[:, 1:].T + rows[:, 0]).argmax(axis=1) == dearest
    owned |= not owned.any()
    offsets = (images - images[owned].mean(axis=0)) / np.maximum(images.std(axis=0), 1e-300)
    return points[np.argmin(np.where(owned, (offsets**2).sum(axis=1), np.inf))]
