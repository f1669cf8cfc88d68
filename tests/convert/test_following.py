"""An edit after make_chance gives what the same edit gives before it."""

import pickle

import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.gdp import Disjunct, Disjunction
from scipy import stats
from support import both_routes, one_pass, optimum, printed, refined, transform

import pyomo_chance as pc

DEMAND = stats.norm(100, 20)
NEEDED = DEMAND.ppf(0.95)


def store():
    m = pyo.ConcreteModel()
    m.demand = pyo.Param([0, 1], initialize=20, mutable=True)
    m.price, m.loss = (pyo.Param(initialize=x, mutable=True) for x in (2, 1))
    m.make, m.stock = pyo.Var([0, 1], bounds=(0, 90)), pyo.Var([0, 1], bounds=(0, 200))
    m.size, m.permit = pyo.Var(bounds=(0, 500)), pyo.Var(bounds=(0, 500))
    m.margin = pyo.Expression(expr=0)
    m.balance = pyo.Constraint(
        [0, 1],
        rule=lambda m, t: (
            m.stock[t] == (m.stock[0] / m.loss if t else 10) + m.make[t] - m.demand[t]
        ),
    )
    m.fits = pyo.Constraint([0, 1], rule=lambda m, t: m.stock[t] + m.margin <= m.size)
    m.more, m.part = pyo.ConstraintList(), pyo.Block()
    m.part.ramp = pyo.Constraint(expr=m.make[1] - m.make[0] <= m.permit)
    m.noise = pc.RandomParam(distribution=stats.norm(0, 2))
    m.cost = pyo.Objective(
        expr=m.price * m.make[0] + 3 * m.make[1] + m.size + 0.3 * m.permit + 0.1 * m.stock[1]
    )
    m.law = stats.norm([20, 30], 3)
    return m


def convert(m):
    recourse = [(m.make, lambda m, t: [m.demand[s] for s in range(t)]), m.stock]
    pc.make_chance(m, 0.9, [(m.demand, m.law)], recourse=recourse)
    return m


def forecast(m, law):
    m.law = law
    if m.component("demand_random") is not None:
        m.demand_random.distribution = law


def switch(m, is_on):
    entry = m.fits[1] if m.component("fits_chance") is None else m.fits_chance[1]
    entry.activate() if is_on else entry.deactivate()


def add(m, name, component):
    m.del_component(name)
    m.add_component(name, component)


def quantile_objective(m):
    for objective in list(m.component_objects(pyo.Objective)):
        m.del_component(objective)
    m.cost = pc.QuantileObjective(expr=2 * sum(m.make.values()) + m.size + m.permit, p=0.8)


def set_cost(m, expr):
    if isinstance(m.cost, pc.QuantileObjective):
        del m.cost
        m.cost = pyo.Objective(expr=0)
    m.cost.expr, m.cost.sense = expr, pyo.minimize


def turn_the_objective(m):
    set_cost(m, -m.demand[0] * m.permit / 50 - m.size - 2 * sum(m.make.values()))
    m.cost.sense = pyo.maximize


