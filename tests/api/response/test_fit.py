import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import spmarket as spm
from dense import normal
from dense import response as dense
from spcore.response import newton

TERMS = ["log(price)", "log(feature)", "log(display)", "log(coupon)"]


def voronoi(table, **options):
    markets = table.drop_duplicates("market")
    return spm.Weights.voronoi(markets[["east", "north"]], markets["market"], **options)


def assert_is_maximum(model, result):
    """No step along a parameter's own axis climbs."""
    assert result.converged
    assert model.loglik(result.params) == pytest.approx(result.loglik, abs=1e-8)
    for name, error in result.std_errors.dropna().items():
        for step in (-0.01 * error, 0.01 * error):
            assert model.loglik({**result.params, name: result.params[name] + step}) < result.loglik


@pytest.mark.parametrize("variables", [1, 2, 3, 4])
@pytest.mark.parametrize("kept", [1.0, 0.7])
@pytest.mark.parametrize("sloped", [False, True])
def test_loglik_matches_equations_10_and_15(variables, kept, sloped, build):
    terms = TERMS[:variables]
    slopes = terms[:2] if sloped else []
    params = {f"sigma_slope[{term}]": 0.4 for term in slopes}
    whole = spm.simulate.response(markets=12, periods=5, variables=variables, params=params)
    table = whole.sample(frac=kept, random_state=1).assign(trend=lambda t: t["week"] * t["east"])
    formula, weights = whole.attrs["formula"] + " + trend", voronoi(whole)
    model = build(table, formula, weights=weights, controls=["trend"])
    truth = whole.attrs["params"] | {"trend": 1e-4}
    expected = dense.log_density(
        dense.named(truth, terms, slopes, ["trend"]),
        dense.arrays(table, terms, slopes, ["trend"]),
        weights.matrix.toarray(),
    )
    assert model.loglik(truth) == pytest.approx(expected, abs=1e-8, rel=0)


def test_every_back_end_gives_the_same_fit_and_errors(backend, build, monkeypatch):
    params = {"sigma_slope[log(price)]": 1.5}
    table = spm.simulate.response(periods=6, params=params).sample(frac=0.8, random_state=0)
    result = build(table).fit()
    assert {"dense": "LAPACK"}.get(backend, backend).lower() in result.notes[-1].lower()
    monkeypatch.undo()
    pd.testing.assert_frame_equal(result.to_frame(), build(table).fit().to_frame(), rtol=1e-4)


def test_the_fit_and_its_errors_match_dense_algebra(build):
    params = {"sigma_slope[log(price)]": 1.5}
    whole = spm.simulate.response(markets=25, periods=6, variables=1, params=params, seed=1)
    table, weights = whole.sample(frac=0.85, random_state=0), voronoi(whole)
    result = build(table, weights=weights).fit()
    data, w = dense.arrays(table, TERMS[:1], TERMS[:1]), weights.matrix.toarray()

    def loglik(values):
        named = dict(zip(result.params.index, values, strict=True))
        return dense.log_density(dense.named(named, TERMS[:1], TERMS[:1]), data, w)

    best, errors = result.params.to_numpy(), result.std_errors.to_numpy()
    assert result.loglik == pytest.approx(loglik(best), abs=1e-8)
    for shift in np.diag(1e-3 * errors):
        assert abs(loglik(best + shift) - loglik(best - shift)) < 1e-7
    expected = np.linalg.inv(-normal.hessian(loglik, best, 2e-3 * errors))
    scale = np.outer(errors, errors)
    np.testing.assert_allclose(result.cov / scale, expected / scale, atol=2e-4)


def test_a_general_optimiser_finds_nothing_higher(build):
    table = spm.simulate.response(periods=4, variables=1, seed=5)
    model = build(table)
    result = model.fit()
    truth = pd.Series(table.attrs["params"])[result.params.index]

    def objective(steps):
        try:
            return -model.loglik(truth + 0.1 * steps * result.std_errors)
        except spm.InputError:
            return 1e9

    best = optimize.minimize(objective, np.zeros(len(truth)), method="BFGS")
    assert -best.fun - 1e-7 < result.loglik < -best.fun + 1e-4


