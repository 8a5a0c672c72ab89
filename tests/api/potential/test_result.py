import io
import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist

import spmarket as spm
from dense import potential as dense
from spmarket.potential.refits import draw_sales

XY, N = ["x", "y"], 76


def design(table):
    return np.column_stack([np.ones(len(table)), table["traffic"]])


@pytest.fixture(scope="module")
def table():
    """The last four outlets have no sales."""
    table = spm.simulate.potential(outlets=N + 4, seed=0)
    return table.assign(sales=table["sales"][:N]).set_index(table["outlet"].map("{:03}".format))


@pytest.fixture(scope="module")
def model(table):
    with pytest.warns(spm.DroppedRowsWarning):
        return spm.MarketPotential("sales ~ traffic", table, coords=XY)


@pytest.fixture(scope="module")
def result(model):
    return model.fit()


@pytest.fixture(scope="module")
def new():
    return spm.simulate.potential(outlets=80, seed=9)[[*XY, "traffic"]].rename(lambda i: i + 500)


@pytest.fixture(scope="module")
def potential(table):
    """The dense potential at some sites, and its covariance."""
    data = table[XY].to_numpy(), design(table)[:N], table["sales"].to_numpy()[:N]

    def at(sites, theta):
        field, cov = dense.krige(*data, theta, "exponential", sites[XY].to_numpy())
        return design(sites) @ theta[:2] + field, cov

    return at


def delta_variance(result, quantity):
    slopes = dense.jacobian(quantity, result.params.to_numpy(), np.arange(6))
    return np.einsum("ai,ab,bi->i", slopes, result.cov.to_numpy()[:6, :6], slopes)


@pytest.mark.parametrize("conditional", [False, True])
def test_predictions_are_dense_kriging(result, table, new, potential, conditional):
    def share(theta):
        return 1 / (1 + conditional * dense.rivalry(new[XY], table[XY], *theta[-2:]).sum(axis=1))

    def mean(theta):
        return potential(new, theta)[0] * share(theta)

    theta = result.params.to_numpy()
    variance = potential(new, theta)[1].diagonal() * share(theta) ** 2
    known = result.predict(new, conditional=conditional, uncertainty="plug-in")
    assert known.index.equals(new.index)
    np.testing.assert_allclose(
        known[["mean", "se"]].T, [mean(theta), variance**0.5], rtol=0, atol=1e-8
    )
    se = result.predict(new, conditional=conditional)["se"]
    np.testing.assert_allclose(se**2, variance + delta_variance(result, mean), rtol=1e-4)
    draws = result.bootstrap(5)
    spread = np.mean([(mean(row) - mean(theta)) ** 2 for row in draws.iloc[:, :7].to_numpy()], 0)
    se = result.predict(new, conditional=conditional, uncertainty=draws)["se"]
    np.testing.assert_allclose(se**2, variance + spread, rtol=1e-7)


def test_the_field_is_the_standardised_kriging(result, table, new, potential):
    theta = result.params.to_numpy()
    for sites, found in ((new, result.field(new[XY])), (table[:N], result.field())):
        mean, cov = potential(sites, theta)
        expected = np.array([mean - design(sites) @ theta[:2], cov.diagonal() ** 0.5]) / theta[3]
        np.testing.assert_allclose(found[["mean", "se"]].T, expected, atol=1e-8)


@pytest.mark.parametrize("options", [{}, {"neighbors": 6}])
def test_leaving_one_out_is_blanking_its_sales(model, result, table, options):
    fixed = model.fit(fixed=result.params, **options)
    share = dense.share(table[XY].to_numpy(), result.params["competition_range"])
    for i in (0, 41):
        blanked = table.assign(sales=table["sales"].mask(np.arange(N + 4) == i))
        with pytest.warns(spm.DroppedRowsWarning):
            other = spm.MarketPotential("sales ~ traffic", blanked, coords=XY)
        expected = other.fit(fixed=result.params, **options).predict(table.iloc[[i]]).iloc[0]
        np.testing.assert_allclose(fixed.predict().iloc[i], expected, rtol=1e-9)
        np.testing.assert_allclose(fixed.predict(conditional=True).iloc[i], expected * share[i])


