"""The linear constraints of a term are safe for any costs, and keep the optimum."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from support import one_pass, optimum, refined, sobol, transform
from tail_models import BEST_PROFIT, fill_rate, invested, losses, newsvendor, stocked

import pyomo_chance as pc

SKEWED = [stats.gamma(2), stats.uniform(-1, 3), stats.lognorm(0.5)]
NORMAL = [stats.norm(1, 2), stats.norm(0, 1), stats.norm(-1, 0.5)]
TABLE = losses(60, 3)
#: Each law with outcomes that stand for it, and the formulation that it gets.
LAWS = {
    "skewed": (SKEWED, lambda: sobol(SKEWED, 17), "hull"),
    "normal": (NORMAL, lambda: sobol(NORMAL, 17), "lifted"),
    "table": (pc.Empirical(TABLE), lambda: TABLE, "scenario"),
}
#: Each as a term, and from the outcomes.
STATISTICS = {
    "shortage": (lambda x: pc.expected(pc.maximum(x, 0)), lambda x: np.maximum(x, 0).mean()),
    "cvar": (lambda x: pc.cvar(x, 0.75), lambda x: np.sort(x)[-len(x) // 4 :].mean()),
    "cvar of a shortage": (
        lambda x: pc.cvar(pc.maximum(x, 0), 0.75),
        lambda x: np.sort(np.maximum(x, 0))[-len(x) // 4 :].mean(),
    ),
}


def terms_in(m):
    return [term for term in m._terms.values() if term.expansion is not None]


@pytest.mark.filterwarnings("ignore:.*fitted")
@pytest.mark.parametrize("is_on_a_line", [False, True])
@pytest.mark.parametrize("statistic", STATISTICS)
@pytest.mark.parametrize("name", LAWS)
def test_the_least_bound_that_rows_allow_is_never_too_low(name, statistic, is_on_a_line):
    (law, draw, formulation), (as_term, of_outcomes) = LAWS[name], STATISTICS[statistic]
    m = pyo.ConcreteModel()
    m.u, m.t = pyo.Var(range(4), bounds=(-3, 3)), pyo.Var()
    m.xi = pc.RandomParam(range(3), distribution=law)
    places = [0, 0, 0] if is_on_a_line else [0, 1, 2]
    random = sum(m.xi[k] * m.u[place] for k, place in enumerate(places)) + m.u[3]
    m.limit = pyo.Constraint(expr=as_term(random) <= m.t)
    m.cost = pyo.Objective(expr=m.t + (m.u[0] - m.u[3]) / 2)
    transform(m)
    assert is_on_a_line or terms_in(m)[0].expansion.formulation == formulation
    m.cost.set_value(m.t)
    outcomes, rng = draw(), np.random.default_rng(0)
    for point in rng.uniform(-3, 3, (8, 4)) * rng.choice([0.01, 1, 1], (8, 4)):
        for variable, number in zip(m.u.values(), point):
            variable.setlb(number), variable.setub(number)
        values = outcomes @ point[places] + point[3]
        loss = (optimum(m) - of_outcomes(values)) / values.std()
        assert loss > -1e-3
        assert loss < 5e-3 or not (is_on_a_line or formulation != "hull")


def test_one_quantity_needs_no_preliminary_solve_and_follows_new_costs():
    m = transform(newsvendor(), preliminary_solve=False)
    assert optimum(m) == pytest.approx(BEST_PROFIT, rel=1e-4)
    (term,) = terms_in(m)
    assert (term.expansion.formulation, term.expansion.guarantee) == ("secants", "safe")
    assert term.expansion.touches_at is None


def test_a_table_too_long_for_a_row_each_keeps_the_optimum():
    m, loss = invested(pc.Empirical(losses(12_000, 5)), 5)
    m.cost = pyo.Objective(expr=pc.cvar(loss, 0.9))
    assert one_pass(twin := m.clone()) == pytest.approx(refined(m), rel=2e-4)
    assert sum(len(c) for c in twin.component_objects(pyo.Constraint, active=True)) < 100


@pytest.mark.filterwarnings("ignore:.*fitted")
def test_a_hull_around_a_perfect_hedge_leaves_room_elsewhere():
    table, m = np.random.default_rng(0).lognormal(size=(30_000, 2)), pyo.ConcreteModel()
    m.x, m.xi = pyo.Var([0, 1], bounds=(0, 5)), pc.RandomParam([0, 1], distribution=table)
    loss = (m.xi[0] - 1.6) * (1 - 1.145 * m.x[0]) + m.xi[1] * m.x[1] + 0.01 * m.x[0]
    m.t = pyo.Var()
    m.limit, m.cost = pyo.Constraint(expr=pc.cvar(loss, 0.9) <= m.t), pyo.Objective(expr=m.t)
    assert one_pass(m) == pytest.approx(0.01 / 1.145, rel=1e-3)
    for point in [(0, 0), (5, 0), (0.1, 3), (1, 1)]:
        m.x[0].fix(point[0]), m.x[1].fix(point[1])
        assert -1e-6 < optimum(m) - pyo.value(pc.cvar(loss, 0.9)) < 10


@pytest.mark.parametrize("name", ["cvar", "scenario", "conic"])
def test_every_transformation_writes_them_and_tells_a_loss(name):
    assert optimum(transform(newsvendor(), name)) == pytest.approx(BEST_PROFIT, rel=1e-4)
    m, loss = invested(SKEWED, 3)
    m.cost = pyo.Objective(expr=pc.cvar(loss, 0.9))
    with pytest.warns(pc.ChanceWarning, match=r"cvar\(.*conservative, since only"):
        transform(m, name)


@pytest.mark.parametrize(
    "name", ["highs", "appsi_highs", "scip_direct", "glpk", "cbc", "ipopt", "gurobi_direct"]
)
def test_other_solvers_refuse_a_term_until_it_has_rows(name):
    m = newsvendor()
    with pytest.raises(ValueError, match="chance.kernel_polyhedral"):
        optimum(m, name)
    assert optimum(transform(m), name) == pytest.approx(BEST_PROFIT, rel=1e-4)


def test_a_term_that_is_only_reported_needs_nothing():
    m = stocked()
    m.short = pyo.Expression(expr=pc.expected(pc.maximum(m.demand - m.x, 0)))
    m.cost = pyo.Objective(expr=m.x)
    assert optimum(m) == 0 and pyo.value(m.short) == pytest.approx(100)


def test_rows_go_when_their_term_is_no_longer_used():
    m = transform(fill_rate())
    m.fill.deactivate()
    assert one_pass(m) == 0 and not terms_in(m)
    m.fill.activate()
    with pytest.raises(pc.ChanceError, match="not transformed"):
        optimum(m)
