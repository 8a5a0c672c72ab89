import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import spmarket as spm
from dense import normal
from dense import response as dense

TERMS = ["log(price)", "log(feature)", "log(display)"]


def voronoi(table):
    markets = table.drop_duplicates("market")
    return spm.Weights.voronoi(markets[["east", "north"]], markets["market"])


def test_moran_by_variable_and_period(build):
    whole = spm.simulate.response(periods=3)
    table, weights = whole.drop(index=[1, 7, 40]), voronoi(whole)
    tests = build(table).moran()
    assert list(tests.index) == [(v, t) for v in ["log(share)", *TERMS] for t in (1, 2, 3)]
    week = table[table["week"] == 2]
    expected = spm.moran(np.log(week.set_index("market")["price"]), weights)
    np.testing.assert_allclose(tests.loc[("log(price)", 2)].iloc[:3].astype(float), expected)

    # Anselin (1988), equations 8.7 to 8.9.
    data, w = dense.arrays(week, TERMS), weights.subset(week["market"]).matrix.toarray()
    maker = np.eye(len(w)) - data.regressors @ np.linalg.pinv(data.regressors)
    e, mw, freedom = maker @ data.y, maker @ w, len(w) - 4
    statistic, mean = e @ w @ e / (e @ e), np.trace(mw) / freedom
    second = np.trace(mw @ maker @ w.T) + np.trace(mw @ mw) + np.trace(mw) ** 2
    z = (statistic - mean) / np.sqrt(second / (freedom * (freedom + 2)) - mean**2)
    np.testing.assert_allclose(tests.loc["log(share)", ["I", "z"]].loc[2], [statistic, z])


def test_an_undefined_moran_says_why(build):
    table = spm.simulate.response(periods=4)
    table.loc[table["week"] == 1, "display"] = 1.0
    tests = build(table[(table["week"] < 4) | (table["market"] < 3)]).moran()
    assert tests.loc[("log(display)", 1), "note"] == "nothing varies"
    assert "too few" in tests.loc[("log(price)", 4), "note"]
    assert (tests["I"].isna() == (tests["note"] != "")).all()


def test_the_filter_removes_the_residuals_dependence(build):
    result = build(spm.simulate.response(markets=400, periods=4)).fit()
    assert result.moran(filtered=False).z > 10
    assert abs(result.moran().z) < 2


def test_the_endogeneity_test_finds_what_is_there(build):
    model = build(spm.simulate.response(markets=150, periods=8, variables=4))
    result = model.fit()
    tests = result.endogeneity_test()
    assert list(tests["p_value"] < 0.01) == [True, True, True, False, True]
    names = [f"endogeneity[{term}]" for term in tests.index[:-1]]
    gamma = result.params[names].to_numpy()
    joint = gamma @ np.linalg.solve(result.cov.loc[names, names], gamma)
    assert tuple(tests.loc["joint", ["statistic", "df"]]) == pytest.approx((joint, 4))
    ratio = 2 * (result.loglik - model.fit(fixed={names[3]: 0}).loglik)
    assert tests["statistic"].iloc[3] == pytest.approx(ratio, rel=0.05)


def test_variance_shares_and_bias_follow_the_paper(build):
    table = spm.simulate.response(periods=4, variables=1)
    result = build(table).fit()
    theta = dense.named(result.params, TERMS[:1])
    gamma = normal.autoregressive_cov(voronoi(table).matrix.toarray(), theta.lam[0])
    spatial = 4 * theta.a**2 * np.trace(gamma)
    temporal = 64 * dense.psi(theta, 4).diagonal().reshape(2, 4).sum(axis=1)
    shares = result.variance_shares()
    np.testing.assert_allclose(shares[["log(share)", "log(price)"]], spatial / (spatial + temporal))
    expected = shares["log(price)"] / result.params["endogeneity[log(price)]"]
    assert result.ols_bias()["log(price)"] == pytest.approx(expected)


def test_the_bias_of_several_variables_is_what_least_squares_shows(build):
    table = spm.simulate.response(markets=4000, periods=10, params={"lambda": 0.3})
    truth, data = table.attrs["params"], dense.arrays(table, TERMS)
    pooled = np.linalg.lstsq(data.regressors, data.y, rcond=None)[0][1:]
    bias = build(table).fit(fixed=truth).ols_bias()
    np.testing.assert_allclose(bias, pooled - [truth[term] for term in TERMS], rtol=0.15)


