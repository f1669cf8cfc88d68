"""Three factories and one store over 24 periods, made random in one call.

After Ben-Tal, Goryashko, Guslitzer and Nemirovski (2004).
"""

import numpy as np
import pyomo.environ as pyo
from scipy import stats

from pyomo_chance import check, make_chance, respond

UNIT_COSTS, CAPACITY, TOTAL, START, LOW, HIGH = (1, 1.5, 2), 567, 13_600, 500, 500, 2000


def seasons(periods=24):
    return 1 + np.sin(np.pi * np.arange(periods) / 12) / 2


def deterministic(periods=24):
    season, m = seasons(periods).tolist(), pyo.ConcreteModel()
    m.T, m.F = pyo.RangeSet(0, periods - 1), pyo.RangeSet(0, 2)
    m.demand = pyo.Param(m.T, initialize=lambda m, t: 1000 * season[t], mutable=True)
    m.make = pyo.Var(m.F, m.T, bounds=(0, CAPACITY))
    m.stock = pyo.Var(m.T, bounds=(LOW, HIGH))

    @m.Constraint(m.T)
    def balance(m, t):
        before = m.stock[t - 1] if t else START
        return m.stock[t] == before + sum(m.make[:, t]) - m.demand[t]

    m.total = pyo.Constraint(m.F, rule=lambda m, i: sum(m.make[i, :]) <= TOTAL)
    m.cost = pyo.Objective(expr=sum(UNIT_COSTS[i] * season[t] * m.make[i, t] for i, t in m.make))
    return m


def randomise(m, law, p):
    past = lambda m, i, t: [m.demand[s] for s in range(t)]  # noqa: E731
    return make_chance(m, p=p, random=[(m.demand, law)], recourse=[(m.make, past), m.stock])


if __name__ == "__main__":
    m, law = deterministic(), stats.norm(1000 * seasons(), 100 * seasons())
    print(randomise(m, law, p=0.95), end="\n\n")
    pyo.assert_optimal_termination(pyo.SolverFactory("chance").solve(m))
    print(f"Expected cost: {m.cost():,.1f}")
    print(check(m), end="\n\n")
    today = respond(m, [(m.demand, {0: 1180.0})])
    made = sum(today[m.make[i, 1]] for i in m.F), sum(m.make[i, 1].value for i in m.F)
    print("After a first demand of 1,180, make {:,.0f} in place of {:,.0f}.".format(*made))
