import pickle

import numpy as np
import pandas as pd
import pytest

import spmarket as spm
from dense import gravity as dense
from dense import normal
from spcore.gravity import logdet
from spmarket.gravity import estimation

pytestmark = pytest.mark.filterwarnings("ignore::spmarket.BoundaryWarning")
PAPER = {"neighbors": 34, "decay": 1}


def on_grid(table):
    """Zones moved to whole coordinates, so that many distances tie."""
    return table.assign(zone_x=table["zone_x"].round(), zone_y=table["zone_y"].round())


def test_bay_area_references(bay, bay_model):
    none = bay_model(bay, dependence="none").fit()
    assert (none.nobs, len(none.dropped)) == (4761, 5739)
    assert none.loglik == pytest.approx(-9046.371617, abs=1e-6)
    assert none.params["log(distance)"] == pytest.approx(-0.6260947, abs=1e-7)
    held = bay_model(bay).fit(fixed=PAPER | {"lambda": 0.8, "customer_weight": 0.7})
    assert held.loglik == pytest.approx(-8797.133965, abs=1e-6)
    assert held.params["log(distance)"] == pytest.approx(-0.5916059, abs=1e-7)
    free = bay_model(bay).fit(fixed=PAPER)
    assert free.loglik == pytest.approx(-8763.1260, abs=1e-4)
    assert free.params["lambda"] == pytest.approx(0.99348, abs=1e-5)
    assert free.params["customer_weight"] == pytest.approx(0.5289, abs=1e-4)
    assert free.params["log(distance)"] == pytest.approx(-0.59575, abs=1e-5)
    assert bay_model(bay).fit().loglik > free.loglik


@pytest.mark.parametrize("w", [0.7, 1.0])
def test_the_series_covers_the_bay_area_near_one(bay, bay_model, w):
    model, fixed = bay_model(bay), PAPER | {"lambda": 0.99, "customer_weight": w}
    series, exact = (model.fit(fixed=fixed, logdet=method) for method in ("series", "exact"))
    assert 0 == exact.loglik_error < abs(series.loglik - exact.loglik) <= series.loglik_error < 1
    assert "approximate" in series.summary()


@pytest.mark.parametrize("dependence", ["both", "customers", "stores", "none"])
@pytest.mark.parametrize(("neighbors", "decay"), [(1, 0.5), (6, 0.0), (11, 0.7), (36, 1.0)])
def test_the_likelihood_matches_the_dense_one_with_ties(
    model_of, dependence, neighbors, decay, backend
):
    table = on_grid(spm.simulate.gravity(zones=30, stores=6))
    model = model_of(table, dependence=dependence)
    given = {"lambda": 0.85, "customer_weight": 0.6, "neighbors": neighbors, "decay": decay}
    given |= estimation.IMPLIED[dependence]
    result, (x, y) = model.fit(fixed=given), dense.arrays_of(table)
    d = dense.weights_of(table, given["customer_weight"], neighbors, decay)
    cov = result.params["sigma"] ** 2 * normal.autoregressive_cov(d, given["lambda"])
    beta, beta_cov = normal.gls(x, y, cov)
    expected = normal.log_density(y - x @ beta, cov)
    assert result.loglik == pytest.approx(expected, abs=1e-8)
    assert model.loglik(result.params) == pytest.approx(expected, abs=1e-8)
    np.testing.assert_allclose(result.params[:4], beta, rtol=1e-8)
    np.testing.assert_allclose(result.cov.iloc[:4, :4], beta_cov, rtol=1e-7)


def test_the_search_is_as_good_as_the_papers_whole_grid(model_of):
    table = spm.simulate.gravity(
        zones=22, rows=44, stores=5, params={"neighbors": 6, "customer_weight": 1}, seed=4
    )
    (x, y), xy = dense.arrays_of(table), table[["zone_x", "zone_y"]].to_numpy()
    ranks = np.array([m * dense.customer_matrix(xy, m, 1) for m in range(1, 37)])
    ranks = np.diff(ranks, axis=0, prepend=0)
    best = max(
        dense.best_on_grid(
            x, y, np.tensordot(omega / omega.sum(), ranks[:m], 1), np.arange(100) / 100
        )
        for m in range(1, 37)
        for omega in (np.linspace(0, 1, 101)[:, None] ** np.arange(m))
    )
    assert best - 1e-7 <= model_of(table, dependence="customers").fit().loglik < best + 0.05


