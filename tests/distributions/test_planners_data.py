"""Histories and forecasts in the forms that planners hold them."""

import io
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import both_routes, cover, refined

import pyomo_chance as pc

ITEMS, DAYS = ["bolts", "nuts"], pd.date_range("2024-01-01", periods=200)
SHUFFLED = np.random.default_rng(0).permutation(200) * 1.0
WIDE = pd.DataFrame({"bolts": SHUFFLED, "nuts": 1000 - 3 * SHUFFLED}, DAYS)
LONG = WIDE.rename_axis("date").reset_index().melt("date", var_name="item", value_name="sold")
NEW_NUTS = LONG.drop(index=range(200, 300))
LEVELS, DEMAND = [0.05, 0.25, 0.5, 0.75, 0.95], stats.gamma(9, scale=10)
FORECAST = pd.DataFrame([DEMAND.ppf(LEVELS), 2 * DEMAND.ppf(LEVELS)], ITEMS, LEVELS)


def orders(distribution, *index, p=0.9, route=refined):
    """The stock that is enough for each entry."""
    m, index = pyo.ConcreteModel(), index or [ITEMS]
    m.order, m.demand = pyo.Var(*index), pc.RandomParam(*index, distribution=distribution)
    m.enough = pc.ChanceConstraint(*index, rule=lambda m, *k: m.order[k] >= m.demand[k], p=p)
    m.cost = pyo.Objective(expr=sum(m.order.values()))
    route(m)
    return list(m.order.extract_values().values())


def in_all(distribution):
    """The stock that is enough for three times the bolts and the nuts together."""
    m = pyo.ConcreteModel()
    m.order, m.demand = pyo.Var(), pc.RandomParam(ITEMS, distribution=distribution)
    m.enough = pc.ChanceConstraint(expr=m.order >= 3 * m.demand["bolts"] + m.demand["nuts"], p=0.9)
    m.cost = pyo.Objective(expr=m.order)
    return refined(pickle.loads(pickle.dumps(m.clone())))


def ninth_decile(history):
    return np.quantile(history, 0.9, method="inverted_cdf")


SAME_DAYS = [
    LONG.set_index(["date", "item"])["sold"],
    LONG.sample(frac=1, random_state=0).set_index(["item", "date"])["sold"],
    LONG.astype({"item": "category"}).set_index("date").groupby("item", observed=True)["sold"],
]


@pytest.mark.parametrize("history", SAME_DAYS)
def test_histories_with_the_same_days_keep_their_dependence(history):
    assert orders(history) == pytest.approx([179, 940])
    assert in_all(history) == pytest.approx(1000)


@pytest.mark.parametrize(
    "history",
    [
        NEW_NUTS.set_index(["date", "item"])["sold"],
        NEW_NUTS.groupby("item")["sold"],
        NEW_NUTS.set_index("item")["sold"],
        NEW_NUTS.set_index("item").groupby("item")["sold"],
        {"bolts": WIDE["bolts"], "nuts": WIDE["nuts"][100:], "unused": [1, 2]},
        {"bolts": SHUFFLED, "nuts": list(WIDE["nuts"][100:])},
        lambda m, item: WIDE[item][100 * (item == "nuts") :],
    ],
)
def test_histories_of_unequal_length_are_independent_and_a_warning_says_so(history):
    assert orders(history) == pytest.approx([179, ninth_decile(WIDE["nuts"][100:])])
    with pytest.warns(pc.ChanceWarning, match="side by side they are correlated"):
        assert in_all(history) > 1200


def test_histories_are_compared_on_the_days_that_they_share():
    with pytest.warns(pc.ChanceWarning, match="side by side they are correlated"):
        in_all({"bolts": WIDE["bolts"], "nuts": WIDE["nuts"][:120]})
    unrelated = pd.Series(np.random.default_rng(1).uniform(size=120), DAYS[:120])
    assert in_all({"bolts": WIDE["bolts"], "nuts": unrelated}) == pytest.approx(539, abs=2)


