import io
import pickle

import numpy as np
import pandas as pd
import pytest

import spmarket as spm
from dense import normal
from dense import response as dense

TERMS, SLOPED = ["log(price)", "log(feature)"], ["log(price)"]


def simulated(markets=14, periods=8):
    params = {"sigma_slope[log(price)]": 2.0}
    return spm.simulate.response(
        markets=markets, periods=periods, variables=2, params=params, seed=2
    )


def voronoi(table):
    markets = table.drop_duplicates("market")
    return spm.Weights.voronoi(markets[["east", "north"]], markets["market"])


def krige(result, fitted, new, w):
    """Each new row's y, given all of the fitted x and the y of every other cell."""
    n, both = len(fitted), pd.concat([fitted, new])
    data, theta = dense.arrays(both, TERMS, SLOPED), dense.named(result.params, TERMS, SLOPED)
    varying = data.varying - data.varying[:n].mean(axis=0)
    cov = dense.omega(theta, w, data.market, data.period, varying)
    design = np.zeros((3 * len(both), 5))
    design[: len(both), :3] = data.regressors
    design[len(both) :, 3:] = np.kron(np.eye(2), np.ones((len(both), 1)))
    values = np.concatenate([data.y, data.marketing.T.ravel()])
    names = ["Intercept", *TERMS, *(f"mean[{term}]" for term in TERMS)]
    linear = result.params[names].to_numpy(), result.cov.loc[names, names].to_numpy()
    known_x = np.concatenate([j * len(both) + np.arange(n) for j in (1, 2)])
    rows = []
    for row in range(n, len(both)):
        other = (data.market[:n] != data.market[row]) | (data.period[:n] != data.period[row])
        seen = np.append(np.flatnonzero(other), known_x)
        mean, spread = normal.krige(design, values, cov, *linear, seen, [row])
        rows.append([mean[0], np.sqrt(spread[0, 0])])
    return rows


@pytest.mark.parametrize("structure", ["full", "temporal", "independent"])
def test_predictions_match_dense_kriging(structure, backend, build):
    whole = simulated()
    kept = whole["week"].between(2, 7) & (whole["market"] != 5) & (whole.index % 7 != 3)
    fitted, weights = whole[kept].sample(frac=1, random_state=0), voronoi(whole)
    result = build(fitted, weights=weights, structure=structure).fit()
    # Earlier, later and skipped periods, an unobserved market, and fitted cells at other prices.
    new = pd.concat([whole[~kept][::2], fitted[:8].assign(price=1.1), fitted[8:16]])
    predicted = result.predict(new.drop(columns="share"))
    assert predicted.index.equals(new.index)
    expected = krige(result, fitted, new, weights.matrix.toarray())
    np.testing.assert_allclose(predicted[["mean", "se"]], expected, rtol=1e-8)
    pd.testing.assert_frame_equal(result.predict(), result.predict(fitted))


def test_new_markets_join_the_voronoi_neighbours(build):
    whole = simulated()
    fitted, new = whole[whole["market"] <= 12], whole[whole["market"] > 12]
    result = build(fitted).fit()
    predicted = result.predict(pd.concat([new, fitted]))
    expected = krige(result, fitted, new, voronoi(whole).matrix.toarray())
    np.testing.assert_allclose(predicted[["mean", "se"]][: len(new)], expected, rtol=1e-8)
    pd.testing.assert_frame_equal(predicted[len(new) :], result.predict())
    shares = result.predict(new, original_scale=True)
    np.testing.assert_allclose(shares["mean"], [np.exp(m + s * s / 2) for m, s in expected])


def test_baselines_and_slopes_are_conditional_means(build):
    table = simulated()
    result = build(table).fit()
    data, theta = dense.arrays(table, TERMS, SLOPED), dense.named(result.params, TERMS, SLOPED)
    w = voronoi(table).matrix.toarray()
    errors = dense.errors(theta, data.y, data.regressors, data.marketing)
    weighted = np.linalg.solve(
        dense.omega(theta, w, data.market, data.period, data.varying), errors
    )
    member = np.eye(14)[data.market]
    mu = normal.autoregressive_cov(w, theta.lam[0]) @ np.kron(theta.a, member.T) @ weighted
    np.testing.assert_allclose(result.baseline, theta.beta[0] + theta.a[0] * mu)
    assert list(result.baseline.index) == list(range(1, 15))
    own = theta.sigma_slope[0] ** 2 * (member * data.varying).T @ weighted[: len(table)]
    np.testing.assert_allclose(result.slopes["log(price)"], theta.beta[1] + own)
    assert (result.slopes["log(feature)"] == theta.beta[2]).all()


def test_rows_that_cannot_be_placed_are_refused(build):
    table = simulated()
    result, new = build(table).fit(), table[:2]
    for rows, message in [
        (new.assign(market=99).drop(columns=["east", "north"]), "does not know market 99"),
        (new.assign(market=[1, None]), "market is missing"),
        (new.drop(columns="week"), "no column 'week'"),
        (new.assign(week="2024-01-07"), "periods like"),
        (new.assign(price=0.0), "under a log"),
    ]:
        with pytest.raises(spm.InputError, match=message):
            result.predict(rows)
    with pytest.raises(spm.InputError, match="weights lack 1 id"):
        build(table, weights=voronoi(table)).fit().predict(new.assign(market=99))


def test_saved_and_pickled_results_offer_everything(build, reloaded):
    table = simulated(30, 10)
    table["week"] = pd.Timestamp("2024-01-07") + pd.to_timedelta(7 * table["week"], "D")
    model = build(table[:270])
    result = model.fit()
    copies = (
        reloaded(result),
        pickle.loads(pickle.dumps(result)),
        pickle.loads(pickle.dumps(model)).fit(),
    )
    for copy in copies:
        pd.testing.assert_frame_equal(copy.predict(table[250:]), result.predict(table[250:]))
        pd.testing.assert_frame_equal(copy.endogeneity_test(), result.endogeneity_test())
        pd.testing.assert_series_equal(copy.baseline, result.baseline)
        pd.testing.assert_series_equal(copy.ols_bias(), result.ols_bias())
        assert (copy.summary(), copy._finding()) == (result.summary(), result._finding())
        assert copy.moran() == result.moran()
    drawn = copies[0].plot("windows").axes[0].lines[1].get_ydata()
    np.testing.assert_allclose(drawn, model.compare(by_window=True).loc["spatial"]["log(price)"])


def test_every_plot_draws_with_a_user_s_text_inert(build):
    table = simulated(20, 8).rename(columns={"price": r"$\bad$", "week": r"$\worse$"})
    formula = r"log(share) ~ log(`$\bad$`) + log(feature)"
    result = build(table, formula, time=r"$\worse$", random_slopes=[r"$\bad$"]).fit()
    assert list(result._plots()) == ["response", "windows", "baseline", "slopes", "residuals"]
    for kind in result._plots():
        image = io.BytesIO()
        result.plot(kind).savefig(image, format="png", dpi=30)
        assert image.tell() > 1000


def test_the_finding_names_the_bias(build):
    table = spm.simulate.response(variables=1)
    assert "log(price) is lower" in build(table).fit()._finding()
    assert "not allowed for" in build(table, structure="temporal").fit()._finding()
