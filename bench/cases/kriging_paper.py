"""Seconds for 1,000 effective draws of the worst and of the median parameter.

Ours counts a whole default fit on one thread, warm-up included. NUTS runs one chain for 110
seconds after a warm-up that is not counted; its rate is its bulk effective sample size over that
time, so it is a rough figure. Both use the same estimator of the effective sample size.
"""

import json
import os
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import Agreement, Case, Contender, Ratio

import spmarket as spm
from spcore.kriging_diagnostics import effective_draws

CHECKED = {"rho": 0.01, "log(price)": 0.2, "sigma_retailer[shock]": 0.005}


def case(small: bool) -> Case:
    size = {"markets": 16, "periods": 20, "retailers": 20} if small else {}
    options = {"draws": 100, "warmup": 100} if small else {}
    data = spm.simulate.market_kriging(**size)

    def fit():
        model = spm.MarketKriging(data.attrs["formula"], data, **data.attrs["arguments"])
        return model.fit(threads=1, **options)

    def rates(draws, seconds):
        sizes = [effective_draws(values) for values in draws.values()]
        means = {name: float(draws[name].mean()) for name in CHECKED}
        return {"worst": min(sizes) / seconds, "median": np.median(sizes) / seconds} | means

    def ours():
        began = time.perf_counter()
        result = fit()
        return rates(result.draws, time.perf_counter() - began)

    def nuts():
        from peers.kriging_nuts import run_nuts

        result = fit()
        draws, seconds = run_nuts(data, result, seconds=110)
        chain = {name: draws[name][None] for name in result.draws}
        return rates(chain, seconds) | {"draws": chain["rho"].size}

    def contender(name, measure, which):
        # One run gives both rates: the worst's contender leaves it for the median's.
        memo = Path(tempfile.gettempdir(), f"kriging_{measure.__name__}_{os.getppid()}.json")

        def work():
            answer = json.loads(memo.read_text()) if memo.exists() else measure()
            if which == "worst":
                memo.write_text(json.dumps(answer))
            else:
                memo.unlink(missing_ok=True)
            return answer | {"seconds": 1000 / answer[which]}

        return Contender(f"{name}, {which}", lambda: work, peer=measure is nuts, repeats=1)

    # Compiling the peer takes longer than a small run may.
    sides = {"spmarket": ours} | ({} if small else {"NumPyro NUTS": nuts})
    return Case(
        "MarketKriging at the paper's size: seconds for 1,000 effective draws",
        [contender(*side, which) for side in sides.items() for which in ("worst", "median")],
        [
            Ratio("NumPyro NUTS, worst", "spmarket, worst", at_least=300),
            Ratio("NumPyro NUTS, median", "spmarket, median", at_least=50),
        ],
        [
            Agreement("spmarket, worst", "NumPyro NUTS, worst", name, gap)
            for name, gap in CHECKED.items()
        ],
    )