@pytest.mark.parametrize(("variables", "markets"), [(1, 150), (2, 400), (3, 1200), (4, 400)])
def test_simulated_parameters_are_recovered(variables, markets, build):
    params = {"sigma_slope[log(price)]": 1.0} if variables % 2 == 0 else {}
    table = spm.simulate.response(markets=markets, periods=6, variables=variables, params=params)
    model = build(table.sample(frac=0.9, random_state=0))
    result = model.fit()
    assert set(result.params.index) == set(table.attrs["params"])
    assert (
        (result.params - pd.Series(table.attrs["params"])) / result.std_errors
    ).abs().max() < 3.6
    assert result.converged
    assert model.loglik(result.params) == pytest.approx(result.loglik, abs=1e-7)


def test_two_variables_share_their_common_variance_equally(build):
    table = spm.simulate.response(periods=6, variables=2, params={"loading[log(price)]": 0.06})
    model = build(table)
    result = model.fit()
    p = result.params
    ratios = [p[f"loading[{term}]"] / p[f"sigma[{term}]"] for term in TERMS[:2]]
    assert ratios[0] > 0
    assert ratios[0] == pytest.approx(-ratios[1])
    assert "same share" in result.summary()
    assert result.aic == pytest.approx(2 * (len(p) - 1) - 2 * result.loglik)
    assert_is_maximum(model, result)

    # Holding one of the four identifies the others, and changes nothing else.
    other = model.fit(fixed={"loading[log(price)]": 1.1 * p["loading[log(price)]"]})
    assert (other.loglik, other.aic) == pytest.approx((result.loglik, result.aic), abs=1e-7)

    def covariance_error(fit):
        names = [f"loading[{term}]" for term in TERMS[:2]]
        slope = fit.params[names].to_numpy()[::-1]
        return np.sqrt(slope @ fit.cov.loc[names, names].fillna(0).to_numpy() @ slope)

    assert covariance_error(other) == pytest.approx(covariance_error(result), rel=1e-4)


@pytest.mark.parametrize(
    "fixed",
    [
        {"lambda": -0.2},
        {"Intercept": -2.0},
        {"Intercept": -2.5, "log(price)": -2, "log(feature)": 0.1, "log(display)": 0.1},
        {"sigma_market": 0.4, "endogeneity[log(price)]": -0.2},
        {"endogeneity[log(price)]": -0.2, "endogeneity[log(display)]": 0},
        {"rho": 0.1, "sigma": 0.2, "mean[log(feature)]": -1.0},
        {"sigma[log(price)]": 0.0},
        {"loading[log(display)]": 0.3},
        {"loading[log(price)]": 0.0},
    ],
)
def test_fixed_parameters_are_held_and_the_rest_maximised(fixed, build):
    model = build(spm.simulate.response(periods=8))
    result = model.fit(fixed=fixed)
    assert result.params[list(fixed)].to_dict() == fixed
    assert result.std_errors.isna().sum() == len(fixed)
    assert_is_maximum(model, result)


@pytest.mark.parametrize("size", [0.05, 0.3])
def test_a_fixed_loading_settles_the_sign_of_the_rest(size, build):
    model = build(spm.simulate.response(periods=8, variables=4))
    up, down = (model.fit(fixed={"loading[log(display)]": value}) for value in (size, -size))
    assert up.loglik == pytest.approx(down.loglik, abs=1e-8)
    assert up.params["loading[log(price)]"] < 0 < down.params["loading[log(price)]"]


