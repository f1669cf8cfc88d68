"""Each transformation that Pyomo registers, before and after ours, on both routes.

The right answer is what the same transformation makes of a hand-derived deterministic twin.
"""

import logging

import pyomo.environ as pyo
import pytest
from pyomo import dae
from pyomo.gdp import Disjunction
from scipy import stats
from support import Z95, both_routes, cover, one_pass, optimum, portfolio, refined, transform

import pyomo_chance as pc

NAMES = sorted(name for name in pyo.TransformationFactory if not name.startswith("chance."))
NEED_ANOTHER_SOLVER = {"gdp.cuttingplane", "gdp.bilinear", "core.kkt"}
RANK, SD = 5, 0.2


def model(name, declared):
    """``declared`` is "by hand", "directly" or "make_chance"."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x, m.y = pyo.Var(bounds=(0, 500)), pyo.Var(bounds=(0, 500))
    m.u = pyo.Var(range(RANK), bounds=(0, 50))
    m.whole = pyo.Var(bounds=(0, 9), within=pyo.Reals if "dual" in name else pyo.Integers)
    m.whole.value = 1
    m.floors = pyo.Constraint([0, 1], rule=lambda m, k: (m.y, m.whole)[k] >= 0)
    m.same = pyo.Constraint(expr=m.x == m.y)
    m.alike = pyo.Constraint(range(1, RANK), rule=lambda m, i: m.u[i] == m.u[0])
    m.cost = pyo.Objective(expr=m.y + 3 * m.whole - 2 * m.u[0])
    if name.startswith("dae."):
        m.state = pyo.Var(m.t)
        m.rate = dae.DerivativeVar(m.state)
    else:
        del m.t
    if name.startswith("gdp."):
        m.either = Disjunction(expr=[[m.y <= 20], [m.y >= 60]])
    if name == "core.scale_model":
        m.scaling_factor = pyo.Suffix()
        for component, factor in ((m.x, 10), (m.u, 0.01), (m.u[2], -3), (m.cost, 2)):
            m.scaling_factor[component] = factor
    demand, weight = stats.norm(100, 10), stats.norm(1, SD)
    if declared == "directly":
        m.demand = pc.RandomParam(distribution=demand)
        m.weight = pc.RandomParam(range(RANK), distribution=weight)
    else:
        by_hand = declared == "by hand"
        m.demand = pyo.Param(initialize=demand.ppf(0.95) if by_hand else 100, mutable=True)
        heavy = 1 + Z95 * SD / RANK**0.5
        m.weight = pyo.Param(range(RANK), initialize=heavy if by_hand else 1, mutable=True)
    kind, options = pyo.Constraint, {}
    if declared == "directly":
        kind, options = pc.ChanceConstraint, {"p": 0.95}
    m.cover = kind(expr=m.x + 7 * m.whole >= m.demand, **options)
    m.fits = kind(expr=sum(m.weight[i] * m.u[i] for i in m.u) <= 10, **options)
    if declared == "make_chance":
        pc.make_chance(m.cover, 0.95, [(m.demand, demand)])
        pc.make_chance(m.fits, 0.95, [(m.weight, weight)])
    return m


def applied(name, m):
    options = {
        "contrib.fourier_motzkin_elimination": lambda: {"vars_to_eliminate": [m.u[1]]},
        "core.add_slack_variables": lambda: {"add_slack_objective": False},
        "gdp.mbigm": lambda: {"solver": pyo.SolverFactory("appsi_highs")},
        "gdp.partition_disjuncts": lambda: {"num_partitions": 2},
        "gdp.between_steps": lambda: {"num_partitions": 2},
    }.get(name, dict)()
    transformation = pyo.TransformationFactory(name)
    if name in ("core.lp_dual", "core.nonnegative_vars", "core.radix_linearization"):
        return transformation.create_using(m, **options)
    if "fix_disjuncts" in name or "current_disjunctive" in name:
        for disjunct, is_chosen in zip(m.either.disjuncts, (False, True)):
            disjunct.indicator_var.value = is_chosen
    transformation.apply_to(m, **options)
    if name == "contrib.aggregate_vars":
        m.copy_back = lambda: transformation.update_variables(m)
    return m


def without_disjunctions(m):
    if any(m.component_data_objects(Disjunction, active=True)):
        pyo.TransformationFactory("gdp.bigm").apply_to(m)
    return m


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("declared", ["directly", "make_chance"])
@pytest.mark.parametrize("route", ["rows", "solver"])
@pytest.mark.parametrize("order", ["before", "after"])
@pytest.mark.parametrize("name", sorted(set(NAMES) - NEED_ANOTHER_SOLVER))
def test_the_right_answer_or_the_order_to_use(name, order, route, declared, caplog):
    caplog.set_level(logging.CRITICAL, "pyomo")
    try:
        right = optimum(without_disjunctions(applied(name, model(name, "by hand"))))
    except Exception as error:
        pytest.skip(f"it does not take the deterministic twin: {type(error).__name__}")
    m = model(name, declared)
    try:
        m = applied(name, transform(m) if order == "after" else m)
        m = transform(m) if (order, route) == ("before", "rows") else m
        found = (optimum if route == "rows" else refined)(without_disjunctions(m))
    except (ValueError, RuntimeError) as error:
        assert (order, route) != ("after", "rows")
        assert "chance.kernel_polyhedral" in str(error) or "transformation first" in str(error)
        assert name not in ("core.scale_model", "core.relax_integer_vars", "dae.collocation")
        assert (name, order) != ("contrib.aggregate_vars", "before")
        return
    assert found == pytest.approx(right, rel=1e-4)
    getattr(m, "copy_back", bool)()
    if name not in ("core.add_slack_variables", "core.lp_dual") and "fourier" not in name:
        assert pc.check(m).ok


@pytest.mark.parametrize("name", sorted(NEED_ANOTHER_SOLVER & set(NAMES)))
def test_the_others_never_leave_a_model_that_solves_without_its_rows(name):
    m = model(name, "directly")
    with pytest.raises(Exception, match="chance.kernel_polyhedral|ipopt|gurobi"):
        pyo.SolverFactory("highs").solve(applied(name, m))


@both_routes
@pytest.mark.parametrize("rename", [True, False])
@pytest.mark.parametrize("order", ["before", "after"])
def test_a_scaled_solution_goes_back_to_the_original(route, rename, order):
    m = portfolio(stats.norm(), RANK)
    m.cost.deactivate()
    m.risk.deactivate()
    m.var = pc.QuantileObjective(expr=sum(m.xi[i] * m.u[i] for i in m.u), p=0.95)
    m.scaling_factor = pyo.Suffix()
    for component, factor in ((m.u[0], 1000), (m.u[1], 0.01), (m.var, 4)):
        m.scaling_factor[component] = factor
    scale = pyo.TransformationFactory("core.scale_model")
    scaled = scale.create_using(transform(m) if order == "after" else m, rename=rename)
    route = optimum if (route, order) == (one_pass, "after") else route
    assert route(scaled) == pytest.approx(4 * Z95 / RANK**0.5, rel=1e-3)
    assert pc.check(scaled)[0].achieved == pytest.approx(0.95, abs=2e-4)
    scale.propagate_solution(scaled, m)
    assert pyo.value(m.var) == pytest.approx(Z95 / RANK**0.5, rel=1e-3)


@both_routes
def test_the_matrix_form_is_scaled_too(route):
    m = cover(stats.norm())
    m.c = pc.ChanceConstraint(
        variables=m.x, alpha=[-1], beta=[1, 1], distribution=stats.norm(5), p=0.95
    )
    m.scaling_factor = pyo.Suffix()
    m.scaling_factor[m.x] = 10
    pyo.TransformationFactory("core.scale_model").apply_to(m, rename=False)
    assert route(m) == pytest.approx(10 + Z95 * 2**0.5)
    m.c.distribution = stats.norm(6)
    assert route(m) == pytest.approx(12 + Z95 * 2**0.5)


def test_check_refuses_the_old_value_of_a_substituted_variable():
    m = model("contrib.aggregate_vars", "directly")
    m.x.value = 400
    optimum(applied("contrib.aggregate_vars", transform(m)))
    with pytest.raises(pc.ChanceError, match="'x' was substituted.*update_variables"):
        pc.check(m)


def over_time(declared, law):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t, [1, 2])
    m.rate = dae.DerivativeVar(m.x, wrt=m.t)
    if declared == "directly":
        m.d = pc.RandomParam(m.t, distribution=law)
        m.c = pc.ChanceConstraint(m.t, [1, 2], rule=lambda m, t, k: m.x[t, k] >= m.d[t], p=0.95)
    else:
        m.d = pyo.Param(m.t, default=0, mutable=True)
        m.c = pyo.Constraint(m.t, [1, 2], rule=lambda m, t, k: m.x[t, k] >= m.d[t])
        pc.make_chance(m.c, 0.95, [(m.d, law)])
    return m


def discretised(m):
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    return m


@both_routes
@pytest.mark.parametrize("declared", ["directly", "make_chance"])
@pytest.mark.parametrize("order", ["before", "after"])
@pytest.mark.parametrize("law, mean", [(stats.norm(2), 2), (lambda m, t: stats.norm(t * t), 0.375)])
def test_discretising_adds_constraints_and_random_quantities(route, declared, order, law, mean):
    m = over_time(declared, law).clone()
    m = discretised(transform(m) if order == "after" else m)
    with pytest.raises(ValueError, match="not transformed"):
        optimum(m)
    assert route(m) == pytest.approx(10 * (mean + Z95)) and len(pc.check(m)) == 10


@both_routes
@pytest.mark.parametrize("declared", ["directly", "make_chance"])
def test_a_law_for_each_first_point_cannot_be_discretised(route, declared):
    with pytest.raises(pc.ChanceError, match="discretise the set first"):
        route(discretised(over_time(declared, [stats.norm(1), stats.norm(2)])))