def test_residuals_hold_the_field_until_it_is_filtered(result, table):
    share = dense.share(table[XY].to_numpy(), result.params["competition_range"])
    expected = table["sales"] / share - design(table) @ result.params[:2]
    pd.testing.assert_series_equal(result.residuals, expected[:N], check_names=False)
    assert result.moran(filtered=False).z > 3 and abs(result.moran().z) < 2


def test_what_if_moves_sales_as_shares_move(result, table, new, potential):
    theta, opened = result.params.to_numpy(), new.head(2)
    change = result.what_if(open=opened, close=["003", 78])
    assert change.index.tolist() == [*table.index, "new 500", "new 501"]
    running = (change["status"] != "closed").to_numpy()
    assert change.index[~running].tolist() == ["003", "078"]
    before = table["sales"].to_numpy().copy()
    before[N:] = potential(table[N:], theta)[0] * dense.share(table[XY].to_numpy(), theta[5])[N:]

    def shares(theta):
        result = np.zeros(N + 6)
        result[running] = dense.share(np.vstack([table[XY], opened[XY]])[running], theta[5])
        return result

    def after(theta):
        own = before / dense.share(table[XY].to_numpy(), theta[5])
        return np.append(own, potential(opened, theta)[0]) * shares(theta)

    np.testing.assert_allclose(change["before"], [*before, 0, 0], rtol=1e-10)
    np.testing.assert_allclose(change["after"], after(theta), rtol=1e-10)
    variance = delta_variance(result, after)
    variance[-2:] += potential(opened, theta)[1].diagonal() * shares(theta)[-2:] ** 2
    reach = change["upper"] - change["change"]
    np.testing.assert_allclose(reach, 1.959964 * variance**0.5, rtol=1e-4, atol=1e-7)
    for close in (table.loc[["003"]], table["outlet"] == 3, "003"):
        assert result.what_if(close=close).query("status == 'closed'").index.tolist() == ["003"]
    assert result.what_if(close=table.index)["after"].eq(0).all()
    np.testing.assert_allclose(result.what_if()["change"], 0, atol=1e-12)


@pytest.mark.parametrize("keep", [False, True])
@pytest.mark.parametrize("by", ["sales", "net_gain"])
def test_total_potential_is_the_dense_greedy_choice(result, table, new, potential, keep, by):
    theta, part = result.params.to_numpy(), slice(None if keep else 0)
    sites = result.total_potential(new, 12, 0.5, keep, by=by)
    outlets, today = table[XY].to_numpy()[part], result.what_if()["before"].to_numpy()[part]
    own, value = today / dense.share(outlets, theta[5]), potential(new, theta)[0]
    rows = dense.greedy(
        outlets, own, new[XY].to_numpy(), value, theta[5], 1, 12, 0.5, by != "sales"
    )
    assert sites.index.equals(new.index[rows]) and sites["outlets"].iloc[0] == len(outlets) + 1
    assert pdist(sites[XY]).min() >= 0.5 and (cdist(sites[XY], outlets) >= 0.5).all()

    def shares(theta):
        networks = [np.vstack([outlets, sites[XY][: k + 1]]) for k in range(12)]
        return np.array(
            [np.pad(dense.share(xy, theta[5]), (0, 11 - k)) for k, xy in enumerate(networks)]
        )

    def volume(theta):
        return shares(theta) @ np.append(
            today / dense.share(outlets, theta[5]), potential(sites, theta)[0]
        )

    np.testing.assert_allclose(sites["volume"], volume(theta), rtol=1e-10)
    np.testing.assert_allclose(sites["net_gain"].cumsum() + today.sum(), sites["volume"])
    weights = shares(theta)[:, len(outlets) :]
    variance = (weights @ potential(sites, theta)[1] @ weights.T).diagonal()
    np.testing.assert_allclose(sites["se"] ** 2, variance + delta_variance(result, volume), 1e-4)


