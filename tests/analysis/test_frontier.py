import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from scipy import stats
from support import printed

import pyomo_chance as pc

LEVELS = [0.8, 0.95, 0.9999, 0.9]


def model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], bounds=(0, 5))
    m.d = pc.RandomParam([1, 2], distribution=stats.expon())
    m.c = pc.ChanceConstraint([1, 2], rule=lambda m, i: m.x[i] >= m.d[i], p=0.7)
    m.cost = pyo.Objective(rule=lambda m: sum(m.x.values()))
    return m


def table(executor=None):
    return pc.frontier(model(), p=LEVELS, executor=executor).to_dataframe()


def test_a_row_for_each_p():
    m = model()
    before, found = printed(m), pc.frontier(m, p=LEVELS)
    assert [point.status for point in found] == ["optimal", "optimal", "infeasible", "optimal"]
    for point in (found[0], found[1], found[3]):
        assert point.objective == pytest.approx(-2 * math.log(1 - point.p))
        assert point.achieved == pytest.approx(point.p, abs=1e-6)
    assert printed(m) == before and "infeasible" in str(found)


def test_targets_vary_alone():
    m = model()
    found = pc.frontier(m, [0.9], targets=m.c[1])[0]
    assert found.values == pytest.approx({"x[1]": -math.log(0.1), "x[2]": -math.log(0.3)})


def test_process_and_thread_pools():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert table(pool).equals(table())
    with ThreadPoolExecutor(2) as pool:
        assert table(pool).equals(table())


def test_a_dask_cluster():
    dask = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with dask.LocalCluster(n_workers=2, **options) as cluster, dask.Client(cluster) as client:
        assert table(client.get_executor()).equals(table())


def test_a_failed_point_does_not_lose_the_others():
    class Flaky(ThreadPoolExecutor):
        def submit(self, function, *arguments):
            return super().submit(
                *((math.sqrt, -1) if 0.95 in arguments else (function, *arguments))
            )

    with Flaky(1) as pool, pytest.warns(pc.ChanceWarning, match="1 point"):
        assert list(table(pool).status) == ["optimal", "error", "infeasible", "optimal"]
