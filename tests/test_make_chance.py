import pyomo.environ as pyo
import pytest
from scipy import stats
from support import Z95, both_routes, printed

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