def test_compare_matches_each_estimator_on_its_own(build):
    whole = spm.simulate.response(markets=30, periods=9, variables=2)
    table, weights, terms = whole.drop(index=[2, 30, 77]), voronoi(whole), TERMS[:2]
    found = {"spatial": [], "ols": [], "iv": []}
    for first in (1, 3, 5):
        part = table[table["week"].between(first, first + 4)]
        data = dense.arrays(part, terms)
        links = weights.matrix.toarray()[np.ix_(data.market, data.market)]
        links = links * np.equal.outer(data.period, data.period)
        instruments = links @ data.regressors / links.sum(axis=1, keepdims=True)
        found["spatial"].append(build(part, weights=weights).fit().params[terms])
        found["ols"].append(np.linalg.lstsq(data.regressors, data.y, rcond=None)[0][1:])
        found["iv"].append(
            np.linalg.solve(instruments.T @ data.regressors, data.y @ instruments)[1:]
        )
    own = [dense.arrays(part, terms) for _, part in table.groupby("market")]
    within = [np.linalg.lstsq(data.regressors, data.y, rcond=None)[0][1:] for data in own]

    model = build(table)
    means = model.compare(window=5, step=2)
    assert (list(means.index), list(means.columns)) == (["within", *found], terms)
    np.testing.assert_allclose(means, [np.mean(v, axis=0) for v in (within, *found.values())])
    with ThreadPoolExecutor(2) as pool:
        each = model.compare(5, 2, by_window=True, executor=pool)
    assert list(each.loc["ols"].index) == [1, 3, 5]
    np.testing.assert_allclose(each[terms], np.concatenate(list(found.values())))


def test_compare_says_what_it_leaves_out(build):
    table = spm.simulate.response(periods=12, variables=2)
    table.loc[(table["week"] <= 4) | (table["market"] == 1), "feature"] = 1.0
    late = table["week"] > 8
    table.loc[late, "price"] = table[late].groupby("market")["price"].transform("first")
    with pytest.warns(spm.SpmarketWarning) as caught:
        means = build(table).compare(step=4)
        each = build(table).compare(step=4, by_window=True).loc["spatial"]
    text = " ".join(str(warning.message) for warning in caught)
    for part in ("1 of 3 windows cannot be fitted", "1 of 3 windows met", "'log(feature)' in 1"):
        assert part in text
    assert "zero in every usable row" in each["note"][1]
    assert "never changes" in each["note"][9]
    assert means.loc["spatial", "log(price)"] == pytest.approx(each["log(price)"][[5, 9]].mean())


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("log(price) + log(feature)", {"random_slopes": ["log(price)"]}),
        ("center(log(price)) + scale(feature)", {}),
        ("I(price - price.mean())", {}),
        ("log(price) + C(week)", {"controls": ["week"]}),
        ("log(price) + C(market % 2)", {"controls": ["C(market % 2)"]}),
    ],
)
@pytest.mark.filterwarnings("ignore::spmarket.DroppedRowsWarning")
def test_a_window_is_the_model_of_its_rows(right, options, build, reloaded):
    params = {"sigma_slope[log(price)]": 2.0} if "random_slopes" in options else {}
    table = spm.simulate.response(markets=40, periods=12, params=params)
    table.loc[[5, 11, 100], "share"] = 0.0
    weights, formula = voronoi(table), f"log(share) ~ {right}"
    table = table[(table["week"] != 4) & ((table["market"] != 7) | (table["week"] < 3))]
    table = table.sample(frac=1, random_state=0)
    window = build(table, formula, weights=weights, **options)._window(3, 6)
    rows = table[table["week"].between(4, 9)]
    expected = build(rows, formula, weights=weights, **options).fit()
    kept = window.fit() if ".mean()" in right else reloaded(window.fit())
    for result in (kept, pickle.loads(pickle.dumps(window)).fit()):
        pd.testing.assert_frame_equal(result.to_frame(), expected.to_frame(), rtol=1e-7)
        pd.testing.assert_series_equal(result.dropped["reason"], expected.dropped["reason"])
        pd.testing.assert_frame_equal(result.predict(rows), expected.predict(rows), rtol=1e-7)
        assert (result.nobs, result.loglik) == pytest.approx((expected.nobs, expected.loglik))


def test_windows_share_the_set_up_and_check_their_range(build):
    model = build(spm.simulate.response(periods=6))
    assert model._window(1, 4)._field is model._field
    assert model._window(1, 4)._window(1, 3).fit().loglik == model._window(2, 3).fit().loglik
    for call, message in [
        (lambda: model._window(3, 4), "passes the end"),
        (lambda: model.compare(window=7), "has 6 periods"),
        (lambda: model.compare(step=0), "step must be"),
        (lambda: model.compare(executor=4), "executor must be"),
    ]:
        with pytest.raises(spm.InputError, match=message):
            call()
