import numpy as np
import pandas as pd
import pytest

import spmarket as spm


@pytest.fixture
def table():
    return spm.simulate.response(markets=30, periods=6)


def voronoi(table, ids=None):
    markets = table.drop_duplicates("market")
    return spm.Weights.voronoi(
        markets[["east", "north"]], markets["market"] if ids is None else ids
    )


def assert_same(one, other):
    assert one.loglik == pytest.approx(other.loglik, abs=1e-8)
    np.testing.assert_allclose(one.params, other.params, rtol=1e-5)
    np.testing.assert_allclose(one.std_errors, other.std_errors, rtol=1e-5)


def test_order_index_and_spelling_change_nothing(table, build):
    clean, before = build(table).fit(), table.copy()
    untidy = table.sample(frac=1, random_state=0).set_axis([0] * len(table))
    assert_same(build(untidy).fit(), clean)
    weights = voronoi(table[::-1].astype({"market": float}))
    assert_same(build(untidy.astype({"market": str}), weights=weights, coords=None).fit(), clean)
    padded = build(table.assign(market=table["market"].map("{:03d}".format))).fit()
    assert_same(padded, clean)
    assert padded.baseline.index[0] == "001"
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize("form", ["dates", "text", "off by a day", "tens"])
def test_periods_in_any_form_keep_their_gap(form, table, build):
    table = table[table["week"] != 3]
    dates = pd.Timestamp("2023-12-10") + pd.to_timedelta(7 * table["week"], "D")
    week = {
        "dates": dates,
        "text": dates.dt.strftime("%d/%m/%Y"),
        "off by a day": dates + pd.to_timedelta((table["week"] == 4).astype(int), "D"),
        "tens": 10 * table["week"],
    }[form]
    result = build(table.assign(week=week)).fit()
    assert_same(result, build(table).fit())
    assert "30 cells unobserved" in result.summary()
    closed = build(table.assign(week=table["week"] - (table["week"] > 3))).fit()
    assert abs(closed.loglik - result.loglik) > 1


def test_units_change_nothing_but_units(build):
    params = {"sigma_slope[log(price)]": 2.0}
    table = spm.simulate.response(markets=40, periods=8, variables=2, params=params)
    table[["y", "p", "f"]] = np.log(table[["share", "price", "feature"]])
    plain = build(table, "y ~ p + f", random_slopes="p").fit()
    other = table.assign(y=table["y"] * 1e8, p=table["p"] * 1e-6 + 1e-3, f=table["f"] * 100 + 1e6)
    other[["east", "north"]] = other[["east", "north"]] * 1000 + 4e6
    scaled = build(other, "y ~ p + f", random_slopes="p").fit()
    factors = {"p": 1e14, "f": 1e6, "lambda": 1, "endogeneity[p]": 1e-14, "sigma_slope[p]": 1e14}
    for name, factor in factors.items():
        assert scaled.params[name] == pytest.approx(factor * plain.params[name], rel=1e-6, abs=0)
        assert scaled.std_errors[name] / plain.std_errors[name] / factor == pytest.approx(1)
    assert scaled.loglik == pytest.approx(plain.loglik - len(table) * np.log(1e4), abs=1e-6)
    np.testing.assert_allclose(scaled.predict(), 1e8 * plain.predict(), rtol=1e-6)


def test_unusable_rows_become_unobserved_cells(table, build):
    spoiled = table.astype({"week": float})
    spoiled.loc[3, "share"], spoiled.loc[20, "price"], spoiled.loc[41, "week"] = 0, np.nan, np.nan
    spoiled.loc[spoiled["market"] == 30, "display"] = -1
    with pytest.warns(spm.DroppedRowsWarning, match="9 of 180 rows") as caught:
        result = build(spoiled).fit()
    assert len(caught) == 1
    assert list(result.dropped.index) == [3, 20, 41, *range(174, 180)]
    absent = build(table.drop(index=result.dropped.index), weights=voronoi(table)).fit()
    assert_same(result, absent)
    assert "1 place without data: kept, unobserved" in absent.summary()
    assert len(result.baseline) == 30


def test_markets_at_one_point_or_on_a_line_are_fitted(table, build):
    twins = table.copy()
    twins.loc[twins["market"] == 2, ["east", "north"]] = table.loc[0, ["east", "north"]].to_numpy()
    for moved in (twins, table.assign(north=0.0)):
        result = build(moved).fit()
        assert result.nobs == 180
        assert_same(build(moved[::-1]).fit(), result)


