"""Feature against feature: each kind of model with each thing that can be done to one."""

import math
import pickle
from contextlib import nullcontext

import pyomo.environ as pyo
import pytest
import support
from pyomo.gdp import Disjunct, Disjunction
from scipy import stats
from support import Z95, refined

import pyomo_chance as pc

ERROR = stats.norm(0, 10)
#: Scenarios with the same 95% quantile.
TABLE = pc.Empirical([10 * Z95 + k for k in range(-37, 3)])


def plant(feature, error=None, **options):
    """The size covers demand, less what a spot market may take."""
    m, is_afresh = pyo.ConcreteModel(), feature is with_a_subproblem
    if error is None:
        error = TABLE if is_afresh else ERROR
    m.demand = pyo.Param(initialize=100, mutable=True)
    m.size, m.spot = pyo.Var(bounds=(0, 130)), pyo.Var(bounds=(-900, 900))
    m.spill = pyo.Var(bounds=(0, None))
    m.spill.fix(0)
    m.balance = pyo.Constraint(expr=m.size + m.spot - m.spill == m.demand)
    m.cost = pyo.Objective(expr=m.size)
    random, rules = [(m.demand, pc.Around(error))], "optimal" if is_afresh else "linear"
    pc.make_chance(m, 0.9, random, recourse=[m.spot, m.spill], rules=rules, **options)
    return m


def with_a_mean(m, block):
    """Its optimum is the forecast plus the 95% quantile of the error."""
    surprise = m.demand - pc.expected(m.demand)
    block.limit = pc.ChanceConstraint(expr=surprise + pc.expected(m.spot) <= 0, p=0.95)
    return lambda margin: m.demand.value + margin


def with_a_probability(m, block):
    """Its optimum is the probability that the largest size covers demand."""
    m.cost.deactivate()
    m.goal = pc.ProbabilityObjective(expr=m.spot <= 0)
    return lambda margin: stats.norm.cdf((130 - m.demand.value - margin) / 10 + Z95)


def with_a_shortage(m, block):
    """Its optimum leaves as large a shortage as a margin of the 95% quantile does."""
    m.served = pc.ChanceConstraint(expr=m.spot <= 50, p=0.9)
    allowed = 10 * (stats.norm.pdf(Z95) - 0.05 * Z95)
    block.limit = pyo.Constraint(expr=pc.expected(pc.maximum(m.spot, 0)) <= allowed)
    return lambda margin: m.demand.value + margin


def with_cvar(m, block):
    """Its optimum is the same, since CVaR lies a known way above the quantile."""
    m.served = pc.ChanceConstraint(expr=m.spot <= 50, p=0.9)
    beyond = 10 * (stats.norm.pdf(Z95) / 0.05 - Z95)
    block.limit = pyo.Constraint(expr=pc.cvar(m.demand - m.size, 0.95) <= beyond)
    return lambda margin: m.demand.value + margin


def with_a_subproblem(m, block):
    """Its optimum is the same. The spot market takes nothing, so a surplus must be spilled."""
    m.spill.unfix()
    m.spot.setlb(0)
    block.limit = pc.ChanceConstraint(expr=m.spot <= 0, p=0.95)
    return lambda margin: m.demand.value + margin


def with_an_expression(m, block):
    """Its optimum is the same, since a root rises with its argument."""
    block.limit = pc.ChanceConstraint(expr=pyo.sqrt(m.spot + 400) <= 20, p=0.95)
    return lambda margin: m.demand.value + margin


def with_joint_rows(m, block, p):
    """Its optimum is the same, since the second row all but never fails. Yet it takes draws."""
    m.delay = pc.RandomParam(distribution=stats.gamma(4))
    m.served = pc.ChanceConstraint(expr=m.spot <= 50, p=0.9)
    short, room = m.demand - m.size, 10 * (stats.norm.ppf(p) - Z95)
    block.limit = pc.ChanceConstraint(expr=[short <= room, short + m.delay <= 300], p=p)
    return lambda margin: m.demand.value + margin


def with_rare_joint_rows(m, block):
    return with_joint_rows(m, block, 1 - 1e-5)


def with_joint_rows_and_a_curve(m, block):
    m.curve = pyo.Constraint(expr=pyo.log(1 + m.size) >= 1)
    return with_joint_rows(m, block, 0.95)


