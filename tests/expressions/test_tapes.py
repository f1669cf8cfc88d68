"""Tapes and states, against Pyomo's own values and against differences."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pyomo_chance as pc
from pyomo_chance.components.forms.expression_form import ExpressionForm, System

UNARY = [pyo.exp, pyo.sin, pyo.cos, pyo.tanh, pyo.atan, pyo.sinh, pyo.cosh, pyo.asinh, abs]
UNARY += [lambda a, f=f: f(1.5 + pyo.sin(a)) for f in (pyo.log, pyo.log10, pyo.sqrt)]
UNARY += [lambda a, f=f: f(0.8 * pyo.cos(a)) for f in (pyo.asin, pyo.acos, pyo.atanh, pyo.tan)]
UNARY += [lambda a: pyo.acosh(2 + a**2), lambda a: -a, lambda a: a + pyo.floor(a + 0.37)]
BINARY = [pc.maximum, pc.minimum, lambda a, b: a * b, lambda a, b: a / (1 + b**2)]
BINARY += [lambda a, b: (1 + a**2) ** pyo.sin(b), lambda a, b: pyo.Expr_if(a <= b + 0.1, a, 2 * b)]


def built(rng, leaves, depth):
    if not depth:
        return leaves[rng.integers(len(leaves))] * rng.uniform(0.3, 0.8)
    if rng.random() < 0.4:
        return UNARY[rng.integers(len(UNARY))](built(rng, leaves, depth - 1))
    return BINARY[rng.integers(len(BINARY))](*(built(rng, leaves, depth - 1) for _ in "ab"))


def differences(form, outcomes):
    features, law = form.present_features(), form.law()
    steps = 1e-6 * np.eye(len(features))[1:]
    ends = (
        [form.at(law, features + s * x).outputs(outcomes)[0][:, 0] for x in steps] for s in (1, -1)
    )
    return np.subtract(*ends).T / 2e-6


@given(st.integers(0, 10**6))
def test_values_and_gradients(seed):
    m = pyo.ConcreteModel()
    m.x, m.xi = (
        pyo.Var([0, 1], initialize={0: 0.7, 1: -0.4}),
        pc.RandomParam(distribution=stats.norm()),
    )
    outcomes = np.array([[-0.9], [0.2], [1.1]])
    expr = built(np.random.default_rng(seed), [*m.x.values(), m.xi], 3) + m.xi * m.x[0] * m.x[1]
    form = ExpressionForm([(expr, 0)])
    at = form.at(form.law(), form.present_features())
    values, states = at.outputs(outcomes)
    for (number,), value in zip(outcomes.tolist(), values[:, 0]):
        plain = built(np.random.default_rng(seed), [*m.x.values(), number], 3)
        assert value == pytest.approx(pyo.value(plain + number * m.x[0] * m.x[1]))
    gradients = at.gradients(outcomes, np.zeros(3, int), states)[:, 1:]
    assert gradients == pytest.approx(differences(form, outcomes), rel=1e-4, abs=1e-6)


def test_states_are_the_roots_within_their_bounds_and_carry_the_gradient():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=2), pyo.Var([0, 1])
    m.xi = pc.RandomParam(distribution=stats.uniform(1, 2))
    equalities = [(m.y[0] ** 2, m.x * m.xi), (m.y[1] * m.y[0], pyo.exp(m.x))]
    numbers = [(-np.inf, 0, np.nan), (-np.inf, np.inf, np.nan)]
    form = ExpressionForm([(m.y[1] * m.x, 0)], System(equalities, list(m.y.values()), numbers))
    at, outcomes = form.at(form.law(), form.present_features()), np.array([[1.0], [3], [-1]])
    states = at.states(outcomes)
    roots = -np.sqrt([2, 6])
    assert states[:2] == pytest.approx(np.column_stack([roots, np.exp(2) / roots]))
    assert np.isnan(states[2]).all()
    gradients = at.gradients(outcomes[:2], np.zeros(2, int), states[:2])[:, 1:]
    assert gradients == pytest.approx(differences(form, outcomes[:2]), rel=1e-5)
