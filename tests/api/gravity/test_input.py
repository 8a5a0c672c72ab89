import numpy as np
import pandas as pd
import pytest

import spmarket as spm

pytestmark = pytest.mark.filterwarnings("ignore::spmarket.BoundaryWarning")
HELD = {"neighbors": 7, "decay": 0.8}
XY = ["store_x", "store_y", "zone_x", "zone_y"]


@pytest.fixture
def table():
    return spm.simulate.gravity(zones=60, stores=9, params={"customer_weight": 0.6, "neighbors": 7})


def on_grids(table):
    """Stores on a 3 x 3 grid and zones on another, so that everything ties."""
    store, zone = table["store"] - 1, table["zone"] - 1
    return table.assign(
        store_x=2 * (store % 3) + 0.5,
        store_y=2 * (store // 3) + 0.5,
        zone_x=zone % 8,
        zone_y=zone // 8,
    )


@pytest.mark.parametrize("logdet", ["exact", "series"])
def test_shuffled_rows_and_a_repeated_index_change_nothing(model_of, table, logdet):
    table = on_grids(table)
    shuffled = table.sample(frac=1, random_state=0)
    before = shuffled.copy()
    first = model_of(table).fit(fixed={"neighbors": 7}, logdet=logdet)
    second = model_of(shuffled.set_axis([0] * len(table))).fit(
        fixed={"neighbors": 7}, logdet=logdet
    )
    pd.testing.assert_frame_equal(second.to_frame(), first.to_frame(), check_exact=True)
    np.testing.assert_allclose(second.predict(), first.predict().loc[shuffled.index])
    pd.testing.assert_frame_equal(shuffled, before)


@pytest.mark.parametrize("layout", ["scattered", "grid", "line"])
@pytest.mark.parametrize(("scale", "origin"), [(1000.0, 4e6), (0.1, 0.0), (1 / 3, 1e4)])
def test_units_and_origin_change_only_units(model_of, table, layout, scale, origin):
    if layout != "scattered":
        table = on_grids(table)
    if layout == "line":
        table = table.assign(store_x=0.3 * table["store"], store_y=0.7 * table["store"] + 0.05)
    moved = table.assign(
        **{name: origin + scale * table[name] for name in XY}, sales=1e8 * table["sales"]
    )
    fixed = HELD | {"customer_weight": 0.6}
    first, second = model_of(table).fit(fixed=fixed), model_of(moved).fit(fixed=fixed)
    assert second.loglik == pytest.approx(first.loglik, abs=1e-6)
    np.testing.assert_allclose(second.params[1:], first.params[1:], atol=1e-5)
    np.testing.assert_allclose(
        second.trade_areas()["radius"], scale * first.trade_areas()["radius"]
    )


def test_ids_are_kept_as_written(model_of, table):
    padded = table.assign(
        store=table["store"].map("{:03}".format), zone=table["zone"].astype(float)
    )
    result = model_of(padded).fit(fixed=HELD)
    assert result.loglik == model_of(table).fit(fixed=HELD).loglik
    assert result.trade_areas().index[0] == "001"
    pd.testing.assert_frame_equal(result.predict(table), result.predict())


def test_degrees_give_kilometres(bay, bay_model):
    degrees = bay_model(bay, store_coords=("lat", "lon"), zone_coords=("lon_zip", "lat_zip")).fit(
        fixed=HELD
    )
    planar = bay_model(bay).fit(fixed=HELD)
    assert "degrees" in degrees.summary()
    assert degrees.params["log(distance)"] == pytest.approx(
        planar.params["log(distance)"], abs=0.002
    )
    np.testing.assert_allclose(
        degrees.trade_areas()["observed_radius"], planar.trade_areas()["observed_radius"], rtol=0.02
    )
    with pytest.raises(spm.InputError, match="disagree on whether they are degrees"):
        spm.Gravity(
            "trips ~ 1",
            bay,
            store="station",
            zone="zip",
            store_coords=("lon", "lat"),
            zone_coords=("east_zip", "north_zip"),
        )


def test_zero_distance_names_the_pair_and_the_remedy(model_of, table):
    store, zone = table.loc[5, ["store", "zone"]].astype(int)
    table.loc[table["zone"] == zone, ["zone_x", "zone_y"]] = table.loc[
        5, ["store_x", "store_y"]
    ].to_numpy()
    with pytest.raises(spm.InputError, match=rf"\({store}, {zone}\).*min_distance"):
        model_of(table)
    result = model_of(table, min_distance=1e-3).fit(fixed=HELD)
    assert result.nobs == len(table)
    assert "1 distance raised" in result.summary()
    table.loc[5, "sales"] = 0
    with pytest.warns(spm.DroppedRowsWarning, match="1 with zero or negative sales"):
        model_of(table)


def test_the_datas_own_distance_is_used(model_of, table):
    lengths = np.hypot(table["store_x"] - table["zone_x"], table["store_y"] - table["zone_y"])
    squared, plain = (
        model_of(t).fit(fixed=HELD) for t in (table.assign(distance=lengths**2), table)
    )
    assert 2 * squared.params["log(distance)"] == pytest.approx(plain.params["log(distance)"])


def test_unusable_rows_are_dropped_with_one_warning(model_of, table):
    untidy = table.astype({"store": float})
    untidy.loc[[3, 4], "sales"] = 0, -2
    untidy.loc[10, "population"] = untidy.loc[20, "store"] = untidy.loc[30, "store_x"] = np.nan
    untidy.loc[untidy["zone"] == 60, "zone_y"] = np.nan
    with pytest.warns(spm.DroppedRowsWarning) as caught:
        result = model_of(untidy).fit(fixed=HELD | {"lambda": 0.5, "customer_weight": 0.5})
    assert len(caught) == 1
    assert caught[0].filename.endswith("conftest.py")
    reasons = result.dropped["reason"]
    assert reasons[[3, 10, 20, len(table) - 1]].tolist() == [
        "zero or negative sales under a log",
        "missing population",
        "missing store",
        "missing zone coordinates",
    ]
    assert 30 not in reasons  # the store's other rows locate it
    clean = model_of(table.drop(reasons.index)).fit(
        fixed=HELD | {"lambda": 0.5, "customer_weight": 0.5}
    )
    assert result.loglik == clean.loglik


def test_repeated_pairs_and_two_locations_are_named(model_of, table):
    with pytest.raises(spm.InputError, match=f"store {table['store'][7]}, zone {table['zone'][7]}"):
        model_of(pd.concat([table, table[7:8]]))
    table.loc[0, "store_x"] += 1
    with pytest.raises(spm.InputError, match=f"More than one location.* store {table['store'][0]}"):
        model_of(table)


def test_one_store_has_only_customers(model_of):
    table, formula = spm.simulate.gravity(zones=80, stores=1), "log(sales) ~ log(distance)"
    with pytest.warns(spm.IdentificationWarning, match="one store"):
        result = model_of(table, formula).fit(fixed=HELD)
    assert result.params["customer_weight"] == 1
    assert list(result.compare().index) == ["none", "customers"]
    with pytest.raises(spm.InputError, match="two stores"):
        model_of(table, formula, dependence="stores")


def test_two_stores_neighbour_each_other(model_of):
    model = model_of(spm.simulate.gravity(zones=40, stores=2), dependence="stores")
    result = model.fit(fixed={"lambda": 0.6})
    assert result.loglik == pytest.approx(
        np.log(1 - 0.6**2) - 40 * (np.log(2 * np.pi * result.params["sigma"] ** 2) + 1)
    )


def test_large_zones_leave_neighbors_and_decay_unidentified(model_of):
    table = spm.simulate.gravity(zones=12, stores=40, rows=480)
    with pytest.warns(spm.IdentificationWarning, match="neighbors and decay are not identified"):
        result = model_of(table).fit()
    assert result.to_frame()["note"]["decay"] == "not identified"
    assert result.loglik == pytest.approx(model_of(table).fit(fixed=HELD).loglik, abs=1e-7)


def test_an_estimate_on_its_bound_is_reported(model_of):
    table = spm.simulate.gravity(
        zones=200, params={"neighbors": 80, "decay": 1, "lambda": 0.98, "customer_weight": 1}
    )
    with pytest.warns(spm.BoundaryWarning, match="decay = 1"):
        result = model_of(table, dependence="customers").fit(fixed={"neighbors": 30})
    assert "on the bound" in result.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"lambda": 1}}, r"lambda must lie in \[0, 1\)"),
        ({"fixed": {"neighbors": 2.5}}, "whole number"),
        ({"fixed": {"neighbors": 500}}, r"\[1, 159\]"),
        ({"fixed": {"neighbours": 5}}, "Did you mean 'neighbors'"),
        ({"fixed": {"customer_weight": 0.5}}, "means that customer_weight is 1"),
        ({"logdet": "fast"}, "logdet must be one of"),
        ({"seed": -1}, "seed"),
        ({"threads": 0}, "threads"),
    ],
)
def test_bad_fit_options_are_named(model_of, table, options, message):
    with pytest.raises(spm.InputError, match=message):
        model_of(table, dependence="customers").fit(**options)
