"""One contract for every formulation: under any costs, its rows are as safe as was asked."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from support import optimum, sobol, transform, values

import pyomo_chance as pc
from pyomo_chance.transforms import asked, formulations, kernel_planner
from pyomo_chance.transforms.pending import Pending

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_chance.ChanceWarning")

NORMAL, SKEWED = stats.norm(1, 0.3), stats.lognorm(0.5)
COUNTS = stats.binom(3, 0.4)
ASKED = [*asked.Asked.__subclasses__(), *asked.AskedVertices.__subclasses__()]
#: For each formulation: the law of each quantity, how many there are, how many inequalities, and p.
CASES = {
    formulations.Interval: [(SKEWED, 1, 1, 0.9), (COUNTS, 1, 1, 0.3)],
    formulations.Tangent: [(NORMAL, 3, 1, 0.2)],
    formulations.Lifted: [(NORMAL, 4, 1, 0.9), (NORMAL, 30, 1, 0.9)],
    formulations.WholeKernel: [(SKEWED, 2, 1, 0.7), (stats.gamma(4), 3, 1, 0.9)],
    formulations.GradedKernel: [(stats.expon(), 3, 1, 0.7)],
    formulations.KeptPoints: [(COUNTS, 3, 1, 0.9), (COUNTS, 4, 2, 0.8)],
    formulations.TailAverage: [(COUNTS, 4, 1, 0.9)],
    formulations.Touching: [(SKEWED, 3, 1, 0.9), (stats.t(3, 1), 4, 1, 0.9)],
    formulations.Square: [(NORMAL, 2, 1, 0.9)],
    formulations.Frozen: [(SKEWED, 4, 1, 0.9)],
    formulations.HalfSpaces: [(NORMAL, 4, 1, 0.9), (SKEWED, 4, 2, 0.8), (COUNTS, 3, 2, 0.4)],
    formulations.Pinned: [(SKEWED, 3, 2, 0.9)],
    asked.AskedVertices: [(COUNTS, 2, 1, 0.8)],
    asked.DescribedVertices: [(SKEWED, 2, 1, 0.6)],
    asked.AskedLifted: [(NORMAL, 3, 1, 0.9)],
    asked.AskedTailAverage: [(SKEWED, 3, 2, 0.9)],
}


def test_every_formulation_has_a_case():
    assert set(CASES) == {*formulations.FORMULATIONS, *ASKED}


@pytest.mark.parametrize(
    "kind, law, size, count, p", [(kind, *case) for kind in CASES for case in CASES[kind]]
)
def test_random_costs_give_no_point_that_is_too_risky(kind, law, size, count, p, monkeypatch):
    rng, m = np.random.default_rng(size), pyo.ConcreteModel()
    weights = rng.uniform(0.5, 1.5, (count, size))
    m.x, m.room = pyo.Var(range(size), bounds=(-5, 5)), pyo.Var(bounds=(-100, 100))
    m.xi = pc.RandomParam(range(size), distribution=law)
    rows = [sum(row[k] * m.xi[k] * m.x[k] for k in m.x) <= m.room for row in weights]
    m.risk = pc.ChanceConstraint(expr=rows, p=p)
    m.cost = pyo.Objective(expr=m.room - 3 * sum(m.x.values()))

    # It is written whatever it costs or loses, and to the optimum if it can be.
    forced = type("Forced", (kind,), {"is_last_resort": True, "is_whole": False})
    monkeypatch.setattr(kernel_planner, "FORMULATIONS", [forced])
    monkeypatch.setattr(formulations, "MOST_HALF_SPACES", 0)
    monkeypatch.setattr(Pending, "may_cut_off", False)
    is_fitted = kind not in (formulations.TailAverage, *ASKED)
    transform(m, preliminary_solve=is_fitted)

    outcomes, riskiest = sobol([law] * size, 16), 0
    for _ in range(12):
        costs = rng.normal(size=size) * rng.choice([1, 5])
        m.cost.set_value(m.room + costs @ np.array(list(m.x.values())))
        optimum(m)
        fails = (outcomes @ (weights * values(m.x)).T > m.room.value + 1e-6).any(axis=1)
        riskiest = max(riskiest, fails.mean())
    assert riskiest <= (1 - p) * 1.01 + 1e-3
