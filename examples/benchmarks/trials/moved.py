"""What the rows lose after a change: ``python -m trials.moved [FIRST SEED] [END]``.

Each problem is transformed once. Then each cost moves by up to 10%, or each Param in the chance
constraints by up to 5%, and the rows' answer is compared with that of the chance solver.
"""

import itertools
import logging
import sys
import warnings

import numpy as np
import pyomo.environ as pyo

import pyomo_chance as pc

from .__main__ import build, problem
from .kinds import KINDS

MOVES = {"prices": 0.1, "sizes": 0.05}
NOTABLE = 0.03


def solved(m, name):
    """The cost, which is infinite if there is no point, and whether a warning said to transform."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = pyo.SolverFactory(name).solve(m, load_solutions=False)
    is_warned = any(x.category is pc.ChanceWarning and "again" in str(x.message) for x in caught)
    if not len(results.solution):
        return np.inf, is_warned
    m.solutions.load_from(results)
    return m.cost(), is_warned


def losses(q, rng):
    """For each kind of move: the loss as a share of the objective, and whether it was told."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        m, twin = build(q, with_params=True), build(q, with_params=True)
        pyo.TransformationFactory("chance.kernel_polyhedral").apply_to(m)
    for name, most in MOVES.items():
        factors = 1 + rng.uniform(-most, most, len(m.component(name)))
        for model in (m, twin):
            model.component(name).store_values(dict(enumerate(factors.tolist())))
        (cost, is_warned), (best, _) = solved(m, "appsi_highs"), solved(twin, "chance")
        if np.isfinite(best):
            yield name, max(cost - best, 0) / max(abs(best), 1e-9), is_warned
        for model in (m, twin):
            model.component(name).store_values(1)


def run(seeds, kinds=tuple(KINDS)):
    logging.disable(logging.WARNING)
    found = {name: [] for name in MOVES}
    for kind, seed in itertools.product(kinds, seeds):
        for name, loss, is_warned in losses(problem(kind, seed), np.random.default_rng(seed)):
            found[name].append((loss, is_warned))
    print("| moved | problems | median | 90th percentile | worst | no point | warned | silent |")
    for name, pairs in found.items():
        lost, is_warned = np.array(pairs).T
        shares = [*np.quantile(lost, [0.5, 0.9], method="higher"), lost[np.isfinite(lost)].max()]
        counts = np.isinf(lost).sum(), is_warned.sum(), ((lost > NOTABLE) & (is_warned == 0)).sum()
        cells = [name, len(lost), *(f"{x:.2%}" for x in shares), *map(int, counts)]
        print(f"| {' | '.join(map(str, cells))} |")
    return found


if __name__ == "__main__":
    run(range(*([int(each) for each in sys.argv[1:]] or [0, 10])))
