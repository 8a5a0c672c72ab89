"""SpatialPanel against spreg's ML_ErrorRE, and the panel with cells missing."""

import contextlib
import io
import time
from functools import partial

import numpy as np

from harness import Agreement, Case, Contender, Ratio

PERIODS = 10


def make_model(table):
    import spmarket as spm

    return spm.SpatialPanel(table.attrs["formula"], table, **table.attrs["arguments"])


def simulate(units: int, missing: float = 0.0):
    import spmarket as spm

    return spm.simulate.spatial_panel(units=units, periods=PERIODS, missing=missing)


def ours(units: int, missing: float = 0.0):
    """From the table, the Voronoi neighbours included."""
    table = simulate(units, missing)

    def work():
        result = make_model(table).fit()
        return {"loglik": result.loglik, "lambda": result.params["lambda"]}

    return work


def peer(units: int):
    """spreg is handed its arrays and weights. Its likelihood holds only for symmetric weights, so
    the answer is the exact likelihood at its estimates."""
    import spreg
    from libpysal.weights import WSP

    import spmarket as spm

    table = simulate(units)
    places = table[:units]
    w = WSP(spm.Weights.voronoi(places[["x", "y"]], places["unit"]).matrix).to_W()
    y, x = (np.log(table[names].to_numpy()) for names in (["sales"], ["income", "price"]))

    def work():
        start = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()):
            fit = spreg.ML_ErrorRE(y, x, w)
        seconds = time.perf_counter() - start
        *others, effect_variance = fit.betas.ravel().real
        values = [*others, np.sqrt(np.real(fit.sig2).item()), np.sqrt(effect_variance)]
        params = dict(zip(table.attrs["params"], values, strict=True))
        loglik = make_model(table).loglik(params)
        return {"seconds": seconds, "loglik": loglik, "lambda": params["lambda"]}

    return work


def case(small: bool) -> Case:
    units = 200 if small else 3000
    return Case(
        f"SpatialPanel, {units:,} units x {PERIODS} periods",
        [
            Contender("spmarket", partial(ours, units), backends=True),
            Contender("spmarket, 10% missing", partial(ours, units, 0.1), backends=True, repeats=3),
            Contender("spreg", partial(peer, units), peer=True, repeats=1),
        ],
        [Ratio("spreg", "spmarket", at_least=200, label="SpatialPanel: spreg")],
        [
            Agreement("spmarket", "spreg", "loglik", 1e-6, or_higher=True),
            Agreement("spmarket", "spreg", "lambda", 0.02),
        ],
    )
