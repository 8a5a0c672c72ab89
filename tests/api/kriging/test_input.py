import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import spmarket as spm
from spmarket import runtime


@pytest.fixture(scope="module")
def chains(data):
    return data.attrs["arguments"]["retailers"].to_frame()


def test_row_order_id_spelling_and_dates_change_nothing(build, quick, data, chains, result):
    rows = data.sample(frac=1, random_state=0)
    days = 7 * rows["week"] + (rows["week"] == 4)
    rows = rows.assign(
        market=rows["market"].map("{:03d}".format),
        week=(pd.Timestamp("2020-01-05") + pd.to_timedelta(days, "D")).dt.strftime("%Y-%m-%d"),
    ).set_axis(np.arange(len(rows)) % 7)
    before = rows.copy()
    retailers = spm.Retailers(chains[::-1].astype({"market": float}))
    other = quick(build(rows, retailers=retailers, coords=("lat", "lon")))
    assert_series_equal(other.params, result.params, rtol=1e-9)
    assert other.slopes.index[0] == "001"
    assert_allclose(other.predict(), result.predict().sample(frac=1, random_state=0), rtol=1e-9)
    assert_frame_equal(rows, before)


@pytest.mark.parametrize("kernel", ["bessel", "exponential"])
def test_units_only_rescale(build, quick, data, chains, kernel):
    options = {"formula": "sales ~ price + holiday", "controls": "holiday", "covariates": "income"}
    options |= {"geographic": False, "kernel": kernel}
    rows = data.assign(
        sales=data["sales"] * 1e8,
        price=data["price"] / 1e3 + 5,
        holiday=data["holiday"] * 1e-5,
        income=data["income"] * 1e6,
        lon=data["lon"] * 1e3 + 4e6,
        lat=data["lat"] * 1e3 - 7e6,
    )
    retailers = spm.Retailers(chains.assign(volume=chains["volume"] * 1e9))
    one, other = quick(build(**options)), quick(build(rows, **options, retailers=retailers))
    assert_allclose(other.slopes, one.slopes * 1e11, rtol=1e-6)
    assert_allclose(other.variance_shares(), one.variance_shares(), atol=1e-6)
    new = {"market": 99, "week": 12}
    assert_allclose(
        other.predict(rows[:2].assign(**new)), one.predict(data[:2].assign(**new)) * 1e8, rtol=1e-6
    )
    assert_allclose(
        other.holdout("circle", repeats=3)["mse"],
        one.holdout("circle", repeats=3)["mse"] * 1e16,
        rtol=1e-6,
    )


def test_unusable_rows_are_unobserved_cells(build, quick, data):
    rows = data.copy()
    rows.loc[[1, 30], "sales"], rows.loc[5, "price"], rows.loc[110:, "sales"] = 0, np.nan, np.nan
    rows["week"] = rows["week"].mask(rows.index == 44)
    with pytest.warns(spm.DroppedRowsWarning, match="14 of 120 rows were treated as unobserved"):
        result = quick(build(rows))
    assert list(result.dropped.index) == [1, 5, 30, 44, *range(110, 120)] and result.nobs == 106
    assert "No row can be used in market 12" in " ".join(result.notes)
    assert_series_equal(result.params, quick(build(data.drop(index=result.dropped.index))).params)
    assert np.isfinite(result.predict(data)).all(axis=None)


def test_a_skipped_week_is_a_missing_period(build, quick, data):
    result = quick(build(data[data["week"] != 5]))
    assert "12 markets, 10 periods" in result.summary()
    assert "12 of 120 cells have no data" in " ".join(result.notes)


@pytest.mark.parametrize("kernel", ["bessel", "matern32"])
def test_awkward_markets_fit(build, quick, data, kernel):
    """Two share a point, all are on a line, one is seen once, and one never changes its price."""
    rows = data.assign(lat=40.0, lon=-100.0 + np.maximum(data["market"], 2))
    rows = rows.assign(price=rows["price"].mask(rows["market"] == 3, 2.1)).drop(index=range(41, 50))
    result = quick(build(rows, kernel=kernel))
    assert result.compare().loc["log(price)", "markets"].tolist() == [10, 10, 12]
    for table in (result.slopes, result.predict(), result.holdout(repeats=5)[["mse"]]):
        assert np.isfinite(table).all(axis=None)
    assert np.isfinite(result.moran().z) and result.plot().axes


