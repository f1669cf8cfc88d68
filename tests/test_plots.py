import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import cover, refined

import pyomo_chance as pc

AWKWARD = r"cost $\nosuch$"


@pytest.fixture(autouse=True)
def closing_figures():
    yield
    plt.close("all")


def legend(ax):
    ax.figure.canvas.draw()
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_kernels_overlaid_with_their_repair():
    _, ax = plt.subplots()
    found = pc.kernel(stats.expon(), 0.7, 32, dimension=2)
    assert found.plot(ax=ax, p=[0.53]) is ax
    assert legend(ax) == ["p = 0.7", "p = 0.7, repaired", "p = 0.53: empty, so all repair"]
    assert len(ax.lines[0].get_xydata()) == len(found.vertices) + 1


@pytest.mark.parametrize(
    "law",
    [
        pd.DataFrame(np.random.default_rng(0).random((99, 2)), columns=[AWKWARD, "b"]),
        pc.GaussianCopula({AWKWARD: stats.gamma(2), "b": stats.beta(2, 5)}, 0.5),
        {AWKWARD: stats.norm(), "b": stats.uniform(), "c": stats.laplace()},
        {AWKWARD: stats.norm(), "b": 3},
    ],
)
def test_names_are_plain_text(law):
    ax = pc.kernel(law, 0.8, 26, samples=5000).plot()
    assert (ax.get_xlabel(), ax.get_ylabel(), legend(ax)[0]) == (AWKWARD, "b", "p = 0.8")


def test_other_dimensions_are_refused():
    with pytest.raises(pc.ChanceError, match="two or three"):
        pc.kernel(stats.norm(), 0.9).plot()


def test_slack_marks_the_failing_share():
    m = cover(stats.poisson(2))
    refined(m)
    ax = pc.check(m).plot(m.enough)
    failing = sum(bar.get_height() for bar in ax.containers[1])
    assert failing == pytest.approx(stats.poisson(2).sf(5), abs=2e-3)
    assert "limit" in legend(ax) and ax.get_xlabel() == "slack"


def test_frontier():
    ax = pc.frontier(cover(stats.expon()), [0.999, 0.9]).plot()
    assert ax.lines[0].get_xydata() == pytest.approx(np.c_[[0.9, 0.999], np.log([10, 1000])])
    assert ax.get_ylabel() == "cost" and "probability" in ax.get_xlabel()


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install .*\[plot\]"):
        pc.kernel(stats.norm(), 0.9, dimension=2).plot()
