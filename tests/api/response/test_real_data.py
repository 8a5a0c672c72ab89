import numpy as np
import pytest

import spmarket as spm
from spcore.response import newton, search

TERM = "log(relative_price)"


@pytest.fixture
def avocado(real_data):
    table = real_data("avocado/organic_share.csv")
    return spm.MarketResponse(
        f"log(share) ~ {TERM}", table, market="market", time="week_ending", coords=("lon", "lat")
    )


@pytest.fixture
def cheese(real_data):
    table = real_data("cheese/panel.csv").merge(real_data("cheese/markets.csv"))
    table["account"] = table["market"] + " - " + table["chain"]
    formula = "log(volume) ~ log(price) + display"
    return spm.MarketResponse(formula, table, market="account", time="week", coords=("lon", "lat"))


def test_avocado_matches_the_reference(avocado):
    means = avocado.compare(window=4, step=4)[TERM]
    assert means["within"] == pytest.approx(-1.149, abs=5e-4)
    assert means["ols"] == pytest.approx(-0.949, abs=5e-4)
    assert means["spatial"] == pytest.approx(-1.149, abs=5e-4)


def test_the_avocado_reference_is_the_mean_of_the_peaks_led_by_the_response(avocado, monkeypatch):
    highest = [avocado._window(first, 4).fit() for first in range(0, 208, 4)]
    start = search.Starts.point
    monkeypatch.setattr(search.Starts, "point", lambda s, _, still: start(s, 0, still))
    nearest = [avocado._window(first, 4).fit() for first in range(0, 208, 4)]
    assert np.mean([fit.params[TERM] for fit in nearest]) == pytest.approx(-1.13, abs=5e-3)
    gains = np.array(
        [one.loglik - other.loglik for one, other in zip(highest, nearest, strict=True)]
    )
    assert gains.min() >= 0
    assert gains.max() > 20
    noted = [any("more than one peak" in note for note in fit.notes) for fit in highest]
    assert noted == list(gains > 0)
    assert f"say more about {TERM}" in highest[gains.argmax()]._finding()


@pytest.mark.parametrize(("name", "count"), [("avocado", 205), ("cheese", 65)])
def test_every_window_converges_to_the_peak_of_an_unsparing_search(
    name, count, request, monkeypatch
):
    model = request.getfixturevalue(name)
    fits = [model._window(first, 4).fit() for first in range(count)]
    assert len(model._panel.calendar) == count + 3
    assert all(fit.converged and fit.std_errors.notna().all() for fit in fits)
    monkeypatch.setattr(search, "_REACH_OF_STARTS", np.inf)
    monkeypatch.setattr(newton, "_MARGIN", np.inf)
    for first, fit in enumerate(fits):
        assert fit.loglik == pytest.approx(model._window(first, 4).fit().loglik, abs=1e-6)
