import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse

import spmarket as spm
from dense import normal

FORMULA = "log(sales) ~ log(income) + log(price)"


def arrays(table):
    logs = np.log(table[["income", "price", "sales"]].to_numpy())
    return np.column_stack([np.ones(len(table)), logs[:, :2]]), logs[:, 2]


def some_weights(kind, table):
    xy, ids = table[["x", "y"]], table["unit"]
    return {
        "voronoi": lambda: spm.Weights.voronoi(xy, ids),
        "directed": lambda: spm.Weights.knn(xy, ids, 3),
        "binary": lambda: spm.Weights.voronoi(xy, ids, standardize=False),
        "binary directed": lambda: spm.Weights.knn(xy, ids, 3, standardize=False),
        "islands": lambda: spm.Weights.distance_band(xy, ids, 0.9),
    }[kind]()


def test_lucas_county_matches_spatialreg(real_data):
    weights = spm.Weights.from_edges(real_data("lucas_house/neighbours.csv"))
    formula = "log(price) ~ age + I(age**2) + log(lotsize) + rooms + log(TLA) + beds"
    houses = real_data("lucas_house/houses.csv")
    result = spm.SpatialError(formula, houses, unit="id", weights=weights).fit()
    assert result.loglik == pytest.approx(-9812.625769, abs=1e-6)
    assert result.params["lambda"] == pytest.approx(0.6092014, abs=1e-6)
    assert result.std_errors["lambda"] == pytest.approx(0.00478, abs=5e-6)
    assert result.params["sigma"] ** 2 == pytest.approx(0.1063238, abs=1e-7)
    assert result.params["log(TLA)"] == pytest.approx(0.6137457, abs=1e-6)
    assert result.std_errors["log(TLA)"] == pytest.approx(0.0111110, abs=1e-7)


@pytest.mark.parametrize("kind", ["voronoi", "directed", "binary", "binary directed", "islands"])
def test_fit_matches_dense_algebra(kind, backend):
    table = spm.simulate.spatial_error(units=70, seed=1)
    weights = some_weights(kind, table)
    model = spm.SpatialError(FORMULA, table, unit="unit", weights=weights)
    result = model.fit()
    (x, y), w = arrays(table), weights.matrix.toarray()
    top = 1 / np.linalg.eigvals(w).real.max()
    best = optimize.minimize_scalar(
        lambda lam: -normal.profile_loglik(x, y, w, lam)[0],
        bounds=(-top, top),
        options={"xatol": 1e-10},
    )
    assert result.loglik == pytest.approx(-best.fun, abs=1e-8)
    lam, sigma = result.params[["lambda", "sigma"]]
    cov = sigma**2 * normal.autoregressive_cov(w, lam)
    beta, beta_cov = normal.gls(x, y, cov)
    np.testing.assert_allclose(result.params[:3], beta, rtol=1e-9)
    np.testing.assert_allclose(result.cov.iloc[:3, :3], beta_cov, rtol=1e-8)
    assert model.loglik(result.params) == pytest.approx(
        normal.log_density(y - x @ beta, cov), abs=1e-8
    )

    def loglik(point):
        cov = point[1] ** 2 * normal.autoregressive_cov(w, point[0])
        return normal.log_density(y - x @ normal.gls(x, y, cov)[0], cov)

    information = -normal.hessian(loglik, np.array([lam, sigma]), [1e-4 * top, 1e-4])
    np.testing.assert_allclose(result.cov.iloc[3:, 3:], np.linalg.inv(information), rtol=2e-3)


@pytest.mark.parametrize("lam", [-0.8, 0.0, 0.6, 0.97])
def test_simulated_parameters_are_recovered(lam):
    table = spm.simulate.spatial_error(units=3000, params={"lambda": lam}, seed=2)
    result = spm.SpatialError(table.attrs["formula"], table, **table.attrs["arguments"]).fit()
    assert result.converged
    assert (
        (result.params - pd.Series(table.attrs["params"])).abs() < 3.5 * result.std_errors
    ).all()


@pytest.mark.parametrize("units", [120, 900])
def test_lambda_may_fall_below_minus_one(units):
    table = spm.simulate.spatial_error(units=units, seed=3)
    weights = some_weights("voronoi", table)
    w = weights.matrix.toarray()
    shocks = np.random.default_rng(0).normal(0, 0.2, units)
    table["sales"] = np.exp(np.linalg.solve(np.eye(units) + 1.5 * w, shocks))
    model = spm.SpatialError(FORMULA, table, unit="unit", weights=weights)
    result = model.fit()
    assert result.params["lambda"] == pytest.approx(-1.5, abs=3 * result.std_errors["lambda"])
    with pytest.raises(spm.InputError, match="lambda must lie in"):
        model.fit(fixed={"lambda": 1.001 / np.linalg.eigvals(w).real.min()})


