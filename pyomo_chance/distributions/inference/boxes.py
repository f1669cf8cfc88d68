"""Limits that a law passes with next to no probability."""

from __future__ import annotations

from functools import partial

import numpy as np

from ...arrays import Array, chunks
from ..laws.law import Law, default_sample_size

# A law that is only sampled gets a box from its draws, if they leave out no more than this share
# of the risk. That is a quarter of the margin with which its points are verified.
_UNSEEN, _FAILING_DRAWS = 5e-3, 40_000
_OWN_SEED = 0xB0C5


def box(law: Law, outside: float, p: float) -> Array:
    """Lower and upper limits on ξ - centre, passed with probability at most ``outside`` in all.

    A limit that cannot be shown is infinite. One that only draws can show has the error of a
    sample for ``p``.
    """
    return law.remember(("box", outside, p), partial(_box, law, outside, p))


def _box(law: Law, outside: float, p: float) -> Array:
    size, centre = law.dimension, law.frame.centre
    each, ends = outside / (2 * size), np.array(law.limits, float) - centre
    if law.is_sampled:
        return _of_sampled(law, each, p, ends)
    if each > law.least_risk:
        for part in chunks(size, size):
            axes = np.eye(part.stop - part.start, size, part.start)
            below, above = np.split(law.quantiles(np.vstack([-axes, axes]), [1 - each])[0], 2)
            ends[:, part] = np.array([-below, above]) - centre[part]
    return ends


def _of_sampled(law: Law, each: float, p: float, ends: Array) -> Array:
    centre, count = law.frame.centre, default_sample_size(law, p, _FAILING_DRAWS)
    for k in range(law.dimension):
        marginal = law.select([k])
        if not marginal.is_sampled:  # A copula knows its marginals.
            ends[:, k] = box(marginal, 2 * each, p)[:, 0] + marginal.frame.centre[0] - centre[k]
    if np.isinf(ends).any() and 2 * law.dimension / count <= _UNSEEN * (1 - p):
        seen = law.even_sample(count, np.random.default_rng(_OWN_SEED)) - centre
        ends = np.where(np.isinf(ends), 2 * np.array([seen.min(axis=0), seen.max(axis=0)]), ends)
    return ends


def sum_limits(law: Law, directions: Array, within: Array, each: float) -> Array:
    """Lower and upper limits on cᵀ(ξ - centre), for each row c.

    Inside the box ``within``, each is passed with probability at most ``each``.
    """
    both = np.vstack([-directions, directions])
    with np.errstate(invalid="ignore"):
        terms = np.where(both > 0, both * within[1], np.where(both < 0, both * within[0], 0))
    reach = terms.sum(axis=1)
    if each > 1e-15:
        reach = np.minimum(reach, law.quantile_bound(both, 1 - each) - both @ law.frame.centre)
    return reach.reshape(2, -1) * [[-1], [1]]
