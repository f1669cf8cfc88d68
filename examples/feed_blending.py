"""Blend the cheapest feed that has enough protein 95 times in 100.

Each ingredient's protein falls far short now and then. A normal law with the same mean and
standard deviation misses that tail, and its blend fails more often than it promises.
"""

import pyomo.environ as pyo
from scipy import stats

from pyomo_chance import ChanceConstraint, RandomParam, check

PRICE = {"barley": 24.5, "oats": 26.8, "sesame": 39.0, "groundnut": 40.5}
# Percent of protein: a ceiling, less a long-tailed shortfall.
PROTEIN = {
    "barley": stats.pearson3(-2.0, loc=12.0, scale=1.5),
    "oats": stats.pearson3(-1.0, loc=12.4, scale=0.9),
    "sesame": stats.pearson3(-2.5, loc=44.0, scale=5.0),
    "groundnut": stats.pearson3(-3.0, loc=52.0, scale=8.0),
}


def blend(protein):
    m = pyo.ConcreteModel()
    m.ingredients = pyo.Set(initialize=list(PRICE))
    m.share = pyo.Var(m.ingredients, within=pyo.NonNegativeReals)
    m.whole = pyo.Constraint(expr=sum(m.share.values()) == 1)
    m.cost = pyo.Objective(expr=sum(PRICE[i] * m.share[i] for i in m.ingredients))
    m.protein = RandomParam(m.ingredients, distribution=protein)
    m.enough = ChanceConstraint(
        expr=sum(m.protein[i] * m.share[i] for i in m.ingredients) >= 21, p=0.95
    )
    pyo.assert_optimal_termination(pyo.SolverFactory("chance").solve(m))
    shares = ", ".join(f"{i} {m.share[i].value:.1%}" for i in m.ingredients)
    print(f"Cost {pyo.value(m.cost):.3f}: {shares}")
    return m


if __name__ == "__main__":
    print("With the skewed contents")
    print(check(blend(PROTEIN)), end="\n\n")

    print("Assuming normal contents, and checked against the skewed ones")
    assumed = {name: stats.norm(law.mean(), law.std()) for name, law in PROTEIN.items()}
    print(check(blend(assumed), PROTEIN))
