import dataclasses

import numpy as np
import pytest
from scipy import special, stats

import spmarket as spm


@pytest.fixture(scope="module")
def table():
    table = spm.simulate.spatial_error(units=80)
    return table.assign(share=table["sales"] / (20 + table["sales"]), **{"<b>$x$": table["price"]})


def fit(formula, table, **options):
    return spm.SpatialError(formula, table, coords=("x", "y")).fit(**options)


def test_a_result_cannot_be_changed(table):
    result = fit("log(sales) ~ price", table)
    before, params, cov = result.summary(), result.params, result.cov
    params[:], cov.iloc[:, :] = 0.0, 0.0
    assert result.summary() == before
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.loglik = 0


def test_intervals_and_criteria(table):
    result = fit("log(sales) ~ price", table, fixed={"lambda": 0.3})
    frame = result.to_frame(level=0.9)
    price = frame.loc["price"]
    assert (price["lower"], price["upper"]) == pytest.approx(
        stats.norm.interval(0.9, price["estimate"], price["std_error"])
    )
    assert frame.loc["sigma", "lower"] * frame.loc["sigma", "upper"] == pytest.approx(
        result.params["sigma"] ** 2
    )
    assert frame["note"].to_dict() == {"Intercept": "", "price": "", "lambda": "fixed", "sigma": ""}
    assert result.bic == pytest.approx(3 * np.log(80) - 2 * result.loglik)
    with pytest.raises(spm.InputError, match="level"):
        result.conf_int(95)


@pytest.mark.parametrize(
    ("response", "undo"),
    [
        ("logit(share)", special.expit),
        ("log10(sales)", lambda v: 10**v),
        ("log1p(sales)", np.expm1),
    ],
)
def test_the_original_scale_has_the_right_moments(table, response, undo):
    result = fit(f"{response} ~ price", table)
    row, undone = result.predict().iloc[0], result.predict(original_scale=True).iloc[0]
    law, ends = (
        stats.norm(row["mean"], row["se"]),
        {"lb": row["mean"] - 12 * row["se"], "ub": row["mean"] + 12 * row["se"]},
    )
    mean = law.expect(undo, **ends)
    assert undone["mean"] == pytest.approx(mean)
    assert undone["se"] ** 2 == pytest.approx(law.expect(lambda v: (undo(v) - mean) ** 2, **ends))
    assert undone["upper"] == pytest.approx(undo(row["upper"]))


def test_another_transform_cannot_be_undone(table):
    with pytest.raises(spm.InputError, match="sqrt"):
        fit("sqrt(sales) ~ price", table).predict(original_scale=True)


def test_the_summary_escapes_names_in_html(table):
    summary = fit("log(sales) ~ `<b>$x$`", table).summary()
    assert "<b>$x$" in summary
    assert "<b>" not in summary._repr_html_()
    assert "&lt;b&gt;$x$" in summary._repr_html_()


def test_a_bar_shows_only_when_asked_or_watched(table, capsys):
    fit("log(sales) ~ price", table)
    assert capsys.readouterr() == ("", "")
    fit("log(sales) ~ price", table, progress=True)
    assert "Fitting" in capsys.readouterr().err
