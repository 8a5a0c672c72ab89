import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import spmarket as spm
from dense import potential as dense
from spmarket import runtime

FORMULA, XY = "sales ~ traffic", ("x", "y")


def fit(table, formula=FORMULA, model=None, **options):
    return spm.MarketPotential(formula, table, **(model or {"coords": XY})).fit(**options)


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", spm.SpmarketWarning)
        return fit(*arguments, **options)


@pytest.fixture(scope="module")
def table():
    return spm.simulate.market_potential(outlets=90, seed=2)


@pytest.mark.parametrize("method", ["auto", "em", "newton"])
def test_san_francisco(real_data, method):
    stations = real_data("bay_bikeshare/stations.csv").query("city == 'San Francisco'")
    model = spm.MarketPotential("pickups ~ dock_count", stations, coords=("east", "north"))
    result = model.fit(method=method)
    assert result.loglik == pytest.approx(-335.5389, abs=5e-5)
    assert result.params["competition_range"] == pytest.approx(1.35, abs=5e-3)
    without = model.fit(method=method, fixed={"competition_range": 0})
    assert without.loglik == pytest.approx(-337.7119, abs=5e-5)
    assert "weak evidence" in result.summary() and "assumed absent" in without.summary()


def test_the_whole_bay_shows_no_competition(real_data):
    stations = real_data("bay_bikeshare/stations.csv")
    with pytest.warns(spm.BoundaryWarning, match="No competition was found"):
        result = fit(stations, "pickups ~ dock_count", {"coords": ("lat", "lon")})
    assert result.params["competition_range"] == 0 and result.nobs == 70
    assert "none found" in result.summary() and "no competition" in result._finding()
    assert result.to_frame().loc["competition_range", "note"] == "on its bound"
    assert result.profile()["loglik"].max() == pytest.approx(result.loglik, abs=1e-6)
    assert result.competition_test(9) == (0, 1, 9)
    planar = quietly(stations, "pickups ~ dock_count", {"coords": ("east", "north")})
    np.testing.assert_allclose(result.params, planar.params, rtol=0.01)


@pytest.mark.parametrize("county", ["Dane, WI", "Fayette, KY", "Lancaster, NE", "Polk, IA"])
def test_each_county_of_banks_fits_from_degrees(real_data, county):
    branches = real_data("fdic/branches.csv").query("county == @county")
    fits = [
        quietly(branches, "deposits ~ main_office", {"coords": ("lon", "lat")}, **options)
        for options in ({}, {"method": "em"}, {"fixed": {"competition_range": 0}})
    ]
    result, frame = fits[0], fits[0].to_frame()
    assert result.converged and result.loglik == pytest.approx(fits[1].loglik, abs=1e-6)
    assert (frame["std_error"].isna() == (frame["note"] != "")).all()
    assert result._evidence.status.startswith("found") == (2 * (result.loglik - fits[2].loglik) > 6)
    assert np.isfinite(result.predict(conditional=True)).all(axis=None)


@pytest.mark.parametrize(
    ("outlets", "kernel", "shape"),
    [(240, "exponential", 1.0), (500, "matern32", 2.0), (3100, "exponential", 1.0)],
)
def test_simulated_parameters_are_recovered(outlets, kernel, shape):
    table = spm.simulate.potential(
        outlets=outlets, kernel=kernel, params={"competition_shape": shape}, seed=1
    )
    options = table.attrs["arguments"] | ({"shape": "free"} if shape != 1 else {})
    result = fit(table, table.attrs["formula"], options)
    z = ((result.params - pd.Series(table.attrs["params"])) / result.std_errors).dropna()
    assert len(z) == 6 + (shape != 1) and z.abs().max() < 3
    assert ("Vecchia" in result.summary()) == (outlets > 3000)
    assert "Outlets compete" in result._finding()


def test_outlets_without_sales_or_regressors_still_compete(table):
    holed = table.assign(kind=np.resize(["a", "b"], 90))
    holed.loc[[80, 81, 82], "sales"], holed.loc[[82, 83], "traffic"] = np.nan, np.nan
    holed.loc[81, "kind"], holed.loc[89, "x"] = "unseen", np.nan
    with pytest.warns(spm.DroppedRowsWarning, match="5 of 90 rows"):
        model = spm.MarketPotential("sales ~ traffic + kind", holed, coords=XY)
    result = model.fit()
    assert result.dropped["row"].tolist() == [80, 81, 82, 83, 89] and result.nobs == 85
    used = holed.drop(result.dropped.index)
    points = pd.concat([used, holed.loc[80:83]])[list(XY)].to_numpy()
    x = np.column_stack([np.ones(85), used["traffic"], used["kind"] == "b"])
    expected = dense.loglik(points, x, used["sales"].to_numpy(), result.params.to_numpy())
    assert result.loglik == pytest.approx(expected, abs=1e-8)
    assert model.loglik(result.params) == pytest.approx(expected, abs=1e-8)
    sales = result.what_if()
    guessed = "estimated at average regressors"
    assert sales["basis"].loc[80:83].tolist() == ["estimated", guessed, guessed, "observed"]
    assert np.isfinite(sales["before"]).all() and 89 not in sales.index