@pytest.mark.filterwarnings("ignore::spmarket.IdentificationWarning")
@pytest.mark.parametrize(("seed", "lam"), [(0, 0.0), (1, 0.6), (2, 0.9), (3, 0.995)])
def test_the_search_beats_a_grid_over_all_four_parameters(model_of, seed, lam):
    params = {"lambda": lam, "customer_weight": 0.6, "neighbors": 5}
    table = on_grid(spm.simulate.gravity(zones=25, rows=55, stores=6, params=params, seed=seed))
    (x, y), s = dense.arrays_of(table), dense.weights_of(table, 0, 1, 1)
    best = max(
        dense.best_on_grid(x, y, w * c + (1 - w) * s, np.arange(100) / 100)
        for m in (1, 2, 3, 4, 5, 6, 8, 12, 20, 36)
        for decay in (0.3, 0.6, 0.8, 0.9, 1.0)
        for c in [dense.weights_of(table, 1, m, decay)]
        for w in np.linspace(0, 1, 11)
    )
    model = model_of(table)
    result = model.fit()
    assert result.converged
    assert result.loglik >= best - 1e-7
    assert model.loglik(result.params) == pytest.approx(result.loglik, abs=1e-8)


@pytest.fixture(scope="module")
def interior(model_of):
    params = {"lambda": 0.9, "customer_weight": 0.6, "neighbors": 8, "decay": 0.7}
    table = spm.simulate.gravity(zones=120, stores=30, params=params, seed=1)
    return table, model_of(table).fit(fixed={"neighbors": 8})


def test_standard_errors_match_the_dense_information(interior):
    table, result = interior
    (x, y), names = dense.arrays_of(table), ["lambda", "customer_weight", "decay", "sigma"]

    def loglik(point):
        cov = point[3] ** 2 * normal.autoregressive_cov(
            dense.weights_of(table, point[1], 8, point[2]), point[0]
        )
        return normal.log_density(y - x @ normal.gls(x, y, cov)[0], cov)

    expected = np.linalg.inv(-normal.hessian(loglik, result.params[names].to_numpy(), [3e-4] * 4))
    scale = np.outer(*[np.sqrt(expected.diagonal())] * 2)
    np.testing.assert_allclose(result.cov.loc[names, names] / scale, expected / scale, atol=0.02)


def test_lambdas_interval_allows_for_a_customer_weight_on_its_bound(model_of):
    table, held = spm.simulate.gravity(zones=100, seed=3), {"neighbors": 20, "decay": 0.9}
    result = model_of(table).fit(fixed=held)
    assert result.params["customer_weight"] == 1
    (x, y), c, s = dense.arrays_of(table), *(dense.weights_of(table, w, **held) for w in (1, 0))

    def loglik(point):
        return normal.profile_loglik(x, y, point[0] * c + point[1] * s, 1.0)[0]

    cov = np.linalg.inv(-normal.hessian(loglik, np.array([result.params["lambda"], 0]), [1e-4] * 2))
    assert result.std_errors["lambda"] == pytest.approx(np.sqrt(cov.sum()), rel=0.01)


def test_signed_root_deviances_are_roots_of_likelihood_ratios(model_of, interior):
    table, result = interior
    held = result.params[["neighbors", "decay"]].to_dict()
    for name, root in result.srd.items():
        fixed = held | {name: 0} | ({"customer_weight": 1} if name == "lambda" else {})
        ratio = 2 * (result.loglik - model_of(table).fit(fixed=fixed).loglik)
        assert root == pytest.approx(np.sign(result.params[name]) * np.sqrt(ratio), abs=1e-4)
    assert len(result.srd) == 5


