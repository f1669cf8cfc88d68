"""What today's pickles hold, and the other ways to copy a model."""

import copy
import copyreg
import importlib.util
import io
import json
import pickle
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import cloudpickle
import models_to_store as stored
import numpy as np
import pyomo.environ as pyo
import pytest
from models_to_store import by_rows, by_solver
from scipy import stats
from support import cover, portfolio, transform, unstable_names

import pyomo_chance as pc
from pyomo_chance import stored as pickle_format
from pyomo_chance.components.host import pyomo_private as private
from pyomo_chance.components.host.changing import changing
from pyomo_chance.migrations.former_names import FORMER_NAMES

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_chance.ChanceWarning")
FIELDS = Path(__file__).with_name("fields.json")


def fields_of_pyomos():
    m = pyo.ConcreteModel()
    m.a, m.b, m.c = pyo.Param(mutable=True), pyo.Var(), pyo.RangeSet(0, None)
    m.d, m.e = pyo.Constraint(expr=m.b <= 1), pyo.Objective(expr=m.b)
    return {k for x in m.component_objects() for k in (*private.slots_of(x), *vars(x))}


def with_forecasts():
    """Joint limits around a forecast, in a whole model and in one constraint."""
    for is_whole in (True, False):
        m = pyo.ConcreteModel()
        m.x, m.demand = pyo.Var([0, 1]), pyo.Param([0, 1], initialize=5, mutable=True)
        m.enough = pyo.Constraint([0, 1], expr={k: m.x[k] >= m.demand[k] for k in (0, 1)})
        m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
        error = pc.Around(pc.Empirical([[k, k % 7] for k in range(20)]))
        pc.make_chance(m if is_whole else m.enough, 0.8, [(m.demand, error)], joint=True)
        by_rows(m)
        yield m


def known_roughly():
    table = pc.Empirical([0, 1, 2, 4])
    laws = [pc.Near(table, **{kind: 0.01}) for kind in ("kl", "wasserstein", "shift")]
    for law in [*laws, pc.Moments(0, 1, unimodal=True)]:
        m = pyo.ConcreteModel()
        m.x, m.y = pyo.Var(), pyo.Var(bounds=(1, 2))
        m.xi = pc.RandomParam(distribution=law)
        m.enough = pc.ChanceConstraint(expr=m.x >= m.xi * m.y, p=0.7)
        m.cost = pyo.Objective(expr=m.x)
        by_rows(m)
        yield m


def with_terms():
    m = pyo.ConcreteModel()
    m.x, m.xi = pyo.Var(), pc.RandomParam(distribution=stats.gamma(2))
    m.limit = pyo.Constraint(expr=pc.cvar(m.xi - m.x, 0.9) <= 0)
    m.cost = pyo.Objective(expr=m.x + pc.expected(abs(m.xi - m.x)))
    by_rows(m)
    return m, pc.check(m)


def with_subproblems():
    m = pyo.ConcreteModel()
    m.x, m.short = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, None))
    m.demand = pyo.Param(initialize=5, mutable=True)
    m.met = pyo.Constraint(expr=m.x + m.short >= m.demand)
    m.served = pc.ChanceConstraint(expr=m.short <= 0, p=0.7)
    m.cost = pyo.Objective(expr=m.x + 2 * m.short)
    random = [(m.demand, pc.Empirical([1, 2, 3, 5]))]
    pc.make_chance(m, 0.9, random, recourse=[m.short], rules="optimal")
    by_rows(m)
    by_solver(m)
    return m, pc.check(m)


def with_expressions():
    m = pyo.ConcreteModel()
    m.x, m.left = pyo.Var(bounds=(1, 50)), pyo.Var(bounds=(0, 1))
    m.rate = pyo.Param(initialize=1, mutable=True)
    m.balance = pyo.Constraint(expr=1 - m.left == m.rate * m.x * m.left**2)
    m.cost = pyo.Objective(expr=m.x + 40 * m.left)
    pc.make_chance(m, 0.7, [(m.rate, pc.Empirical([1, 2, 3]))], recourse=[m.left], rules="optimal")
    by_solver(m)
    return m


def from_a_planner():
    import pandas as pd

    history = pd.Series([1.0, 2, 4, 3], pd.date_range("2025-01-01", periods=4))
    return [cover(each) for each in (pc.Quantiles({0.1: 1, 0.9: 2}), history)]


def half_changed():
    m = stored.joint()
    with suppress(KeyboardInterrupt), changing(m, "A change") as commit:
        commit()
        raise KeyboardInterrupt
    return m


def stored_fields():
    """For each kind of object that the models' pickles hold, the names of our own fields."""
    found, pyomos = {}, fields_of_pyomos()

    class Listing(pickle.Pickler):
        def reducer_override(self, thing):
            if type(thing) in pickle_format._KINDS:
                _, (_, kind, _), fields = thing.__reduce_ex__(4)
                found.setdefault(kind, set()).update(fields.keys() - pyomos)
            return NotImplemented

    models = [build() for name, build in stored.MODELS.items() if name != "new style"]
    for name in ("indexed", "functions", "whole_model"):
        models.append(stored.MODELS[name]())
        by_rows(models[-1])
    models.append(transform(portfolio(stats.gamma(2), 4)))
    models += [
        *with_forecasts(),
        *known_roughly(),
        with_terms(),
        with_subproblems(),
        with_expressions(),
        from_a_planner(),
        half_changed(),
    ]
    Listing(io.BytesIO()).dump(models)
    return {kind: " ".join(sorted(found[kind])) for kind in sorted(found)}


