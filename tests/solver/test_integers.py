"""Binary choices and scenario right-hand sides, against optima that are found another way."""

import sys

import pytest
from support import ROOT, one_pass, refined

sys.path.insert(0, str(ROOT / "examples" / "benchmarks"))
import integer_models


@pytest.mark.parametrize("route", [refined, one_pass])
@pytest.mark.parametrize(("count", "seed"), [(15, 1), (25, 2), (40, 3)])
def test_a_knapsack_reaches_the_optimum_of_dynamic_programming(route, count, seed):
    instance = integer_models.knapsack(count, seed)
    m = instance.declare()
    assert route(m) == pytest.approx(instance.best(), rel=1e-3)
    assert instance.probability(m) >= 0.95


@pytest.mark.parametrize("size", [(48, 38, 0.88), (30, 12, 0.5), (90, 80, 0.95), (25, 3, 0.1)])
def test_overbooking_is_exact(size):
    instance = integer_models.overbooking(*size)
    assert refined(instance.declare()) == instance.best()


def test_a_packing_is_found_and_holds():
    instance = integer_models.bin_packing(12, 4, seed=1)
    m = instance.declare()
    assert refined(m) <= 4 and instance.probability(m) >= 0.949


@pytest.mark.parametrize("route", [refined, one_pass])
def test_transport_reaches_the_optimum_of_the_extended_form(route):
    instance = integer_models.transport(300, 5, 12, seed=4)
    m = instance.declare()
    assert route(m) == pytest.approx(instance.best(), rel=1e-5)
    assert instance.probability(m) >= 0.95
