import published
import pytest
from support import one_pass, optimum, refined, solver, transform

from pyomo_chance import ChanceConstraint, check

CONTINUOUS = ["cattle_feed", "markowitz", "airline_seats", "exponential_var", "uniform_var"]
JOINT = ["two_sided", "nutrients", "cash_matching"]


def assert_safe(m, achieved):
    for constraint, probability in zip(m.component_objects(ChanceConstraint), achieved()):
        assert 1 - probability <= 1.01 * (1 - constraint.p)
    assert check(m).ok


@pytest.mark.parametrize("name", [*CONTINUOUS, "discrete_single", *JOINT])
def test_one_pass(name):
    m, best, achieved = getattr(published, name)()
    found = one_pass(m)
    assert_safe(m, achieved)
    if name in CONTINUOUS:
        assert found == pytest.approx(best, rel=2e-3)


@pytest.mark.parametrize("engine", [None, "highs", "glpk"])
@pytest.mark.parametrize("name", [*CONTINUOUS, "discrete_single", *JOINT])
def test_chance_solver(name, engine):
    if engine:
        solver(engine)
    m, best, achieved = getattr(published, name)()
    assert refined(m, solver=engine) == pytest.approx(best, rel=2e-3 if name in JOINT else 1e-4)
    assert_safe(m, achieved)


@pytest.mark.parametrize("engine", ["appsi_highs", "scip_direct", "glpk", "cbc"])
@pytest.mark.parametrize("name", ["cattle_feed", "airline_seats", "uniform_var"])
def test_every_solver_gives_the_same_optimum(name, engine):
    m = transform(getattr(published, name)()[0])
    assert optimum(m.clone(), engine) == pytest.approx(optimum(m), rel=1e-6)