def test_the_list_of_sites_ends_when_none_is_left(result, new):
    assert len(result.total_potential(new, 10**9)) == len(new)
    assert len(result.total_potential(new, 5, min_distance=100)) == 1
    assert result.total_potential(new, 5, min_distance=100, keep_existing=True).empty
    assert result.total_potential(new.assign(traffic=-100), 5).empty


def test_ranked_sites_agree_with_opening_each(result, new):
    ranked = result._rank_sites(new.assign(mean="mine"))
    assert ranked["mean"].is_monotonic_decreasing and ranked["mean_given"].eq("mine").all()
    for label in ranked.index[[0, -1]]:
        change = result.what_if(new.loc[[label]])
        expected = [*change.iloc[-1][["after", "lower", "upper"]], change["change"].sum()]
        np.testing.assert_allclose(
            ranked.loc[label, ["mean", "lower", "upper", "net_gain"]].tolist(), expected
        )


def test_the_profile_is_the_fit_at_each_range(model, result):
    profile = result.profile()
    assert profile["competition_range"].iloc[0] == 0 and profile["exact"].all()
    assert profile["loglik"].max() == pytest.approx(result.loglik, abs=1e-8)
    assert (
        result.profile([0.3])["loglik"].item() == model.fit(fixed={"competition_range": 0.3}).loglik
    )
    large = spm.MarketPotential("sales ~ traffic", spm.simulate.potential(outlets=510), coords=XY)
    large = large.fit(threads=1)
    rough, exact = (large.profile([0, 0.4], exact=flag) for flag in (None, True))
    assert not rough["exact"].any()
    np.testing.assert_allclose(rough["loglik"], exact["loglik"], atol=1.5)


