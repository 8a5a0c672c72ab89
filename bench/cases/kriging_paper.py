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

import spmarket as spm
from harness import Agreement, Case, Contender, Ratio
from spcore.kriging.diagnostics import effective_draws


def differences(ours: np.ndarray, theirs: np.ndarray) -> list[float]:
    """How many Monte Carlo errors from a half are their shares below our median, and between our
    quartiles."""
    low, middle, high = np.quantile(ours, [0.25, 0.5, 0.75])
    gaps = []
    for start, end in ((-np.inf, middle), (low, high)):
        inside = [1.0 * ((start < draws) & (draws < end)) for draws in (ours, theirs)]
        error = 0.5 * np.sqrt(sum(1 / min(effective_draws(own), own.size) for own in inside))
        gaps.append(abs(inside[1].mean() - 0.5) / error)
    return gaps


def case(small: bool) -> Case:
    size = {"markets": 16, "periods": 20, "retailers": 20} if small else {}
    options = {"draws": 100, "warmup": 100} if small else {}
    data = spm.simulate.market_kriging(**size)

    def fit():
        model = spm.MarketKriging(data.attrs["formula"], data, **data.attrs["arguments"])
        return model.fit(threads=1, **options)

    def rates(draws, seconds):
        sizes = [effective_draws(values) for values in draws.values()]
        return {"worst": min(sizes) / seconds, "median": np.median(sizes) / seconds}

    def ours():
        began = time.perf_counter()
        result = fit()
        return rates(result.draws, time.perf_counter() - began) | {"largest_z": 0}

    def nuts():
        from peers.kriging_nuts import run_nuts

        result = fit()
        draws, seconds = run_nuts(data, result, seconds=110)
        chain = {name: draws[name][None] for name in result.draws}
        gaps = [z for name, own in result.draws.items() for z in differences(own, chain[name])]
        return rates(chain, seconds) | {"draws": chain["rho"].size, "largest_z": max(gaps)}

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
            Ratio(
                "NumPyro NUTS, worst",
                "spmarket, worst",
                at_least=300,
                label="MarketKriging, worst parameter: NUTS",
            ),
            Ratio(
                "NumPyro NUTS, median",
                "spmarket, median",
                at_least=50,
                label="MarketKriging, median parameter: NUTS",
            ),
        ],
        [Agreement("spmarket, worst", "NumPyro NUTS, worst", "largest_z", 4)],
    )
