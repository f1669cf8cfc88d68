"""Every use of randomness is restated or refused, and every argument has an effect."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo import dae, mpec, network
from pyomo.gdp import Disjunct, Disjunction
from scipy import stats
from support import both_routes, optimum, printed, refined

import pyomo_chance as pc

DEMAND = stats.norm(100, 20)
NEEDED = DEMAND.ppf(0.95)


def plant():
    """All that is random is in ``site``, but for the Var ``bought``."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=60, mutable=True)
    m.size, m.permit = pyo.Var(bounds=(0, 900)), pyo.Var(bounds=(0, 900))
    m.bought, m.site = pyo.Var(bounds=(0, 30)), pyo.Block()
    m.site.output = pyo.Var(bounds=(0, 900))
    m.site.balance = pyo.Constraint(expr=m.site.output + m.bought == m.demand)
    m.site.fits = pyo.Constraint(expr=m.site.output <= m.size)
    m.cost = pyo.Objective(expr=3 * m.size + m.permit + m.bought)
    return m


def convert(m, block=None, **changes):
    usual = {"p": 0.95, "random": [(m.demand, DEMAND)], "recourse": [m.site.output, m.bought]}
    return pc.make_chance(m if block is None else block, **{**usual, **changes})


def either(b, relation):
    b.first, b.second = Disjunct(), Disjunct()
    b.first.holds, b.second.dear = pyo.Constraint(expr=relation), pyo.Constraint(expr=b.z >= 800)
    b.either = Disjunction(expr=[b.first, b.second])


def linked(b, x):
    b.source, b.sink = network.Port(initialize={"f": x}), network.Port(initialize={"f": b.z})
    b.link = network.Arc(source=b.source, destination=b.sink)


def ordered_set(b, x):
    b.pair = pyo.Var([0, 1], bounds=(0, 900))
    b.tie = pyo.Constraint(expr=b.pair[0] >= x)
    b.single = pyo.SOSConstraint(
        rule=lambda b: [b.pair[1], x if x.is_variable_type() else b.z], sos=1
    )


def put(b, **components):
    for name, component in components.items():
        b.add_component(name, component)


# Each puts one use of x, a recourse Var or the random Param, on the Block b.
USES = {
    "inequality": lambda b, x: put(b, c=pyo.Constraint(expr=x <= b.z)),
    "range": lambda b, x: put(b, c=pyo.Constraint(expr=(-70, x / 2 - b.z, 0))),
    "equality": lambda b, x: put(b, c=pyo.Constraint(expr=x == b.z)),
    "name": lambda b, x: (
        put(b, e=pyo.Expression(expr=2 * x)),
        put(b, c=pyo.Constraint(expr=b.e <= b.z)),
    ),
    "kink": lambda b, x: put(b, c=pyo.Constraint(expr=abs(x - 50) <= b.z)),
    "function": lambda b, x: put(b, c=pyo.Constraint(expr=pyo.exp(x / 50) <= b.z)),
    "bound": lambda b, x: b.z.setlb(0 if x.is_variable_type() else x),
    "chance": lambda b, x: put(b, c=pc.ChanceConstraint(expr=x <= b.z, p=0.95)),
    "disjunct": lambda b, x: either(b, x <= b.z),
    "equality in a disjunct": lambda b, x: either(b, x == b.z),
    "logic": lambda b, x: put(b, c=pyo.LogicalConstraint(expr=pyo.lor(x <= b.z, b.z >= 800))),
    "complementarity": lambda b, x: put(
        b, c=mpec.Complementarity(expr=mpec.complements(b.z >= 0, b.z - x >= 0))
    ),
    "arc": linked,
    "ordered set": ordered_set,
}


def relations(m):
    """The original constraints and bounds in force, as (low, body, high, is inside the Block)."""
    kinds = pyo.Constraint, pc.ChanceConstraint, pyo.Var
    for each in m.component_data_objects(kinds, descend_into=(pyo.Block, Disjunct)):
        block = each.parent_block()
        if block.ctype is Disjunct and not block.indicator_var.value:
            continue
        is_inside = each.name.startswith("site")
        if each.ctype is pc.ChanceConstraint:
            yield None, each.expr.args[0] - each.expr.args[1], 0, is_inside
        elif each.ctype is pyo.Var:
            yield each.lower, each, each.upper, is_inside
        elif not each.parent_component().local_name.startswith("_"):
            yield *each.to_bounded_expression(), is_inside


