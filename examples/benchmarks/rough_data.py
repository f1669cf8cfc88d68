"""Ways to allow for few observations: what each costs, and the risk that it leaves on new data."""

import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))  # The workloads reuse the examples' models.

import models
import numpy as np
from row_workloads import correlated_weights, loading

from pyomo_chance import Near, Sampler

#: By name: from a table to the distribution and the confidence.
WAYS = {
    "the table alone": lambda table: (table, None),
    "`confidence=0.95`": lambda table: (table, 0.95),
    "`Near(table, kl=0.01)`": lambda table: (Near(table, kl=0.01), None),
    "`Near(table, wasserstein=0.003)`": lambda table: (Near(table, wasserstein=0.003), None),
    "`Near(table, wasserstein=0.01)`": lambda table: (Near(table, wasserstein=0.01), None),
}


def rows(goods, observations, data_sets):
    values, draw = correlated_weights(goods)
    tables = [draw(observations, np.random.default_rng(100 + k)) for k in range(data_sets)]
    fresh = draw(200_000, np.random.default_rng(0))
    best = models.refined(loading(values, Sampler(draw))).value()
    for name, declare in WAYS.items():
        plans = [models.values(models.refined(loading(values, *declare(x))).x) for x in tables]
        risks = np.array([np.mean(fresh @ plan > 100) for plan in plans])
        cost = 1 - np.mean(np.array(plans) @ values) / best
        yield name, f"{cost:.1%}", f"{risks.mean():.1%}", f"{np.mean(risks <= 0.05):.0%}"


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*in-sample only")
    for goods, observations, data_sets in [(2, 400, 50), (15, 300, 20), (30, 1500, 50)]:
        print(f"\n{goods} goods, {observations:,} observations: cost, mean risk, data sets kept")
        for cells in rows(goods, observations, data_sets):
            print(f"| {' | '.join(cells)} |", flush=True)
