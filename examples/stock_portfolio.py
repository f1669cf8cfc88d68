"""The portfolio of 20 stocks with the least 95% value at risk, tested on later days.

The prices come with skfolio, which the ``examples`` extra installs.
"""

import pyomo.environ as pyo
from skfolio.datasets import load_sp500_dataset

from pyomo_chance import QuantileObjective, RandomParam, check

losses = -100 * load_sp500_dataset().pct_change().dropna()
past, later = losses.loc["2011":"2018"], losses.loc["2019":]

m = pyo.ConcreteModel()
m.stocks = pyo.Set(initialize=list(losses.columns))
m.weight = pyo.Var(m.stocks, within=pyo.NonNegativeReals)
m.invested = pyo.Constraint(expr=sum(m.weight.values()) == 1)
m.loss = RandomParam(m.stocks, distribution=past)
m.value_at_risk = QuantileObjective(
    expr=sum(m.loss[s] * m.weight[s] for s in m.stocks), p=0.95, confidence=0.95
)

pyo.assert_optimal_termination(pyo.SolverFactory("chance").solve(m))
print(f"Value at risk: {pyo.value(m.value_at_risk):.3f}% a day")
print(", ".join(f"{s} {m.weight[s].value:.0%}" for s in m.stocks if m.weight[s].value > 0.005))
print(check(m), end="\n\n")

# The confidence is for days like the past ones, and markets change.
for year, days in later.groupby(later.index.year):
    row = check(m, days)[0]
    print(f"{year}: kept on {row.achieved:.1%} of {len(days)} held-out days")
