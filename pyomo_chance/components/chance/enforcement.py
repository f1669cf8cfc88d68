"""The law and the level that a chance constraint is enforced with."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...distributions.inference.holdout import LEAST_TO_LEARN
from ...distributions.laws.law import Law
from ...distributions.laws.support import Support
from ...distributions.numerics.binomial import allowed_failures, observations_needed
from ...distributions.numerics.divergence import nominal_risk
from ...errors import ChanceError
from ...geometry.span import spanning_rows
from ...limits import MAX_SAMPLES
from ..forms.form import Feature, Form
from .ambiguity import divergence_of, is_ambiguous, worst_law
from .chance_data import ChanceConstraintData
from .observations import check_rows_are_draws, sample_of


class Enforcement(NamedTuple):
    law: Law
    p: float
    #: Given if no level will do, so that the answer must be tested on rows that are held out.
    confidence: float | None = None
    #: The Kullback–Leibler radius that ``p`` has been raised for.
    divergence: float = 0.0


def enforcement(constraint: ChanceConstraintData) -> Enforcement:
    """Its own law and ``p``, unless certainty, ``Near`` or ``confidence`` asks for more."""
    form, p = constraint.form, constraint.p
    assert not form.is_by_outcome, "It has no rows (b, a)."
    if not is_ambiguous(form):
        return _enforcement(form, form.law(), p, constraint.confidence)
    law, divergence = worst_law(form, p), divergence_of(form)
    if constraint.confidence and law.observations and law.is_worst_case:
        raise ChanceError(
            "Near(wasserstein=...) cannot be combined with confidence=. Leave out one."
        )
    level = nominal_level(law, p, divergence)
    least = _least_risk(law)
    # Where every outcome weighs more than the least risk, all lower risks mean the same.
    is_settled = law.atoms is not None and not law.least_risk and law.atoms.masses.min() > 2 * least
    if divergence and p < 1 and not is_settled and nominal_risk(p, divergence) < least:
        raise ChanceError(
            f"with kl={divergence:g}, p={p:g} is out of reach: the nominal risk would have to "
            f"be below {least:g}, which is as far as quantiles can be computed. "
            "Lower kl or p, or give p=1 if the support is bounded."
        )
    return _enforcement(form, law, level, constraint.confidence)._replace(divergence=divergence)


def nominal_level(law: Law, p: float, divergence: float) -> float:
    """The level that gives ``p`` in a Kullback–Leibler ball, as far as it can be computed."""
    if not divergence or p == 1:
        return p
    return 1 - max(nominal_risk(p, divergence), _least_risk(law))


def _least_risk(law: Law) -> float:
    """Nearer to one, a level would lose its digits, or no allowed sample could confirm it."""
    return max(law.least_risk, 12 / MAX_SAMPLES if law.is_sampled else 1e-14)


def _enforcement(form: Form, law: Law, p: float, confidence: float | None) -> Enforcement:
    if confidence is not None:
        check_rows_are_draws(form)
    if p < 1 and min(p, 1 - p) < law.least_risk * 0.99:
        raise ChanceError(
            f"p={p:.16g} lies further out than its quantiles can be computed, which is to a tail "
            f"of {law.least_risk:g}. Give a less extreme p, or p=1 if the support is bounded."
        )
    if confidence is None or not law.observations:
        return Enforcement(form.support(), Support.LEVEL) if p == 1 else Enforcement(law, p)
    if p == 1:
        raise ChanceError("no number of observations can confirm p=1. Lower p.")
    law, signs = law.remember("sample", lambda: sample_of(form).whole()), _signs(form)
    # A direction that the data cannot influence needs no split: an order statistic bounds it.
    each = 1 - (1 - confidence) / (signs or 1)
    needed = observations_needed(p, each) + LEAST_TO_LEARN * (not signs)
    if law.observations < needed:
        raise ChanceError(
            f"{law.observations:,} observations are too few for p={p:.10g} with confidence="
            f"{confidence:.10g}: at least {needed:,} are needed. Add data, or ask for less."
        )
    if not signs:
        return Enforcement(law, p, confidence)
    failures = law.remember((p, each), lambda: allowed_failures(law.observations, p, each))
    return Enforcement(law, 1 - (failures + 0.5) / law.observations)


def _signs(form: Form) -> int:
    """How many directions a(u) can take in a single inequality: 1, 2, or 0 if endlessly many."""
    random = form.matrices(0)[1]
    basis = spanning_rows(random, 1) if len(form.inequalities) == 1 else None
    if basis is None or len(basis) > 1:
        return 0
    along = random @ basis[0] if len(basis) else np.zeros(0)
    signs = {np.sign(x) * _sign(feature) for x, feature in zip(along, form.features) if x}
    return 1 if len(signs) <= 1 and 0 not in signs else 2


def _sign(feature: Feature) -> int:
    """The sign that a feature has whatever the data are, or zero."""
    sign = 1
    for factor in feature:
        if factor.is_potentially_variable():
            low, high = factor.bounds if factor.is_variable_type() else (None, None)
            sign *= 1 if low is not None and low >= 0 else -(high is not None and high <= 0)
        else:
            sign *= int(math.copysign(1, factor(exception=False) or 1))
    return sign
