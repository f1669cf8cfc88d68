"""Every family of SciPy's, against SciPy's own figures."""

import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from scipy.stats._distr_params import distcont, distdiscrete
from support import cover

from pyomo_chance import ChanceError, expected

# SciPy itself takes minutes over one quantile or moment of these.
TOO_SLOW = {"studentized_range"}
EXAMPLES = {
    name: shapes
    for name, shapes in [*distcont, *distdiscrete]
    if isinstance(name, str) and name not in TOO_SLOW
}


def least(law, p, sign=1):
    m = cover(law, p)
    m.enough.set_value(m.x >= sign * m.demand)
    m.x.bounds = None, None
    pyo.assert_optimal_termination(pyo.SolverFactory("chance").solve(m))
    return m.x.value


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_quantile_the_mean_and_the_support(name):
    law = getattr(stats, name)(*EXAMPLES[name])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        quantile, mean, (low, high) = law.ppf(0.95), law.mean(), law.support()
    assert least(law, 0.95) == pytest.approx(quantile, rel=1e-5, abs=1e-6)

    m = cover(law)
    if np.isfinite(mean):
        assert pyo.value(expected(m.demand)) == pytest.approx(mean, rel=1e-5, abs=1e-7)
    else:
        with pytest.raises(ChanceError, match="mean"):
            expected(m.demand)

    if name == "vonmises":  # It is a law on the circle.
        low, high = -np.pi, np.pi
    for sign, end in ((1, high), (-1, -low)):
        if np.isfinite([low, high]).all():
            assert least(law, 1, sign) == pytest.approx(end, abs=1e-6)
        else:
            with pytest.raises(ChanceError, match="unbounded"):
                least(law, 1, sign)
