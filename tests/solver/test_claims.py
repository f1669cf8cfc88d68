"""Every bound is valid, and no "optimal" or "infeasible" is false, whatever the engine does."""

import itertools
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from support import Z95, cover, solver

import pyomo_chance as pc
from pyomo_chance.solver.engines.interfaces import name_of

#: For each engine, options that make it stop before it is done.
EARLY_STOPS = {
    None: [{}],
    "highs": [
        {"simplex_iteration_limit": 1},
        {"qp_iteration_limit": 2},
        {"mip_max_nodes": 1},
        {"mip_max_improving_sols": 1},
    ],
    "scip_direct": [{"limits/solutions": 1}, {"limits/nodes": 1}, {"lp/iterlim": 1}],
    "ipopt": [{"max_iter": 3}, {"max_iter": 10}, {"tol": 1e-1, "acceptable_tol": 1}],
}


class Purchase:
    """Buy three goods of normal yield to meet a demand, which is sometimes out of reach."""

    def __init__(self, seed, is_integer, curvature):
        rng = np.random.default_rng(seed)
        self.price, self.mean = rng.uniform(1, 2, (2, 3))
        self.sd, self.demand = rng.uniform(0.1, 0.5, 3), rng.uniform(3, 22)
        self.is_integer, self.curvature = is_integer, curvature

    def cost(self, x):
        return sum(price * each + self.curvature * each**2 for price, each in zip(self.price, x))

    def room(self, x):
        return self.mean @ x - Z95 * np.linalg.norm(self.sd * x) - self.demand

    def optimum(self, most=5):
        if self.is_integer:
            plans = map(np.array, itertools.product(range(most + 1), repeat=3))
            return min((self.cost(x) for x in plans if self.room(x) >= 0), default=np.inf)
        limits = {"bounds": [(0, most)] * 3, "constraints": {"type": "ineq", "fun": self.room}}
        found = optimize.minimize(self.cost, np.full(3, 4.0), **limits, tol=1e-10)
        return found.fun if self.room(found.x) > -1e-6 else np.inf

    def model(self, units=(1,) * 8, most=5):
        """The units are those of the Vars, the quantities, the constraint and the objective."""
        m, of_x, of_xi = pyo.ConcreteModel(), units[:3], np.array(units[3:6])
        domain = pyo.Integers if self.is_integer else pyo.Reals
        m.x = pyo.Var(range(3), within=domain, bounds=lambda m, k: (0, min(most * of_x[k], 1e12)))
        m.xi = pc.RandomParam(range(3), distribution=stats.norm(self.mean * of_xi, self.sd * of_xi))
        x = [m.x[k] / of_x[k] for k in range(3)]
        total = sum(m.xi[k] / float(of_xi[k]) * x[k] for k in range(3))
        m.enough = pc.ChanceConstraint(expr=units[6] * total >= units[6] * self.demand, p=0.95)
        m.cost = pyo.Objective(expr=units[7] * self.cost(x))
        return m


def solved(m, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.ChanceWarning)
        return pyo.SolverFactory("chance").solve(m, **options)


def ending(m, **options):
    return solved(m, **options).solver.termination_condition


def check_claims(purchase, m, results, best, units=(1,) * 8):
    assert results.problem.lower_bound / units[7] <= best * (1 + 5e-5)
    assert results.solver.termination_condition != "infeasible" or best == np.inf
    assert results.solver.termination_condition != "unbounded"
    if results.solver.verified:
        x = np.array([m.x[k].value / units[k] for k in range(3)])
        assert purchase.room(x) >= -1e-3
    if results.solver.termination_condition == "optimal":
        assert purchase.cost(x) == pytest.approx(best, rel=3e-4)


@pytest.mark.parametrize("name", EARLY_STOPS)
@settings(max_examples=25)
@given(
    seed=st.integers(0, 10**6), is_integer=st.booleans(), is_curved=st.booleans(), data=st.data()
)
def test_an_engine_that_stops_early_proves_only_what_it_did(
    name, seed, is_integer, is_curved, data
):
    if name is not None:
        solver(name)
    purchase = Purchase(seed, is_integer, 0.1 * (is_curved and not is_integer))
    options = data.draw(st.sampled_from([{}, *EARLY_STOPS[name]]))
    m, best = purchase.model(), purchase.optimum()
    results = solved(m, solver=name, options=options)
    check_claims(purchase, m, results, best)
    if not options and not (is_integer and name == "ipopt"):
        assert results.solver.termination_condition == (
            "optimal" if best < np.inf else "infeasible"
        )


@pytest.mark.parametrize("name", [None, "highs"])
@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    powers=st.tuples(*[st.integers(-6, 6)] * 8),
    is_wide=st.booleans(),
    is_curved=st.booleans(),
)
def test_a_badly_scaled_model_is_right_or_not_called_optimal(
    name, seed, powers, is_wide, is_curved
):
    purchase, units = Purchase(seed, False, 0.1 * is_curved), [10.0**power for power in powers]
    m = purchase.model(units, np.inf if is_wide else 5)
    best = purchase.optimum(1000 if is_wide else 5)
    check_claims(purchase, m, solved(m, solver=name), best, units)


