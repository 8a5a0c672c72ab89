import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

import spmarket as spm
from dense import kriging as dense
from dense.normal import log_density
from spmarket.kriging.priors import read_theta


def fit_simulated(data, **options):
    return spm.MarketKriging(data.attrs["formula"], data, **data.attrs["arguments"]).fit(**options)


def assert_recovered(result, data):
    errors = (result.params - pd.Series(data.attrs["params"])) / result.std_errors
    assert errors.abs().max(skipna=False) < 3.5
    truth = data.groupby("market")["true_slope"].first()
    scores = (result.slopes["log(price)"] - truth) / result.slopes["se[log(price)]"]
    assert 0.7 < np.sqrt((scores**2).mean()) < 1.3


@pytest.mark.filterwarnings("ignore::spmarket.ConvergenceWarning")
def test_the_papers_design_is_recovered_and_kriging_wins():
    data = spm.simulate.kriging()
    result = fit_simulated(data, draws=200, warmup=150, chains=1)
    assert_recovered(result, data)
    assert result.diagnostics()["ess"].median() > 80
    errors = result.compare().loc["log(price)", "std_error"]
    assert errors["spatial"] < 0.7 * errors["egls"]
    mse = result.holdout(repeats=10)["mse"]
    assert mse["known_price"] < mse["full"] < mse["near3"] < mse["average"]
    assert mse["full"] < mse["no_retailers"]
    assert result.moran(filtered=False).z > 20 and abs(result.moran().z) < 3
    shares = result.variance_shares()
    assert_allclose(shares.sum(axis=1), 1)
    retailer = dense.retailer_covariance(
        data.attrs["arguments"]["retailers"].shares.to_numpy(), 0.328
    )
    parts = np.array([0.149**2 * retailer.diagonal().mean(), 0.083**2, 0.069**2])
    assert_allclose(shares.loc["shock"], parts / parts.sum(), atol=0.05)
    curves = result.covariogram().query("field.str.startswith('shock')").groupby("field")
    for _, curve in curves:
        assert curve["pairs"].sum() == 64 * 65 / 2
        assert_allclose(curve["empirical"], curve["fitted"], atol=0.07 * curve["fitted"].iloc[0])


@pytest.mark.filterwarnings("ignore::spmarket.ConvergenceWarning")
def test_many_markets_take_the_low_rank_path():
    data = spm.simulate.kriging(markets=130, periods=24, retailers=20, seed=1)
    result = fit_simulated(data, draws=100, warmup=100, chains=1)
    assert "diagonal plus low rank" in " ".join(result.notes)
    assert_recovered(result, data)


@pytest.mark.filterwarnings("ignore::spmarket.ConvergenceWarning")
def test_a_short_panel_does_not_bias_the_regressors_rho():
    data = spm.simulate.kriging(markets=600, periods=8, retailers=0)
    model = spm.MarketKriging(data.attrs["formula"], data, **data.attrs["arguments"])
    held = {name: value for name, value in data.attrs["params"].items() if "rho" not in name}
    result = model.fit(draws=30, warmup=5, chains=1, fixed=held)
    assert result.params["rho[log(price)]"] == pytest.approx(0.68, abs=0.06)


def test_names(rich):
    fields = {"intercept": 5, "slope:log(price)": 3, "slope:display": 3, "shock": 5}
    fields |= {"shock:log(price)": 5, "shock:display": 5}
    assert list(rich.params.index[:15]) == [
        *("Intercept", "log(price)", "display", "holiday", "log(income)"),
        *(
            "log(price):log(income)",
            "display:log(income)",
            "rho",
            "rho[log(price)]",
            "rho[display]",
        ),
        *("interaction[intercept]", "frequency[intercept]", "sigma_retailer[intercept]"),
        *("sigma_distance[intercept]", "sigma_independent[intercept]"),
    ]
    assert len(rich.params) == 10 + sum(fields.values())
    assert list(rich.variance_shares().index) == list(fields)
    assert {values.shape for values in rich.draws.values()} == {(2, 10)}
    assert_allclose(rich.params, [values.mean() for values in rich.draws.values()])
    assert_allclose(rich.conf_int(0.5).loc["rho"], np.quantile(rich.draws["rho"], [0.25, 0.75]))
    assert list(rich.diagnostics()) == ["rhat", "ess"]
    assert "5 of 120 cells have no data" in " ".join(rich.notes)


def test_components_can_be_switched(build, quick):
    def kinds(field, **options):
        names = quick(build(**options), warmup=0).params.index
        return {name.split("[")[0] for name in names if name.endswith(f"[{field}]")}

    alone = {"sigma_independent"}
    assert kinds("shock", components=[]) == alone
    assert kinds("shock", retailers=None) == alone | {"frequency", "sigma_distance"}
    chosen = {"components": {"slope:log(price)": ["distance"]}, "kernel": "matern32"}
    assert kinds("slope:log(price)", **chosen) == alone | {"field_range", "sigma_distance"}