def test_no_field_changes_without_a_new_format():
    """If this fails, restore the field, or raise FORMAT, add a migration and mend the file."""
    pinned = json.loads(FIELDS.read_text())
    assert pinned == {"format": pickle_format.FORMAT, "fields": stored_fields()}


def test_sets_of_distributions_are_stored_whole():
    for m in known_roughly():
        opened = pickle.loads(pickle.dumps(m))
        assert pc.check(opened)[0].achieved == pytest.approx(pc.check(m)[0].achieved)
        by_solver(opened)
        assert opened.x.value == pytest.approx(m.x.value, rel=1e-4)


def test_a_later_format_names_both_versions(monkeypatch):
    monkeypatch.setattr(pickle_format, "FORMAT", 99)
    monkeypatch.setattr(pickle_format, "__version__", "7.0.0")
    contents = pickle.dumps(stored.joint())
    monkeypatch.undo()
    with pytest.raises(pc.ChanceError, match=f"format 99 by pyomo_chance 7.0.0.*{pc.__version__}"):
        pickle.loads(contents)


def test_no_file_takes_the_place_of_a_former_one():
    root = Path(importlib.util.find_spec("pyomo_chance").origin).parent
    for name in FORMER_NAMES:
        path = root.joinpath(*name.split("."))
        assert not path.with_suffix(".py").exists() and not (path / "__init__.py").exists()


@pytest.mark.parametrize("name", ["dict", "observations", "copula", "sampler", "functions"])
def test_solving_adds_no_cache_to_a_pickle(name):
    m = stored.MODELS[name]()
    before = len(pickle.dumps(m))
    by_solver(m)
    assert pc.check(m).ok and len(pickle.dumps(m)) < before + 1500


def test_an_array_that_was_written_over_since_changes_nothing():
    buffer = np.arange(200.0).reshape(100, 2) / 10
    m = stored.mix(lambda: buffer)
    buffer[:] = 0
    assert by_solver(pickle.loads(pickle.dumps(m))) == pytest.approx(17.84)


def test_an_array_that_is_written_over_after_opening_changes_nothing():
    buffer = np.arange(200.0).reshape(100, 2) / 10
    m, buffer = pickle.loads(pickle.dumps((stored.mix(lambda: buffer), buffer)))
    buffer[:] = 0
    assert by_solver(m) == pytest.approx(17.84)


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="this SciPy has no new interface")
def test_a_new_style_normal_in_an_abstract_model(monkeypatch):
    monkeypatch.delitem(copyreg.dispatch_table, stats.Normal, raising=False)
    m = pyo.AbstractModel()
    m.xi = pc.RandomParam(distribution=stats.Normal(mu=100, sigma=2))
    assert pickle.loads(pickle.dumps(m)).create_instance().xi.distribution.mean() == 100


class WithOwnFields(pc.Moments):
    __slots__ = ("slot",)

    @cached_property
    def cached(self):
        return 0


class WithOwnWay(pc.Moments):
    def __reduce__(self):
        return str, ("its own way",)


def test_a_subclass_of_ours_keeps_its_own_fields_and_ways():
    law = WithOwnFields([0], [[1]])
    law.slot, law.cached = 1, 2
    for twin in (pickle.loads(pickle.dumps(law)), copy.deepcopy(law)):
        assert (twin.slot, twin.cached) == (1, 2)
    assert pickle.loads(pickle.dumps(WithOwnWay([0], [[1]]))) == "its own way"


def with_lambdas():
    class Local(pc.Distribution):
        def sample(self, size, rng):
            return rng.uniform(0, 1, (size, 1))

        def quantile(self, directions, p):
            return np.where(directions[:, 0] > 0, p, 1 - p) * directions[:, 0]

    m = stored.cover()
    m.xi = pc.RandomParam([1, 2], distribution=lambda m, k: stats.norm(k))
    m.own = pc.RandomParam(distribution=Local())
    m.first = pc.ChanceConstraint([1], rule=lambda m, k: m.x[k] >= m.xi[k], p=lambda m, k: 0.9)
    m.second = pc.ChanceConstraint(expr=m.x[2] >= m.own, p=0.8)
    return m


@pytest.mark.parametrize(
    "copied", [copy.deepcopy, lambda m: m.clone(), lambda m: pickle.loads(cloudpickle.dumps(m))]
)
def test_copies_of_a_model_with_lambdas_and_a_local_class(copied):
    m = with_lambdas()
    twin = copied(m)
    assert by_solver(twin) == pytest.approx(1 + stats.norm.ppf(0.9) + 1.6, rel=1e-4)
    assert m.x[1].value is None and not unstable_names(cloudpickle.dumps(m))


def test_a_frontier_on_a_process_pool():
    with ProcessPoolExecutor(2) as pool:
        points = pc.frontier(stored.joint(), [0.8, 0.9], executor=pool)
    serial = pc.frontier(stored.joint(), [0.8, 0.9])
    assert [x.objective for x in points] == pytest.approx([x.objective for x in serial], rel=1e-3)


def test_a_named_number_does_not_outdate_the_rows():
    """Pyomo keeps only so many wrapped numbers, and wraps any other anew at each use."""
    m = stored.cover()
    m.xi, m.margins = pyo.Param(initialize=0, mutable=True), pyo.Expression(range(300))
    for k in range(300):
        m.margins[k] = k / 7
    m.met = pyo.Constraint(expr=m.x[1] >= m.xi + sum(m.margins.values()) / 299)
    pc.make_chance(m.met, 0.5, [(m.xi, stats.norm())])
    assert by_rows(m) == pytest.approx(150 / 7)
