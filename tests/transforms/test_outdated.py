"""Fitted rows say when the data that they rest on have moved, and otherwise keep quiet."""

import pickle
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from scipy import stats
from support import one_pass, optimum, refined, solver, transform

import pyomo_chance as pc


def loading(law, count=5, joint=False):
    """Beside it stands a part that nothing links to it."""
    m = pyo.ConcreteModel()
    m.room, m.price, m.other = (pyo.Param(initialize=x, mutable=True) for x in (100, 1, 3))
    m.x = pyo.Var(range(count), bounds=(0, 90))
    m.x[0].setub(1)
    m.crew, m.apart = pyo.Var(initialize=2), pyo.Var(bounds=(0, 9))
    m.crew.fix()
    m.weight = pc.RandomParam(range(count), distribution=law)
    load = sum(m.weight[i] * m.x[i] for i in m.x) + m.crew
    turned = sum(m.weight[i] * m.x[count - 1 - i] for i in m.x)
    m.fits = pc.ChanceConstraint(expr=[load <= m.room, turned <= 100][: 1 + joint], p=0.9)
    m.elsewhere = pyo.Constraint(expr=m.apart <= m.other + m.crew)
    gain = sum(m.x.values()) + m.price * m.x[0] + m.other * m.apart
    m.gain = pyo.Objective(expr=gain, sense=pyo.maximize)
    return m


def steep():
    m = transform(loading(stats.gamma(4), joint=True))
    assert m.fits.expansion.formulation == "half-spaces"
    return m


def told(m, name="highs"):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solver(name).solve(m, load_solutions=False)
    return [str(each.message) for each in caught if each.category is pc.ChanceWarning]


@pytest.mark.parametrize(
    "change, words",
    [
        (lambda m: m.room.set_value(101), "'room' has a new value"),
        (lambda m: m.price.set_value(1.01), "'price' has a new value"),
        (lambda m: m.crew.fix(3), "'crew' is fixed at a new value"),
        (lambda m: m.crew.unfix(), "'crew' has a new bound, or is no longer fixed"),
        (lambda m: m.x[0].setub(2), "'x[0]' has a new bound"),
        (lambda m: m.x[1].setub(1), "'x[1]' has a new bound"),
        (lambda m: m.x[1].fix(0), "'x[1]' is fixed at a new value"),
    ],
)
def test_a_change_that_the_rows_rest_on_is_told_once(change, words):
    m = steep()
    assert not told(m)
    change(m)
    (message,) = told(m)
    assert message.startswith(words) and "transformation again" in message
    assert not told(m)


@pytest.mark.parametrize("name", ["appsi_highs", "glpk", "cbc", "scip_direct", "ipopt"])
def test_any_solver_tells(name):
    m = steep()
    m.room = 90
    assert len(told(m, name)) == 1


def test_a_persistent_solver_tells_of_each_change_but_not_of_the_way_back():
    m, persistent = steep(), pyo.SolverFactory("appsi_highs")
    persistent.solve(m)
    for room in (90, 80):
        m.room = room
        with pytest.warns(pc.ChanceWarning, match="'room'"):
            persistent.solve(m)
        assert pc.check(m).ok
    m.room = 100
    persistent.solve(m)


def test_what_cannot_move_the_optimum_is_passed_over():
    m = steep()
    m.other = 5
    m.apart.setub(1)
    m.x[1].setub(80)
    assert not told(m)


def test_our_own_tools_do_not_warn_and_a_new_transformation_starts_afresh():
    m = steep()
    m.room = 90
    assert refined(m) == pytest.approx(one_pass(m), rel=1e-4) and pc.check(m).ok


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_watches_its_own_data(copy):
    twin = copy(m := steep())
    twin.room = 90
    assert not told(m) and len(told(twin)) == 1