def test_loglik_is_the_dense_density_at_the_posterior_means(rich, data):
    grid, values = rich._grid, rich.params
    volumes = data.attrs["arguments"]["retailers"]._volumes.toarray()
    shocks, *fields = (
        dense.covariance(read_theta(grid.panel, field, values), grid.sites.points, volumes)
        for field in ("shock", "intercept", "slope:log(price)", "slope:display")
    )
    rows = data.loc[rich.residuals.index].assign(price=lambda rows: np.log(rows["price"]))
    within = rows[["price", "display"]] - rows.groupby("market")[["price", "display"]].transform(
        "mean"
    )
    income = np.log(rows["income"]) - np.log(data["income"]).mean()
    mean = values["Intercept"] + values["log(income)"] * income
    mean += values["holiday"] * (rows["holiday"] - rows["holiday"].mean())
    for term, column in (("log(price)", "price"), ("display", "display")):
        mean += (values[term] + values[f"{term}:log(income)"] * income) * within[column]
    cov = dense.panel_covariance(shocks, values["rho"], grid.field_columns, fields)
    errors = (np.log(rows["sales"]) - mean).to_numpy()
    assert rich.loglik == pytest.approx(log_density(errors, cov[np.ix_(rows.index, rows.index)]))
    assert rich.aic == pytest.approx(2 * 24 - 2 * rich.loglik)


def test_intercepts_at_the_origin_rebuild_the_response(rich, data):
    rows = data.loc[rich.residuals.index]
    slopes, origin = (
        rich.slopes.loc[rows["market"]],
        rich.intercepts.loc[rows["market"], "at_origin"],
    )
    rebuilt = rich.residuals + origin.to_numpy() + rich.params["holiday"] * rows["holiday"]
    rebuilt += slopes["log(price)"].to_numpy() * np.log(rows["price"])
    rebuilt += slopes["display"].to_numpy() * rows["display"]
    assert_allclose(rebuilt, np.log(rows["sales"]))


def test_ols_slopes_are_each_markets_own(result, data):
    own = [
        np.polyfit(*np.log(rows[["price", "sales"]].T.values), 1, cov=True)
        for _, rows in data.groupby("market")
    ]
    row = result.compare().loc["log(price)", "ols"]
    assert row["mean"] == pytest.approx(np.mean([slope[0] for slope, _ in own]))
    assert row["std_error"] == pytest.approx(np.mean([np.sqrt(cov[0, 0]) for _, cov in own]))


def test_fixed_parameters_and_priors(build, quick):
    held = {"rho": 0.1, "log(price)": -3.3, "sigma_retailer[shock]": 0.0}
    result = quick(
        build(priors={"Intercept": (50, 0.001), "rho[log(price)]": [-0.5, 0.001]}), fixed=held
    )
    assert result.params[list(held)].to_dict() == held
    assert (result.to_frame().loc[list(held), "note"] == "fixed").all()
    assert result.std_errors.isna().sum() == 3 == result.conf_int()["lower"].isna().sum()
    assert not set(held) & {*result.diagnostics().index, *result.priors.index}
    assert_allclose(result.params[["Intercept", "rho[log(price)]"]], [50, -0.5], atol=0.01)
    assert result.priors.loc["Intercept"].tolist() == [50, 0.001]


def test_everything_may_be_fixed(build, data):
    result = build().fit(draws=20, warmup=0, fixed=data.attrs["params"])
    assert result.converged and result.diagnostics().empty
    assert "fixed" in result.summary() and result._finding()


def test_short_chains_warn_and_default_ones_do_not(build):
    with pytest.warns(spm.ConvergenceWarning, match="R-hat is up to"):
        short = build().fit(draws=10, warmup=0)
    assert not short.converged and "The chains disagree" in short.summary()
    settled = build(formula="log(sales) ~ 1", components=[]).fit()
    assert settled.converged and settled.diagnostics()["rhat"].max() <= 1.01


def test_draws_depend_on_the_seed_alone(build, quick, result):
    with ThreadPoolExecutor(2) as pool:
        others = [quick(build(), executor=pool), quick(build(), threads=2)]
    others.append(quick(pickle.loads(pickle.dumps(build()))))
    for other in others:
        assert_series_equal(other.params, result.params, check_exact=True)
        assert_frame_equal(other.slopes, result.slopes, check_exact=True)
    assert_array_equal(quick(build(), chains=1).draws["rho"][0], result.draws["rho"][0])
    assert quick(build(), seed=1).params["rho"] != result.params["rho"]


