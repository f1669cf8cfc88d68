"""SLSQP on limits that are not smooth."""

import numpy as np

from pyomo_chance.solver.engines.slsqp import Program, Rows, local_optimum


def test_it_reaches_a_limit_that_its_gradient_does_not_show():
    def cliff(x):
        return np.array([0.5 if x[0] < 2.9 else -1.0]), np.zeros((1, 1))

    bounds = np.zeros(1), np.full(1, 10.0)
    rows = [Rows(cliff, -np.inf, 0.0, 1e-3)]
    program = Program(lambda x: (x, np.ones((1, 1))), rows, *bounds, np.zeros(1, bool))
    assert 2.9 <= local_optimum(program, np.array([3.0])).x[0] < 2.902
