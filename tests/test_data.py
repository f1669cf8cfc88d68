"""Tables as people hold them."""

import numpy as np
import pandas as pd
import pytest
from support import cover, one_pass, portfolio, values

import pyomo_chance as pc

CLEAN = pd.DataFrame(
    np.random.default_rng(0).integers(0, 1000, (100, 2)) * [1.0, 2.0], columns=["oak", "7"]
)


def answer(table):
    m = portfolio(table, ["oak", "7"], 0.9)
    return [one_pass(m), *values(m.u)]


@pytest.mark.parametrize(
    "untidy",
    [
        lambda t: t[["7", "oak"]],
        lambda t: t.assign(date=pd.date_range("2020", periods=len(t)), note="x").iloc[:, ::-1],
        lambda t: t.sample(frac=1, random_state=0),
        lambda t: t.astype("Int64"),
        lambda t: t.astype(object),
        lambda t: t.astype(str),
        lambda t: t.reindex(range(-2, 103)),
        lambda t: t.astype("Float64").reindex(range(102)),
        lambda t: t.rename(columns={"oak": " OAK ", "7": 7}).iloc[:, ::-1],
        lambda t: t.to_numpy(),
        lambda t: t.to_dict("list"),
    ],
)
def test_untidy_tables_give_the_same_answer(untidy):
    assert answer(untidy(CLEAN)) == pytest.approx(answer(CLEAN), rel=1e-6)


def with_cell(cell):
    table = CLEAN.astype(object)
    table.loc[3, "oak"] = cell
    return table


@pytest.mark.parametrize(
    "table, cause",
    [
        (CLEAN.rename(columns={"oak": "ash"}), "missing column 'oak'"),
        (pd.DataFrame(CLEAN.to_numpy()), "missing column 'oak'"),
        (pd.concat([CLEAN, CLEAN["oak"]], axis=1), "'oak' is a duplicate"),
        (CLEAN.rename(columns={"oak": "Oak"}).assign(OAK=1), "'oak' is a duplicate"),
        (with_cell(None), "'oak', row 3, has a gap"),
        (with_cell(np.inf), "'oak', row 3, has an infinite"),
        (with_cell("1,5"), "'oak', row 3, holds '1,5'"),
    ],
)
def test_faulty_tables_name_the_column(table, cause):
    with pytest.raises(pc.ChanceError, match=f"RandomParam 'xi'.*{cause}"):
        answer(table)


def test_a_series_is_the_observations_of_one_quantity():
    assert one_pass(cover(pd.Series(range(1, 101)), 0.9)) == pytest.approx(90)


def test_later_changes_to_the_table_do_not_reach_the_model():
    table = np.arange(1.0, 101)
    m = cover(table, 0.9)
    table[:] = 0
    assert one_pass(m) == pytest.approx(90)


def test_moments_and_scenarios_are_matched_by_label():
    turned = CLEAN[["7", "oak"]]
    assert answer(pc.Empirical(turned)) == pytest.approx(answer(CLEAN), rel=1e-6)
    by_label = answer(pc.Moments(turned.mean(), CLEAN.cov()))
    assert by_label == pytest.approx(answer(pc.Moments(CLEAN.mean().values, CLEAN.cov().values)))


def test_a_row_of_totals_is_pointed_out():
    with pytest.warns(pc.ChanceWarning, match="total"):
        answer(pd.concat([CLEAN, CLEAN.sum().to_frame().T]))
