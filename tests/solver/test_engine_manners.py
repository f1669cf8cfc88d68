"""Engines are left as they were found, get their options, and are not taken at their word."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from scipy import stats
from support import INTEGER_PRODUCTS, PRODUCTS, Z95, optimum, products, refined, solver, transform

import pyomo_chance as pc

pytestmark = pytest.mark.filterwarnings("ignore:The chance solver:pyomo_chance.ChanceWarning")
LINEAR = [None, "highs", "scip_direct", "cbc", "glpk", "gurobi_direct", "cplex_direct"]


def ending(m, name=None, **options):
    if name is not None:
        solver(name)
    return pyo.SolverFactory("chance").solve(m, solver=name, **options).solver.termination_condition


def test_each_solve_may_have_its_own_number_of_threads():
    for threads in (1, 3, 2):
        assert refined(products(pyo.Integers), threads=threads) == pytest.approx(INTEGER_PRODUCTS)
    m = transform(products(pyo.Integers))
    try:
        assert optimum(m, options={"threads": 5}) == pytest.approx(INTEGER_PRODUCTS)
    finally:
        assert refined(products(pyo.Integers), threads=2) == pytest.approx(INTEGER_PRODUCTS)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_worker_does_not_wait_for_the_threads_of_its_parent():
    m = products(pyo.Integers)
    optimum(transform(m.clone()), options={"threads": 3})
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("fork")) as pool:
        future = pool.submit(optimum, transform(m))
        try:
            assert future.result(120) == pytest.approx(INTEGER_PRODUCTS)
        finally:
            for child in () if future.done() else multiprocessing.active_children():
                child.kill()


def test_pyomo_solvers_take_turns_in_threads():
    solver("scip_direct")
    with ThreadPoolExecutor(4) as pool:
        points = pc.frontier(products(), [0.8, 0.9, 0.95, 0.99] * 2, pool, solver="scip_direct")
    assert [point.status for point in points] == ["optimal"] * 8
    assert points[2].objective == pytest.approx(PRODUCTS, rel=1e-4)


@pytest.mark.parametrize("own", [None, 5, 5000])
@pytest.mark.parametrize("name", ["gurobi_direct", "cplex_direct"])
def test_the_time_limit_reaches_the_solver(name, own):
    engine, key = solver(name), "TimeLimit" if "gurobi" in name else "timelimit"
    engine.options.update({} if own is None else {key: own})
    before = dict(engine.options)
    refined(products(), solver=engine, time_limit=600)
    native = engine._solver_model
    given = native.Params.TimeLimit if "gurobi" in name else native.parameters.timelimit.get()
    assert given == 5 if own == 5 else 5 < given <= 600
    assert dict(engine.options) == before


def test_options_may_be_text():
    options = {"mip_rel_gap": "0.001", "time_limit": "300", "mip_max_nodes": "1000"}
    assert refined(products(pyo.Integers), options=options) == pytest.approx(INTEGER_PRODUCTS)
    assert ending(products(), options={"time_limit": "1e-9"}) == "maxTimeLimit"
    assert ending(products(), options={"dual_feasibility_tolerance": "0.1"}) == "locallyOptimal"
    with pytest.raises(pc.ChanceError, match="time_limit"):
        ending(products(), options={"time_limit": "soon"})


@pytest.mark.parametrize("name", ["gurobi_persistent_v2", "gurobi_direct", "cplex_direct", "ipopt"])
def test_a_dual_is_right_or_left_out(name):
    def on_disc(size):
        m = products()
        m.disc = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 <= size)
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        return m, refined(m, solver=solver(name), tol=1e-6)

    slope = on_disc(50.5)[1] - on_disc(49.5)[1]
    m, _ = on_disc(50)
    assert m.dual.get(m.disc, slope) == pytest.approx(slope, rel=0.05)
    assert m.disc in m.dual or name != "ipopt"


@pytest.mark.parametrize("name", LINEAR)
def test_infeasible_is_told_from_unbounded(name):
    m = products()
    m.x.setub(None)
    m.least = pyo.Constraint(expr=m.x[1] >= 9)
    assert ending(m, name) == "infeasible" or name == "glpk"
    assert m.x[1].value is None


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        (None, {"simplex_iteration_limit": 0, "mip_max_nodes": 0}),
        ("cbc", {"cutoff": -100}),
        ("cbc", {"maxIterations": 0}),
        ("scip_direct", {"limits/nodes": 0}),
        ("gurobi_direct", {"Cutoff": 100}),
        ("gurobi_direct", {"WorkLimit": 0}),
        ("gurobi_direct_v2", {"Cutoff": 100}),
        ("appsi_gurobi", {"IterationLimit": 0}),
        ("cplex_direct", {"mip_tolerances_lowercutoff": 100}),
    ],
)
def test_a_limit_on_work_is_named_and_proves_nothing(name, options, domain):
    m = products(domain)
    if ending(m, name, options=options) not in ("maxIterations", "noSolution"):
        best = PRODUCTS if domain is pyo.Reals else INTEGER_PRODUCTS
        assert pyo.value(m.gain) == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(
    ("penalty", "tiny"), [(1e9, 0), (1e12, 0), (1e18, 0), (1, 1e-14), (1e12, 1e-14)]
)
@pytest.mark.parametrize("name", LINEAR)
def test_a_penalty_that_is_not_paid_changes_nothing(name, penalty, tiny):
    m = products()
    m.extra, m.tie = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 1), initialize=0)
    m.most.set_value(m.x[0] <= 8 + m.extra)
    m.gain.expr = 0.03 * m.x[0] + 0.05 * m.x[1] - penalty * m.extra + tiny * m.tie
    assert ending(m, name) == "optimal"
    assert pyo.value(m.gain) == pytest.approx((PRODUCTS - 7) / 100, rel=2e-4)


def test_a_penalty_that_is_paid_counts_in_full():
    m = products()
    m.extra = pyo.Var(bounds=(0, None))
    m.least = pyo.Constraint(expr=m.x[0] + m.extra >= 9)
    m.gain.expr = 0.03 * m.x[0] + 0.05 * m.x[1] - 1e12 * m.extra
    assert refined(m) == pytest.approx(-1e12)


@pytest.mark.parametrize("name", [None, "highs"])
@pytest.mark.parametrize("most", [None, 1e9])
def test_a_quadratic_model_is_unbounded_only_if_it_is(name, most):
    m = pyo.ConcreteModel()
    m.x, m.y, m.d = pyo.Var(), pyo.Var(), pc.RandomParam(distribution=stats.norm(1, 1))
    m.enough = pc.ChanceConstraint(expr=m.d <= m.x, p=0.9)
    m.cap = pyo.Constraint(expr=m.y <= most if most else m.y >= 0)
    m.cost = pyo.Objective(expr=m.x**2 - m.y)
    assert (ending(m, name) == "unbounded") == (most is None)


def test_the_margin_of_a_param_suits_scip():
    m = pyo.ConcreteModel()
    m.x, m.size = pyo.Var(bounds=(-100, 100)), pyo.Param(initialize=2.5, mutable=True)
    m.d = pc.RandomParam(distribution=pc.Near(stats.norm(1, 1), shift=0.1))
    m.enough = pc.ChanceConstraint(expr=m.size * m.d <= m.x, p=0.95)
    m.cost = pyo.Objective(expr=m.x)
    assert optimum(transform(m), "scip_direct") == pytest.approx(2.5 * (1.1 + Z95))
    m.size = -2
    assert optimum(m, "scip_direct") == pytest.approx(2 * (Z95 - 0.9))


@pytest.mark.parametrize("has_solved", [False, True])
@pytest.mark.parametrize(
    "name", ["highs", "appsi_highs", "appsi_ipopt", "scip_persistent", "gurobi_persistent_v2"]
)
def test_a_persistent_solver_goes_on_after_a_refusal(name, has_solved):
    m, engine = products(p=0.8), solver(name)
    if has_solved:
        engine.solve(transform(m))
    m.fits.p = 0.95
    with pytest.raises(pc.ChanceError, match="not transformed"):
        engine.solve(m)
    engine.solve(transform(m))
    assert pyo.value(m.gain) == pytest.approx(PRODUCTS, rel=2e-3)


@pytest.mark.parametrize("form", ["row", "equality", "square"])
def test_a_penalty_in_any_form_leaves_the_plan_right(form):
    m = products()
    m.extra, m.paid = pyo.Var(bounds=(None if form == "row" else 0, None)), pyo.Var()
    m.most.set_value(m.x[0] <= 8 + m.extra)
    m.sign, m.same = pyo.Constraint(expr=m.extra >= 0), pyo.Constraint(expr=m.paid == m.extra)
    penalty = {"row": m.extra, "equality": m.paid, "square": m.extra**2 + m.extra}[form]
    m.gain.expr = 0.03 * m.x[0] + 0.05 * m.x[1] - 1e12 * penalty
    assert refined(m, solver="highs") == pytest.approx((PRODUCTS - 7) / 100, rel=1e-3)


def test_a_slight_curvature_is_not_taken_for_none():
    m = products()
    m.y, m.z = pyo.Var(), pyo.Var()
    m.gain.expr -= (m.y - m.z) ** 2 + 1e-8 * m.y**2 - m.y
    assert ending(m, "highs") != "unbounded"


def test_a_small_square_is_no_sign_of_a_penalty():
    m = products()
    m.use.distribution = stats.lognorm(0.5)
    m.gain.expr -= 1e-4 * m.x[0] ** 2
    assert pyo.SolverFactory("chance").solve(m).solver.rounds < 100


def test_a_penalty_beside_squares_sets_no_tolerance():
    m = products()
    m.slack = pyo.Var(bounds=(0, 1))
    m.least = pyo.Constraint(expr=m.x[0] + 2 * m.x[1] + m.slack >= 3)
    m.gain.expr = -(m.x[0] ** 2) - m.x[1] ** 2 - 1e15 * m.slack
    assert ending(m) != "optimal" or m.gain() == pytest.approx(-1.8, rel=2e-4)
