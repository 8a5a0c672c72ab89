"""Each fit of a batch is the fit of its own rows."""

import numpy as np
import pandas as pd
import pytest

import spmarket as spm
from spmarket.batch import plan

COLUMNS = ["window_start", "parameter", "estimate", "std_error", "converged", "error", "note"]


@pytest.fixture(params=[1, 32], ids=["long tasks", "single fits"])
def dealing(request, monkeypatch):
    """Windows are cut from one model in a long task, and built anew in a short one."""
    monkeypatch.setattr(plan, "_LEAST_TASKS", request.param)


@pytest.fixture
def each_window(products, agrees):
    def check(table, data, formula=products.attrs["formula"], **arguments):
        arguments = products.attrs["arguments"] | arguments
        for (product, start), rows in table.groupby(["product", "window_start"]):
            own = data[(data["product"] == product) & data["week"].between(start, start + 3)]
            agrees(rows, spm.MarketResponse, formula, own, **arguments)

    return check


@pytest.fixture
def one(products):
    return products[products["product"] == "a"]


def test_windows_of_groups(batch, products, each_window, dealing):
    table = batch(step=2)
    assert table.columns.tolist() == ["product", *COLUMNS]
    fits = table[["product", "window_start"]].drop_duplicates().to_numpy().tolist()
    assert fits == [[product, start] for product in "abc" for start in (1, 3, 5)]
    each_window(table, products)


def test_without_groups_or_windows_there_is_one_fit(batch, one, agrees):
    options = {"fixed": {"lambda": 0.5}}
    table = batch(one, by=None, window=None, fit_options=options)
    assert table.columns.tolist() == COLUMNS
    assert table["window_start"].isna().all()
    assert table.set_index("parameter").loc["lambda", "note"] == "fixed"
    agrees(table, spm.MarketResponse, one.attrs["formula"], one, options, **one.attrs["arguments"])


def test_row_order_and_the_kind_of_table_change_nothing(batch, products, serial, same):
    before = products.copy()
    same(batch(products.sample(frac=1, random_state=0).set_axis([0] * len(products))), serial)
    same(batch(products.astype({"product": "category"})), serial)
    same(batch(pytest.importorskip("polars").from_pandas(products)), serial)
    same(products, before)


def test_several_keys_sort_by_value_and_match_across_spellings(batch, products):
    codes = products["product"].map({"a": "10", "b": "9", "c": "007"})
    codes = codes.where(products["market"] % 2 == 0, codes + ".0")
    data = products.assign(product=codes, late=products["week"] > 4)
    table = batch(data, by=["late", "product"], window=None)
    fits = table[["late", "product"]].drop_duplicates()
    assert fits["late"].tolist() == [False] * 3 + [True] * 3
    assert [code.removesuffix(".0") for code in fits["product"]] == ["007", "9", "10"] * 2


@pytest.mark.parametrize("given_weights", [False, True])
def test_a_market_absent_from_a_window(batch, one, each_window, dealing, given_weights):
    data, places = one[(one["market"] != 3) | (one["week"] > 5)], one.drop_duplicates("market")
    weights = spm.Weights.knn(places[["east", "north"]], places["market"], 3)
    arguments = {"weights": weights} if given_weights else {}
    each_window(batch(data, **arguments), data, **arguments)


def test_centres_and_levels_are_each_window_s_own(batch, one, each_window, dealing):
    formula, controls = "log(share) ~ center(log(price)) + C(week)", ["C(week)"]
    each_window(batch(one, formula=formula, controls=controls), one, formula, controls=controls)


def test_a_skipped_week_stays_a_gap(batch, one, agrees, dealing):
    """Alone, weeks 3 and 5 would pass for neighbours in a fortnightly series."""
    table = batch(one[one["week"] != 4], window=3)
    assert table["window_start"].unique().tolist() == list(range(1, 8))
    own = one[one["week"].between(3, 5)].assign(share=lambda t: t["share"].where(t["week"] != 4))
    rows = table[table["window_start"] == 3]
    agrees(rows, spm.MarketResponse, one.attrs["formula"], own, **one.attrs["arguments"])


def test_dates_that_only_the_whole_group_can_settle(batch, products, serial, same, dealing):
    """The first weeks could be day or month first; and each product has its own weekday."""
    days = 7 * (products["week"] - 1) + products["product"].map({"a": 0, "b": 0, "c": 3})
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")
    text = batch(products.assign(week=dates.dt.strftime("%d/%m/%Y")), window=2, step=5)
    starts = text.groupby("product")["window_start"].unique()
    assert list(starts["a"]) == [pd.Timestamp("2024-01-01"), pd.Timestamp("2024-02-05")]
    assert starts["c"][0] == pd.Timestamp("2024-01-04")
    numbered = batch(window=2, step=5)
    same(text.drop(columns="window_start"), numbered.drop(columns="window_start"))


