import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spmarket as spm
from dense import normal, panel
from dense.panel_cases import MODELS, WEIGHTS, make_case

pytestmark = pytest.mark.filterwarnings("ignore::spmarket.DroppedRowsWarning")


def fit_produc(real_data, keep):
    table = real_data("produc/panel.csv")
    weights = spm.Weights.from_edges(real_data("produc/neighbours.csv"))
    formula = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"
    return spm.SpatialPanel(formula, table[keep], unit="state", time="year", weights=weights).fit()


def fit_simulated(table, **options):
    model = spm.SpatialPanel if "unit" in table else spm.StorePanel
    return model(table.attrs["formula"], table, **table.attrs["arguments"]).fit(**options)


def test_produc_matches_splm(real_data, backend):
    result = fit_produc(real_data, slice(None))
    assert result.loglik == pytest.approx(1491.658850, abs=1e-6)
    wanted = [2.386827, 0.0424138, 0.2418396, 0.7423454, -0.00342793]
    np.testing.assert_allclose(result.params, [*wanted, 0.5388765, 0.0324380, 0.0888065], rtol=5e-6)
    errors = [0.139380, 0.0222037, 0.0202892, 0.0244061, 0.00106144]
    np.testing.assert_allclose(result.std_errors[:5], errors, rtol=5e-6)
    assert result.std_errors["lambda"] == pytest.approx(0.0337, abs=5e-5)


def test_unbalanced_produc_matches_the_dense_likelihood(real_data, backend):
    late = ["AL", "CA", "NY", "OH", "TX"]
    result = fit_produc(real_data, lambda t: ~(t["state"].isin(late) & (t["year"] < 1976)))
    assert result.nobs == 786
    assert result.loglik == pytest.approx(1421.509940, abs=1e-6)
    np.testing.assert_allclose(result.params[["lambda", "log(emp)"]], [0.542037, 0.7354405], 2e-6)


def test_cheese_matches_nlme(real_data):
    table = real_data("cheese/panel.csv").merge(real_data("cheese/markets.csv"))
    keys = {"store": "chain", "zone": "market", "time": "week", "coords": ("lon", "lat")}
    model = spm.StorePanel("log(volume) ~ log(price) + display", table, **keys)
    result = model.fit(fixed={"lambda": 0})
    assert result.loglik == pytest.approx(-3901.580347, abs=1e-6)
    found = result.params[["log(price)", "sigma_store", "sigma"]]
    np.testing.assert_allclose(found, [-2.2087190, 0.7248347, 0.4769551], atol=1e-6)
    assert model.fit().spatial_test().null_loglik == pytest.approx(-3901.580347, abs=1e-6)


@pytest.mark.parametrize("missing", [0.0, 0.2])
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("kind", MODELS)
def test_the_likelihood_matches_dense_algebra(kind, weights, missing, backend):
    case = make_case(kind, weights, missing=missing)
    model, x, y = case.model(), case.x[case.seen], case.y[case.seen]
    names = ["Intercept", *(f"log({term})" for term in case.terms), "lambda", "sigma", case.effect]
    for lam, effect in [(0.15, 0.4), (-0.12, 0.0), (0.0, 2.0)]:
        params = dict(zip(names, [1.0, 0.2, -0.3, lam, 0.5, effect], strict=True))
        cov = 0.25 * case.seen_cov(lam, 4 * effect**2)
        wanted = normal.log_density(y - x @ [1.0, 0.2, -0.3], cov)
        assert model.loglik(params) == pytest.approx(wanted, abs=1e-8)


@pytest.mark.parametrize("missing", [0.0, 0.2])
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("kind", MODELS)
def test_the_fit_matches_dense_algebra(kind, weights, missing):
    case = make_case(kind, weights, missing=missing, params={f"sigma_{kind}": 0.5})
    result, x, y = case.model().fit(), case.x[case.seen], case.y[case.seen]
    top = 0.999 / np.linalg.eigvals(case.weights.matrix.toarray()).real.max()
    best = panel.best_loglik(x, y, case.seen_cov, [top / 2, 3.0], [(-top, top), (0, None)])
    assert result.converged
    assert result.loglik == pytest.approx(best, abs=1e-8)
    beta, beta_cov = normal.gls(x, y, case.fitted_cov(result)[np.ix_(case.seen, case.seen)])
    np.testing.assert_allclose(result.params[:3], beta, rtol=1e-8)
    np.testing.assert_allclose(result.cov.iloc[:3, :3], beta_cov, rtol=1e-8)
    assert_information(case, result, ["lambda", "sigma", case.effect])