def test_an_estimate_on_its_bound_warns():
    table = spm.simulate.spatial_error(units=30)
    everyone = np.ones((30, 30)) - np.eye(30)
    with pytest.warns(spm.BoundaryWarning, match="lambda"):
        result = spm.SpatialError(FORMULA, table, weights=everyone).fit()
    assert result.to_frame().loc["lambda", "note"] == "on its bound"
    assert "on its bound" in result.summary()


@pytest.mark.parametrize("fixed", [{"lambda": 0.2}, {"sigma": 0.5}, {"log(price)": -1.0}])
def test_fixed_parameters_are_held_and_the_rest_maximised(fixed):
    table = spm.simulate.spatial_error(units=80)
    model = spm.SpatialError(FORMULA, table, coords=("x", "y"))
    result = model.fit(fixed=fixed)
    ((name, value),) = fixed.items()
    assert result.params[name] == value
    assert result.aic == pytest.approx(8 - 2 * result.loglik)
    assert model.loglik(result.params) == pytest.approx(result.loglik, abs=1e-9)
    for other in result.params.index.drop(name):
        for step in (-1e-3, 1e-3):
            assert (
                model.loglik({**result.params, other: result.params[other] + step}) < result.loglik
            )


def test_leave_one_out_matches_dense_kriging():
    table = spm.simulate.spatial_error(units=40).sample(frac=1, random_state=0)
    weights = some_weights("directed", table)
    result = spm.SpatialError(FORMULA, table, unit="unit", weights=weights).fit()
    lam, sigma = result.params[["lambda", "sigma"]]
    cov = sigma**2 * normal.autoregressive_cov(weights.matrix.toarray(), lam)
    x, y = arrays(table)
    predicted = result.predict()
    for row in range(40):
        others = np.delete(np.arange(40), row)
        mean, spread = normal.krige(x, y, cov, *normal.gls(x, y, cov), others, [row])
        np.testing.assert_allclose(
            predicted.iloc[row, :2], [mean[0], spread[0, 0] ** 0.5], rtol=1e-9
        )
    pd.testing.assert_frame_equal(result.predict(table), predicted)


@pytest.mark.parametrize("source", ["weights", "coords", "coords without unit"])
def test_new_units_match_dense_kriging(source, backend):
    table = spm.simulate.spatial_error(units=60)
    weights = some_weights("voronoi", table)
    arguments = {
        "weights": {"unit": "unit", "weights": weights},
        "coords": {"unit": "unit", "coords": ("x", "y")},
        "coords without unit": {"coords": ("x", "y")},
    }[source]
    result = spm.SpatialError(FORMULA, table[:52], **arguments).fit()
    lam, sigma = result.params[["lambda", "sigma"]]
    cov = sigma**2 * normal.autoregressive_cov(weights.matrix.toarray(), lam)
    beta, beta_cov = result.params[:3].to_numpy(), result.cov.to_numpy()[:3, :3]
    mean, spread = normal.krige(
        *arrays(table), cov, beta, beta_cov, np.arange(52), np.arange(52, 60)
    )
    new = table[52:].drop(columns="sales")
    predicted = result.predict(new)
    assert predicted.index.equals(new.index)
    np.testing.assert_allclose(predicted["mean"], mean, rtol=1e-9)
    np.testing.assert_allclose(predicted["se"] ** 2, spread.diagonal(), rtol=1e-9)
    sales = result.predict(new, original_scale=True)
    np.testing.assert_allclose(sales["mean"], np.exp(mean + spread.diagonal() / 2), rtol=1e-9)
    np.testing.assert_allclose(sales["lower"], np.exp(predicted["lower"]))


def test_a_bare_matrix_follows_the_rows():
    table = spm.simulate.spatial_error(units=50).sample(frac=1, random_state=1)
    links = sparse.coo_matrix(some_weights("binary", table).matrix)
    bare = spm.SpatialError(FORMULA, table, weights=links).fit()
    assert bare.loglik == pytest.approx(
        spm.SpatialError(FORMULA, table, coords=("x", "y")).fit().loglik
    )
    with pytest.raises(spm.InputError, match="bare matrix"):
        bare.predict(table)
    with pytest.raises(spm.InputError, match="by id"):
        spm.SpatialError(FORMULA, table, unit="unit", weights=links)


def test_the_filter_removes_the_residuals_dependence():
    result = spm.SpatialError(FORMULA, spm.simulate.spatial_error(), coords=("x", "y")).fit()
    assert result.moran(filtered=False).z > 10
    assert abs(result.moran().z) < 2


def test_saved_and_pickled_results_predict_as_before(reloaded):
    table = spm.simulate.spatial_error(units=200)
    model = spm.SpatialError(FORMULA, table[:190], unit="unit", coords=("x", "y"))
    result = model.fit()
    copies = (
        reloaded(result),
        pickle.loads(pickle.dumps(result)),
        pickle.loads(pickle.dumps(model)).fit(),
    )
    for copy in copies:
        pd.testing.assert_frame_equal(copy.predict(table[180:]), result.predict(table[180:]))
        assert copy.summary() == result.summary()