EDITS = {
    "add a row": lambda m: m.more.add(m.make[1] <= m.permit + 5),
    "add a range": lambda m: m.more.add(pyo.inequality(-30, m.stock[1] - m.size / 2, 8)),
    "add a random row": lambda m: m.more.add(m.permit >= m.demand[1]),
    "add an equality": lambda m: m.more.add(m.make[1] == 1.2 * m.permit),
    "add a kink": lambda m: m.more.add(abs(m.demand[0] - 20) <= m.permit),
    "clear the rows": lambda m: m.more.clear(),
    "change a row": lambda m: m.fits[0].set_value(2 * m.stock[0] <= m.size),
    "give a row two sides": lambda m: m.fits[0].set_value((-60, m.stock[0] - m.size, 0)),
    "make a row certain": lambda m: m.fits[0].set_value(m.size >= 4),
    "change a balance": lambda m: m.balance[0].set_value(m.stock[0] == m.make[0] - m.demand[0]),
    "replace a component": lambda m: add(m.part, "ramp", pyo.Constraint(expr=m.make[1] <= 60)),
    "delete a component": lambda m: m.part.del_component("ramp"),
    "switch off": lambda m: switch(m, False),
    "switch on": lambda m: switch(m, True),
    "deactivate a block": lambda m: m.part.deactivate(),
    "activate a block": lambda m: m.part.activate(),
    "raise a bound": lambda m: m.stock[1].setlb(6),
    "drop a bound": lambda m: m.make[1].setub(None),
    "a random bound": lambda m: m.permit.setlb(m.demand[0]),
    "a plain bound again": lambda m: m.permit.setlb(1),
    "a random bound on a rule": lambda m: m.stock[1].setlb(m.demand[1] / 10),
    "a domain for a rule": lambda m: setattr(m.stock[1], "domain", pyo.NonNegativeReals),
    "an integer": lambda m: setattr(m.size, "domain", pyo.Integers),
    "fix a rule": lambda m: m.make[1].fix(45),
    "free a rule": lambda m: m.make[1].unfix(),
    "fix a decision": lambda m: m.permit.fix(70),
    "a number for a name": lambda m: setattr(m.margin, "expr", 2.5),
    "a random name": lambda m: setattr(m.margin, "expr", m.demand[0] / 4 + m.noise),
    "a price": lambda m: setattr(m.price, "value", 4),
    "a coefficient": lambda m: setattr(m.loss, "value", 1.25),
    "a random cost": lambda m: set_cost(m, m.demand[1] * m.make[0] / 9 + m.size + m.permit),
    "turn the objective": turn_the_objective,
    "a quantile objective": quantile_objective,
    "a chance constraint": lambda m: add(
        m, "own", pc.ChanceConstraint(expr=m.make[1] + m.noise <= m.permit, p=0.97)
    ),
    "a new mean": lambda m: forecast(m, stats.norm([28, 22], 3)),
    "a constant": lambda m: forecast(m, [25, stats.norm(30, 4)]),
}
STEPS = {
    "nothing": lambda m: m,
    "solve": lambda m: (outcome(m, refined), m)[1],
    "transform": lambda m: (outcome(m, one_pass), m)[1],
    "clone": lambda m: m.clone(),
    "pickle": lambda m: pickle.loads(pickle.dumps(m)),
}


def outcome(m, route):
    try:
        return route(m)
    except pc.ChanceError:
        return "refused"


def plain_store():
    m = store()
    m.balance.rule = m.fits.rule = None
    return m


@pytest.mark.filterwarnings("ignore::pyomo_chance.ChanceWarning")
@pytest.mark.filterwarnings("ignore:The 'Constraint.rule' attribute")
@both_routes
@settings(max_examples=20)
@given(st.lists(st.tuples(*map(st.sampled_from, (list(STEPS), list(EDITS)))), max_size=5))
def test_an_edit_after_equals_the_edit_before(route, steps):
    before, after = plain_store(), convert(plain_store())
    for step, edit in steps:
        after = STEPS[step](after)
        EDITS[edit](before)
        EDITS[edit](after)
    stale = outcome(after.clone(), optimum)
    expected = outcome(before, lambda m: route(convert(m)))
    assert outcome(after, route) == pytest.approx(expected, rel=2e-3)
    assert expected == "refused" or pc.check(after).ok
    # Another solver refuses the model, unless its rows are still right.
    assert stale == "refused" or stale == pytest.approx(expected, rel=2e-2)


def plant():
    m = pyo.ConcreteModel()
    m.demand, m.fee = (pyo.Param(initialize=x, mutable=True) for x in (100, 30))
    m.size, m.output, m.permit = pyo.Var(), pyo.Var(), pyo.Var(bounds=(0, 900))
    m.balance = pyo.Constraint(expr=m.output == m.demand)
    m.fits = pyo.Constraint(expr=m.output <= m.size)
    m.cost = pyo.Objective(expr=m.fee * m.size + m.permit)
    return m


def converted(m=None, law=DEMAND):
    m = plant() if m is None else m
    pc.make_chance(m, 0.95, [(m.demand, law)], recourse=[m.output])
    return m


@both_routes
def test_later_constraints_of_both_kinds(route):
    m = converted()
    m.noise = pc.RandomParam(distribution=stats.norm(0, 15))
    m.allowed = pc.ChanceConstraint(expr=m.output + m.noise <= m.permit, p=0.95)
    m._private = pyo.Constraint(expr=2 * m.output <= m.size)
    route(m)
    assert (m.permit(), m.size()) == pytest.approx(
        (stats.norm.ppf(0.95, 100, 25), 2 * NEEDED), 1e-3
    )