def test_progress_counts_every_sweep(build, quick, capsys):
    quick(build(), progress=True)
    assert "120/120" in capsys.readouterr().err


def test_a_result_survives_saving_and_pickling(rich, reloaded, table):
    new = table.iloc[100::7]
    for copy in (reloaded(rich), pickle.loads(pickle.dumps(rich))):
        assert copy.summary() == rich.summary() and copy._finding() == rich._finding()
        assert copy.moran() == rich.moran()
        for ask in (
            lambda result: result.predict(new),
            lambda result: result.predict_slopes(new),
            lambda result: result.holdout(repeats=2),
            lambda result: result.covariogram(),
            lambda result: result.intercepts,
        ):
            assert_frame_equal(ask(copy), ask(rich), check_exact=True)


def test_arviz_gets_the_draws(result):
    pytest.importorskip("arviz")
    assert_array_equal(
        result.to_arviz().posterior["rho[log(price)]"], result.draws["rho[log(price)]"]
    )


def test_every_plot_draws_and_keeps_text_inert(build, data, quick):
    name = r"$\frac{$"
    rows = data.rename(columns={"price": name})
    result = quick(
        build(rows, f"log(sales) ~ `{name}`", components=[]), fixed={"rho": 0.5, "Intercept": 2}
    )
    assert list(result._plots()) == [
        "prediction",
        "slopes",
        "compare",
        "covariogram",
        "posterior",
        "trace",
    ]
    for kind in result._plots():
        result.plot(kind).draw_without_rendering()


def test_maps_show_what_predict_gives(result):
    mesh = result.plot().axes[0].collections[0]
    values, corners = np.ma.masked_invalid(mesh.get_array()), mesh.get_coordinates()
    centres = ((corners[1:, 1:] + corners[:-1, :-1]) / 2)[~np.ma.getmaskarray(values)][::150]
    new = pd.DataFrame(centres, columns=["lon", "lat"]).assign(week=10)
    assert_allclose(values.compressed()[::150], result.predict(new)["mean"], atol=1e-8)


@pytest.mark.filterwarnings("ignore::spmarket.ConvergenceWarning")
class TestRealData:
    OPTIONS = {"draws": 60, "warmup": 60, "chains": 1}  # noqa: RUF012

    def test_kriging_beats_three_neighbours_on_avocados(self, real_data):
        model = spm.MarketKriging(
            "log(share) ~ log(relative_price)",
            real_data("avocado/organic_share.csv"),
            market="market",
            time="week_ending",
            coords=("lon", "lat"),
            kernel="exponential",
        )
        mse = model.fit(**self.OPTIONS).holdout()["mse"]
        assert mse["full"] < 0.93 * mse["near3"]

    def test_cheese_with_chains_as_retailers(self, real_data):
        sales = real_data("cheese/panel.csv").eval("revenue = volume * price")
        shares = sales.groupby(["chain", "market"], as_index=False)["volume"].mean()
        weekly = sales.groupby(["market", "week"], as_index=False)[["volume", "revenue"]].sum()
        result = spm.MarketKriging(
            "log(volume) ~ log(price)",
            weekly.eval("price = revenue / volume").merge(real_data("cheese/markets.csv")),
            market="market",
            time="week",
            coords=("lon", "lat"),
            retailers=spm.Retailers(shares, retailer="chain"),
        ).fit(**self.OPTIONS)
        assert -3 < result.params["log(price)"] < -2
        assert (result.slopes["log(price)"] < 0).all()
        assert result.variance_shares().loc["shock:log(price)", "retailer"] > 0.3

    def test_bank_shares_serve_as_a_retailer_table(self, real_data):
        shares, metros = real_data("fdic/metro_shares.csv"), real_data("fdic/metros.csv")
        banks = spm.Retailers(shares, retailer="owner_id", market="msa", volume="deposits")
        assert banks.shares.shape[1] == 100 and banks.shares.shape[0] > 2000
        rng = np.random.default_rng(0)
        effects = banks.shares.T @ rng.normal(size=(len(banks.shares), 12))
        rows = (effects + rng.normal(0, 0.05, effects.shape)).stack().rename("y")
        rows = rows.rename_axis(["msa", "week"]).reset_index().merge(metros)
        unseen = rows["msa"].isin(metros["msa"].iloc[::4])
        result = spm.MarketKriging(
            "y ~ 1",
            rows[~unseen],
            market="msa",
            time="week",
            coords=("lon", "lat"),
            retailers=banks,
        ).fit(draws=30, warmup=40, chains=1)
        assert result.params["sigma_retailer[shock]"] == pytest.approx(1, abs=0.15)
        errors = result.predict(rows[unseen])["mean"] - rows["y"][unseen]
        assert errors.var() < 0.8 * rows["y"][unseen].var()
