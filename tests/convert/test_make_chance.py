import pyomo.environ as pyo
import pytest
from scipy import stats
from support import Z95, both_routes, one_pass, optimum, printed, refined, transform

import pyomo_chance as pc

LAWS = {"a": stats.norm(10, 1), "b": stats.norm(20, 2)}


def plan(mutable=True):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(list(LAWS), initialize={"a": 10, "b": 20}, mutable=mutable)
    m.x = pyo.Var(list(LAWS))
    m.spare = pyo.Var()
    m.gap = pyo.Expression(list(LAWS), rule=lambda m, i: m.x[i] - m.demand[i])
    m.total_gap = pyo.Expression(expr=sum(m.gap.values()))
    m.each = pyo.Constraint(list(LAWS), rule=lambda m, i: m.gap[i] >= 0)
    m.total = pyo.Constraint(expr=m.total_gap + m.spare >= 10)
    m.cost = pyo.Objective(expr=2 * sum(m.x.values()) + m.spare)
    return m


@both_routes
def test_other_uses_of_the_param_keep_their_values(route):
    m = plan()
    chance = pc.make_chance(m.each, p=0.95, random=[(m.demand, LAWS)])
    assert route(m) == pytest.approx(2 * (30 + 3 * Z95) + 10 - 3 * Z95)
    assert list(chance) == ["a", "b"] and not m.each.active
    assert pyo.value(m.gap["a"]) == pytest.approx(Z95)


@both_routes
def test_a_param_shared_by_several_constraints(route):
    m = plan()
    for constraint in (m.each, m.total):
        pc.make_chance(constraint, p=0.95, random=[(m.demand, LAWS)])
    assert route(m) == pytest.approx(2 * (30 + 3 * Z95) + 10 - 3 * Z95 + 5**0.5 * Z95)


@both_routes
def test_one_entry_of_each(route):
    m = plan()
    pc.make_chance(m.each["b"], p=0.95, random=[(m.demand["b"], LAWS["b"])])
    route(m)
    assert (m.x["a"](), m.x["b"]()) == pytest.approx((10, 20 + 2 * Z95))


@pytest.mark.parametrize(
    "mutable, arguments, cause",
    [
        (
            False,
            lambda m: (m.each, 0.9, [(m.demand, LAWS)]),
            "'demand' is not mutable.*mutable=True",
        ),
        (True, lambda m: (m.each["a"], 0.9, [(m.demand["b"], LAWS["b"])]), "does not appear"),
        (True, lambda m: (m.each, 90, [(m.demand, LAWS)]), "p=0.9"),
        (True, lambda m: (m.each, 0.9, [(m.x, LAWS)]), "not a Param"),
    ],
)
def test_refusals_leave_the_model(mutable, arguments, cause):
    m = plan(mutable)
    before = printed(m)
    with pytest.raises(pc.ChanceError, match=cause):
        pc.make_chance(*arguments(m))
    assert printed(m) == before


def listed():
    m = pyo.ConcreteModel()
    m.x, m.demand = pyo.Var(), pyo.Param(initialize=10, mutable=True)
    m.cover, m.cost = pyo.ConstraintList(), pyo.Objective(expr=m.x)
    for extra in (0, 5):
        m.cover.add(m.x >= m.demand + extra)
    pc.make_chance(m.cover, 0.95, [(m.demand, LAWS["a"])])
    return m


@both_routes
@pytest.mark.parametrize("is_transformed", [False, True])
@pytest.mark.parametrize(
    "edit, extra",
    [
        (lambda m: m.cover.add(m.x >= m.demand + 50), 50),
        (lambda m: m.cover[2].set_value(m.x >= m.demand + 30), 30),
        (lambda m: m.cover.__setitem__(1, m.x >= m.demand + 20), 20),
        (lambda m: m.cover.__delitem__(2), 0),
    ],
)
def test_edits_to_the_original_are_followed(route, is_transformed, edit, extra):
    m = (transform(listed()) if is_transformed else listed()).clone()
    edit(m)
    if extra:
        with pytest.raises(ValueError, match="not transformed"):
            optimum(m)
    assert route(m) == pytest.approx(10 + extra + Z95)


@both_routes
def test_an_edit_and_then_a_scaling(route):
    m = transform(listed())
    m.cover[2].set_value(m.x >= m.demand + 30)
    m.scaling_factor = pyo.Suffix()
    m.scaling_factor[m.x] = 10
    pyo.TransformationFactory("core.scale_model").apply_to(m)
    assert route(m) == pytest.approx(40 + Z95)


@pytest.mark.parametrize("route", [optimum, transform, refined])
def test_a_new_row_that_cannot_be_a_chance_constraint(route):
    m = transform(listed())
    m.cover.add(m.x == m.demand)
    with pytest.raises(ValueError, match=r"cover\[3\].*equality"):
        route(m)


@pytest.mark.parametrize("route", [optimum, one_pass, refined])
def test_a_new_value_for_a_replaced_param(route):
    m = transform(listed())
    m.demand = 500
    with pytest.warns(pc.ChanceWarning, match="'demand'.*its distribution decides"):
        assert route(m) == pytest.approx(15 + Z95)


@pytest.mark.parametrize("engine", ["highs", "glpk"])
def test_a_replaced_constraint_has_the_dual_of_its_rows(engine):
    m, twin = plan(), plan()
    pc.make_chance(m.each, p=0.95, random=[(m.demand, LAWS)])
    for each in (transform(m), twin):
        each.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        optimum(each, engine)
    assert m.dual[m.each["a"]] == m.dual[m.each_chance["a"]] == twin.dual[twin.each["a"]] != 0
    assert len(m.clone().dual) == len(m.dual)
