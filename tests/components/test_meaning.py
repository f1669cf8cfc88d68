"""An expression means what Pyomo evaluates it to, outcome by outcome."""

import operator

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core.expr import MaxExpression, MinExpression
from scipy import stats
from support import cover, refined

import pyomo_chance as pc
from pyomo_chance.distributions.numerics.terms import evaluate_all

# Small whole numbers, so that outcomes fall on the ends of ranges.
OUTCOMES = [(a, b) for a in (-1.0, 0.0, 1.0, 2.0) for b in (-2.0, 0.0, 1.0)]
NUMBERS = [2, -1.5, np.float64(0.5), np.float32(-2), np.int64(3), np.sqrt(4.0)]
UNARY = {
    "negation": operator.neg,
    "abs": abs,
    "square": lambda e: e**2,
    "cube": lambda e: e ** np.int64(3),
    "sin": pyo.sin,
    "floor": pyo.floor,
    "power": lambda e: 2 ** pyo.cos(e),
    "halved": lambda e: e / np.float64(2),
    "inverse": lambda e: 1 / (1 + e**2),
    "named": lambda e: pyo.Expression(expr=e),
    "at most": lambda e: pyo.Expr_if(e <= 0, 1, e),
    "below": lambda e: pyo.Expr_if(e < 1, e, -2),
    "equal": lambda e: pyo.Expr_if(e == 0, 3, -1),
    "(]": lambda e: pyo.Expr_if((0 < e) <= 1, 5, 0),  # noqa: SIM300
    "[)": lambda e: pyo.Expr_if((0 <= e) < 1, 5, 0),  # noqa: SIM300
    "()": lambda e: pyo.Expr_if(pyo.inequality(-1, e, 1, strict=True), 5, 0),
    "[]": lambda e: pyo.Expr_if(pyo.inequality(0, e, 1), 5, 0),
}
BINARY = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "max": lambda a, b: MaxExpression((a, b)),
    "min": lambda a, b: MinExpression((a, b)),
}


def trees(leaves):
    def grown(inner):
        return (
            st.tuples(st.sampled_from(list(UNARY)), inner)
            | st.tuples(st.sampled_from(list(BINARY)), inner, inner | st.sampled_from(NUMBERS))
            | st.tuples(st.sampled_from("+*"), st.sampled_from(NUMBERS), inner)
        )

    return st.recursive(st.sampled_from(leaves), grown, max_leaves=4)


def built(tree, m):
    if isinstance(tree, str):
        return m.find_component(tree)
    if not isinstance(tree, tuple):
        return tree
    found = {**UNARY, **BINARY}[tree[0]](*(built(each, m) for each in tree[1:]))
    if hasattr(found, "construct"):
        found.construct()
    return found


def model(is_random):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1.25), pyo.Var(initialize=-0.5)
    m.price, m.fixed = pyo.Param(initialize=np.float64(1), mutable=True), pyo.Var()
    m.fixed.fix(2)
    table = pyo.ExternalFunction(lambda name, size: len(name) * size)
    m.table = table
    m.looked_up = pyo.Expression(expr=m.table("ab", m.price))
    if is_random:
        m.xi = pc.RandomParam([0, 1], distribution=pc.Empirical(OUTCOMES))
    else:
        m.xi = pyo.Param([0, 1], initialize=0, mutable=True)
    return m


def by_pyomo(parts, outcomes):
    m, found = model(is_random=False), []
    expr = combined(parts, m)
    for outcome in outcomes:
        m.xi.store_values(dict(enumerate(outcome)))
        found.append(pyo.value(expr))
    return np.array(found, float)


def combined(parts, m):
    random, other, decided, number = (built(each, m) for each in parts)
    return random * decided + other / number + m.xi[0] + m.xi[1] * m.y


@settings(max_examples=250)
@given(
    st.tuples(
        trees(["xi[0]", "xi[1]", "price", "fixed", "looked_up"]),
        trees(["xi[0]", "xi[1]", "x"]),
        trees(["x", "y", "price", "looked_up"]),
        st.sampled_from(NUMBERS),
    )
)
def test_what_is_read_and_what_is_simulated_are_what_pyomo_evaluates(parts):
    m = model(is_random=True)
    m.cost = pyo.Objective(expr=combined(parts, m))
    simulated = pc.simulate(m, 40)
    outcomes = np.column_stack([simulated[m.xi[k]] for k in (0, 1)])
    assert simulated.objective == pytest.approx(by_pyomo(parts, outcomes), rel=1e-6, abs=1e-6)

    m.limit = pc.ChanceConstraint(expr=combined(parts, m) <= 0, p=0.9)
    form = m.limit.form
    points = np.array(OUTCOMES)[:, [each.index() for each in form.leaves()]]
    if form.is_by_outcome:
        read = form.at(form.law(), form.present_features()).outputs(points)[0][:, 0]
    else:
        points = evaluate_all(form.terms, points) if form.terms else points
        rows = form.evaluated()[0]
        read = (points @ rows[:, 1:].T + rows[:, 0]).max(axis=1)
    assert read == pytest.approx(by_pyomo(parts, OUTCOMES), rel=1e-6, abs=1e-6)


def test_a_half_open_range_has_its_own_extremes():
    m = cover(stats.uniform(0, 1), p=1)
    m.enough.set_value(m.x >= pyo.Expr_if((-1 < m.demand) <= 1, 3, 10))  # noqa: SIM300
    assert refined(m) == pytest.approx(3)


def test_an_external_function_is_not_taken_for_the_one_whose_name_it_has():
    m = cover(stats.norm())
    m.exp = pyo.ExternalFunction(lambda x: -x)
    m.enough.set_value(m.x >= m.exp(m.demand))
    m.x = 1
    assert pc.check(m, samples=4096)[0].achieved == pytest.approx(stats.norm.cdf(1), abs=0.005)


def test_an_external_function_of_text_and_a_random_quantity():
    m = cover(stats.norm())
    m.table = pyo.ExternalFunction(lambda name, x: x / len(name))
    m.enough.set_value(m.x >= m.table("water", m.demand))
    m.x = 0.2
    assert pc.check(m, samples=4096)[0].achieved == pytest.approx(stats.norm.cdf(1), abs=0.005)
