"""What the search relies on in every kind of batch, and a statistic that it has never heard of."""

import itertools
from dataclasses import replace
from functools import cached_property

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats

import pyomo_chance as pc
from pyomo_chance.solver.batches.batch import Batch
from pyomo_chance.solver.batches.bilinear import Bilinear
from pyomo_chance.solver.decomposition.search import Decomposition
from pyomo_chance.solver.loop.incumbent import Incumbent
from pyomo_chance.solver.reading.requirement import NEAR
from pyomo_chance.solver.search import optimise
from pyomo_chance.solver.solve import prepared

pytestmark = pytest.mark.filterwarnings("ignore:.*not of failing")

COVARIANCE = np.array([[1, 0.3, 0], [0.3, 2, -0.5], [0, -0.5, 1.5]])
NORMAL = stats.multivariate_normal([0.1, 0, 0.2], COVARIANCE)
OBSERVED = np.random.default_rng(0).gamma(2, size=(3000, 3)) - 2


class MeanPlusSpread(Bilinear):
    """b + aᵀ centre + 2 ‖Fᵀa‖, for the law's factor F."""

    def statistic(self, law, p, rows):
        return rows[:, 0] + rows[:, 1:] @ law.frame.centre + 2 * law.frame.spread(rows[:, 1:])

    def gradients(self, law, p, rows):
        points = law.frame.centre + 2 * law.frame.steepest(rows[:, 1:])
        return np.column_stack([np.ones(len(rows)), points])


class KnownToBeConvex(MeanPlusSpread):
    @cached_property
    def is_convex(self):
        return np.ones(self.size, bool)


def compiled(m, statistic=None):
    problem, setup, _ = prepared(m, pyo.SolverFactory("chance").configuration({}))
    if any(each.is_by_outcome for each in problem.requirements):
        return under_planes(Decomposition(problem, setup, Incumbent(), optimise)), setup
    requirements = [replace(each, statistic=statistic) for each in problem.requirements]
    return problem.changed(requirements=requirements), setup


def under_planes(work):
    work.use(1.0)
    for x in np.random.default_rng(0).uniform(-3, 3, (5, len(work.start) - 1)):
        work.learn(np.r_[1, x])
    return work.stand_in()


def model(law, shape, p=0.9):
    m = pyo.ConcreteModel()
    m.x, m.xi = pyo.Var(range(4), bounds=(-3, 3)), pc.RandomParam(range(3), distribution=law)
    x, xi = m.x, m.xi
    mixed = [sum(xi[k] * x[(k + shift) % 3] for k in range(3)) <= x[3] for shift in (0, 1)]
    sides = [xi[k] <= x[k] + 0.5 * x[3] for k in range(3)]
    if shape == "terms":
        loss, far = sum(xi[k] * x[k] for k in range(3)) - x[3], pc.maximum(xi[0] - x[0], 0)
        terms = pc.cvar(loss, p), pc.expected(pc.maximum(loss, 0) + far), pc.cvar(abs(loss), p)
        m.cost = pyo.Objective(expr=sum(terms))
    elif shape == "subproblem":
        m.short = pyo.Var(range(3), bounds=(0, None))
        m.data = pyo.Param(range(3), initialize=0, mutable=True)
        m.met = pyo.Constraint(range(3), rule=lambda m, k: m.data[k] <= x[k] + x[3] + m.short[k])
        m.cost = pyo.Objective(expr=sum(m.short.values()))
        pc.make_chance(m, p, [(m.data, law)], recourse=[m.short], rules="optimal")
    elif shape == "single":
        rows = [*mixed, sides[0], (xi[0] + xi[1]) * x[0] <= x[1], xi[2] * (x[0] + 4) <= x[2]]
        m.risk = pc.ChanceConstraint(range(5), rule=lambda m, k: rows[k], p=p)
    else:
        m.risk = pc.ChanceConstraint(expr=mixed if shape == "joint" else sides, p=p)
    return m


#: Each with the error allowed in a gradient, in spreads for a unit step.
CASES = {
    "normal": (NORMAL, "single", 0.9, None, 1e-4),
    "normal, unlikely": (NORMAL, "single", 0.3, None, 1e-4),
    "skewed": (stats.gamma([2, 3, 4], loc=-3), "single", 0.9, None, 0.01),
    "moments": (pc.Moments([0, 0, 0], COVARIANCE), "single", 0.9, None, 1e-4),
    "bounded": (stats.uniform([-1, -2, 0], 2), "single", 1, None, 1e-4),
    "observed": (OBSERVED, "single", 0.9, None, 0.4),
    "copula": (pc.GaussianCopula([stats.gamma(3, loc=-3)] * 3, 0.4), "single", 0.9, None, 0.15),
    "joint": (NORMAL, "joint", 0.9, None, 0.5),
    "dependent sides": (NORMAL, "sides", 0.9, None, 0.1),
    "independent sides": (stats.gamma([2, 3, 4], loc=-3), "sides", 0.9, None, 1e-3),
    "heavy sides": (stats.t([3, 4, 5]), "sides", 0.9, None, 1e-3),
    "normal terms": (NORMAL, "terms", 0.9, None, 0.01),
    "observed terms": (OBSERVED, "terms", 0.9, None, 0.02),
    "subproblem": (NORMAL, "subproblem", 0.9, None, 0.01),
    "new statistic": (NORMAL, "single", 0.9, KnownToBeConvex, 1e-4),
}


def exact_values(batch, x):
    """NaN where the batch may give only a bound."""
    values, spreads = batch.evaluate(x)
    return np.where(values > -NEAR * spreads, values, np.nan), spreads


