import numpy as np
import pandas as pd
import pytest

import spmarket as spm
from dense.panel_cases import MODELS, make_case
from spmarket import runtime

COORDS = {"coords": ("x", "y")}


@pytest.fixture(params=MODELS)
def case(request):
    return make_case(request.param, params={f"sigma_{request.param}": 0.5})


def assert_same(one, other):
    assert one.loglik == pytest.approx(other.loglik, abs=1e-8)
    np.testing.assert_allclose(one.params, other.params, rtol=1e-6)
    np.testing.assert_allclose(one.std_errors, other.std_errors, rtol=1e-4)


def test_row_order_index_and_the_order_of_the_weights_change_nothing(case):
    before, result = case.table.copy(), case.model().fit()
    order = np.random.default_rng(0).permutation(len(before))
    shuffled = before.iloc[order].set_axis([0] * len(before))
    other = case.model(shuffled, weights=case.weights.subset(case.weights.ids[::-1])).fit()
    assert_same(other, result)
    np.testing.assert_allclose(other.predict(), result.predict().iloc[order], rtol=1e-6)
    pd.testing.assert_frame_equal(case.table, before)


@pytest.mark.parametrize("spell", [str, float, "{:05}".format])
def test_ids_match_however_they_are_spelled(case, spell):
    keys = {name: case.table[name].map(spell) for name in {case.kind, case.place}}
    result, plain = case.model(case.table.assign(**keys)).fit(), case.model().fit()
    assert_same(result, plain)
    assert result.random_effects.index[0] == spell(1)
    np.testing.assert_allclose(result.predict(case.table), plain.predict(), rtol=1e-6)


def test_dates_with_a_gap_and_a_stray_day_give_the_same_fit(case):
    dates = {1: "24/12/2023", 2: "01/01/2024", 3: "14/01/2024", 4: "21/01/2024"}
    table = case.table.assign(period=case.table["period"].map(dates))
    result, plain = case.model(table).fit(), case.model().fit()
    assert_same(result, plain)
    last = table[case.table["period"] == 4]
    for date in ("07/01/2024", "04/02/2024"):
        later = plain.predict(last.assign(period=9))
        np.testing.assert_allclose(result.predict(last.assign(period=date)), later, rtol=1e-6)
    with pytest.raises(spm.InputError, match="between periods"):
        result.predict(last.assign(period="31/01/2024"))


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_units_change_only_units(case, factor):
    keys = {name: name for name in {case.kind, case.place}} | {"time": "period"} | COORDS
    model = spm.SpatialPanel if case.kind == "unit" else spm.StorePanel
    table = case.table.assign(v=np.log(case.table[case.response]))
    scaled = table.assign(v=factor * table["v"], income=table["income"] / factor)
    scaled[["x", "y"]] = 1000 * table[["x", "y"]] + 5e6
    one, other = (model("v ~ income", data, **keys).fit() for data in (table, scaled))
    scales = np.array([factor, factor**2, 1, factor, factor])
    np.testing.assert_allclose(other.params / scales, one.params, rtol=1e-6)
    np.testing.assert_allclose(other.std_errors / scales, one.std_errors, rtol=1e-4)


def test_unusable_rows_are_unobserved_cells(case):
    table, blank = case.table.copy(), case.table.copy()
    rows = table.index[:4]
    table.loc[rows[:3], case.response], table.loc[rows[3], "income"] = [0, -1, np.nan], np.nan
    blank.loc[rows, case.response] = np.nan
    with pytest.warns(spm.DroppedRowsWarning, match="4 of .* unobserved") as caught:
        result = case.model(table).fit()
    assert len(caught) == 1 and list(result.dropped.index) == list(rows)
    with pytest.warns(spm.DroppedRowsWarning):
        assert_same(result, case.model(blank).fit())
    # A unit's absent row is unobserved too; a zone's absent row changes the trade area.
    gap = abs(case.model(table.drop(rows)).fit().loglik - result.loglik)
    assert gap < 1e-9 if case.kind == "unit" else gap > 1e-3


def test_rows_without_a_key_are_dropped(case):
    extra = case.table[:2].assign(period=[np.nan, 1], **{case.place: [1, np.nan]})
    with pytest.warns(spm.DroppedRowsWarning, match=f"missing {case.place}"):
        result = case.model(pd.concat([extra, case.table])).fit()
    assert_same(result, case.model().fit())
    assert list(result.dropped["reason"]) == ["missing period", f"missing {case.place}"]


def test_a_share_of_zero_or_one_is_unobserved():
    table = spm.simulate.loyalty_sales(stores=4, zones=10)
    table.loc[:1, "penetration"] = [0.0, 1.0]
    formula, arguments = (table.attrs[key]["penetration"] for key in ("formula", "arguments"))
    with pytest.warns(spm.DroppedRowsWarning, match="2 with penetration not between 0 and 1"):
        result = spm.SpatialPanel(formula, table, **arguments).fit()
    assert result.predict(table[:2], original_scale=True)["mean"].between(0.001, 0.9).all()


def test_units_without_data_stay_in_the_weights():
    case = make_case("unit")
    result = case.model(case.table[case.table["unit"] > 2]).fit()
    assert "2 places without data: kept, unobserved" in result.summary()
    assert len(result.random_effects) == 25


