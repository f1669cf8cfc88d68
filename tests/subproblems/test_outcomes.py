"""Subproblems in many outcomes, against one call of SciPy's linprog for each."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from pyomo_chance.distributions.numerics.frame import Frame
from pyomo_chance.subproblems.outcomes import HAIR, AtFeatures, shared_with
from pyomo_chance.subproblems.subproblem import Products, Subproblem

ROWS, VARIABLES, FEATURES, QUANTITIES = 5, 4, 3, 3
FRAME = Frame(np.zeros(QUANTITIES), np.eye(QUANTITIES))


def drawn(rng, is_fixed):
    """One equality, three inequalities and a cost, in units that differ widely."""
    recourse = rng.normal(size=(ROWS, VARIABLES, 1 + QUANTITIES))
    recourse[..., 1:] *= 0 if is_fixed else 0.2
    known = rng.normal(size=(ROWS, FEATURES, 1 + QUANTITIES)) * 0.5
    recourse, known = (each * (rng.random(each.shape) < 0.8) for each in (recourse, known))
    units = 10.0 ** rng.integers(-3, 4, (ROWS, 1, 1))
    products = (Products(*x.nonzero(), (x * units)[x.nonzero()]) for x in (recourse, known))
    bounds = np.tile([0.0, 3.0], (VARIABLES, 1))
    subproblem = Subproblem(*products, bounds, (1, 3, 0, 1), (FEATURES, 1 + QUANTITIES))

    def cost(features, outcome):
        matrix, sides = recourse @ np.r_[1, outcome], known @ np.r_[1, outcome] @ features
        found = optimize.linprog(
            matrix[-1], matrix[1:-1], -sides[1:-1], matrix[:1], -sides[:1], bounds
        )
        return found.fun + sides[-1] if found.success else np.nan

    return subproblem, cost, units[-1].item()


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.booleans())
def test_values_are_right_and_planes_stay_below_them(seed, is_fixed):
    rng = np.random.default_rng(seed)
    (subproblem, cost, unit), outcomes = drawn(rng, is_fixed), rng.normal(size=(30, QUANTITIES))
    here, there = np.column_stack([np.ones(2), rng.normal(size=(2, FEATURES - 1))])
    at = AtFeatures(subproblem, here, FRAME)
    costs, failures = at.costs(outcomes), at.violations(outcomes)
    right, elsewhere = (np.array([cost(x, each) for each in outcomes]) for x in (here, there))
    assert costs.values / unit == pytest.approx(right, abs=1e-6, nan_ok=True)
    assert ((failures.values > HAIR) == np.isnan(right)).all()
    assert not (costs.planes @ there / unit > elsewhere + 1e-6).any()
    assert (failures.planes @ there <= 1e-5)[~np.isnan(elsewhere)].all()


def test_few_bases_serve_many_outcomes_and_workers_give_the_same():
    rng = np.random.default_rng(3)
    at = AtFeatures(drawn(rng, True)[0], np.array([1.0, 0.5, -1]), FRAME)
    alone = at.violations(outcomes := rng.normal(size=(150_000, QUANTITIES)))
    assert alone.solves.mean() < 0.1
    with ThreadPoolExecutor(2) as pool, shared_with(pool):
        assert (at.violations(outcomes).planes == alone.planes).all()
        assert pool._threads  # They start only when there is work.


def test_large_bases_are_shared_too():
    # The least Σ y with y ≥ 0 and y ≥ aξ, for 120 values of a.
    slopes, rows = np.linspace(-1, 2, 120), np.arange(120)
    ones, zeros = np.ones(120), 0 * rows
    recourse = Products(
        np.r_[rows, zeros + 120], np.r_[rows, rows], np.r_[zeros, zeros], np.r_[-ones, ones]
    )
    given = Products(rows, zeros, zeros + 1, slopes)
    subproblem = Subproblem(recourse, given, np.tile([0, np.inf], (120, 1)), (0, 120, 0, 1), (1, 2))
    outcomes = np.random.default_rng(0).normal(size=(500, 1))
    found = AtFeatures(subproblem, np.ones(1), Frame(np.zeros(1), np.eye(1))).costs(outcomes)
    assert found.values == pytest.approx((outcomes * slopes).clip(0).sum(axis=1))
    assert found.solves.mean() < 0.05
