import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest

import spmarket as spm

FORMULA = "log(sales) ~ log(income) + log(price)"


@pytest.fixture
def table():
    return spm.simulate.spatial_error(units=60)


@pytest.fixture
def weights(table):
    return spm.Weights.knn(table[["x", "y"]], table["unit"], 3)


def fit(table, **arguments):
    return spm.SpatialError(FORMULA, table, **arguments).fit()


def test_weights_are_matched_by_id(table, weights):
    expected = fit(table, unit="unit", weights=weights).to_frame()
    shuffled = table.sample(frac=1, random_state=0)
    reordered = weights.subset([f"{i}" for i in range(60, 0, -1)])
    pysal = libpysal.weights.KNN(
        shuffled[["x", "y"]].to_numpy(), 3, ids=shuffled["unit"].tolist(), silence_warnings=True
    )
    for result in (
        fit(shuffled.set_axis([0] * 60).astype({"unit": float}), unit="unit", weights=reordered),
        fit(shuffled.set_index("unit"), weights=weights),
        fit(table, unit="unit", weights=pysal),
        fit(table, unit="unit", weights=libpysal.graph.Graph.from_W(pysal)),
    ):
        pd.testing.assert_frame_equal(result.to_frame(), expected)


def test_ids_missing_from_the_weights_are_listed(table, weights):
    with pytest.raises(spm.InputError, match="lack 2 ids of the data: 59, 60"):
        fit(table, unit="unit", weights=weights.subset(range(1, 59)))
    with pytest.raises(spm.InputError, match="unit="):
        fit(table, weights=weights)
    with pytest.raises(spm.InputError, match="unit 1"):
        fit(pd.concat([table, table[:1]]), unit="unit", weights=weights)
    with pytest.raises(spm.InputError, match="weights=, or coords="):
        fit(table)


def test_lost_units_cut_the_weights_and_new_islands_warn(table, weights):
    table.loc[weights.matrix[[0]].indices, "sales"] = 0
    with pytest.warns(spm.DroppedRowsWarning), pytest.warns(spm.IslandWarning, match=": 1"):
        result = fit(table, unit="unit", weights=weights)
    assert "cut to the rest, and their rows rescaled" in " ".join(result.notes)
    kept = table[table["sales"] > 0]
    assert result.loglik == fit(kept, unit="unit", weights=weights.subset(kept["unit"])).loglik


def test_a_geodataframe_needs_no_coords(table):
    table = table.assign(lon=table["x"], lat=50 + table["y"])
    points = geopandas.points_from_xy(table["lon"], table["lat"], crs=4326)
    frame = geopandas.GeoDataFrame(table, geometry=points)
    result, expected = fit(frame[:55]), fit(table[:55], coords=("lat", "lon"))
    assert "degrees" in result.summary()
    assert result.loglik == expected.loglik
    np.testing.assert_allclose(
        result.predict(frame[55:].to_crs(3857)), expected.predict(table[55:])
    )


@pytest.mark.parametrize("scale", [1e-9, 1e12])
def test_units_change_only_units(table, scale):
    formula, coords = "sales ~ income + price", ("x", "y")
    plain = spm.SpatialError(formula, table, coords=coords).fit()
    scaled = table.assign(
        sales=scale * table["sales"],
        income=table["income"] / scale,
        x=1e3 * table["x"] + 5e6,
        y=1e3 * table["y"],
    )
    result = spm.SpatialError(formula, scaled, coords=coords).fit()
    factors = [scale, scale**2, scale, 1, scale]
    np.testing.assert_allclose(result.params, plain.params * factors, rtol=1e-6)
    np.testing.assert_allclose(result.std_errors, plain.std_errors * factors, rtol=1e-4)