def assert_information(case, result, names):
    """Standard errors and correlations against a dense likelihood's differences."""
    x, y = case.x[case.seen], case.y[case.seen]

    def loglik(point):
        values = dict(result.params) | dict(zip(names, point, strict=True))
        ratio = (values[case.effect] / values["sigma"]) ** 2
        cov = values["sigma"] ** 2 * case.seen_cov(values["lambda"], ratio)
        return normal.log_density(y - x @ normal.gls(x, y, cov)[0], cov)

    hessian = normal.hessian(loglik, result.params[names].to_numpy(), [1e-4] * len(names))
    wanted = np.linalg.inv(-hessian)
    scale = np.sqrt(np.outer(wanted.diagonal(), wanted.diagonal()))
    np.testing.assert_allclose(result.cov.loc[names, names] / scale, wanted / scale, atol=3e-3)


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize(
    "fixed",
    [
        {"lambda": 0.2},
        {"sigma": 0.3},
        {"effect": 0.1},
        {"effect": 1e-7},
        {"effect": 0.0},
        {"effect": 0.4, "sigma": 0.3},
        {"effect": 0.4, "lambda": 0.0},
        {"effect": 0.4, "sigma": 0.3, "lambda": -0.1},
        {"log(income)": 0.5},
        {"Intercept": 1.0, "log(income)": 0.5},
    ],
    ids=str,
)
def test_fixed_parameters_are_held_and_the_rest_maximised(kind, fixed):
    case = make_case(kind, missing=0.1, params={f"sigma_{kind}": 0.5})
    fixed = {case.effect if name == "effect" else name: value for name, value in fixed.items()}
    model = case.model()
    result = model.fit(fixed=fixed)
    assert dict(result.params[list(fixed)]) == fixed
    assert result.aic == pytest.approx(2 * (6 - len(fixed) - result.loglik))
    assert model.loglik(result.params) == pytest.approx(result.loglik, abs=1e-9)
    for name in result.params.index.drop(list(fixed)):
        for step in result.std_errors[name] * np.array([-1e-3, 1e-3]):
            assert model.loglik({**result.params, name: result.params[name] + step}) < result.loglik
    free = [name for name in ("lambda", "sigma", case.effect) if name not in fixed]
    if free and "log(income)" not in fixed:
        assert_information(case, result, free)


@pytest.mark.parametrize("lam", [-0.8, 0.0, 0.6, 0.97])
@pytest.mark.parametrize("missing", [0.0, 0.25])
@pytest.mark.parametrize("simulate", [spm.simulate.spatial_panel, spm.simulate.store_panel])
def test_simulated_parameters_are_recovered(simulate, missing, lam):
    params = {"lambda": lam} | ({"sigma_store": 2.0} if simulate is not spm.simulate.panel else {})
    table = simulate(params=params, missing=missing, seed=3)
    result = fit_simulated(table)
    assert result.converged
    errors = (result.params - pd.Series(table.attrs["params"])) / result.std_errors
    assert (errors.abs() < 3.5).all()


@pytest.mark.parametrize("kind", MODELS)
def test_lambda_may_leave_its_usual_range(kind):
    """A triangle's least eigenvalue is -1/2, so lambda may go down to -2."""
    rng, w = np.random.default_rng(0), np.kron(np.eye(8), np.ones((3, 3)) - np.eye(3)) / 2
    period, place = np.divmod(np.arange(24 * 50), 24)
    errors = np.linalg.solve(np.eye(24) + 1.5 * w, rng.normal(size=(24, 50))).T.ravel()
    group = place if kind == "unit" else period % 10
    table = pd.DataFrame({"y": errors + rng.normal(size=24)[group], "place": place, "t": period})
    keys = {"time": "t", "weights": spm.Weights(w, range(24))}
    if kind == "unit":
        model = spm.SpatialPanel("y ~ 1", table, unit="place", **keys)
    else:
        model = spm.StorePanel("y ~ 1", table.assign(s=group), store="s", zone="place", **keys)
    result = model.fit()
    assert result.params["lambda"] == pytest.approx(-1.5, abs=3 * result.std_errors["lambda"])
    assert "(-2, 1)" in result.summary()
    with pytest.raises(spm.InputError, match="lambda must lie in"):
        model.fit(fixed={"lambda": -2.01})
    if kind == "store":
        with pytest.raises(spm.InputError, match="outside the range"):
            result.predict({"s": [99, 99], "place": [0, 1], "t": [0, 0]})