def served(history, p, **options):
    m = pyo.ConcreteModel()
    m.stock, m.sold = pyo.Var(ITEMS), pyo.Var(ITEMS)
    m.demand = pyo.Param(ITEMS, initialize=1, mutable=True)
    m.has = pyo.Constraint(ITEMS, rule=lambda m, i: m.sold[i] <= m.stock[i])
    m.met = pyo.Constraint(ITEMS, rule=lambda m, i: m.sold[i] >= m.demand[i])
    m.cost = pyo.Objective(expr=sum(m.stock.values()))
    pc.make_chance(m, p, [(m.demand, history)], recourse=[m.sold], **options)
    return m


@pytest.mark.parametrize("rules", ["linear", "optimal"])
@pytest.mark.parametrize("count, confidence", [(3, None), (100, 0.999), (40, 0.9)])
def test_a_short_history_of_equal_values_is_warned_of(rules, count, confidence):
    with pytest.warns(pc.ChanceWarning, match=f"{count} observations of '.*nuts.*' are all equal"):
        served(
            {"bolts": SHUFFLED[:40], "nuts": [2] * count}, 0.95, rules=rules, confidence=confidence
        )


def test_equal_values_are_judged_by_the_constraints_that_use_them():
    def declare(item):
        m = pyo.ConcreteModel()
        m.stock, m.demand = pyo.Var(), pyo.Param(ITEMS, initialize=1, mutable=True)
        m.sold, m.cost = pyo.Var(), pyo.Objective(expr=m.stock)
        m.met = pyo.Constraint(expr=m.sold == m.demand[item])
        m.enough = pc.ChanceConstraint(expr=m.sold <= m.stock, p=0.98)
        pc.make_chance(
            m, 0.9, [(m.demand, {"bolts": SHUFFLED, "nuts": [2] * 100})], recourse=[m.sold]
        )

    declare("bolts")  # Any warning fails a test.
    with pytest.warns(pc.ChanceWarning, match="100 observations of '.*nuts.*' are all equal"):
        declare("nuts")


def test_known_numbers_may_be_held_with_certainty():
    assert refined(served({"bolts": 3, "nuts": 2}, 1)) == pytest.approx(5)


def test_one_history_for_many_entries():
    found = orders(lambda m, item, week: WIDE[item], ITEMS, range(3))
    assert found == pytest.approx([179] * 3 + [940] * 3)


def test_entries_with_two_indices_and_numbered_days():
    index = pd.MultiIndex.from_product([[0, 1], range(50), ITEMS])
    sold = [100 * site + (7 * day) % 50 + 1000 * (item == "nuts") for site, day, item in index]
    assert orders(pd.Series(sold, index), ITEMS, [0, 1]) == pytest.approx([44, 144, 1044, 1144])


@pytest.mark.parametrize(
    "history, words",
    [
        (LONG, r"table.pivot\(index='date', columns='item', values='sold'\)"),
        (LONG[["item", "sold"]], r"table.groupby\('item'\)\['sold'\]"),
        (LONG.groupby("item"), "Pick one"),
        (pd.concat([LONG, LONG[:1]]).set_index(["date", "item"])["sold"], "more than once"),
        (LONG[:200].set_index(["date", "item"])["sold"], "no level of its Series has 'nuts'"),
        (NEW_NUTS.pivot(index="date", columns="item", values="sold"), "each with dropna"),
    ],
)
def test_what_cannot_be_read_says_what_to_give(history, words):
    with pytest.raises(pc.ChanceError, match=words):
        orders(history)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow", "dict", "records"])