def test_bad_tables_name_the_cause(case):
    table = case.table
    moved = table.assign(x=table["x"] + (table["period"] == 1))
    lasting = table.assign(**{case.response: table[case.kind] + 1.0})
    for data, arguments, message in [
        (pd.concat([table, table[:1]]), {}, "repeated.*period"),
        (table, {"weights": case.weights.subset(case.weights.ids[1:])}, "lack 1 id of the data: 1"),
        (table, {"weights": case.weights.matrix}, "by id"),
        (table, {"weights": None}, "pass weights="),
        (moved, COORDS, f"More than one location is given for {case.place}"),
        (table.assign(y=table["y"] + 100), COORDS | {"geographic": True}, "latitude"),
        (table, COORDS | {"time": "perod"}, "Did you mean 'period'"),
        (table, COORDS | {"time": case.place}, "a column of its own"),
        (table.assign(income=2.0), {}, "collinear"),
        (table.assign(**{case.response: 1.5}), {}, "constant"),
        (lasting, {}, f"never changes within a {case.kind}"),
        (table[:5], {}, "Too few rows"),
    ]:
        with pytest.raises(spm.InputError, match=message):
            case.model(data, **arguments)


def test_bad_parameters_name_the_cause(case):
    model = case.model()
    for fixed, message in [
        ({"lambda": 1.0}, "lambda must lie in"),
        ({case.effect: -1}, "must lie in"),
        ({"sigma": 0}, "must lie in"),
        ({"lamda": 0}, "Did you mean 'lambda'"),
    ]:
        with pytest.raises(spm.InputError, match=message):
            model.fit(fixed=fixed)
    with pytest.raises(spm.InputError, match="lacks"):
        model.loglik({"lambda": 0.1})
    with pytest.raises(spm.InputError, match="lambda must lie in"):
        model.loglik({**model.fit().params, "lambda": 1.2})


def test_period_dummies_and_their_new_levels():
    table = spm.simulate.spatial_panel(units=40, periods=4).rename(columns={"price": "sigma_unit"})
    arguments = table.attrs["arguments"]
    result = spm.SpatialPanel("log(sales) ~ C(period) + sigma_unit", table, **arguments).fit()
    assert "beta[sigma_unit]" in result.params
    with pytest.raises(spm.InputError, match="new level 5"):
        result.predict(table.assign(period=5))
    with pytest.raises(spm.InputError, match="collinear"):
        spm.SpatialPanel("log(sales) ~ C(period) + I(2 * period)", table, **arguments)
    with pytest.raises(spm.InputError, match="unit is missing"):
        result.predict(table.assign(unit=np.nan))


def test_without_neighbours_lambda_is_held_at_zero(case):
    alone = spm.Weights(0 * case.weights.matrix, case.weights.ids)
    with pytest.warns(spm.IdentificationWarning, match="lambda is held at 0"):
        result = case.model(weights=alone).fit()
    assert_same(result, case.model().fit(fixed={"lambda": 0}))
    assert np.isfinite(result.predict()).all(axis=None)
    with pytest.raises(spm.InputError, match="neighbouring cells"):
        result.moran()


def test_one_period_is_a_spatial_error_model_with_a_warning():
    table = spm.simulate.spatial_panel(units=200, periods=1)
    with pytest.warns(spm.IdentificationWarning, match="No unit has more than one row"):
        model = spm.SpatialPanel(table.attrs["formula"], table, **table.attrs["arguments"])
    plain = spm.SpatialError(table.attrs["formula"], table, **COORDS).fit()
    result = model.fit(fixed={"sigma_unit": 0})
    assert result.loglik == pytest.approx(plain.loglik, abs=1e-8)
    np.testing.assert_allclose(result.predict(), plain.predict(), rtol=1e-5)
    with pytest.warns(spm.SpmarketWarning) as caught:
        flat = model.fit(fixed={"lambda": 0})
    assert "sigma_unit" in str(caught[0].message) and np.isnan(flat.std_errors["sigma_unit"])


def test_one_store_has_no_effect_beside_the_intercept():
    table = spm.simulate.store_panel(stores=1)
    with pytest.warns(spm.BoundaryWarning, match="sigma_store"):
        result = spm.StorePanel("log(visits) ~ distance", table, **table.attrs["arguments"]).fit()
    assert result.params["sigma_store"] == 0


def test_a_shock_common_to_a_period_pushes_lambda_to_its_bound():
    table = spm.simulate.spatial_panel(units=30, periods=6)
    table["v"] = np.log(table["sales"]) + 1e4 * np.sin(table["period"])
    with pytest.warns(spm.BoundaryWarning, match="lambda.*shock in each period"):
        result = spm.SpatialPanel("v ~ 1", table, **table.attrs["arguments"]).fit()
    assert result.to_frame().loc["lambda", "note"] == "on its bound"


def test_a_panel_of_mostly_holes_is_refused_when_it_cannot_fit(monkeypatch):
    table = spm.simulate.spatial_panel(units=900, periods=2)
    table["period"] = (table["unit"] + table["period"]) % 900
    monkeypatch.setattr(runtime, "_memory_limit", lambda: 1e9)
    with pytest.raises(spm.InputError, match="808,200 unobserved cells needs about"):
        spm.SpatialPanel(table.attrs["formula"], table, **table.attrs["arguments"])