def test_a_fault_fails_only_the_fits_that_hold_it(batch, products, serial, dealing):
    data = products[(products["product"] != "c") | (products["week"] < 3)]
    data = pd.concat([data, data[(data["product"] == "a") & (data["week"] == 2)].head(1)])
    with pytest.warns(spm.FailedFitWarning, match="3 of 13 fits failed.*product a, window_start 1"):
        table = batch(data)
    failed = table[table["error"].notna()]
    assert failed["product"].tolist() == ["a", "a", "c"]
    assert failed["window_start"].tolist() == [1, 2, pd.NA]
    assert "market 1, week 2" in failed["error"].iloc[0]
    assert failed["error"].iloc[2] == "window is 4, but the rows span 2 periods."
    assert failed[["parameter", "estimate", "std_error"]].isna().all(axis=None)
    assert not failed["converged"].any()
    kept = serial.query("product == 'b' or (product == 'a' and window_start > 2)")
    np.testing.assert_allclose(table["estimate"].dropna(), kept["estimate"], rtol=1e-9)


def test_a_window_without_rows_says_so(batch, one, dealing):
    with pytest.warns(spm.FailedFitWarning, match="1 of 3 fits"):
        table = batch(one[~one["week"].between(4, 6)], window=3, step=3)
    assert table.dropna(subset="error")[["window_start", "error"]].to_numpy().tolist() == [
        [4, "The data has no rows in this window."]
    ]


def test_an_unforeseen_exception_is_a_row_too(batch, watched):
    with pytest.warns(spm.FailedFitWarning, match="3 of 3 fits failed"):
        table = batch(model=watched(lambda model: 1 / 0), window=None)
    assert table["error"].tolist() == ["ZeroDivisionError: division by zero"] * 3


def test_each_kind_of_warning_is_given_once(batch, one, each_window, dealing):
    data = one.assign(share=one["share"].where((one["week"] != 2) | (one["market"] != 5), 0))
    with pytest.warns(spm.DroppedRowsWarning, match="2 of 6 fits.*1 with zero") as given:
        table = batch(data)
    assert [warning.filename for warning in given] == [batch.__code__.co_filename]
    each_window(table, data)


def test_rows_without_a_group_or_a_period_are_reported(batch, products, serial, same):
    strays = products.head(2).assign(product=[" ", "a"], week=[1, np.nan]).set_axis([900, 901])
    with pytest.warns(spm.DroppedRowsWarning, match="'product', 'week': rows 900, 901"):
        same(batch(pd.concat([products, strays])), serial)


def test_progress_counts_fits(batch, one, capsys):
    batch(one)
    assert capsys.readouterr() == ("", "")
    batch(one, progress=True)
    assert "6/6" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "response"}, "class of a model.*spm.MarketResponse"),
        ({"model": spm.Result}, "class of a model"),
        ({"formula": "log(share) ~ prise"}, "Did you mean 'price'"),
        ({"formula": "log(share)"}, "one response"),
        ({"by": "prodcut"}, "Did you mean 'product'"),
        ({"by": ["product", "product"]}, "twice"),
        ({"by": "error"}, "column of the output"),
        ({"by": np.zeros(3)}, "must name a column"),
        ({"market": "city"}, "no column 'city'"),
        ({"coords": ("east", "south")}, "no column 'south'"),
        ({"weights": "edges.csv"}, "must be spm.Weights"),
        ({"structur": "full"}, "Did you mean 'structure'"),
        ({"seed": 1}, "belongs in fit_options"),
        ({"window": 0}, "window must be a whole number"),
        ({"window": 10}, "window is 10, but the rows span 9 periods"),
        ({"step": 1.5}, "step must be a whole number"),
        ({"window": None, "step": 2}, "needs window="),
        ({"fit_options": {"draws": 10}}, "fit has no argument 'draws'"),
        ({"fit_options": {"executor": None}}, "to fit_many itself"),
        ({"fit_options": {"seed": -1}}, "seed must be"),
        ({"fit_options": {"threads": 0}}, "threads must be"),
        ({"fit_options": ["seed"]}, "must be a dict"),
        ({"executor": 4}, "Executor or a Dask Client"),
        ({"threads": 0}, "threads must be"),
        ({"progress": "yes"}, "progress must be"),
        ({"checkpoint": True}, "path is needed"),
    ],
)
def test_a_mistake_in_the_call_is_refused_before_any_fit(batch, options, message):
    with pytest.raises(spm.InputError, match=message):
        batch(**options)


def test_more_mistakes(batch, products):
    with pytest.raises(spm.InputError, match="needs a value for 'market', 'time'"):
        spm.fit_many(spm.MarketResponse, "share ~ price", products)
    with pytest.raises(spm.InputError, match="SpatialError has no periods"):
        spm.fit_many(spm.SpatialError, "share ~ price", products, window=2)
    with pytest.raises(spm.InputError, match="each lacks a value in 'product'"):
        batch(products.assign(product=None))