def solved_as_rows(m):
    return support.optimum(
        support.transform(m), "highs" if m.component("curve") is None else "ipopt"
    )


def by_solver(feature):
    return feature(m := plant(feature), m)(10 * Z95), refined(m)


def by_rows(feature):
    return feature(m := plant(feature), m)(10 * Z95), solved_as_rows(m)


def after_an_edit(feature):
    optimum = feature(m := plant(feature), m)
    solved_as_rows(m)
    m.demand = 110
    return optimum(10 * Z95), solved_as_rows(m)


def pickled(feature):
    optimum = feature(m := plant(feature), m)
    (refined if feature is with_an_expression else solved_as_rows)(m)
    return optimum(10 * Z95), refined(pickle.loads(pickle.dumps(m)))


def checked_priced_and_simulated(feature):
    optimum = feature(m := plant(feature), m)
    found = refined(m)
    price = "per_probability" if feature in (with_a_subproblem, *JOINT) else "per_unit"
    assert pc.check(m).ok and all(math.isfinite(getattr(each, price)) for each in pc.prices(m))
    assert pc.simulate(m).objective.mean() == pytest.approx(found, rel=0.01)
    return optimum(10 * Z95), found


def on_a_frontier(feature):
    optimum = feature(m := plant(feature), m)
    p = m.limit.p if feature in JOINT else 0.95
    return optimum(10 * Z95), pc.frontier(m, [p])[0].objective


def near(feature):
    return feature(m := plant(feature, pc.Near(ERROR, shift=2)), m)(10 * Z95 + 2), refined(m)


def with_confidence(feature):
    errors = ERROR.ppf([(k + 0.5) / 4000 for k in range(4000)])
    m = plant(
        feature, errors[stats.uniform.rvs(size=4000, random_state=0).argsort()], confidence=0.9
    )
    return feature(m, m)(10 * Z95), refined(m)


def in_a_disjunct(feature):
    m = plant(feature)
    m.side = Disjunct([0, 1])
    m.side[1].dear = pyo.Constraint(expr=m.size >= 129)
    m.either = Disjunction(expr=list(m.side.values()))
    return feature(m, m.side[0])(10 * Z95), refined(m)


USES = [by_solver, by_rows, after_an_edit, pickled, checked_priced_and_simulated, on_a_frontier]
USES += [near, with_confidence, in_a_disjunct]
TERMS, JOINT = (with_a_shortage, with_cvar), (with_rare_joint_rows, with_joint_rows_and_a_curve)
#: What the user is told where a combination does not work, or not wholly.
TOLD = {
    **{(x, near): (pytest.raises, pc.ChanceError, "does not cover shortages") for x in TERMS},
    **{(x, with_confidence): (pytest.warns, pc.ChanceWarning, "confidence") for x in TERMS},
    (with_a_shortage, in_a_disjunct): (pytest.raises, pc.ChanceError, "without recourse Vars"),
    (with_a_subproblem, near): (pytest.raises, pc.ChanceError, "Near"),
    (with_a_subproblem, in_a_disjunct): (pytest.raises, pc.ChanceError, "is in a Disjunct"),
    **{(with_an_expression, x): (pytest.raises, pc.ChanceError, "no linear") for x in USES[1:3]},
    (with_rare_joint_rows, with_confidence): (pytest.raises, pc.ChanceWarning, "are too few"),
    (with_an_expression, near): (pytest.raises, pc.ChanceError, "Near"),
    (with_an_expression, in_a_disjunct): (pytest.raises, pc.ChanceError, "is in a Disjunct"),
}
#: Observations test an expression at only a few risks, and a margin covers the error of its draws.
LOOSER = {(with_an_expression, x): 0.02 if x is with_confidence else 2e-3 for x in USES}
#: These take plain draws, which leave a rare failure a wide margin.
LOOSER |= {(with_rare_joint_rows, x): 0.03 for x in (by_rows, after_an_edit, near, in_a_disjunct)}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    "feature",
    [with_a_mean, with_a_probability, *TERMS, with_a_subproblem, with_an_expression, *JOINT],
)
def test_each_feature_with_each_use(feature, use):
    expect, kind, words = TOLD.get((feature, use), (None, None, None))
    with expect(kind, match=words) if expect else nullcontext():
        right, found = use(feature)
        assert found == pytest.approx(right, rel=LOOSER.get((feature, use), 1e-3))