def points_near_the_limit(problem, batch, count):
    """Each on the way from a random point to where the batch's first term is zero."""
    rng, columns = np.random.default_rng(1), len(problem.model.cost)
    room = next(k for k, each in problem.model.variables if each.name == "x[3]")
    for _ in range(count):
        x = np.r_[1, rng.uniform(-2, 2, columns - 1)]
        for _ in range(8):
            x[room] += batch.evaluate(x)[0][0].clip(-3, 3)
        yield x


@pytest.mark.parametrize("name", CASES)
def test_cuts_touch_have_the_slope_and_keep_what_holds(name):
    law, shape, p, statistic, error = CASES[name]
    problem = compiled(model(law, shape, p), statistic)[0]
    (batch,), rng = problem.batches, np.random.default_rng(2)
    count = len(problem.model.cost) - 1
    others = [np.r_[1, rng.uniform(-3, 3, count)] for _ in range(12)]
    values_elsewhere = [batch.evaluate(x) for x in others]
    slopes_compared = 0
    for x in points_near_the_limit(problem, batch, 3):
        values, spreads = exact_values(batch, x)
        is_exact = ~np.isnan(values)
        cuts, offsets = batch.cuts(problem.assess(x).of(batch.numbers), np.ones(batch.size, bool))
        misses = (batch.pattern.at(cuts, x) + offsets - values) / spreads
        assert np.abs(misses[is_exact]).max() < 1e-6 + error / 10

        step = np.r_[0, rng.standard_normal(count)] * (0.05 if batch.is_sampled.any() else 1e-3)
        ahead, behind = (exact_values(batch, x + s * step)[0] for s in (1, -1))
        errors = (batch.pattern.at(cuts, step) - (ahead - behind) / 2) / np.linalg.norm(step)
        assert not (np.abs(errors) > error * np.maximum(spreads, 1)).any()
        slopes_compared += np.isfinite(errors).sum()

        for other, (most, scales) in zip(others, values_elsewhere):
            above = batch.pattern.at(cuts, other) - most
            assert (above <= 1e-3 * scales)[batch.is_convex].all()
    assert slopes_compared >= 3


@pytest.mark.parametrize("name", CASES)
def test_what_saves_rounds_is_true(name):
    law, shape, p, statistic, _ = CASES[name]
    problem = compiled(model(law, shape, p), statistic)[0]
    (batch,), rng = problem.batches, np.random.default_rng(3)
    for x in (np.r_[1, rng.uniform(-3, 3, len(problem.model.cost) - 1)] for _ in range(6)):
        values, spreads = exact_values(batch, x)
        assert (spreads > 0).all()
        lines = np.full(batch.size, np.nan)
        for is_chosen, cuts in batch.linear_cuts:
            lines = np.fmax(lines, np.where(is_chosen, batch.pattern.at(cuts, x), np.nan))
        assert not (np.abs(lines - values) > 1e-6 * spreads).any()
        if batch.centre_cuts is not None:
            cuts, is_valid = batch.centre_cuts
            # Far from its kink, a shortage's unit is a sliver of the spread of its branch.
            whole = np.maximum(spreads, batch.norms(problem.assess(x).of(batch.numbers)))
            above_centre = (values - batch.pattern.at(cuts, x)) / whole
            assert not (above_centre < -1e-9)[is_valid].any()
            assert not (np.abs(above_centre - batch.radii) > 1e-9)[batch.is_conic].any()
        if (is_curved := batch.radii > 0).any():
            sizes, rows, places, entries = batch.factors(is_curved)
            images = np.bincount(rows, entries * x[batch.pattern.columns[places]], sizes.sum())
            owners = np.repeat(np.arange(len(sizes)), sizes)
            norms = batch.norms(problem.assess(x).of(batch.numbers))
            assert np.sqrt(np.bincount(owners, images**2)) == pytest.approx(norms[is_curved])


def test_the_cases_cover_every_kind_of_batch():
    def leaves(kind):
        below = [x for x in kind.__subclasses__() if x.__module__.startswith("pyomo_chance")]
        return {leaf for each in below for leaf in leaves(each)} if below else {kind}

    cases = CASES.values()
    met = {type(compiled(model(*case[:3]), case[3])[0].batches[0]) for case in cases}
    assert met >= leaves(Batch)


def mean_plus_spread(x):
    return NORMAL.mean @ x + 2 * np.sqrt(x @ COVARIANCE @ x)


@pytest.mark.parametrize("statistic", [MeanPlusSpread, KnownToBeConvex])
@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
def test_the_search_solves_with_a_new_statistic(statistic, domain):
    gains, m = np.array([3.0, 4, 5]), pyo.ConcreteModel()
    m.x = pyo.Var(range(3), within=domain, bounds=(0, 6))
    m.xi = pc.RandomParam(range(3), distribution=NORMAL)
    m.risk = pc.ChanceConstraint(expr=sum(m.xi[k] * m.x[k] for k in m.x) <= 11, p=0.5)
    m.cost = pyo.Objective(expr=-sum(gains[k] * m.x[k] for k in m.x))
    if domain is pyo.Integers:
        plans = np.array(list(itertools.product(range(7), repeat=3)))
        wanted = min(-gains @ x for x in plans if mean_plus_spread(x) <= 11)
    else:
        room = {"type": "ineq", "fun": lambda x: 11 - mean_plus_spread(x)}
        wanted = optimize.minimize(
            lambda x: -gains @ x, np.ones(3), bounds=[(0, 6)] * 3, constraints=room
        ).fun
    best = Incumbent()
    optimise(*compiled(m, statistic), best)
    assert best.cost == pytest.approx(wanted, rel=5e-4)
    assert best.is_optimal(1e-3) == (statistic is KnownToBeConvex)
