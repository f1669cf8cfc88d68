"""Functions of random quantities, and decisions that react."""

from functools import partial

import cvxpy as cp
import models
import numpy as np
import pyomo.environ as pyo
import storage
import whole_models
from case import Case
from scipy import optimize, special, stats

from pyomo_chance import ChanceConstraint, RandomParam, respond


def norms(n):
    """The problem of Hong, Yang and Zhang (2011), as they wrote it."""

    def declare():
        m, rows = pyo.ConcreteModel(), range(n)
        m.x, m.xi = (
            pyo.Var(rows, bounds=(0, None)),
            RandomParam(rows, rows, distribution=stats.norm()),
        )
        m.total = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
        m.small = ChanceConstraint(
            expr=[sum(m.xi[i, j] ** 2 * m.x[j] ** 2 for j in rows) <= 100 for i in rows], p=0.9
        )
        return m

    def smoothed(count=20_000, width=2.0):
        squares = np.random.default_rng(0).standard_normal((count, n, n)) ** 2

        def held(x):
            return special.expit((100 - (squares @ x**2).max(axis=1)) / width)

        def gradient(x):
            shares, worst = held(x), squares[range(count), (squares @ x**2).argmax(axis=1)]
            return -2 * x * (shares * (1 - shares) @ worst) / width / count

        chance = {"type": "ineq", "fun": lambda x: held(x).mean() - 0.9, "jac": gradient}
        return -optimize.minimize(
            lambda x: -x.sum(),
            np.full(n, 2.0),
            jac=lambda x: -np.ones(n),
            method="SLSQP",
            constraints=chance,
        ).fun

    def judge(m, answers):
        best = 10 * n / np.sqrt(stats.chi2(n).ppf(0.9 ** (1 / n)))
        sums = (
            np.random.default_rng(1).standard_normal((4_000_000, n)) ** 2 @ models.values(m.x) ** 2
        )
        remark = f"{1 - m.total() / best:.3%} short; the peer {1 - answers['smoothed'] / best:.3%}"
        return m.total(), np.mean(sums <= 100) ** n, remark

    return Case(declare, models.refined, judge, {"smoothed": smoothed})


def cone_inventory(periods, radius, order):
    """The affine rules by hand, in CVXPY. Deviations are in units of a tenth of the mean."""
    season, sums = storage.seasons(periods), np.tri(periods)
    plans = cp.Variable((3, periods))
    slopes = [cp.multiply(np.tri(periods, k=-1), cp.Variable((periods, periods))) for _ in range(3)]
    stock = storage.START + sums @ (cp.sum(plans, axis=0) - 1000 * season)
    swing = radius * cp.norm(sums @ (sum(slopes) - np.diag(100 * season)), order, axis=1)
    limits = [stock - swing >= storage.LOW, stock + swing <= storage.HIGH]
    for i, slope in enumerate(slopes):
        swing = radius * cp.norm(slope, order, axis=1)
        limits += [plans[i] >= swing, plans[i] + swing <= storage.CAPACITY]
        limits += [
            cp.sum(plans[i]) + radius * cp.norm(cp.sum(slope, axis=0), order) <= storage.TOTAL
        ]
    return cp.Problem(cp.Minimize(np.array(storage.UNIT_COSTS) @ plans @ season), limits).solve(
        "CLARABEL"
    )


def inventory(periods, name, p):
    means = 1000 * storage.seasons(periods)
    law = {
        "uniform": stats.uniform(0.8 * means, 0.4 * means),
        "normal": stats.norm(means, means / 10),
        "gamma": stats.gamma(100, scale=means / 100),
    }[name]

    def declare():
        storage.randomise(m := storage.deterministic(periods), law, p)
        return m

    def judge(m, answers):
        played = respond(m, [(m.demand, law.rvs((200_000, periods), random_state=1).T)])
        kept = [
            np.mean(side)
            for x, y in played.items()
            for side in (y >= x.lb - 1e-4, y <= x.ub + 1e-4)
        ]
        whose = "normal cone" if name == "gamma" else "optimum"
        return m.cost(), min(kept), f"{m.cost() / answers['cone'] - 1:.0e} from the {whose}"

    shape = (2, 1) if p == 1 else (stats.norm.ppf(p), 2)
    return Case(declare, models.refined, judge, {"cone": partial(cone_inventory, periods, *shape)})


def whole_model(build, route=models.refined):
    """Conversion is timed too. The probability is that of the riskiest bound of a Var."""
    declare, peer = build()

    def judge(m, answers):
        law = m.demand_random.distribution
        draws = law.rvs((20_000, len(m.demand)), random_state=1).T
        played = [(x, y) for x, y in respond(m, [(m.demand, draws)]).items() if np.ndim(y)]
        kept = [np.mean(y >= x.lb - 1e-4) for x, y in played if x.has_lb()]
        kept += [np.mean(y <= x.ub + 1e-4) for x, y in played if x.has_ub()]
        remark = f"{m.cost() / answers['by hand'] - 1:.0e} from the peer; {m.nconstraints():,} rows"
        return m.cost(), min(kept, default=np.nan), remark

    return Case(declare, route, judge, {"by hand": peer})


def cases(quick):
    found = {"random norms": partial(norms, 3 if quick else 10)}
    for name, p in [("uniform", 1), ("normal", 0.95), ("normal", 0.99), ("gamma", 0.95)]:
        found[f"inventory, {name}, p={p}"] = partial(inventory, 4 if quick else 24, name, p)
    hours = {"a day": 24} if quick else {"a month": 720, "ten months": 7200}
    builds = {f"storage, {name}": partial(whole_models.storage, n, 3) for name, n in hours.items()}
    if not quick:
        builds["118 buses, every load"] = whole_models.grid
    found.update((f"whole model, {x}", partial(whole_model, build)) for x, build in builds.items())
    if not quick:
        gamma = stats.gamma(50, scale=2)
        others = {
            "storage, a month of gamma demand": partial(whole_models.storage, 720, 3, gamma),
            "lot sizing": whole_models.lot_sizing,
            "unit commitment": whole_models.commitment,
        }
        for name, build in others.items():
            found[f"whole model, {name}"] = partial(whole_model, build)
        for name, build in {**builds, **others}.items():
            if "months" not in name and "gamma" not in name:
                found[f"whole model, {name}, transformed"] = partial(
                    whole_model, build, models.one_pass
                )
    return found
