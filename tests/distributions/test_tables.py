"""Tables as people hold them."""

import io

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats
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


def library(name):
    return pytest.importorskip(name)


def as_xarray(table):
    return library("xarray").DataArray(table.rename_axis(index="day", columns="kind"))


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: library("polars").DataFrame(t.to_dict("list")),
        lambda t: library("polars").DataFrame(t.to_dict("list")).lazy(),
        lambda t: library("pyarrow").table(t.to_dict("list")),
        lambda t: library("pyarrow").record_batch(t.to_dict("list")),
        lambda t: library("xarray").Dataset(t),
        as_xarray,
        lambda t: as_xarray(t).T,
        lambda t: as_xarray(t).T.to_dataset(name="weight"),
        lambda t: pc.Empirical(as_xarray(t).T),
        lambda t: t.to_records(index=False),
        lambda t: {"7": t["7"].sample(frac=1, random_state=0), "oak": t["oak"]},
        lambda t: {k: np.ma.masked_less(np.r_[t[k], [-999] * 50], 0) for k in t},
        lambda t: np.ma.masked_less(np.vstack([t[["oak", "7"]], -np.ones((50, 2))]), 0),
        lambda t: list(np.ma.masked_less(np.vstack([t[["oak", "7"]], -np.ones((50, 2))]), 0)),
    ],
)
def test_other_kinds_of_table_keep_their_labels_and_masks(convert):
    assert answer(convert(CLEAN[["7", "oak"]])) == pytest.approx(answer(CLEAN), rel=1e-6)


@pytest.mark.parametrize(
    "convert, cause",
    [
        (lambda t: {"oak": t["oak"][1:], "7": t["7"][:-1]}, "has a gap"),
        (lambda t: {"oak": t["oak"].set_axis([0] * 100), "7": t["7"]}, "different indexes"),
        (
            lambda t: {"oak": np.ma.masked_greater(t["oak"].to_numpy(), 900), "7": t["7"]},
            "has a gap",
        ),
        (lambda t: library("polars").DataFrame({"oak": [1, None], "7": [1, 2]}), "has a gap"),
        (lambda t: library("pyarrow").table({"oak": [1, None], "7": [1, 2]}), "has a gap"),
        (lambda t: as_xarray(t).assign_coords(kind=["oak", "ash"]), "missing column '7'"),
        (lambda t: stats.norm(np.ma.masked_less([1, -999], 0)), "masked"),
    ],
)
def test_gaps_in_other_kinds_of_table(convert, cause):
    with pytest.raises(pc.ChanceError, match=cause):
        answer(convert(CLEAN))


def test_the_coordinates_of_parameters_are_followed():
    means, sds = as_xarray(CLEAN[["7", "oak"]]).mean("day"), as_xarray(CLEAN).std("day")
    by_position = [CLEAN.to_numpy().mean(axis=0), CLEAN.to_numpy().std(axis=0)]
    assert answer(stats.norm(means, sds)) == pytest.approx(answer(stats.norm(*by_position)))
    assert answer(pc.Moments(means, sds)) == pytest.approx(answer(pc.Moments(*by_position)))


def test_an_arrow_table_with_a_gap_in_a_dictionary_or_a_name_twice_is_refused():
    pa = pytest.importorskip("pyarrow")
    wind, sun = pa.array([None, 1.0, 2.0]), pa.array([1.0, 2.0, 3.0])
    gap = pa.table({"wind": wind.dictionary_encode(), "sun": sun})
    twice = pa.Table.from_arrays([sun, sun, sun], ["sun", "wind", "wind"])
    for table in (gap, twice):
        with pytest.raises(pc.ChanceError, match="'wind'"):
            portfolio(table, ["wind", "sun"])


@pytest.mark.parametrize(
    "text, cause",
    [
        ("day;a;b\n1;2;3\n2;3;4\n", "wrong separator. Read it with sep=';'"),
        ("day;a;b\n1;2,5;3\n2;3,5;4\n", "wrong separator. Read it with sep=';'"),
        ("a\tb\n2\t3\n3\t4\n", r"sep='\\t'"),
        ("Weights,,\nday,a,b\n1,2,3\n", "has a title, 'Weights'.*skiprows"),
        ("Weights\nday,a,b\n1,2,3\n", "has a title, 'Weights'.*skiprows"),
        ("Weights\nday;a;b\n1;2;3\n", "has a title, 'Weights'.*skiprows"),
        ("day,a,c\n1,2,3\n", "missing column 'b'.*Add or rename it"),
    ],
)
def test_a_file_that_was_read_wrongly_is_named_as_the_cause(text, cause):
    m = pyo.ConcreteModel()
    with pytest.raises(pc.ChanceError, match=cause):
        m.weight = pc.RandomParam(["a", "b"], distribution=pd.read_csv(io.StringIO(text)))
    with pytest.raises(pc.ChanceError, match="wrong separator"):
        m.one = pc.RandomParam(distribution=pd.read_csv(io.StringIO("day;one\n1;2\n")))
