"""Running a converted model: new forecasts, all limits together, and simulation."""

from functools import partial

import models
import numpy as np
import whole_models
from case import Case
from scipy import stats

from pyomo_chance import Around, ChanceConstraint, respond, simulate


def together(m, count=400_000):
    """The share of SciPy's own draws in which all the bounds of a storage model hold."""
    draws = stats.norm(100, 14).rvs((count, len(m.demand)), random_state=1).T
    holds = np.ones(count, bool)
    for variable, values in respond(m, [(m.demand, draws)]).items():
        holds &= (values >= variable.lb - 1e-6) & (values <= variable.ub + 1e-6)
    return holds.mean()


def rolling(hours, route):
    """The peer converts and solves each forecast anew."""
    declare = whole_models.storage(hours, 3, Around(stats.norm(0, 0.1), relative=True))[0]
    noise = np.random.default_rng(0).normal(0, 2, (24, hours))
    forecasts = 100 + 20 * np.sin(np.add.outer(range(24), range(hours)) * np.pi / 12) + noise

    def solve(m, solver):
        costs = []
        for forecast in forecasts:
            each = m or declare()
            each.demand.store_values(dict(enumerate(forecast)))
            solver(each)
            costs.append(each.cost())
        return np.array(costs)

    first, again = models.ROLLING[route]
    first(m := declare())
    found = []

    def judge(_, answers):
        error = np.abs(found[-1] / answers["anew"] - 1).max()
        return found[-1].mean(), np.nan, f"at most {error:.0e} from the peer"

    kept = again()
    return Case(
        lambda: m,
        lambda m: found.append(solve(m, kept)),
        judge,
        {"anew": lambda: solve(None, first)},
    )


def all_limits(hours):
    def one_level():
        """By bisection on the logarithm of the risk."""
        m, low, high, cost = whole_models.storage(hours, 3)[0](), np.log(1e-5), np.log(0.05), np.nan
        for _ in range(10):
            middle = (low + high) / 2
            for limit in m.component_data_objects(ChanceConstraint):
                limit.p = 1 - np.exp(middle)
            if together(models.refined(m), 100_000) >= 0.95:
                low, cost = middle, m.cost()
            else:
                high = middle
        return cost

    def judge(m, answers):
        return m.cost(), together(m), f"one level costs {answers['one level']:.1f}"

    declare = whole_models.storage(hours, 3, joint=True)[0]
    return Case(declare, models.refined, judge, {"one level": one_level})


def simulated(hours):
    m = models.refined(whole_models.storage(hours, 3)[0]())

    def judge(m, _):
        return m.cost(), min(row.held for row in simulate(m)), "the least share of all limits"

    return Case(lambda: m, simulate, judge, {"a solve": partial(models.refined, m)})


def cases(quick):
    day, found = 4 if quick else 24, {}
    for route in models.ROLLING:
        found[f"24 forecasts, a day of storage, {route}"] = partial(rolling, day, route)
    if not quick:
        found["24 forecasts, a week of storage, solver"] = partial(rolling, 168, "solver")
    found["all limits of a day of storage"] = partial(all_limits, 2 if quick else day)
    found["simulating a month of storage"] = partial(simulated, day if quick else 720)
    return found