def test_a_bootstrap_run_is_a_fit_to_simulated_sales_with_the_same_gaps(result, table):
    draws = result.bootstrap(45, seed=3, threads=2)
    sales = draw_sales(result._problem(), dict(result.params), 3, range(4000))
    rows = result._outlets.rows
    mean, cov = dense.moments(
        table[XY].to_numpy()[rows], design(table)[rows[:N]], result.params.to_numpy()
    )
    white = np.linalg.solve(np.linalg.cholesky(cov), (sales - mean).T)
    assert np.abs(white @ white.T / 4000 - np.eye(N)).max() < 0.1
    simulated = table.assign(sales=pd.Series(sales[44], table.index[rows[:N]]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", spm.SpmarketWarning)
        refit = spm.MarketPotential("sales ~ traffic", simulated, coords=XY).fit()
    np.testing.assert_allclose(draws.iloc[44, :7].tolist(), refit.params, rtol=1e-6)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        pd.testing.assert_frame_equal(result.bootstrap(45, seed=3, executor=pool), draws)
    pd.testing.assert_frame_equal(
        result.bootstrap(7, seed=3, threads=1), draws[:7], check_dtype=False
    )


def test_runs_at_a_bound_are_flagged_and_kept(real_data):
    stations = real_data("bay_bikeshare/stations.csv").query("city == 'San Francisco'")
    result = spm.MarketPotential("pickups ~ dock_count", stations, coords=("east", "north")).fit()
    draws, diameter = result.bootstrap(100), pdist(stations[["east", "north"]]).max()
    ends = draws["competition_range"].eq(0) | np.isclose(draws["competition_range"], diameter)
    assert len(draws) == 100 and draws["converged"].all() and ends.any()
    assert draws["at_bound"].equals(ends)
    assert draws["note"].str.contains("competition_range").equals(ends)


def test_the_test_finds_competition_even_if_the_fit_held_it(model, result):
    test = result.competition_test(19)
    with pytest.warns(spm.BoundaryWarning, match="no noise"):
        without = model.fit(fixed={"competition_range": 0})
    assert test.statistic == pytest.approx(2 * (result.loglik - without.loglik), abs=1e-6)
    assert test.p_value == 1 / 20 and without.competition_test(19) == test


@pytest.mark.parametrize("options", [{}, {"approximation": "vecchia", "method": "em"}])
def test_everything_survives_saving_and_pickling(model, new, reloaded, options):
    result = model.fit(fixed={"traffic": 25}, **options)

    def answers(r):
        tables = r.predict(), r.predict(new, conditional=True), r.field(new), r.profile([0.2])
        more = r.bootstrap(2), r.what_if(new[:1], "005"), r.total_potential(new, 3, 0, True)
        frames = [frame.to_csv() for frame in (*tables, *more, r._rank_sites(new))]
        return frames, r.summary(), r._finding(), r.moran(), r.competition_test(2)

    expected = answers(result)
    assert answers(reloaded(result)) == expected == answers(pickle.loads(pickle.dumps(result)))
    assert result.bootstrap(2)["traffic"].eq(25).all()


@pytest.mark.parametrize("kind", ["potential", "conditional", "field", "competition", "volume"])
def test_plots_draw_with_hostile_names(table, new, kind):
    names = {"x": "$x^{$", "sales": "$y_{$"}
    hostile = table[:N].rename(columns=names)
    result = spm.MarketPotential("`$y_{$` ~ traffic", hostile, coords=("$x^{$", "y")).fit()
    figure = result.plot(kind, sites=new.rename(columns=names) if kind == "conditional" else None)
    figure.savefig(io.BytesIO(), dpi=30)
    axes = figure.axes[0]
    assert axes.get_xlabel() and axes.get_ylabel() and (figure.legends or axes.get_legend())
    assert (axes.get_aspect() == 1) == (kind not in ("competition", "volume"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r, new: r.predict(new[XY]), "no column 'traffic'"),
        (lambda r, new: r.predict(new.assign(x=np.nan)), "Coordinates are missing"),
        (lambda r, new: r.predict(new, uncertainty=True), "uncertainty must be"),
        (lambda r, new: r.predict(new, uncertainty=new), "uncertainty lacks"),
        (lambda r, new: r.predict(new, conditional="yes"), "True or False"),
        (lambda r, new: r.predict(new, level=95), "level"),
        (lambda r, new: r.what_if(close=["999"]), "no outlet"),
        (lambda r, new: r.what_if(close=[True, False]), "labels"),
        (lambda r, new: r.what_if(open=[(1, 2)]), "open must be"),
        (lambda r, new: r.total_potential(new, 0), "max_outlets"),
        (lambda r, new: r.total_potential(new, 3, -1), "min_distance"),
        (lambda r, new: r.total_potential(new, 3, by="profit"), "by must be"),
        (lambda r, new: r.bootstrap(0), "n must be"),
        (lambda r, new: r.bootstrap(2, executor=4), "executor"),
        (lambda r, new: r.profile([-1]), "must lie in"),
        (lambda r, new: r.plot("map"), "kind must be"),
    ],
)
def test_bad_input_names_its_cause(result, new, call, message):
    with pytest.raises(spm.InputError, match=message):
        call(result, new)


def test_a_repeated_label_cannot_be_closed_and_a_new_level_cannot_be_predicted(table, new):
    table = table[:N].assign(kind=np.resize(["a", "b"], N)).set_axis([1, *range(1, N)])
    result = spm.MarketPotential("sales ~ traffic + kind", table, coords=XY).fit()
    with pytest.raises(spm.InputError, match="several outlets"):
        result.what_if(close=1)
    with pytest.raises(spm.InputError, match="new level 'c'"):
        result.predict(new.assign(kind="c"))