@pytest.mark.parametrize("formula", ["sales ~ traffic - 1", "sales ~ 1", "sales ~ 0"])
def test_the_mean_and_the_regressors_are_optional(table, formula):
    result = quietly(table, formula)
    x = table.assign(Intercept=1.0)[result.params.index[:-5]].to_numpy()
    points, y = table[list(XY)].to_numpy(), table["sales"].to_numpy()
    assert result.loglik == pytest.approx(
        dense.loglik(points, x, y, result.params.to_numpy()), abs=1e-8
    )
    assert np.isfinite(result.predict(table)).all(axis=None)


def test_any_parameter_can_be_held(table):
    model = spm.MarketPotential(FORMULA, table, coords=XY, shape="free")
    free = model.fit()
    for name, value in free.params.items():
        result = model.fit(fixed={name: value})
        np.testing.assert_allclose(result.params, free.params, rtol=1e-4)
        assert result.aic == pytest.approx(free.aic - 2, abs=1e-6)
        assert result.to_frame().loc[name, "note"] == "fixed"
    assert model.fit(fixed=free.params).loglik == pytest.approx(free.loglik, abs=1e-9)
    plain = model.fit(fixed={"competition_range": 0, "sigma_field": 0})
    slope, intercept = np.polyfit(table["traffic"], table["sales"], 1)
    np.testing.assert_allclose(plain.params[:2], [intercept, slope])
    assert plain.aic == pytest.approx(6 - 2 * plain.loglik)
    tiny, none = (model.fit(fixed={"sigma": sigma}).loglik for sigma in (1e-7, 0))
    assert tiny == pytest.approx(none, abs=1e-6)


def test_vecchia_with_all_neighbours_is_the_exact_fit(table):
    exact, full = fit(table), fit(table, approximation="vecchia", neighbors=10**6)
    assert full.loglik == pytest.approx(exact.loglik, abs=1e-8)
    np.testing.assert_allclose(full.std_errors, exact.std_errors, rtol=1e-6)
    for new in (None, table.assign(x=table["y"], y=table["x"])):
        np.testing.assert_allclose(full.predict(new), exact.predict(new), rtol=1e-6)


