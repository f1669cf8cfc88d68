"""Histories that are given one index at a time, and weights that have labels."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats
from support import cover, refined

import pyomo_chance as pc

STORES = [1, 2, 3]
_RNG = np.random.default_rng(0)
_WEATHER = _RNG.normal(size=401)
HISTORY = pd.DataFrame({k: 100 * k + 9 * _WEATHER + _RNG.normal(size=401) for k in STORES})


def total_needed(given, index=STORES, weights=(1, 1, 2)):
    m = pyo.ConcreteModel()
    m.order, m.demand = pyo.Var(), pc.RandomParam(index, distribution=given)
    total = sum(weight * m.demand[k] for weight, k in zip(weights, index))
    m.enough = pc.ChanceConstraint(expr=m.order >= total, p=0.9)
    m.cost = pyo.Objective(expr=m.order)
    m.demand.distribution = m.demand.distribution
    return refined(pickle.loads(pickle.dumps(m)))


@pytest.mark.parametrize(
    "given",
    [
        lambda m, k: HISTORY[k],
        lambda m, k: HISTORY[k].sample(frac=1, random_state=k),
        lambda m, k: HISTORY[[k]],
        lambda m, k: HISTORY[k].to_numpy(),
        lambda m, k: HISTORY[k].tolist(),
        [HISTORY[k] for k in STORES],
        tuple(HISTORY[k].rename(None) for k in STORES),
        [row for _, row in HISTORY.iterrows()],
    ],
)
def test_each_index_gets_its_own_history_and_they_stay_dependent(given):
    assert total_needed(given) == pytest.approx(np.sort(HISTORY @ [1, 1, 2])[360], rel=1e-6)


def test_a_list_of_another_librarys_series():
    given = [pytest.importorskip("polars").Series(HISTORY[k].to_numpy()) for k in STORES]
    assert total_needed(given) == pytest.approx(np.sort(HISTORY @ [1, 1, 2])[360], rel=1e-6)


def test_one_history_for_several_indices_is_independent_copies():
    differences = np.subtract.outer(HISTORY[1].to_numpy(), HISTORY[1].to_numpy())
    found = total_needed(lambda m, k: HISTORY[1], [1, 2], (1, -1))
    assert found == pytest.approx(np.quantile(differences, 0.9), rel=0.02)


def test_a_rule_may_mix_histories_and_numbers():
    found = total_needed(lambda m, k: HISTORY[1] if k == 1 else 5)
    assert found == pytest.approx(np.sort(HISTORY[1])[360] + 15, rel=1e-6)


@pytest.mark.parametrize(
    ("given", "remedy"),
    [
        ([HISTORY[k].iloc[1:4] for k in STORES], "dict of histories"),
        ([HISTORY[k] for k in (3, 1, 2)], "not the order of the index"),
        (HISTORY.T, "transpose"),
        (pc.Empirical([HISTORY[k] for k in STORES]), "transpose"),
        (lambda m, k: HISTORY[k].to_dict(), "at index 1: the rule gives a dict"),
        (lambda m, k: HISTORY, "at index 1: its history has several columns"),
    ],
)
def test_two_readings_are_refused(given, remedy):
    with pytest.raises(pc.ChanceError, match=f"RandomParam 'demand'.*{remedy}"):
        total_needed(given)


SCENARIOS = pd.Series({"low": 1.0, "high": 3.0}, name="a")
WEIGHTS = pd.Series({"high": 0.9, "low": 0.1})


def as_xarray(table):
    return pytest.importorskip("xarray").DataArray(table)


@pytest.mark.parametrize("weights", [lambda w: w, dict, as_xarray])
@pytest.mark.parametrize(
    "points",
    [
        lambda s: s,
        lambda s: s.to_frame(),
        lambda s: {"a": s},
        lambda s: [row for _, row in s.to_frame().iterrows()],
        as_xarray,
        lambda s: as_xarray(s.to_frame()).drop_vars("dim_1"),
    ],
)
def test_weights_go_by_label_in_every_container(points, weights):
    assert refined(cover(pc.Empirical(points(SCENARIOS), weights(WEIGHTS)), 0.8)) == pytest.approx(
        3
    )


def test_the_weights_of_regimes_go_by_label():
    law = pc.GaussianMixture(WEIGHTS, 100 * SCENARIOS.to_frame(), [1, 1])
    assert refined(cover(law, 0.55)) == pytest.approx(300, rel=1e-5)


def test_the_variances_of_regimes_go_by_label():
    law = pc.GaussianMixture(WEIGHTS, SCENARIOS, pd.Series({"high": 100.0, "low": 1e-6}))
    assert law.quantile([1], 0.991)[0] == pytest.approx(3 + 10 * stats.norm.ppf(0.99), rel=1e-4)
    law = pc.GaussianMixture(WEIGHTS, SCENARIOS, pd.Series([1e-6, 100.0]))
    assert law.quantile([1], 0.991)[0] == pytest.approx(3 + 10 * stats.norm.ppf(0.99), rel=1e-4)


def test_weights_go_by_position_if_the_scenarios_have_no_labels():
    counts = pd.Series([5] * 7 + [1] * 2 + [3]).value_counts()
    assert refined(cover(pc.Empirical(counts.index, counts), 0.5)) == pytest.approx(5)


def test_equal_columns_stay_in_one_table():
    days = pd.DataFrame(dict.fromkeys("ab", np.arange(1.0, 101)))
    m = pyo.ConcreteModel()
    m.x, m.demand = pyo.Var(), pc.RandomParam(["a", "b"], distribution=lambda m, k: days[k])
    m.enough = pc.ChanceConstraint(expr=m.demand["a"] + m.demand["b"] <= m.x, p=0.9)
    m.cost = pyo.Objective(expr=m.x)
    assert refined(m) == pytest.approx(180)


@pytest.mark.parametrize(("sign", "end"), [(1, 16), (-1, -12)])
def test_empty_bins_at_the_ends_of_a_histogram_cannot_happen(sign, end):
    m = cover(stats.rv_histogram(([0, 3, 1, 0], range(5)))(10, 2), p=1)
    m.enough.set_value(m.x >= sign * m.demand)
    assert refined(m) == pytest.approx(end)


@pytest.mark.parametrize(
    "weights",
    [
        pd.Series([3, 3, 3, 1, 1, 2]).value_counts(),
        {3: 3, 1: 2, 2: 1},
        pd.Series([1, 2, 3], range(3, 0, -1)),
    ],
)
def test_weights_whose_labels_are_the_scenarios_in_another_order_are_refused(weights):
    with pytest.raises(pc.ChanceError, match="scenarios in another order"):
        pc.Empirical([1, 2, 3], weights)


def test_a_dict_of_weights_by_place_goes_by_its_keys():
    assert refined(cover(pc.Empirical([10, 20], {1: 0.3, 0: 0.7}), 0.6)) == pytest.approx(10)


@pytest.mark.parametrize("weights", [{1: 0.95, 0: 0.05}, pd.Series([0.95, 0.05])])
def test_weights_in_the_order_of_the_scenarios_stay_so(weights):
    assert refined(cover(pc.Empirical([1, 0], weights), 0.9)) == pytest.approx(1)


def test_weights_by_place_in_a_mixture_and_counts_in_another_order():
    mixture = pc.GaussianMixture({1: 0.9, 0: 0.1}, [0, 100], [1, 1])
    assert refined(cover(mixture, 0.55)) == pytest.approx(100)
    with pytest.raises(pc.ChanceError, match="order"):
        pc.Empirical([2, 0, 1], pd.Series([1, 1, 18], index=np.array([0, 1, 2])))
