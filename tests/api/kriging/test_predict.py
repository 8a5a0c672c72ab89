from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import spmarket as spm
from dense import kriging as dense
from spmarket.kriging import holdout, prediction, sampling
from spmarket.kriging.priors import read_theta
from spmarket.space.geometry import centre, project

FIELDS = ("shock", "intercept", "slope:log(price)", "shock:log(price)")


def true_covariances(result, table, values):
    xy = table.groupby("market")[["lon", "lat"]].first().to_numpy()
    points = project(xy, centre(xy[:12], True), True)
    volumes = table.attrs["arguments"]["retailers"]._volumes.toarray()
    return [dense.covariance(read_theta(result._panel, f, values), points, volumes) for f in FIELDS]


@pytest.fixture(params=[False, True], ids=["dense", "low rank"])
def path(request, monkeypatch):
    monkeypatch.setattr(sampling, "has_low_rank", lambda *_: request.param)


def test_one_state_predicts_new_markets_by_equations_10_to_13(
    build, quick, table, path, monkeypatch
):
    monkeypatch.setattr(prediction, "STATES", 1)
    result = quick(build())
    state = next(result._posterior.states(result._grid, 1))
    values, seen = state.values, np.arange(12)
    shocks, intercepts, slopes, prices = true_covariances(result, table, values)

    def krige(mean, cov, own):
        mean, cov = dense.conditional(np.full(14, mean), cov, seen, own)
        return mean[12:], cov.diagonal()[12:]

    x = state.regressors[0] - state.regressors[0].mean(axis=1, keepdims=True)
    e = state.response - state.fields[0][:, None] - state.fields[1][:, None] * x
    a, a_var = krige(values["Intercept"], intercepts, state.fields[0])
    b, b_var = krige(values["log(price)"], slopes, state.fields[1])
    u, u_var = krige(0, shocks / (1 - values["rho"] ** 2), e[:, 6])
    contrast = np.eye(10)[6] - 0.1
    spread = contrast @ dense.autoregression(values["rho[log(price)]"], 10) @ contrast
    v, v_var = krige(0, prices * spread, x[:, 6])

    new = table.query("market > 12 and week == 7").drop(columns="price")
    found = result.predict(new)
    assert_allclose(found["mean"], a + b * v + u, atol=1e-9)
    variance = a_var + u_var + (b_var + b**2) * (v_var + v**2) - (b * v) ** 2
    assert_allclose(found["se"] ** 2, variance, rtol=1e-8)
    found = result.predict_slopes(new)
    assert_allclose(found[["log(price)", "se[log(price)]"]].T, [b, np.sqrt(b_var)], rtol=1e-8)


def test_gaps_later_weeks_and_fitted_rows_match_the_exact_posterior(build, data, table, path):
    """With the parameters known the model is normal, and only Monte Carlo error is left."""
    truth = data.attrs["params"]
    rows = data[data["week"] <= 8].drop(index=[11, 12, 13, 14, 15, 16, 44])
    result = build(rows).fit(draws=200, warmup=10, chains=1, fixed=truth)
    shocks, intercepts, slopes, _ = (c[:12, :12] for c in true_covariances(result, table, truth))
    x = np.log(data["price"]) - data["market"].map(
        np.log(rows["price"]).groupby(rows["market"]).mean()
    )
    columns = np.stack([np.ones(120), x]).reshape(2, 12, 10)
    cov = dense.panel_covariance(shocks, truth["rho"], columns, [intercepts, slopes])
    mean, y = (
        truth["Intercept"] + truth["log(price)"] * x.to_numpy(),
        np.log(data["sales"].to_numpy()),
    )
    exact = []
    for cell in range(120):
        seen = np.setdiff1d(rows.index, cell)
        centre, spread = dense.conditional(mean, cov, seen, y[seen])
        exact.append((centre[cell], np.sqrt(spread[cell, cell])))
    (centre, se), found = np.transpose(exact), result.predict(data)
    assert np.sqrt((((found["mean"] - centre) / se) ** 2).mean()) < 0.08
    assert_allclose(found["se"], se, rtol=0.12)
    assert_frame_equal(result.predict(), found.loc[rows.index])


def test_a_row_does_not_depend_on_the_others(rich, table, monkeypatch):
    new = table.iloc[[135, 3, 20, 129, 121]].assign(week=[14, 4, 1, -3, 2])
    new.index = [7, 7, 1, 0, 3]
    new.iloc[0, new.columns.get_loc("price")] = np.nan
    together = rich.predict(new)
    assert_frame_equal(together, pd.concat([rich.predict(new.iloc[[row]]) for row in range(5)]))
    monkeypatch.setattr(prediction, "_CELLS_PER_GROUP", 1)
    assert_frame_equal(together, rich.predict(new))