@pytest.mark.parametrize("approximation", ["exact", "vecchia"])
@pytest.mark.parametrize("layout", ["scattered", "grid", "line", "twins"])
def test_row_order_units_and_origin_change_nothing(table, layout, approximation):
    number = np.arange(90)
    table = {
        "scattered": table,
        "grid": table.assign(x=number // 10 * 1.0, y=number % 10 * 1.0),
        "line": table.assign(x=number * 1.0, y=0.0),
        "twins": table.assign(x=table["x"].round(), y=table["y"].round()),
    }[layout]
    points = table[list(XY)].to_numpy()
    mean, cov = dense.moments(points, np.ones((90, 1)), np.array([60, 4, 12, 2, 0.6, 1.0]))
    table = table.assign(
        sales=mean + np.linalg.cholesky(cov) @ np.random.default_rng(1).normal(size=90)
    )
    other = table.sample(frac=1, random_state=0)
    other = other.assign(
        x=other["x"] * 304.8 + 5e5, y=other["y"] * 304.8 + 4e6, sales=other["sales"] * 1e8
    )
    one, two = (quietly(t, approximation=approximation) for t in (table, other.set_axis([7] * 90)))
    scale = np.array([1e8] * 4 + [304.8] * 2 + [1])
    np.testing.assert_allclose(two.params / scale, one.params, rtol=1e-5)
    np.testing.assert_allclose(two.std_errors / scale, one.std_errors, rtol=1e-5)
    np.testing.assert_allclose(two.predict() / 1e8, one.predict().loc[other.index], rtol=1e-5)


def test_total_competition_is_flagged():
    table = spm.simulate.potential(
        outlets=60, params={"competition_range": 20, "sigma": 1, "sigma_field": 1}, seed=3
    )
    with pytest.warns(spm.BoundaryWarning) as caught:
        result = fit(table)
    assert any("region's diameter" in str(warning.message) for warning in caught)
    assert "cannot be measured" in result.summary() and "cannot be measured" in result._finding()


def test_no_field_is_reported_as_such():
    table = spm.simulate.potential(outlets=80, params={"sigma_field": 0}, seed=4)
    with pytest.warns(spm.BoundaryWarning, match="no spatial pattern"):
        result = fit(table)
    assert result.params["sigma_field"] == 0
    assert result.to_frame().loc["field_range", "note"] == "not identified"
    assert result.field(table.head(1)).iloc[0, :2].tolist() == [0, 1]


def test_a_repeated_row_does_not_drive_the_noise_to_zero(table):
    # The likelihood is unbounded at sigma = 0 then, and here passes its proper maximum.
    table = pd.concat([table, table.head(1)])
    table["sales"] *= (
        dense.share(table[list(XY)].to_numpy(), 0.4)
        / dense.share(table[list(XY)].to_numpy()[:90], 0.4)[table.index]
    )
    result = fit(table)
    assert result.params["sigma"] > 1 and "2 outlets share an address" in result.summary()
    assert fit(table, fixed={"sigma": 1e-3}).loglik > result.loglik
    with pytest.raises(spm.InputError, match="singular"):
        fit(table, fixed={"sigma": 0})


def test_other_tables_and_pickling(table):
    geopandas = pytest.importorskip("geopandas")
    degrees = table.assign(lon=179.95 + table["x"] / 111.195, lat=table["y"] / 111.195)
    frame = geopandas.GeoDataFrame(
        table, geometry=geopandas.points_from_xy(degrees["lon"], degrees["lat"]), crs=4326
    )
    before = frame.copy()
    result = pickle.loads(pickle.dumps(spm.MarketPotential(FORMULA, frame))).fit()
    np.testing.assert_allclose(result.params, fit(table).params, rtol=1e-4)
    assert frame.equals(before) and "km" in result._finding()
    assert result.total_potential(frame.to_crs(3832), 3)["volume"].is_monotonic_increasing


@pytest.mark.parametrize(
    ("formula", "model", "options", "message"),
    [
        ("log(sales) ~ traffic", {}, {}, "units of sales"),
        ("I(log(sales + 1)) ~ traffic", {}, {}, "units of sales"),
        ("sqrt(sales) ~ traffic", {}, {}, "volume of sales"),
        ("sales ~ traffic + I(2 * traffic)", {}, {}, "collinear"),
        ("sales ~ trafic", {}, {}, "Did you mean 'traffic'"),
        ("one ~ traffic", {}, {}, "constant"),
        (FORMULA, {"coords": None}, {}, "two columns"),
        (FORMULA, {"coords": ("one", "also_one")}, {}, "one address"),
        (FORMULA, {"coords": ("x", "sales"), "geographic": True}, {}, "cannot exceed 90"),
        (FORMULA, {"kernel": "bessel"}, {}, "kernel must be one of"),
        (FORMULA, {"shape": 0}, {}, "competition_shape must lie"),
        (FORMULA, {"shape": "fre"}, {}, "number or 'free'"),
        (FORMULA, {}, {"method": "EM"}, "method must be one of"),
        (FORMULA, {}, {"approximation": "nngp"}, "approximation must be one of"),
        (FORMULA, {}, {"approximation": "exact", "neighbors": 5}, "neighbors is for"),
        (FORMULA, {}, {"neighbors": 0}, "whole number"),
        (FORMULA, {}, {"fixed": {"competition_range": -1}}, "must lie in"),
        (FORMULA, {}, {"fixed": {"field_range": 1e-200}}, "must lie between"),
        (FORMULA, {}, {"fixed": {"sigma": 0, "sigma_field": 0}}, "both be zero"),
        (FORMULA, {}, {"fixed": {"competition": 1}}, "Did you mean"),
    ],
)
def test_bad_input_names_its_cause(table, formula, model, options, message):
    with pytest.raises(spm.InputError, match=message):
        fit(table.assign(one=1.0, also_one=1.0), formula, {"coords": XY} | model, **options)


def test_too_few_rows_and_too_little_memory(table, monkeypatch):
    with pytest.raises(spm.InputError, match="Too few rows"):
        fit(table.head(5))
    monkeypatch.setattr(runtime, "_memory_limit", lambda: 1e5)
    with pytest.raises(spm.InputError, match="approximation='vecchia'"):
        fit(table)
