"""Rows for any term, from its values at some points.

T is convex, and grows in proportion to r. So if r = Σ λₖrₖ with λ ≥ 0, then T(r) ≤ Σ λₖT(rₖ). The
points are an anchor, some steps from it along each axis, and both signs of each axis. The rows are
safe everywhere, and exact at those points.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array, Matrix, beside, chunks, dense, row_norms, stacked
from ..lazy import scipy
from .plan import Plan
from .terms import TermInequality

# As shares of the anchor's spread. The first ones are the last to be given up.
_STEPS = np.array([0.3, 0.1, 1, 0.03])
# An anchor whose spread is below this share of its size gives no scale.
_HEDGED = 1e-4


def hull_plan(term: TermInequality, features: Array | None, most: int) -> Plan:
    """From about ``most`` values of T, or two for each axis. The anchor is r at ``features``.

    The auxiliary variables are the weight Λ of the anchor y₀, and a move μ for each step δ along
    each signed axis e. Then y = Λy₀ + Σ μe, and Σ μ/δ ≤ Λ. The axis itself is an endless step.
    """
    zonoid, (coordinates, axes) = term.law, _coordinates(term)
    size, sparse = coordinates.shape[0], scipy.sparse.csr_array
    anchor = coordinates @ (np.ones(len(term.fixed)) if features is None else features)
    random = anchor[: -zonoid.count]
    random *= np.linalg.norm(random) > _HEDGED * np.abs(anchor).max()
    anchor /= np.linalg.norm(random) or np.abs(anchor).max() or 1
    row, signed = anchor @ axes, scipy.sparse.vstack([axes, -axes], "csr")
    spread = float(zonoid.frame.spread(row))
    steps = _STEPS[: max(most // (2 * size) - 1, 0)] * (spread if spread > _HEDGED else 1)

    def values(start: Array | float, step: float) -> Array:
        parts = chunks(2 * size, zonoid.dimension)
        return np.concatenate([zonoid.values(start + step * dense(signed[x])) for x in parts])

    at_anchor = zonoid.values(row[None])[0]
    slopes = [values(0, 1), *((values(row, step) - at_anchor) / step for step in steps)]
    bound = np.r_[term.fixed, term.unit * np.r_[at_anchor, np.concatenate(slopes)]]
    plan = term.plan("hull", bound[None], is_exact=False)
    moves = [-sign * scipy.sparse.identity(size) for _ in slopes for sign in (1, -1)]
    sums = scipy.sparse.hstack([coordinates / term.unit, -sparse(anchor[:, None]), *moves], "csr")
    weights = np.repeat(np.r_[0, 1 / steps], 2 * size)
    total = np.r_[np.zeros(len(term.fixed)), -1, weights]
    plan.definitions = stacked(sparse(sums), total[None]) * term.definition_scale
    # T rises with the mean of each branch, so a bound on that will do, and it may be nonlinear.
    plan.equalities = size - zonoid.count
    plan.bounds = np.tile([0, np.inf], (1 + len(weights), 1))
    plan.is_focused = features is not None
    return plan


def _coordinates(term: TermInequality) -> tuple[Matrix, Matrix]:
    """Y and E with r = (Yf)ᵀE: first axes of zero mean and unit spread, then each branch's mean.

    The former are the random terms of the features, or else the quantities, if those are fewer.
    """
    zonoid, sparse = term.law, scipy.sparse.csr_array
    law, count = zonoid.law, zonoid.count
    centring = beside(-law.mean[:, None], scipy.sparse.identity(law.dimension))
    centred = sparse(scipy.sparse.block_diag([centring] * count))
    random = sparse(scipy.sparse.hstack([sparse(branch[:, 1:]) for branch in term.branches]))
    features, quantities = map(np.unique, random.nonzero())
    if len(features) <= len(quantities):
        coordinates = sparse(scipy.sparse.identity(len(term.fixed), format="csr"))[features]
        axes = random[features] @ centred
    else:
        coordinates, axes = sparse(random.T)[quantities], centred[quantities]
    spreads = row_norms(axes @ zonoid.frame.factor)
    spreads = np.where(spreads > 0, spreads, 1)[:, None]
    firsts = sparse(scipy.sparse.kron(np.eye(count), np.eye(1, 1 + law.dimension)))
    return (
        sparse(scipy.sparse.vstack([coordinates.multiply(spreads), sparse(term.means)])),
        sparse(scipy.sparse.vstack([axes.multiply(1 / spreads), firsts])),
    )