def test_binary_weights_take_their_bound_from_the_trade_areas():
    """All zones are neighbours, which bounds lambda by 1/9; but each store has only two."""
    rng = np.random.default_rng(0)
    block, side = np.divmod(np.arange(1200), 2)
    errors = np.linalg.solve([[1, -0.6], [-0.6, 1]], rng.normal(size=(2, 600))).T.ravel()
    table = {"s": block % 10, "t": block // 10, "z": (block + side) % 10}
    table["y"] = errors + rng.normal(size=10)[table["s"]]
    weights = spm.Weights(1 - np.eye(10), range(10), standardize=False)
    result = spm.StorePanel("y ~ 1", table, store="s", zone="z", time="t", weights=weights).fit()
    assert result.params["lambda"] == pytest.approx(0.6, abs=3 * result.std_errors["lambda"])


def test_the_higher_of_two_peaks_in_the_ratio_is_found():
    """Slopes within and between units that disagree give a peak each."""
    rng, table = np.random.default_rng(0), spm.simulate.spatial_panel(units=400, periods=3)
    unit = table["unit"].to_numpy() - 1
    for noise in (0.2, 0.6, 1.2):
        between, within = 3 * rng.normal(size=400)[unit], rng.normal(size=1200)
        table["v"], table["w"] = between + within, between - within + rng.normal(0, noise, 1200)
        table["w"] += rng.normal(0, 1.5, 400)[unit]
        model = spm.SpatialPanel("w ~ v", table, unit="unit", time="period", coords=("x", "y"))
        profile = [model.fit(fixed={"sigma_unit": size}).loglik for size in (0, 1, 3, 6)]
        assert model.fit().loglik >= max(profile)


@pytest.mark.parametrize("kind", MODELS)
def test_likelihood_ratios_match_dense_fits(kind):
    case = make_case(kind, missing=0.1, params={f"sigma_{kind}": 0.3})
    result, x, y = case.model().fit(), case.x[case.seen], case.y[case.seen]
    nulls = (
        panel.best_loglik(x, y, lambda ratio: case.seen_cov(0, ratio), [1.0], [(0, None)]),
        panel.best_loglik(x, y, lambda lam: case.seen_cov(lam, 0), [0.5], [(-0.99, 0.99)]),
    )
    tests = result.spatial_test(), result.random_effect_test()
    for test, null, share in zip(tests, nulls, (1.0, 0.5), strict=True):
        assert test.statistic == pytest.approx(2 * (result.loglik - null), abs=1e-7)
        assert test.p == pytest.approx(share * stats.chi2.sf(test.statistic, 1), rel=1e-9, abs=0)
    held = case.model().fit(fixed={"lambda": 0.1})
    both = case.model().fit(fixed={"lambda": 0.1, case.effect: 0})
    assert held.random_effect_test().null_loglik == both.loglik
    with pytest.raises(spm.InputError, match="lambda was held"):
        held.spatial_test()


@pytest.mark.parametrize("kind", MODELS)
def test_no_random_effect_is_a_bound(kind):
    case = make_case(kind, params={f"sigma_{kind}": 0.0})
    logs = np.log(case.table[case.response])
    case.table[case.response] = np.exp(logs - logs.groupby(case.table[kind]).transform("mean"))
    with pytest.warns(spm.BoundaryWarning, match=case.effect):
        result = case.model().fit()
    assert result.params[case.effect] == 0
    assert result.to_frame().loc[case.effect, "note"] == "on its bound"
    assert result.loglik == pytest.approx(case.model().fit(fixed={case.effect: 0}).loglik, abs=1e-8)
    assert result.random_effect_test()[:2] == (0, 1)
    assert (result.random_effects == 0).all(axis=None)
    assert np.isfinite(result.predict()).all(axis=None)
    assert_information(case, result, ["lambda", "sigma"])


@pytest.mark.parametrize("missing", [0.0, 0.1])
@pytest.mark.parametrize("simulate", [spm.simulate.spatial_panel, spm.simulate.store_panel])
def test_the_filter_removes_the_residuals_dependence(simulate, missing):
    table = simulate(missing=missing)
    result = fit_simulated(table)
    assert result.moran(filtered=False).z > 10
    assert abs(result.moran().z) < 2
    assert fit_simulated(table, fixed={"lambda": 0}).moran().z > 10


def test_a_tiny_sample_is_climbed_from_several_starts():
    """One climb from the best point of the grid ends at the lower peak, lambda = -0.86."""
    params = {"lambda": 0.5514747, "sigma_unit": 1.0}
    table = spm.simulate.spatial_panel(units=8, periods=2, missing=0.2, params=params, seed=42)
    assert fit_simulated(table).loglik > fit_simulated(table, fixed={"lambda": 0.8}).loglik