def test_everything_may_be_fixed(build):
    table = spm.simulate.response(periods=4)
    model = build(table)
    result = model.fit(fixed=table.attrs["params"])
    assert result.loglik == pytest.approx(model.loglik(table.attrs["params"]), abs=1e-9)
    assert result.aic == -2 * result.loglik
    assert result.predict().notna().all(axis=None)


def test_the_restrictions_nest(build):
    table = spm.simulate.response(periods=4)
    models = [build(table, structure=name) for name in ("full", "temporal", "independent")]
    full, temporal, independent = fits = [model.fit() for model in models]
    for model, result in zip(models, fits, strict=True):
        assert_is_maximum(model, result)
    assert full.loglik > temporal.loglik > independent.loglik
    assert [len(fit.params) for fit in fits] == [23, 18, 14]
    assert temporal.params["rho"] > 0.9 > full.params["rho"]
    held = models[0].fit(fixed={"sigma_market": 0})
    assert (held.loglik, held.aic) == pytest.approx((temporal.loglik, temporal.aic), abs=1e-8)
    data = dense.arrays(table, TERMS[:3])
    pooled = np.linalg.lstsq(data.regressors, data.y, rcond=None)[0]
    np.testing.assert_allclose(independent.params[:4], pooled, rtol=1e-6)


def test_one_period_fits_the_single_equation(build):
    table = spm.simulate.response(markets=300, periods=1, params={"sigma": 0.3})
    model = build(table)
    result = model.fit()
    assert list(result.params.index[4:]) == ["lambda", "sigma_market", "rho", "sigma"]
    assert result.params["rho"] == 0
    assert result.to_frame().loc["rho", "note"] == "fixed: one period"
    lam, spread, sigma = result.params[["lambda", "sigma_market", "sigma"]]
    cov = spread**2 * normal.autoregressive_cov(voronoi(table).matrix.toarray(), lam)
    data = dense.arrays(table, TERMS[:3])
    residuals = data.y - data.regressors @ result.params[:4]
    expected = normal.log_density(residuals, cov + sigma**2 * np.eye(300))
    assert result.loglik == pytest.approx(expected, abs=1e-8)
    assert_is_maximum(model, result)
    with pytest.raises(spm.InputError, match="two periods"):
        result.endogeneity_test()


def test_one_period_without_noise_is_the_spatial_error_model(backend, build):
    table = spm.simulate.response(periods=1, params={"sigma": 1e-3}, seed=2)
    with pytest.warns(spm.BoundaryWarning, match="sigma = "):
        result = build(table).fit()
    plain = spm.SpatialError(table.attrs["formula"], table, coords=("east", "north")).fit()
    assert result.converged
    assert result.loglik == pytest.approx(plain.loglik, abs=1e-4)
    np.testing.assert_allclose(result.params[:5], plain.params[:5], atol=1e-3)


@pytest.mark.parametrize("seed", range(4, 8))
@pytest.mark.filterwarnings("ignore::spmarket.BoundaryWarning")
def test_two_periods_warn_and_converge_along_their_ridge(seed, build):
    model = build(spm.simulate.response(markets=40, periods=2, variables=1 + seed % 4, seed=seed))
    with pytest.warns(spm.IdentificationWarning, match="two periods"):
        assert_is_maximum(model, model.fit())


def test_a_price_that_never_moves_is_reported(build):
    table = spm.simulate.response(periods=4)
    table["price"] = table.groupby("market")["price"].transform("first")
    model = build(table)
    with pytest.warns(spm.BoundaryWarning, match="never changes"):
        result = model.fit()
    assert list(result.endogeneity_test().index) == [*TERMS[1:3], "joint"]
    assert_is_maximum(model, result)


def test_a_zero_variance_is_reported_as_zero(build):
    table = spm.simulate.response(periods=6, variables=1, seed=1)
    model = build(table, random_slopes=["price"])
    with pytest.warns(spm.BoundaryWarning, match=r"sigma_slope\[log\(price\)\] = 0 "):
        result = model.fit()
    assert result.to_frame().loc["sigma_slope[log(price)]", "note"] == "on its bound"
    assert result.loglik == pytest.approx(build(table).fit().loglik, abs=1e-8)
    assert model.loglik({**result.params, "sigma_slope[log(price)]": 0.05}) < result.loglik


