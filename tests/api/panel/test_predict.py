import pickle

import numpy as np
import pandas as pd
import pytest

import spmarket as spm
from dense import normal
from dense.panel_cases import MODELS, make_case
from spcore.panel.prediction import PanelKriging

pytestmark = pytest.mark.filterwarnings("ignore::spmarket.DroppedRowsWarning")


def strong_case(kind, weights="directed", **options):
    return make_case(kind, weights, params={f"sigma_{kind}": 0.5}, **options)


def coefficients(result):
    return result.params[:3].to_numpy(), result.cov.to_numpy()[:3, :3]


def assert_kriged(case, result, seen, unseen):
    cov = case.fitted_cov(result)
    mean, spread = normal.krige(case.x, case.y, cov, *coefficients(result), seen, unseen)
    new = case.table.iloc[unseen].drop(columns=case.response)
    predicted = result.predict(new)
    assert predicted.index.equals(new.index)
    np.testing.assert_allclose(predicted["mean"], mean, rtol=1e-8)
    np.testing.assert_allclose(predicted["se"] ** 2, spread.diagonal(), rtol=1e-8)
    original = result.predict(new, original_scale=True)
    np.testing.assert_allclose(original["mean"], np.exp(mean + spread.diagonal() / 2), rtol=1e-8)


@pytest.mark.parametrize("missing", [0.0, 0.06])
@pytest.mark.parametrize("kind", MODELS)
def test_leave_one_out_matches_dense_kriging(kind, missing, backend):
    case = strong_case(kind, missing=missing)
    result = case.model().fit()
    cov, predicted = case.fitted_cov(result), result.predict()
    for place, row in enumerate(case.seen):
        others = np.delete(case.seen, place)
        mean, spread = normal.krige(case.x, case.y, cov, *coefficients(result), others, [row])
        wanted = [mean[0], spread[0, 0] ** 0.5]
        np.testing.assert_allclose(predicted.iloc[place, :2], wanted, rtol=1e-8)
    pd.testing.assert_frame_equal(result.predict(case.table).loc[predicted.index], predicted)
    pd.testing.assert_frame_equal(result.predict(case.table.iloc[case.seen[:2]]), predicted[:2])


@pytest.mark.parametrize("weights", ["directed", "binary", "islands"])
@pytest.mark.parametrize("kind", MODELS)
def test_missing_cells_later_periods_and_new_groups_match_dense_kriging(kind, weights, backend):
    case = strong_case(kind, weights, missing=0.1, periods=6)
    fitted = ((case.table["period"] <= 4) & (case.table[kind] != 2)).to_numpy()
    result = case.model(case.table[fitted]).fit()
    seen = np.flatnonzero(fitted & np.isfinite(case.y))
    assert_kriged(case, result, seen, np.setdiff1d(np.arange(len(fitted)), seen))


def test_a_new_store_alone_gets_the_whole_effects_variance():
    case = strong_case("store")
    new = (case.table["store"] == 2).to_numpy()
    result = case.model(case.table[~new]).fit()
    assert_kriged(case, result, np.flatnonzero(~new), np.flatnonzero(new))
    assert (result.predict(case.table[new])["se"] > result.params["sigma_store"]).all()


@pytest.mark.parametrize("kind", MODELS)
def test_new_places_join_the_map(kind):
    case = strong_case(kind, "voronoi")
    new = case.table[case.place].isin([3, 7]).to_numpy()
    result = case.model(case.table[~new], coords=("x", "y")).fit()
    assert_kriged(case, result, np.flatnonzero(~new), np.flatnonzero(new))
    with pytest.raises(spm.InputError, match="fit does not know"):
        result.predict(case.table[new].assign(x=np.nan))
    with pytest.raises(spm.InputError, match="lack 1 id of the data: 999.*Refit"):
        case.model().fit().predict(case.table[:1].assign(**{case.place: 999}))


@pytest.mark.parametrize("kind", MODELS)
def test_random_effects_match_dense_algebra(kind, backend):
    case = strong_case(kind, missing=0.1)
    case.table.loc[case.table[kind] == 2, case.response] = np.nan
    result, seen = case.model().fit(), case.seen
    effects, (beta, beta_cov) = result.random_effects, coefficients(result)
    variance = result.params[case.effect] ** 2
    linked = variance * np.equal.outer(effects.index.to_numpy(), case.table[kind].to_numpy()[seen])
    gain = linked @ np.linalg.inv(case.fitted_cov(result)[np.ix_(seen, seen)])
    errors, lever = case.y[seen] - case.x[seen] @ beta, gain @ case.x[seen]
    spread = variance - np.diag(gain @ linked.T - lever @ beta_cov @ lever.T)
    assert effects.index.name == kind and list(effects.index) == sorted(set(case.table[kind]))
    np.testing.assert_allclose(effects["mean"], gain @ errors, atol=1e-10)
    np.testing.assert_allclose(effects["se"] ** 2, spread, rtol=1e-8)
    own = effects["mean"][case.table[kind].iloc[seen]].to_numpy()
    np.testing.assert_allclose(result.residuals, errors - own, atol=1e-10)


@pytest.mark.parametrize("kind", MODELS)
def test_saved_and_pickled_results_work_as_before(kind, reloaded):
    case = strong_case(kind, missing=0.05)
    table = case.table.assign(period=pd.to_datetime(7 * case.table["period"], unit="D"))
    table[kind] = "no. " + table[kind].astype(str)
    model = case.model(table[table["period"] < table["period"].max()], coords=("x", "y"))
    result = model.fit()
    result.predict()
    copies = reloaded(result), *pickle.loads(pickle.dumps((result, model)))
    for copy in (*copies[:2], copies[2].fit()):
        pd.testing.assert_frame_equal(copy.predict(table), result.predict(table), check_exact=True)
        pd.testing.assert_frame_equal(copy.random_effects, result.random_effects)
        assert copy.summary() == result.summary() and copy._finding() == result._finding()
        assert copy.spatial_test() == result.spatial_test() and copy.moran() == result.moran()


@pytest.mark.parametrize("kind", MODELS)
def test_plots_draw_and_keep_text_inert(kind, reloaded):
    case = strong_case(kind, missing=0.05)
    table = case.table.assign(**{kind: r"$\bad" + case.table[kind].astype(str) + "$"})
    result = reloaded(case.model(table, coords=("x", "y")).fit())
    assert list(result._plots()) == ["random_effects", "residuals", "ranking", "moran"]
    for name in result._plots():
        result.plot(name).draw_without_rendering()
    shaded = result.plot().axes[0].collections[-1].get_array()
    np.testing.assert_array_equal(shaded, result.random_effects["mean"])
    assert list(case.model().fit()._plots()) == ["ranking", "moran"]


def test_a_variance_lost_to_rounding_is_an_error(monkeypatch):
    result = strong_case("store").model().fit()
    monkeypatch.setattr(PanelKriging, "_own_precision", lambda _, cells: np.full(len(cells), -1e-9))
    with pytest.raises(spm.InputError, match="so near its bound"):
        result.predict()