def test_regressors_are_used_where_given(rich, table):
    new = table.iloc[[25, 125]].assign(week=[12, 5])
    base, slopes = rich.predict(new), rich.predict_slopes(new)
    dearer = rich.predict(new.assign(price=new["price"] * 1.1))
    assert_allclose(dearer["mean"] - base["mean"], slopes["log(price)"] * np.log(1.1))
    shifted = rich.predict(new.assign(holiday=new["holiday"] + 1))
    assert_allclose(shifted["mean"] - base["mean"], rich.params["holiday"])
    absent = rich.predict(new.drop(columns="price"))
    assert_frame_equal(absent, rich.predict(new.assign(price=np.nan)))
    assert not np.allclose(absent, rich.predict(new.drop(columns=["price", "display"])))


def test_what_the_fit_knows_need_not_be_repeated(rich, table):
    fitted, new = table.iloc[[25, 27]], table.iloc[[125, 127]]
    assert_frame_equal(rich.predict(fitted[["market", "week"]]), rich.predict(fitted))
    assert_frame_equal(rich.predict(new.drop(columns="holiday")), rich.predict(new))
    assert_frame_equal(rich.predict(new.rename(columns=str.upper)), rich.predict(new))
    assert_frame_equal(rich.predict_slopes(rich.slopes.index.to_frame()), rich.slopes)


def test_forecasts_fade_to_the_intercept(result):
    found = result.predict(pd.DataFrame({"market": 2, "week": [11, 13, 10**6]}))
    assert found["se"].is_monotonic_increasing
    assert found["mean"].iloc[2] == pytest.approx(result.intercepts.loc[2, "Intercept"], abs=0.1)


def test_a_point_takes_its_nearest_markets_retailers(build, quick, table, result):
    place = table.iloc[[125]]
    anonymous = place.drop(columns="market")
    assert not np.allclose(result.predict(place), result.predict(anonymous))
    located = table.attrs["arguments"]["retailers"].to_frame()
    located = located.merge(table[["market", "lon", "lat"]].drop_duplicates())
    other = quick(build(retailers=spm.Retailers(located, coords=("lon", "lat"))))
    for rows in (anonymous, place.drop(columns=["lon", "lat"])):
        assert_frame_equal(other.predict(rows), result.predict(place))


def test_original_scale(result, table):
    new = table.iloc[120:123]
    logs, sales = result.predict(new, 0.8), result.predict(new, 0.8, original_scale=True)
    assert_allclose(sales["mean"], np.exp(logs["mean"] + logs["se"] ** 2 / 2))
    assert_allclose(sales["upper"], np.exp(logs["mean"] + 1.2815516 * logs["se"]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda new: new.drop(columns="week"), "no column 'week'"),
        (lambda new: new.drop(columns="lat"), "no column 'lat'"),
        (lambda new: new.drop(columns=["lon", "lat"]), "Coordinates are missing in rows 120, 121"),
        (lambda new: new.assign(market=1), "Market 1 was fitted at another location"),
        (lambda new: new.assign(lon=[-90, -91]), "More than one location"),
        (lambda new: new.assign(price=[1, 0]), "row 121: zero or negative price"),
        (lambda new: new.assign(price="cheap"), "must hold numbers"),
        (lambda new: new.assign(holiday=np.nan, week=11), "control 'holiday' is missing"),
        (lambda new: new.drop(columns="income"), "no column 'income'"),
        (lambda new: new.iloc[:0], "no rows"),
    ],
)
def test_bad_new_rows(rich, table, change, message):
    with pytest.raises(spm.InputError, match=message):
        rich.predict(change(table.iloc[120:122]))


def test_a_place_in_other_units_is_refused(build, quick, data):
    result = quick(build(geographic=False))
    with pytest.raises(spm.InputError, match="same units"):
        result.predict(data.iloc[:1].assign(market=99, lon=-9e4))


def test_a_new_level_of_a_category_is_named(build, quick, data):
    rows = data.assign(season=np.where(data["week"] > 5, "late", "early"))
    result = quick(build(rows, "log(sales) ~ log(price) + season", controls="season"))
    assert "season[T.late]" in result.params
    with pytest.raises(spm.InputError, match="new level 'winter'"):
        result.predict(rows.assign(season="winter"))


