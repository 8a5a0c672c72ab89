"""Bias, and the coverage of 95% intervals, for MarketResponse on its own model.

Predictions are for the week after the fitted ones, and for each fitted cell left out. The coupon
is exogenous, so the coverage of its endogeneity is one less the size of that test.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import spmarket as spm

# markets, weeks, runs
SIZES = [(64, 4, 600), (400, 8, 300)]


def run(markets: int, weeks: int, seed: int) -> pd.DataFrame:
    table = spm.simulate.market_response(markets=markets, periods=weeks + 1, variables=4, seed=seed)
    truth, future = pd.Series(table.attrs["params"]), table["week"] > weeks
    model = spm.MarketResponse(table.attrs["formula"], table[~future], **table.attrs["arguments"])
    result = model.fit()
    ends = result.conf_int().loc[truth.index]
    covered = truth.between(ends["lower"], ends["upper"])
    rows = pd.DataFrame({"true": truth, "bias": result.params - truth, "coverage": covered * 1.0})
    for name, new in (("next week", table[future]), ("left out", table[~future])):
        predicted, actual = result.predict(new), np.log(new["share"])
        inside = actual.between(predicted["lower"], predicted["upper"])
        rows.loc[name] = np.nan, (predicted["mean"] - actual).mean(), inside.mean()
    rows.loc["converged"] = np.nan, np.nan, float(result.converged)
    return rows.loc[[*result.params.index, "next week", "left out", "converged"]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="three runs, as a check")
    sizes = [(64, 4, 3)] if parser.parse_args().small else SIZES
    warnings.simplefilter("ignore", spm.SpmarketWarning)
    for markets, weeks, runs in sizes:
        outcomes = pd.concat([run(markets, weeks, seed) for seed in range(runs)])
        means = outcomes.groupby(level=0, sort=False).mean().round(3)
        print(f"\n{markets} markets x {weeks} weeks, {runs} runs\n{means.to_string()}", flush=True)


if __name__ == "__main__":
    main()
