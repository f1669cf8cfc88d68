"""Exact rows for a subproblem on a finite law: a copy of it for each scenario."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, Matrix, beside, dense, stacked
from ..distributions.laws.atoms import Atoms
from ..distributions.numerics.order_statistics import padded
from ..lazy import scipy
from ..limits import check_scenarios
from ..subproblems.planes import Planes
from ..subproblems.statistics import Statistic
from ..subproblems.subproblem import Products, Subproblem
from .big_m import implied_limits, largest
from .plan import Plan
from .scenarios import NoBigM

Box = tuple[Array, Array]


def holding_plan(subproblem: Subproblem, table: Atoms, p: float, chosen: Array, box: Box) -> Plan:
    """Of the ``chosen`` scenarios, those that fail weigh at most 1 - ``p``. A cost must be ≤ 0.

    Each that may fail has a binary z, which loosens the rows of its copy by big-Ms. ``box`` bounds
    the features. An equality becomes two inequalities, unless no scenario may fail.
    """
    risk, masses = padded(1 - p) * (p < 1), table.masses[chosen]
    may_fail = np.flatnonzero(masses <= risk)
    box = _within_cost(subproblem, table, box) if subproblem.costs else box
    given, recourse, bounds = _copies(subproblem, table.points[chosen])
    rows = np.arange(given.shape[0]).reshape(len(chosen), -1)
    big_ms = np.zeros((2, *rows.shape))
    for place in may_fail.tolist():
        big_ms[:, place] = _big_ms(subproblem, table, chosen[place], risk, box)
    binaries = np.zeros(len(chosen), int)
    binaries[may_fail] = np.arange(len(may_fail))

    def loosened(sign: int, sizes: Array) -> Matrix:
        places = sizes.nonzero()
        shape = rows.size, len(may_fail)
        switches = scipy.sparse.csr_array(
            (-sizes[places], (rows[places], binaries[places[0]])), shape
        )
        return scipy.sparse.hstack([sign * given, switches, sign * recourse], "csr")

    is_equality = np.tile(np.arange(subproblem.height) < subproblem.equalities, len(chosen))
    is_whole = is_equality & ~big_ms.any(axis=0).ravel()
    above, below = loosened(1, big_ms[0]), loosened(-1, big_ms[1])
    parts = [above[np.flatnonzero(x)] for x in (is_whole, ~is_whole)]
    definitions = scipy.sparse.vstack(
        [*parts, below[np.flatnonzero(is_equality & ~is_whole)]], "csr"
    )
    budget = np.zeros((1, definitions.shape[1]))
    budget[0, 0], budget[0, subproblem.feature_count + binaries[may_fail]] = _knapsack(
        table, risk, masses[may_fail]
    )
    bounds = np.vstack([np.tile([0, 1], (len(may_fail), 1)), bounds])
    return _plan(budget, definitions, int(is_whole.sum()), bounds, len(may_fail))


def _within_cost(subproblem: Subproblem, table: Atoms, box: Box) -> Box:
    """Its last row holds in some scenario, which bounds the Var that bounds the cost."""
    outcomes, last = (
        np.column_stack([np.ones(len(table.points)), table.points]),
        subproblem.height - 1,
    )
    rows = np.zeros((len(outcomes), len(box[0]) + len(subproblem.bounds)))
    for first, products in ((0, subproblem.given), (len(box[0]), subproblem.recourse)):
        _, factors, columns, values = products.where(products.rows == last)
        np.add.at(rows.T, first + factors, (outcomes[:, columns] * values).T)
    low, high = implied_limits(rows, *np.hstack([box, subproblem.bounds.T]))
    own = slice(len(box[0]))
    return np.maximum(box[0], low.min(axis=0)[own]), np.minimum(box[1], high.max(axis=0)[own])


def _knapsack(table: Atoms, risk: float, masses: Array) -> tuple[float, Array]:
    """The constant and the weights of Σ mass·z ≤ risk, in whole numbers if the masses are equal."""
    if table.weights is None:
        return -float(int(risk * len(table.points))), np.ones(len(masses))
    return -1.0, masses / (risk or 1)


def cost_plan(subproblem: Subproblem, table: Atoms, statistic: Statistic) -> Plan:
    """The mean or the CVaR of its cost is at most zero, and it holds in every scenario."""
    given, recourse, bounds = _copies(subproblem, table.points)
    both, count = scipy.sparse.hstack([given, recourse], "csr"), len(table.points)
    places = np.tile(np.arange(subproblem.height), count)
    is_equality, is_cost = places < subproblem.equalities, places == subproblem.height - 1
    equalities, others, costs = (
        both[np.flatnonzero(x)] for x in (is_equality, ~is_equality & ~is_cost, is_cost)
    )
    average, excesses, added = _average(costs, np.arange(count), table.masses, statistic)
    definitions = stacked(equalities, others, excesses)
    return _plan(average, definitions, equalities.shape[0], np.vstack([bounds, added]), 0)


def planes_plan(
    planes: Planes, masses: Array, statistic: Statistic, unit: float, least_weight: float
) -> Plan:
    """The same in some unit, with the cost in each scenario at least its planes. Each needs one."""
    costs = planes.slopes / unit
    average, excesses, bounds = _average(costs, planes.owners, masses, statistic, least_weight)
    return _plan(average, excesses, 0, bounds, 0)


def _average(
    costs: Matrix, owners: Array, masses: Array, statistic: Statistic, least_weight: float = 0.0
) -> tuple[Matrix, Matrix, Array]:
    """q + E[e] / (1 - p) ≤ 0, with e ≥ cost - q, and e ≥ 0. For a mean, q = 0 and e is free.

    A lighter scenario gets the ``least_weight``, and its variable is a small multiple of its e.
    """
    count, p, weights = len(masses), statistic.p, np.maximum(masses, least_weight)
    average = np.r_[np.zeros(costs.shape[1]), 1, weights / (1 - p)]
    multiples = scipy.sparse.diags(
        np.where(masses < weights, masses / weights.clip(1e-300), 1)[owners]
    )
    excesses = scipy.sparse.csr_array(multiples @ beside(costs, -np.ones((len(owners), 1))))
    entries = -np.ones(len(owners)), (np.arange(len(owners)), owners)
    own = scipy.sparse.csr_array(entries, (len(owners), count))
    threshold, excess = ([-np.inf, np.inf], [0, np.inf]) if p else ([0, 0], [-np.inf, np.inf])
    bounds = np.vstack([threshold, np.tile(excess, (count, 1))])
    return average[None], beside(excesses, own), bounds


def _plan(rows: Matrix, definitions: Matrix, equalities: int, bounds: Array, binaries: int) -> Plan:
    plan = Plan("scenario", "exact", rows, np.empty((0, 0)), 1, 0.0)
    plan.definitions, plan.equalities = definitions, equalities
    plan.bounds, plan.binaries = bounds, binaries
    return plan


def _copies(subproblem: Subproblem, points: Array) -> tuple[Matrix, Matrix, Array]:
    """The rows of each copy in turn: over the features, and over all the y. Then their bounds."""
    count, height, own = len(points), subproblem.height, len(subproblem.bounds)
    check_scenarios(count, len(subproblem.given.values) + len(subproblem.recourse.values))
    outcomes, numbers = np.column_stack([np.ones(count), points]), np.arange(count)[:, None]

    def matrix(products: Products, step: int, width: int) -> Matrix:
        places = (
            (numbers * height + products.rows).ravel(),
            (numbers * step + products.factors).ravel(),
        )
        values = (outcomes[:, products.columns] * products.values).ravel()
        return scipy.sparse.csr_array((values, places), (count * height, width))

    given = matrix(subproblem.given, 0, subproblem.feature_count)
    return (
        given,
        matrix(subproblem.recourse, own, count * own),
        np.tile(subproblem.bounds, (count, 1)),
    )


def _big_ms(subproblem: Subproblem, table: Atoms, scenario: int, risk: float, box: Box) -> Array:
    """By how much each row of a failing copy may have to be loosened: upward, then downward.

    Its y can rest at the bounds nearest to zero. Or, if A is fixed, it can be that of a scenario
    that holds, as one does of any that together weigh more than the risk. The nearest will do.
    """
    point = table.points[[scenario]]
    given, recourse, bounds = _copies(subproblem, point)
    at_rest = dense(given)
    at_rest[:, 0] += recourse @ np.clip(0, *bounds.T)
    options = [np.array([largest(sign * at_rest, *box) for sign in (1, -1)])]
    if not subproblem.recourse.columns.any():
        options.append(_from_neighbours(subproblem, table, point[0], risk, box))
    for each in options:
        each[1, subproblem.equalities :] = 0
    best = min((each.clip(0) for each in options), key=np.sum)
    if np.isinf(best).any():
        is_open = np.isinf(box).any(axis=0) & at_rest[np.isinf(options[0]).any(axis=0)].any(axis=0)
        raise NoBigM(np.flatnonzero(is_open))
    return best


def _from_neighbours(
    subproblem: Subproblem, table: Atoms, point: Array, risk: float, box: Box
) -> Array:
    random = subproblem.given.where(subproblem.given.columns > 0)
    keys, places = np.unique(random.rows * len(box[0]) + random.factors, return_inverse=True)
    rows, factors = np.divmod(keys, len(box[0]))
    shape = len(point), len(keys)
    weights = scipy.sparse.csr_array((random.values, (random.columns - 1, places)), shape)
    gaps, found = (
        (point - table.points) @ weights,
        np.zeros((2, len(table.points), subproblem.height)),
    )
    for side, signed in zip(found, (gaps, -gaps)):
        ends = np.where(signed > 0, box[1][factors], np.where(signed < 0, box[0][factors], 0))
        np.add.at(side.T, rows, (signed * ends).T)
    found[1, :, subproblem.equalities :] = 0
    order = np.argsort(found.clip(0).sum(axis=(0, 2)), kind="stable")
    enough = np.searchsorted(np.cumsum(table.masses[order]), risk, "right") + 1
    return found[:, order[:enough]].max(axis=1)
