import numpy as np
import pandas as pd
import pytest

import spmarket as spm
from dense import gravity as dense
from dense import normal
from spmarket.gravity import forecast

pytestmark = pytest.mark.filterwarnings("ignore::spmarket.BoundaryWarning")
HELD = {"neighbors": 6, "decay": 0.8, "lambda": 0.8, "customer_weight": 0.7}
SITES = pd.DataFrame(
    {"store": ["b", "a"], "store_x": [3.0, 1.0], "store_y": [3.1, 5.0], "size": [4000, 6000]}
)


def dense_kriging(result, table, seen, unseen):
    cov = result.params["sigma"] ** 2 * normal.autoregressive_cov(
        dense.weights_of(table, 0.7, 6, 0.8), 0.8
    )
    beta, beta_cov = result.params.to_numpy()[:4], result.cov.to_numpy()[:4, :4]
    return normal.krige(*dense.arrays_of(table), cov, beta, beta_cov, seen, unseen)


@pytest.fixture(scope="module")
def market(model_of):
    table = spm.simulate.gravity(zones=40, stores=7, rows=130)
    return table, model_of(table).fit(fixed=HELD)


def test_leave_one_out_matches_dense_kriging(market):
    table, result = market
    predicted = result.predict()
    for row in range(0, 130, 13):
        mean, cov = dense_kriging(result, table, np.delete(np.arange(130), row), [row])
        np.testing.assert_allclose(predicted.loc[row, ["mean", "se"]], [mean[0], cov[0, 0] ** 0.5])


def test_new_stores_zones_and_pairs_match_dense_kriging(model_of, market):
    table, _ = market
    new = ((table["store"] == 3) | (table["zone"] > 37) | (table.index % 17 == 0)).to_numpy()
    result = model_of(table[~new]).fit(fixed=HELD)
    mean, cov = dense_kriging(result, table, np.flatnonzero(~new), np.flatnonzero(new))
    predicted = result.predict(table.drop(columns="sales"))
    np.testing.assert_allclose(predicted["mean"][new], mean)
    np.testing.assert_allclose(predicted["se"][new] ** 2, cov.diagonal())
    pd.testing.assert_frame_equal(predicted[~new], result.predict())


def test_known_ids_need_no_other_columns_and_new_ones_do(market):
    table, result = market
    pd.testing.assert_frame_equal(result.predict(table[["store", "zone"]]), result.predict())
    with pytest.raises(spm.InputError, match="does not know store 99.*'store_x', 'store_y'"):
        result.predict(pd.DataFrame({"store": [99], "zone": [1]}))
    with pytest.raises(spm.InputError, match="More than one location"):
        result.predict(table.assign(zone_x=0.0))


def test_a_forecast_conditions_on_the_observed_rows(market):
    table, result = market
    zones = table.drop_duplicates("zone")
    opened = pd.concat([table, zones.assign(**SITES.iloc[0].to_dict() | {"store": 99})])
    mean, cov = dense_kriging(result, opened, np.arange(130), np.arange(130, 170))
    total, by_zone = result.forecast_store(SITES)
    assert list(total.index) == ["b", "a"]
    first = by_zone.loc["b"]
    ratio = first["mean"] / first["probability"] / np.exp(mean + cov.diagonal() / 2)
    np.testing.assert_allclose(ratio, ratio.iloc[0])
    assert 0.7 < ratio.iloc[0] < 1.4
    assert first["mean"].sum() == pytest.approx(total["mean"]["b"])
    assert (total["lower"] < total["mean"]).all()
    assert (total["mean"] < total["upper"]).all()
    assert (first["lower"][first["probability"] < 0.975] == 0).all()
    pd.testing.assert_frame_equal(result.forecast_store(SITES[1:]).total, total[1:])


def test_listed_zeros_and_unlisted_pairs_mean_the_same(model_of, market):
    table, result = market
    stores, zones = (
        table[["store", "store_x", "store_y", "size"]],
        table[["zone", "zone_x", "zone_y", "population"]],
    )
    every = stores.drop_duplicates().merge(zones.drop_duplicates(), how="cross")
    every = every.merge(table[["store", "zone", "sales"]], how="left").fillna(0)
    with pytest.warns(spm.DroppedRowsWarning):
        listed = model_of(every).fit(fixed=HELD)
    pd.testing.assert_frame_equal(
        listed.forecast_store(SITES).total, result.forecast_store(SITES).total
    )


