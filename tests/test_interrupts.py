"""Ctrl-C at any moment leaves a model that is right, or that every solver refuses."""

import pickle
import signal
import sys
from contextlib import suppress

import cloudpickle
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import Z95, optimum, refined, transform

import pyomo_chance as pc

pytestmark = pytest.mark.filterwarnings("ignore:The chance solver:pyomo_chance.ChanceWarning")
ERROR = pc.Around(stats.norm(0, 10))
EACH = 100 + 10 * Z95
_GENERATOR = 0x20


@pytest.fixture(autouse=True, scope="module")
def usual_ctrl_c():
    """A shell starts a job in the background with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def plants():
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(range(3), initialize=100, mutable=True)
    m.capacity, m.output = pyo.Var(range(3), bounds=(0, None)), pyo.Var(range(3))
    m.balance = pyo.Constraint(range(3), rule=lambda m, i: m.output[i] == m.demand[i])
    m.fits = pyo.Constraint(range(3), rule=lambda m, i: m.output[i] <= m.capacity[i])
    m.enough = pyo.Constraint(range(3), rule=lambda m, i: m.demand[i] <= m.capacity[i])
    m.cost = pyo.Objective(expr=sum(m.capacity.values()))
    return m


def convert(m):
    m.enough.deactivate()
    pc.make_chance(m, 0.95, [(m.demand, ERROR)], recourse=[m.output])
    return m


def replace(m):
    pc.make_chance(m.enough, 0.95, [(m.demand, ERROR)])
    return m


def edited(m):
    m.fits[0].set_value(m.output[0] + 7 <= m.capacity[0])
    m.enough[0].set_value(m.demand[0] + 7 <= m.capacity[0])
    return m


def solve(m):
    pyo.SolverFactory("chance").solve(m)


def write(m):
    pyo.SolverFactory("highs").solve(m)


#: The model before, the change, and the cost after it.
CHANGES = {
    "make_chance on a model": (plants, convert, 3 * EACH),
    "make_chance on a Constraint": (plants, replace, 3 * EACH),
    "a transformation": (lambda: convert(plants()), transform, 3 * EACH),
    "a second one": (lambda: transform(convert(plants())), transform, 3 * EACH),
    "following an edit": (lambda: edited(transform(convert(plants()))), transform, 3 * EACH + 7),
    "copying an edit": (lambda: edited(transform(replace(plants()))), transform, 3 * EACH + 7),
    "a solve": (lambda: edited(convert(plants())), solve, 3 * EACH + 7),
    "another solver": (lambda: transform(convert(plants())), write, 3 * EACH),
}


def run(change, m, at, interrupt):
    """Call ``interrupt`` as the package enters its at-th function. Returns how many it entered."""
    count = 0

    def watch(frame, event, _):
        nonlocal count
        code = frame.f_code
        is_plain = not code.co_flags & _GENERATOR and code.co_name not in ("__exit__", "__del__")
        if event == "call" and is_plain and "pyomo_chance" in code.co_filename:
            count += 1
            if count == at:
                interrupt()

    sys.setprofile(watch)
    try:
        with suppress(KeyboardInterrupt):
            change(m)
    finally:
        sys.setprofile(None)
    return count


def interrupted(name, share, interrupt):
    build, change, _ = CHANGES[name]
    change(build())  # Fills the caches, so that the count is steady.
    calls, m = run(change, build(), 0, None), build()
    run(change, m, 1 + round(share * (calls - 1)), interrupt)
    if m.component("demand_error") is None:  # It was undone.
        assert set(m.component_map()) - {"_unfinished"} == set(build().component_map())
        with suppress(pc.ChanceError):
            change(m)
    return m


def throw():
    raise KeyboardInterrupt


# The changes come at the end of the work.
SHARES = st.integers(0, 1000).map(lambda k: 1 - (k / 1000) ** 2)


@pytest.mark.parametrize("name", CHANGES)
@settings(max_examples=25)
@given(share=SHARES)
def test_an_exception_at_any_call_leaves_no_wrong_model(name, share):
    m = interrupted(name, share, throw)
    for each in (m, pickle.loads(cloudpickle.dumps(m)) if m.component("_unfinished") else m):
        for route in (optimum, refined):
            with suppress(pc.ChanceError):
                assert route(each) == pytest.approx(CHANGES[name][2], rel=1e-4)


@pytest.mark.parametrize("name", CHANGES)
@given(share=SHARES)
def test_one_ctrl_c_leaves_a_model_that_can_be_used(name, share):
    m = interrupted(name, share, lambda: signal.raise_signal(signal.SIGINT))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert refined(m) == pytest.approx(CHANGES[name][2], rel=1e-4)
    assert optimum(transform(m)) == pytest.approx(CHANGES[name][2], rel=1e-4)


@pytest.mark.parametrize("presses", [1, 2])
def test_a_second_ctrl_c_does_not_wait(monkeypatch, presses):
    m, original = convert(plants()), pc.ChanceConstraint.new_block

    def pressing(self):
        monkeypatch.undo()
        for _ in range(presses):
            signal.raise_signal(signal.SIGINT)
        return original(self)

    monkeypatch.setattr(pc.ChanceConstraint, "new_block", pressing)
    with pytest.raises(KeyboardInterrupt):
        transform(m)
    if presses == 1:
        assert optimum(m) == pytest.approx(3 * EACH)
    for use in (optimum, refined, transform, pc.check, pc.respond) if presses == 2 else ():
        with pytest.raises(pc.ChanceError, match="now incomplete|not transformed"):
            use(m)