def test_a_term_called_rho_is_renamed(build, quick, data):
    result = quick(build(data.assign(rho=data["price"]), "log(sales) ~ rho"))
    assert {"beta[rho]", "rho", "rho[beta[rho]]"} <= set(result.params.index)


def test_other_tables_are_taken(build, quick, data, result):
    polars, geopandas = pytest.importorskip("polars"), pytest.importorskip("geopandas")
    points = geopandas.points_from_xy(data["lon"], data["lat"], crs=4326)
    placed = geopandas.GeoDataFrame(data.drop(columns=["lon", "lat"]), geometry=points)
    assert_series_equal(quick(build(polars.DataFrame(data.to_dict("list")))).params, result.params)
    other = quick(build(placed, coords=None))
    assert_frame_equal(
        other.predict(placed[:2].assign(market=0)), result.predict(data[:2].assign(market=0))
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: pd.concat([d, d[:1]]), "market 1, week 1"),
        (lambda d: d.assign(lon=d["lon"] + (d.index == 3)), "More than one location .* market 1"),
        (lambda d: d.assign(lon=d["lon"].mask(d["market"] == 2)), "no coordinates for market 2"),
        (lambda d: d.assign(lat=d["lat"] * 1e3), "cannot exceed 90 degrees"),
        (lambda d: d.assign(lon=0.0, lat=0.0), "All markets lie at one point"),
        (lambda d: d.assign(market=d["market"] + 3), "retailer table lacks market 15"),
        (lambda d: d[d["market"] < 4], "at least 4 markets"),
        (lambda d: d[d["week"] < 3], "has 12 markets and 2 periods"),
        (lambda d: d[(d["week"] == d["market"]) | (d.index == 1)], "Too few rows"),
        (lambda d: d.assign(sales=1.0), "is constant"),
        (lambda d: d.assign(sales=d["income"]), "never changes within a market"),
        (lambda d: d.assign(sales=d["income"] * d["price"]), "exact combination"),
        (lambda d: d.assign(price=d["income"]), "pass it in covariates="),
        (lambda d: d.assign(price=1 + d["holiday"]), "Name its term in controls="),
        (lambda d: d.assign(price=d["income"] * d["week"]).drop(index=3), "moves in step"),
    ],
)
def test_bad_data(build, data, change, message):
    with pytest.raises(spm.InputError, match=message):
        build(change(data))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "gaussian"}, "kernel must be one of"),
        ({"market": "markt"}, "Did you mean 'market'"),
        ({"time": "market"}, "a column of its own"),
        ({"coords": None}, "coords must name two columns"),
        ({"formula": "log(sales) ~ log(price) - 1"}, "must keep its own"),
        ({"formula": "log(sales) ~ price + I(2 * price)"}, "collinear"),
        ({"formula": "log(sales) ~ price + I(price + income)"}, "collinear"),
        ({"retailers": pd.DataFrame({"a": [1]})}, r"must be spm.Retailers"),
        ({"controls": ["holiday"]}, "on the formula.s right side too"),
        ({"controls": 3}, "controls must list names"),
        ({"components": ["spatial"]}, "A component must be one of"),
        ({"components": {"slope:price": []}}, r"Did you mean 'slope:log\(price\)'"),
        ({"components": ["retailer"], "retailers": None}, "needs retailers="),
        ({"covariates": ["display"]}, "changes within market 1"),
        ({"covariates": ["incom"]}, "Did you mean 'income'"),
        ({"covariates": ["income", "I(2 * income)"]}, "collinear"),
        ({"covariates": ["C(market)"]}, "too many for 12 markets"),
        ({"covariates": ["log(lon)"]}, "zero or negative lon under a log"),
        ({"covariates": {"shock": ["income"]}}, "cannot take them"),
        ({"covariates": "income", "formula": "sales ~ income", "controls": "income"}, "keep one"),
        ({"priors": [1, 2]}, "priors must map names"),
        ({"priors": {"rho": 0.5}}, "a mean and an sd"),
        ({"priors": {"rho": (2, 1)}}, "rho must lie in"),
        ({"priors": {"rho": (0, 0)}}, "must be above zero"),
        ({"priors": {"sigma": (0, 1)}}, "this model does not have"),
    ],
)
def test_bad_arguments(build, options, message):
    with pytest.raises(spm.InputError, match=message):
        build(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 2}, "draws must be"),
        ({"chains": 0}, "chains must be"),
        ({"warmup": -1}, "warmup must be"),
        ({"draws": 10**9, "chains": 1000}, "GB of memory"),
        ({"warmup": 10**11}, "at most"),
        ({"executor": 2}, "executor must be"),
        ({"fixed": {"sigma_independent[shock]": 0}}, "must lie in"),
        ({"fixed": {"interaction[shock]": 1}}, "must lie in"),
        ({"fixed": {"frequency[intercept]": 5.5}}, "radians per unit of distance"),
    ],
)
def test_bad_fit_options(build, options, message):
    with pytest.raises(spm.InputError, match=message):
        build().fit(**options)