@both_routes
def test_a_constant_that_becomes_random_with_another_mean(route):
    route(m := converted(law=90.0))
    m.demand_random.distribution = DEMAND
    route(m)
    assert (m.output(), m.size()) == pytest.approx((100, NEEDED), rel=1e-4)


def test_what_stays_symbolic_needs_no_new_transformation():
    transform(m := converted())
    rows = m.fits_chance.expansion
    m.fee, m.spare = 2, pyo.Constraint(expr=m.size >= 5)
    m.permit.fix(3)
    m.cost.expr += m.output
    assert optimum(m) == pytest.approx(2 * NEEDED + 103, rel=1e-4)
    assert pc.check(m).ok and m.fits_chance.expansion is rows


@pytest.mark.parametrize("name", ["highs", "appsi_highs", "glpk"])
def test_other_solvers_refuse_outdated_rows_until_the_transformation(name):
    optimum(transform(m := converted()), name)
    m.fits.set_value(2 * m.output <= m.size)
    with pytest.raises(pc.ChanceError, match="'fits' has changed since it was transformed"):
        optimum(m, name)
    assert optimum(transform(m), name) == pytest.approx(60 * NEEDED, rel=1e-4)


def test_choices_on_generated_components_survive():
    m = plant()
    m.output.setlb(-1000)
    m.allowed = pyo.Constraint(expr=m.output <= m.permit)
    converted(m).fits_chance.p = 0.99
    m.allowed_chance.deactivate()
    m.output_lower_chance.p = 0.7
    m.output.setlb(None)
    m.fits.set_value((-900, m.output - m.size, 0))
    assert refined(m) == pytest.approx(30 * DEMAND.ppf(0.99), rel=1e-4)
    m.output.setlb(0)
    m.allowed.activate()
    refined(m)
    assert (m.permit(), m.output_lower_chance.p) == pytest.approx((NEEDED, 0.7), rel=1e-4)


@both_routes
def test_a_balance_is_switched_through_its_rows(route):
    m = plant()
    m.output.setlb(0)
    converted(m)._balance_always.deactivate()
    assert route(m) == pytest.approx(0, abs=1e-4) and pc.check(m).ok
    m._balance_always.activate()
    assert route(m) == pytest.approx(30 * NEEDED, rel=1e-4)


def test_deactivating_what_was_replaced_is_not_passed_over_in_silence():
    convert(m := store()).fits.deactivate()
    with pytest.warns(pc.ChanceWarning, match="'fits', so deactivating it"):
        refined(m)


def test_a_generated_constraint_may_be_given_an_inequality_of_its_own():
    m = converted()
    m.fits_chance.set_value(m.output + 1 <= m.size)
    assert refined(m) == pytest.approx(30 * (NEEDED + 1), rel=1e-4)


def test_a_generated_objective_is_edited_through_its_original():
    m = plant()
    m.cost.expr += m.demand
    converted(m).cost_expected.expr += 1
    with pytest.raises(pc.ChanceError, match="derived from 'cost'"):
        refined(m)
    del m.cost_expected
    m.cost.activate()
    assert refined(m) == pytest.approx(30 * NEEDED + 100, rel=1e-4)


def test_an_edit_that_is_refused_changes_nothing_and_can_be_undone():
    m = converted()
    m.still = pyo.Constraint(expr=m.output == m.permit)
    before = printed(m.fits_chance), sorted(m.component_map())
    with pytest.raises(pc.ChanceError, match="'balance'.*held still by 'still'"):
        refined(m)
    assert (printed(m.fits_chance), sorted(m.component_map())) == before
    del m.still
    assert refined(m) == pytest.approx(30 * NEEDED, rel=1e-4)


def test_a_replaced_param_is_refused():
    m = converted()
    del m.demand
    m.demand = pyo.Param(initialize=100, mutable=True)
    with pytest.raises(pc.ChanceError, match="'demand_random' stands for has been deleted"):
        refined(m)


@pytest.mark.parametrize("name", ["core.scale_model", "contrib.aggregate_vars"])
def test_a_transformation_that_misses_the_replaced_components_is_refused(name):
    m = plant()
    m.same, m.scaling_factor = pyo.Constraint(expr=m.size == m.permit), pyo.Suffix()
    m.scaling_factor[m.size] = 10
    pyo.TransformationFactory(name).apply_to(converted(m))
    with pytest.raises(pc.ChanceError, match="before make_chance"):
        refined(m)