def test_unused_columns_may_hold_anything(library):
    columns = {name: WIDE[name].tolist() for name in ITEMS}
    columns["tags"] = [["a"] * (k % 3) for k in range(200)]
    columns["pairs"] = [[k, k] for k in range(200)]
    columns["notes"] = [{"by": "x", "at": k} for k in range(200)]
    columns["nothing"], columns["raw"] = [None] * 200, [b"x"] * 200
    table = columns
    if library == "records":
        table = [dict(zip(columns, row)) for row in zip(*columns.values())]
    elif library != "dict":
        module = pytest.importorskip(library)
        table = (module.table if library == "pyarrow" else module.DataFrame)(columns)
    assert in_all(table) == pytest.approx(1000)


@both_routes
def test_a_forecast_of_quantiles(route):
    forecast = pc.Quantiles(FORECAST.iloc[::-1, ::-1])
    assert orders(forecast, p=0.75, route=route) == pytest.approx(FORECAST[0.75].tolist(), rel=1e-4)
    assert orders(forecast, route=route)[0] == pytest.approx(DEMAND.ppf(0.9), rel=3e-3)


def test_a_sum_of_forecasts():
    right = np.quantile([3, 2] @ DEMAND.rvs((2, 10**6), random_state=0), 0.9)
    assert in_all(pc.Quantiles(FORECAST)) == pytest.approx(right, rel=0.01)


@pytest.mark.parametrize(
    "table",
    [
        pd.read_csv(io.StringIO(FORECAST.to_csv()), index_col=0),
        pd.read_csv(io.StringIO(FORECAST.assign(note="x", mean=90).to_csv())),
        FORECAST.rename(columns=lambda level: f" {level:.0%}"),
        FORECAST.to_dict("index"),
        FORECAST.to_dict(),
        pd.concat([FORECAST, FORECAST[:1].rename(index={"bolts": "unused"}) * np.nan]),
    ],
)
def test_other_ways_to_hold_a_forecast(table):
    assert orders(pc.Quantiles(table), p=0.95) == pytest.approx(FORECAST[0.95].tolist(), rel=1e-4)


@given(st.lists(st.integers(-3, 3), min_size=5, max_size=5), st.integers(0, 4))
def test_each_given_quantile_is_kept_even_among_equal_ones(values, k):
    forecast = pc.Quantiles(dict(zip(LEVELS, sorted(values))))
    (law,) = forecast.laws(1, None)
    assert law.quantile([[1.0]], LEVELS[k]) == pytest.approx(sorted(values)[k], abs=1e-5)


def test_only_a_p_beyond_the_levels_on_its_own_side_gives_a_warning():
    forecast = pc.Quantiles({0.5: 100, 0.9: 130, 0.99: 160})
    assert refined(cover(forecast, 0.99)) == pytest.approx(160, rel=1e-4)
    with pytest.warns(pc.ChanceWarning, match="p=0.999 reaches beyond its Quantiles"):
        assert refined(cover(forecast, 0.999)) > 170


@pytest.mark.parametrize(
    "table, words",
    [
        (FORECAST.replace(FORECAST.loc["nuts", 0.5], 500), "in row 'nuts' cross: 500 at 0.5"),
        (FORECAST.replace(FORECAST.loc["nuts", 0.5], np.nan), "at 0.5 in row 'nuts' is 'nan'"),
        (FORECAST.rename(columns={0.95: 95}), "the level 95 is not strictly between"),
        (FORECAST.T, "two or more levels"),
        (FORECAST[:1], "missing row 'nuts'"),
        ([1, 2], "it takes a DataFrame"),
    ],
)
def test_a_forecast_that_is_wrong(table, words):
    with pytest.raises(pc.ChanceError, match=words):
        orders(pc.Quantiles(table))


def test_a_weak_correlation_among_many_histories_is_told():
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    table = pd.DataFrame(rng.normal(size=(150, 10)) + 0.42 * rng.normal(size=(150, 1)), DAYS[:150])
    m.x, m.d = pyo.Var(), pc.RandomParam(range(10), distribution=table.stack().iloc[1:])
    m.enough, m.cost = (
        pc.ChanceConstraint(expr=sum(m.d.values()) <= m.x, p=0.9),
        pyo.Objective(expr=m.x),
    )
    with pytest.warns(pc.ChanceWarning, match="side by side they are correlated"):
        refined(m)


