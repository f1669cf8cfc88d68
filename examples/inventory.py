"""Order whole pallets so that, with probability 0.95, the shelf is never empty in six weeks.

That is one joint constraint. Asking for 0.95 in each week by itself is a weaker promise.
"""

import pyomo.environ as pyo
from scipy import stats

from pyomo_chance import ChanceConstraint, RandomParam, check

MEAN_DEMAND = {1: 30, 2: 42, 3: 55, 4: 48, 5: 35, 6: 60}
PALLET, PALLET_COST, HOLDING_COST = 5, 20, 1.5

m = pyo.ConcreteModel()
m.weeks = pyo.Set(initialize=list(MEAN_DEMAND))
m.pallets = pyo.Var(m.weeks, within=pyo.NonNegativeIntegers, bounds=(0, 14))
m.demand = RandomParam(m.weeks, distribution={w: stats.poisson(MEAN_DEMAND[w]) for w in m.weeks})


def stock(week, demand):
    return sum(PALLET * m.pallets[w] - demand[w] for w in m.weeks if w <= week)


m.cost = pyo.Objective(
    expr=sum(PALLET_COST * m.pallets[w] + HOLDING_COST * stock(w, MEAN_DEMAND) for w in m.weeks)
)
m.never_empty = ChanceConstraint(expr=[stock(w, m.demand) >= 0 for w in m.weeks], p=0.95)

pyo.assert_optimal_termination(pyo.SolverFactory("chance").solve(m))
print(f"Cost {pyo.value(m.cost):.1f}, pallets {[round(m.pallets[w].value) for w in m.weeks]}")
print(check(m))