@pytest.mark.filterwarnings("ignore::pyomo_chance.ChanceWarning")
@settings(max_examples=30)
@given(
    st.lists(
        st.tuples(st.sampled_from(list(USES)), st.integers(0, 2), st.booleans()),
        min_size=1,
        max_size=2,
    ),
    st.booleans(),
)
def test_a_model_is_refused_or_its_original_constraints_hold(uses, is_whole):
    m = plant()
    for number, (kind, which, is_inside) in enumerate(uses):
        (m.site if is_inside else m).add_component(f"use{number}", b := pyo.Block())
        b.z = pyo.Var(bounds=(0, 900))
        m.cost.expr += b.z
        USES[kind](b, [m.site.output, m.bought, m.demand][which])
    original = m.clone()
    try:
        convert(m, m if is_whole else m.site)
        results = pyo.SolverFactory("chance").solve(m)
    except pc.ChanceError as error:
        assert "use" in str(error) or "slopes" in str(error)
        return
    if not results.solver.verified:
        return
    # An even grid of outcomes gives each probability to within one step.
    draws = DEMAND.ppf((np.arange(200) + 0.5) / 200)
    played = [(original.find_component(x), y) for x, y in pc.respond(m, (m.demand, draws)).items()]
    held = []
    for k, draw in enumerate(draws):
        for variable, number in played:
            variable.set_value(number[k] if np.ndim(number) else number, skip_validation=True)
        held.append([])
        for low, body, high, is_inside in relations(original):
            original.demand = draw if is_inside or is_whole else 60
            if pyo.value(body, exception=False) is not None:
                ends = [(low, body), (body, high)]
                ends = [(a, b) for a, b in ends if a is not None and b is not None]
                held[-1] += [(pyo.value(a - b) <= 1e-3, low is high) for a, b in ends]
    shares, are_equalities = np.mean(held, axis=0).T
    assert (shares >= np.where(are_equalities, 1, 0.945)).all() and pc.check(m).ok


@pytest.mark.parametrize("kind", ["logic", "complementarity", "arc", "ordered set"])
def test_a_type_that_cannot_be_restated_is_refused_by_name(kind):
    m = plant()
    m.z = pyo.Var()
    USES[kind](m, m.bought)
    with pytest.raises(pc.ChanceError, match="'(c|link|single)' holds the recourse Var 'bought'"):
        convert(m)


def test_the_derivative_of_a_recourse_var_is_refused():
    m = plant()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.level = pyo.Var(m.t)
    m.rate = dae.DerivativeVar(m.level)
    with pytest.raises(pc.ChanceError, match="'rate.*holds the recourse Var 'level"):
        convert(m, recourse=[m.site.output, m.level])


@both_routes
def test_the_bounds_of_a_recourse_var_outside_the_block_hold(route):
    m = plant()
    convert(m, m.site, recourse=[m.bought], random=[(m.demand, stats.norm(100, 5))])
    route(m)
    assert m.size() == pytest.approx(stats.norm.ppf(0.95, 100, 5) - 30, rel=1e-4)


@both_routes
def test_a_random_bound_does_not_also_hold_at_the_params_value(route):
    m = plant()
    m.site.sold = pyo.Var(bounds=(10, m.demand))
    m.cost.expr -= m.site.sold
    convert(m)
    route(m)
    assert m.site.sold() == pytest.approx(DEMAND.ppf(0.05), rel=1e-4)


def test_the_table_says_where_a_param_keeps_its_value():
    m = plant()
    m.plain = pyo.Constraint(expr=m.permit >= m.demand)
    table = convert(m, m.site)
    refined(m)
    assert table[m.plain].became == "outside, at the Param's value" and m.permit() == pytest.approx(
        60
    )


def test_an_event_too_rare_for_a_sample_is_no_constant():
    m = plant()
    m.site.covers = pyo.Constraint(expr=m.demand <= m.permit)
    m.site.balance.deactivate()
    rare = pc.Sampler(lambda size, rng: 100.0 * (rng.random((size, 1)) < 2e-5))
    convert(m, p=0.99999, random=[(m.demand, rare)], recourse=[])
    refined(m)
    assert m.permit() == pytest.approx(100, rel=1e-3)


