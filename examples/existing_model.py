"""Make the machine hours of a deterministic production plan random, without rewriting it."""

import pyomo.environ as pyo
from scipy import stats

from pyomo_chance import check, frontier, make_chance

PROFIT = {"chair": 45, "table": 80}
HOURS = {("saw", "chair"): 5, ("saw", "table"): 20, ("bench", "chair"): 10, ("bench", "table"): 15}
AVAILABLE = {"saw": 400, "bench": 450}


def production_plan():
    """A model that knows nothing of chance constraints. Its Params need only be mutable."""
    m = pyo.ConcreteModel()
    m.make = pyo.Var(list(PROFIT), within=pyo.NonNegativeReals)
    m.hours = pyo.Param(list(HOURS), initialize=HOURS, mutable=True)
    m.profit = pyo.Objective(expr=sum(PROFIT[i] * m.make[i] for i in PROFIT), sense=pyo.maximize)

    @m.Constraint(list(AVAILABLE))
    def capacity(m, machine):
        return sum(m.hours[machine, i] * m.make[i] for i in PROFIT) <= AVAILABLE[machine]

    return m


if __name__ == "__main__":
    m = production_plan()
    pyo.SolverFactory("highs").solve(m)
    print(f"Profit if every job takes its usual time: {pyo.value(m.profit):.1f}")

    hours = {job: stats.lognorm(0.15, scale=usual) for job, usual in HOURS.items()}
    make_chance(m.capacity, p=0.95, random=[(m.hours, hours)])
    print(f"That plan, with random times:\n{check(m)}\n")

    pyo.TransformationFactory("chance.kernel_polyhedral").apply_to(m)
    pyo.SolverFactory("highs").solve(m)
    print(f"Profit with 95% confidence: {pyo.value(m.profit):.1f}\n{check(m)}\n")
    print(frontier(m, p=[0.8, 0.9, 0.95, 0.99]))