def test_compare_fits_each_kind(model_of, interior):
    table, result = interior
    kinds = result.compare()
    for kind, row in kinds.iterrows():
        alone = model_of(table, dependence=kind).fit(fixed={"neighbors": 8})
        assert (row["loglik"], row["aic"]) == pytest.approx((alone.loglik, alone.aic))
    np.testing.assert_allclose(kinds["lr"], 2 * (kinds["loglik"] - kinds["loglik"]["none"]))
    np.testing.assert_allclose(kinds["lr_both"], 2 * (result.loglik - kinds["loglik"]), atol=1e-6)
    assert kinds["p_approximate"]["both"] < 1e-6


@pytest.mark.filterwarnings("ignore::spmarket.IdentificationWarning")
def test_the_bootstrap_tells_dependence_from_none(model_of):
    def p_value(lam):
        table = spm.simulate.gravity(zones=60, params={"lambda": lam, "neighbors": 5}, seed=2)
        result = model_of(table).fit(fixed={"neighbors": 5, "decay": 0.9})
        return result.compare(bootstrap=19)["p_bootstrap"]["customers"]

    assert p_value(0.9) == 0.05
    assert p_value(0.0) > 0.2


@pytest.mark.parametrize("method", ["exact", "series", "series, then exact"])
def test_simulated_parameters_are_recovered(model_of, method, monkeypatch):
    if method == "series, then exact":
        monkeypatch.setattr(estimation, "_EXACT_SEARCH", 0.0)
    params = {"lambda": 0.85, "customer_weight": 0.7, "neighbors": 6, "decay": 0.9}
    table = spm.simulate.gravity(zones=900, stores=60, params=params, seed=3)
    result = model_of(table).fit(logdet="auto" if "," in method else method)
    errors = (result.params - pd.Series(table.attrs["params"])).abs()
    assert errors["neighbors"] <= 1
    assert (errors < 3 * result.std_errors).drop("neighbors").all()
    assert (result.loglik_error > 0) == (method == "series")


def test_a_search_by_the_series_needs_few_runs_of_it(model_of, monkeypatch):
    """A kink in the guessed determinants would make a false peak, and cost thousands."""
    runs, sample = [], logdet.sample_series
    monkeypatch.setattr(logdet, "sample_series", lambda *a, **k: runs.append(1) or sample(*a, **k))
    params = {"lambda": 0.85, "customer_weight": 0.7, "neighbors": 6, "decay": 0.9}
    model = model_of(spm.simulate.gravity(zones=900, stores=60, params=params, seed=3))
    assert model.loglik(model.fit(logdet="series").params) == pytest.approx(-2892.277, abs=0.02)
    assert len(runs) < 100


def test_rsquared_and_moran_match_dense_algebra(interior):
    table, result = interior
    (x, y), params = dense.arrays_of(table), result.params
    d = dense.weights_of(table, *params[["customer_weight", "neighbors", "decay"]])
    residuals = y - x @ params[:4]
    shocks = residuals - params["lambda"] * d @ residuals
    assert result.rsquared == pytest.approx(1 - np.mean(shocks**2) / y.var())
    weights = spm.Weights(d, range(len(d)))
    assert result.moran() == pytest.approx(spm.moran(shocks, weights))
    assert result.moran(filtered=False) == pytest.approx(spm.moran(residuals, weights))


def test_saved_and_pickled_results_are_whole(interior, reloaded):
    table, result = interior
    site = pd.DataFrame({"store_x": [3.0], "store_y": [4.0], "size": [4000]})
    for copy in (reloaded(result), pickle.loads(pickle.dumps(result))):
        assert copy.summary() == result.summary()
        pd.testing.assert_frame_equal(copy.predict(table), result.predict())
        pd.testing.assert_frame_equal(
            copy.forecast_store(site).by_zone, result.forecast_store(site).by_zone
        )
        pd.testing.assert_series_equal(copy.srd, result.srd)
