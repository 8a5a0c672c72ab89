import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import spmarket as spm
from dense import normal, panel

PARTS = {"penetration": spm.SpatialPanel, "visits": spm.StorePanel, "spend": spm.StorePanel}


def fit_programme(table, attrs, **formulas):
    formulas = attrs["formula"] | formulas
    fits = {
        name: model(formulas[name], table, **attrs["arguments"][name]).fit()
        for name, model in PARTS.items()
    }
    return spm.LoyaltySales(**fits, households="households")


@pytest.fixture(scope="module")
def programme():
    """The table, its rows of two stores not yet open, and the fit to the others."""
    table = spm.simulate.loyalty_sales(stores=14, zones=8, periods=3)
    new = table["store"] <= 2
    return table, table[new], fit_programme(table[~new], table.attrs)


def test_rows_match_a_simulation_of_the_three_predictions(programme):
    table, new, sales = programme
    rows, rng = pd.concat([new[:3], table[-3:]]), np.random.default_rng(0)
    share, visits, spend = (
        rng.normal(*getattr(sales, name).predict(rows)[["mean", "se"]].T.to_numpy(), (400_000, 6))
        for name in PARTS
    )
    draws = rows["households"].to_numpy() * expit(share) * np.exp(visits + spend)
    predicted = sales.predict(rows, level=0.9)
    assert predicted.index.equals(rows.index)
    wanted = [draws.mean(axis=0), draws.std(axis=0), *np.quantile(draws, [0.05, 0.95], axis=0)]
    np.testing.assert_allclose(predicted.T, wanted, rtol=0.01)
    means = [getattr(sales, name).predict(rows, original_scale=True)["mean"] for name in PARTS]
    np.testing.assert_allclose(predicted["mean"], rows["households"] * np.prod(means, axis=0))


def test_totals_match_draws_from_the_dense_joint_distribution(programme):
    table, _, sales = programme
    table = table[table["store"] > 2]
    zones = table.groupby("zone")[["x", "y"]].first()
    w = spm.Weights.voronoi(zones, zones.index).matrix.toarray()
    zone = zones.index.get_indexer(table["zone"])
    store, period = table[["store", "period"]].T.to_numpy()
    chosen = (store == 3) | ((store == 4) & (period > 1))
    rng, product = np.random.default_rng(0), table["households"].to_numpy()[chosen]
    for name in PARTS:
        result = getattr(sales, name)
        lam, sigma, effect = result.params[-3:]
        if name == "penetration":
            cov, undo = panel.unit_cov(w, zone, period, lam, (effect / sigma) ** 2), expit
        else:
            cov, undo = panel.store_cov(w, store, period, zone, lam, (effect / sigma) ** 2), np.exp
        fitted = result._design.x, result._design.y, sigma**2 * cov, *result._coefficients
        joint = normal.krige(*fitted, np.flatnonzero(~chosen), np.flatnonzero(chosen))
        product = product * undo(rng.multivariate_normal(*joint, 60_000))
    draws = pd.DataFrame(product.T).groupby(store[chosen]).sum().to_numpy()
    wanted = [draws.mean(axis=1), draws.std(axis=1), *np.quantile(draws, [0.025, 0.975], axis=1)]
    totals = sales.totals(table[chosen], draws=40_000)
    assert totals.index.name == "store" and list(totals.index) == [3, 4]
    np.testing.assert_allclose(totals.T, wanted, rtol=0.02)


def test_totals_add_up_and_ignore_row_order(programme):
    _, new, sales = programme
    totals = sales.totals(new, by=["store", "period"], draws=200)
    summed = sales.predict(new)["mean"].groupby([new["store"], new["period"]]).sum()
    pd.testing.assert_series_equal(totals["mean"], summed)
    pd.testing.assert_frame_equal(
        sales.totals(new[::-1], by=["store", "period"], draws=200), totals
    )
    assert not sales.totals(new, by=["store", "period"], draws=200, seed=1).equals(totals)


def test_held_out_stores_are_forecast_without_bias_and_covered():
    table = spm.simulate.loyalty_sales(stores=500, zones=8, periods=3)
    new = table[table["store"] > 250]
    sales = fit_programme(table.drop(new.index), table.attrs)
    actual, totals = new.groupby("store")["sales"].sum(), sales.totals(new, draws=500)
    rows = sales.predict(new)
    assert (actual / totals["mean"]).mean() == pytest.approx(1, abs=0.06)
    assert 0.92 <= actual.between(totals["lower"], totals["upper"]).mean() <= 0.98
    assert 0.93 <= new["sales"].between(rows["lower"], rows["upper"]).mean() <= 0.97


def test_the_base_of_a_logarithm_and_the_currency_change_nothing(programme):
    table, new, sales = programme
    formulas = table.attrs["formula"]
    other = fit_programme(
        table.drop(new.index).assign(spend=lambda t: 100 * t["spend"]),
        table.attrs,
        visits=formulas["visits"].replace("log(visits)", "log10(visits)"),
    )
    np.testing.assert_allclose(other.predict(new), 100 * sales.predict(new), rtol=1e-6)
    np.testing.assert_allclose(other.totals(new), 100 * sales.totals(new), rtol=1e-6)


def test_it_pickles_and_takes_saved_results(programme, reloaded):
    _, new, sales = programme
    saved = dataclasses.replace(sales, **{name: reloaded(getattr(sales, name)) for name in PARTS})
    for copy in (saved, pickle.loads(pickle.dumps(sales))):
        pd.testing.assert_frame_equal(copy.predict(new), sales.predict(new))


def test_a_zone_without_households_has_no_sales(programme):
    _, new, sales = programme
    assert (sales.predict(new.assign(households=0)) == 0).all(axis=None)


def test_bad_input_names_the_cause(programme):
    table, new, sales = programme
    levels = spm.StorePanel("spend ~ income", table, **table.attrs["arguments"]["spend"])
    for change, message in [
        ({"penetration": sales.visits}, "penetration must be the result of spm.SpatialPanel"),
        ({"spend": levels}, r"spend must be the result of spm.StorePanel\(...\).fit"),
        ({"spend": levels.fit()}, r"such as log\(spend\)"),
        ({"households": table["households"]}, "name of a column"),
    ]:
        with pytest.raises(spm.InputError, match=message):
            dataclasses.replace(sales, **change)
    for call, message in [
        (lambda: sales.predict(new.drop(columns="households")), "no column 'households'"),
        (lambda: sales.predict(new.assign(households=-1)), "missing or negative"),
        (lambda: sales.predict(new.assign(distance=0)), "zero or negative distance"),
        (lambda: sales.predict(new, level=95), "between 0 and 1"),
        (lambda: sales.totals(pd.concat([new, new[:1]])), "repeated"),
        (lambda: sales.totals(new, by="stor"), "Did you mean 'store'"),
        (lambda: sales.totals(new, draws=5), "at least 100"),
        (lambda: spm.simulate.loyalty_sales(params={"lambda": 0.5}), "'penetration'"),
        (lambda: spm.simulate.store_panel(missing=1), "a share"),
    ]:
        with pytest.raises(spm.InputError, match=message):
            call()
