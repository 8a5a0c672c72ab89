"""The default MarketKriging fit at the paper's size: its convergence, and its hold-out errors."""

import argparse
import warnings

import pandas as pd

import spmarket as spm
from outcomes import build


def one_fit(seed: int, small: bool) -> dict[str, float]:
    size = {"markets": 12, "periods": 8, "retailers": 10} if small else {}
    model = build(spm.MarketKriging, spm.simulate.market_kriging(seed=seed, **size))
    result = model.fit(**({"draws": 5, "warmup": 5} if small else {}))
    checks, errors = result.diagnostics(), result.holdout(repeats=20)["mse"]
    return {
        "largest R-hat": checks["rhat"].max(),
        "least effective draws": checks["ess"].min(),
        **errors[["full", "near3", "average"]].add_prefix("mse, "),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    small = parser.parse_args().small
    warnings.simplefilter("ignore", spm.ConvergenceWarning)
    print(pd.DataFrame(one_fit(seed, small) for seed in range(1 if small else 5)).round(4))


if __name__ == "__main__":
    main()