def test_the_simulator_checks_its_parameters():
    with pytest.raises(spm.InputError, match="radians per unit of distance"):
        spm.simulate.kriging(params={"frequency[shock]": 2.4})
    with pytest.raises(spm.InputError, match="rho must lie in"):
        spm.simulate.kriging(params={"rho": 1})


def test_a_singular_covariance_is_explained(build, quick):
    held = {"sigma_independent[shock]": 1e-200, "frequency[shock]": 1e-9}
    with pytest.raises(spm.InputError, match="sigma_independent in fixed="):
        quick(build(retailers=None), fixed=held)


def test_a_dense_fit_too_large_for_memory_is_refused(monkeypatch):
    data = spm.simulate.kriging(markets=3000, periods=3, retailers=0)
    arguments = data.attrs["arguments"] | {"kernel": "exponential"}
    monkeypatch.setattr(runtime, "_memory_limit", lambda: 5e8)
    with pytest.raises(spm.InputError, match="dense matrices.*kernel='bessel'"):
        spm.MarketKriging(data.attrs["formula"], data, **arguments).fit()


def test_warnings_about_the_geography(build, quick, data, chains):
    with pytest.warns(spm.ApproximationWarning, match="each continent"):
        build(data.assign(lon=data["market"] * 20.0))
    local = spm.Retailers(chains.assign(retailer=np.arange(len(chains))))
    with pytest.warns(spm.IdentificationWarning, match="No retailer sells in two"):
        quick(build(retailers=local))


class TestRetailers:
    def test_h_and_w_come_from_a_long_table(self):
        frame = {"chain": list("ABABC"), "city": ["x", "x", "y", "y", "y"], "acv": [6, 2, 0, 1, 3]}
        retailers = spm.Retailers(frame, retailer="chain", market="city", volume="acv")
        assert retailers.shares.to_dict("list") == {"x": [0.75, 0.25, 0], "y": [0, 0.25, 0.75]}
        assert_allclose(retailers.influence, [[0, 1, 0], [2 / 3, 0, 1 / 3], [0, 1, 0]])
        assert repr(retailers) == "<Retailers: 3 retailers in 2 markets>"

    @pytest.mark.parametrize(
        ("change", "message"),
        [
            (lambda c: pd.concat([c, c[:1]]), "repeated"),
            (lambda c: c.assign(volume=c["volume"].mask(c.index == 2, -1)), "negative .* row 2"),
            (lambda c: c.assign(volume=c["volume"].mask(c.index == 2)), "missing.* row 2"),
            (lambda c: c.assign(market=c["market"].mask(c.index == 4)), "no 'market' in row 4"),
            (lambda c: c.assign(volume=c["volume"] * (c["market"] != 5)), "in market 5"),
            (lambda c: c.rename(columns={"volume": "volumes"}), "Did you mean 'volumes'"),
        ],
    )
    def test_bad_tables(self, chains, change, message):
        with pytest.raises(spm.InputError, match=message):
            spm.Retailers(change(chains))

    def test_coordinates_must_be_of_the_datas_kind(self, build, chains):
        planar = spm.Retailers(chains.assign(x=chains["market"], y=0), coords=("x", "y"))
        with pytest.raises(spm.InputError, match="the same kind"):
            build(retailers=planar)


def test_a_column_named_as_a_control_stands_only_for_the_terms_that_use_it_alone():
    table = spm.simulate.market_kriging(markets=8, periods=6, retailers=0)
    table[["heat", "rain"]] = np.random.default_rng(0).uniform(1, 2, (len(table), 2))
    formula = "log(sales) ~ log(price) + log(heat) * log(rain)"
    model = spm.MarketKriging(formula, table, **table.attrs["arguments"], controls=["heat", "rain"])
    assert model._grid.panel.controls == ("log(heat)", "log(rain)")