@pytest.mark.parametrize("seed", range(5))
def test_tables_whose_own_columns_move_together_give_no_warning(seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    tables = rng.normal(size=(2, 1000, 1)) + 0.5 * rng.normal(size=(2, 1000, 10))
    m.a, m.b = (pc.RandomParam(range(10), distribution=each) for each in tables)
    m.fits = pc.ChanceConstraint(expr=sum(m.a.values()) + sum(m.b.values()) <= 30, p=0.9)
    assert pc.check(m).ok  # Any warning fails a test.


def test_row_numbers_that_repeat_do_not_join_groups():
    parts = [each.reset_index(drop=True) for _, each in LONG.groupby("item")]
    with pytest.warns(pc.ChanceWarning, match="side by side they are correlated"):
        assert in_all(pd.concat(parts).groupby("item")["sold"]) > 1200


@pytest.mark.parametrize(
    "history",
    [
        {"bolts": WIDE["bolts"].where(DAYS[5] <= DAYS), "nuts": WIDE["nuts"][5:]},
        {name: WIDE[name].to_numpy().reshape(20, 10) for name in ITEMS},
    ],
)
def test_blank_rows_and_folded_columns_leave_one_table(history):
    assert in_all(history) == pytest.approx(1000)


def test_one_entry_takes_all_of_a_history_by_month_and_day():
    history = pd.Series(SHUFFLED, pd.MultiIndex.from_product([range(1, 11), range(101, 121)]))
    with pytest.warns(pc.ChanceWarning, match="index 1, though its own index may name several"):
        assert orders(history, [1]) == pytest.approx([179])


def test_one_item_takes_only_its_own_rows():
    for index in (["date", "item"], "item"):
        assert orders(LONG.set_index(index)["sold"], ["bolts"]) == pytest.approx([179])
    with pytest.warns(pc.ChanceWarning, match="'bolt', though its own index may name several"):
        pyo.ConcreteModel().d = pc.RandomParam(
            ["bolt"], distribution=LONG.set_index(["date", "item"])["sold"]
        )


@pytest.mark.parametrize(
    "names, label", [({}, "bolt"), ({"bolts": 7, "nuts": 8}, 7), ({"bolts": "7", "nuts": "8"}, 7)]
)
def test_one_entry_that_may_be_in_an_undated_series_is_warned_of(names, label):
    with pytest.warns(pc.ChanceWarning, match="its own index may name several entries"):
        history = LONG.set_index("item")["sold"].rename(index=names)
        pyo.ConcreteModel().d = pc.RandomParam([label], distribution=history)


def test_so_is_one_with_two_numbers():
    index = pd.MultiIndex.from_product([DAYS[:50], [1, 2], [7, 8]])
    with pytest.warns(pc.ChanceWarning, match="its own index may name several entries"):
        pyo.ConcreteModel().d = pc.RandomParam([(1, 7)], distribution=pd.Series(SHUFFLED, index))


def test_groups_may_keep_their_entry_in_their_index():
    history = LONG.set_index(["date", "item"]).groupby("item")["sold"]
    assert orders(history) == pytest.approx([179, 940])


def test_entries_may_differ_in_case_alone():
    history = LONG.replace({"item": {"nuts": "Bolts"}}).set_index(["date", "item"])["sold"]
    assert orders(history, ["bolts", "Bolts"]) == pytest.approx([179, 940])


def test_a_column_of_numbers_names_the_rows_of_a_forecast_unless_their_own_numbers_could():
    table, highest = FORECAST.reset_index(drop=True), FORECAST[0.95].tolist()
    for others, labels in (({"item": [8, 7]}, [8, 7]), ({"promoted": [True, False]}, [0, 1])):
        found = orders(pc.Quantiles(table.assign(**others)), labels, p=0.95)
        assert found == pytest.approx(highest, rel=1e-4)
    with pytest.raises(pc.ChanceError, match="could be named in several ways"):
        orders(pc.Quantiles(table.assign(item=[1, 0])), [0, 1])


def test_levels_with_a_letter_are_read_in_one_way():
    assert pc.Quantiles({"p0.5": 50, "p99.5": 150}).levels == pytest.approx([0.005, 0.995])
    assert pc.Quantiles({"q0.5": 50, "q0.9": 150}).levels == pytest.approx([0.5, 0.9])
    for names in (["Q1", "Q2", "Q3"], ["q025", "q50"], ["q0.5", "q1.0"], ["q0.5", "q75", "q90"]):
        with pytest.raises(pc.ChanceError, match="can be read in several ways"):
            pc.Quantiles(dict(zip(names, range(3))))


@pytest.mark.parametrize("is_joint", [True, False])
def test_a_joint_constraint_and_a_cvar_reach_further_than_their_p(is_joint):
    m = pyo.ConcreteModel()
    m.x, m.d = pyo.Var(ITEMS), pc.RandomParam(ITEMS, distribution=pc.Quantiles(FORECAST))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    if is_joint:
        m.enough = pc.ChanceConstraint(expr=[m.d[i] <= m.x[i] for i in ITEMS], p=0.95)
    else:
        m.enough = pyo.Constraint(ITEMS, rule=lambda m, i: pc.cvar(m.d[i] - m.x[i], 0.92) <= 0)
    with pytest.warns(pc.ChanceWarning, match="reaches beyond its Quantiles"):
        refined(m)


@pytest.mark.parametrize(
    "history, words",
    [
        (
            LONG.replace({"item": {"nuts": "Bolts "}})[:250]
            .pipe(lambda x: pd.concat([x, LONG[250:]]))
            .groupby("item")["sold"],
            "Spell them alike",
        ),
        (
            LONG.assign(item=LONG["item"].where(LONG.index > 3)).groupby("item")["sold"],
            "name no entry",
        ),
        (pd.concat([LONG, LONG]).set_index("date").groupby("item")["sold"], "more than once"),
        (
            pd.concat([LONG, LONG]).astype({"date": str}).set_index("date").groupby("item")["sold"],
            "more than once",
        ),
        (LONG.set_index(["date", "item"]), r"such as table\['sold'\]"),
    ],
)
def test_no_row_is_lost_or_doubled_in_silence(history, words):
    with pytest.raises(pc.ChanceError, match=words):
        orders(history)


def test_held_out_histories_that_lose_their_dependence_are_told_too():
    m = pyo.ConcreteModel()
    m.x, m.d = pyo.Var(initialize=1100), pc.RandomParam(ITEMS, distribution=WIDE)
    m.enough = pc.ChanceConstraint(expr=sum(m.d.values()) <= m.x, p=0.9)
    with pytest.warns(pc.ChanceWarning, match="side by side they are correlated"):
        pc.check(m, [(m.d, NEW_NUTS.set_index(["date", "item"])["sold"])])


def test_usual_names_of_levels_and_a_flat_forecast():
    assert pc.Quantiles({"q05": 1, "P50": 2, "q_90": 3, "1e-05": 0}).levels.tolist() == [
        1e-5,
        0.05,
        0.5,
        0.9,
    ]
    with pytest.raises(pc.ChanceError, match="each once"):
        pc.Quantiles({"0.05": 1, "0.95": 2, "0.95.1": 3})
    with pytest.warns(pc.ChanceWarning, match="reaches beyond its Quantiles"):
        refined(cover(pc.Quantiles({0.1: 0, 0.9: 0}), 0.999))