def test_an_unmarked_mean_that_took_a_rule_for_a_number_is_refused():
    m = plant()
    m.price = pc.RandomParam(distribution=DEMAND)
    m.cost.expr += pc.expected(m.price * m.bought).args[1]  # As 0.3.0 stored it.
    m.covered = pyo.Constraint(expr=m.bought + m.permit >= m.price)
    with pytest.raises(pc.ChanceError, match="'cost'.*took 'bought' for a number"):
        convert(m)


def test_the_equality_of_a_disjunct_does_not_take_away_a_slope():
    m = plant()
    m.z = pyo.Var(bounds=(0, 900))
    either(m, m.bought == 0)
    convert(m)
    assert len(m._recourse.slopes) == 2


def two_sites():
    m = pyo.ConcreteModel()
    m.demand, m.site = pyo.Param(initialize=100, mutable=True), pyo.Block([1, 2])
    for site in m.site.values():
        site.output, site.size = pyo.Var(), pyo.Var()
        site.balance = pyo.Constraint(expr=site.output == m.demand)
        site.fits = pyo.Constraint(expr=site.output <= site.size)
    m.cost = pyo.Objective(expr=sum(m.site[:].size) + sum(m.site[:].output))
    return m


@both_routes
def test_two_calls_share_a_param(route):
    m = two_sites()
    for site in m.site.values():
        pc.make_chance(site, 0.95, [(m.demand, DEMAND)], recourse=[site.output])
    assert route(m) == pytest.approx(2 * NEEDED + 200, rel=1e-4)
    played = pc.respond(m, [(m.demand, 130.0)])
    assert [played[each] for each in m.site[:].output] == pytest.approx([130, 130])


def test_two_calls_may_not_restate_one_constraint():
    m = plant()
    m.wind = pyo.Param(initialize=5, mutable=True)
    m.site.fits.set_value(m.site.output <= m.size + m.wind)
    convert(m)
    with pytest.raises(pc.ChanceError, match="'site.fits' holds the random Param 'wind'.*one call"):
        pc.make_chance(m, 0.9, [(m.wind, stats.norm(5))])


def test_p_by_indexed_block_and_a_rule_of_a_reference():
    m, asked = two_sites(), []
    m.output = pyo.Reference(m.site[:].output)
    recourse = [(m.output, lambda block, k: asked.append((block, k)) or [m.demand])]
    pc.make_chance(m, {m.site: 0.999, None: 0.8}, [(m.demand, DEMAND)], recourse=recourse)
    assert refined(m) == pytest.approx(2 * DEMAND.ppf(0.999) + 200, rel=1e-4)
    assert asked == [(m, 1), (m, 2)]


def _unread(m):
    m.unread = pyo.Param(initialize=1, mutable=True)
    return {"random": [(m.demand, DEMAND), (m.unread, DEMAND)]}


def _folded(m):
    m.site.balance.set_value(m.site.output == pyo.value(m.demand))
    return {}


def _blocked(m):
    m.over = pyo.Var()
    m.split = pyo.Constraint(expr=m.site.output == m.over)
    return {"recourse": [m.site.output]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (_unread, "'unread' does not appear"),
        (_folded, "'demand' does not appear.*folded"),
        (_blocked, "held still by 'split'.*candidates are 'bought', 'over'"),
        (lambda m: {"p": {"site.fist": 0.9, None: 0.8}}, "'site.fist'.*nothing of that name"),
        (lambda m: {"p": {"site.balance": 0.9, None: 0.8}}, "an equality always holds"),
        (lambda m: {"p": {plant().site: 0.9, None: 0.8}}, "another model"),
        (lambda m: {"p": {3: 0.9, None: 0.8}}, "has the key 3"),
        (lambda m: {"p": {"site.fits": {7: 0.9}, None: 0.8}}, "has the index 7"),
        (lambda m: {"confidence": {"fits": 0.9}}, "confidence has the key 'fits'"),
    ],
)
def test_an_argument_with_no_effect_is_refused(changes, message):
    options = changes(m := plant())
    before = printed(m)
    with pytest.raises(pc.ChanceError, match=message):
        convert(m, **options)
    assert printed(m) == before


def test_check_fails_a_point_that_breaks_a_balance():
    m = plant()
    optimum(m)
    m.size.value = 900
    convert(m)
    report = pc.check(m)
    assert not report.ok and not report[m.site.balance].ok and "1 equality FAILING" in str(report)
    refined(m)
    assert pc.check(m).ok and pc.check(m)[m.site.balance].achieved == 1
