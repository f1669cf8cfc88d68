import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from support import cover, one_pass, transform

import pyomo_chance as pc


def at(m, x):
    m.x.value = x
    return m


def test_exact_figure_and_verdict():
    report = pc.check(at(cover(stats.expon()), 2))
    row = report["enough"]
    assert (row.p, row.method, row.ok, report.ok) == (0.95, "formula", False, False)
    assert row.lower == row.achieved == row.upper == pytest.approx(1 - np.exp(-2))
    assert "FAILS" in str(report)


def test_it_does_not_trust_the_rows():
    m = transform(cover(stats.expon()))
    m.enough.expansion.rows[0].set_value(m.x >= 1)
    pyo.SolverFactory("highs").solve(m)
    assert not pc.check(m).ok


def test_an_atom_within_the_solvers_tolerance_holds():
    law = stats.poisson(2)
    assert pc.check(at(cover(law), 5 - 1e-8))[0].achieved == pytest.approx(law.cdf(5))
    assert pc.check(at(cover(law), 5 - 1e-3))[0].achieved == pytest.approx(law.cdf(4))


def test_the_tolerance_does_not_swallow_a_tiny_random_term():
    assert pc.check(at(cover(stats.norm(0, 1e-8)), 0))[0].achieved == pytest.approx(0.5, abs=1e-3)


def test_a_simulated_figure_has_an_interval():
    m = at(cover(pc.Sampler(lambda size, rng: rng.random(size))), 0.96)
    row = pc.check(m, samples=10_000, confidence=0.99)[0]
    exact = stats.binomtest(round(row.achieved * 10_000), 10_000).proportion_ci(0.99)
    assert (row.lower, row.upper) == pytest.approx(exact) and row.lower < 0.96 < row.upper
    assert row.method == "simulation"


def test_in_sample_and_held_out():
    data = np.arange(1.0, 101)
    m = cover(data)
    one_pass(m)
    assert pc.check(m)[0].in_sample and "in-sample" in str(pc.check(m))
    assert pc.check(m, data[::-1])[0].in_sample
    held_out = pc.check(m, {m.demand: data + 20})[0]
    assert (held_out.achieved, held_out.in_sample, held_out.ok) == (0.75, False, False)
    assert pc.check(m, stats.uniform(0, 100))[0].achieved == pytest.approx(0.95)


def test_many_constraints_print_short_and_worst_first():
    m = at(cover(stats.norm()), 10)
    m.many = pc.ChanceConstraint(range(2000), rule=lambda m, k: m.demand + k / 200 <= m.x, p=0.9)
    report = pc.check(m)
    assert len(str(report).splitlines()) < 15 and report[0].name == "many[1999]"
    frame = report.to_dataframe().set_index("name")
    assert len(frame) == 2001
    assert frame.achieved["many[1800]"] == pytest.approx(stats.norm.cdf(1), abs=1e-5)


def test_names_stay_plain_text_in_html():
    m = at(cover(stats.norm()), 3)
    m.c = pc.ChanceConstraint(["<script>"], rule=lambda m, k: m.demand <= m.x, p=0.9)
    html = pc.check(m)._repr_html_()
    assert "&lt;script&gt;" in html and "<script>" not in html


def test_a_variable_with_no_value():
    with pytest.raises(pc.ChanceError, match="'enough'.*'x' has no value"):
        pc.check(cover(stats.norm()))


@pytest.mark.parametrize("p", [0.99, 1 - 1e-5])
def test_rows_that_need_draws_take_each_option_however_rare_their_failure(p):
    m, gamma = pyo.ConcreteModel(), stats.gamma(4)
    m.x = pyo.Var(initialize=27 if p > 0.99 else 18)
    m.q = pc.RandomParam(range(3), distribution=gamma)
    m.holds = pc.ChanceConstraint(expr=[m.q[0] + m.q[k] <= m.x for k in (1, 2)], p=p)

    def covers(row, room):
        exact = 1 - gamma.expect(lambda t: 1 - gamma.cdf(room - t) ** 2)
        return row.lower <= exact <= row.upper and row.upper - row.lower < (1 - exact) / 2

    report = pc.check(m)
    assert covers(report[0], m.x.value)
    assert covers(pc.check(m, tolerance=2)[0], m.x.value + 2)
    assert covers(pc.check(m, pc.Near(gamma, shift=3), samples=10**6)[0], m.x.value - 6)
    pytest.importorskip("matplotlib").use("agg")
    legend = [each.get_text() for each in report.plot().get_legend().get_texts()]
    assert next(float(x[6:]) for x in legend if x.startswith("fails:")) == pytest.approx(
        1 - report[0].achieved, rel=0.02
    )


def test_an_expression_may_be_exceeded_by_the_tolerance():
    m = pyo.ConcreteModel()
    m.x, m.q = pyo.Var(initialize=2), pc.RandomParam(distribution=pc.Empirical([1, 2, 3, 4]))
    m.holds = pc.ChanceConstraint(expr=m.x**m.q <= 7.9, p=0.75)
    assert [pc.check(m, tolerance=x)[0].achieved for x in (None, 0.2)] == [0.5, 0.75]


@pytest.mark.parametrize("p", [0.99, 1 - 1e-5])
def test_an_outcome_that_seldom_has_no_value_fails(p):
    m = pyo.ConcreteModel()
    m.x, m.q = pyo.Var(initialize=100), pc.RandomParam(range(2), distribution=stats.norm(3.8, 1))
    m.holds = pc.ChanceConstraint(expr=pyo.sqrt(m.q[0]) * m.q[1] <= m.x, p=p)
    (row,) = pc.check(m)
    assert row.lower < stats.norm.cdf(3.8) < row.upper and row.ok == (p == 0.99)
    assert pc.check(m, [[1, 1]] * 99 + [[-1, 1]])[0].achieved == pytest.approx(0.99)
