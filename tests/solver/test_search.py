"""The search on problems that are not convex."""

import numpy as np
import pyomo.environ as pyo
import pytest
from random_problems import KINDS, batches, packing
from scipy import stats
from support import refined, values

from pyomo_chance import ChanceWarning, ProbabilityObjective, RandomParam, check, make_chance
from pyomo_chance.solver.loop.incumbent import Incumbent


@pytest.mark.filterwarnings("ignore:.*not of failing")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_a_random_problem_is_solved_safely(kind, seed):
    trial = kind(np.random.default_rng(seed))
    assert refined(trial.m) == pytest.approx(trial.best, rel=2e-3)
    assert trial.room() >= -1e-4


@pytest.mark.parametrize(("seed", "warmstart"), [(5, False), (5, True), (8, False)])
@pytest.mark.parametrize("demand", [10**4, 10**6])
def test_large_integers_reach_the_optimum_from_any_start(demand, seed, warmstart):
    """Rounding may lose a unit or two, and the solver's margin about 1e-5."""
    trial = batches(np.random.default_rng(seed), demand)
    trial.m.x.set_values(dict.fromkeys(range(3), 2 * demand))
    found = refined(trial.m, warmstart=warmstart)
    assert found == pytest.approx(trial.best, abs=2.5 + 5e-5 * trial.best)
    assert trial.room() >= -1e-4


def test_an_integer_total_does_not_hold_the_walk_back():
    trial = packing(np.random.default_rng(5))
    m = trial.m
    m.total = pyo.Var(within=pyo.NonNegativeIntegers)
    m.counted = pyo.Constraint(expr=m.total == sum((10 + 7 * j) * m.x[j] for j in m.x))
    assert refined(m, max_scenarios=0) == pytest.approx(trial.best)


def test_integers_without_limit_are_unbounded():
    m = batches(np.random.default_rng(5)).m
    m.x.setub(None)
    m.cost.sense = pyo.maximize
    with pytest.warns(ChanceWarning, match="unbounded"):
        results = pyo.SolverFactory("chance").solve(m)
    assert results.solver.termination_condition == "unbounded"


def test_an_interrupted_walk_leaves_a_verified_point(monkeypatch):
    trial, log = packing(np.random.default_rng(0)), Incumbent.log

    def interrupt_once_verified(best, *arguments):
        log(best, *arguments)
        if best.x is not None and arguments[0].model.integer.any():
            raise KeyboardInterrupt

    monkeypatch.setattr(Incumbent, "log", interrupt_once_verified)
    with pytest.warns(ChanceWarning):
        results = pyo.SolverFactory("chance").solve(trial.m)
    assert results.solver.termination_condition == "userInterrupt"
    assert trial.room() >= 0 and pyo.value(trial.m.cost) <= 0.8 * trial.best


def test_the_same_problem_gives_the_same_plan():
    first, second = (batches(np.random.default_rng(9)).m for _ in range(2))
    refined(first), refined(second)
    assert (values(first.x) == values(second.x)).all()


def test_the_likeliest_assignment():
    """The right value is from convolution and all 3⁹ assignments."""
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    mean = rng.uniform(60, 200, 9).round()
    sigma = np.sqrt(np.log1p(rng.uniform(0.15, 0.5, 9).round(2) ** 2))
    m.x = pyo.Var(range(9), range(3), within=pyo.Binary)
    lengths = stats.lognorm(sigma, scale=mean * np.exp(-(sigma**2) / 2))
    m.minutes = RandomParam(range(9), distribution=lengths)
    m.once = pyo.Constraint(range(9), rule=lambda m, i: sum(m.x[i, :]) == 1)
    rooms = [sum(m.minutes[i] * m.x[i, k] for i in range(9)) <= 600 for k in range(3)]
    m.on_time = ProbabilityObjective(expr=rooms)
    pyo.assert_optimal_termination(pyo.SolverFactory("chance").solve(m))
    assert pyo.value(m.on_time) == pytest.approx(0.94428, abs=2e-3)


def test_sites_whose_flows_react():
    """The value is the best known."""
    rent, size, mean = [110, 135, 85, 150], [100, 135, 85, 150], np.array([40.0, 35, 60, 50, 30])
    price, m = np.random.default_rng(1).uniform(0.5, 4, (4, 5)).round(1), pyo.ConcreteModel()
    m.open = pyo.Var(range(4), within=pyo.Binary)
    m.ship = pyo.Var(range(4), range(5), bounds=(0, 100))
    m.demand = pyo.Param(range(5), initialize=dict(enumerate(mean)), mutable=True)
    m.meet = pyo.Constraint(range(5), rule=lambda m, j: sum(m.ship[:, j]) == m.demand[j])
    m.has = pyo.Constraint(range(4), rule=lambda m, i: sum(m.ship[i, :]) <= size[i] * m.open[i])
    shipping = sum(price[key] * m.ship[key] for key in m.ship)
    m.cost = pyo.Objective(expr=sum(rent[i] * m.open[i] for i in m.open) + shipping)
    demands = stats.gamma(0.15**-2, scale=0.15**2 * mean)
    make_chance(m, 0.95, [(m.demand, demands)], recourse=[m.ship])
    assert refined(m) == pytest.approx(543.43, rel=1e-3)
    assert check(m).ok