@pytest.mark.parametrize("controls", ["log(display)", ["display"], ("np.log( display )",)])
def test_controls_have_no_equation(controls, table, build):
    result = build(table, controls=controls).fit()
    assert [name for name in result.params.index if "display" in name] == ["log(display)"]


def test_a_name_that_is_a_term_means_that_term_alone(table, build):
    result = build(
        table, "log(share) ~ log(price) + display + log(display)", controls="display"
    ).fit()
    assert list(result.variance_shares().index[1:]) == ["log(price)", "log(display)"]


def test_a_categorical_control_and_its_new_level(table, build):
    table["region"] = np.where(table["east"] > 250, "east", "west")
    result = build(table, "log(share) ~ log(price) + region", controls=["region"]).fit()
    assert list(result.variance_shares().index) == ["log(share)", "log(price)"]
    with pytest.raises(spm.InputError, match="new level 'north'"):
        result.predict(table.assign(region="north"))


def test_a_column_may_share_a_parameter_s_name(table, build):
    result = build(table.assign(rho=np.log(table["price"])), "log(share) ~ rho").fit()
    assert {"beta[rho]", "rho", "rho[rho]"} <= set(result.params.index)
    assert_same(result, build(table, "log(share) ~ log(price)").fit())


def test_a_national_variable_is_pointed_to_controls(table, build):
    with pytest.warns(spm.IdentificationWarning, match="List it in controls"):
        build(table, "log(share) ~ log(price) + sin(2 * week)").fit()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: pd.concat([t, t[7:8]]), {}, "market 2, week 2"),
        (lambda t: t.assign(east=t["east"] + (t.index == 1)), {}, "More than one location"),
        (lambda t: t.assign(share=0.2), {}, "is constant"),
        (lambda t: t.assign(feature=t["price"] ** 2), {}, "collinear"),
        (lambda t: t[:6], {}, "Too few rows"),
        (lambda t: t.assign(week=t["week"].map("01/0{}/2024".format)), {}, "day"),
        (None, {"geographic": True}, "cannot exceed"),
        (None, {"coords": None}, "which places are neighbours"),
        (None, {"weights": np.ones((30, 30))}, "by id"),
        (None, {"market": "markt"}, "Did you mean 'market'"),
        (None, {"time": "market"}, "a column of its own"),
        (None, {"structure": "spatial"}, "structure must be one of"),
        (None, {"controls": ["log(prize)"]}, r"Did you mean 'log\(price\)'"),
        (None, {"controls": 3}, "must list names"),
        (None, {"controls": ["price", "feature", "display"]}, "no marketing variable"),
        (None, {"random_slopes": ["Intercept"]}, "not a term of the formula"),
        (None, {"formula": "log(share) ~ price + C(market)"}, "in controls="),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, options, message, table, build):
    with pytest.raises(spm.InputError, match=message):
        build(change(table) if change else table, **{"formula": table.attrs["formula"]} | options)


def test_bad_weights_and_values_are_refused(table, build):
    model, truth = build(table), table.attrs["params"]
    alone = spm.Weights(np.zeros((30, 30)), range(1, 31))
    zeros = {"sigma[log(price)]": 0, "loading[log(price)]": 0}
    for call, message in [
        (lambda: build(table, weights=voronoi(table[12:])), "lack 2 ids of the data: 1, 2"),
        (lambda: build(table, weights=alone).fit(), "No market has a neighbour"),
        (lambda: model.fit(fixed={"rho": 1}), "rho must lie in"),
        (lambda: model.fit(fixed={"gamma": 0}), "does not have"),
        (lambda: model.fit(fixed=zeros), "singular"),
        (lambda: model.loglik(truth | zeros), "singular"),
        (lambda: model.loglik({"rho": 0.2}), "params lacks"),
        (lambda: build(table, structure="temporal").fit().ols_bias(), "structure='full'"),
        (lambda: spm.simulate.response(variables=5), "at most 4"),
        (lambda: spm.simulate.response(params={"rho": 1}), "rho must lie in"),
    ]:
        with pytest.raises(spm.InputError, match=message):
            call()
    assert build(table, weights=alone).fit(fixed={"lambda": 0}).converged
