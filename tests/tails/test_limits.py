"""``check`` and ``simulate`` on limits of shortages and tail averages."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from support import both_routes, refined
from tail_models import DEMAND, fill_rate, shortage, stocked, tail_mean

import pyomo_chance as pc


@both_routes
def test_a_limit_is_listed_beside_chance_constraints(route):
    m = fill_rate()
    m.served = pc.ChanceConstraint(expr=m.demand <= m.x, p=0.9)
    m.sold = pyo.Constraint(expr=pc.expected(pc.minimum(m.demand, m.x)) >= 90)
    stock, report = route(m), pc.check(m)
    assert [row.name for row in report] == ["fill", "sold", "served"] and report.ok
    row = report[m.fill]
    assert (row.achieved, row.limit) == pytest.approx((shortage(stock), 2))
    assert (row.method, row.lower, row.upper) == ("formula", row.achieved, row.achieved)
    assert math.isnan(row.p) and report["sold"].excess == pytest.approx(shortage(stock) - 10)
    assert "1 chance constraint and 2 limits: ok" in repr(report) and ">= 90" in repr(report)
    assert report.to_dataframe()["limit"].tolist()[:2] == pytest.approx([2, 90])
    assert repr(pickle.loads(pickle.dumps(report))) == repr(report)
    assert len(pc.check(m.fill)) == 1 and len(pc.check([m.fill, m.served])) == 2
    with pytest.raises(pc.ChanceError, match="no slack"):
        report.plot("fill")
    m.x.value -= 0.1
    assert not pc.check(m)["fill"].ok and "1 FAILING" in repr(pc.check(m))


def test_both_sides_follow_another_distribution():
    stock = refined(m := fill_rate())
    row = pc.check(m, stats.gamma(4, scale=30))["fill"]
    assert (row.achieved, row.limit) == pytest.approx((shortage(stock, scale=30), 2.4))
    assert not row.ok and pyo.value(m.fill.expr.args[1]) == pytest.approx(2)


def test_inner_terms_and_means_follow_held_out_data():
    m, rng = stocked(DEMAND.rvs(200, random_state=0)), np.random.default_rng(1)
    short = pc.maximum(m.demand - m.x, 0)
    spread = pc.expected(abs(m.demand - pc.expected(m.demand) - m.x))
    m.limit = pyo.Constraint(expr=pc.cvar(m.demand + pc.expected(short), 0.8) + spread <= 1e3)
    m.x.value, data = 30, rng.gamma(3, 50, 120)
    right = tail_mean(data, 0.8) + (data - 30).clip(0).mean() + abs(data - data.mean() - 30).mean()
    row = pc.check(m, data)["limit"]
    assert (row.achieved, row.method, row.in_sample) == (pytest.approx(right), "held-out", False)
    assert pc.check(m)["limit"].in_sample and pc.check(m, m.demand.distribution)[0].in_sample


def test_the_held_out_interval_covers_as_often_as_it_says():
    m, rng = fill_rate(), np.random.default_rng(5)
    m.fill.set_value(pc.expected(pc.maximum(m.demand - m.x, 0)) <= 20)
    m.x.value = 100
    rows = [pc.check(m, DEMAND.rvs(400, random_state=rng), confidence=0.8)[0] for _ in range(150)]
    assert 0.7 < np.mean([row.lower <= shortage(100) <= row.upper for row in rows]) < 0.9


def test_a_plan_with_no_values_is_named():
    with pytest.raises(pc.ChanceError, match="Constraint 'fill'.*'x' has no value"):
        pc.check(fill_rate())


@both_routes
def test_simulate_gives_a_limit_one_verdict(route):
    stock = route(m := fill_rate())
    outcomes = pc.simulate(m, 200_000)
    assert outcomes.held[m.fill] == 1
    assert (outcomes[m.demand] - stock).clip(0).mean() == pytest.approx(2, rel=0.05)
    worse = pc.simulate(m, random=stats.gamma(4, scale=30))
    assert worse.held[m.fill] == 0
    assert worse[0].worst == pytest.approx(shortage(stock, scale=30) - 2.4)


def test_the_objective_follows_the_data_that_are_simulated():
    m, data = stocked(), DEMAND.rvs(500, random_state=0) + 50
    m.cost = pyo.Objective(expr=m.x + pc.expected(5 * pc.maximum(m.demand - m.x, 0) + m.demand))
    refined(m)
    right = m.x.value + 5 * (data - m.x.value).clip(0).mean() + data.mean()
    assert pc.simulate(m, random=data).objective.mean() == pytest.approx(right)