@pytest.mark.parametrize("name", ["gdp.bigm", "gdp.hull"])
def test_gdp_copies_of_rows_are_not_taken_for_new_constraints(name):
    m = plant()
    m.size.bounds = m.output.bounds = 0, 900
    m.rent, m.buy = Disjunct(), Disjunct()
    m.rent.enough = pyo.Constraint(expr=m.demand + m.size <= m.permit)
    m.buy.enough = pyo.Constraint(expr=m.permit >= 800)
    m.either = Disjunction(expr=[m.rent, m.buy])
    assert refined(converted(m).clone()) == pytest.approx(32 * NEEDED, rel=1e-3)
    pyo.TransformationFactory(name).apply_to(transform(m))
    assert optimum(m) == pytest.approx(32 * NEEDED, rel=1e-3) and pc.check(m).ok


def test_equalities_alone_need_no_transformation():
    m = plant()
    del m.fits
    m.cost.expr = m.output
    assert optimum(converted(m)) == pytest.approx(100)
    assert pc.respond(m, (m.demand, 130))[m.output] == pytest.approx(130)


def test_a_var_that_gains_entries_reacts_in_them_too():
    m = plant()
    m.flows = pyo.VarList()
    pc.make_chance(
        m, 0.95, [(m.demand, DEMAND)], recourse=[m.output, (m.flows, lambda m, k: m.demand)]
    )
    m.flows.add()
    m.passes = pyo.Constraint(expr=m.flows[1] == 2 * m.output)
    m.carried = pyo.Constraint(expr=m.flows[1] <= m.permit)
    with pytest.raises(pc.ChanceError, match="'flows\\[1\\]' is new"):
        refined(pickle.loads(pickle.dumps(m)))
    assert refined(m) == pytest.approx(32 * NEEDED, rel=1e-4)


def _covering():
    m = pyo.ConcreteModel()
    m.x, m.d = pyo.Var(bounds=(0, None)), pyo.Param(initialize=100, mutable=True)
    m.cost = pyo.Objective(expr=m.x)
    return m, [(m.d, stats.norm(100, 10))]


@pytest.mark.parametrize(
    ("side", "p", "wanted"), [("upper", None, 0.9), ("upper", 0.6, 0.9), ("lower", 0.999, 0.999)]
)
def test_the_side_that_is_left_is_never_held_less_strictly(side, p, wanted):
    m, random = _covering()
    m.within = pyo.Constraint(expr=(0, m.x - m.d, 500))
    pc.make_chance(m, 0.9, random)
    chance = m.component(f"within_{side}_chance")
    if p is None:
        chance.deactivate()
    else:
        chance.p = p
    m.within.set_value((0, m.x - m.d, None))
    assert refined(m) == pytest.approx(stats.norm(100, 10).ppf(wanted))


def test_a_balance_with_no_random_param_is_switched_as_any_other():
    m, random = _covering()
    m.y, m.z = pyo.Var(), pyo.Var(bounds=(0, None))
    m.meet, m.link = pyo.Constraint(expr=m.y == m.d), pyo.Constraint(expr=m.z == m.y + 50)
    m.enough = pyo.Constraint(expr=m.x >= m.z)
    pc.make_chance(m, 0.9, random, recourse=[m.y, m.z])
    m._link_always.deactivate()
    assert refined(m) == pytest.approx(0, abs=1e-6)
    m.link.activate()
    assert refined(m) == pytest.approx(stats.norm(150, 10).ppf(0.9))


def test_a_constraint_that_is_declared_again_keeps_the_p_of_its_name():
    m, random = _covering()
    m.enough = pyo.Constraint(expr=m.x >= m.d)
    pc.make_chance(m, [(m.enough, 0.999), (None, 0.6)], random)
    m.del_component(m.enough)
    m.enough = pyo.Constraint(expr=m.x >= m.d)
    assert refined(m) == pytest.approx(stats.norm(100, 10).ppf(0.999))


def test_a_constraint_that_is_switched_off_may_have_a_p_for_later():
    m, random = _covering()
    m.enough, m.more = pyo.Constraint(expr=m.x >= m.d), pyo.Constraint(expr=m.x >= m.d + 5)
    m.more.deactivate()
    pc.make_chance(m, {"more": 0.99, None: 0.9}, random)
    m.more.activate()
    assert refined(m) == pytest.approx(stats.norm(105, 10).ppf(0.99))
