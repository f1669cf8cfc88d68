"""``expected`` is a mean, whether ``make_chance`` comes before it or after."""

import math
import pickle

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from pyomo.util.check_units import assert_units_consistent
from scipy import stats
from support import Z95, both_routes, one_pass, optimum, refined, solver, transform

import pyomo_chance as pc

DEMAND = stats.norm(120, 20)
either_order = pytest.mark.parametrize("is_before", [True, False])


def market():
    """The spot market takes all that is not covered. The Param's value is not the mean."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=100, mutable=True)
    m.own, m.spot = pyo.Var(bounds=(0, 900)), pyo.Var()
    m.balance = pyo.Constraint(expr=m.own + m.spot == m.demand)
    m.cost = pyo.Objective(expr=m.own)
    return m


def convert(m, law=DEMAND, **options):
    pc.make_chance(m, 0.95, [(m.demand, law)], recourse=[m.spot], **options)
    return m


def limited(limit, is_before, law=DEMAND):
    m = market() if is_before else convert(market(), law)
    m.limit = limit(m)
    return convert(m, law) if is_before else m


def row(relation):
    return lambda m: pyo.Constraint(expr=relation(m))


#: A limit on a mean, and the least m.own that meets it.
LIMITS = {
    "a Var": (row(lambda m: pc.expected(m.spot) <= 10), 110),
    "a Param": (row(lambda m: m.own >= pc.expected(m.demand)), 120),
    "an equality": (row(lambda m: pc.expected(m.spot) == 10), 110),
    "a range": (row(lambda m: (pc.expected(m.demand), m.own, 800)), 120),
    "a square": (row(lambda m: m.own >= pc.expected(m.demand**2) / 100), 148),
    "a product": (row(lambda m: pc.expected(m.demand * m.own) >= 600), 5),
    "a kink": (row(lambda m: m.own >= pc.expected(abs(m.demand - 120))), 20 * 0.797885),
    "nested": (row(lambda m: m.own >= pc.expected((m.demand - pc.expected(m.demand)) ** 2)), 400),
    "beside a rule": (row(lambda m: m.spot - pc.expected(m.spot) <= m.own), 20 * Z95),
    "in a function": (
        row(lambda m: pyo.exp(m.demand / pc.expected(m.demand)) <= m.own),
        2.718282 ** (1 + Z95 / 6),
    ),
    "in a chance constraint": (
        lambda m: pc.ChanceConstraint(expr=m.demand - pc.expected(m.demand) <= m.own, p=0.95),
        20 * Z95,
    ),
}


@both_routes
@either_order
@pytest.mark.parametrize("name", LIMITS)
def test_a_mean_is_one_number_for_all_outcomes(name, is_before, route):
    limit, least = LIMITS[name]
    m = limited(limit, is_before)
    assert route(m) == pytest.approx(least, rel=2e-3)
    assert pc.check(m).ok
    assert pc.simulate(m).held[m.limit] >= 0.94


@either_order
@pytest.mark.parametrize("copied", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_it_follows_a_new_distribution_in_a_copy(is_before, copied):
    original = limited(LIMITS["a square"][0], is_before)
    m = copied(transform(original))
    assert optimum(m) == pytest.approx(148)
    m.demand_random.distribution = stats.norm(50, 10)
    with pytest.raises(pc.ChanceError, match="has changed"):
        optimum(m)
    assert one_pass(m) == pytest.approx(26) and optimum(original) == pytest.approx(148)


@pytest.mark.parametrize("name", ["highs", "appsi_highs", "glpk", "scip_direct", "ipopt"])
def test_any_solver_reads_it_and_a_new_forecast(name):
    m = limited(LIMITS["a range"][0], True, pc.Around(stats.norm(5, 20)))
    m.also = pyo.Constraint(expr=pc.expected(m.spot) <= 50)
    assert optimum(transform(m), name) == pytest.approx(105)
    m.demand = 200
    assert optimum(m, name) == pytest.approx(205)


def test_its_value_is_the_mean_wherever_it_was_written():
    m = market()
    m.limit = pyo.Constraint(expr=m.own >= 90)
    m.squared = pyo.Expression(expr=pc.expected(m.spot**2))
    m.curved = pyo.Expression(expr=pc.expected(pyo.exp(m.spot / 40)))
    refined(convert(m))
    assert pyo.value(m.squared) == pytest.approx(30**2 + 20**2)
    assert pyo.value(pc.expected(m.spot * m.demand)) == pytest.approx(30 * 120 + 20**2)
    assert pyo.value(m.curved) == pytest.approx(pyo.exp(30 / 40 + 0.5**2 / 2), rel=1e-3)


def test_a_mean_that_cannot_be_taken_is_refused_by_name():
    m = market()
    m.limit = pyo.Constraint(expr=pc.expected(m.demand**3) <= m.own)
    before = list(m.component_map())
    with pytest.raises(pc.ChanceError, match="'limit'.*does not exist"):
        convert(m, stats.t(2))
    assert list(m.component_map()) == before


@both_routes
def test_in_one_constraint_it_is_the_mean_of_the_new_distribution(route):
    m = market()
    m.limit = pyo.Constraint(expr=m.demand + pc.expected(m.demand) <= m.own)
    pc.make_chance(m.limit, 0.95, [(m.demand, DEMAND)])
    assert route(m) == pytest.approx(240 + 20 * Z95, rel=1e-4)


def test_in_a_disjunct_and_beside_joint_limits():
    m = market()
    m.spot.bounds = -900, 900
    m.side = Disjunct([0, 1])
    m.side[0].limit = pyo.Constraint(expr=pc.expected(m.spot) <= 10)
    m.side[1].limit = pyo.Constraint(expr=m.own >= 115)
    m.either = Disjunction(expr=list(m.side.values()))
    assert refined(convert(m, joint=True)) == pytest.approx(110)


@pytest.mark.parametrize("name", ["a Var", "a product"])
def test_it_survives_scaling(name):
    m = market()
    m.limit, m.scaling_factor = LIMITS[name][0](m), pyo.Suffix()
    m.scaling_factor[m.spot] = m.scaling_factor[m.own] = 10
    pyo.TransformationFactory("core.scale_model").apply_to(m, rename=False)
    assert refined(convert(m)) == pytest.approx(LIMITS[name][1])


@either_order
@pytest.mark.parametrize("holds", ["a Param", "its own Var", "an outer Var too"])
def test_a_cloned_block_has_its_own_mean_or_is_refused(holds, is_before):
    m = market()
    m.own.fix(0)
    m.site, m.outer = pyo.Block(), pyo.Var(bounds=(0, 0))
    m.site.x, m.site.need = pyo.Var(), pyo.Param(initialize=600, mutable=True)
    if holds == "a Param":
        total = m.site.x * pc.expected(m.demand)
    elif holds == "its own Var":
        total = pc.expected(m.site.x * m.demand)
    else:
        total = pc.expected(m.outer * m.demand + m.site.x * m.demand + m.outer)
    m.site.limit = pyo.Constraint(expr=total >= m.site.need)
    m.twin = (m if is_before else convert(m)).site.clone()
    m.twin.need, m.cost.expr = 1200, m.site.x + m.twin.x
    if not is_before and holds == "an outer Var too":
        with pytest.raises(pc.ChanceError, match="copy before make_chance"):
            refined(m)
    else:
        assert refined(convert(m) if is_before else m) == pytest.approx(15)
        assert m.twin.x.value == pytest.approx(10)


def test_a_mean_of_the_tested_observations_is_pointed_out():
    m = pyo.ConcreteModel()
    m.use, m.x = pyo.Param([0, 1], initialize=1, mutable=True), pyo.Var([0, 1], bounds=(0, 9))
    m.fits = pyo.Constraint(expr=pyo.sum_product(m.use, m.x) <= 10)
    m.limit = pyo.Constraint(expr=pc.expected(m.use[0] * m.x[0]) <= 4)
    m.gain = pyo.Objective(expr=m.x[0] + m.x[1], sense=pyo.maximize)
    pc.make_chance(m, 0.9, [(m.use, stats.norm(1, 0.2).rvs((900, 2), 1))], confidence=0.9)
    with pytest.warns(pc.ChanceWarning, match="'limit' depends on the observations"):
        refined(m)


@either_order
def test_a_nonlinear_equality_is_named_once(is_before):
    m = market()
    m.made = pyo.Var()
    curved = pyo.Constraint(expr=m.made - 1e-5 * m.made**2 + m.spot == 3)
    if is_before:
        m.losses = curved
    with pytest.warns(pc.ChanceWarning, match="'losses' is nonlinear.*for 'made' keeps") as caught:
        pc.make_chance(m, 0.95, [(m.demand, DEMAND)], recourse=[m.spot, m.made])
        if not is_before:
            m.losses = curved
        m.other = pyo.Constraint(expr=m.spot <= 500)
        transform(m, preliminary_solve=False)
    assert len(caught) == 1


@both_routes
@either_order
@pytest.mark.parametrize("of", ["spot", "demand"])
def test_a_probability_objective_takes_rules_and_converted_params(of, is_before, route):
    m = market() if is_before else convert(market())
    m.cost.deactivate()
    m.own.setub(150)
    limit = m.spot <= 0 if of == "spot" else m.demand <= m.own
    m.goal = pc.ProbabilityObjective(expr=[limit, m.own <= 140])
    if is_before:
        with pytest.raises(pc.ChanceError, match="'goal': nothing in it is random"):
            route(m)
        convert(m)
    assert route(m) == pytest.approx(stats.norm.cdf(1), abs=1e-3)
    assert pc.simulate(m).objective.mean() == pytest.approx(stats.norm.cdf(1), abs=0.02)
    m.goal.set_value(m.spot <= 0)
    assert route(m) == pytest.approx(stats.norm.cdf(1.5), abs=1e-3)


@pytest.mark.parametrize("place", ["bound", "side", "body", "objective"])
@pytest.mark.parametrize("name", ["highs", "appsi_highs", "appsi_cbc", "appsi_ipopt"])
def test_a_persistent_solver_sees_a_new_mean(name, place):
    m, engine = market(), solver(name)
    if place == "bound":
        m.own.setlb(pc.expected(m.demand))
    elif place == "side":
        m.limit = pyo.Constraint(expr=m.own >= pc.expected(m.demand))
    elif place == "body":
        m.limit = pyo.Constraint(expr=pc.expected(m.own - m.demand) >= 0)
    else:
        m.own.setlb(1)
        m.cost.expr = pc.expected(m.own * m.demand)
    engine.solve(m)
    convert(m)
    for mean in (50, 100):
        m.demand_random.distribution = stats.norm(mean, 1)
        results = engine.solve(transform(m))
        assert m.cost() == pytest.approx(mean) == results.problem.upper_bound


@pytest.mark.parametrize("name", ["scip_persistent", "gurobi_persistent_v2"])
def test_a_mean_may_be_a_bound_for_any_solver(name):
    m = market()
    m.own.setlb(pc.expected(m.demand))
    assert optimum(m, name) == pytest.approx(100)


def test_means_nest_over_a_week_of_hours():
    m, total = market(), 0
    m.price = pc.RandomParam(distribution=stats.norm(2, 1))
    m.own.setlb(1)
    for _ in range(168):
        total = pc.expected(total + m.price * m.own)
    m.cost.expr = total
    assert refined(m) == pytest.approx(336)


@pytest.mark.parametrize("ending", ["gms", "lp", "nl", "mps"])
def test_every_writer_takes_a_mean(tmp_path, ending):
    m = market()
    m.price = pc.RandomParam(distribution=stats.norm(7.25, 1))
    m.cost.expr = pc.expected(m.price * m.own + m.demand * m.spot)
    m.write(str(tmp_path / f"model.{ending}"))
    assert "7.25" in (tmp_path / f"model.{ending}").read_text()


def test_a_refilled_mean_keeps_its_units():
    pytest.importorskip("pint")
    m, kg = pyo.ConcreteModel(), pyo.units.kg
    m.demand, m.spot = pyo.Param(initialize=5, mutable=True, units=kg), pyo.Var(units=kg)
    m.balance = pyo.Constraint(expr=m.spot == m.demand)
    m.limit = pyo.Constraint(expr=pc.expected(m.spot**2) <= 5 * kg**2)
    assert_units_consistent(convert(m).limit)
    assert pyo.units.get_units(m.limit.body) is not None


@both_routes
def test_a_function_of_a_random_param_follows_a_mean_inside_it(route):
    m = market()
    m.noise = pc.RandomParam(distribution=stats.norm(0, 60))
    m.limit = pc.ChanceConstraint(expr=pyo.exp(m.noise / pc.expected(m.demand)) <= m.own, p=0.95)
    assert route(m) == pytest.approx(math.exp(0.6 * Z95), rel=1e-3)
    assert route(convert(m)) == pytest.approx(math.exp(0.5 * Z95), rel=1e-3)
