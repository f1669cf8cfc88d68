"""Prices and duals, against differences of optima and closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from support import cover, one_pass, refined, transform, values

import pyomo_chance as pc

SIZES = np.array([1.0, 1.3, 1.7, 2.0])
LAWS = {
    "normal": stats.norm(SIZES, 0.3 * SIZES),
    "gamma": stats.gamma([3, 5, 8, 4], scale=SIZES / [3, 5, 8, 4]),
}
ROUTES = [(refined, 0.02), (one_pass, 0.1)]


def loading(law, p=0.95, limit=100.0, joint=False, duals=True):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 100))
    m.weight = pc.RandomParam(range(4), distribution=law)
    m.value = pyo.Objective(expr=sum(SIZES[i] ** 1.1 * m.x[i] for i in m.x), sense=pyo.maximize)
    loads = [m.weight[i] * m.x[i] for i in m.x]
    expr = [sum(loads[:2]) <= limit, sum(loads[2:]) <= limit] if joint else sum(loads) <= limit
    m.fits = pc.ChanceConstraint(expr=expr, p=p)
    m.few = pc.ChanceConstraint(expr=m.weight[0] * m.x[0] <= 1000, p=0.9)
    if duals:
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize(("route", "error"), ROUTES)
@pytest.mark.parametrize("name", LAWS)
def test_prices_match_differences_of_optima(name, route, error, joint):
    def optimum(**changes):
        return refined(loading(LAWS[name], joint=joint, duals=False, **changes), tol=1e-5)

    route(m := loading(LAWS[name], joint=joint))
    table = pc.prices(m)
    per_unit, per_p = (
        (optimum(limit=102) - optimum(limit=98)) / 4,
        (optimum(p=0.955) - optimum(p=0.945)) / 0.01,
    )
    assert table[m.fits].per_unit == pytest.approx(per_unit, rel=error)
    assert m.dual[m.fits] == pytest.approx(per_unit, rel=error)
    assert table["fits"].per_probability == pytest.approx(per_p, rel=error * (1 + joint))
    assert table[0].name == "fits" and table[m.few].per_probability == 0


def test_the_scenario_of_a_normal_law_is_the_point_of_its_ellipsoid():
    refined(m := loading(LAWS["normal"], duals=False))
    scaled = 0.3 * SIZES * values(m.x)
    point = SIZES + stats.norm.ppf(0.95) * 0.3 * SIZES * scaled / np.linalg.norm(scaled)
    scenario = pc.prices(m)[m.fits].scenario
    assert [scenario[m.weight[i]] for i in m.x] == pytest.approx(point, rel=1e-6)


def test_on_atoms_the_price_is_that_of_the_next_step():
    refined(m := cover(stats.poisson(4)))
    (row,), law = pc.prices(m), stats.poisson(4)
    assert row.per_unit == pytest.approx(1) and row.next_p == pytest.approx(law.cdf(9))
    assert row.per_probability == pytest.approx(1 / law.pmf(9))
    assert list(row.scenario.values()) == pytest.approx([8])


@pytest.mark.parametrize("route", [refined, one_pass])
def test_integers_are_fixed_and_the_table_says_so(route):
    m = loading(LAWS["normal"], duals=False)
    m.x[0].domain = pyo.Integers
    route(m)
    before, table = values(m.x), pc.prices(m)
    assert table.integers_fixed and "integers fixed" in repr(table)
    assert table[m.fits].per_unit > 0 and (values(m.x) == before).all()


def test_without_duals_or_a_solve_the_error_gives_the_remedy():
    m = loading(LAWS["normal"], duals=False)
    with pytest.raises(pc.ChanceError, match="Solve it first"):
        pc.prices(m)
    pyo.SolverFactory("highs").solve(transform(m))
    with pytest.raises(pc.ChanceError, match="Suffix"):
        pc.prices(m)


def test_the_table_converts_and_plots_with_names_as_plain_text():
    m = loading(LAWS["gamma"])
    m.add_component("<b>$x^$", pc.ChanceConstraint(expr=m.x[1] / m.weight[1] <= 5, p=0.9))
    refined(m)
    table = pc.prices(m)
    assert "<b>" not in table._repr_html_()
    inverse = table[m.component("<b>$x^$")].scenario[m.weight[1]]
    assert inverse == pytest.approx(stats.gamma(5, scale=0.26).ppf(0.1), rel=1e-2)
    pytest.importorskip("pandas")
    assert list(table.to_dataframe())[:4] == ["name", "p", "per_unit", "per_probability"]
    pytest.importorskip("matplotlib")
    for ax, bars in ((table.plot(), 3), (table.plot_scenario(m.fits), 4)):
        ax.figure.canvas.draw()
        assert len(ax.patches) == bars