def test_a_variable_can_be_all_common_shock(build):
    model = build(spm.simulate.response(periods=4, params={"sigma[log(price)]": 1e-4}, seed=1))
    with pytest.warns(spm.BoundaryWarning, match=r"sigma\[log\(price\)\] = 0 "):
        result = model.fit()
    assert result.loglik == pytest.approx(
        model.fit(fixed={"sigma[log(price)]": 0}).loglik, abs=1e-7
    )
    assert_is_maximum(model, result)


def test_markets_that_do_not_differ_put_sigma_market_on_its_bound(build):
    table = spm.simulate.response(periods=6, variables=1)
    for name in ("share", "price"):
        logs = np.log(table[name])
        table[name] = np.exp(logs - logs.groupby(table["market"]).transform("mean"))
    with pytest.warns(spm.BoundaryWarning, match="sigma_market = 0 "):
        result = build(table).fit()
    assert result.to_frame().loc["lambda", "note"] == "not identified"
    assert result.loglik == pytest.approx(build(table, structure="temporal").fit().loglik, abs=1e-7)
    assert result.endogeneity_test().loc["joint", "note"] == "nothing to test"
    assert "0%" in result._finding()


def test_a_flat_likelihood_is_reported(build):
    model = build(spm.simulate.response(periods=5, variables=2))
    with pytest.warns(spm.IdentificationWarning, match="flat in"):
        result = model.fit(
            fixed={
                "sigma_market": 1e-9,
                "endogeneity[log(price)]": 0.0,
                "endogeneity[log(feature)]": 0.0,
            }
        )
    assert list(result.to_frame().query("note == 'the likelihood is flat'").index) == ["lambda"]
    assert result.std_errors["log(price)"] > 0


def test_no_convergence_gives_a_result_and_a_warning(build, monkeypatch):
    monkeypatch.setattr(newton, "MOST_STEPS", 1)
    with pytest.warns(spm.ConvergenceWarning):
        result = build(spm.simulate.response(periods=4)).fit()
    assert not result.converged
    assert "did not converge" in result.summary()


@pytest.mark.parametrize("kind", ["directed", "binary", "islands"])
def test_any_weights_are_fitted(kind, backend, build):
    table = spm.simulate.response(markets=40, periods=4, variables=1)
    markets = table.drop_duplicates("market")
    xy, ids = markets[["east", "north"]], markets["market"]
    weights = {
        "directed": lambda: spm.Weights.knn(xy, ids, 3),
        "binary": lambda: spm.Weights.voronoi(xy, ids, standardize=False),
        "islands": lambda: spm.Weights.distance_band(xy, ids, 90),
    }[kind]()
    model = build(table, weights=weights)
    result = model.fit()
    theta, data = dense.named(result.params, TERMS[:1]), dense.arrays(table, TERMS[:1])
    expected = dense.log_density(theta, data, weights.matrix.toarray())
    assert result.loglik == pytest.approx(expected, abs=1e-8)
    assert ("not standardised" in result.summary()) == (kind == "binary")
    assert_is_maximum(model, result)


def test_lambda_may_fall_below_minus_one(backend, build):
    table = spm.simulate.response(markets=150, periods=4, variables=1, params={"sigma_market": 0})
    shocks = np.random.default_rng(0).normal(0, 0.3, 150)
    mu = np.linalg.solve(np.eye(150) + 1.5 * voronoi(table).matrix.toarray(), shocks)
    table["share"] *= np.exp(np.repeat(mu, 4))
    result = build(table).fit()
    lower, upper = result.conf_int(0.99).loc["lambda"]
    assert lower < -1.5 < upper < -1