class TestHoldout:
    def test_the_table_says_which_parameters_were_used(self, result):
        table = result.holdout(size=3, repeats=4)
        assert list(table.index) == [
            *("full", "direct", "known_price", "no_interaction", "no_retailers"),
            *("near3", "near1", "average", "average_price"),
        ]
        assert set(table["parameters"]) == {"posterior means of all markets"}
        assert set(table["markets"]) == {3}
        zeros = {name: 0 for name in result.params.index if name.startswith("interaction")}
        other = result.holdout(size=3, repeats=4, params=zeros)
        assert other["mse"]["full"] == pytest.approx(table["mse"]["no_interaction"])
        assert other["parameters"]["full"].startswith("given, and otherwise")
        assert result.holdout(repeats=2, params=result.params)["parameters"]["full"] == "given"

    def test_predictors_match_dense_kriging(self, result, table):
        held, grid, values = np.array([1, 8]), result._grid, result.params
        rest, y, x = np.delete(np.arange(12), held), grid.response, grid.columns[1]
        shocks, intercepts, slopes, prices = (
            c[:12, :12] for c in true_covariances(result, table, values)
        )
        psi = dense.autoregression(values["rho"], 10)
        designs = [np.column_stack([np.ones(10), own]) for own in x]
        covs = np.array([np.linalg.inv(d.T @ np.linalg.solve(psi, d)) for d in designs])
        a, b = np.array(
            [
                c @ d.T @ np.linalg.solve(psi, own)
                for c, d, own in zip(covs, designs, y, strict=True)
            ]
        ).T[:, :, None]

        def krige(cov, own, free_mean=False):
            cov = cov + 1e6 * free_mean
            return cov[np.ix_(held, rest)] @ np.linalg.solve(cov[np.ix_(rest, rest)], own[rest])

        noise = covs[:, [0, 1], [0, 1]].T * shocks.diagonal()
        level = krige(intercepts + np.diag(noise[0]), a, True) + krige(shocks, y - a - b * x)
        slope = krige(slopes + np.diag(noise[1]), b, True)
        whole = intercepts + shocks / (1 - values["rho"] ** 2)
        whole += prices * values["log(price)"] ** 2 / (1 - values["rho[log(price)]"] ** 2)
        gaps = np.linalg.norm(grid.sites.points[held, None] - grid.sites.points[rest], axis=2)
        order = rest[np.argsort(gaps)]
        expected = {
            "full": level + slope * krige(prices, x),
            "direct": krige(whole, y, True),
            "known_price": level + slope * x[held],
            "near3": y[order[:, :3]].mean(axis=1),
            "near1": y[order[:, 0]],
            "average": y[rest].mean(axis=0),
            "average_price": a[rest].mean() + b[rest].mean() * x[held],
        }
        for low_rank in (False, True):
            model = holdout.Kriger(grid, sampling.make_layout(grid, low_rank), values)
            found = dict(zip(holdout.PREDICTORS, holdout._predict(3 * [model], held), strict=True))
            for name, predictions in expected.items():
                assert_allclose(found[name], predictions, atol=1e-5, err_msg=name)

    def test_a_refit_never_sees_the_held_out_markets(self, rich, monkeypatch):
        monkeypatch.setattr(holdout, "REFIT", holdout.Plan(3, 4, 0))
        held, predictions = np.array([0, 5]), []
        for shift in (0, 100):
            grid = rich._grid.take(np.arange(12))
            grid.response[held] += shift * np.arange(10)
            study = holdout.Study(grid, False, {}, True, {}, rich._estimates.parameters, {}, 0)
            layout = sampling.make_layout(grid, False)
            models = [holdout.Kriger(grid, layout, v) for v in holdout._refit(study, held, 0)]
            predictions.append(holdout._predict(models, held))
        for first, second in zip(*predictions, strict=True):
            assert_allclose(first, second, rtol=1e-10)

    def test_refits_give_one_answer_on_any_executor(self, result, monkeypatch):
        monkeypatch.setattr(holdout, "REFIT", holdout.Plan(10, 10, 0))
        here, plugged = result.holdout(repeats=2, refit=True), result.holdout(repeats=2)
        with ThreadPoolExecutor(2) as pool:
            assert_frame_equal(result.holdout(repeats=2, refit=True, executor=pool), here)
        assert set(here["parameters"]) == {"refitted without the held-out markets"}
        assert here["mse"]["full"] != plugged["mse"]["full"]
        assert here["mse"]["near3"] == pytest.approx(plugged["mse"]["near3"])

    @pytest.mark.parametrize(
        ("design", "axes", "span"),
        [("circle", [0, 1], 1600), ("east_west", [1], 800), ("north_south", [0], 800)],
    )
    def test_regions_have_their_shape(self, result, design, axes, span):
        points = result._grid.sites.points[:, axes]
        holdouts = holdout.draw_holdouts(result._grid, design, 800, 200, 0)
        widths = [np.linalg.norm(points[h, None] - points[h], axis=2).max() for h in holdouts]
        assert 0.7 * span < max(widths) <= span

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"design": "square"}, "design must be one of"),
            ({"size": 9}, "at most 8"),
            ({"size": 2.5}, "whole number"),
            ({"design": "circle", "size": 0.1}, "It is in km"),
            ({"design": "east_west", "size": 1e6}, "It is in km"),
            ({"repeats": 0}, "repeats"),
            ({"refit": "yes"}, "True or False"),
            ({"params": {"roh": 0.1}}, "Did you mean 'rho'"),
            ({"params": {"frequency[shock]": 2.4}}, "radians per unit of distance"),
        ],
    )
    def test_bad_arguments(self, result, options, message):
        with pytest.raises(spm.InputError, match=message):
            result.holdout(**{"repeats": 2} | options)
