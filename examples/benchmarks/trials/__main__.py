"""Try the problems on both routes: ``python -m trials [KIND or all] [FIRST SEED] [END]``."""

import itertools
import logging
import signal
import sys
import time
import warnings
from collections import Counter

import numpy as np
import pyomo.environ as pyo

import pyomo_chance as pc

from .kinds import KINDS
from .problems import largest, sample

SLOW, GIVE_UP = 5, 30  # Seconds. Most of the independent answers take about one.


def build(q, with_params=False):
    """The Params are factors of 1: on each cost, and on each Var and the constant in the limits."""
    m = pyo.ConcreteModel()
    n, d = len(q.c), q.chance[0][1].shape[2] - 1
    m.x = pyo.Var(
        range(n),
        bounds=lambda m, j: (q.lower[j], q.upper[j]),
        within=lambda m, j: pyo.Integers if q.integer[j] else pyo.Reals,
    )
    m.xi = pc.RandomParam(range(d), distribution=q.law.declared)
    x, xi, prices = [1, *m.x.values()], [1, *m.xi.values()], [1] * n
    if with_params:
        m.prices = prices = pyo.Param(range(n), initialize=1, mutable=True)
        m.sizes = pyo.Param(range(n + 1), initialize=1, mutable=True)
        x = [m.sizes[j] * each for j, each in enumerate(x)]

    def dot(a):
        return sum(float(a[j]) * m.x[j] for j in range(n))

    def body(M):
        return sum(float(M[j, k]) * x[j] * xi[k] for j, k in zip(*M.nonzero()))

    m.cost = pyo.Objective(expr=sum(float(q.c[j]) * prices[j] * m.x[j] for j in range(n)))
    m.rows = pyo.Constraint(range(len(q.A)), rule=lambda m, i: dot(q.A[i]) <= q.b[i])
    m.sums = pyo.Constraint(range(len(q.E)), rule=lambda m, i: dot(q.E[i]) == q.e[i])
    for k, (p, M) in enumerate(q.chance):
        rows = [body(each) <= 0 for each in M]
        m.add_component(
            f"chance{k}", pc.ChanceConstraint(expr=rows if len(rows) > 1 else rows[0], p=p)
        )
    return m


def risk_over_asked(q, x):
    """The worst constraint's, less four standard errors."""
    points, weights = sample(q.law, seed=2)
    worst = 0
    for p, M in q.chance:
        risk = weights @ (largest(M, x, points) > 1e-6 * (1 + np.abs(np.append(1, x) @ M).max()))
        noise = 0 if q.law.points is not None else 4 * np.sqrt(p * (1 - p) / len(points))
        worst = max(worst, (risk - noise) / (1 - p))
    return worst


class GaveUp(BaseException):
    pass


def give_up(*_):
    raise GaveUp


def attempt(q, route):
    """A verdict and its details. The verdict of a good answer is 'ok'."""
    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(GIVE_UP)
    started = time.process_time()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            m = build(q)
            if route == "solver":
                results = pyo.SolverFactory("chance").solve(m, load_solutions=False)
            else:
                pyo.TransformationFactory("chance.kernel_polyhedral").apply_to(m)
                results = pyo.SolverFactory("appsi_highs").solve(
                    m, load_solutions=False, options={"time_limit": GIVE_UP, "mip_rel_gap": 1e-6}
                )
    except GaveUp:
        return "no end", f"{GIVE_UP} s"
    except pc.ChanceError as error:
        return "refused", str(error)[:150]
    except Exception as error:
        return "CRASH", f"{type(error).__name__}: {error}"[:150]
    finally:
        signal.alarm(0)
    seconds, ending = time.process_time() - started, str(results.solver.termination_condition)
    warned = [
        str(each.message)
        for each in caught
        if issubclass(each.category, pc.ChanceWarning) and "not of failing" not in str(each.message)
    ]
    details = f"{ending}, {seconds:.1f} s" + (f", warned: {warned[0][:90]}" if warned else "")
    if not len(results.solution):
        if q.best is None:
            return "ok", details
        return (
            "FALSE INFEASIBLE" if route == "solver" and ending == "infeasible" else "no point",
            details,
        )
    m.solutions.load_from(results)
    x = np.array([each.value or 0.0 for each in m.x.values()])
    if (ratio := risk_over_asked(q, x)) > 1.01:
        return "UNSAFE", f"risk {ratio:.3f} times that asked for; {details}"
    if q.best is not None:
        over = (q.c @ x - q.best - 2e-4 * abs(q.best) - 1e-6) / max(q.premium, 1e-9)
        details = (
            f"cost {q.c @ x:.5g} for {q.best:.5g}, {100 * over:.1f}% of the premium; {details}"
        )
        if route == "solver" and ending == "optimal" and over > 0.002:
            return "FALSE OPTIMAL", details
        if over > (0.01 if route == "solver" else 0.02):
            return "short", details
    return ("slow" if seconds > SLOW else "ok"), details


def problem(kind, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return KINDS[kind](np.random.default_rng([seed, list(KINDS).index(kind)]))


def describe(q):
    rows = "+".join(str(len(M)) for _, M in q.chance)
    quantities, levels = q.chance[0][1].shape[2] - 1, [p for p, _ in q.chance]
    return f"{len(q.c)} Vars, {quantities} quantities ({q.law.name}), rows {rows}, p {levels}"


def run(kinds, seeds, show_all=False):
    logging.disable(logging.WARNING)
    tally = Counter()
    for kind, seed in itertools.product(kinds, seeds):
        q = problem(kind, seed)
        for route in ("solver", "rows"):
            verdict, details = attempt(q, route)
            tally[kind, route, verdict] += 1
            if verdict != "ok" or show_all:
                print(f"{kind} {seed} {route}: {verdict}: {details} | {describe(q)}", flush=True)
    for kind, route in itertools.product(kinds, ("solver", "rows")):
        print(
            f"{kind:10}{route:7}",
            ", ".join(
                f"{count} {verdict}"
                for (k, r, verdict), count in tally.most_common()
                if (k, r) == (kind, route)
            ),
        )
    return tally


if __name__ == "__main__":
    kinds = sys.argv[1:2] if sys.argv[1:2] not in ([], ["all"]) else list(KINDS)
    span = [int(each) for each in sys.argv[2:]] or [0, 30]
    tally = run(kinds, range(*span) if len(span) > 1 else span, show_all=len(span) == 1)
    sys.exit(any(verdict != "ok" for _, _, verdict in tally))