@pytest.mark.parametrize(
    "law, count, options",
    [(stats.norm(4), 5, {}), (stats.gamma(4), 2, {}), (stats.norm(4), 3, {"directions": 2000})],
)
def test_rows_that_are_tight_everywhere_survive_a_loop_in_silence(law, count, options):
    m, twin = transform(loading(law, count), **options), loading(law, count)
    for room, price in [(50, 0.1), (200, 0)]:
        m.room, m.price = twin.room, twin.price = room, price
        assert optimum(m) == pytest.approx(refined(twin), rel=2e-3)


def test_an_ellipsoid_bears_a_small_move_and_tells_of_a_large_one():
    m, twin = transform(loading(stats.gamma(4))), loading(stats.gamma(4))
    assert m.fits.expansion.formulation == "touching"
    m.room = twin.room = 97
    assert optimum(m) == pytest.approx(refined(twin), rel=3e-3)
    m.room = 60
    assert len(told(m)) == 1


def test_rows_in_a_disjunct_rest_on_the_other_disjuncts_too():
    m = loading(stats.gamma(4), joint=True)
    m.limit = pyo.Param(initialize=1, mutable=True)
    m.either = Disjunction(expr=[[m.apart <= m.limit], [m.x[2] <= 0]])
    pyo.TransformationFactory("gdp.bigm").apply_to(transform(m))
    assert not told(m)
    m.limit = 2
    assert len(told(m)) == 1


def test_many_constraints_give_one_warning():
    m = pyo.ConcreteModel()
    m.size, m.part = pyo.Param(initialize=20, mutable=True), pyo.Block(range(3))
    for b in m.part.values():
        b.x = pyo.Var(range(2), bounds=(0, 9))
        b.use = pc.RandomParam(range(2), distribution=pc.Empirical(np.eye(4, 2) + 1))
        b.fits = pc.ChanceConstraint(expr=sum(b.use[i] * b.x[i] for i in b.x) <= m.size, p=0.75)
    m.cost = pyo.Objective(expr=-sum(b.x[0] + 1.1 * b.x[1] for b in m.part.values()))
    transform(m).size = 15
    assert len(told(m)) == 1


def test_a_small_move_that_is_large_beside_the_spread_is_told():
    m = pyo.ConcreteModel()
    m.x, m.gain = pyo.Var(range(6), bounds=(0, 1)), pyo.Var()
    m.gross = pyo.Param(range(6), initialize=lambda m, i: 1.05 + 0.002 * i, mutable=True)
    m.spent = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.enough = pyo.Constraint(expr=sum(m.gross[i] * m.x[i] for i in m.x) - 1 >= m.gain)
    m.cost = pyo.Objective(expr=-m.gain)
    pc.make_chance(m, 0.95, [(m.gross, pc.Around(stats.gamma(3, loc=-0.06, scale=0.02)))])
    transform(m).gross[0] = 1.07
    assert len(told(m)) == 1


def test_a_repaired_kernel_that_had_slack_is_told_when_it_may_bind():
    m = loading(stats.lognorm(2), 2)
    m.room, m.fits.p = 10_000, 0.7
    assert transform(m).fits.expansion.touches_at is None
    m.room = 10
    assert len(told(m)) == 1


def test_rows_in_a_disjunct_that_was_not_chosen_are_told_of_too():
    m = loading(stats.lognorm(1))
    m.how = Disjunction(expr=[[m.apart <= 0], [m.x[1] <= 50]])
    m.how.disjuncts[0].fits = pc.ChanceConstraint(expr=m.fits.expr, p=0.99)
    m.fits.deactivate()
    pyo.TransformationFactory("gdp.bigm").apply_to(transform(m), bigM=1e4)
    m.other = -3
    assert len(told(m)) == 1


def test_rows_that_were_written_for_targets_say_so():
    m = loading(stats.gamma(4), joint=True)
    transform(m, targets=[m.fits]).room = 90
    assert told(m)[0].endswith("with the same targets.")
