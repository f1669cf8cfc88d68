import pyomo.environ as pyo
import pytest
from pyomo.util.check_units import assert_units_consistent
from scipy import stats
from support import Z95, both_routes

import pyomo_chance as pc

pytest.importorskip("pint")
U = pyo.units


@both_routes
@pytest.mark.parametrize("n", [1, 2, 6])
@pytest.mark.parametrize("declared", ["directly", "make_chance"])
def test_units_are_consistent_before_and_after(route, n, declared):
    m, law = pyo.ConcreteModel(), stats.norm(1000, 200)
    m.volume = pyo.Var(range(n), bounds=(0, None), units=U.m**3)
    m.limit = pyo.Param(initialize=4, mutable=True, units=U.tonne)
    m.total = pyo.Objective(expr=sum(m.volume.values()), sense=pyo.maximize)
    if declared == "directly":
        m.density = pc.RandomParam(range(n), distribution=law, units=U.kg / U.m**3)
    else:
        m.density = pyo.Param(range(n), initialize=1000, mutable=True, units=U.kg / U.m**3)
    mass = sum(m.density[i] * m.volume[i] for i in range(n))
    fits = U.convert(mass, U.tonne) <= m.limit + 6 * U.tonne
    if declared == "directly":
        m.fits = pc.ChanceConstraint(expr=[fits, m.volume[0] >= 0], p=0.95)
    else:
        m.fits = pyo.Constraint(expr=fits)
        pc.make_chance(m.fits, 0.95, [(m.density, law)])
    assert_units_consistent(m)
    assert route(m) == pytest.approx(10 / (1 + 0.2 * Z95 / n**0.5), rel=1e-3)
    assert_units_consistent(m)


@both_routes
def test_a_quantile_objective_has_the_units_of_its_expression(route):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 2), units=U.kg)
    m.extra = pc.RandomParam(distribution=stats.uniform(), units=U.kg)
    m.var = pc.QuantileObjective(expr=m.x + m.extra, p=0.9)
    assert_units_consistent(m)
    assert route(m) == pytest.approx(1.9) and str(U.get_units(m.var.expr)) == "kg"
    assert_units_consistent(m)


def test_a_mismatch_inside_a_chance_constraint_is_found():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(units=U.kg)
    m.demand = pc.RandomParam(distribution=stats.norm(), units=U.m)
    m.cover = pc.ChanceConstraint(expr=m.x >= m.demand, p=0.9)
    with pytest.raises(Exception, match="kilogram.*meter|meter.*kilogram"):
        assert_units_consistent(m)