def test_forecasts_follow_the_units_of_sales_and_of_the_log(model_of, market):
    table, result = market
    formula = "log10(sales) ~ log(distance) + log(size) + log(population)"
    cents = model_of(table.assign(sales=100 * table["sales"]), formula).fit(fixed=HELD)
    np.testing.assert_allclose(
        cents.forecast_store(SITES).total, 100 * result.forecast_store(SITES).total, rtol=1e-6
    )


def test_a_regressor_by_pair_needs_candidates_by_pair(model_of, market):
    table, _ = market
    lengths = np.hypot(table["store_x"] - table["zone_x"], table["store_y"] - table["zone_y"])
    result = model_of(table.assign(distance=1.3 * lengths)).fit(fixed=HELD)
    with pytest.raises(spm.InputError, match="'distance' depends on both store and zone"):
        result.forecast_store(SITES)
    pairs = SITES.merge(table[["zone", "zone_x", "zone_y"]].drop_duplicates(), how="cross")
    pairs["distance"] = 1.3 * np.hypot(
        pairs["store_x"] - pairs["zone_x"], pairs["store_y"] - pairs["zone_y"]
    )
    expected = market[1].forecast_store(SITES).total["mean"]
    np.testing.assert_allclose(result.forecast_store(pairs).total["mean"], expected, rtol=0.15)


def test_a_large_market_lists_only_the_zones_that_matter(model_of, monkeypatch):
    table = spm.simulate.gravity(zones=400, stores=20)
    whole = model_of(table).fit(fixed=HELD).forecast_store(SITES)
    monkeypatch.setattr(forecast, "_ALL_ZONES", 100)
    cut = model_of(table).fit(fixed=HELD).forecast_store(SITES)
    assert len(cut.by_zone) < 0.8 * len(whole.by_zone)
    np.testing.assert_allclose(cut.total["mean"], whole.total["mean"], rtol=0.05)


def test_bad_candidates_are_named(model_of, market):
    table, result = market
    for candidates, message in [
        (SITES.drop(columns="size"), "no column 'size'"),
        (SITES.assign(store_x=[1.0, np.nan]), "Coordinates are missing in row 1"),
        (SITES.assign(size=[0, 1]), "zero or negative size"),
        (SITES.assign(zone=[1, 999]), "does not know zone 999"),
    ]:
        with pytest.raises(spm.InputError, match=message):
            result.forecast_store(candidates)
    with pytest.raises(spm.InputError, match="log"):
        model_of(table, "sales ~ distance").fit(fixed=HELD).forecast_store(SITES)


def test_few_stores_cannot_check_a_forecast(model_of):
    result = model_of(spm.simulate.gravity(zones=50, stores=3, rows=100)).fit(fixed=HELD)
    with pytest.warns(spm.ApproximationWarning, match="too narrow"):
        assert np.isfinite(result.forecast_store(SITES).total).all(axis=None)


def test_held_out_bay_area_stations_are_forecast_without_bias(bay, bay_model):
    """Every station is held out, ten at a time; bench/studies does it one at a time."""
    stations, totals = bay.drop_duplicates("station").drop(columns="zip"), []
    for fold in range(7):
        held_out = stations[fold::7]
        model = bay_model(bay[~bay["station"].isin(held_out["station"])])
        totals.append(model.fit(fixed={"neighbors": 34, "decay": 1}).forecast_store(held_out).total)
    total = pd.concat(totals)
    actual = bay.groupby("station")["trips"].sum()[total.index]
    assert total["mean"].sum() / actual.sum() == pytest.approx(1, abs=0.1)
    assert np.log(total["median"] / actual).mean() == pytest.approx(0, abs=0.1)
    assert 0.9 <= actual.between(total["lower"], total["upper"]).mean() < 1


def test_trade_areas_hold_their_share(market):
    table, result = market
    x, _ = dense.arrays_of(table)
    table = table.assign(length=np.exp(x[:, 1]), modelled=np.exp(x @ result.params[:4]))
    areas = result.trade_areas(share=0.7)
    for store, rows in table.groupby("store"):
        for radius, column in (("radius", "modelled"), ("observed_radius", "sales")):
            inside, closer = (
                rows[column][rows["length"] <= areas[radius][store] + slack].sum()
                for slack in (1e-9, -1e-9)
            )
            assert closer < 0.7 * rows[column].sum() <= inside
    with pytest.raises(spm.InputError, match="share"):
        result.trade_areas(share=80)