def under(law, function=lambda xi: xi, most=None, p=0.95):
    m = cover(law, p)
    m.enough.set_value(function(m.demand) <= m.x)
    m.x.setub(most)
    return m


def test_a_split_of_the_risk_proves_nothing():
    """By Chebyshev's inequality 4.473 is enough, where an equal split asks for 6.245."""
    assert ending(under(pc.Moments(0, 1), abs, most=5)) == "noSolution"
    assert ending(under(pc.Moments(0, 1), abs)) == "locallyOptimal"
    assert ending(under(pc.Moments(0, 1), abs, most=4)) == "infeasible"


def test_a_sample_with_a_margin_proves_nothing_unless_it_has_room():
    law = pc.Sampler(lambda size, rng: rng.normal(size=(size, 1)))
    assert ending(under(law, most=Z95 + 1e-3)) == "noSolution"
    m = under(law)
    assert ending(m) == "locallyOptimal"
    m.x.setlb(3)
    assert ending(m) == "optimal"


def test_a_local_verdict_on_a_nonlinear_model_is_no_proof():
    m = under(stats.norm())
    m.y = pyo.Var(bounds=(-3, 3), initialize=-1)
    m.far = pyo.Constraint(expr=m.y**3 - 3 * m.y >= 5)  # It holds from 2.28 up.
    assert ending(m, solver=solver("ipopt")) in ("noSolution", "locallyOptimal")


def test_the_level_that_all_constraints_reach_together():
    """Both classes are told apart with probability Φ(2) at best."""
    m = pyo.ConcreteModel()
    m.w, m.b = pyo.Var(), pyo.Var()
    m.xi = pc.RandomParam([0, 1], distribution=stats.norm([2, -2], 1))
    m.above = pc.ChanceConstraint(expr=m.w * m.xi[0] + m.b >= 1, p=0.99)
    m.below = pc.ChanceConstraint(expr=m.w * m.xi[1] + m.b <= -1, p=0.99)
    m.size = pyo.Objective(expr=m.w**2)
    found = solved(m).solver
    assert stats.norm.cdf(2) - 2e-3 <= found.reachable <= stats.norm.cdf(2)
    assert "Lower p to 0.97" in found.message
    m.above.p = m.below.p = found.reachable - 1e-4
    assert solved(m).solver.verified


@pytest.mark.parametrize("p", [0.99, 1])
def test_the_blame_of_a_ranged_constraint_is_that_of_both_sides(p):
    m = under(stats.uniform(-1, 2), abs, most=0.6, p=p)
    found = solved(m).solver
    assert found.blame == {"enough": pytest.approx(0.6, abs=1e-3)}
    assert found.reachable == pytest.approx(0.6, abs=1e-3)


def test_a_big_m_that_engines_cannot_resolve_proves_nothing():
    m = pyo.ConcreteModel()
    m.x, m.on = pyo.Var([0, 1], bounds=(0, 1e12)), pyo.Var([0, 1], within=pyo.Binary)
    m.xi = pc.RandomParam([0, 1], distribution=stats.norm([1, 2], [0.2, 0.5]))
    m.fits = pc.ChanceConstraint(expr=m.xi[0] * m.x[0] + 1e6 * m.xi[1] * m.x[1] <= 10, p=0.95)
    m.runs = pyo.Constraint([0, 1], rule=lambda m, i: m.x[i] <= 1e12 * m.on[i])
    m.gain = pyo.Objective(expr=m.x[0] + 3e6 * m.x[1] - 2 * sum(m.on.values()), sense=pyo.maximize)
    results = pyo.SolverFactory("chance").solve(m)
    assert results.problem.upper_bound >= 30 / (2 + 0.5 * stats.norm.ppf(0.95)) - 2 - 1e-6
    assert results.solver.termination_condition == pyo.TerminationCondition.locallyOptimal


@pytest.mark.parametrize("options", [{"dual_feasibility_tolerance": 0.1}, {"solver": "pdlp"}])
def test_a_loosened_engine_proves_nothing(options):
    results = pyo.SolverFactory("chance").solve(cover(stats.norm()), options=options)
    assert results.solver.termination_condition == pyo.TerminationCondition.locallyOptimal


def test_a_solver_of_ones_own_is_not_taken_for_one_with_a_like_name():
    class ScipyHighs:
        name = "scipy"

    assert not name_of(ScipyHighs()) and "highs" in name_of(pyo.SolverFactory("appsi_highs"))


def test_the_level_that_is_advised_allows_for_the_confidence():
    observations = np.random.default_rng(0).normal(size=200)
    m = cover(observations)
    m.x.setub(1.5)
    m.enough.confidence = 0.99
    with pytest.warns(pc.ChanceWarning, match="Lower p to"):
        reachable = pyo.SolverFactory("chance").solve(m).solver.reachable
    m.enough.set_probability(reachable)
    assert reachable < 0.9 and pyo.SolverFactory("chance").solve(m).solver.verified
